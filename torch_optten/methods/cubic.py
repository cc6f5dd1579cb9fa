"""Steps that minimise the cubic model  <g, s> + <H s, s> / 2 + M ||s||^3 / 3  in a Lanczos basis."""

from torch import Tensor

from ..protocol import Oracle, Point, norm
from ..subproblem.lanczos import Lanczos
from .line_search import MAX_GROWTH, MAX_TRIALS, Path

FIRST_SHIFT = 0.01  # the first M shortens the first step by about this share
M_RANGE = 1e250  # M stays between this and its inverse, so that the secular equation does not overflow


def first_M(oracle: Oracle, point: Point, krylov: Lanczos, shift: float = FIRST_SHIFT) -> float:
    """From the problem's own scale, so that a multiple of the loss gives the same steps.

    A decrement far above the loss says that there is too little curvature to set a length, not that the way is long.
    The length is then that over which the slope would use up the loss.
    """
    size, slope = abs(point.loss), krylov.g_norm
    if slope == 0:
        return in_range(krylov.h_norm / max(1.0, norm(point.x)))
    decrement, _ = krylov.newton(oracle.eps * krylov.h_norm)
    length = 2 * decrement / slope
    if krylov.values[0] <= 0 or FIRST_SHIFT * decrement > size > 0:
        length, shift = size / slope or 1.0, 1.0
        length = min(length, slope / krylov.h_norm) if krylov.values[0] < 0 else length
    return in_range(shift * slope / length / length) if length > 0 else 1.0


def in_range(M: float) -> float:
    return min(max(M, 1 / M_RANGE), M_RANGE)


def M_for(krylov: Lanczos, M: float, t: float) -> float:
    """An M whose step is at most t times as long as that of the given one."""
    length = krylov.minimise(M).length
    if t < 1 and length > 0:
        M = max(M, krylov.values[0] / length / MAX_GROWTH)  # a smaller one has no effect
    for _ in range(MAX_TRIALS * MAX_TRIALS):
        if krylov.minimise(M).length <= t * length or M >= M_RANGE:
            break
        M = in_range(MAX_GROWTH * M)
    return M


def cubic_path(x: Tensor, krylov: Lanczos, M: float) -> Path:
    """Shorter steps are those of a larger M, so they turn away from the directions with the least curvature."""
    return lambda t: x.add(krylov.step(krylov.minimise(M_for(krylov, M, t))), alpha=max(t, 1.0))
