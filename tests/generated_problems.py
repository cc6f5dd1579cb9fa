"""Awkward regressions from a seed, and their answers by dense Newton in extended precision.

The reference shares no code with the package. It works on independent, centred columns; the redundant ones that the
optimizer also gets are known combinations of those, so their penalty can be folded in exactly.

A seed always gives the same problem. Those from `FIRST_FAR_SEED` on also have far starts and tall float32 tables.
"""

import enum
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
import torch.nn.functional as F

from torch_optten import OptimalTensorOptimizer

LONG = np.longdouble
EXTENDED = np.finfo(LONG).eps < 1e-18  # on some platforms it is float64
ACCURACY = {torch.float64: 1e-5, torch.float32: 1e-2}  # as docs/method.md states it
OPTIONS = [{}, {}, {}, {"engine": "replay"}, {"engine": "autograd"}, {"precondition": False}]
FIRST_FAR_SEED = 100_000
TALL_CHANCE = 0.004  # a tall table takes as long as a hundred others
LARGEST_EXPONENT = {torch.float64: 600.0, torch.float32: 65.0}  # exp of it times the largest entry is still finite
ROWS_AT_A_TIME = 1000  # constraints that the linear program takes in each round; a short table has fewer in all


class Verdict(enum.Enum):
    RIGHT = "right and converged"
    NO_MINIMUM = "no minimum, and flagged"
    FLAGGED = "wrong, and flagged"
    WOLF = "right, but flagged"
    WRONG = "silently wrong"
    DENIED = "falsely denied a minimum"
    UNKNOWN = "no reference"


@dataclass
class Problem:
    family: str
    dtype: torch.dtype
    core: np.ndarray  # independent columns
    spread: np.ndarray  # of each, outliers aside
    X: np.ndarray  # core @ mixing, plus constants
    mixing: np.ndarray
    y: np.ndarray
    weight: np.ndarray  # sums to about 1
    penalty: float
    start: np.ndarray  # (outputs, 1 + columns), the intercept first
    options: dict
    traits: list


def generate(seed):
    r, extra = np.random.default_rng(seed), np.random.default_rng([seed, 2])
    tall = seed >= FIRST_FAR_SEED and extra.random() < TALL_CHANCE
    family = ["binomial", "poisson", "squared", "softmax"][seed % 4]
    single, traits = r.random() < 0.3 or tall, ["tall"] if tall else []
    rounded = lambda a: np.asarray(a, np.float32 if single else float).astype(float)
    decades = 3 if single else 8

    def has(trait, chance):
        traits.extend([trait] * (r.random() < chance))
        return trait in traits

    n, d, outputs = int(r.integers(40, 200)), int(r.integers(1, 5)), 3 if family == "softmax" else 1
    if tall:
        n = int(10 ** extra.uniform(4.5, 6))
    plain = r.normal(size=(n, d))
    if d > 1 and has("correlated", 0.2):
        plain[:, 1] = plain[:, 0] + plain[:, 1] * 10 ** r.uniform(-decades / 2, 0)
    spread = 10 ** r.uniform(-decades, decades, d) if has("scales", 0.6) else np.ones(d)
    offset = 10 ** r.uniform(-1, decades - 1, d) * r.integers(0, 2, d) if has("offsets", 0.4) else 0
    core = (plain + offset) * spread
    if has("outlier", 0.15) and family in ("binomial", "squared"):
        core[0, 0] = spread[0] * 10 ** r.uniform(2, 2 * decades) * r.choice([-1, 1])
    levels = np.eye(3)[np.arange(n) % 3] if has("groups", 0.8 if tall else 0.4) else np.zeros((n, 0))
    core, plain = rounded(np.c_[core, levels[:, 1:]]), np.c_[plain, levels[:, 1:]]
    width = core.shape[1]
    spread, columns, mixing = np.r_[spread, np.ones(width - d)], [core], [np.eye(width)]
    if width > d and has("every level", 0.6):
        columns.append(levels[:, :1]), mixing.append(-1.0 * (np.arange(width) >= d)[:, None])
    if has("duplicate", 0.25):
        j, factor = r.integers(width), 2.0 ** r.integers(-2, 3)
        columns.append(factor * core[:, [j]]), mixing.append(factor * np.eye(width)[:, [j]])
    if has("constant", 0.15):
        columns.append(np.full((n, 1), 2.0 ** r.integers(-3, 4))), mixing.append(np.zeros((width, 1)))
    X = np.hstack(columns)

    z = (
        plain
        @ r.normal(size=(width, outputs))
        / width**0.5
        * (30 if has("sharp", 0.1) and outputs + seed % 4 in (1, 6) else 1)
    )
    if family == "poisson":
        large = 10 ** r.uniform(0, 1.5 * decades) if width > d and has("large group", 0.4) else 1
        y = r.poisson(np.exp(z[:, 0]) * np.where(np.arange(n) % 3, 1, large))
    elif family == "squared":
        y = (z[:, 0] + r.normal(size=n) * r.choice([0, 0.01, 1])) * 10 ** r.uniform(-3, 3)
    else:
        z = z if outputs > 1 else np.c_[np.zeros(n), z]
        y = (z + r.gumbel(size=z.shape)).argmax(1)
        y[-z.shape[1] :] = np.arange(z.shape[1]) if len(set(y)) < z.shape[1] else y[-z.shape[1] :]
    if width > d and family != "squared" and has("pure group", 0.15):
        y[2::3] = 0
    weight = 10 ** r.uniform(-2, 2, n) * (r.random(n) > 0.05) if has("weights", 0.3) else np.ones(n)
    penalty = float(rounded(10 ** r.uniform(-14, 6))) if has("penalty", 0.6) else 0.0
    start = np.zeros((outputs, 1 + X.shape[1]))
    if has("random start", 0.3):
        start = rounded(r.normal(size=start.shape) / np.r_[1, abs(X).max(0)] / 2)
    dtype, options = torch.float32 if single else torch.float64, OPTIONS[r.integers(len(OPTIONS))]
    if tall:  # the slower engines would take minutes
        options = {}
    weight = rounded(weight / weight.sum())
    problem = Problem(
        family, dtype, core, spread, X, np.hstack(mixing), rounded(y), weight, penalty, start, options, traits
    )
    if seed >= FIRST_FAR_SEED and extra.random() < 0.5:
        traits.append("layer's start" if extra.random() < 0.7 else "large start")
        problem.start = far_start(problem, extra)
    return problem


