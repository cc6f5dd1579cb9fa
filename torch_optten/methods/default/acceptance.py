"""Whether a trial step is taken, and what that says of M."""

import math

from ...protocol import Point, norm
from ..line_search import RESOLVED
from ..rounding import lipschitz_ratio
from .trial import Origin, Outcome, Trial, in_range

ACCEPT = 0.01  # share of the predicted decrease that a step must achieve
RELAX = 8.0  # M is divided by this after a success
TIGHTEN = 4.0  # and multiplied by at least this after a rejection
MAX_TRIALS = 60
EXACT = 1e-3  # share of the slope within which the quadratic model alone was right
CONCAVE = 1.01  # a decrease this many times the first slope's is no convex function's
FADED = 0.75  # share of the model's curvature below which a step's has faded; exp(-t) keeps 0.63
LATE = 0.45  # steps that gain a rounding unit to this power, of the loss, are late in a run: 1e-7 in float64
LEAST_SHIFT = 0.1  # share of the least eigenvalue below which M would hardly shorten a step
# A rejected step shrinks to between these shares of its length, and after FEW rejections to as little as the third:
MOST_KEPT, LEAST_KEPT, LEAST_KEPT_LATER, FEW = 0.5, 0.1, 0.01, 4


def attempt(origin: Origin, trial: Trial, end: Point, rejections: int) -> tuple[Outcome | None, float]:
    """The step to `end`, or None if it is rejected; and the next M, which is 0 if no shorter step is left."""
    first, last = origin.line.slopes(end)
    if first == 0 and last == 0 and end.finite and end.x.equal(origin.point.x):
        return None, 0.0
    predicted = min(trial.solution.decrease, -first / 2) if end.edited else trial.solution.decrease
    decrease = origin.line.decrease(end, first, last)
    if decrease > 0 and decrease >= ACCEPT * predicted:
        return _accepted(origin, trial, end, decrease, first, last)
    share = first / (2 * (first + decrease)) if -math.inf < first + decrease < 0 else 0.0  # a parabola's minimiser
    least = LEAST_KEPT if rejections < FEW else LEAST_KEPT_LATER
    length = trial.solution.length * min(MOST_KEPT, max(least, share))
    return None, _M_for(trial, length) if length > 0 else 0.0


def _accepted(
    origin: Origin, trial: Trial, end: Point, decrease: float, first: float, last: float
) -> tuple[Outcome, float]:
    solution, noise, M, ratio = trial.solution, origin.line.noise, trial.M, 0.0
    resolved = decrease > RESOLVED * noise and origin.oracle.consistent
    concave = resolved and decrease > -CONCAVE * first and last < CONCAVE * first
    if resolved and not end.edited:
        image, length = trial.krylov.image(solution), norm(trial.s)
        h_norm = norm(image) / length if trial.metric is not None and length else trial.krylov.h_norm
        ratio = lipschitz_ratio(origin.taylor, end, trial.s, image.add_(origin.point.grad), 2, h_norm)
    exact = abs(last - first - solution.curvature) <= -EXACT * first
    late = decrease <= origin.oracle.eps**LATE * max(origin.progress, abs(end.loss))
    faded, t = late and 0 < last - first < FADED * solution.curvature, 1.0
    if not faded:  # else a longer step would disturb the other parameters, and blur the direction that fades
        end, decrease, t = origin.line.refine(end, decrease, first, last)
    if t >= 1 and solution.shift > origin.oracle.eps * trial.krylov.values[0]:  # else M has no effect left to lose
        M = in_range(M / (RELAX**3 if exact else max(RELAX, t * t)))
    return Outcome(end, decrease=decrease, noise=noise, ratio=ratio, indefinite=concave, faded=faded), M


def _M_for(trial: Trial, length: float) -> float:
    M = in_range(max(trial.M, LEAST_SHIFT * trial.krylov.values[0] / trial.solution.length))
    for _ in range(MAX_TRIALS):
        M = in_range(TIGHTEN * M)
        if trial.krylov.minimise(M).length <= length:
            break
    return M
