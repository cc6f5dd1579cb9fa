"""Steps that need no product. Far from the minimum Newton's model is not worth solving, and these are cheaper."""

import math

import torch
from torch import Tensor

from ...protocol import Oracle, OutOfEvaluations, Point, Product, dot
from ...subproblem.limited_memory import Pairs
from ..line_search import interpolated
from ..rounding import loss_noise

BURST = 10  # steps in one shortcut, unless they have cut the expected gain to
ENOUGH = 1e-2  # this share of the first
SLOW = 0.35  # a step that expects this share of the one before is slow; on exp(-t) the share is a half
ARMIJO, WOLFE = 1e-2, 0.9  # shares of the first slope: that a step must gain, and that it may leave
MAX_SEARCH, MAX_GROWTH, LEAST_KEPT, MOST_KEPT = 12, 10.0, 0.1, 0.9
MOST_RESCALING = 2.0  # of H_0 by one step, which shows the curvature in one direction only
VISIBLE = 30.0  # times its noise that a step must be expected to lower the loss, or Newton's method takes over


def descend(
    oracle: Oracle, point: Point, pairs: Pairs, below: Product | None, least: float, late: float, most: int
) -> tuple[Point, bool]:
    """A burst of at most `most` L-BFGS steps: its end, and whether it faltered. Only the loss decides on each step.

    It falters when a step fails, or is not expected to gain more than `least`; or than `late`, if it has become slow.
    """
    gains: list[float] = []
    for _ in range(min(most, BURST)):
        direction = pairs.solver(below)(point.grad)
        slope = -dot(direction, point.grad)
        slow = bool(gains) and -slope / 2 > SLOW * gains[-1]
        gains.append(-slope / 2)
        if not max(least, late * slow, VISIBLE * loss_noise(oracle, point)) < gains[-1] < math.inf:
            return point, True
        if gains[-1] < ENOUGH * gains[0]:
            break
        try:
            end = _search(oracle, point, direction, slope)
        except OutOfEvaluations:
            end = None
        if end is None:
            return point, True
        point, curved = end, learn(oracle, pairs, point, end, below, slope if len(gains) > 1 else 0.0)
        if not curved:
            return point, True
    return point, False


def learn(oracle: Oracle, pairs: Pairs, start: Point, end: Point, below: Product | None, slope: float = 0.0) -> bool:
    """Keep a step and its change of gradient, unless they show no positive curvature. They also scale H_0.

    A `slope` is that of a whole L-BFGS step. The curvature that it expected, over that which it met, then corrects the
    scale without a solve (Oren and Luenberger's self-scaling). A burst's first step gives none, so that errors in the
    scale do not add up.
    """
    s, y = end.x - start.x, end.grad - start.grad
    if not pairs.add_pair(s, y, oracle.max_pairs(s)):
        return False
    if slope and below is not None:
        first = dot(s, start.grad)
        pairs.gamma *= min(max(first / slope * -first / dot(s, y), 1 / MOST_RESCALING), MOST_RESCALING)
    elif 0 < (square := dot(y, y if below is None else below(y))) < math.inf:
        pairs.gamma = dot(s, y) / square
    return True


def _search(oracle: Oracle, start: Point, direction: Tensor, slope: float) -> Point | None:
    """The first point of x - t direction that meets the strong Wolfe conditions, or else the lowest that gained."""
    t, best, low = 1.0, None, (0.0, start.loss, slope)
    high: tuple[float, float, float] | None = None
    for _ in range(MAX_SEARCH):
        end = oracle.evaluate(torch.add(start.x, direction, alpha=-t))
        if end.edited:
            break
        here = (t, end.loss, -dot(direction, end.grad)) if end.finite else (t, math.inf, math.nan)
        if here[1] <= start.loss + ARMIJO * t * slope and here[1] < low[1]:
            best = end
            if abs(here[2]) <= -WOLFE * slope:
                break
            low, high = here, low if here[2] * (t - low[0]) >= 0 else high
        else:
            high = here
        if high is None:
            t *= min(MAX_GROWTH, max(2.0, slope / (slope - low[2]))) if low[2] > slope else MAX_GROWTH
        else:
            width = high[0] - low[0]
            share = interpolated(low[1] - high[1], low[2] * width, high[2] * width)
            t = low[0] + width * min(max(share, LEAST_KEPT), MOST_KEPT)
    return best
