"""The Hessian on a working set, as the active-set solver needs it: it factors one block after another."""

import abc
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.linalg.lapack import dpotrf, dpotrs

from ..constraints import Solve
from ..matrices import cost
from ..structure.forms import Csr
from .sparse import Ordering, SparseFactor


class Submatrix(abc.ABC):
    """The latest factor is kept, since one step after another ends on the same face."""

    def __init__(self, B: Any) -> None:
        self.B = B
        self._latest: tuple[np.ndarray, Solve | None] | None = None

    def diagonal(self) -> np.ndarray:
        return self.B.diagonal().copy()

    def add_diagonal(self, added: np.ndarray) -> None:
        self.B, self._latest = self.B + (scipy.sparse.diags if scipy.sparse.issparse(self.B) else np.diag)(added), None

    def solver(self, free: np.ndarray) -> Solve | None:
        if self._latest is None or not np.array_equal(free, self._latest[0]):
            self._latest = free, self._factor(free)
        return self._latest[1]

    @abc.abstractmethod
    def _factor(self, free: np.ndarray) -> Solve | None: ...


class DenseSubmatrix(Submatrix):
    """On a small one, calling LAPACK directly is faster than torch, and starts no threads."""

    def times(self, V: np.ndarray) -> np.ndarray:
        return self.B @ V if len(V) <= cost.SMALL_FACTOR else (torch.from_numpy(self.B) @ torch.from_numpy(V)).numpy()

    def _factor(self, free: np.ndarray) -> Solve | None:
        block = self.B if len(free) == len(self.B) else self.B.take(free, 0).take(free, 1)
        if len(free) <= cost.SMALL_FACTOR:
            upper, failed = dpotrf(block.T, clean=0)
            return None if failed else lambda v: dpotrs(upper, v)[0]
        lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(block).T)

        def solve(v: np.ndarray) -> np.ndarray:
            half = torch.linalg.solve_triangular(lower, torch.from_numpy(v)[:, None], upper=False)
            return torch.linalg.solve_triangular(lower.T, half, upper=True)[:, 0].numpy()

        return None if failed else solve


class SparseSubmatrix(Submatrix):
    def __init__(self, B: Csr, ordering: Ordering) -> None:
        super().__init__(B)
        self.ordering = ordering

    def times(self, V: np.ndarray) -> np.ndarray:
        return self.B @ V

    def _factor(self, free: np.ndarray) -> Solve | None:
        """A block keeps the order of the whole, which is no worse for it."""
        places = np.full(self.B.shape[0], -1)
        places[free] = np.arange(len(free))
        order = places[self.ordering.order]
        border = int((order[len(order) - self.ordering.border :] >= 0).sum())
        ordering = self.ordering._replace(order=order[order >= 0], border=border if border < len(free) else 0)
        return SparseFactor.of(self.B[free][:, free], ordering).solver
