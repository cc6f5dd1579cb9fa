"""Steps that need no product. Far from the minimum Newton's model is not worth solving, and these are cheaper."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..protocol import Oracle, OutOfEvaluations, Point, Product, dot
from ..subproblem.limited_memory import Pairs
from .line_search import SHORT_NEWTON, WOLFE, LineSearch, Path, Step

BURST = 10  # steps in one iteration, unless they have cut the expected gain to
ENOUGH = 1e-2  # this share of the first
SLOW = 0.35  # a step that expects this share of the one before is slow; on exp(-t) the share is a half
MOST_RESCALING = 2.0  # of H_0 by one step, which shows the curvature in one direction only


class Proposal(NamedTuple):
    path: Path
    gain: float  # that is expected of it
    below: Product | None  # the preconditioner under the pairs
    change: Callable[[Point], Tensor]  # of the gradient, from here to a point on the path


class Levels(NamedTuple):
    """The expected gains at which Newton's method takes over."""

    least: float
    least_if_slow: float


def descend(
    oracle: Oracle,
    point: Point,
    pairs: Pairs,
    propose: Callable[[Point], Proposal],
    levels: Levels,
    most: int,
    enough: float = ENOUGH,
    fast: float = 0.0,
) -> tuple[Point, bool]:
    """A burst of at most `most` steps: its end, and whether they have gone as far as they should.

    It goes on beyond them, and beyond `enough`, while each step expects less than the share `fast` of the one before.
    """
    gains: list[float] = []
    for _ in range(BURST if fast else min(most, BURST)):
        path, gain, below, change = propose(point)
        if gain <= levels.least or (gains and SLOW * gains[-1] < gain <= levels.least_if_slow):
            return point, True
        gains.append(gain)
        due = len(gains) > most or gain < enough * gains[0]
        if not gain < math.inf or (due and not (len(gains) > 1 and gain < fast * gains[-2])):
            break
        line = LineSearch(oracle, point)
        try:
            step = line.along(path, WOLFE if pairs.added else SHORT_NEWTON)
        except OutOfEvaluations:
            break
        if gain <= line.noise:  # the search has found the loss to be noisier than its size suggests
            return point, True
        if step is None:
            break
        point, curved = step.point, learn(oracle, pairs, point, step, change(step.point), below, len(gains) > 1)
        if not curved:
            break
    return point, False


def learn(
    oracle: Oracle, pairs: Pairs, start: Point, step: Step, y: Tensor, below: Product | None, later: bool = False
) -> bool:
    """Keep a step and its change of gradient y, unless they show no positive curvature. They also scale H_0.

    A `later` step of a burst corrects the scale without a solve, by the curvature that it expected over that which it
    met (Oren and Luenberger's self-scaling). The first step sets it anew, so that errors do not add up.
    """
    s = step.point.x - start.x
    if step.point.edited or not pairs.add_pair(s, y, oracle.max_pairs(s)):
        return False
    if later and below is not None:
        pairs.gamma *= min(max(step.t * -step.first / dot(s, y), 1 / MOST_RESCALING), MOST_RESCALING)
    elif 0 < (square := dot(y, y if below is None else below(y))) < math.inf:
        pairs.gamma = dot(s, y) / square
    return True


def straight(x: Tensor, s: Tensor) -> Path:
    return lambda t: x.add(s, alpha=t)
