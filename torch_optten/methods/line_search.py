"""Testing a step by the loss and the slopes at its ends, and refining its length."""

import math

from ..protocol import Oracle, OutOfEvaluations, Point, dot
from .rounding import loss_noise, measured_loss_noise, outside_slopes

SHORT = 0.2  # a step that leaves this share of the slope is worth lengthening
LONG = 0.3  # and one that ends on this share of it, uphill, is worth shortening
MAX_EXTENSIONS = 6
OVERREACH, MAX_GROWTH = 2.5, 4.0  # an extension goes past the secant's root, since the curvature is fading
SHORTEST, LONGEST = 0.2, 0.9  # shares of a step within which an interpolated one is trusted
VISIBLE = 4.0  # times the noise, from which the loss should show a change
RESOLVED = 1e3  # and from which it gives three digits of one


class LineSearch:
    """Measures how much lower than one point others are."""

    def __init__(self, oracle: Oracle, point: Point) -> None:
        self._oracle, self._point = oracle, point
        self.noise = loss_noise(oracle, point)
        self._measured = False

    def measure_noise(self) -> float:
        if not self._measured and self._oracle.consistent:
            self._measured = True
            self.noise = measured_loss_noise(self._oracle, self._point)
        return self.noise

    def slopes(self, trial: Point) -> tuple[float, float]:
        s = trial.x - self._point.x
        return dot(self._point.grad, s), dot(trial.grad, s)

    def decrease(self, trial: Point, first: float, last: float) -> float:
        """f(point) - f(trial): by the loss where it can tell, else by integrating the slopes `first` and `last`."""
        if not trial.finite:
            return -math.inf
        by_slopes = -(first + last) / 2
        by_loss = self._point.loss - trial.loss
        if not self._oracle.consistent or (by_loss == 0 and by_slopes > VISIBLE * self.noise):
            return by_slopes if by_slopes <= 0 else min(by_slopes, self._by_midpoint(trial, last))
        if by_loss < -self.noise and by_slopes > 0 and outside_slopes(-by_loss, first, last) > 0:
            self.measure_noise()  # no convex function does this: the loss may be noisier than its size suggests
        return by_slopes if abs(by_loss) <= self.noise and by_slopes <= VISIBLE * self.noise else by_loss

    def _by_midpoint(self, trial: Point, last: float) -> float:
        """The upper sum of the slopes, which for convex f is a sure decrease. The ends alone may straddle a hill."""
        middle = self._oracle.evaluate((self._point.x + trial.x) / 2)
        return -(dot(middle.grad, trial.x - self._point.x) + last) / 2 if middle.finite else -math.inf

    def refine(self, trial: Point, decrease: float, first: float, last: float) -> tuple[Point, float, float]:
        """Move along an accepted step while it pays: the best point, its decrease and its multiple of the step.

        Newton's step is too short wherever curvature fades along it, as in the tails of a logistic loss.
        """
        start, best, t = self._point, trial, 1.0
        s, share = trial.x - start.x, last / first if first < 0 else 0.0
        if share < -LONG and decrease > RESOLVED * self.noise and self._oracle.consistent and not trial.edited:
            return self._shorten(trial, decrease, first, last)
        for _ in range(MAX_EXTENSIONS):
            if share < SHORT or best.edited:
                break
            longer = t * (min(MAX_GROWTH, 1 + OVERREACH * share / (1 - share)) if share < 1 else MAX_GROWTH)
            try:
                candidate = self._oracle.evaluate(start.x + longer * s)
            except OutOfEvaluations:
                break
            slope = dot(candidate.grad, s)
            by_loss = start.loss - candidate.loss
            resolved = self._oracle.consistent and abs(candidate.loss - best.loss) > self.noise
            gain = by_loss - decrease if resolved else -(longer - t) * max(slope, (slope + share * first) / 2)
            if not (candidate.finite and gain > 0):
                break
            best, decrease, t, share = candidate, decrease + gain, longer, slope / first
        return best, decrease, t

    def _shorten(self, trial: Point, decrease: float, first: float, last: float) -> tuple[Point, float, float]:
        """Try the minimiser of the cubic through both ends. Past it, logistic losses saturate on the wrong side."""
        t = min(max(interpolated(decrease, first, last), SHORTEST), LONGEST)
        try:
            candidate = self._oracle.evaluate(self._point.x.lerp(trial.x, t))
        except OutOfEvaluations:
            return trial, decrease, 1.0
        if candidate.finite and candidate.loss < trial.loss:
            return candidate, self._point.loss - candidate.loss, t
        return trial, decrease, 1.0


def interpolated(decrease: float, first: float, last: float) -> float:
    """The share of a step at which the cubic through its ends is least, from its decrease and its two slopes."""
    d = first + last + 3 * decrease
    if not (first < 0 and math.isfinite(d)):
        return 0.0
    if last <= 0:  # a parabola, then
        return first / (2 * (first + decrease)) if first + decrease < 0 else 1.0
    root = math.hypot(d, math.sqrt(-first) * math.sqrt(last))
    return 1 - (last + root - d) / (last - first + 2 * root)
