"""Witnesses that a loss has no minimum: it falls without bound, or ever more slowly towards a limit."""

import math

import torch
from torch import Tensor

from ...protocol import Oracle, Point, Taylor, dot
from ..line_search import MAX_TRIALS
from ..rounding import loss_noise
from .newton import MARGIN, NewtonStep, step_size, tolerance

FARTHER = 16.0  # times x, where a loss without a bound must have fallen as much again
NEAR, BEYOND = 6.0, 40.0  # Newton steps after which exp(-t) keeps 0.0025 of its slope, and after which it is rounding
FADED = 1e-3  # share of the first slope that may be left beyond, from the error of the direction


def falls_without_bound(oracle: Oracle, point: Point) -> bool:
    """Whether a loss below zero keeps a good share of its mean slope along x, and keeps it far beyond."""
    if point.loss < -math.sqrt(torch.finfo(point.x.dtype).max):  # the squares of its slopes are about to overflow
        return True
    if not (oracle.consistent and 0 < -point.loss < -MARGIN * dot(point.grad, point.x) and oracle.is_open(point.x)):
        return False
    return oracle.evaluate(point.x * FARTHER).loss < 2 * point.loss


def unsettled_part(oracle: Oracle, taylor: Taylor, step: NewtonStep) -> Tensor | None:
    """Newton's step without the parameters that it hardly moves, if those are all settled.

    Their errors would hide what the others do, when those have next to no share in the loss.
    """
    d = step.s * (step.s.abs() > tolerance(oracle) * taylor.point.x.abs())
    for part in [d] if oracle.outputs is None else [d * (oracle.outputs.ridge == 0), d]:
        if bool(part.any()) and step_size(oracle, taylor, step.used, step.s - part, 0.0, outputs=True) <= 1:
            return part
    return None


def has_witness(oracle: Oracle, point: Point, unsettled: Tensor | None) -> bool:
    """Whether the loss falls for ever along the unsettled part of Newton's step. Or along x itself, if the whole loss
    is fading, so that nothing else is left to settle.
    """
    if unsettled is not None and is_witness(oracle, point, unsettled):
        # Beside a huge offset, rows may rise by less than the direction's error, and still turn the slope uphill.
        return not (dot(point.grad, unsettled) < 0 and _slope_left(oracle, point, unsettled, NEAR) < -1 / MARGIN)
    slope = abs(dot(point.grad, point.x))
    return 0 <= point.loss <= slope and is_witness(oracle, point, point.x * (point.loss / slope if point.loss else 1))


def is_witness(oracle: Oracle, point: Point, d: Tensor) -> bool:
    """Whether no penalty touches d, and no row's loss ever rises along it. d should be about one Newton step long."""
    outputs = oracle.outputs
    if not oracle.is_open(d) or (outputs is not None and bool((outputs.ridge * d).any())):
        return False
    if outputs is None or not outputs.closed_form:
        return _slope_fades(oracle, point, d)
    return outputs.move(point, d) > tolerance(oracle) and outputs.recedes(point, d, tolerance(oracle))


def foot_of_plateau(oracle: Oracle, point: Point, way: Tensor, rise: float) -> tuple[Point, Tensor] | None:
    """If the point lies so far down a fading slope that it has become rounding: a point where the slope can be seen,
    and Newton's step from there. The loss is higher by `rise` at the other end of `way`. A hinge's slope just ends,
    and one that fades like a power, as that of a scale behind BatchNorm does, would not have become rounding.
    """
    height = max(math.sqrt(oracle.eps) * rise, loss_noise(oracle, point) / FADED)
    low, high = 0.0, 1.0
    for _ in range(MAX_TRIALS):
        foot = oracle.evaluate(point.x - (t := (low + high) / 2) * way)
        if height <= (above := foot.loss - point.loss) <= MARGIN * height:
            d = way * (above / abs(dot(foot.grad, way) or math.inf))
            return (foot, d) if _begins_to_fade(oracle, foot, d, 2 * math.exp(-NEAR)) else None
        low, high = (t, high) if above < height else (low, t)
    return None


def _slope_fades(oracle: Oracle, point: Point, d: Tensor) -> bool:
    """An error in d leaves a slope in proportion to t. A penalty, or rows that a huge value hid, leave a constant."""
    if not (_begins_to_fade(oracle, point, d) and abs(far := _slope_left(oracle, point, d, BEYOND)) <= FADED):
        return False
    further = _slope_left(oracle, point, d, 2 * BEYOND)
    return abs(further) <= abs(far) / 2 or abs(2 * far - further) <= abs(far) / MARGIN


def _begins_to_fade(oracle: Oracle, point: Point, d: Tensor, most: float = 1 / MARGIN) -> bool:
    return dot(point.grad, d) < 0 and FADED / MARGIN < _slope_left(oracle, point, d, NEAR) < most


def _slope_left(oracle: Oracle, point: Point, d: Tensor, t: float) -> float:
    there = oracle.evaluate(point.x + t * d)
    return dot(there.grad, d) / dot(point.grad, d) if there.finite and not there.edited else math.inf
