"""A loss with no minimum, where one long step has left all of its fading slope behind.

The loss is then flat to rounding, as it is along redundant columns. But there it stays flat on the way back.
"""

import contextlib
import math

from torch import Tensor

from ...protocol import OutOfEvaluations, Point, dot
from ...subproblem.lanczos import Lanczos
from .trial import Origin, Trial

PRODUCTS = 20  # at most, to find the flat part of the way, since every unpenalised run pays for this at its stop
NEGLIGIBLE = 0.25  # share of a parameter's way, and of the median one's, that a long step onto a plateau would exceed
CLEAR, HIGHEST = 30.0, 1e-3  # the foot of the slope is this many times above the plateau's unevenness, and this low
MAX_BISECTIONS = 60
# After this many Newton steps from the foot, exp(-t) keeps 0.0025 of its slope. A power of a hinge keeps none, and the
# side of a curved valley of minima, as under a normalisation layer, keeps far more.
STEPS, LEAST_LEFT, MOST_LEFT = 6.0, 1e-3, 5e-3


def on_plateau(origin: Origin, trial: Trial) -> bool:
    """Whether the run has come here down a slope that fades without end."""
    oracle, point = origin.oracle, origin.point
    if not (origin.progress > 0 and oracle.consistent) or bool(oracle.penalty_gradient(point.x).any()):
        return False
    with contextlib.suppress(OutOfEvaluations):
        way = _flat_part_of_way(origin, trial)
        foot = None if way is None else _foot_of_slope(origin, way)
        if way is not None and foot is not None:
            slope, curvature = dot(foot.grad, way), dot(way, oracle.expand(foot).hvp(way))
            if slope < 0 < curvature:
                beyond = oracle.evaluate(foot.x - STEPS * slope / curvature * way)
                return beyond.finite and not beyond.edited and LEAST_LEFT < dot(beyond.grad, way) / slope < MOST_LEFT
    return False


def _flat_part_of_way(origin: Origin, trial: Trial) -> Tensor | None:
    """The way d from the start, less the solution of H e = H d. None if next to nothing is left."""
    oracle, point, taylor, *_ = origin
    limit, way = min(PRODUCTS, taylor.max_products(2) // 2), point.x - origin.start
    if limit < 1:
        return None
    allowed, flat = (way.abs() + way.abs().median()).mul_(NEGLIGIBLE), math.sqrt(oracle.eps)
    krylov = Lanczos(taylor.hvp, taylor.hvp(way), limit, trial.metric.solve if trial.metric else None)

    def left() -> tuple[Tensor | None, bool]:
        """And whether that is final."""
        if not (0 < krylov.g_norm < math.inf and krylov.h_norm > 0):
            return way, True
        solution = krylov.minimise(oracle.eps * krylov.h_norm**2 / krylov.g_norm, offset=flat * krylov.h_norm)
        rest = way + krylov.step(solution)
        return (rest, solution.residual <= flat * krylov.g_norm) if bool((rest.abs() > allowed).any()) else (None, True)

    krylov.grow(lambda: left()[1])
    return left()[0]


def _foot_of_slope(origin: Origin, way: Tensor) -> Point | None:
    """The point back along `way` at which the loss has just begun to rise, if it does not rise ahead."""
    oracle, point, _, line, *_ = origin
    ahead = oracle.evaluate(point.x + way)
    height = CLEAR * max(abs(ahead.loss - point.loss), line.noise, oracle.eps**2 * origin.size)
    if not ahead.finite or ahead.edited or height > HIGHEST * origin.size:
        return None
    low, high, t = 0.0, 1.0, 1.0
    for _ in range(MAX_BISECTIONS):
        there = oracle.evaluate(point.x - t * way)
        rise = there.loss - point.loss if there.finite and not there.edited else math.inf
        if height <= rise <= CLEAR * height:
            return there
        if rise < height and t == 1:
            return None
        low, high = (t, high) if rise < height else (low, t)
        t = (low + high) / 2
    return None
