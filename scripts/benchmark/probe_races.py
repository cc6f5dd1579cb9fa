"""Seconds that each solver takes to its own stop on linear probes, in float32, with max_iter=1000.

    python scripts/benchmark probes --json probes.json
    python scripts/benchmark probes digits --only closure
    python scripts/benchmark probes --others

The peer of a closure is LBFGS with the strong Wolfe search. That of the estimator is scikit-learn's, with the better of
one and two BLAS threads. Every result's loss is taken again in float64, and ours must be converged and no higher.
"""

from __future__ import annotations

import argparse
import json
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import probes
import torch
import torch.nn.functional as F
from options import check_names, on_threads
from race import closure_of, fastest
from sklearn import linear_model
from threadpoolctl import threadpool_limits
from torch import Tensor

from torch_optten import OptimalTensorOptimizer, estimators

MAX_ITERATIONS = 1000
Fit = Callable[[], tuple[Tensor, Tensor, bool]]  # the weights, the bias, and whether the solver says that it converged


def loss(W: Tensor, b: Tensor, X: Tensor, y: Tensor, C: float) -> Tensor:
    return F.cross_entropy(F.linear(X, W, b), y) + W.square().sum() / (2 * C * len(y))


def by_closure(make: Callable[..., Any], X: Tensor, y: Tensor, C: float, **options: Any) -> Fit:
    def fit() -> tuple[Tensor, Tensor, bool]:
        classes = int(y.max()) + 1
        W, b = X.new_zeros(classes, X.shape[1], requires_grad=True), X.new_zeros(classes, requires_grad=True)
        opt = make([W, b], max_iter=MAX_ITERATIONS, **options)
        opt.step(closure_of(opt, lambda: loss(W, b, X, y, C)))
        return W.detach(), b.detach(), getattr(opt, "converged", True)

    return fit


def by_estimator(kind: Any, X: Tensor, y: Tensor, C: float, threads: int = 2) -> Fit:
    def fit() -> tuple[Tensor, Tensor, bool]:
        with threadpool_limits(threads, "blas"), warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            model = kind(C=C, max_iter=MAX_ITERATIONS).fit(X.numpy(), y.numpy())
        return torch.from_numpy(model.coef_), torch.from_numpy(model.intercept_), not warned

    return fit


def measured(fit: Fit, X: Tensor, y: Tensor, C: float) -> dict[str, Any]:
    results = []

    def timed(_: float) -> float:
        start = time.perf_counter()
        results.append(fit())
        return time.perf_counter() - start

    seconds, (W, b, converged) = fastest(timed, repeat_seconds=1.5), results[-1]
    return {"seconds": seconds, "loss": loss(W.double(), b.double(), X.double(), y, C).item(), "converged": converged}


def race(way: str, X: Tensor, y: Tensor, C: float) -> dict[str, Any]:
    if way == "closure":
        ours = by_closure(OptimalTensorOptimizer, X, y, C)
        peers = [by_closure(torch.optim.LBFGS, X, y, C, line_search_fn="strong_wolfe")]
    else:
        ours = by_estimator(estimators.LogisticRegression, X, y, C)
        peers = [by_estimator(linear_model.LogisticRegression, X, y, C, threads) for threads in (1, 2)]
    peer = min((measured(fit, X, y, C) for fit in peers), key=lambda result: result["seconds"])
    return {"ours": measured(ours, X, y, C), "peer": peer}


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    penalties = probes.PROBES | probes.OTHERS
    known = {features.__name__: features for features in penalties}
    parser.add_argument("names", nargs="*", help=f"from {list(known)}; by default the first three")
    parser.add_argument("--others", action="store_true", help="by default the other three")
    parser.add_argument("--only", choices=["closure", "estimator"])
    parser.add_argument("--json", type=Path, help="write all the times here")
    arguments = parser.parse_args(argv)
    check_names(parser, arguments.names, known)
    results: dict[str, dict[str, Any]] = {}
    for way in [arguments.only] if arguments.only else ["closure", "estimator"]:
        print(f"\n| {way} | C | ours, s | peer, s | ratio | the peer's loss is higher by |\n" + "|---" * 6 + "|")
        ratios = []
        for name in arguments.names or [
            each.__name__ for each in (probes.OTHERS if arguments.others else probes.PROBES)
        ]:
            for C in penalties[known[name]]:
                with on_threads(2):
                    result = results.setdefault(way, {})[f"{name}, C = {C:g}"] = race(way, *known[name](), C)
                ours, peer = result["ours"], result["peer"]
                ratios.append(peer["seconds"] / ours["seconds"])
                excess = f"{peer['loss'] / ours['loss'] - 1:.0e}" + (
                    "" if ours["converged"] else "; ours not converged"
                )
                times = f"{ours['seconds']:.3g} | {peer['seconds']:.3g} | {ratios[-1]:.2f}×"
                print(f"| {name} | {C:g} | {times} | {excess} |", flush=True)
        print(f"\ngeometric mean {statistics.geometric_mean(ratios):.2f}×, worst {min(ratios):.2f}×")
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))
