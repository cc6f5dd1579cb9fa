"""The Hessian on a working set, as the active-set solver needs it: it factors one block after another."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.linalg.lapack import dpotrf, dpotrs
from torch import Tensor

from ..constraints import Solve
from ..matrices import cost
from .sparse import Ordering, SparseFactor

# Holding this share of a factor's coordinates costs a third of a new factor: each takes one triangular solve.
MOST_HELD = 0.1


@dataclass
class Submatrix:
    """On a small dense one, calling LAPACK directly is faster than torch, and starts no threads."""

    B: Any  # an array, or with `ordering` a sparse matrix.
    ordering: Ordering | None = None
    _latest: tuple[np.ndarray, Tensor] | None = field(default=None, init=False)  # a large block, and its factor

    def diagonal(self) -> np.ndarray:
        return self.B.diagonal().copy()

    def add_diagonal(self, added: np.ndarray) -> None:
        self._latest = None
        self.B = self.B + (scipy.sparse.diags if self.ordering else np.diag)(added)

    def learn(self, pairs: list[tuple[np.ndarray, np.ndarray]], scales: tuple[float, float]) -> None:
        (s, change), self._latest = pairs[-1], None
        ratio = float((s * change).sum() / (s * self.times(s)).sum())
        self.B = self.B * (min(max(ratio, scales[0]), scales[1]) if 0 < ratio < math.inf else 1.0)
        for s, change in [] if self.ordering else pairs:
            image = self.times(s)
            seen, expected = float((s * change).sum()), float((s * image).sum())
            if 0 < seen < math.inf and 0 < expected < math.inf:
                left, right = np.stack([change / seen, -image / expected]), np.stack([change, image])
                torch.from_numpy(self.B).addmm_(torch.from_numpy(left).T, torch.from_numpy(right))

    def times(self, V: np.ndarray) -> np.ndarray:
        if self.ordering or len(V) <= cost.SMALL_FACTOR:
            return self.B @ V
        return (torch.from_numpy(self.B) @ torch.from_numpy(V)).numpy()

    def solver(self, free: np.ndarray) -> Solve | None:
        if self.ordering:
            return SparseFactor.of(self.B[free][:, free], self.ordering.of_block(free)).solver
        if len(free) <= cost.SMALL_FACTOR:
            upper, failed = dpotrf(self._block(free).T, clean=0)
            return None if failed else lambda v: dpotrs(upper, v)[0]
        if self._latest is None or not _is_most_of(free, self._latest[0]):
            covered = np.arange(len(self.B))
            for index in [covered] * (len(free) < len(covered) and _is_most_of(free, covered)) + [free]:
                lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(self._block(index)).T)
                if not failed:
                    break
            if failed:
                return None
            self._latest = index, lower
        return _solver_within(self._latest[1], np.isin(self._latest[0], free))

    def _block(self, free: np.ndarray) -> np.ndarray:
        return self.B if len(free) == len(self.B) else self.B.take(free, 0).take(free, 1)


def _is_most_of(free: np.ndarray, index: np.ndarray) -> bool:
    return len(free) >= (1 - MOST_HELD) * len(index) and bool(np.isin(free, index).all())


def _solver_within(lower: Tensor, free: np.ndarray) -> Solve:
    """For a block of L L^T. The other coordinates stay at zero if L^T x is orthogonal to their columns of L^-1."""
    held = np.flatnonzero(~free)
    units = np.zeros((len(free), len(held)))
    units[held, np.arange(len(held))] = 1
    basis = torch.linalg.qr(torch.linalg.solve_triangular(lower, torch.from_numpy(units), upper=False)).Q

    def solve(v: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(free), 1))
        whole[free, 0] = v
        half = torch.linalg.solve_triangular(lower, torch.from_numpy(whole), upper=False)
        for _ in range(2):  # twice is enough to make it orthogonal, whatever has cancelled (Kahan and Parlett)
            half -= basis @ (basis.T @ half)
        return torch.linalg.solve_triangular(lower.T, half, upper=True)[:, 0].numpy()[free]

    return solve