def far_start(problem, r):
    """As nn.Linear initialises itself, or up to 1,000 times the size of a fit. Scaled down if exp would overflow."""
    X, shape = problem.X, problem.start.shape
    if "layer's start" in problem.traits:
        start = r.uniform(-1, 1, shape) / X.shape[1] ** 0.5
    else:
        unit = abs(problem.y).mean() if problem.family == "squared" else 1.0
        start = r.normal(size=shape) * 10 ** r.uniform(0.5, 3) * unit / np.r_[1, spreads(X)]
    largest = (abs(start[:, 0]) + abs(X) @ abs(start[:, 1:]).T).max()  # also after bounds have cut some entries off
    if problem.family == "poisson" and largest > LARGEST_EXPONENT[problem.dtype]:
        start *= r.uniform(0.1, 1) * LARGEST_EXPONENT[problem.dtype] / largest
    return torch.tensor(start, dtype=problem.dtype).double().numpy()


def spreads(X):
    """Of each column, outliers aside. That of a constant one is 1."""
    deviations = abs(X - np.median(X, 0))
    return np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in deviations.T])


def criterion(family, y):
    """Each row's loss, as a function of the outputs."""
    return {
        "binomial": lambda z: F.binary_cross_entropy_with_logits(z[:, 0], y, reduction="none"),
        "poisson": lambda z: F.poisson_nll_loss(z[:, 0], y, reduction="none"),
        "squared": lambda z: F.mse_loss(z[:, 0], y, reduction="none"),
        "softmax": lambda z: F.cross_entropy(z, y.long(), reduction="none"),
    }[family]


def fit(problem):
    """The optimizer, and its coefficients in the layout of `start`."""
    X, y, weight, start = (
        torch.tensor(a, dtype=problem.dtype) for a in (problem.X, problem.y, problem.weight, problem.start)
    )
    W, b = start[:, 1:].clone().requires_grad_(), start[:, 0].clone().requires_grad_()
    losses = criterion(problem.family, y)
    opt = OptimalTensorOptimizer([W, b], max_iter=200, **problem.options)
    opt.step(lambda: (losses(F.linear(X, W, b)) * weight).sum() + problem.penalty / 2 * W.square().sum())
    return opt, torch.cat([b[:, None], W], 1).detach().double().numpy()


def judge(problem, opt, coefficients):
    """The verdict, and the worst error of a standardised coefficient, relative to itself plus a typical one."""
    centre = np.median(problem.core, 0)
    design = np.c_[np.ones(len(problem.y)), (problem.core.astype(LONG) - centre) / problem.spread]
    if separable(problem, design[:, :1] if problem.penalty else design):
        return Verdict.WRONG if opt.converged else Verdict.NO_MINIMUM, np.inf
    best = _newton(problem, design)
    if best is None:  # with a penalty, a minimum exists all the same
        return Verdict.DENIED if problem.penalty and denies_a_minimum(opt) else Verdict.UNKNOWN, np.nan
    found = coefficients.astype(LONG)
    slopes = found[:, 1:] @ problem.mixing.T * problem.spread
    found = np.c_[found[:, 0] + found[:, 1:] @ problem.X[1].astype(LONG) - slopes @ design[1, 1:], slopes]
    found = found[1:] - found[0] if len(found) > 1 else found
    unit = abs(problem.y).mean() if problem.family == "squared" else 1.0
    error = float((abs(found - best) / (abs(best) + max(unit, np.median(abs(best))))).max())
    if denies_a_minimum(opt):
        return Verdict.DENIED, error
    if error <= ACCURACY[problem.dtype]:
        return Verdict.RIGHT if opt.converged else Verdict.WOLF, error
    return Verdict.WRONG if opt.converged else Verdict.FLAGGED, error


