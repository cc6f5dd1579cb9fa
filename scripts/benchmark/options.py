"""The arguments that the commands on models share."""

from __future__ import annotations

import argparse
import contextlib
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import torch
from threadpoolctl import threadpool_limits


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--gap", type=float, help="by default 1e-8 in float64, and 1e-4 in float32")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--no-precondition", action="store_true")
    parser.add_argument("--threads", type=int, default=2)


def optimizer_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"engine": arguments.engine, "precondition": not arguments.no_precondition}


def check_names(parser: argparse.ArgumentParser, names: list[str], known: Collection[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        parser.error(f"{unknown} are not among {list(known)}")


@contextlib.contextmanager
def on_threads(threads: int) -> Iterator[None]:
    torch.set_num_threads(threads)
    with threadpool_limits(threads), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="torchmin")
        yield
