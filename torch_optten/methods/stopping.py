"""When a point is the minimum, and when there is none. No rule here depends on the scale of the loss.

A small predicted decrease proves nothing: it is also small when Lanczos stopped early or M is large.
Convergence needs Newton's decrement, without a cubic term and from a tight solve, at rounding level.
"""

import math

import torch
from torch import Tensor

from ..protocol import Oracle, Point, Preconditioner, Taylor, dot, norm, probe_vector
from ..subproblem.lanczos import Lanczos, Noise
from .accuracy import gradient_cancels, hidden_descent, step_is_small, typical_size
from .rounding import clearly_indefinite, loss_scale

DECREMENT_UNITS = 2.0  # rounding units of the loss
X_UNITS = 4.0  # rounding units of x
COARSEST_UNITS, COARSEST_SINGLE = 1e7, 1e-5  # noise that may end a run: in rounding units, and as a share of the loss
# A residual r can hide a decrement of r^2 / (least eigenvalue). A tight solve allows for this condition number:
CONDITION_PRECONDITIONED = 1e4
CONDITION_OTHERWISE = 1e8
BELOW_SEEN = 100.0  # and for eigenvalues this many times below the least that it has seen
FINEST_UNITS, FINEST_CAP = 8.0, 0.01  # below this eigenvalue, a damped preconditioner shows only magnified rounding
NOISE_UNITS = 4.0  # rounding units of the gradient, before a preconditioner magnifies them
LEAST_ASSUMED = 1e-6  # the least curvature that a preconditioner assumes in a flat direction
SPREAD_UNITS = 100.0  # the least scale of a loss, in its rounding units, at a start of x = 0
BEYOND_STEP, BEYOND_LEVEL = 30.0, 1e4  # curvature is tested this far past the last step, and above rounding level
LASTING_SHARE = 0.1  # of the curvature must be left there
DEEP = 10.0  # times its own scale by which a loss must fall before it is suspected of having no bound
FAR = 1e9  # a run is unbounded once it has gone this many times its own scale and the loss still falls


class Decrement:
    """Newton's decrement at one point, read off a Lanczos basis, and the level at which it is rounding."""

    def __init__(
        self,
        oracle: Oracle,
        taylor: Taylor,
        metric: Preconditioner | None,
        progress: float,
        level: float = 0.0,
        ceiling: float = math.inf,
    ) -> None:
        """`progress` is the fall in the loss so far. A positive `level` is a coarser one that the user asked for, and
        `ceiling` a finer one that the parameters need.
        """
        self._oracle, self._taylor, self._progress = oracle, taylor, progress
        self.damping = 1.0 if metric is None else metric.damping
        self._scaled = metric is not None  # so the eigenvalues are meant to be near 1
        condition = CONDITION_PRECONDITIONED if metric is not None and metric.trusted else CONDITION_OTHERWISE
        self._least, self._finest = 1 / condition, min(FINEST_CAP, FINEST_UNITS * oracle.eps / self.damping)
        eps, size = oracle.eps, abs(taylor.point.loss)
        # A constant added to the loss must not loosen the test, hence `progress`. The second term
        # ends the runs whose loss tends to zero; the cap of 1 only ever makes it stricter.
        unit = max(eps, oracle.accuracy**2)  # coarse products leave an error in the gradient, which counts squared
        self.level = max(level, DECREMENT_UNITS * unit * min(size, progress), eps * eps * min(progress, 1.0))
        self.level, self._ceiling, self._refined = min(self.level, ceiling), ceiling, False
        slope = NOISE_UNITS * eps * math.sqrt(loss_scale(oracle, taylor.point, progress))
        if self.damping < 1:
            self.noise = Noise(1 / CONDITION_PRECONDITIONED, slope / math.sqrt(max(self.damping, LEAST_ASSUMED)), 1.0)
        else:
            self.noise = Noise(math.sqrt(eps), slope)

    def read(self, krylov: Lanczos) -> tuple[float, bool]:
        """The decrement so far, and whether the solve is tight enough to trust it."""
        value, residual = krylov.newton(self._oracle.eps * krylov.h_norm)
        unit = min(krylov.h_norm, 1.0) if self._scaled else krylov.h_norm
        if krylov.broken or self._oracle.eps * krylov.h_norm > unit:  # rounding drowns the metric's own scale
            return value, False
        scale = max(self.level, value) if value < math.inf else 0.0
        seen = krylov.values[0] / BELOW_SEEN if krylov.values[0] > 0 else math.inf
        least = max(min(unit * self._least, seen), unit * self._finest)
        return value, residual <= math.sqrt(scale) * math.sqrt(least)

    def is_rounding(self, value: float, krylov: Lanczos, s: Tensor) -> bool:
        """Whether a decrement of `value`, with the step s, is at rounding level."""
        if clearly_indefinite(krylov, self._taylor.accuracy, self.damping):
            return False
        if value > self.level and not self._refined:
            self._refine(value, s)
        return value <= self.level

    def _refine(self, value: float, s: Tensor) -> None:
        """Raise the level by what takes a product to find out, if that could decide the matter."""
        eps, x, size = self._oracle.eps, self._taylor.point.x, abs(self._taylor.point.loss)
        if value <= DECREMENT_UNITS * eps * size:  # the run began near the minimum, so progress gives no scale
            self._refined = True
            spread = abs(dot(x, self._taylor.hvp(x))) / 2
            level = DECREMENT_UNITS * eps * min(size, max(spread, SPREAD_UNITS * eps * size))
            self.level = max(self.level, min(level, self._ceiling))
        # Where the loss is near 0, or products round x to fewer digits, the rounding of x decides.
        coarse = self._oracle.accuracy
        if self.level < value and norm(s) <= math.sqrt(coarse) * norm(x):
            self._refined = True
            jitter = x * probe_vector(x, seed=0)
            self.allow_for(max(X_UNITS * eps, coarse / 2) ** 2 * abs(dot(jitter, self._taylor.hvp(jitter))) / 2)

    def expect(self, weakest: float) -> None:
        """Allow for this ratio of eigenvalues, which an earlier solve has seen."""
        self._least = min(self._least, weakest / BELOW_SEEN)

    def nothing_to_gain(self, value: float) -> bool:
        """Whether the start was the minimum, to the rounding of the gradient. At x = 0 no step is small beside x."""
        eps, size = self._oracle.eps, abs(self._taylor.point.loss)
        return self._progress + value <= SPREAD_UNITS * eps * eps * size

    def allow_for(self, noise: float) -> None:
        """Raise the level to this noise. So coarse a noise that it could hide a real gap is no convergence."""
        size = abs(self._taylor.point.loss)
        coarsest = min(COARSEST_SINGLE, COARSEST_UNITS * self._oracle.eps) * max(size, min(self._progress, 1.0))
        self.level = max(self.level, noise if size <= 4 * noise else min(noise, coarsest))


