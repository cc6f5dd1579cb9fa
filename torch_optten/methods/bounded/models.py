"""Quadratic models of the smooth part. Each has a minimiser under the bounds and kinks, and learns from the steps."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...constraints import Constraints, Submatrix
from ...protocol import dot
from ...subproblem import active_set
from ...subproblem.limited_memory import Pairs

# Relative to the diagonal. A slope that is rounding then moves a flat direction by 1e-5, or by 1e-2 in float32.
DAMPING_DOUBLE, DAMPING_SINGLE = 1e-11, 1e-5
MAX_DAMPINGS, DAMPING_GROWTH = 9, 100.0  # enough to make any finite Hessian positive definite
FEWEST_SOLVES, MOST_SOLVES = 8, 200  # of faces in one step; between them, as many as cost
SOLVES_SHARE = 3.0  # this many times the matrix and a few gradients
GRADIENTS_PER_STEP = 3.0
LEAST_RESCALING = 0.3  # where a step meets less curvature than the matrix has, the whole matrix shrinks at most so far


class Proposal(NamedTuple):
    minimiser: Tensor
    corrected: Tensor | None = None  # a better guess on the minimiser's face, which may lie beyond its edges


class Model(Protocol):
    def propose(self, x: Tensor, g: Tensor) -> Proposal | None:
        """g is the gradient of the smooth part."""

    def learn(self, s: Tensor, change: Tensor) -> None:
        """From the latest proposal's step, and the change of that gradient."""


class DiagonalModel:
    """A scaled proximal gradient step chooses the face, and a limited memory corrects the step on it."""

    def __init__(self, diagonal: Tensor, constraints: Constraints, pairs: Pairs, capacity: int) -> None:
        self._diagonal, self._constraints, self._pairs, self._capacity = diagonal, constraints, pairs, capacity
        self._inverse = self._on_face = 1 / diagonal

    def propose(self, x: Tensor, g: Tensor) -> Proposal:
        pairs, (low, high, l1) = self._pairs, self._constraints.vectors()
        y = torch.addcmul(x, g, self._inverse, value=-pairs.gamma)
        if l1 is not None:
            reach = l1 * self._inverse * pairs.gamma
            y -= y.clamp(-reach, reach)
        y = y if low is None else y.clamp_(low, high)
        free = self._constraints.inside(y)
        self._on_face = self._inverse * free
        if not pairs.added:
            return Proposal(y)
        pull = (g if l1 is None else torch.addcmul(g, l1, y.sign())) * free
        return Proposal(y, torch.where(free, x - pairs.solver(self._on_face.mul)(pull), y))

    def learn(self, s: Tensor, change: Tensor) -> None:
        """The gradient of a held coordinate changes too, but that says nothing of the curvature on the face."""
        change = change.masked_fill(s == 0, 0.0)
        if self._pairs.add_pair(s, change, self._capacity):
            square = dot(change, change * self._inverse)
            self._pairs.gamma = dot(s, change) / square if 0 < square < math.inf else self._pairs.gamma


class MatrixModel:
    """Its minimiser is exact. It learns by the BFGS formula."""

    def __init__(self, matrix: Submatrix, constraints: Constraints, least: Callable[[], Tensor], eps: float) -> None:
        """`least` gives the curvature to assume for a coordinate that has none."""
        self._matrix, diagonal = matrix, np.abs(matrix.diagonal())
        given = zip(constraints.vectors(), (-np.inf, np.inf, 0.0), strict=True)
        self._sides = [np.full(len(diagonal), none) if t is None else _array(t) for t, none in given]
        self._scale = diagonal if diagonal.all() else np.where(diagonal > 0, diagonal, _array(least()))
        self._damping = self._rounding = DAMPING_DOUBLE if eps <= np.finfo(np.float64).eps else DAMPING_SINGLE
        matrix.add_diagonal(self._scale * np.where(diagonal > 0, self._damping, 1.0))
        affordable = SOLVES_SHARE * (matrix.price + GRADIENTS_PER_STEP) / max(matrix.factor_price, 1 / MOST_SOLVES)
        self._max_solves = int(min(max(affordable, FEWEST_SOLVES), MOST_SOLVES))
        self._unlearnt: list[tuple[Tensor, Tensor]] = []
        self._pairs: tuple[Pairs, int] | None = None

    def remember(self, pairs: Pairs, capacity: int) -> None:
        """Learn from these pairs first, and add the new ones to them."""
        self._pairs = (pairs, capacity)
        if pairs.steps is not None and pairs.changes is not None:
            rows = [k % len(pairs.steps) for k in range(max(0, pairs.added - len(pairs.steps)), pairs.added)]
            self._unlearnt = [(pairs.steps[row], pairs.changes[row]) for row in rows]
            s, change = map(_array, self._unlearnt[-1])
            ratio = float((s * change).sum() / (s * self._matrix.times(s)).sum())
            self._matrix.amend(ratio if 0 < ratio < math.inf else 1.0, 0 * s, 0 * s)

    def propose(self, x: Tensor, g: Tensor) -> Proposal | None:
        low, high, l1 = self._sides
        model = active_set.Quadratic(self._matrix, _array(x), _array(g), low, high, l1, self._rounding)
        with np.errstate(all="ignore"):
            while self._unlearnt:
                self._update(*map(_array, self._unlearnt.pop(0)))
            for _ in range(MAX_DAMPINGS if np.isfinite(self._scale).all() else 0):
                try:
                    return Proposal(torch.from_numpy(active_set.minimise(model, self._max_solves)).to(x))
                except active_set.NotConvex:
                    self._damping *= DAMPING_GROWTH
                    self._matrix.add_diagonal(self._damping * self._scale)
        return None

    def learn(self, s: Tensor, change: Tensor) -> None:
        self._unlearnt.append((s, change))
        if self._pairs is not None:
            self._pairs[0].add_pair(s, change, self._pairs[1])

    def _update(self, s: np.ndarray, change: np.ndarray) -> None:
        image = self._matrix.times(s)
        seen, expected = float((s * change).sum()), float((s * image).sum())
        if 0 < seen < math.inf and 0 < expected < math.inf:
            factor = 1.0 if self._pairs else min(max(seen / expected, LEAST_RESCALING), 1.0)
            self._matrix.amend(factor, change / math.sqrt(seen), image / math.sqrt(expected))


def _array(t: Tensor) -> np.ndarray:
    return t.cpu().numpy().astype(np.float64, copy=False)
