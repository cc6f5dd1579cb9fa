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
from .faces import FaceFactor
from .sparse import Ordering, SparseFactor

KEPT_PRICE = 0.2  # of a new factor, for one that is used again


@dataclass
class Submatrix:
    """On a small dense one, calling LAPACK directly is faster than torch. A large one is left to torch, since the
    threads of NumPy and SciPy would go on spinning.

    A large one keeps its latest factor for as long as it can. The matrix is then  scale B + left^T right.
    """

    B: Any  # an array, which is overwritten, or with `ordering` a sparse matrix
    ordering: Ordering | None = None
    factorisations: float = field(default=0.0, init=False)
    _latest: FaceFactor | None = field(default=None, init=False)
    _scale: float = field(default=1.0, init=False)
    _updates: Tensor | None = field(default=None, init=False)  # left and right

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
        if self._updates is not None:
            self._updates[0] *= ratio
        for s, change in [] if self.ordering else pairs:
            image = latest * ratio if len(pairs) == 1 else self.times(s)
            seen, expected = float((s * change).sum()), float((s * image).sum())
            if 0 < seen < math.inf and 0 < expected < math.inf:
                more = torch.from_numpy(np.array([[change / seen, -image / expected], [change, image]]))
                self._updates = more if self._updates is None else torch.cat([self._updates, more], 1)
        if self._latest is None:
            self._fold()

    def times(self, V: np.ndarray) -> np.ndarray:
        if self.ordering or (len(V) <= cost.SMALL_FACTOR and self._updates is None):
            return self.B @ V if self._scale == 1 else self.B @ V * self._scale
        rows = torch.from_numpy(V.reshape(len(V), -1).T)  # B is symmetric, and BLAS is faster with them on the left
        image = torch.mm(rows, torch.from_numpy(self.B)).mul_(self._scale)
        if self._updates is not None:
            image.addmm_(rows @ self._updates[1].T, self._updates[0])
        return image.numpy().T.reshape(V.shape)

    def solver(self, free: np.ndarray) -> Solve | None:
        kept = len(free) > cost.SMALL_FACTOR and self._latest is not None and self._latest.move_to(free)
        self.factorisations += KEPT_PRICE if kept else 1.0
        if self.ordering:
            return SparseFactor.of(self.B[free][:, free], self.ordering.of_block(free)).solver
        if not kept:
            self._fold()
            if len(free) <= cost.SMALL_FACTOR:
                upper, failed = dpotrf(self.B.take(free, 0).take(free, 1).T, clean=0)
                return None if failed else lambda v: dpotrs(upper, v)[0]
            self._latest = FaceFactor.of(torch.from_numpy(self.B), free)
        return None if self._latest is None else self._with_updates(self._latest, free)

    def _with_updates(self, factor: FaceFactor, free: np.ndarray) -> Solve | None:
        """By Woodbury's identity. It serves until the factor moves."""
        plain = lambda v: factor.solve(torch.from_numpy(v)[:, None] / self._scale)[:, 0]
        if self._updates is None:
            return lambda v: plain(v).numpy()
        left, right = self._updates.index_select(2, torch.from_numpy(free))
        Z = factor.solve(left.T / self._scale)
        inverse, failed = torch.linalg.inv_ex(torch.eye(len(left), out=Z.new_empty(0)).addmm_(right, Z))
        return None if failed else lambda v: ((x := plain(v)) - Z @ (inverse @ (right @ x))).numpy()

    def _fold(self) -> None:
        """Make B the whole matrix, which costs it its factor."""
        if self._scale != 1:
            self.B *= self._scale
        if self._updates is not None:
            torch.from_numpy(self.B).addmm_(self._updates[0].T, self._updates[1])
        self._latest, self._scale, self._updates = None, 1.0, None
