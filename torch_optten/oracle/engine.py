"""What an engine is, the order in which engines are tried, and how one gives up."""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from .protocol import Point, Polynomial, Product


class Level(enum.IntEnum):
    """The engines, fastest first. Each asks less of the closure than the one before."""

    LINEAR = 0
    REPLAY = 1
    AUTOGRAD = 2
    STREAMING = 3
    FINITE_DIFFERENCES = 4

    @property
    def label(self) -> str:
        return self.name.lower()


class EngineFailure(Exception):
    """The engine cannot serve this closure. `level` is the first that might."""

    def __init__(self, level: Level, reason: str, consistent: bool = True) -> None:
        super().__init__(reason)
        self.level, self.reason, self.consistent = level, reason, consistent


@contextlib.contextmanager
def failing_to(level: Level, what: str) -> Iterator[None]:
    """Errors of torch inside our own differentiation are the engine's, never the user's."""
    try:
        yield
    except EngineFailure:
        raise
    except Exception as error:
        raise EngineFailure(level, f"{what}: {(str(error) or type(error).__name__).splitlines()[0]}") from error


class Engine(Protocol):
    """Derivatives of this rank's loss."""

    level: Level

    def evaluate(self, x: Tensor) -> Point: ...

    def hessian(self, point: Point) -> Product: ...

    def polynomial(self, point: Point, s: Tensor, order: int) -> Polynomial: ...


@dataclass
class Counts:
    """Running totals of work."""

    oracle_calls: int = 0
    hvps: int = 0
    evaluations: int = 0
    closure_calls: int = 0
