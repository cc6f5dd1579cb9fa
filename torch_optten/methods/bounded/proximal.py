"""Proximal Newton steps. Each minimises a quadratic model under the bounds and kinks, which chooses a face. The
limited memory's pairs amend a matrix, or correct a diagonal's step on that face.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...constraints import Constraints, Model, Submatrix
from ...protocol import Oracle, Point
from ...subproblem import active_set
from ...subproblem.limited_memory import Pairs
from ..line_search import Path
from ..quasi_newton import Proposal

# Relative to the diagonal. A slope that is rounding then moves a flat direction by 1e-5, or by 1e-2 in float32.
DAMPING_POWER = 0.7  # of a rounding unit
LEAST_RESCALING = 0.3  # where a step meets less curvature than the Hessian has, all of it shrinks at most so far
MAX_DAMPINGS, DAMPING_GROWTH = 9, 100.0  # enough to make any finite Hessian positive definite


class ProximalSteps:
    """Those of one model, on the working set `index`. In a box with no kinks, a diagonal moves all the coordinates."""

    def __init__(
        self, oracle: Oracle, constraints: Constraints, start: Point, model: Model, index: Tensor, pairs: Pairs
    ) -> None:
        self._constraints, self._index, self._pairs, self._solves = constraints, index, pairs, model.solves
        self._rounding, curvature = oracle.eps**DAMPING_POWER, model.curvature
        self._matrix: Submatrix | None = None
        if curvature is None or isinstance(curvature, Tensor):
            diagonal = torch.ones_like(start.x) if curvature is None else curvature
            if curvature is None and not pairs.added:  # a first step whose slope would use up half of the loss
                pairs.gamma = (abs(start.loss) or 1.0) / 2 / constraints.reduced(start).grad_norm ** 2
            usable = (diagonal > 0) & diagonal.isfinite() & diagonal.reciprocal().isfinite()
            self._inverse = 1 / (diagonal if bool(usable.all()) else torch.where(usable, diagonal, self._least(start)))
            if constraints.l1 is not None:  # else a weak penalty frees every zero at once, and they return only slowly
                self._inverse *= torch.zeros_like(diagonal).index_fill_(0, index, 1.0)
            return
        self._learnt, self._whole = 0, model.whole
        self._scales = (LEAST_RESCALING, 1.0) if model.whole else (0.0, math.inf)
        self._matrix, diagonal = curvature, np.abs(curvature.diagonal())
        given = zip(constraints.take(index).vectors(), (-np.inf, np.inf, 0.0), strict=True)
        self._sides = [np.full(len(index), none) if side is None else _array(side) for side, none in given]
        self._scale = (
            diagonal if diagonal.all() else np.where(diagonal > 0, diagonal, _array(self._least(start)[index]))
        )
        curvature.add_diagonal(self._scale * np.where(diagonal > 0, self._rounding, 1.0))

    def propose(self, point: Point) -> Proposal:
        constraints, x = self._constraints, point.x
        g = constraints.smooth_gradient(x, point.grad)
        y = self._by_diagonal(x, g) if self._matrix is None else self._by_matrix(self._matrix, x, g)
        free, below = constraints.inside(y), None

        def change(end: Point) -> Tensor:
            """That of a held coordinate says nothing of the curvature on the face, which a diagonal learns."""
            difference = constraints.smooth_gradient(end.x, end.grad) - g
            return difference.masked_fill_(end.x == x, 0.0) if self._matrix is None else difference

        if self._matrix is None:
            below = (self._inverse * free).mul
            pull = (g if constraints.l1 is None else torch.addcmul(g, constraints.l1, y.sign())) * free
            path = self._path(x, y, free, torch.where(free, x - self._pairs.solver(below)(pull), y))
            if self._pairs.added and (slope := constraints.slopes(x, point.grad, path(1.0))) < 0:
                return Proposal(path, -slope / 2, below, change)  # else the bends have spoilt the correction
        return Proposal(self._path(x, y, free, y), -constraints.slopes(x, point.grad, y) / 2, below, change)

    def _by_diagonal(self, x: Tensor, g: Tensor) -> Tensor:
        (low, high, l1), step = self._constraints.vectors(), self._inverse * self._pairs.gamma
        y = torch.addcmul(x, g, step, value=-1)
        if l1 is not None:
            y -= y.clamp(-l1 * step, l1 * step)
        return y if low is None else y.clamp_(low, high)

    def _by_matrix(self, matrix: Submatrix, x: Tensor, g: Tensor) -> Tensor:
        """The matrix takes in the new pairs first. The curvature along the newest sets its scale."""
        index, (low, high, l1) = self._index, self._sides
        pairs = [(_array(s[index]), _array(change[index])) for s, change in self._pairs.since(self._learnt)]
        model = active_set.Quadratic(matrix, _array(x[index]), _array(g[index]), low, high, l1, self._rounding)
        with np.errstate(all="ignore"):
            if pairs:
                matrix.learn(pairs, self._scales)
            self._learnt, self._scales = self._pairs.added, self._scales if self._whole else (1.0, 1.0)
            for retry in range(1, MAX_DAMPINGS + 1 if np.isfinite(self._scale).all() else 0):
                try:
                    return x.index_copy(0, index, torch.from_numpy(active_set.minimise(model, self._solves)).to(x))
                except active_set.NotConvex:
                    matrix.add_diagonal(self._rounding * DAMPING_GROWTH**retry * self._scale)
        return x

    def _path(self, x: Tensor, y: Tensor, free: Tensor, target: Tensor) -> Path:
        """From x through `target`, bent at the edges of the face of y. `lerp` is exact at both ends."""

        def at(t: float) -> Tensor:
            if t == 1 and target is y:
                return y
            low, high = self._constraints.orthant(y)
            return torch.lerp(x, target, t).clamp_(
                torch.where(free, low, y).minimum(x), torch.where(free, high, y).maximum(x)
            )

        return at

    def _least(self, point: Point) -> Tensor:
        """The curvature for a coordinate that shows none: that which moves it by the size of the largest parameter."""
        least = self._constraints.residual(point.x, point.grad).abs() / max(point.x.abs().max().item(), 1.0)
        return least.masked_fill_(least < math.sqrt(torch.finfo(least.dtype).tiny), 1.0)


def _array(t: Tensor) -> np.ndarray:
    return t.cpu().numpy().astype(np.float64, copy=False)
