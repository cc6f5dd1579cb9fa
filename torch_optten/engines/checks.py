"""A faster engine must never give a wrong answer. These checks hold it against the closure as written."""

import math

import torch
from torch import Tensor

from ..protocol import EngineFailure, Level, Point, dot, norm, probe_vector
from ..structure.objective import Objective
from .differences import Differences
from .kinked import ConeOracle
from .oracle import EngineOracle, Expansion

JITTER = 1e-3  # relative change of x by which the sensitivity of the gradient is measured
JITTERS = 2
FLOOR_UNITS = 16.0  # rounding units of the largest entry that any entry may be off by
AUDIT_CALLS = 12  # evaluations that must be spare for an audit
AUDIT_STEPS = (4.0, 32.0)  # multiples of the step of a finite difference
AUDIT_TOLERANCE = 0.02
CLEARLY = 8.0  # two differences contradict a derivative if they are this many times nearer to each other than to it
STRAIGHT = 0.1  # a slope that changes by less over a step predicts the loss to within the audit's tolerance
RESOLVED = 1e3  # rounding units that leave three digits
DIGITS_KEPT, LOOSEST = 0.7, 0.1  # two orders of summing share this part of their digits, and at least one


def tolerance(accuracy: float) -> float:
    """The share of a sum's size by which two orders of summing may differ."""
    return float(max(accuracy**DIGITS_KEPT, min(RESOLVED * accuracy, LOOSEST)))


def agrees(
    oracle: EngineOracle, own: Point, other: Point, strict: bool = False, probe: bool = True, rounding: float = 0.0
) -> bool:
    """Whether `other` has the loss and gradient of the oracle's point `own`, to rounding.

    At a minimum both gradients are noise, so each entry is held against the size of what was summed to
    give it. Those sizes cost work, and are found only if the plain comparison fails. `rounding` is that of
    `other`, if it is coarser than the oracle's.
    """
    accuracy = max(oracle.accuracy, rounding)
    if isinstance(oracle, ConeOracle):  # on a kink, two gradients may both be right
        apart = abs(own.loss - other.loss) / tolerance(accuracy)
        return apart <= abs(own.loss) or apart <= (abs(own.loss) + oracle.terms_of_loss(own.x))
    if not (own.finite and other.finite):
        return False
    unit = accuracy**DIGITS_KEPT if strict else tolerance(accuracy)
    error, loss_error = (own.grad - other.grad).abs_(), abs(own.loss - other.loss)
    scale = own.grad.abs()
    scale += FLOOR_UNITS * accuracy / unit * scale.max()

    def within() -> bool:
        if bool((error > unit * scale).any()):
            return False
        return loss_error <= unit * abs(own.loss) or loss_error <= unit * (abs(own.loss) + dot(scale, own.x.abs()))

    if within():
        return True
    engine = oracle.engine
    if isinstance(engine, Objective) and own.memo is not None:
        scale += oracle.mean(lambda: engine.gradient_scale(own), own.x)
        if within():
            return True
    for seed in range(JITTERS if probe and oracle.spare() >= AUDIT_CALLS else 0):
        near = oracle.evaluate(own.x * (1 + JITTER * probe_vector(own.x, seed)))
        if near.finite:
            scale += (near.grad - own.grad).abs() / JITTER
    return within()


def audit(oracle: EngineOracle, point: Point, order: int) -> bool:
    """Hold each derivative against a difference of the one below it. A silently zero one passes every other check.

    Differences at two steps must agree with each other, and not with the engine. At a kink or in noise they do not.
    A wrong higher derivative is the engine's failure. The result is whether the gradient is the loss's own.
    """
    if oracle.convex or not oracle.consistent or oracle.spare() < AUDIT_CALLS or not point.finite:
        return True
    v = point.grad / -point.grad_norm if point.grad_norm else probe_vector(point.x, seed=0)
    exact = oracle.engine.level < Level.FINITE_DIFFERENCES
    claimed = _derivatives(oracle, point, v, order) if exact else []
    h, _ = Differences(oracle.evaluate, point, oracle.accuracy, oracle.spare).along(v)
    slopes, seen = [], []
    for multiple in AUDIT_STEPS:
        step = h * multiple
        end = oracle.evaluate(point.x + step * v)
        if not end.finite or end.edited:
            return True
        moved = end.x - point.x
        first, last = dot(point.grad, moved), dot(end.grad, moved)
        resolved = abs(first) > RESOLVED * oracle.accuracy * abs(point.loss) and abs(last - first) < STRAIGHT * abs(
            first
        )
        slopes.append(2 * (end.loss - point.loss) / (first + last) if resolved else 1.0)
        if exact:
            there = [end.grad, *_derivatives(oracle, end, v, order - 1)]
            seen.append([(b - a) / step for a, b in zip([point.grad, *claimed], there, strict=False)])
    for i, derivative in enumerate(claimed):
        if _contradict(derivative, seen[0][i], seen[1][i]):
            level = Level.AUTOGRAD if oracle.engine.level < Level.AUTOGRAD else Level.FINITE_DIFFERENCES
            raise EngineFailure(level, f"its derivative of order {i + 2} disagrees with a difference")
    return not _contradict(*(point.x.new_tensor([slope]) for slope in (1.0, *slopes)))


def _derivatives(oracle: EngineOracle, point: Point, v: Tensor, order: int) -> list[Tensor]:
    """D^i f[v]^(i-1) for i = 2, ..., order."""
    if order < 2:
        return []
    taylor = Expansion(oracle, point, [])
    return [taylor.hvp(v)] if order == 2 else taylor.polynomial(v, order).terms


def _contradict(claimed: Tensor, near: Tensor, far: Tensor) -> bool:
    discrepancy = norm(claimed - near)
    if not math.isfinite(discrepancy) or not bool(torch.any(near != 0)):
        return False
    if norm(near - far) > norm(near) / 2:  # the steps were so long that the loss saturated, and both are too small
        return False
    return discrepancy > AUDIT_TOLERANCE * max(norm(claimed), norm(near)) and norm(near - far) < discrepancy / CLEARLY
