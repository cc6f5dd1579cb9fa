"""The verdict on a point. Nothing here knows how the run came there, so a new optimizer at that point agrees.

A point is the minimum if Newton's step from it moves no parameter and no output by more than the tolerance.
"""

from typing import NamedTuple

from torch import Tensor

from ...protocol import Oracle, Point
from ..rounding import clearly_indefinite
from .finding import Finding
from .flat import along_flat_directions, is_saturated, is_unopposed, pull_of_penalty
from .newton import MARGIN, NewtonStep, is_closed_form, newton_step, step_left, tolerance
from .no_minimum import FADED, has_witness, unsettled_part
from .not_convex import below_ridge, below_saddle, is_kink


class Verdict(NamedTuple):
    finding: Finding
    newton: NewtonStep
    end: Point | None = None  # a better point: after the last step, below a saddle, or with a lower penalty
    indefinite: bool = False  # the loss was seen not to be convex
    unsettled: Tensor | None = None  # Newton's step in the few parameters that are not yet right


def judge(oracle: Oracle, point: Point, work: int = 0) -> Verdict:
    """It takes second derivatives at this point only. The `work` before it may pay for a richer preconditioner."""
    taylor = oracle.expand(point)
    step = newton_step(oracle, taylor, work)
    if not is_closed_form(oracle) and clearly_indefinite(step.krylov, taylor.accuracy, step.metric.damping):
        return Verdict(Finding.NOT_YET, step, indefinite=True)
    if step.size > 1:
        d = unsettled_part(oracle, taylor, step)
        return Verdict(Finding.NO_MINIMUM if has_witness(oracle, point, d) else Finding.NOT_YET, step, unsettled=d)
    s, flat = step.s, step.used.flat
    if flat is not None and flat.any:
        s = (s - flat.part(s)) * (s != 0)  # a coordinate that a hook freezes must stay as it is
    pull, loose = pull_of_penalty(oracle, taylor, step.used), False
    reach = 0.0 if pull is None or oracle.outputs is None else oracle.outputs.move(point, pull)
    if pull is not None and reach > max(tolerance(oracle), FADED):  # it is flat only here, so it may lead uphill
        loose = is_unopposed(oracle, taylor, pull)
        pull, reach = None, 0.0
    s = s if pull is None else s + pull
    end = oracle.evaluate(point.x + s) if bool(s.any()) else point
    noisy = abs(end.loss - point.loss) > MARGIN * step.decrement + tolerance(oracle) * abs(point.loss)
    if (
        not end.finite
        or reach > tolerance(oracle)
        or (noisy and not is_closed_form(oracle))
        or step_left(oracle, taylor, step, end) > 1
    ):
        return Verdict(Finding.NOT_YET, step, None if pull is None or noisy or not end.finite else end)
    if not oracle.convex and is_kink(oracle, end):
        return Verdict(Finding.KINK, step)
    step.krylov.release()  # two bases would exceed the memory budget
    if not oracle.convex and (lower := below_saddle(oracle, taylor, step.metric) or below_ridge(oracle, end)):
        return Verdict(Finding.NOT_YET, step, lower, indefinite=True)
    if loose or (not oracle.convex and is_saturated(oracle, point, step.metric)):
        return Verdict(Finding.UNSETTLED, step)
    lowers = pull is not None or sum(oracle.slopes(point, end)) < 0
    return Verdict(along_flat_directions(oracle, taylor, step.metric), step, end if lowers else None)
