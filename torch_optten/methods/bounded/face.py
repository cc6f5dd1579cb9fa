"""The verdict under constraints. It is the smooth one, on the face of the point and of all that the gradient pulls
off a bound or a kink, and after its last step the gradient must pull on nothing else.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints import ConstrainedOracle, Face
from ...protocol import Oracle, Point
from ..verdict.finding import Finding
from ..verdict.judge import Verdict, judge
from ..verdict.newton import MARGIN, parameter_move, tolerance

MAX_FACES = 8  # that one verdict tries
ROUNDING_POWER = 0.75  # a share below this power of a rounding unit, of a parameter or of a kink's weight, is rounding
NUDGE = 1e-18  # off a zero: it changes no other slope, and its square does not underflow in float32


class FaceVerdict(NamedTuple):
    oracle: Oracle  # of the face. The `memo` of each of its points is the whole point.
    start: Point
    verdict: Verdict


def judge_face(oracle: ConstrainedOracle, point: Point) -> FaceVerdict | None:
    """None if every coordinate is held, which proves the minimum.

    Where Newton's step would push a coordinate back over the edge that it is on, that coordinate stays held.
    """
    constraints, held = oracle.constraints, torch.zeros_like(point.x, dtype=torch.bool)
    pulls, found = _pulls(oracle, point), None
    for _ in range(MAX_FACES):
        face = constraints.face(point.x, pulls.masked_fill(held, 0.0))
        if not len(face.free):
            return None
        smooth, start = oracle.on_face(point, face)
        verdict = judge(smooth, start)
        found, s = FaceVerdict(smooth, start, verdict), verdict.newton.s
        outwards = ((start.x == face.low) & (s < 0)) | ((start.x == face.high) & (s > 0))
        if verdict.finding is Finding.MINIMUM and _is_cut_short(oracle, face, start, verdict):
            return found._replace(verdict=verdict._replace(finding=Finding.NOT_YET))
        if verdict.finding is Finding.MINIMUM:
            end = point if verdict.end is None else verdict.end.memo
            more = _pulls(oracle, end).masked_fill_(held, 0.0).index_fill_(0, face.free, 0.0)
            if not bool(more.any()):
                return found._replace(verdict=_exact(oracle, face, start, verdict))
            pulls = pulls + more
        elif bool(outwards.any()) and not verdict.indefinite:
            held[face.free[outwards]] = True
        else:
            return found
    assert found is not None
    return found._replace(verdict=Verdict(Finding.NOT_YET, found.verdict.newton))


def _is_cut_short(oracle: ConstrainedOracle, face: Face, start: Point, verdict: Verdict) -> bool:
    """Whether the last step ended at an edge of the face, with more than the tolerance left of it.

    That counts where the gradient still pulls, as it may across a kink.
    """
    if verdict.end is None or not verdict.end.edited:
        return False
    left = (start.x + verdict.newton.s - verdict.end.x) * (_pulls(oracle, verdict.end.memo)[face.free] != 0)
    return parameter_move(oracle, verdict.end.x, left) > tolerance(oracle)


def _pulls(oracle: ConstrainedOracle, point: Point) -> Tensor:
    """The subgradient of least norm, without what is only the rounding of a penalty."""
    residual, l1 = oracle.constraints.residual(point.x, point.grad), oracle.constraints.l1
    return residual.clone() if l1 is None else residual * (residual.abs() > oracle.eps**ROUNDING_POWER * l1)


def _exact(oracle: ConstrainedOracle, face: Face, start: Point, verdict: Verdict) -> Verdict:
    """A coordinate that only rounding keeps off its bound or kink goes onto it. There are such where nothing presses
    them against it, as in a least squares problem with an exact fit.
    """
    end = verdict.end or start
    near = oracle.eps**ROUNDING_POWER * end.x.abs().max()
    if oracle.outputs is not None:  # an L2 penalty makes a small value as exact as a large one
        near = near * (oracle.outputs.ridge[face.free] == 0)
    moved = torch.where(end.x - face.low <= near, face.low, torch.where(face.high - end.x <= near, face.high, end.x))
    if torch.equal(moved, end.x):
        return verdict
    smooth, _ = oracle.on_face(end.memo, face)
    harmless = smooth.outputs is None or smooth.outputs.move(end, moved - end.x) <= tolerance(oracle) / MARGIN
    harmless &= parameter_move(oracle, end.x, moved - end.x) <= tolerance(oracle) / MARGIN
    return verdict._replace(end=snapped) if harmless and (snapped := smooth.evaluate(moved)).finite else verdict


def kinks_hold(oracle: ConstrainedOracle, point: Point) -> bool:
    """Whether the slope really turns uphill just off the zeros. The weights were read from one run of the closure."""
    constraints, x = oracle.constraints, point.x
    if oracle.convex or constraints.l1 is None:
        return True
    signs = point.grad.sign().neg_().mul_((x == 0) & (constraints.l1 > 0) & (constraints.residual(x, point.grad) == 0))
    nudged = constraints.project(torch.add(x, signs, alpha=NUDGE))
    slopes = oracle.evaluate(nudged).grad * (nudged - x).sign_()
    return not bool((slopes < -MARGIN * MARGIN * tolerance(oracle) * constraints.l1).any())