def curvature_holds(oracle: Oracle, taylor: Taylor, s: Tensor, curvature: float, level: float) -> tuple[bool, Point]:
    """Whether the curvature behind a tiny Newton step s lasts well beyond it, and the point where that was tested.

    It does not next to a kink, or for x log x near 0. There the decrement is tiny far from the minimum.
    """
    point = taylor.point
    t = max(BEYOND_STEP, math.sqrt(BEYOND_LEVEL * level / curvature))
    far = oracle.evaluate(point.x + t * s)
    d = far.x - point.x
    first, last = dot(point.grad, d), dot(far.grad, d)
    if not far.finite or first >= 0:
        return True, far
    if taylor.accuracy > oracle.eps:  # differences across a kink pass for curvature, so ask for the amount too
        return last - first >= LASTING_SHARE * t * t * curvature, far
    return last >= first / 4, far


def at_minimum(oracle: Oracle, point: Point, progress: float, start: Tensor | None = None) -> bool:
    """The test on its own, for methods that make no Newton solve. It costs one oracle call."""
    if point.grad_norm == 0:
        return True
    taylor = oracle.expand(point)
    metric = taylor.preconditioner(0, refresh=True)
    metric = metric or taylor.probed()
    if metric is None and (scale := taylor.equilibrate(None)) is not None:
        metric = taylor.scaling(scale)
    test = Decrement(oracle, taylor, metric, progress)
    krylov = Lanczos(taylor.hvp, point.grad, taylor.max_products(2), metric.solve if metric else None, test.noise)
    krylov.grow(lambda: test.read(krylov)[1])
    value, tight = test.read(krylov)
    if not tight or value == math.inf:
        return False
    newton = krylov.minimise(oracle.eps * krylov.h_norm * krylov.h_norm / krylov.g_norm)
    s = krylov.step(newton)
    if not test.is_rounding(value, krylov, s):
        return False
    typical = typical_size(point.x, point.x if start is None else start)
    settled = step_is_small(oracle, point.x, s, typical) and gradient_cancels(oracle, taylor, point.grad, typical)
    if not (settled or test.nothing_to_gain(value)):
        return False
    if hidden_descent(oracle, taylor, metric, point, loss_scale(oracle, point, progress)) is not None:
        return False
    return oracle.convex or newton.curvature <= 0 or curvature_holds(oracle, taylor, s, newton.curvature, test.level)[0]


def looks_unbounded(point: Point, start: Tensor, loss_scale: float, progress: float, x_scale: float) -> bool:
    """Whether the loss has fallen below zero, and on, past any scale that the start suggested."""
    if point.loss >= 0 or progress <= DEEP * loss_scale:
        return False
    too_low = progress > FAR * FAR * max(loss_scale, 1.0) or point.loss < -overflowing(start)
    return too_low or norm(point.x - start) > FAR * x_scale


def overflowing(like: Tensor) -> float:
    """The size from which squares overflow."""
    return math.sqrt(torch.finfo(like.dtype).max)
