"""Seconds to each solver's own stop on models with kinks, in float64.

    python scripts/benchmark kinks --data FOLDER_WITH_A9A
    python scripts/benchmark kinks --more
    python scripts/benchmark kinks --growth

The peer is CVXPY with Clarabel at its defaults, compilation included. Ours is one `step` with the default options.
Every result is judged by the torch loss. scikit-learn runs where it solves the same problem.
"""

from __future__ import annotations

import argparse
import functools
import json
import math
import resource
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import kinked_forms
import kinked_models
import more_kinked_models
import numpy as np
import torch
from more_kinked_models import Kinked
from options import check_names, on_threads
from race import GAP, closure_of, fastest
from sklearn import linear_model, svm
from torch import Tensor

from torch_optten import OptimalTensorOptimizer

Solve = Callable[[], list[Any]]  # gives the parameters
ROWS, COLUMNS = (100_000, 1_000_000), 20


def _linear_svc() -> list[Any]:
    return [svm.LinearSVC(loss="hinge", fit_intercept=False, random_state=0).fit(*kinked_models.svm_data()).coef_]


def _crammer_singer() -> list[Any]:
    model = svm.LinearSVC(multi_class="crammer_singer", fit_intercept=False, random_state=0)
    return [model.fit(*kinked_models.crammer_singer_data()).coef_]


def _quantile_regressor() -> list[Any]:
    model = linear_model.QuantileRegressor(quantile=0.9, alpha=0).fit(*kinked_models.quantile_data())
    return [model.coef_, model.intercept_]


SCIKIT_LEARN = {"svm": _linear_svc, "quantile": _quantile_regressor, "crammer_singer": _crammer_singer}


def load(name: str, dtype: torch.dtype = torch.float64) -> Kinked:
    if hasattr(kinked_forms, name):
        return Kinked(*getattr(kinked_models, name)(dtype), getattr(kinked_forms, name))
    return getattr(more_kinked_models, name)(dtype)


def fitted(model: Kinked) -> tuple[list[Tensor], OptimalTensorOptimizer]:
    parameters = [p.clone().requires_grad_() for p in model.start]
    opt = OptimalTensorOptimizer(parameters, bounds=model.bounds)
    opt.step(closure_of(opt, lambda: model.loss(*parameters)))
    return [p.detach() for p in parameters], opt


def by_cvxpy(model: Kinked) -> list[Any]:
    made = model.form()
    objective, constraints = made if isinstance(made, tuple) else (made, [])
    (problem := cp.Problem(cp.Minimize(objective), constraints)).solve("CLARABEL")
    return [problem.var_dict[f"p{k}"].value for k in range(len(model.start))]


def loss_at(model: Kinked, values: list[Any]) -> float:
    parameters = [torch.tensor(np.array(value)).reshape(p.shape) for value, p in zip(values, model.start, strict=True)]
    return model.loss(*(p.clamp(*model.bounds) if model.bounds else p for p in parameters)).item()


def measured(model: Kinked, solve: Solve) -> dict[str, float]:
    results = []

    def timed(_: float) -> float:
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results.append(solve())
        return time.perf_counter() - start

    return {"seconds": fastest(timed, repeat_seconds=1.0), "loss": loss_at(model, results[-1])}


def race(name: str) -> dict[str, Any]:
    model = load(name)
    opt, solvers = fitted(model)[1], {"ours": lambda: [p.numpy() for p in fitted(model)[0]]}
    solvers |= {"CVXPY": functools.partial(by_cvxpy, model)}
    solvers |= {"scikit-learn": SCIKIT_LEARN[name]} if name in SCIKIT_LEARN else {}
    result: dict[str, Any] = {solver: measured(model, solve) for solver, solve in solvers.items()}
    least = min(own["loss"] for own in result.values())
    for own in result.values():
        own["gap"] = (own["loss"] - least) / abs(least)
    solved = opt.converged and result["ours"]["gap"] <= GAP
    ratio = result["CVXPY"]["seconds"] / result["ours"]["seconds"] if solved else 0.0
    return result | {"hessians": opt.last.oracle_calls, "ratio": ratio}


def quantile_regression(rows: int) -> None:
    """In a process of its own, which prints its seconds, its Hessians and the growth of its peak memory in bytes."""
    peak = lambda: 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for n in (5000, rows):  # the first run has torch load its kernels
        torch.manual_seed(0)
        before, X = peak(), torch.randn(n, COLUMNS, dtype=torch.float64)
        y = X.sum(1) + X[:, 0].exp() * torch.randn(n, dtype=torch.float64)

        def loss(w: Tensor, b: Tensor, X: Tensor = X, y: Tensor = y) -> Tensor:
            return torch.maximum(0.9 * (error := y - X @ w - b), -0.1 * error).mean()

        start = time.perf_counter()
        opt = fitted(Kinked([X.new_zeros(COLUMNS), X.new_zeros(())], loss, list))[1]
    print(time.perf_counter() - start if opt.converged else math.inf, opt.last.oracle_calls, peak() - before)


def growth() -> None:
    print("| rows | seconds | Hessians | peak memory with the data, MB | over the data's |\n" + "|---" * 5 + "|")
    for rows in ROWS:
        command = [sys.executable, str(Path(__file__).parent), "kinks", "--rows", str(rows)]
        runs = [subprocess.run(command, capture_output=True, timeout=600, check=True).stdout.split() for _ in range(2)]
        seconds, hessians, peak = min(list(map(float, run)) for run in runs)
        share = peak / (8 * rows * (COLUMNS + 1))
        print(f"| {rows:,} | {seconds:.3g} | {hessians:.0f} | {peak / 1e6:.0f} | {share:.1f}× |", flush=True)


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("names", nargs="*", help="by default the first twelve")
    parser.add_argument("--more", action="store_true", help="the other twelve")
    parser.add_argument("--growth", action="store_true", help="a quantile regression at two sizes")
    parser.add_argument("--rows", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--data", type=Path, help="a folder with a9a, from the LIBSVM collection")
    parser.add_argument("--json", type=Path, help="write all the times here")
    arguments = parser.parse_args(argv)
    if arguments.growth or arguments.rows:
        return quantile_regression(arguments.rows) if arguments.rows else growth()
    first, more = ([model.__name__ for model in module.MODELS] for module in (kinked_models, more_kinked_models))
    check_names(parser, arguments.names, first + more)
    names, results = arguments.names or (more if arguments.more else first), {}
    if "svm" in names and arguments.data is None:
        parser.error("svm needs --data")
    kinked_models.DATA[:] = [arguments.data]
    print("| model | Hessians | ours, s | CVXPY, s | ratio | gaps: ours; CVXPY | scikit-learn, s; its gap |")
    print("|---" * 7 + "|")
    for name in names:
        with on_threads(2):
            result = results[name] = race(name)
        ours, peer, other = result["ours"], result["CVXPY"], result.get("scikit-learn")
        cells = [
            name,
            result["hessians"],
            f"{ours['seconds']:.3g}",
            f"{peer['seconds']:.3g}",
            f"{result['ratio']:.1f}×",
        ]
        cells += [
            f"{ours['gap']:.0e}; {peer['gap']:.0e}",
            f"{other['seconds']:.3g}; {other['gap']:.0e}" if other else "",
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    ratios = [result["ratio"] for result in results.values() if result["ratio"]] or [math.nan]
    solved = f"{sum(bool(result['ratio']) for result in results.values())} of {len(results)} solved"
    print(f"\n{solved}: geometric mean {statistics.geometric_mean(ratios):.2f}×, worst {min(ratios):.2f}×")
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))
