"""The Hessian on a working set, as the active-set solver needs it: it factors one block after another."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.linalg.lapack import dgesv, dpotrf, dpotrs
from torch import Tensor

from ..constraints import Solve
from ..matrices import cost
from ..matrices.kernels import cholesky
from ..matrices.memory import block, large_empty
from .sparse import Ordering, SparseFactor

# Holding or adding this share of a factor's coordinates costs a third of a new factor: each takes one triangular solve.
MOST_CHANGED = 0.1
KEPT_PRICE = 0.2  # of a new factor, for one that is used again


@dataclass
class Submatrix:
    """On a small dense one, calling LAPACK directly is faster than torch, and starts no threads.

    A large one keeps its latest factor for as long as it can. The matrix is then  scale B + left^T right.
    """

    B: Any  # an array, which is overwritten, or with `ordering` a sparse matrix
    ordering: Ordering | None = None
    factorisations: float = field(default=0.0, init=False)
    _latest: tuple[np.ndarray, Tensor] | None = field(default=None, init=False)  # a large block of B, and its factor
    _face: tuple[np.ndarray, Solve] | None = field(default=None, init=False)  # the latest that it solved on
    _scale: float = field(default=1.0, init=False)
    _updates: tuple[np.ndarray, np.ndarray] | None = field(default=None, init=False)  # left and right

    def diagonal(self) -> np.ndarray:
        self._fold()
        return self.B.diagonal().copy()

    def add_diagonal(self, added: np.ndarray) -> None:
        self._fold()
        if self.ordering:
            self.B = self.B + scipy.sparse.diags(added)
        else:
            np.einsum("ii->i", self.B)[:] += added

    def learn(self, pairs: list[tuple[np.ndarray, np.ndarray]], scales: tuple[float, float]) -> None:
        s, change = pairs[-1]
        ratio = float((s * change).sum() / (s * (latest := self.times(s))).sum())
        ratio = min(max(ratio, scales[0]), scales[1]) if 0 < ratio < math.inf else 1.0
        self._scale *= ratio
        self._updates = self._updates and (self._updates[0] * ratio, self._updates[1])
        for s, change in [] if self.ordering else pairs:
            image = latest * ratio if len(pairs) == 1 else self.times(s)
            seen, expected = float((s * change).sum()), float((s * image).sum())
            if 0 < seen < math.inf and 0 < expected < math.inf:
                left, right = self._updates or (np.empty((0, len(s))),) * 2
                self._updates = np.vstack([left, change / seen, -image / expected]), np.vstack([right, change, image])
        if self._latest is None:
            self._fold()

    def times(self, V: np.ndarray) -> np.ndarray:
        if self.ordering or len(V) <= cost.SMALL_FACTOR:
            image = self.B @ V
        else:  # B is symmetric, and BLAS is faster with the vectors on the left
            image = (
                torch.mm(torch.from_numpy(V.reshape(len(V), -1).T), torch.from_numpy(self.B)).numpy().T.reshape(V.shape)
            )
        image = image if self._scale == 1 else image * self._scale
        return image if self._updates is None else image + self._updates[0].T @ (self._updates[1] @ V)

    def solver(self, free: np.ndarray) -> Solve | None:
        kept = len(free) > cost.SMALL_FACTOR and self._extend(free)
        self.factorisations += KEPT_PRICE if kept else 1.0
        if self.ordering:
            return SparseFactor.of(self.B[free][:, free], self.ordering.of_block(free)).solver
        if len(free) <= cost.SMALL_FACTOR:
            self._fold()
            upper, failed = dpotrf(self.B.take(free, 0).take(free, 1).T, clean=0)
            return None if failed else lambda v: dpotrs(upper, v)[0]
        if not (kept or self._factor(free)):
            return None
        assert self._latest is not None
        if not (kept and self._face is not None and np.array_equal(self._face[0], free)):
            places = np.empty(len(self.B), int)
            places[self._latest[0]] = np.arange(len(self._latest[0]))
            self._face = free, _solver_within(self._latest[1], places[free])
        plain, scale = self._face[1], self._scale
        if self._updates is None:
            return lambda v: plain(v) / scale
        left, right = (rows[:, free] for rows in self._updates)
        Z = plain(left.T) / scale
        *_, weights, failed = dgesv(np.eye(len(left)) + right @ Z, right)  # Woodbury's identity
        return None if failed else lambda v: (x := plain(v) / scale) - Z @ (weights @ x)

    def _fold(self) -> None:
        """Make B the whole matrix, which costs it its factor."""
        if self._scale != 1:
            self.B *= self._scale
        if self._updates is not None:
            left, right = map(torch.from_numpy, self._updates)
            torch.from_numpy(self.B).addmm_(left.T, right)
        self._latest, self._face, self._scale, self._updates = None, None, 1.0, None

    def _factor(self, free: np.ndarray) -> bool:
        self._fold()
        index = torch.from_numpy(free)
        lower, failed = cholesky(block(torch.from_numpy(self.B), index, index))
        self._latest = None if failed else (free, lower)
        return not failed

    def _extend(self, free: np.ndarray) -> bool:
        """Whether the latest factor serves, with rows added for the coordinates that it lacks."""
        if self._latest is None:
            return False
        (index, lower), lacking = self._latest, np.ones(len(self.B), bool)
        lacking[index] = False
        new, size = free[lacking[free]], len(index)
        if 2 * len(new) + size - len(free) > MOST_CHANGED * size:
            return False
        if len(new):
            rows = self.B[new]
            half = torch.linalg.solve_triangular(lower, torch.from_numpy(rows[:, index]).T, upper=False).T
            corner, failed = torch.linalg.cholesky_ex(torch.from_numpy(rows[:, new]) - half @ half.T)
            if failed:
                return False
            whole = large_empty((size + len(new),) * 2, lower).T
            whole[:size, :size], whole[:size, size:], whole[size:, :size], whole[size:, size:] = lower, 0, half, corner
            self._latest = np.concatenate([index, new]), whole
        return True


def _solver_within(lower: Tensor, places: np.ndarray) -> Solve:
    """For a block of L L^T. The other coordinates stay at zero if L^T x is orthogonal to their columns of L^-1."""
    held, basis = np.ones(len(lower), bool), None
    held[places] = False
    if count := len(lower) - len(places):
        units = np.zeros((count, len(lower)))
        units[np.arange(count), np.flatnonzero(held)] = 1
        basis = torch.linalg.qr(torch.linalg.solve_triangular(lower, torch.from_numpy(units).T, upper=False)).Q

    def solve(V: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(lower), V.size // len(V)))
        whole[places] = V.reshape(len(V), -1)
        half = torch.linalg.solve_triangular(lower, torch.from_numpy(whole), upper=False)
        if basis is not None:
            for _ in range(2):  # twice is enough to make it orthogonal, whatever has cancelled (Kahan and Parlett)
                half -= basis @ (basis.T @ half)
        return torch.linalg.solve_triangular(lower.T, half, upper=True).numpy()[places].reshape(V.shape)

    return solve
