"""Seconds to (f - f*) / (f(start) - f*) <= 1e-6 in float64 with an L1 penalty or bounds, beside the peers, in one run.

    python scripts/benchmark constrained --data FOLDER_WITH_A9A_AND_W8A
    python scripts/benchmark constrained --only paths cancer lending   # warm starts against cold fits
    python scripts/benchmark constrained --only million                # time and memory with a million columns

The first table is L1 logistic regression, at a fiftieth of the penalty that zeroes every weight. Each estimator runs
at its loosest sufficient tolerance, and every result is checked by an objective written in NumPy. liblinear penalises
its intercept, so it gets a constant column large enough to make that negligible.

The second is the models of models.py in boxes that bind: each parameter tensor is confined between the 15th and the
85th percentile of its free minimiser. Our clock covers everything. That of SciPy's L-BFGS-B, which has torch's
gradients, stops at its first evaluation below the target. If no peer finishes, the time allowed stands in for theirs.
"""

from __future__ import annotations

import argparse
import functools
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import models
import more_models
import numpy as np
import problems
import scipy.optimize
import scipy.sparse
import torch
from race import BEHIND, MAX_ITERATIONS, NO_PEER, OWN_STOP, Loss, Race, best_peer, closure_of, fastest, ratio, summaries
from sklearn import linear_model
from threadpoolctl import threadpool_limits
from torch import Tensor

from torch_optten import OptimalTensorOptimizer, estimators

GAP, PENALTY_SHARE, QUANTILE = 1e-6, 1 / 50, 0.15
TOLERANCES = [10.0**-k for k in range(1, 13)]
REGRESSIONS = ["cancer", "a9a", "w8a", "lending", "insteval", "flights"]
MODELS = models.MODELS | more_models.MODELS
PEER_SECONDS, OUR_SECONDS, REPEAT_SECONDS = 6.0, 30.0, 0.5
FREE_ITERATIONS = 12  # they bring the free minimiser near enough to draw a box from it
CONSTANT_COLUMN = 1e3  # liblinear's intercept_scaling
GLUM_COLUMNS = 10_000  # it keeps a dense Hessian of all the columns
HISTORIES = (10, 30)


def zeroing_penalty(problem: problems.Problem) -> float:
    """The least L1 penalty at which every weight is zero, for one output."""
    return float(np.abs(problem.X.T @ (problem.y - problem.y.mean())).max() / len(problem.y))


def binding_boxes(start: list[Tensor], loss: Loss) -> list[tuple[float, float]]:
    """For each tensor, an interval that leaves out the extremes of its free minimiser."""
    free, _ = solved([{"params": [p.clone().requires_grad_()]} for p in start], loss, FREE_ITERATIONS)
    levels = free[0].new_tensor([QUANTILE, 1 - QUANTILE])
    return [tuple(p.quantile(levels).tolist()) if p.numel() > 1 else (-math.inf, math.inf) for p in free]