def denies_a_minimum(opt):
    return "no minimum" in (opt.reason or "")


def separable(problem, design, cone=None):
    """Whether some direction d lowers one row's loss and raises none, by a linear program. It keeps `cone @ d >= 0`.

    The program starts with the first rows, and takes in those that its answer violates most until there are none.
    """
    if problem.family == "squared":
        return False
    used = problem.weight > 0
    rows, y = (design / abs(design).max(1, keepdims=True)).astype(float)[used], problem.y[used].astype(int)
    if problem.family == "poisson":
        margins = np.r_[-rows, rows[y > 0]]
    else:
        classes = np.eye(len(problem.start)) if problem.family == "softmax" else np.array([[0.0], [1.0]])
        margins = np.concatenate([np.einsum("nk,nd->nkd", classes[y] - other, rows) for other in classes])
        margins = margins.reshape(len(margins), -1)
    taken = np.arange(len(margins)) < ROWS_AT_A_TIME
    for _ in range(len(margins)):
        held = margins[taken] if cone is None else np.r_[margins[taken], cone]
        answer = scipy.optimize.linprog(-margins.sum(0), -held, np.zeros(len(held)), bounds=(-1, 1))
        if answer.status != 0 or -answer.fun <= 1e-4:
            return False
        slack = np.where(taken, 0, margins @ answer.x)
        if slack.min() >= -1e-9:
            break
        taken[np.argsort(slack)[:ROWS_AT_A_TIME]] = True
    return True


def _rows(problem, z):
    """Each row's loss, slopes and Hessian in its outputs z. Classes are measured against the first."""
    y = problem.y[:, None].astype(LONG)
    if problem.family == "squared":
        return (z - y)[:, 0] ** 2, 2 * (z - y), np.full((len(z), 1, 1), LONG(2))
    if problem.family == "poisson":
        return (np.exp(z) - y * z)[:, 0], np.exp(z) - y, np.exp(z)[:, :, None]
    z = np.c_[np.zeros(len(z)), z]
    own, unit = y == np.arange(z.shape[1]), np.eye(z.shape[1])
    z = z - z.max(1, keepdims=True)
    p = np.exp(z) / np.exp(z).sum(1, keepdims=True)
    others = p @ (1 - unit)  # 1 - p, with all its digits
    hessian = p[:, :, None] * np.where(unit, others[:, None], -p[:, None])
    return np.log(np.exp(z).sum(1)) - z[own], np.where(own, -others, p)[:, 1:], hessian[:, 1:, 1:]


def _newton(problem, design):
    """The minimiser, or None if 300 steps do not settle on it."""
    outputs, size, weight = max(len(problem.start) - 1, 1), design.shape[1], problem.weight.astype(LONG)
    inner = np.zeros((size, size), LONG)
    inner[1:, 1:] = _solve(problem.mixing @ problem.mixing.T, np.eye(size - 1)) / np.outer(*[problem.spread] * 2)
    classes = np.eye(outputs) - (LONG(1) / (outputs + 1) if problem.family == "softmax" else 0)
    ridge = problem.penalty * np.kron(classes, inner)

    def at(x):
        losses, slopes, hessians = _rows(problem, design @ x.reshape(outputs, size).T)
        return weight @ losses + x @ ridge @ x / 2, slopes, hessians

    x = np.zeros(outputs * size, LONG)
    with np.errstate(all="ignore"):
        loss, slopes, hessians = at(x)
        for _ in range(300):
            grad = ((slopes.T * weight) @ design).ravel() + ridge @ x
            left = (hessians * weight[:, None, None])[:, :, None] * design[:, None, :, None]
            hessian = np.einsum("nkil,nj->kilj", left, design).reshape(ridge.shape) + ridge
            step = -_solve(hessian, grad[:, None])[:, 0]
            change, z = (abs(design @ v.reshape(outputs, size).T) for v in (step, x))
            if (change <= 1e-8 * (z + np.median(z))).all():
                return (x + step).reshape(outputs, size)
            for t in 0.5 ** np.arange(80):
                if (trial := at(x + t * step))[0] <= loss + 1e-17 * abs(loss):
                    break
            else:
                return None
            x, (loss, slopes, hessians) = x + t * step, trial
    return None


def _solve(matrix, right):
    """Gauss and Jordan's elimination for a positive definite matrix: LAPACK has no extended precision."""
    both = np.c_[matrix, right].astype(LONG)
    for j in range(len(both)):
        row = both[j] / both[j, j]
        both -= np.outer(both[:, j], row)
        both[j] = row
    return both[:, len(both) :]
