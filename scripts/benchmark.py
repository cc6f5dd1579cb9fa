"""Seconds to (f - f*) / (f(0) - f*) <= 1e-8 in float64, beside the peers, in one run.

    python scripts/benchmark.py --data FOLDER_WITH_A9A_AND_W8A

Our clock covers everything: building the optimizer, layouts, preconditioners, checks and the closing run.
A PyTorch peer's clock stops at its first evaluation below the target. An estimator runs at its loosest
sufficient tolerance. Every result is checked by an objective written in NumPy.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import json
import math
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import problems
import torch
from problems import Problem
from sklearn import linear_model
from threadpoolctl import threadpool_limits

from torch_optten import OptimalTensorOptimizer, estimators

GAP = 1e-8
PEER_SECONDS = 120.0
MAX_ITERATIONS = 100_000
TOLERANCES = [10.0**-k for k in range(1, 14)]
MAX_CHOLESKY = 5000  # coefficients beyond which a peer that factors the whole Hessian is not tried
REPEAT_SECONDS, MAX_REPEATS = 2.0, 7
SETTLE_SECONDS = 0.15  # lets the idle threads of the previous run's BLAS go to sleep

Timed = Callable[[float], float]  # seconds allowed -> seconds taken, or infinity


class Finished(Exception):
    """Ends a peer's run."""


def fastest(timed: Timed, allowed: float = PEER_SECONDS) -> float:
    """The best of as many runs as fit in a short time, and of at least two unless they are long."""
    time.sleep(SETTLE_SECONDS)
    times = [timed(allowed)]
    for _ in range(MAX_REPEATS - 1):
        if sum(times) > REPEAT_SECONDS * (3 if len(times) == 1 else 1):
            break
        times.append(timed(allowed))
    return min(times)


