"""Seconds to (f - f*) / (f(0) - f*) <= 1e-8 in float64, beside the peers, in one run.

    python scripts/benchmark regressions --data FOLDER_WITH_A9A_AND_W8A

Our clock covers everything: building the optimizer, layouts, preconditioners, checks and the closing run.
A PyTorch peer's clock stops at its first evaluation below the target. An estimator runs at its loosest
sufficient tolerance. Every result is checked by an objective written in NumPy.
"""

from __future__ import annotations

import argparse
import functools
import json
import math
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import problems
import torch
from problems import Problem
from race import OWN_STOP, PEER_SECONDS, Race, best_peer, fastest, ratio, summaries
from sklearn import linear_model
from threadpoolctl import threadpool_limits

from torch_optten import estimators

TOLERANCES = [10.0**-k for k in range(1, 14)]
MAX_CHOLESKY = 5000  # coefficients beyond which a peer that factors the whole Hessian is not tried


class Regression:
    """The solvers of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, tensors = problem, problem.tensors()
        fits = self.estimator(estimators), self.scikit_learn("newton-cg", 1e-10)
        if problem.family == "poisson":
            fits[1].set_params(solver="newton-cholesky")
        self.race = Race(
            list(problem.zero_model().parameters()),
            lambda W, b: problem.loss(W, b, *tensors),
            min(self.value_of(fit.fit(problem.X, problem.y)) for fit in fits),
            exact=lambda W, b: problem.objective(W.numpy(), b.numpy()),
        )

    def optimizers(self) -> dict[str, float]:
        return self.race.our_times() | self.race.peers()

    def estimators(self) -> dict[str, float]:
        problem = self.problem
        makers: dict[str, Callable[[float], Any]] = {"ours": lambda tol: self.estimator(estimators, tol=tol)}
        small = problem.outputs * problem.X.shape[1] <= MAX_CHOLESKY
        solvers = ["newton-cg"] * (problem.family != "poisson") + ["newton-cholesky"] * small
        for solver in [*solvers[:: -1 if problem.outputs == 1 else 1], "lbfgs"]:  # the likely best cuts off the rest
            makers[solver] = functools.partial(self.scikit_learn, solver)
        if small and problem.outputs == 1:
            makers["glum"] = self.glum
        times: dict[str, float] = {}
        for name, make in makers.items():
            best = min([seconds for other, seconds in times.items() if other != "ours"], default=PEER_SECONDS)
            times[name] = self.at_loosest(make, 2 * best + 0.1)
        times[OWN_STOP] = fastest(lambda _: self.fit(self.estimator(estimators))[0])
        return times

    def at_loosest(self, make: Callable[[float], Any], allowed: float) -> float:
        for tol in TOLERANCES:
            seconds, enough = self.fit(make(tol))
            if enough:
                return fastest(lambda _, tol=tol: self.fit(make(tol))[0])
            if seconds > allowed:
                break
        return math.inf

    def fit(self, estimator: Any) -> tuple[float, bool]:
        start = time.perf_counter()
        estimator.fit(self.problem.X, self.problem.y)
        return time.perf_counter() - start, self.value_of(estimator) <= self.race.target

    def estimator(self, module: Any, **options: Any) -> Any:
        if self.problem.family == "poisson":
            return module.PoissonRegressor(alpha=1 / len(self.problem.y), **options)
        return module.LogisticRegression(**options)

    def scikit_learn(self, solver: str, tol: float) -> Any:
        return self.estimator(linear_model, solver=solver, tol=tol, max_iter=10_000)

    def glum(self, tol: float) -> Any:
        from glum import GeneralizedLinearRegressor

        alpha = 1 / len(self.problem.y)
        return GeneralizedLinearRegressor(family=self.problem.family, alpha=alpha, l1_ratio=0, gradient_tol=tol)

    def value_of(self, estimator: Any) -> float:
        return self.problem.objective(estimator.coef_, estimator.intercept_)


def row(name: str, times: dict[str, float]) -> str:
    peer, whole = best_peer(times), times[OWN_STOP]
    return f"| {name} | {times['ours']:.3g} | {whole:.3g} | {times[peer]:.3g} | {peer} | {ratio(times):.1f}× |"


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument(
        "names", nargs="*", help=f"from {[*problems.NAMES, *problems.OTHERS]}; by default the first ten"
    )
    parser.add_argument("--data", type=Path, help="a folder with a9a and w8a, from the LIBSVM collection")
    parser.add_argument("--others", action="store_true", help="the other problems in place of the ten")
    parser.add_argument("--only", choices=["optimizers", "estimators"])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--json", type=Path, help="write all the times here, for `chart`")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore")  # the peers' complaints at loose tolerances

    results: dict[str, dict[str, dict[str, float]]] = {}
    for name in arguments.names or (list(problems.OTHERS) if arguments.others else problems.NAMES):
        try:
            problem = problems.load(name, arguments.data)
        except FileNotFoundError as error:
            print(f"Skipped: {error}")
            continue
        with threadpool_limits(arguments.threads):
            regression = Regression(problem)
            for contest in [arguments.only] if arguments.only else ["optimizers", "estimators"]:
                times = results.setdefault(contest, {})[name] = getattr(regression, contest)()
                every = ", ".join(f"{solver} {seconds:.3g}" for solver, seconds in times.items())
                print(contest, name, every, file=sys.stderr, flush=True)
    for contest, table in results.items():
        print(f"\n| {contest} | ours, s | to its own stop | best peer, s | peer | ratio |\n|---|---|---|---|---|---|")
        print("\n".join(row(name, times) for name, times in table.items()))
        print(summaries(table))
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))
