"""The trial step of a shortcut: the cubic model's minimiser in a Lanczos basis."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...protocol import Oracle, Point, Preconditioner, Taylor, norm
from ...subproblem.lanczos import Lanczos, Solution
from ..base import Status
from ..line_search import LineSearch
from ..rounding import clearly_indefinite, loss_scale
from ..stopping import Decrement

FORCING = 0.1  # the loosest relative residual of a solve
FIRST_SHIFT = 0.01  # the first M shortens the first step by about this share
CREDIBLE = 100.0  # a decrement above this many times the loss says too little curvature, not a long way to go
LEAST_M, MOST_M = 1e-250, 1e250  # so that the secular equation stays in range


class Origin(NamedTuple):
    """The point that a shortcut starts from."""

    oracle: Oracle
    point: Point
    taylor: Taylor
    line: LineSearch
    progress: float  # the fall in the loss so far
    tolerance: float  # the user's tolerance_change, or 0
    start: Tensor  # of the run

    @property
    def size(self) -> float:
        """The scale of the loss."""
        return loss_scale(self.oracle, self.point, self.progress)


class Outcome(NamedTuple):
    point: Point
    status: Status = Status.RUNNING
    decrease: float = 0.0
    noise: float = 0.0  # the rounding error of `decrease`
    ratio: float = 0.0  # a lower bound on L_2
    reason: str = ""
    indefinite: bool = False  # f was seen not to be convex
    faded: bool = False  # the step gained little, and met less curvature than the model had


class Trial(NamedTuple):
    krylov: Lanczos
    test: Decrement
    metric: Preconditioner | None
    M: float
    solution: Solution
    s: Tensor

    def with_M(self, M: float) -> Trial:
        solution = self.krylov.minimise(M)
        return self._replace(M=M, solution=solution, s=self.krylov.step(solution))

    def grow_until_tight(self) -> None:
        self.krylov.grow(lambda: self.test.read(self.krylov)[1])

    def at_rounding_level(self) -> bool:
        return self.test.is_rounding(self.test.read(self.krylov)[0], self.krylov, self.s)

    def proves_minimum(self) -> bool:
        return self.test.read(self.krylov)[1] and self.at_rounding_level()

    def indefinite(self, origin: Origin) -> bool:
        return clearly_indefinite(self.krylov, origin.taylor.accuracy, self.test.damping)


def solve(
    origin: Origin,
    metric: Preconditioner | None,
    M: float,
    ceiling: float,
    weakest: float,
    cap: int | None,
) -> Trial:
    """Grow a basis until the model's minimiser in it is good enough for this stage of the run. M = 0 is unknown.

    A `cap` on the products means that a limited memory carries the solve over to the next, so it may end early.
    """
    oracle, point, taylor, _, progress, tolerance, _ = origin
    limit = taylor.max_products(1 if metric is None else 2)
    limit = limit if cap is None else min(cap, limit * 3 // 4)
    test = Decrement(oracle, taylor, metric, progress, tolerance, ceiling)
    test.expect(weakest)
    krylov = Lanczos(taylor.hvp, point.grad, limit, metric.solve if metric else None, test.noise)

    def enough() -> bool:
        value, tight = test.read(krylov)
        if value <= test.level or krylov.g_norm == 0:
            return tight
        if (metric is not None and krylov.size >= metric.patience) or (tight and krylov.values[0] > 0):
            return True
        # The residual falls as the square root of the gradient, measured by the decrement; but
        # no further than it takes to reach rounding level.
        forcing = (value / progress) ** 0.25 if progress else FORCING
        forcing = min(FORCING, max(forcing, math.sqrt(test.level / value) / 4))
        return krylov.minimise(M or first_M(origin, krylov)).residual <= forcing * krylov.g_norm

    krylov.grow(enough)
    M = M or first_M(origin, krylov)
    return Trial(krylov, test, metric, M, solution := krylov.minimise(M), krylov.step(solution))


def first_M(origin: Origin, krylov: Lanczos) -> float:
    """From the problem's own scale, so that a multiple of the loss gives the same steps."""
    size = abs(origin.point.loss)
    if krylov.g_norm == 0:
        return max(krylov.h_norm, 1e-100) / max(1.0, norm(origin.point.x))
    decrement, _ = krylov.newton(origin.oracle.eps * krylov.h_norm)
    if krylov.values[0] > 0 and (size == 0 or decrement <= CREDIBLE * size):
        length, share = 2 * decrement / krylov.g_norm, FIRST_SHIFT
    else:  # too little curvature to set a length: take the one over which the slope uses up the loss
        length, share = size / krylov.g_norm or 1.0, 1.0
        if krylov.values[0] < 0:
            length = min(length, krylov.g_norm / krylov.h_norm)
    return in_range(share * krylov.g_norm / length / length) if length > 0 else 1.0


def in_range(M: float) -> float:
    return min(max(M, LEAST_M), MOST_M)
