"""The awkward regressions of generated_problems.py, and wide ones, with bounds and L1 penalties from the same seed.

The judge is the optimality conditions, in extended precision. It shares no code with the package.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from tests import generated_problems
from tests.generated_problems import ACCURACY, LONG, Verdict, _rows, _solve, denies_a_minimum, separable, spreads
from torch_optten import OptimalTensorOptimizer

SPELLINGS = [
    lambda W, l1: (l1 * W.abs()).sum(),
    lambda W, l1: (l1 * W).norm(1),
    lambda W, l1: torch.linalg.vector_norm(W, 1, dim=0) @ l1,
]


class Constrained(NamedTuple):
    problem: generated_problems.Problem
    low: np.ndarray  # in the layout of the problem's start
    high: np.ndarray
    l1: np.ndarray  # for each column
    spelling: int


def generate(seed):
    problem, r = generated_problems.generate(seed), np.random.default_rng([seed, 1])
    rounded = lambda a: np.asarray(a, np.float32 if problem.dtype is torch.float32 else float).astype(float)
    if r.random() < 0.25 and "tall" not in problem.traits:
        n, d = len(problem.y), int(r.integers(20, 120 // len(problem.start)))
        more = (r.normal(size=(n, d)) + r.choice([0, 3]) * r.normal(size=(n, 1))) * (
            r.random((n, d)) < r.random() + 0.05
        )
        start = np.c_[problem.start, np.zeros((len(problem.start), d))]
        problem = dataclasses.replace(problem, X=np.c_[problem.X, rounded(more)], start=start)
        problem.traits.append("wide")
        if {"layer's start", "large start"} & set(problem.traits):
            problem.start = generated_problems.far_start(problem, r)
    shape, X = problem.start.shape, problem.X
    unit = abs(problem.y).mean() if problem.family == "squared" else 1.0
    sizes = unit / np.r_[1, np.where(X.std(0) > 0, X.std(0), 1)]
    low, high, l1 = np.full(shape, -np.inf), np.full(shape, np.inf), np.zeros(X.shape[1])
    kind = r.choice(["l1", "l1", "sign", "box", "l1 and sign", "l1 and box"])
    if "sign" in kind:
        low[:, 1:] = 0
    if "box" in kind:
        low = np.where(r.random(shape) < 0.8, r.uniform(-0.5, 0.1, shape) * sizes, -np.inf)
        high = np.where(r.random(shape) < 0.8, np.maximum(low, r.uniform(-0.1, 0.5, shape) * sizes), np.inf)
        reach = 20 * unit / np.r_[1, abs(X).max(0) + 1e-30]  # the start must not overflow
        low, high = np.minimum(low, reach / shape[1]), np.maximum(high, -reach / shape[1])
    if "l1" in kind:
        l1 = 10 ** r.uniform(-4, 0) * (unit * unit / sizes[1:] if r.random() < 0.5 else np.full(len(l1), unit))
        l1 *= r.random(len(l1)) < 0.95
    problem.traits.append(str(kind))
    return Constrained(problem, rounded(low), rounded(high), rounded(l1), int(r.integers(len(SPELLINGS))))


def fit(case):
    problem = case.problem
    X, y, weight, start, low, high, l1 = (
        torch.tensor(a, dtype=problem.dtype) for a in (problem.X, problem.y, problem.weight, problem.start, *case[1:4])
    )
    W, b = start[:, 1:].clone().requires_grad_(), start[:, 0].clone().requires_grad_()
    criterion = generated_problems.criterion(problem.family, y)

    def loss():
        assert (low[:, 1:] <= W).all() and (high[:, 1:] >= W).all()
        smooth = (criterion(F.linear(X, W, b)) * weight).sum() + problem.penalty / 2 * W.square().sum()
        return smooth + SPELLINGS[case.spelling](W, l1)

    groups = [{"params": [W], "bounds": (low[:, 1:], high[:, 1:])}, {"params": [b], "bounds": (low[:, 0], high[:, 0])}]
    opt = OptimalTensorOptimizer(groups, max_iter=300, **problem.options)
    opt.step(loss)
    return opt, torch.cat([b[:, None], W], 1).detach().double().numpy()


def judge(case, opt, coefficients):
    """The verdict, and the larger of two errors: in an optimality condition, beside the size of its terms, and in the
    outputs, by Newton's step on the coordinates that are not held.
    """
    problem, x = case.problem, coefficients.astype(LONG)
    design, weight = np.c_[np.ones(len(problem.y)), problem.X].astype(LONG), problem.weight.astype(LONG)
    unit, z = abs(problem.y).mean() if problem.family == "squared" else 1.0, design @ x.T
    outputs = np.eye(len(x))[1:] - np.eye(len(x))[:1] if len(x) > 1 else np.eye(1)  # against the first class
    with np.errstate(all="ignore"):
        _, slopes, hessians = _rows(problem, z @ outputs.T)
    slopes, hessians = slopes @ outputs * weight[:, None], outputs.T @ hessians @ outputs * weight[:, None, None]
    ridge, l1 = (np.broadcast_to(np.r_[0, v * np.ones(len(case.l1))], x.shape) for v in (problem.penalty, case.l1))
    grad = slopes.T @ design + ridge * x
    right, left = grad + np.where(x >= 0, l1, -l1), grad + np.where(x > 0, l1, -l1)
    residual = np.minimum(right, 0) * (x < case.high) + np.maximum(left, 0) * (x > case.low)
    reach = unit + abs(z)
    sizes = (abs(slopes) + np.einsum("nkk->nk", hessians) * reach).T @ abs(design) + l1
    sizes += ridge * (abs(x) + np.median(abs(x[x != 0])) if x.any() else 0)
    error = float((abs(residual) / (sizes + 1e-300)).max())

    inside = (x > case.low) & (x < case.high) & ((x != 0) | (l1 == 0))
    free = inside | (residual != 0)
    for _ in range(x.size):
        k, j = np.nonzero(free)
        H = np.einsum("ni,nij,nj->ij", design[:, j], hessians[:, k][:, :, k], design[:, j]) + np.diag(ridge[free])
        step = np.zeros_like(x)
        step[free] = -_solve(H + np.diag(1e-17 * np.diag(H) + 1e-300), residual[free][:, None])[:, 0]
        if not (outwards := free & ~inside & (step * residual > 0)).any():
            break
        free &= ~outwards
    change = abs(design @ step.T @ outputs.T) / (abs(z @ outputs.T) + unit)
    error = max(error, float(change[weight > 0].max()) / (1 + len(j)) ** 0.5 / 3)
    if not ((case.low <= x) & (x <= case.high)).all():
        return Verdict.WRONG, np.inf
    if denies_a_minimum(opt):
        return Verdict.DENIED if _has_minimum(case) else Verdict.NO_MINIMUM, error
    if error <= ACCURACY[problem.dtype] and _has_minimum(case):
        return Verdict.RIGHT if opt.converged else Verdict.WOLF, error
    return Verdict.WRONG if opt.converged else Verdict.FLAGGED, error


def _has_minimum(case):
    """Whether no direction separates the targets, among those that no bound ends and no penalty touches."""
    problem = case.problem
    free = (case.l1 == 0) & (problem.penalty == 0)
    X, low, high = problem.X[:, free], *(bound[:, np.r_[True, free]] for bound in (case.low, case.high))
    centre, spread = np.median(X, 0), spreads(X)
    # The program works on standardised columns. Each row here is the change of one raw coefficient, up to a factor.
    raw = np.eye(1 + len(centre))
    raw[0, 1:] = -centre / spread
    raw = np.kron(np.eye(len(low)), raw)
    cone = np.r_[raw[np.isfinite(low).ravel()], -raw[np.isfinite(high).ravel()]]
    return not separable(problem, np.c_[np.ones(len(X)), (X - centre) / spread], cone)
