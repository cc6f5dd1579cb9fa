"""Factors for interior-point steps. Their matrices span many decades, and keep their pattern from step to step.

A pivot that is lost in rounding does no harm there (Wright, 1999), so the damping is at rounding level, and no flat
directions are sought.
"""

import math

import numpy as np
import qdldl
import scipy.sparse
import torch
from torch import Tensor

from ..constraints import Solve
from ..hessian.repeated import Outer, Triplets
from ..protocol import Product
from .dense import MAX_RETRIES, RETRY_GROWTH
from .sparse import Ordering, analyse

LEAST_DAMPING = 2e-15  # of the diagonal: a few rounding units


def dense_solver(H: Tensor, held: Tensor | None) -> Product | None:
    """It overwrites H. The coordinates that are `held` drop out."""
    if held is not None:
        H.masked_fill_(held | held[:, None], 0.0)
    scale = H.diagonal().abs()
    H.diagonal().add_(scale == 0)
    for retry in range(MAX_RETRIES):
        H.diagonal().add_(scale, alpha=LEAST_DAMPING * RETRY_GROWTH**retry)
        lower, failed = torch.linalg.cholesky_ex(H)
        if not failed:
            break
    else:
        return None

    def solve(v: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, v[:, None], upper=False)
        return torch.linalg.solve_triangular(lower.T, half, upper=True)[:, 0]

    return solve


class RepeatedFactor:
    """QDLDL's factor, whose ordering and elimination tree are kept for as long as the pattern stays.

    An outer product sign * v v^T borders the matrix, with v as its column and -sign on its diagonal.
    """

    def __init__(self, size: int, budget: float, held: Tensor | None) -> None:
        self._size, self._budget, self._held = size, budget, None if held is None else held.numpy()
        self._pattern: list[np.ndarray] = []
        self._solver: qdldl.Solver | None = None
        self.ordering: Ordering | None = None

    def load(self, triplets: list[Triplets], outers: list[Outer]) -> Ordering:
        """Take the next matrix. Returns what it costs to factor."""
        total = self._size
        for matrix, sign in outers:
            own = total + np.arange(matrix.shape[0])
            columns = np.repeat(own, np.diff(matrix.indptr))
            triplets = [*triplets, Triplets(matrix.indices, columns, matrix.data), Triplets(own, own, 0.0 * own - sign)]
            total += len(own)
        pattern = [index for part in triplets for index in part[:2]]
        pairs = zip(pattern, self._pattern, strict=False)
        if len(pattern) != len(self._pattern) or not all(a is b or np.array_equal(a, b) for a, b in pairs):
            self._analyse(pattern, total)
        values = np.concatenate([part.values for part in triplets])
        self._upper.data = np.bincount(self._places, values, len(self._upper.indices))
        if self._held is not None:
            self._upper.data[self._dropped] = 0.0
        assert self.ordering is not None
        return self.ordering

    def solver(self) -> Solve | None:
        data, diagonal = self._upper.data, self._upper.indptr[1 : self._size + 1] - 1
        scale = np.abs(data[diagonal])
        data[diagonal] += scale == 0
        for retry in range(MAX_RETRIES if math.isfinite(data.sum()) else 0):
            data[diagonal] += LEAST_DAMPING * RETRY_GROWTH**retry * scale
            try:
                if self._solver is None:
                    self._solver = qdldl.Solver(self._upper, upper=True)
                else:
                    self._solver.update(self._upper, upper=True)
            except (RuntimeError, ValueError):  # a pivot is zero
                continue
            return self._solve
        return None

    def _solve(self, v: np.ndarray) -> np.ndarray:
        assert self._solver is not None
        border = self._upper.shape[0] - len(v)
        return self._solver.solve(np.pad(v, (0, border)) if border else v)[: len(v)]

    def _analyse(self, pattern: list[np.ndarray], total: int) -> None:
        rows, columns = (np.concatenate([*pattern[side::2], np.arange(total)]) for side in (0, 1))
        upper = scipy.sparse.csc_matrix((np.ones(len(rows)), (rows, columns)), (total, total))
        upper.sum_duplicates()
        self.ordering = analyse((upper + upper.T).tocsr(), self._budget)
        upper.data = np.arange(upper.nnz)
        self._places = np.asarray(upper[rows[:-total], columns[:-total]]).ravel()
        if self._held is not None:
            held = np.concatenate([self._held, np.zeros(total - self._size, bool)])
            self._dropped = held[upper.indices] | np.repeat(held, np.diff(upper.indptr))
        self._pattern, self._upper, self._solver = pattern, upper, None
