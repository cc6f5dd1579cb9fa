"""A table as a matrix of the fast path. The method never sees the rows that the table leaves out."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..matrices import cost
from ..matrices.arrays import as_tensor
from ..matrices.layouts import in_double
from ..matrices.matrix import Matrix
from ..matrices.sparse import Sparse
from .table import Table

# Up to this share of the rows, a copy of them is small beside X, and makes every pass several times shorter.
FEW_DENSE_ROWS = 1 / 3
# The sparse layout holds about twice its matrix, so up to this share, a copy of the rows and its layout take no more.
FEW_SPARSE_ROWS = 2 / 3


def as_matrix(table: Table, outputs: int, device: torch.device) -> Matrix:
    """For products in float64 on `device`.

    Leaving rows out takes no copy of X, unless that is cheap or their squares overflow.
    """
    X = as_tensor(table.X) if isinstance(table.X, np.ndarray) else table.X
    layout = lambda X: Sparse(X, device) if table.is_sparse else in_double(X.to(device), outputs)
    if table.rows is None:
        return layout(X)
    if not _is_cheap_to_copy(X, len(table.rows), device):
        matrix = SomeRows(layout(X), table.rows)
        with np.errstate(over="ignore"):
            if matrix.column_norms.isfinite().all():
                return matrix
    return layout(table.take() if table.is_sparse else _gathered(X, table.rows, device))


class SomeRows(Matrix):
    """The rows of a matrix that an ascending index names. A product costs as much as one with the whole matrix."""

    def __init__(self, whole: Matrix, index: np.ndarray) -> None:
        self.whole, self._on_host, self._index = whole, index, torch.from_numpy(index).to(whole.device)
        self.n, self.d, self.device = len(index), whole.d, whole.device
        self.is_single = whole.is_single

    def forward(self, W: Tensor) -> Tensor:
        return self.whole.forward(W).gather(1, self._index.expand(len(W), -1))

    def forward_within(self, W: Tensor, error: float) -> Tensor:
        return self.whole.forward_within(W, error).gather(1, self._index.expand(len(W), -1))

    def backward(self, U: Tensor) -> Tensor:
        return self.whole.backward(self._spread(U))

    def backward_squared(self, U: Tensor) -> Tensor:
        return self.whole.backward_squared(self._spread(U))

    def rows(self, index: Tensor | slice, scale: Tensor | None, dtype: torch.dtype) -> Tensor:
        return self.whole.rows(self._index[index], scale, dtype)

    def columns(self, rows: Tensor | slice, index: Tensor) -> Tensor:
        if not isinstance(rows, slice) or not len(wanted := self._on_host[rows]):
            return self.whole.columns(self._index[rows], index)
        first, last = int(wanted[0]), int(wanted[-1])  # given an index of rows, a layout would copy them whole
        return self.whole.columns(slice(first, last + 1), index)[:, self._index[rows] - first]

    def stored(self, index: Tensor) -> int | None:
        """With those of the other rows, which `sparse_columns` reads too."""
        return self.whole.stored(index)

    def sparse_columns(self, index: Tensor) -> Any:
        return self.whole.sparse_columns(index)[:, self._on_host]

    @property
    def bears_single(self) -> bool:
        return self.whole.bears_single

    def pass_cost(self, outputs: int) -> float:
        return self.whole.pass_cost(outputs) + self.n * outputs * cost.GATHER

    @cached_property
    def column_norms(self) -> Tensor:
        return self.backward_squared(torch.ones(1, self.n, dtype=torch.float64, device=self.device))[0].sqrt_()

    @cached_property
    def leverage(self) -> Tensor:
        """Within the whole matrix. It only guides the sampling of rows."""
        return self.whole.leverage[self._index]

    def _spread(self, U: Tensor) -> Tensor:
        return U.new_zeros(len(U), self.whole.n).scatter_(1, self._index.expand(len(U), -1), U)


def _is_cheap_to_copy(X: Any, rows: int, device: torch.device) -> bool:
    """Whether the rows are few, or the fit would copy X anyway."""
    if not isinstance(X, Tensor):
        return rows <= FEW_SPARSE_ROWS * X.shape[0]
    copied = X.device != device or X.numel() <= cost.SMALL
    return copied or rows <= FEW_DENSE_ROWS * len(X)


def _gathered(X: Tensor, rows: np.ndarray, device: torch.device) -> Tensor:
    """In blocks, so that a move to another device makes no second copy."""
    index, step = torch.from_numpy(rows).to(X.device), max(1, cost.SMALL // X.shape[1])
    out = torch.empty(len(rows), X.shape[1], dtype=X.dtype, device=device)
    for start in range(0, len(rows), step):
        out[start : start + step] = X.index_select(0, index[start : start + step])
    return out
