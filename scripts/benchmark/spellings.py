"""One regression in many spellings, each timed against the usual one."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

import problems
import torch
import torch.nn.functional as F
from models import zeros
from options import add_run_arguments, check_names, on_threads, optimizer_options
from race import GAP, Loss, Race
from regressions import Regression
from torch import Tensor

TABLES = ["cancer", "fertility", "wine", "diamonds"]  # small and large with two classes, then with more
USUAL = "X @ w + b"
HINGE_ITERATIONS = 600  # allowed to the run that gives the smooth hinge's least loss


def spellings(X: Tensor, y: Tensor) -> dict[str, Loss]:
    """Losses of w and b with one least value. w is a vector for two classes, and has a column for each of more."""
    binary, n, t = y.is_floating_point(), len(y), 2.0
    criterion = F.binary_cross_entropy_with_logits if binary else F.cross_entropy
    penalty = lambda w: w.square().sum() / (2 * n)
    left, right = (part.contiguous() for part in X.chunk(2, 1))
    rows, equation = (X, "nd,d->n") if binary else (X[:, :, None], "nd,dk->nk")
    losses: dict[str, Loss] = {
        USUAL: lambda w, b: criterion(X @ w + b, y) + penalty(w),
        "(X * w).sum(1)": lambda w, b: criterion((rows * w).sum(1) + b, y) + penalty(w),
        "einsum": lambda w, b: criterion(torch.einsum(equation, X, w) + b, y) + penalty(w),
        "X @ (0.5 * w)": lambda w, b: criterion(X @ (0.5 * w) + b, y) + 0.25 * penalty(w),
        "logits * t": lambda w, b: criterion((X @ w + b) * t, y) + t**2 * penalty(w),
        "features joined by cat": lambda w, b: criterion(torch.cat([left, right], 1) @ w + b, y) + penalty(w),
    }
    if binary:
        probability = lambda w, b: F.binary_cross_entropy(torch.sigmoid(X @ w + b), y) + penalty(w)
        return losses | {"sigmoid, then binary_cross_entropy": probability}
    picked = lambda w, b: -F.log_softmax(X @ w + b, 1)[torch.arange(n), y].mean() + penalty(w)
    return losses | {"log_softmax(z, 1)[arange(n), y]": picked}


def smooth_hinge(X: Tensor, y: Tensor) -> Loss:
    """A loss for which the optimizer has no closed form. With more than two classes, it sets each against the rest."""
    sign = 2 * (y if y.is_floating_point() else F.one_hot(y).to(X.dtype)) - 1

    def loss(w: Tensor, b: Tensor) -> Tensor:
        shortfall = 1 - sign * (X @ w + b)
        return (shortfall + (shortfall.square() + 1).sqrt()).mean() + w.square().sum() / (2 * len(y))

    return loss


def start_of(problem: problems.Problem) -> list[Tensor]:
    d, K = problem.X.shape[1], problem.outputs
    return zeros(torch.float64, d if K == 1 else (d, K), K)


def report(names: Sequence[str], **options: Any) -> None:
    print("| table | spelling | seconds | to its own stop | iterations | products | engine | over the usual |")
    print("|---" * 8 + "|")
    hinges = []
    for name in names:
        problem = problems.load(name)
        least, start, tensors = Regression(problem).race.least, start_of(problem), problem.tensors()
        times = {}
        for spelling, loss in spellings(*tensors).items():
            race = Race(start, loss, least, **options)
            seconds, whole = race.our_times().values()
            times[spelling] = seconds
            counts = f"{whole:.3g} | {race.last.iteration} | {race.last.hvps} | {race.last.engine}"
            print(f"| {name} | `{spelling}` | {seconds:.3g} | {counts} | {seconds / times[USUAL]:.2f}× |", flush=True)
        hinges.append(f"| {name} | {engines_on(start, smooth_hinge(*tensors), options)} |")
    print("\n| a smooth hinge on | linear, s | to its own stop | replay, s | to its own stop | linear over replay |")
    print("|---" * 6 + "|")
    print("\n".join(hinges))


def engines_on(start: list[Tensor], loss: Loss, options: dict[str, Any]) -> str:
    """The least loss is taken from our own run to its stop."""
    whole = Race(start, loss, 0.0)
    whole.ours(HINGE_ITERATIONS)
    linear, replay = (
        Race(start, loss, whole.last.loss, **options | {"engine": engine}).our_times()
        for engine in ("linear", "replay")
    )
    cells = [f"{seconds:.3g}" for times in (linear, replay) for seconds in times.values()]
    return f"{' | '.join(cells)} | {linear['ours'] / replay['ours']:.2f}×"


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("names", nargs="*", help=f"from {TABLES}; by default all")
    add_run_arguments(parser)
    arguments = parser.parse_args(argv)
    check_names(parser, arguments.names, TABLES)
    with on_threads(arguments.threads):
        report(arguments.names or TABLES, gap=arguments.gap or GAP, **optimizer_options(arguments))
