"""Views of a matrix, without a copy: with scaled columns, or with only some of them."""

from functools import cached_property
from typing import Any, Protocol

import scipy.sparse
import torch
from torch import Tensor

from .matrix import Matrix, reciprocal


class Scaled(Matrix):
    """X diag(gains)."""

    def __init__(self, matrix: Matrix, gains: Tensor) -> None:
        self._matrix, self._gains = matrix, gains
        self.n, self.d, self.device = matrix.n, matrix.d, matrix.device

    def forward(self, W: Tensor) -> Tensor:
        return self._matrix.forward(W * self._gains)

    def backward(self, U: Tensor) -> Tensor:
        return self._matrix.backward(U) * self._gains

    def backward_squared(self, U: Tensor) -> Tensor:
        return self._matrix.backward_squared(U) * self._gains.double().square()

    def rows(self, index: Tensor | slice, scale: Tensor | None, dtype: torch.dtype) -> Tensor:
        return self._matrix.rows(index, self._gains if scale is None else scale * self._gains, dtype)

    def columns(self, rows: Tensor | slice, index: Tensor) -> Tensor:
        return self._matrix.columns(rows, index) * self._gains[index, None]

    def stored(self, index: Tensor) -> int | None:
        return self._matrix.stored(index)

    def sparse_columns(self, index: Tensor) -> Any:
        return scipy.sparse.diags(self._gains[index].cpu().numpy(), format="csr") @ self._matrix.sparse_columns(index)

    def pass_cost(self, outputs: int) -> float:
        return self._matrix.pass_cost(outputs)

    @cached_property
    def column_norms(self) -> Tensor:
        return self._matrix.column_norms * self._gains.abs()

    @property
    def leverage(self) -> Tensor:
        return self._matrix.leverage


class Rows(Protocol):
    """What a Gram matrix needs of X."""

    n: int
    d: int

    def rows(self, index: Tensor | slice, scale: Tensor | None, dtype: torch.dtype) -> Tensor: ...

    @property
    def column_norms(self) -> Tensor: ...

    @property
    def leverage(self) -> Tensor: ...

    @property
    def lottery(self) -> Tensor: ...


class Columns:
    """The `Rows` of X[:, index]. Dense ones keep the leverage that they have in the whole matrix."""

    def __init__(self, matrix: Matrix, index: Tensor) -> None:
        self._matrix, self._index, self.n, self.d = matrix, index, matrix.n, len(index)

    def rows(self, index: Tensor | slice, scale: Tensor | None, dtype: torch.dtype) -> Tensor:
        A = self._matrix.columns(index, self._index)
        A = A if scale is None else (A * scale[:, None]).to(dtype)
        if A.stride(1) == 1:
            return torch.cat([A.new_ones(1, A.shape[1]), A])
        return torch.cat([A.new_ones(A.shape[1], 1), A.T], 1).T

    @property
    def column_norms(self) -> Tensor:
        return self._matrix.column_norms[self._index]

    @property
    def leverage(self) -> Tensor:
        if self._matrix.stored(self._index) is None:
            return self._matrix.leverage
        A = self._matrix.sparse_columns(self._index)
        squares = scipy.sparse.csr_matrix((A.data * A.data, A.indices, A.indptr), A.shape)
        shares = squares.T @ reciprocal(self.column_norms.square()).cpu().numpy()
        return torch.from_numpy(shares).to(self._index.device, torch.float32)

    @property
    def lottery(self) -> Tensor:
        return self._matrix.lottery
