"""The digits that float32 cannot give, at nearly its speed.

This is iterative refinement: Newton's steps whose gradients are in float64 and whose solves are in float32. A solve's
error is relative to its step, so each step adds digits.
"""

import math

import torch
from torch import Tensor

from ..engines.oracle import EngineOracle
from ..methods.rounding import loss_noise
from ..protocol import Point, dot
from ..subproblem.limited_memory import Pairs

MAX_STEPS = 5  # two or three are usual
MAX_PRODUCTS = 100  # of one solve
FORCING = 1e-6  # the share of its gain that a solve may leave. Where float32 ends, Newton's model is about that exact.
LEFT = 1e-3  # of the loss's rounding is left to gain, since the verdict also asks about rows with little curvature


def refined(exact: EngineOracle, point: Point, fast: EngineOracle, pairs: Pairs) -> tuple[Point, bool]:
    """A point that is no higher, and whether it is ready for the verdict. `fast` has the same loss in float32."""
    for _ in range(MAX_STEPS):
        noise = loss_noise(exact, point)
        step, left = _newton_step(fast, point, pairs, LEFT * noise)
        end = exact.evaluate(point.x + step)
        if not (end.finite and end.loss <= point.loss + noise):
            break
        point = end
        if left <= LEFT * noise:
            return point, True
    return point, False


def _newton_step(fast: EngineOracle, point: Point, pairs: Pairs, least: float) -> tuple[Tensor, float]:
    """And the gain that it leaves. L-BFGS with exact steps is conjugate gradients, but one solve teaches the next.

    The preconditioner is the one that the verdict will ask for, since it is built faster in float32.
    """
    taylor = fast.expand(fast.evaluate(point.x.float()))
    below, residual = taylor.sure_preconditioner().solve, point.grad.float()
    step, gained, gain = torch.zeros_like(residual), 0.0, math.inf
    for _ in range(MAX_PRODUCTS):
        direction = pairs.solver(below)(residual)
        image, slope = taylor.hvp(direction), dot(direction, residual)
        if not pairs.add_pair(direction, image, fast.max_pairs(step)):
            break
        length = slope / dot(direction, image)
        step.sub_(direction, alpha=length)
        residual.sub_(image, alpha=length)
        gain = length * slope / 2
        gained += gain
        if gain <= max(least, FORCING * gained):
            break
    return step, max(gain, FORCING * gained)
