"""One Cholesky factor that solves on many blocks of a matrix, if they differ from its own in few coordinates."""

import numpy as np
import torch
from torch import Tensor

from ..matrices.kernels import cholesky
from ..matrices.memory import block, large_empty

# Holding or adding this share of a factor's coordinates costs a third of a new factor: each takes one triangular solve.
MOST_CHANGED = 0.1


class FaceFactor:
    """L L^T is the block `index` of B. Some of its coordinates stay at zero if L^T x is orthogonal to their columns of
    L^-1, so it keeps an orthonormal basis of those.
    """

    def __init__(self, B: Tensor, index: np.ndarray, lower: Tensor) -> None:
        self._B, self._index, self._lower = B, index, lower
        self._places = np.arange(len(index))  # of the free coordinates
        self._held, self._basis = self._places[:0], lower[:, :0]

    @staticmethod
    def of(B: Tensor, free: np.ndarray) -> "FaceFactor | None":
        """None if that block is not positive definite."""
        lower, failed = cholesky(block(B, *[torch.from_numpy(free)] * 2))
        return None if failed else FaceFactor(B, free, lower)

    def move_to(self, free: np.ndarray) -> bool:
        """Whether it now solves on that block."""
        places = np.full(len(self._B), -1)
        places[self._index] = np.arange(size := len(self._index))
        new = free[places[free] < 0]
        if 2 * len(new) + size - len(free) > MOST_CHANGED * size or (len(new) and not self._extend(new)):
            return False
        places[new] = np.arange(size, size + len(new))
        self._places, held = places[free], np.ones(len(self._index), bool)
        held[self._places] = False
        self._hold(held)
        return True

    def solve(self, V: Tensor) -> Tensor:
        """V has a row for each free coordinate."""
        places, whole = torch.from_numpy(self._places), V.new_zeros(V.shape[1], len(self._lower)).T
        half = self._orthogonal(self._forward(whole.index_copy_(0, places, V)))
        return torch.linalg.solve_triangular(self._lower.T, half, upper=True).index_select(0, places)

    def _extend(self, new: np.ndarray) -> bool:
        size, (added, old) = len(self._index), map(torch.from_numpy, (new, self._index))
        half = self._forward(block(self._B, added, old).T).T
        corner, failed = torch.linalg.cholesky_ex(block(self._B, added, added) - half @ half.T)
        if not failed:
            lower, whole = self._lower, large_empty((size + len(new),) * 2, half).T
            whole[:size, :size], whole[:size, size:], whole[size:, :size], whole[size:, size:] = lower, 0, half, corner
            self._index, self._lower = np.concatenate([self._index, new]), whole
            self._held, self._basis = self._held[:0], whole[:, :0]
        return not failed

    def _hold(self, held: np.ndarray) -> None:
        """The basis stays as it is up to the first coordinate that is released."""
        kept = int(held[self._held].cumprod().sum())
        self._held, self._basis = self._held[:kept], self._basis[:, :kept]
        if len(new := np.setdiff1d(np.flatnonzero(held), self._held, assume_unique=True)):
            units = np.zeros((len(new), len(held)))
            units[np.arange(len(new)), new] = 1
            more = torch.linalg.qr(self._orthogonal(self._forward(torch.from_numpy(units).T))).Q
            self._held, self._basis = np.concatenate([self._held, new]), torch.cat([self._basis.T, more.T]).T

    def _forward(self, V: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower, V, upper=False)

    def _orthogonal(self, V: Tensor) -> Tensor:
        for _ in range(2 if len(self._held) else 0):  # twice is enough, whatever has cancelled (Kahan and Parlett)
            V.addmm_(self._basis, self._basis.T @ V, alpha=-1)
        return V
