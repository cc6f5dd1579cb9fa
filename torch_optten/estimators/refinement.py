"""The digits that float32 cannot give, at nearly its speed.

This is iterative refinement: Newton's steps whose gradients are in float64 and whose solves are in float32. A solve's
error is relative to its step, so each step adds digits.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..engines.oracle import EngineOracle
from ..methods.rounding import loss_noise, slope_noise
from ..methods.verdict.newton import MARGIN, parameter_move, tolerance
from ..protocol import Point, Product, dot
from ..structure.families import Local
from ..subproblem.limited_memory import Pairs

MAX_STEPS = 5  # one or two are usual
MAX_PRODUCTS = 150  # of one solve
FORCING = 1e-10  # the least share of its gain that a solve in float32 can leave
SETTLED = 1e-3  # a step has about its final size once a product adds only this share to its gain
LEFT = 1e-2  # of the verdict's tolerance is left to go. Its solve in float64 then ends after a product or two.
BENDING = 100.0  # a Newton step that gains a share s of the loss leaves up to this times s^2 of it


@dataclass
class Refinement:
    """`fast` has the `exact` loss in float32, and `rough` is its version of the start. The preconditioner is the one
    that the verdict will ask for, but it is built faster there.
    """

    exact: EngineOracle
    fast: EngineOracle
    rough: Point
    pairs: Pairs
    least: float = 0.0  # the gain that may be left, once a step has shown how long it is for its gain

    def run(self, point: Point) -> tuple[Point, bool]:
        """A point in float64 that is no higher, and whether it is ready for the verdict.

        The given one may be `rough` itself, whose gradient has digits enough for one step.
        """
        exact, first = self.exact, self.fast.expand(self.rough)
        below = first.sure_preconditioner().solve
        for _ in range(MAX_STEPS):
            before, oracle = exact.work, self.fast if point is self.rough else exact
            step, left = self._newton_step(point, below, slope_noise(oracle, point) ** 2)
            end = exact.evaluate(point.x.double() + step)
            if not (end.finite and end.loss <= point.loss + loss_noise(oracle, point)):
                break
            if left <= self.least:
                return end, True
            if exact.work - before > MAX_PRODUCTS:  # the solve was cut short, and may have paid for a richer factor
                below = first.sure_preconditioner(MAX_PRODUCTS).solve
            point = end
        return exact.evaluate(point.x.double()) if point is self.rough else point, False

    def _newton_step(self, point: Point, below: Product | None, noise: float) -> tuple[Tensor, float]:
        """And the gain that it leaves, which is no less than the `noise` of the gradient.

        L-BFGS with exact steps is conjugate gradients, but one solve teaches the next.
        """
        hvp, residual = self.fast.expand(_in_single(point)).hvp, point.grad.float()
        capacity = self.fast.max_pairs(residual)
        step, gained, gain, floor = torch.zeros_like(residual), 0.0, math.inf, noise
        for _ in range(MAX_PRODUCTS):
            direction = self.pairs.solver(below)(residual)
            image, slope = hvp(direction), dot(direction, residual)
            if not self.pairs.add_pair(direction, image, capacity):
                break
            length = slope / dot(direction, image)
            step.sub_(direction, alpha=length)
            residual.sub_(image, alpha=length)
            gain = length * slope / 2
            gained += gain
            if not self.least and gain <= SETTLED * gained:
                self.least = gained * (LEFT / max(self._size(step), LEFT)) ** 2
            floor = max(noise, gained * min(max(BENDING * gained / (abs(point.loss) or 1.0), FORCING), SETTLED))
            if gain <= max(self.least, floor):
                break
        return step, max(gain, floor)

    def _size(self, step: Tensor) -> float:
        """In the verdict's tolerances."""
        assert self.fast.outputs is not None
        move = self.fast.outputs.move(self.rough, step)
        return max(parameter_move(self.fast, self.rough.x, step) / MARGIN, move) / tolerance(self.exact)


def _in_single(point: Point) -> Point:
    """A point of a loss in closed form, for the same terms in float32."""
    memos = [Local(loss, slope.float(), kept.float()) for loss, slope, kept in point.memo]
    return Point(point.x.float(), point.loss, point.grad.float(), point.grad_norm, memos)
