"""Proximal Newton steps. Each minimises a quadratic model under the bounds and kinks, which chooses a face. The
limited memory's pairs amend a matrix, or correct a diagonal's step on that face.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ...constraints import ConstrainedOracle, Model, Submatrix
from ...protocol import Point
from ...subproblem import active_set
from ...subproblem.limited_memory import Pairs
from ..line_search import Path
from ..quasi_newton import Proposal

# Relative to the diagonal. A slope that is rounding then moves a flat direction by 1e-5, or by 1e-2 in float32.
DAMPING_POWER = 0.7  # of a rounding unit
REACH = 2.0  # times its size, at most, is how far the L1 penalty alone pushes a coordinate
LEAST_RESCALING = 0.3  # where a step meets less curvature than the Hessian has, all of it shrinks at most so far
MAX_DAMPINGS, DAMPING_GROWTH = 9, 100.0  # enough to make any finite Hessian positive definite


class ProximalSteps:
    """Those of one model. The oracle, the model and the pairs all have the coordinates of the working set."""

    def __init__(self, oracle: ConstrainedOracle, start: Point, model: Model, pairs: Pairs) -> None:
        constraints, curvature = oracle.constraints, model.curvature
        self._constraints, self._pairs, self._solves = constraints, pairs, model.solves
        self._rounding = oracle.eps**DAMPING_POWER
        self._matrix: Submatrix | None = None
        if curvature is None or isinstance(curvature, Tensor):
            diagonal = torch.ones_like(start.x) if curvature is None else curvature
            if curvature is None and not pairs.added:  # a first step whose slope would use up half of the loss
                pairs.gamma = (abs(start.loss) or 1.0) / 2 / constraints.reduced(start).grad_norm ** 2
            usable = (diagonal > 0) & diagonal.isfinite() & diagonal.reciprocal().isfinite()
            self._inverse = 1 / (diagonal if bool(usable.all()) else torch.where(usable, diagonal, self._least(start)))
            if constraints.l1 is not None:
                self._inverse = torch.minimum(self._inverse, _reach(start.x, constraints.l1))
            return
        self._learnt, self._whole, self._damping = 0, model.whole, max(self._rounding, model.rounding)
        self._scales = (LEAST_RESCALING, 1.0) if model.whole else (0.0, math.inf)
        self._matrix, diagonal = curvature, np.abs(curvature.diagonal())
        given = zip(constraints.vectors(), (-np.inf, np.inf, 0.0), strict=True)
        self._sides = [np.full(len(diagonal), none) if side is None else _array(side) for side, none in given]
        self._scale = diagonal if diagonal.all() else np.where(diagonal > 0, diagonal, _array(self._least(start)))
        curvature.add_diagonal(self._scale * np.where(diagonal > 0, self._damping, 1.0))

    def propose(self, point: Point) -> Proposal:
        constraints, x = self._constraints, point.x
        g = constraints.smooth_gradient(x, point.grad)
        y = self._by_diagonal(x, g) if self._matrix is None else self._by_matrix(self._matrix, x, g)
        free, below = constraints.inside(y), None
        edges = functools.cache(lambda: self._edges(x, y, free))

        def change(end: Point) -> Tensor:
            """That of a held coordinate says nothing of the curvature on the face, which a diagonal learns."""
            difference = constraints.smooth_gradient(end.x, end.grad) - g
            return difference.masked_fill_(end.x == x, 0.0) if self._matrix is None else difference

        def through(target: Tensor, end: Tensor) -> Path:
            """From x through `target`, bent at the edges of the face of y. `lerp` is exact at both ends."""
            return lambda t: end if t == 1 else torch.lerp(x, target, t).clamp_(*edges())

        if self._matrix is None:
            below = (self._inverse * free).mul
            if self._pairs.added:
                pull = (g if constraints.l1 is None else torch.addcmul(g, constraints.l1, y.sign())) * free
                target = torch.where(free, x - self._pairs.solver(below)(pull), y)
                if (slope := constraints.slopes(x, point.grad, end := target.clamp(*edges()))) < 0:
                    return Proposal(through(target, end), -slope / 2, below, change)  # else the bends have spoilt it
        return Proposal(through(y, y), -constraints.slopes(x, point.grad, y) / 2, below, change)

    def _by_diagonal(self, x: Tensor, g: Tensor) -> Tensor:
        (low, high, l1), step = self._constraints.vectors(), self._inverse * self._pairs.gamma
        y = torch.addcmul(x, g, step, value=-1)
        if l1 is not None:
            y -= y.clamp(-l1 * step, l1 * step)
        return y if low is None else y.clamp_(low, high)

    def _by_matrix(self, matrix: Submatrix, x: Tensor, g: Tensor) -> Tensor:
        """The matrix takes in the new pairs first. The curvature along the newest sets its scale."""
        low, high, l1 = self._sides
        pairs = [(_array(s), _array(change)) for s, change in self._pairs.since(self._learnt)]
        model = active_set.Quadratic(matrix, _array(x), _array(g), low, high, l1, self._rounding)
        with np.errstate(all="ignore"):
            if pairs:
                matrix.learn(pairs, self._scales)
            self._learnt, self._scales = self._pairs.added, self._scales if self._whole else (1.0, 1.0)
            for retry in range(1, MAX_DAMPINGS + 1 if np.isfinite(self._scale).all() else 0):
                try:
                    return torch.from_numpy(active_set.minimise(model, self._solves)).to(x, copy=True)
                except active_set.NotConvex:
                    matrix.add_diagonal(self._damping * DAMPING_GROWTH**retry * self._scale)
        return x

    def _edges(self, x: Tensor, y: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the face of y, widened to take in x."""
        low, high = self._constraints.orthant(y)
        return torch.where(free, low, y).minimum(x), torch.where(free, high, y).maximum(x)

    def _least(self, point: Point) -> Tensor:
        """The curvature for a coordinate that shows none: that which moves it by the size of the largest parameter."""
        least = self._constraints.residual(point.x, point.grad).abs() / max(point.x.abs().max().item(), 1.0)
        return least.masked_fill_(least < math.sqrt(torch.finfo(least.dtype).tiny), 1.0)


def _reach(x: Tensor, l1: Tensor) -> Tensor:
    """The most that a diagonal's inverse may be. The weight of a rare word has no curvature while its few rows are
    fitted well, but they resist long before it reaches zero.
    """
    sizes = x.abs() * (l1 > 0)
    return sizes.clamp_(min=sizes.sum() / sizes.count_nonzero()).mul_(REACH).div_(l1).nan_to_num_(math.inf, math.inf)


def _array(t: Tensor) -> np.ndarray:
    return t.cpu().numpy().astype(np.float64, copy=False)