class Sparse:
    """The solvers of one L1 regression:  mean loss + alpha ||w||_1."""

    def __init__(self, problem: problems.Problem, share: float = PENALTY_SHARE) -> None:
        self.X, self.y = problem.X, problem.y
        self.alpha = share * zeroing_penalty(problem)
        self.C = 1 / (self.alpha * len(self.y))
        exact = self.ours(None).fit(self.X, self.y)
        self.least, self.support = self.value_of(exact), np.count_nonzero(exact.coef_)
        self.tolerance = GAP * (math.log(2) - self.least)

    def value_of(self, estimator: Any) -> float:
        w = np.ravel(estimator.coef_)
        z = (self.X @ w if scipy.sparse.issparse(self.X) else np.einsum("nd,d->n", self.X, w)) + estimator.intercept_
        return float((np.logaddexp(0, z) - self.y * z).mean() + self.alpha * np.abs(w).sum())

    def ours(self, tol: float | None) -> Any:
        return estimators.LogisticRegression(C=self.C, l1_ratio=1, tol=tol)

    def scikit_learn(self, solver: str, tol: float, max_iter: int) -> Any:
        options = {"penalty": "l1"} if linear_model.LogisticRegression().l1_ratio is None else {"l1_ratio": 1}
        options |= {"solver": solver, "tol": tol, "max_iter": max_iter, "random_state": 0}
        return linear_model.LogisticRegression(C=self.C, intercept_scaling=CONSTANT_COLUMN, **options)

    def skglm(self, tol: float) -> Any:
        from skglm import SparseLogisticRegression

        return SparseLogisticRegression(alpha=self.alpha, tol=tol, max_iter=100)

    def glum(self, tol: float) -> Any:
        from glum import GeneralizedLinearRegressor

        return GeneralizedLinearRegressor(family="binomial", alpha=self.alpha, l1_ratio=1, gradient_tol=tol)

    def times(self) -> dict[str, float]:
        """saga's effort is set by its epochs, since at a tolerance it could run for hours."""
        self.skglm(1.0).fit(self.X[:: len(self.y) // 100].copy(), self.y[:: len(self.y) // 100])  # it compiles
        ladders = {
            "glum": (self.glum, TOLERANCES),
            "skglm": (self.skglm, TOLERANCES),
            "liblinear": (functools.partial(self.scikit_learn, "liblinear", max_iter=100), TOLERANCES),
            "saga": (functools.partial(self.scikit_learn, "saga", 0.0), [2**k for k in range(1, 16)]),
        }
        if self.X.shape[1] > GLUM_COLUMNS:
            del ladders["glum"]
        times: dict[str, float] = {}
        for name, (make, settings) in ladders.items():
            times[name] = self.at_loosest(make, settings, BEHIND * min([PEER_SECONDS, *times.values()]))
        if min(times.values()) == math.inf:
            times[NO_PEER] = PEER_SECONDS
        times["ours"] = self.at_loosest(self.ours, TOLERANCES, math.inf)
        return times | {OWN_STOP: best_of(lambda _: self.fit(self.ours(None))[0])}

    def at_loosest(self, make: Callable[[Any], Any], settings: list[Any], allowed: float) -> float:
        for setting in settings:
            seconds, enough = self.fit(make(setting))
            if enough:
                return seconds if seconds > allowed else best_of(lambda _, s=setting: self.fit(make(s))[0])
            if seconds > allowed:
                break
        return math.inf

    def fit(self, estimator: Any) -> tuple[float, bool]:
        start = time.perf_counter()
        estimator.fit(self.X, self.y)
        seconds, gap = time.perf_counter() - start, self.value_of(estimator) - self.least
        if gap < -self.tolerance / 100:
            raise AssertionError(f"{type(estimator).__name__} went {-gap:.2g} below our minimum.")
        return seconds, gap <= self.tolerance


class Boxed(Race):
    """A model with an interval for each of its tensors."""

    repeat_seconds = REPEAT_SECONDS

    def __init__(self, start: list[Tensor], loss: Loss) -> None:
        self.boxes = binding_boxes(start, loss)
        self.start = [p.clamp(*box) for p, box in zip(start, self.boxes, strict=True)]
        best, converged = solved(self.groups(self.parameters()), loss, MAX_ITERATIONS)
        if not converged:
            raise AssertionError("The run that was to give the minimum did not converge.")
        held = sum(int(((p == low) | (p == high)).sum()) for p, (low, high) in zip(best, self.boxes, strict=True))
        self.held = f"{held:,} of {sum(p.numel() for p in best):,}"
        super().__init__(self.start, loss, float(loss(*best)), gap=GAP, allowed=OUR_SECONDS)

    def groups(self, parameters: list[Tensor]) -> list[dict[str, Any]]:
        return [{"params": [p], "bounds": box} for p, box in zip(parameters, self.boxes, strict=True)]

    def optimizer(self, parameters: list[Tensor], iterations: int) -> OptimalTensorOptimizer:
        return OptimalTensorOptimizer(self.groups(parameters), max_iter=iterations)

    def times(self) -> dict[str, float]:
        times: dict[str, float] = {}
        for history in HISTORIES:
            allowed = min([PEER_SECONDS, *(BEHIND * seconds for seconds in times.values())])
            times[f"L-BFGS-B {history}"] = best_of(functools.partial(self.scipy, history), allowed)
        if min(times.values()) == math.inf:
            times[NO_PEER] = PEER_SECONDS
        return times | self.our_times()

    def scipy(self, history: int, allowed: float) -> float:
        start, sizes = torch.cat([p.flatten() for p in self.start]).numpy(), [p.numel() for p in self.start]
        bounds = scipy.optimize.Bounds(*np.repeat(self.boxes, sizes, axis=0).T)
        options = {"maxcor": history, "ftol": 0, "gtol": 0, "maxiter": MAX_ITERATIONS, "maxfun": MAX_ITERATIONS}

        def solve(loss: Loss) -> None:
            def value_and_gradient(array: np.ndarray) -> tuple[float, np.ndarray]:
                x = torch.tensor(array, requires_grad=True)
                value = loss(*(part.view(p.shape) for part, p in zip(x.split(sizes), self.start, strict=True)))
                return value.item(), torch.autograd.grad(value, x)[0].numpy()

            with threadpool_limits({"libscipy_openblas": 1, "libopenblas": 1}):  # idle threads would slow torch's
                scipy.optimize.minimize(
                    value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
                )

        return self.until_target(solve, allowed)


def solved(groups: list[dict[str, Any]], loss: Loss, iterations: int) -> tuple[list[Tensor], bool]:
    """The parameters after so many iterations at most, and whether they have converged."""
    parameters, opt = [group["params"][0] for group in groups], OptimalTensorOptimizer(groups, max_iter=iterations)
    opt.step(closure_of(opt, lambda: loss(*parameters)))
    return [p.detach() for p in parameters], opt.converged


def best_of(timed: Callable[[float], float], allowed: float = math.inf) -> float:
    return fastest(timed, allowed, REPEAT_SECONDS)


def print_row(name: str, *cells: Any, times: dict[str, float]) -> None:
    ours = [f"{seconds:.3g}" for solver, seconds in times.items() if solver.startswith("ours")]
    peer = best_peer(times)
    row = [name, *map(str, cells), *ours, f"{times[peer]:.3g}", peer, f"{ratio(times):.2f}×"]
    print(f"| {' | '.join(row)} |", flush=True)


def regressions(names: list[str], folder: Path | None) -> None:
    print(
        "| L1 regression | non-zeros | ours, s | to its own stop | best peer, s | peer | ratio |\n" + "|---" * 7 + "|"
    )
    table = {}
    for name in names:
        try:
            contest = Sparse(problems.load(name, folder))
        except FileNotFoundError as error:
            print(f"Skipped: {error}")
            continue
        table[name] = contest.times()
        print_row(name, f"{contest.support:,} of {contest.X.shape[1]:,}", times=table[name])
    if table:
        print(f"\n{summaries(table)}")


def boxes(names: list[str]) -> None:
    print("\n| model in a box | on a bound | ours, s | to its own stop | best peer, s | peer | ratio |")
    print("|---" * 7 + "|")
    table = {}
    for name in names:
        contest = Boxed(*MODELS[name](torch.float64))
        table[name] = contest.times()
        print_row(name, contest.held, times=table[name])
    print(f"\n{summaries(table)}")


def paths(names: list[str], folder: Path | None) -> None:
    """50 penalties, from the one that zeroes every weight down to a hundredth of it."""
    print("| L1 path | warm, s | cold, s | ratio | warm iterations | cold iterations |\n" + "|---" * 6 + "|")
    for name in names:
        contest, seconds, iterations = Sparse(problems.load(name, folder), share=1.0), [], []
        for warm in (True, False):
            estimator, start = contest.ours(None).set_params(warm_start=warm), time.perf_counter()
            fits = (estimator.set_params(C=C).fit(contest.X, contest.y) for C in contest.C * np.geomspace(1, 100, 50))
            iterations.append(sum(fit.n_iter_[0] for fit in fits))
            seconds.append(time.perf_counter() - start)
        cells = [name, *(f"{value:.3g}" for value in (*seconds, seconds[0] / seconds[1])), *map(str, iterations)]
        print(f"| {' | '.join(cells)} |", flush=True)


def million() -> None:
    """Linux alone can reset and report a process's peak memory. This must be its first fit, or it reuses some."""
    problem = problems.wide_sparse(200_000, 1_000_000, per_row=40)
    X, y = problem.X, problem.y
    estimator = estimators.LogisticRegression(l1_ratio=1, C=300 / np.abs(X.T @ (y - y.mean())).max())
    status = lambda key: int(Path("/proc/self/status").read_text().partition(key)[2].split()[0]) / 1024
    Path("/proc/self/clear_refs").write_text("5")
    before, start = status("VmRSS:"), time.perf_counter()
    support, seconds = np.count_nonzero(estimator.fit(X, y).coef_), time.perf_counter() - start
    data = (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes) / 2**20
    print(f"{X.shape[0]:,} rows, {X.shape[1]:,} columns, {support} non-zero weights: {seconds:.2g} s")
    print(f"The data take {data:.0f} MiB, and the fit {status('VmHWM:') - before:.0f} MiB more at its peak.")


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("names", nargs="*", help="binary regressions of problems.py, and models; by default 6 and 12")
    parser.add_argument("--data", type=Path, help="a folder with a9a and w8a, from the LIBSVM collection")
    parser.add_argument("--only", choices=["l1", "boxes", "paths", "million"], help="by default the first two")
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args(argv)
    names = arguments.names or [*REGRESSIONS, *models.MODELS]
    if unknown := [name for name in names if name not in [*MODELS, *problems.NAMES, *problems.OTHERS]]:
        parser.error(f"{unknown} are neither regressions nor models")
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore")  # the peers' complaints at loose tolerances
    with threadpool_limits(arguments.threads):
        if arguments.only == "million":
            million()
        if arguments.only in (None, "l1", "paths") and (chosen := [name for name in names if name not in MODELS]):
            (paths if arguments.only == "paths" else regressions)(chosen, arguments.data)
        if arguments.only in (None, "boxes") and (chosen := [name for name in names if name in MODELS]):
            boxes(chosen)
