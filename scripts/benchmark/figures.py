"""Draws the gap against oracle calls and against seconds, for every method, with the paper's bound.

python scripts/benchmark figures [--libsvm FILE] [--order 3] [--out docs/figures/methods.png]
"""

from __future__ import annotations

import argparse
import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.figure
import numpy as np
import problems
import torch
import torch.nn.functional as F
from sklearn import preprocessing
from torch import Tensor

from torch_optten import OptimalTensorOptimizer, Record, baselines, constants

FLOOR = 1e-12  # relative gap at which a run is ended


class Case(NamedTuple):
    title: str
    f: Callable[[Tensor], Tensor]
    start: Tensor
    solution: Tensor
    lipschitz: float


class Enough(Exception):
    """Ends a run."""


def chain(p: int, d: int = 20) -> Case:
    """Nesterov's hard function. It is a separable sum after a linear map of norm at most 2."""
    f = lambda x: torch.cat([x[:-1] - x[1:], x[-1:]]).abs().pow(p + 1).sum() / (p + 1) - x[0]
    solution = torch.arange(d, 0, -1, dtype=torch.float64)
    return Case(f"Nesterov's chain, d = {d}", f, 0 * solution, solution, 2 ** (p + 1) * math.factorial(p))


def log_sum_exp(p: int, n: int = 300, d: int = 50, rho: float = 0.05) -> Case:
    """The rows are shifted so that the gradient vanishes at 0. L_p bounds a third or a fourth cumulant."""
    generator = torch.Generator().manual_seed(0)
    A, b = (2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1 for shape in ((n, d), (n,)))
    A = (A - (-b / rho).softmax(0) @ A) / d**0.5
    f = lambda x: rho * ((A @ x - b) / rho).logsumexp(0)
    lipschitz = 2 ** (p - 1) * A.norm(dim=1).max().item() ** (p + 1) / rho**p
    return Case(f"log-sum-exp, {n} × {d}, ρ = {rho}", f, torch.ones_like(A[0]), torch.zeros_like(A[0]), lipschitz)


def logistic(p: int, name: str, problem: problems.Problem) -> Case:
    X, y = problem.tensors()
    f = lambda w: F.binary_cross_entropy_with_logits((X @ w[:, None])[:, 0], y) + w.square().sum() / (2 * len(y))
    w = torch.zeros(X.shape[1], dtype=torch.float64, requires_grad=True)
    OptimalTensorOptimizer([w], max_iter=200).step(lambda: f(w))
    lipschitz = constants.logistic_lipschitz(problem.X, p, intercept=False)
    return Case(f"logistic regression, {name}", f, torch.zeros_like(w), w.detach(), lipschitz)


def methods(p: int, L: float, R: float) -> dict[str, tuple[Any, dict[str, Any]]]:
    known = {"order": p, "lipschitz": L}
    return {
        "accelerated gradient": (baselines.AcceleratedGradient, {}),
        "tensor method, M = L": (baselines.TensorMethod, known),
        "tensor method, adaptive M": (baselines.TensorMethod, {"order": p}),
        "accelerated tensor method": (baselines.AcceleratedTensorMethod, known),
        "Algorithm 2": (baselines.NearOptimalTensorMethod, known),
        "Algorithm 4 as printed": (OptimalTensorOptimizer, known | {"shortcuts": False, "radius": R}),
        "our default": (OptimalTensorOptimizer, {"order": p}),
    }


def curve(case: Case, kind: Any, options: dict[str, Any], calls: int, seconds: float) -> np.ndarray:
    """Rows of calls, seconds and the relative gap. The gradient method's calls are its gradients."""
    x, least = case.start.clone().requires_grad_(), case.f(case.solution).item()
    first, rows = case.f(case.start).item() - least, []
    opt, start = kind([x], max_iter=calls, **options), time.perf_counter()

    def note(record: Record) -> None:
        made = record.evaluations if kind is baselines.AcceleratedGradient else record.oracle_calls
        rows.append((made, time.perf_counter() - start, max((record.loss - least) / first, FLOOR)))
        if made >= calls or rows[-1][1] > seconds or rows[-1][2] == FLOOR:
            raise Enough

    opt.register_iteration_hook(note)
    with contextlib.suppress(Enough):
        opt.step(lambda: case.f(x))
    return np.array(rows).reshape(-1, 3)


def draw(cases: list[Case], p: int, calls: int, seconds: float) -> matplotlib.figure.Figure:
    figure = matplotlib.figure.Figure(figsize=(4.4 * len(cases), 8), layout="constrained")
    for case, (top, bottom) in zip(cases, figure.subplots(2, len(cases), sharey=True, squeeze=False).T, strict=True):
        R, first = (case.start - case.solution).norm().item(), (case.f(case.start) - case.f(case.solution)).item()
        curve(case, OptimalTensorOptimizer, {}, 2, seconds)  # torch's first calls are slow
        print(f"\n{case.title}: L = {case.lipschitz:.3g}, R = {R:.3g}")
        for name, (kind, options) in methods(p, case.lipschitz, R).items():
            rows = curve(case, kind, options, calls, seconds)
            width = 2.6 if kind is OptimalTensorOptimizer else 1.3
            top.loglog(rows[:, 0], rows[:, 2], label=name, linewidth=width)
            bottom.loglog(rows[:, 1], rows[:, 2], linewidth=width)
            for made, took, gap in (rows[rows[:, 2] <= 1e-8][:1] if (rows[:, 2] <= 1e-8).any() else rows[-1:]).tolist():
                print(f"  {name:26} gap {gap:.0e} after {made:.0f} calls, {took:.2g} s")
        K = np.arange(1, calls // 2 + 1)
        beta = constants.optimal_eta(p, case.lipschitz, R) * np.cumsum(K ** ((3 * p - 1) / 2))
        top.loglog(2 * K + 1, R * R / (2 * beta) / first, "k--", label="the paper's bound, R²/2β after 2K + 1 calls")
        top.set(title=case.title, xlabel="oracle calls", ylim=(FLOOR, 1e3))
        bottom.set(xlabel="seconds")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.supylabel(f"(f − f*) / (f(x⁰) − f*),  p = {p}")
    figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("--libsvm", type=Path, help="a file of two classes, in place of the breast cancer data")
    parser.add_argument("--order", type=int, choices=[2, 3], default=2)
    parser.add_argument("--calls", type=int, default=2000, help="that one run may make")
    parser.add_argument("--seconds", type=float, default=8.0, help="that one run may take")
    parser.add_argument("--out", type=Path, default=Path("methods.png"))
    arguments = parser.parse_args(argv)
    if arguments.libsvm is None:
        name, problem = "scaled breast cancer", problems.load("cancer")
        problem.X = preprocessing.scale(problem.X)
    else:
        try:
            name, problem = arguments.libsvm.name, problems.read_libsvm(arguments.libsvm)
            if problem.family != "binomial":
                raise ValueError("the bound on L_p is for two classes, and it has more")
        except (OSError, ValueError) as error:
            parser.error(f"cannot use {arguments.libsvm} as a LIBSVM file of plain ASCII lines: {error}")
    p = arguments.order
    figure = draw([chain(p), log_sum_exp(p), logistic(p, name, problem)], p, arguments.calls, arguments.seconds)
    figure.savefig(arguments.out, dpi=90)
