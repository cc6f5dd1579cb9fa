"""Steps that need no product. Far from the minimum Newton's model is not worth solving, and these are cheaper."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..protocol import Oracle, OutOfEvaluations, Point, Product, dot
from ..subproblem.limited_memory import Pairs
from .line_search import WOLFE, LineSearch, Path

BURST = 10  # steps in one iteration, unless they have cut the expected gain to
ENOUGH = 1e-2  # this share of the first
SLOW = 0.35  # a step that expects this share of the one before is slow; on exp(-t) the share is a half


class Proposal(NamedTuple):
    path: Path
    gain: float  # that is expected of it
    below: Product | None  # the preconditioner under the pairs


class Levels(NamedTuple):
    """The expected gains at which Newton's method takes over."""

    least: float
    least_if_slow: float


def descend(
    oracle: Oracle, point: Point, pairs: Pairs, propose: Callable[[Point], Proposal], levels: Levels, most: int
) -> tuple[Point, bool]:
    """A burst of at most `most` steps: its end, and whether they have gone as far as they should."""
    gains: list[float] = []
    for count in range(min(most, BURST) + 1):
        path, gain, below = propose(point)
        if gain <= levels.least or (gains and SLOW * gains[-1] < gain <= levels.least_if_slow):
            return point, True
        gains.append(gain)
        if count == min(most, BURST) or not ENOUGH * gains[0] <= gain < math.inf:
            break
        try:
            step = LineSearch(oracle, point).along(path, WOLFE)
        except OutOfEvaluations:
            break
        if step is None:
            break
        point, curved = step.point, learn(oracle, pairs, point, step.point, below)
        if not curved:
            break
    return point, False


def learn(oracle: Oracle, pairs: Pairs, start: Point, end: Point, below: Product | None) -> bool:
    """Keep a step and its change of gradient, unless they show no positive curvature. They also scale H_0."""
    s, y = end.x - start.x, oracle.change_of_gradient(start, end)
    if end.edited or not pairs.add_pair(s, y, oracle.max_pairs(s)):
        return False
    if 0 < (square := dot(y, y if below is None else below(y))) < math.inf:
        pairs.gamma = dot(s, y) / square
    return True


def straight(x: Tensor, s: Tensor) -> Path:
    return lambda t: x.add(s, alpha=t)
