"""The digits that float32 cannot give, at nearly its speed.

This is iterative refinement: Newton's steps whose gradients are in float64 and whose solves are in float32. A solve's
error is relative to its step, so each step adds digits.
"""

import math

import torch
from torch import Tensor

from ..engines.oracle import EngineOracle
from ..methods.rounding import loss_noise
from ..methods.verdict.newton import MARGIN, parameter_move, tolerance
from ..protocol import Point, Product, dot
from ..subproblem.limited_memory import Pairs

MAX_STEPS = 5  # two are usual
MAX_PRODUCTS = 150  # of one solve
FORCING = 1e-9  # the least share of its gain that a solve in float32 can leave
LEFT = 5e-3  # of the verdict's tolerance is left to go. Its solve in float64 then ends after a product or two.


def refined(exact: EngineOracle, fast: EngineOracle, rough: Point, pairs: Pairs) -> tuple[Point, bool]:
    """A point of the `exact` loss, and whether it is ready for the verdict.

    `fast` has the same loss in float32. Its gradient at the `rough` point has digits to spare for the first step.
    The preconditioner is the one that the verdict will ask for, since it is built faster in float32.
    """
    first = taylor = fast.expand(rough)
    below, capacity, least = first.sure_preconditioner().solve, fast.max_pairs(rough.x), 0.0
    oracle, point, forcing = fast, rough, MARGIN * fast.eps
    assert exact.outputs is not None
    for _ in range(MAX_STEPS):
        before = fast.work
        step, gain, left = _newton_step(taylor.fast_hvp, point.grad, below, pairs, capacity, least, forcing)
        end = exact.evaluate(point.x.double() + step)
        if not (end.finite and end.loss <= point.loss + MARGIN * loss_noise(oracle, point)):
            break
        if fast.work - before > MAX_PRODUCTS:  # the solve was cut short, and may have paid for a richer factor
            below = first.sure_preconditioner(MAX_PRODUCTS).solve
        if not least:  # the first step shows how long a step is for its gain
            step = step.double()
            size = max(parameter_move(exact, end.x, step) / MARGIN, exact.outputs.move(end, step)) / tolerance(exact)
            least = gain * (LEFT / size) ** 2 if size > LEFT else gain
        if oracle is exact and left <= least:
            return end, True
        oracle, point, taylor, forcing = exact, end, exact.expand(end), FORCING
    return point if oracle is exact else exact.evaluate(point.x.double()), False


def _newton_step(
    hvp: Product, grad: Tensor, below: Product | None, pairs: Pairs, capacity: int, least: float, forcing: float
) -> tuple[Tensor, float, float]:
    """With its gain, and that which it leaves.

    L-BFGS with exact steps is conjugate gradients, but one solve teaches the next.
    """
    residual = grad.to(torch.float32, copy=True)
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
        if gain <= max(least, forcing * gained):
            break
    return step, gained, max(gain, forcing * gained)
