"""Lanczos' method for the cubic model  <g, s> + <H s, s> / 2 + M ||s||^3 / 3.

With a preconditioner P the recurrence runs in P's inner product, and the norm is P's.
The long vectors follow g's device and dtype; the tridiagonal algebra is float64 on the CPU.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..protocol import OutOfEvaluations, Product, dot, norm, probe_vector
from .tridiagonal import Diagonalised, Noise, Shifted, reduced

MAX_BASIS = 1000  # beyond this, reorthogonalisation and the model cost more than a new outer iteration
FIRST_ROWS = 32  # most solves end within this many steps, so the full basis is allocated only on demand
ALWAYS_ORTHOGONAL = 32  # a basis this short is cheaper to reorthogonalise than to watch
MAX_CORRECTIONS = 3  # of one residual. More than one is needed where it lies almost wholly within the basis.
DRIFT_POWER = 0.8  # of a rounding unit. Its root would do, but the measure of the drift can be a hundred times too low.
CHECK_SPACING = 12  # the model is read after every step at first, then after each twelfth more


class Solution(NamedTuple):
    """A minimiser of the model within the basis."""

    y: np.ndarray  # coordinates in the basis
    length: float  # ||s||
    shift: float  # the multiple of the identity that the regulariser adds to H
    slope: float  # <g, s>
    curvature: float  # <H s, s>
    residual: float  # norm of the model's gradient at s

    @property
    def decrease(self) -> float:
        """What the cubic model predicts."""
        return -(self.slope + self.curvature / 2 + self.shift * self.length * self.length / 3)


NO_NOISE = Noise()


class Lanczos:
    """A growing Krylov basis Q of H, with  H Q = P Q T + r e_m^T  and T tridiagonal."""

    def __init__(
        self, hvp: Product, g: Tensor, limit: int, solve: Product | None = None, noise: Noise = NO_NOISE
    ) -> None:
        self._hvp, self._solve, self._noise = hvp, solve, noise
        self._eps, self._largest = torch.finfo(g.dtype).eps, torch.finfo(g.dtype).max
        self.limit = max(1, min(limit, MAX_BASIS, g.numel()))
        self.size = 0
        self.invariant = False  # H maps the basis into itself
        self.broken = False  # nothing can be read off the basis
        self._q = g.new_empty(self.limit if self.limit <= 2 * FIRST_ROWS else FIRST_ROWS, g.numel())
        self._pq = self._q if solve is None else torch.empty_like(self._q)
        self._diagonal: list[float] = []
        self._coupling: list[float] = []
        self.values: list[float] = []  # eigenvalues of T, ascending; of a long one, perhaps only the two extremes
        self._model: Diagonalised | Shifted
        self._sketch: Tensor | None = None
        self._drifted = False  # the latest residual had, so the next is corrected too
        self._latest: tuple[tuple[float, int, float], Solution] | None = None
        self._set_residual(g)
        self.g_norm = self._beta
        if self.g_norm == 0:  # a random start finds negative curvature; through H, it moves no unused coordinate
            self._set_residual(hvp(probe_vector(g, seed=0)))
            if self._beta == 0:
                self._set_residual(torch.ones_like(g))

    @property
    def full(self) -> bool:
        return self.invariant or self.size >= self.limit

    @property
    def h_norm(self) -> float:
        return max(-self.values[0], self.values[-1])

    def grow(self, enough: Callable[[], bool]) -> None:
        """Take Lanczos steps until `enough()` holds or the basis can grow no more."""
        for _ in range(self.limit):
            if self.full or (self.size and enough()):
                return
            for _ in range(1 + self.size // CHECK_SPACING):
                try:
                    if not self.full:
                        self._extend()
                except OutOfEvaluations:
                    if not self.size:
                        raise
                    self.limit = self.size
            self._model = reduced(self._diagonal, self._coupling, self.g_norm, self._noise, self._eps)
            self.values, self._latest = self._model.values, None

    def minimise(self, c: float, order: int = 2, offset: float = 0.0) -> Solution:
        """The minimiser with regulariser c ||s||^(order+1) / (order+1), and H + offset I in place of H."""
        if self._latest is not None and self._latest[0] == (c, order, offset):
            return self._latest[1]
        step = self._model.minimise(c, order, offset)
        solution = Solution(*step, self._beta * abs(float(step.y[-1])))
        self._latest = ((c, order, offset), solution)
        return solution

    def newton(self, floor: float) -> tuple[float, float]:
        """The decrease <g, H^-1 g> / 2 that Newton's step predicts, and the residual of that step.

        Curvature below `floor` cannot be told from rounding, and counts as `floor`.
        """
        if self.values[-1] <= 0 or floor <= 0:
            return (math.inf if self.g_norm else 0.0), 0.0
        decrement, last = self._model.newton(floor)
        return decrement, self._beta * abs(last)

    def step(self, solution: Solution) -> Tensor:
        """s, as a long vector."""
        return self._combine(self._q, solution.y)

    def image(self, solution: Solution) -> Tensor:
        """H s, from the recurrence and without a product."""
        y = solution.y
        return self._combine(self._pq, self._model.times(y)).add_(self._r * (self._scale * float(y[-1])))

    def inverse_root(self, least: float, faint: float = 0.0, gain: float = 0.0) -> Tensor:
        """Rows R, such that R^T R inverts H on the Ritz vectors with a slope above `faint` that promise this `gain`.

        A Ritz value counts by its size, which shows its error if it is negative, and as at least `least`.
        """
        model = self._diagonalised()
        values, slopes = np.maximum(np.abs(model.values), least), np.abs(model.g)
        kept = (values > 0) & (slopes > faint) & (slopes >= np.sqrt(2 * gain * values))
        weights = model.vectors[:, kept] / np.sqrt(values[kept])
        return torch.from_numpy(weights.T).to(self._q) @ self._q[: self.size]

    def weak_part(self, level: float) -> Tensor:
        """The part of g along the Ritz vectors on which H g is below `level`."""
        model = self._diagonalised()
        parts = np.array(model.g)
        return self._combine(self._q, model.vectors @ (parts * (np.array(model.values) * np.abs(parts) < level)))

    def release(self) -> None:
        """Free the long vectors. The tridiagonal matrix can still be read."""
        self._q = self._pq = self._q[:0].clone()

    def _combine(self, rows: Tensor, weights: np.ndarray) -> Tensor:
        return torch.from_numpy(weights).to(rows) @ rows[: len(weights)]

    def _set_residual(self, r: Tensor) -> None:
        """Keep r / scale and P^-1 of it, where the scale keeps their inner product in range."""
        self._r = self._z = r
        self._scale = 1.0
        if self._solve is None:
            self._beta = norm(r)
            return
        self._z = self._solve(r)
        square = dot(r, self._z)
        if not 1e-30 < square < 1e30 and 0 < (scale := norm(r)) < math.inf:
            self._scale, self._r = scale, r / scale
            self._z = self._solve(self._r)
            square = dot(self._r, self._z)
        self._beta = self._scale * math.sqrt(abs(square)) if math.isfinite(square) else 0.0
        if not 0 <= square < math.inf:  # rounding has spoilt P^-1: the basis ends here, with its residual unexplained
            self.limit = max(self.size, 1)
            self.broken = self.broken or not self.size or not math.isfinite(square)

    def _extend(self) -> None:
        m = self.size
        if m == self._q.shape[0]:
            self._q = _enlarged(self._q, self.limit)
            self._pq = self._q if self._solve is None else _enlarged(self._pq, self.limit)
        beta = self._beta
        length = beta / self._scale or 1.0
        q = pq = torch.div(self._z, length, out=self._q[m])
        if self._solve is not None:
            pq = torch.div(self._r, length, out=self._pq[m])
        w = self._hvp(q)
        alpha = dot(q, w)
        r = torch.add(w, pq, alpha=-alpha) if math.isfinite(alpha) else torch.zeros_like(w)
        if m:
            r.sub_(self._pq[m - 1], alpha=beta)
            self._coupling.append(beta)
        self._diagonal.append(alpha if math.isfinite(alpha) else 0.0)
        self.size += 1
        self._take_residual(r)
        if self._beta > self._largest:
            self.limit, self.broken = self.size, True
        breakdown = not self._beta > self._eps * (abs(alpha) + (beta if m else 0.0))
        self.invariant = breakdown or self.size == q.numel()
        if self.invariant:
            self._beta = 0.0

    def _take_residual(self, r: Tensor) -> None:
        """Take the whole basis out of r: always while it is short, and then only when r has drifted into it.

        One product with a fixed combination of the basis measures the drift. The recurrence has two terms, so a
        correction takes two steps in a row.
        """
        size, owed, self._drifted = self.size, self._drifted, False
        corrected = lambda: r.addmv_(self._pq[:size].T, self._q[:size] @ r, alpha=-1)
        self._set_residual(corrected() if owed or size <= ALWAYS_ORTHOGONAL else r)
        if size <= ALWAYS_ORTHOGONAL:
            return
        if self._sketch is None:
            self._sketch = self._combine(self._q, np.sin(np.arange(1, size) ** 2))
        self._sketch.add_(self._q[size - 1], alpha=math.sin(size**2))
        for _ in range(MAX_CORRECTIONS):
            if abs(dot(self._sketch, r)) <= self._eps**DRIFT_POWER * self._beta:
                return
            self._drifted = not owed
            self._set_residual(corrected())

    def _diagonalised(self) -> Diagonalised:
        if not isinstance(self._model, Diagonalised):
            self._model = Diagonalised(self._diagonal, self._coupling, self.g_norm, self._noise)
        return self._model


def _enlarged(rows: Tensor, count: int) -> Tensor:
    larger = rows.new_empty(count, rows.shape[1])
    larger[: len(rows)] = rows
    return larger
