"""The Hessian on a working set, as the active-set solver needs it: it factors one block after another."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.linalg.lapack import dpotrf, dpotrs

from ..constraints import Solve
from ..matrices import cost
from .sparse import Ordering, SparseFactor


@dataclass
class Submatrix:
    """On a small dense one, calling LAPACK directly is faster than torch, and starts no threads."""

    B: Any  # an array, or with `ordering` a sparse matrix.
    ordering: Ordering | None = None

    def diagonal(self) -> np.ndarray:
        return self.B.diagonal().copy()

    def add_diagonal(self, added: np.ndarray) -> None:
        self.B = self.B + (scipy.sparse.diags if self.ordering else np.diag)(added)

    def learn(self, pairs: list[tuple[np.ndarray, np.ndarray]], scales: tuple[float, float]) -> None:
        s, change = pairs[-1]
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
        block = self.B if len(free) == len(self.B) else self.B.take(free, 0).take(free, 1)
        if len(free) <= cost.SMALL_FACTOR:
            upper, failed = dpotrf(block.T, clean=0)
            return None if failed else lambda v: dpotrs(upper, v)[0]
        lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(block).T)

        def solve(v: np.ndarray) -> np.ndarray:
            half = torch.linalg.solve_triangular(lower, torch.from_numpy(v)[:, None], upper=False)
            return torch.linalg.solve_triangular(lower.T, half, upper=True)[:, 0].numpy()

        return None if failed else solve
