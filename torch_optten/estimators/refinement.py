"""The digits that float32 cannot give, at nearly its speed.

This is iterative refinement: Newton's steps whose gradients are in float64 and whose solves are in float32. A solve's
error is relative to its step, so each step adds digits.
"""

import math

import torch
from torch import Tensor

from ..engines.oracle import EngineOracle
from ..methods.rounding import loss_noise
from ..protocol import Point, Product, dot
from ..subproblem.limited_memory import Pairs

MAX_STEPS = 5  # two or three are usual
MAX_PRODUCTS = 100  # of one solve
FORCING = 1e-6  # the share of its gain that a solve may leave. Where float32 ends, Newton's model is about that exact.
LEFT = 1e-3  # of the loss's rounding is left to gain, since the verdict also asks about rows with little curvature


def refined(exact: EngineOracle, point: Point, fast: EngineOracle, rough: Point, pairs: Pairs) -> tuple[Point, bool]:
    """A point that is no higher, and whether it is ready for the verdict.

    `fast` has the same loss in float32, and `rough` is its version of the point. The Hessian there serves every step.
    The preconditioner is the one that the verdict will ask for, since it is built faster in float32.
    """
    taylor = fast.expand(rough)
    below, capacity = taylor.sure_preconditioner().solve, fast.max_pairs(rough.x)
    for _ in range(MAX_STEPS):
        noise, before = loss_noise(exact, point), fast.work
        step, left = _newton_step(taylor.hvp, point.grad.float(), below, pairs, capacity, LEFT * noise)
        end = exact.evaluate(point.x + step)
        if not (end.finite and end.loss <= point.loss + noise):
            break
        point, work = end, fast.work - before
        if work > MAX_PRODUCTS:  # the solve was cut short, and may have paid for a richer factor
            below = taylor.sure_preconditioner(work).solve
        if left <= LEFT * noise:
            return point, True
    return point, False


def _newton_step(
    hvp: Product, residual: Tensor, below: Product | None, pairs: Pairs, capacity: int, least: float
) -> tuple[Tensor, float]:
    """And the gain that it leaves. L-BFGS with exact steps is conjugate gradients, but one solve teaches the next."""
    step, gained, gain = torch.zeros_like(residual), 0.0, math.inf
    for _ in range(MAX_PRODUCTS):
        direction = pairs.solver(below)(residual)
        image, slope = hvp(direction), dot(direction, residual)
        if not pairs.add_pair(direction, image, capacity):
            break
        length = slope / dot(direction, image)
        step.sub_(direction, alpha=length)
        residual.sub_(image, alpha=length)
        gain = length * slope / 2
        gained += gain
        if gain <= max(least, FORCING * gained):
            break
    return step, max(gain, FORCING * gained)