class Race:
    """The solvers of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.tensors = problem, problem.tensors()
        fits = self.estimator(estimators), self.scikit_learn("newton-cg", 1e-10)
        if problem.family == "poisson":
            fits[1].set_params(solver="newton-cholesky")
        least = min(self.value_of(fit.fit(problem.X, problem.y)) for fit in fits)
        self.target = least + GAP * (problem.start_value - least)

    def optimizers(self) -> dict[str, float]:
        losses: list[float] = []
        self.ours(60, losses.append)
        needed = next((k for k, loss in enumerate(losses, 1) if loss <= self.target), 60)
        times = {
            "ours": fastest(lambda _: self.ours(needed)),
            "ours, to its own stop": fastest(lambda _: self.ours(60)),
        }
        peers = {method: functools.partial(self.torchmin, method) for method in ("trust-ncg", "newton-cg")}
        peers |= {f"LBFGS {history}": functools.partial(self.lbfgs, history) for history in (100, 10)}
        best = PEER_SECONDS
        for name, timed in peers.items():
            times[name] = fastest(timed, 1.25 * best)  # one that is well behind the best need not finish
            best = min(best, times[name])
        return times

    def ours(self, iterations: int, report: Callable[[float], None] | None = None) -> float:
        model = self.problem.zero_model()
        start = time.perf_counter()
        opt = OptimalTensorOptimizer(model.parameters(), max_iter=iterations)
        if report is not None:
            opt.register_iteration_hook(lambda record: report(record.loss))
        opt.step(self.closure(opt, lambda: self.problem.loss(model.weight, model.bias, *self.tensors)))
        seconds = time.perf_counter() - start
        return seconds if self.problem.value_at(model) <= self.target else math.inf

    @staticmethod
    def closure(opt: torch.optim.Optimizer, loss: Callable[[], torch.Tensor]) -> Callable[[], torch.Tensor]:
        def closure() -> torch.Tensor:
            opt.zero_grad()
            value = loss()
            value.backward()
            return value

        return closure

    def lbfgs(self, history: int, allowed: float) -> float:
        model = self.problem.zero_model()
        options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
        opt = torch.optim.LBFGS(model.parameters(), max_iter=MAX_ITERATIONS, history_size=history, **options)
        return self.until_target(lambda loss: opt.step(self.closure(opt, lambda: loss(*model.parameters()))), allowed)

    def torchmin(self, method: str, allowed: float) -> float:
        import torchmin

        K, d = self.problem.outputs, self.problem.X.shape[1]
        start = torch.zeros(K * d + K, dtype=torch.float64)

        def solve(loss: Callable[..., torch.Tensor]) -> None:
            flat = lambda x: loss(x[: K * d].view(K, d), x[K * d :])
            torchmin.minimize(flat, start, method, max_iter=MAX_ITERATIONS, tol=1e-30)

        return self.until_target(solve, allowed)

    def until_target(self, solve: Callable[[Callable[..., torch.Tensor]], Any], allowed: float) -> float:
        start, reached = time.perf_counter(), [math.inf]

        def loss(W: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
            value = self.problem.loss(W, b, *self.tensors)
            seconds = time.perf_counter() - start
            if (
                value.item() <= self.target
                and self.problem.objective(W.detach().numpy(), b.detach().numpy()) <= self.target
            ):
                reached[0] = seconds
            if reached[0] < math.inf or seconds > allowed:
                raise Finished
            return value

        with contextlib.suppress(Finished, RuntimeError):  # a peer that breaks down has not finished
            solve(loss)
        return reached[0]

    def estimators(self) -> dict[str, float]:
        problem = self.problem
        makers: dict[str, Callable[[float], Any]] = {"ours": lambda tol: self.estimator(estimators, tol=tol)}
        small = problem.outputs * problem.X.shape[1] <= MAX_CHOLESKY
        for solver in ["newton-cg"] * (problem.family != "poisson") + ["newton-cholesky"] * small + ["lbfgs"]:
            makers[solver] = functools.partial(self.scikit_learn, solver)
        if small and problem.outputs == 1:
            makers["glum"] = self.glum
        times: dict[str, float] = {}
        for name, make in makers.items():
            best = min([seconds for other, seconds in times.items() if other != "ours"], default=PEER_SECONDS)
            times[name] = self.at_loosest(make, 2 * best + 0.1)
        times["ours, to its own stop"] = fastest(lambda _: self.fit(self.estimator(estimators))[0])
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
        return time.perf_counter() - start, self.value_of(estimator) <= self.target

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


def best_peer(times: dict[str, float]) -> str:
    return min((name for name in times if not name.startswith("ours")), key=times.__getitem__)


def ratio(times: dict[str, float], ours: str = "ours") -> float:
    """A peer that never finished counts as having taken the time allowed."""
    return min(times[best_peer(times)], PEER_SECONDS) / times[ours]


def row(name: str, times: dict[str, float]) -> str:
    peer, whole = best_peer(times), times["ours, to its own stop"]
    return f"| {name} | {times['ours']:.3g} | {whole:.3g} | {times[peer]:.3g} | {peer} | {ratio(times):.1f}× |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "names", nargs="*", help=f"from {[*problems.NAMES, *problems.OTHERS]}; by default the first ten"
    )
    parser.add_argument("--data", type=Path, help="a folder with a9a and w8a, from the LIBSVM collection")
    parser.add_argument("--others", action="store_true", help="the other problems in place of the ten")
    parser.add_argument("--only", choices=["optimizers", "estimators"])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--json", type=Path, help="write all the times here, for chart.py")
    arguments = parser.parse_args()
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
            race = Race(problem)
            for contest in [arguments.only] if arguments.only else ["optimizers", "estimators"]:
                times = results.setdefault(contest, {})[name] = getattr(race, contest)()
                print(
                    contest, name, ", ".join(f"{solver} {seconds:.3g}" for solver, seconds in times.items()), flush=True
                )
    for contest, table in results.items():
        print(f"\n| {contest} | ours, s | to its own stop | best peer, s | peer | ratio |\n|---|---|---|---|---|---|")
        print("\n".join(row(name, times) for name, times in table.items()))
        for ours in ("ours", "ours, to its own stop"):
            ratios = [max(ratio(times, ours), 1e-9) for times in table.values()]
            print(f"{ours}: geometric mean {statistics.geometric_mean(ratios):.2f}×, worst {min(ratios):.2f}×")
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
