"""The end of a run: the default method's shortcuts and stop on one face, where the loss is smooth."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ...constraints import ConstrainedOracle, Face
from ...protocol import Point, dot, norm, probe_vector
from ..base import Sequence, Status
from ..default.shortcut import ShortcutMemory, take_shortcut
from ..default.stop import UNSETTLED
from ..default.trial import Outcome
from ..rounding import NOISE_MARGIN, NOISE_PROBES

ALL_HELD = "every parameter is held by a bound or by its L1 penalty"
OTHER_KINK = "the loss's kinks at zero are weaker than the L1 penalty that was read from the closure"
MAX_DROPS = 6  # times that one shortcut is tried on a smaller face
SNAP_DIGITS = 0.75  # a distance below this power of a rounding unit, of the largest parameter, is rounding
KINK_DIGITS = 0.5  # and a slope below this power of it, of the kink's weight
KINK_ERROR = 1e-4  # share of its weight by which a kink may seem weaker, since large columns make gradients noisy
NUDGE = 1e-18  # off a zero: it changes no other slope, and its square does not underflow in float32


def shortcut_on(
    oracle: ConstrainedOracle,
    point: Point,
    face: Face,
    kept: dict[str, Any],
    sequence: Sequence,
    allowance: float,
    tolerance: float,
    recent: bool,
) -> Outcome:
    """One shortcut. `kept` holds the fields of its memory, and is emptied if they belong to another face.

    If rounding alone pulls a coordinate off its bound, Newton's step may well push it the other way. Then it is held.
    """
    for _ in range(MAX_DROPS):
        if not len(face.free):
            return Outcome(point, Status.CONVERGED, reason=ALL_HELD)
        smooth, start = oracle.on_face(point, face, allowance, recent)
        own = dataclasses.replace(sequence, x0=sequence.x0[face.free])
        outcome = take_shortcut(smooth, start, _memory(kept, face, recent), own, tolerance)
        blocked = smooth.blocked
        if outcome.status is Status.CONVERGED or outcome.decrease > outcome.noise or blocked is None:
            break
        if bool(blocked.any()):
            blocked = blocked & (start.grad.abs() <= _gradient_noise(oracle, point)[face.free])
        if not bool(blocked.any()):
            break
        face = face.without(blocked)
    else:
        return Outcome(point, Status.STALLED, reason=UNSETTLED)
    on_edge = (start.x == face.low) | (start.x == face.high)
    if outcome.status is Status.CONVERGED and bool(on_edge.any()):
        if _faint(oracle, start.grad[on_edge], face.slope[on_edge]):  # the pull on those was rounding: they stay exact
            return outcome._replace(point=point, decrease=0.0)
        outcome = outcome._replace(status=Status.RUNNING, reason="")
    return outcome._replace(point=outcome.point.memo)


def _memory(kept: dict[str, Any], face: Face, settling: bool) -> ShortcutMemory:
    def here(item: Any) -> Any:
        return item.to(face.free.device) if isinstance(item, Tensor) else item

    if not (kept and face.same_as(face._replace(free=here(kept["free"]), slope=here(kept["slope"])))):
        kept.update(free=face.free, slope=face.slope, shortcut={"settling": settling})
    memory = ShortcutMemory(**{name: here(item) for name, item in kept["shortcut"].items()})
    kept["shortcut"] = vars(memory)
    return memory


def _gradient_noise(oracle: ConstrainedOracle, point: Point) -> Tensor:
    """From the gradients a few rounding units away."""
    noise = torch.zeros_like(point.x)
    for seed in range(NOISE_PROBES):
        near = oracle.evaluate(point.x * (1 + NOISE_MARGIN * oracle.eps * probe_vector(point.x, seed)))
        noise = noise.maximum((near.grad - point.grad).abs_()) if near.finite else noise
    return noise * NOISE_MARGIN


def pull_outside(oracle: ConstrainedOracle, residual: Tensor, face: Face) -> float:
    """The size of the residual outside the face, without what is only the rounding of a penalty."""
    pulled = residual.index_fill(0, face.free, 0.0).nonzero()[:, 0]
    pull, l1 = residual[pulled].abs_(), oracle.constraints.l1
    return norm(pull if l1 is None else pull * (pull > oracle.eps**SNAP_DIGITS * l1[pulled])) if len(pull) else 0.0


def snapped(oracle: ConstrainedOracle, point: Point, face: Face, size: float) -> Point:
    """The point with the coordinates that only rounding keeps off a bound or a kink moved onto it.

    There are such where nothing presses them against it, as in a least squares problem with an exact fit.
    """
    z = point.x[face.free]
    near = oracle.eps**SNAP_DIGITS * point.x.abs().max()
    moved = torch.where(z - face.low <= near, face.low, torch.where(face.high - z <= near, face.high, z))
    if torch.equal(moved, z):
        return point
    end, smooth = oracle.evaluate(point.x.index_copy(0, face.free, moved)), oracle.constraints.smooth_gradient
    change = (smooth(end.x, end.grad) - smooth(point.x, point.grad))[face.free] * (moved != z)
    harmless = dot(change.abs(), (moved - z).abs()) <= oracle.eps ** (2 * SNAP_DIGITS) * size
    return end if end.finite and harmless and _faint(oracle, change, face.slope) else point


def _faint(oracle: ConstrainedOracle, slopes: Tensor, kinks: Tensor) -> bool:
    """Whether these slopes are rounding beside the penalty's own, where there is one."""
    return not bool(((slopes.abs() > oracle.accuracy**KINK_DIGITS * kinks.abs()) & (kinks != 0)).any())


def kinks_hold(oracle: ConstrainedOracle, point: Point) -> bool:
    """Whether the slope really turns uphill just off the zeros. The weights were read from one run of the closure."""
    constraints, x = oracle.constraints, point.x
    if oracle.convex or constraints.l1 is None:
        return True
    signs = point.grad.sign().neg_().mul_((x == 0) & (constraints.l1 > 0) & (constraints.residual(x, point.grad) == 0))
    nudged = constraints.project(torch.add(x, signs, alpha=NUDGE))
    if torch.equal(nudged, x):
        return True
    slopes = oracle.evaluate(nudged).grad * (nudged - x).sign_()
    return not bool((slopes < -max(KINK_ERROR, oracle.accuracy**KINK_DIGITS) * constraints.l1).any())
