"""Time and memory at ten times the size, each size in a fresh process.

The memory is the peak of a run to its own stop, above what the data hold. That run also gives the least loss.
The times are to the gap, and to the run's own stop.
"""

from __future__ import annotations

import argparse
import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import models
import numpy as np
import torch
import torch.nn.functional as F
from limits import MB, in_fresh_process, measured
from models import Model
from options import add_run_arguments, check_names, optimizer_options
from race import GAP, OWN_STOP, Race, closure_of
from threadpoolctl import threadpool_limits

from torch_optten import OptimalTensorOptimizer

MAX_ITERATIONS = 500
WARM_UP = 0.05  # the size of a first fit, which keeps torch's lazy imports out of the figures


def ratings(size: float) -> Model:
    """2,000 players and 100,000 matches at size 1."""
    return models.bradley_terry(torch.float64, round(2000 * size))


def embeddings(size: float) -> Model:
    """3,000 students, 1,000 lecturers of unequal popularity and 70,000 ratings at size 1, paired at random."""
    rng, (students, lecturers, n) = np.random.default_rng(0), (round(count * size) for count in (3000, 1000, 70_000))
    X, share = rng.normal(size=(n, 10)), rng.lognormal(0, 1, lecturers)
    student, lecturer = rng.integers(students, size=n), rng.choice(lecturers, n, p=share / share.sum())
    z = X @ rng.normal(0, 0.2, 10) + rng.normal(0, 0.5, students)[student] + rng.normal(0, 0.8, lecturers)[lecturer]
    return models.crossed_effects(*map(torch.tensor, (X, student, lecturer, 1.0 * (rng.logistic(size=n) < z))))


def deblur(size: float) -> Model:
    """128 x 128 pixels at size 1."""
    image = torch.tensor(models.photograph().mean(2)[None, None, :, :427] / 255)
    return models.deblurring(F.interpolate(image, round(128 * size**0.5), mode="area")[0, 0])


MODELS: dict[str, Callable[[float], Model]] = {model.__name__: model for model in (ratings, embeddings, deblur)}


def fit(model: Model, iterations: int, options: dict[str, Any]) -> OptimalTensorOptimizer:
    parameters = [p.clone().requires_grad_() for p in model[0]]
    opt = OptimalTensorOptimizer(parameters, max_iter=iterations, **options)
    opt.step(closure_of(opt, lambda: model[1](*parameters)))
    return opt


def measure(name: str, size: float, threads: int, gap: float, options: dict[str, Any]) -> dict[str, Any]:
    torch.set_num_threads(threads)
    with threadpool_limits(threads):
        fit(MODELS[name](WARM_UP), 3, options)
        model = MODELS[name](size)
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # so that the fit cannot hide in pages that making the data left behind
        with measured() as found:
            opt = fit(model, MAX_ITERATIONS, options)
        race = Race(*model, opt.last.loss, gap=gap, allowed=2 * found["seconds"] + 1, **options)
        times = race.our_times()
    return times | {"MB": found["memory"] / MB, "products": race.last.hvps, "status": opt.status.name}


def report(names: Sequence[str], threads: int, gap: float, options: dict[str, Any]) -> None:
    print("| model | seconds | ratio | to its own stop | ratio | peak MB | ratio | products | status |")
    print("|---" * 9 + "|")
    for name in names:
        small, large = (in_fresh_process(measure, name, size, threads, gap, options) for size in (1, 10))
        cells = [
            f"{small[key]:.3g} to {large[key]:.3g} | {large[key] / small[key]:.1f}×" for key in ("ours", OWN_STOP, "MB")
        ]
        cells += [f"{small[key]}, {large[key]}".lower() for key in ("products", "status")]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("names", nargs="*", help=f"from {list(MODELS)}; by default all")
    add_run_arguments(parser)
    arguments = parser.parse_args(argv)
    check_names(parser, arguments.names, MODELS)
    report(arguments.names or list(MODELS), arguments.threads, arguments.gap or GAP, optimizer_options(arguments))
