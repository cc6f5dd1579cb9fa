"""The verdict on a point. Nothing here knows how the run came there, so a new optimizer at that point agrees.

A point is the minimum if Newton's step from it moves no parameter and no output by more than the tolerance.
"""

import enum
from typing import NamedTuple

from torch import Tensor

from ...protocol import Oracle, Point, Taylor, dot, norm
from ..rounding import LOSS_UNITS, clearly_indefinite, slope_noise
from .newton import MARGIN, NewtonStep, flat_basis, is_closed_form, newton_step, purified, step_left, tolerance
from .no_minimum import FADED, foot_of_plateau, has_witness, is_witness, unsettled_part
from .not_convex import below_saddle, is_kink


class Finding(enum.Enum):
    """Each value is the `reason` of a run that ends so."""

    MINIMUM = "Newton's step is within the accuracy"
    NO_MINIMUM = (
        "the loss has no minimum: it only tends to a limit as some parameters grow without bound, as it does when the "
        "features separate some of the targets perfectly. Add a penalty"
    )
    UNSETTLED = (
        "rounding errors leave some parameters unsettled, as they do when features are nearly collinear or of very "
        "different sizes. Centre and scale the features, or use float64"
    )
    KINK = "the curvature here does not last: the loss may have a kink"
    NOT_YET = (
        "no step lowers the loss, though Newton's model expects one to: it may have a kink here, or be noisy, as it is "
        "when features are nearly collinear"
    )


class Verdict(NamedTuple):
    finding: Finding
    newton: NewtonStep
    end: Point | None = None  # a better point: after the last step, or below a saddle
    indefinite: bool = False  # the loss was seen not to be convex
    unsettled: Tensor | None = None  # Newton's step in the few parameters that are not yet right


def judge(oracle: Oracle, point: Point) -> Verdict:
    """It takes second derivatives at this point only."""
    taylor = oracle.expand(point)
    step = newton_step(oracle, taylor)
    if not is_closed_form(oracle) and clearly_indefinite(step.krylov, taylor.accuracy, step.metric.damping):
        return Verdict(Finding.NOT_YET, step, indefinite=True)
    if step.size > 1:
        d = unsettled_part(oracle, taylor, step)
        return Verdict(Finding.NO_MINIMUM if has_witness(oracle, point, d) else Finding.NOT_YET, step, unsettled=d)
    end = oracle.evaluate(point.x + step.s) if step.decrement > 0 else point
    if not end.finite or step_left(oracle, taylor, step, end) > 1:
        return Verdict(Finding.NOT_YET, step)
    if not oracle.convex and is_kink(oracle, end):
        return Verdict(Finding.KINK, step)
    step.krylov.release()  # two bases would exceed the memory budget
    if not oracle.convex and (lower := below_saddle(oracle, taylor, step.metric)) is not None:
        return Verdict(Finding.NOT_YET, step, lower, indefinite=True)
    return Verdict(
        _along_flat_directions(oracle, taylor, step), step, end if sum(oracle.slopes(point, end)) < 0 else None
    )


def _along_flat_directions(oracle: Oracle, taylor: Taylor, step: NewtonStep) -> Finding:
    """No step follows a flat direction whose slope is rounding. That is right if the loss ignores x's part along it,
    as it does with redundant columns. If not, there must be enough curvature to fix that part in spite of rounding.
    """
    point, flat, outputs = taylor.point, step.metric.flat, oracle.outputs
    if flat is None or not bool((way := flat.part(point.x)).any()):
        return Finding.MINIMUM
    matters = lambda v: outputs is None or outputs.move(point, v) ** 2 > FADED
    if not matters(way):
        return Finding.MINIMUM
    fixed, part = slope_noise(oracle, point) / LOSS_UNITS / MARGIN / tolerance(oracle), flat.coordinates(way)
    if norm(part) > 0:
        pure = purified(taylor, step.metric)
        krylov = flat_basis(taylor, pure, part)
        krylov.grow(lambda: False)
        way += pure.expand(krylov.weak_part(fixed)) - flat.expand(part)
    if not matters(way):
        return Finding.MINIMUM
    if is_closed_form(oracle):
        return Finding.NO_MINIMUM if is_witness(oracle, point, way) else Finding.UNSETTLED
    rise = oracle.evaluate(point.x - way * (1 - FADED)).loss - point.loss  # the very origin may be out of the domain
    if not rise > FADED * abs(point.loss):
        return Finding.MINIMUM
    if rise <= MARGIN * dot(way, taylor.hvp(way)):  # so the loss is curved all the way
        return Finding.UNSETTLED if norm(part) > 0 else Finding.MINIMUM
    if (foot := foot_of_plateau(oracle, point, way, rise)) is None:
        return Finding.MINIMUM
    return Finding.NO_MINIMUM if is_witness(oracle, *foot) else Finding.UNSETTLED
