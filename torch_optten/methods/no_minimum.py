"""Losses that have no minimum: they fall without bound, or ever more slowly towards a limit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..protocol import Oracle, Point, dot, norm
from .line_search import RESOLVED
from .rounding import loss_noise
from .stopping import FAR

SEPARATED = (
    "the loss has no minimum: it only tends to a limit as some parameters grow without bound, as it does when the "
    "features separate some of the targets perfectly. Add a penalty"
)
KEPT_SLOPE = 0.1  # share of its mean slope so far that a loss cannot keep at a minimum
FARTHER = 16.0  # times the way so far, over which an unbounded loss must fall as much again
MUCH_FARTHER = 1e4  # and over which it must keep half of its mean slope
LEAST_MARGIN, MOST_MARGIN = 1.5, 800.0  # of a loss exp(-margin) that suggests separation; beyond, it underflows
DOUBLINGS = 6  # of the parameters, after which a separated loss must have vanished
VANISHED = 1e-8  # share of its scale at which it is left
MOVED = 1e-3  # share of itself by which a step must change a parameter for that to be on its way to infinity
LEAST_LEFT, MOST_LEFT = 0.1, 0.9  # of the slope after a Newton step on fading curvature; exp(-t) leaves 0.37
BEYOND = 40.0  # Newton steps after which exp(-t) is below rounding
RESTORING, CLEAN = 0.3, 1e-3  # shares of the first slope there: above one a minimum is near, below the other none is
STRAIGHT = 10.0  # a line's intercept counts if it is this many times its error, and no more times below its values
STRIDE, MAX_STRIDES = 16.0, 64  # enough to pass the largest float32, which some files use for missing values
REAL_GAIN = 100.0  # times the fading part of the loss, from which a decrease must come from another part


class Probe(NamedTuple):
    point: Point  # lower than the start
    decrease: float
    endless: bool  # there is no minimum


def still_falling(oracle: Oracle, point: Point, start: Tensor, progress: float) -> bool:
    """Whether a loss below zero falls on along the way from `start` almost as fast as it has so far."""
    if point.loss >= 0 or not oracle.consistent or progress <= RESOLVED * loss_noise(oracle, point):
        return False
    return -dot(point.grad, point.x - start) > KEPT_SLOPE * progress


def falls_on(oracle: Oracle, point: Point, start: Tensor, progress: float, stalled: bool) -> bool:
    """Whether it goes on falling far beyond. A run that can still go on needs stronger evidence."""
    if stalled:
        return oracle.evaluate(start.lerp(point.x, FARTHER)).loss < point.loss - progress
    if norm(point.x - start) <= FAR * max(1.0, norm(start)):
        return False
    return oracle.evaluate(start.lerp(point.x, MUCH_FARTHER)).loss < point.loss - MUCH_FARTHER * progress / 2


def looks_separated(point: Point) -> bool:
    """For a loss exp(-margin) with a margin proportional to x, -<g, x> / loss is the margin."""
    return LEAST_MARGIN * point.loss < -dot(point.grad, point.x) < MOST_MARGIN * point.loss


def scale_up(oracle: Oracle, point: Point, progress: float) -> Probe | None:
    """If the loss tends to zero along the multiples of x, the first of them at which it has all but vanished."""
    size = max(progress, point.loss)

    def vanished(there: Point) -> bool:
        return there.finite and not there.edited and 0 <= there.loss <= VANISHED * size

    end = oracle.evaluate(point.x * 2**DOUBLINGS)
    if not vanished(end) or dot(end.grad, end.x) > oracle.eps**2 * size:  # any penalty shows in the slope
        return None
    for doublings in range(1, DOUBLINGS):
        if vanished(nearer := oracle.evaluate(point.x * 2**doublings)):
            end = nearer
            break
    return Probe(end, point.loss - end.loss, endless=end.grad_norm > 0)  # a squared hinge does reach zero


def follow_fading(oracle: Oracle, point: Point, s: Tensor, faded: bool = False) -> Probe | None:
    """If the curvature fades along the Newton step s, find out what is left of the slope once it has.

    A slope uphill, from a penalty or from other rows, sets a minimum. One downhill was hidden by the curvature, as
    a feature is by one huge value. With neither, there is no minimum. Only the parameters that s really changes are
    moved, since the rounding error of the others would drown these slopes. If the last step `faded`, all are tried too,
    unless s is little more than their rounding.
    """
    d = s * (s.abs() > MOVED * point.x.abs())
    probe = _follow(oracle, point, d)
    if probe is None and faded and not d.equal(s) and bool((s.abs() > math.sqrt(oracle.eps) * point.x.abs()).any()):
        probe = _follow(oracle, point, s)
    if probe is not None and probe.endless and int(d.count_nonzero()) > 1:  # one huge value acts through one parameter
        gains, alone = point.grad * d, torch.zeros_like(d)
        alone[gains.argmin()] = d[gains.argmin()]
        probe = _follow(oracle, point, alone) or probe
    return probe


def _follow(oracle: Oracle, point: Point, d: Tensor) -> Probe | None:
    first = dot(point.grad, d)
    if not first < 0:
        return None

    def at(t: float) -> tuple[Point, float]:
        there = oracle.evaluate(point.x + t * d)
        return there, dot(there.grad, d) if there.finite and not there.edited else math.inf

    near, slope = at(1.0)
    if not LEAST_LEFT < slope / first < MOST_LEFT:
        return None
    gain = -(first + slope) / 2
    far, one = at(BEYOND)
    if one > RESTORING * -first:
        return None
    two, three = at(2 * BEYOND)[1], at(3 * BEYOND)[1]
    if not math.isfinite(two + three):
        return None
    # An error in d gives a slope in proportion to t. A real one has an intercept.
    intercept, error = 2 * one - two, abs(one - 2 * two + three)
    penalty = dot(oracle.penalty_gradient(far.x), d)
    if penalised := penalty > abs(one) / STRAIGHT:
        intercept = max(intercept, penalty / BEYOND)
    if penalised or intercept > max(STRAIGHT * error, abs(one) / STRAIGHT):
        root, slope = at(max(1.0, math.log(-first / intercept)))
        lower = slope < intercept and root.loss <= point.loss + loss_noise(oracle, point)
        return Probe(root if lower else near, gain, endless=False)
    if one < 0:
        for strides in range(1, MAX_STRIDES):
            there, slope = at(BEYOND * STRIDE**strides)
            if not slope < 0:
                break
            far = there
        decrease = point.loss - far.loss
        constant = error < CLEAN * -intercept
        if slope != 0 and (constant or decrease > max(REAL_GAIN * gain, RESOLVED * loss_noise(oracle, point))):
            return Probe(far, max(decrease, gain), endless=False)
    return Probe(near, gain, endless=True) if one <= CLEAN * -first else None
