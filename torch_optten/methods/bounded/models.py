"""Quadratic models of the smooth part, each with its minimiser under the bounds and kinks."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...constraints import Constraints, Solve, Submatrix
from ...protocol import Product
from ...subproblem import active_set

# Damping, relative to the diagonal, so that rounding moves a flat direction by about its root times a rounding unit:
DAMPING_DOUBLE, DAMPING_SINGLE = 1e-11, 1e-5
MAX_DAMPINGS, DAMPING_GROWTH = 9, 100.0  # enough to make any finite Hessian positive definite
FEWEST_SOLVES, MOST_SOLVES = 8, 200  # of faces in one step; between them, as many as cost
SOLVES_SHARE = 3.0  # this many times the matrix and a few gradients
GRADIENTS_PER_STEP = 3.0


class Block(NamedTuple):
    """The model's Hessian B on the free coordinates. Both products are zero on the others."""

    times: Product
    solve: Product


class Model(Protocol):
    def minimiser(self, x: Tensor, g: Tensor, gamma: float) -> Tensor | None:
        """With the gradient g of the smooth part, and the Hessian B / gamma."""

    def block(self, free: Tensor) -> Block | None: ...


class DiagonalModel:
    """Its minimiser is a scaled proximal gradient step."""

    def __init__(self, diagonal: Tensor, constraints: Constraints) -> None:
        self._diagonal, self._inverse, self._constraints = diagonal, 1 / diagonal, constraints

    def minimiser(self, x: Tensor, g: Tensor, gamma: float) -> Tensor:
        y, (low, high, l1) = torch.addcmul(x, g, self._inverse, value=-gamma), self._constraints.vectors()
        if l1 is not None:
            reach = l1 * self._inverse * gamma
            y -= y.clamp(-reach, reach)
        return y if low is None else y.clamp_(low, high)

    def block(self, free: Tensor) -> Block:
        return Block((self._diagonal * free).mul, (self._inverse * free).mul)


class MatrixModel:
    def __init__(self, matrix: Submatrix, constraints: Constraints, least: Tensor, eps: float) -> None:
        """`least` is the curvature to assume for a coordinate that has none."""
        self._matrix, size = matrix, len(least)
        given = zip(constraints.vectors(), (-np.inf, np.inf, 0.0), strict=True)
        self._low, self._high, self._l1 = (np.full(size, none) if t is None else _array(t) for t, none in given)
        diagonal = np.abs(matrix.diagonal())
        self._scale = np.where(diagonal > 0, diagonal, _array(least))
        self._damping = DAMPING_DOUBLE if eps <= np.finfo(np.float64).eps else DAMPING_SINGLE
        matrix.add_diagonal(self._scale * np.where(diagonal > 0, self._damping, 1.0))
        affordable = SOLVES_SHARE * (matrix.price + GRADIENTS_PER_STEP) / max(matrix.factor_price, 1 / MOST_SOLVES)
        self._max_solves = int(min(max(affordable, FEWEST_SOLVES), MOST_SOLVES))
        self._latest: tuple[np.ndarray, Solve | None] = (np.empty(0, np.int64), None)
        self.exact, self.price, self.factor_price = matrix.exact, matrix.price, matrix.factor_price

    def minimiser(self, x: Tensor, g: Tensor, gamma: float) -> Tensor | None:
        model = active_set.Quadratic(self, _array(x), gamma * _array(g), self._low, self._high, gamma * self._l1)
        for _ in range(MAX_DAMPINGS if np.isfinite(self._scale).all() else 0):
            try:
                with np.errstate(all="ignore"):
                    return torch.from_numpy(active_set.minimise(model, self._max_solves)).to(x)
            except active_set.NotConvex:
                self._damping *= DAMPING_GROWTH
                self._matrix.add_diagonal(self._damping * self._scale)
                self._latest, self.exact = (np.empty(0, np.int64), None), False
        return None

    def block(self, free: Tensor) -> Block | None:
        mask = free.cpu().numpy()
        positions = np.flatnonzero(mask)
        inverse = self.solver(positions) if len(positions) else None
        if inverse is None:
            return None

        def solve(v: Tensor) -> Tensor:
            out = np.zeros(len(mask))
            out[positions] = inverse(_array(v)[positions])
            return torch.from_numpy(out).to(v)

        return Block(lambda v: torch.from_numpy(self.times(_array(v) * mask) * mask).to(v), solve)

    def times(self, V: np.ndarray) -> np.ndarray:
        return self._matrix.times(V)

    def solver(self, free: np.ndarray) -> Solve | None:
        """The latest factor is kept, since the next step often begins on the face where this one ended."""
        if not np.array_equal(free, self._latest[0]):
            self._latest = (free, self._matrix.solver(free))
        return self._latest[1]


def _array(t: Tensor) -> np.ndarray:
    return t.cpu().numpy().astype(np.float64, copy=False)
