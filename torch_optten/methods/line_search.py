"""The one line search. It follows any path, and tests each trial by the loss and by the slopes at its two ends."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..protocol import Oracle, OutOfEvaluations, Point
from .rounding import loss_noise, measured_loss_noise, outside_slopes

Path = Callable[[float], Tensor]  # from the start at 0, through the proposed point at 1
ARMIJO = 0.01  # share of its first slope that a step must gain
LEAST_KEPT, MOST_KEPT = 0.1, 0.5  # a rejected step shrinks to between these shares (Dennis and Schnabel, 1983)
MAX_TRIALS = 40
REACH = 10.0  # a first trial moves no parameter by more than this many times the largest, or than this
MAX_GROWTH = 4.0  # and a later one is at most this many times as long as a step that was accepted
WOLFE = 0.9  # a step that leaves this share of its slope is lengthened (Nocedal and Wright, 2006)
SHORT_NEWTON = 0.3  # and Newton's step if it leaves this share; on exp(-t) it leaves 0.37
BORNE_OUT = 0.05  # the error within which slopes bear out a change of the loss
VISIBLE = 4.0  # times the noise, from which the loss should show a change


class Step(NamedTuple):
    point: Point
    decrease: float
    t: float = 1.0
    first: float = 0.0  # the change of the loss if it kept its slope at the start,
    last: float = 0.0  # and at the end


class LineSearch:
    """Measures how much lower than one point others are."""

    def __init__(self, oracle: Oracle, point: Point) -> None:
        self._oracle, self._point = oracle, point
        self.noise = loss_noise(oracle, point)
        self._measured = False

    def along(self, path: Path, short: float = SHORT_NEWTON) -> Step | None:
        """A lower point on the path, if there is one. A step that leaves the share `short` of its slope is lengthened.

        A loss that is not known in closed form is never run at an enormous point, which could ruin a module's buffers.
        """
        start, t, share, z = self._point, 1.0, 0.0, path(1.0)
        if not self._oracle.convex:
            t /= max(1.0, (z - start.x).abs().max().item() / REACH / max(1.0, start.x.abs().max().item()))
        for rejections in range(MAX_TRIALS):
            z = z if t == 1 else path(t)
            if z.equal(start.x) or not t > 0:
                return None
            step = self.to(z, t)
            if step.decrease > 0 and step.decrease >= -ARMIJO * step.first:
                return self._lengthened(path, step, short, t / share if rejections else math.inf)
            if rejections and max(abs(step.first), -step.decrease) <= VISIBLE * self.noise:
                return None
            share = min(max(_interpolated(step), LEAST_KEPT), MOST_KEPT)
            t *= share
        return None

    def to(self, z: Tensor, t: float = 1.0) -> Step:
        end = self._oracle.evaluate(z)
        first, last = self._oracle.slopes(self._point, end)
        return Step(end, self._decrease(end, first, last) if end.finite else -math.inf, t, first, last)

    def measure_noise(self) -> float:
        if not self._measured and self._oracle.consistent:
            self._measured = True
            self.noise = measured_loss_noise(self._oracle, self._point)
        return self.noise

    def _decrease(self, end: Point, first: float, last: float) -> float:
        """By the loss where it can tell, and else by integrating the slopes.

        Far out, some losses are all rounding error. So a fall that is steeper than any convex function's is believed
        only if the slopes at its ends bear it out.
        """
        by_loss, by_slopes = self._point.loss - end.loss, -(first + last) / 2
        if not self._oracle.consistent or (by_loss == 0 and by_slopes > VISIBLE * self.noise):
            return by_slopes if by_slopes <= 0 else min(by_slopes, self._by_midpoint(end, last))
        rises = by_loss < -self.noise and by_slopes > 0 and outside_slopes(-by_loss, first, last) > 0
        steep = by_loss > VISIBLE * max(-first, 0.0) + self.noise
        if rises or steep:
            self.measure_noise()  # the loss may be noisier than its size suggests
        if abs(by_loss) <= self.noise and by_slopes <= VISIBLE * self.noise:
            return by_slopes
        return -math.inf if steep and abs(by_loss - by_slopes) > BORNE_OUT * by_loss else by_loss

    def _by_midpoint(self, end: Point, last: float) -> float:
        """The upper sum of the slopes, which for convex f is a sure decrease. The ends alone may straddle a hill."""
        middle = self._oracle.evaluate((self._point.x + end.x) / 2)
        return -self._oracle.slopes(self._point, middle)[1] - last / 2 if middle.finite else -math.inf

    def _lengthened(self, path: Path, best: Step, short: float, too_long: float) -> Step:
        """A step is too short wherever the curvature fades along it. Down an exponential, the slope soon vanishes
        beside the first, but a loss that was just halved has further to fall.

        Once a step has proved `too_long`, bisection goes on only until one has met some curvature.
        """
        halved = False
        for _ in range(MAX_TRIALS // 2):
            left = best.last / best.first if best.first < 0 else 0.0
            if not left > (WOLFE if too_long < math.inf else 0.0 if halved else short) or best.point.edited:
                break
            if best.decrease <= self.noise and not self._oracle.convex:  # only noise would lead it on
                break
            growth = min(max(1 / (1 - left), 2.0), MAX_GROWTH) if left < 1 else MAX_GROWTH
            t = min(growth * best.t, (best.t + too_long) / 2)
            try:
                step = self.to(path(t), t)
            except OutOfEvaluations:
                break
            if step.decrease > best.decrease and (step.last <= 0 or step.decrease > VISIBLE * self.noise):
                best, halved = step, 0 < step.point.loss < best.point.loss / 2
            elif step.point.x.equal(best.point.x):
                break
            else:
                too_long = t
        return best


def _interpolated(step: Step) -> float:
    """The share of a step at which the cubic through its ends is least."""
    _, decrease, _, first, last = step
    d = first + last + 3 * decrease
    if not (first < 0 and math.isfinite(d)):
        return 0.0
    if last <= 0:  # a parabola, then
        return first / (2 * (first + decrease)) if first + decrease < 0 else 1.0
    root = math.hypot(d, math.sqrt(-first) * math.sqrt(last))
    return 1 - (last + root - d) / (last - first + 2 * root)
