"""Whether the parameters are right, once the loss is.

The loss is a sum, so it cannot show an error in a parameter that only a small part of it depends on.
"""

import math

import torch
from torch import Tensor

from ..protocol import Oracle, Point, Preconditioner, Taylor, dot, probe_vector
from .rounding import loss_noise

STEP_DOUBLE, STEP_SINGLE = 1e-5, 1e-2  # the last Newton step, relative to each parameter; what it leaves is smaller
COARSE_UNITS = 100.0  # and in rounding units of the products, where those are coarser than float32
LEAST_TYPICAL = 1e-3  # share of the mean size that counts as typical where most parameters are zero
SIZE_PROBES = 4  # estimates of a sum's size; each is a hundred times too small for one coordinate in a hundred
FLAT_SLOPE_UNITS = 8.0  # rounding units of the gradient from which its part in a flat direction is looked into
FLAT_REACH = 0.1  # that look aims at this share of the loss at most,
FLAT_SHARE = 0.1  # and must gain this share of its aim
PURIFYING_STEPS = 6  # each takes most of what is left of the curved directions out of a flat one
SLOPE_ERROR_UNITS = 4.0  # rounding units by which the slope along it may be wrong
REDUNDANT_UNITS = 100.0  # squared rounding units of curvature that exactly redundant columns may show
FLAT_DIGITS = 0.7  # a gain below this power of a rounding unit is left: it moves no output by the tolerance


def tolerance(oracle: Oracle) -> float:
    return (
        STEP_DOUBLE
        if oracle.eps <= torch.finfo(torch.float64).eps
        else max(STEP_SINGLE, min(COARSE_UNITS * oracle.accuracy, 1.0))
    )


def beyond_rounding(oracle: Oracle, softness: float) -> bool:
    """Whether rounding leaves more than the tolerance in a direction whose relative curvature is 1 / softness."""
    return oracle.eps * math.sqrt(softness) > tolerance(oracle)


def barely_curved(oracle: Oracle, taylor: Taylor, metric: Preconditioner | None) -> bool:
    """Whether the directions that `metric` took for flat are not, but curve too little for their slope to be seen.

    In float64, so little curvature is that of a negligible penalty, and the data do not determine the direction.
    """
    if metric is None or metric.flat is None or oracle.eps <= torch.finfo(torch.float64).eps:
        return False
    part = probe_vector(metric.flat.reduce(taylor.point.grad), seed=0)
    direction = metric.flat.expand(part)
    for _ in range(PURIFYING_STEPS):
        direction -= metric.solve(taylor.hvp(direction))
    curvature = abs(dot(direction, taylor.hvp(direction))) / dot(part, part)
    if not (curvature > REDUNDANT_UNITS * oracle.eps**2 and beyond_rounding(oracle, SLOPE_ERROR_UNITS**2 / curvature)):
        return False
    point, rise = taylor.point, FLAT_REACH * abs(taylor.point.loss)  # the loss must bear the products out
    move = direction * math.sqrt(2 * rise / (curvature * dot(part, part)))
    return not sum(oracle.evaluate(point.x + sign * move).loss - point.loss for sign in (1, -1)) < 2 * FLAT_SHARE * rise


def typical_size(x: Tensor, start: Tensor) -> float:
    """What a parameter near zero is measured against."""
    sizes = torch.maximum(x.abs(), start.abs())
    return max(sizes.median().item(), LEAST_TYPICAL * sizes.mean().item())


def step_is_small(oracle: Oracle, x: Tensor, s: Tensor, typical: float) -> bool:
    return not bool((s.abs() > x.abs().add_(typical).mul_(tolerance(oracle))).any())


def gradient_cancels(oracle: Oracle, taylor: Taylor, grad: Tensor, typical: float) -> bool:
    """Whether each entry of `grad` is small beside the terms that it is the sum of, where those are known.

    Unlike Newton's step, this does not rest on a preconditioner, whose curvature may be out of date.
    """
    left = grad.abs().div_(tolerance(oracle))
    for probe in range(SIZE_PROBES):
        sizes = taylor.term_sizes(probe, typical)
        if sizes is None or not bool((left.sub_(sizes) > 0).any()):
            return True
    return False


def hidden_descent(
    oracle: Oracle, taylor: Taylor, metric: Preconditioner | None, point: Point, size: float
) -> tuple[Point, float] | None:
    """A lower point along the directions that `metric` took for flat, and their true curvature.

    Columns that are nearly collinear look as flat as those that are exactly so. Only the loss can tell them apart.
    """
    if metric is None or metric.flat is None:
        return None
    part = metric.flat.reduce(point.grad)
    slope = dot(part, part)
    if not slope > (FLAT_SLOPE_UNITS * oracle.eps) ** 2 * size:
        return None
    direction = metric.flat.expand(part)
    curvature = max(dot(direction, taylor.hvp(direction)) / slope, oracle.eps**2)
    t = min(1 / curvature, FLAT_REACH * size / slope)
    least = max(FLAT_SHARE * t * slope, loss_noise(oracle, point), oracle.eps**FLAT_DIGITS * size)
    if not least < t * slope / 2 < math.inf:
        return None
    lower = oracle.evaluate(point.x - t * direction)
    return (lower, curvature) if lower.finite and point.loss - lower.loss > least else None
