"""A constant matrix X of n rows and d columns, in the layout that multiplies fastest.

Outputs come first throughout: weights are (K, d) and a layer's outputs are (K, n). That order is
the faster one for the products and for a softmax.
"""

from __future__ import annotations

import abc
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from . import cost

CHUNK = 1 << 17  # entries of a block that stays in cache through several operations
BANDS = 8  # a long matrix-vector product is a batch of this many, which BLAS runs on all threads
SAMPLE_ROWS = 256


class Matrix(abc.ABC):
    n: int
    d: int
    device: torch.device

    @abc.abstractmethod
    def forward(self, W: Tensor) -> Tensor:
        """W X^T, as a new tensor."""

    @abc.abstractmethod
    def backward(self, U: Tensor) -> Tensor:
        """U X."""

    @abc.abstractmethod
    def backward_squared(self, U: Tensor) -> Tensor:
        """U (X * X), in float64."""

    @abc.abstractmethod
    def copy_rows(self, index: Tensor, scale: Tensor | None, out: Tensor) -> None:
        """out = X[index] * scale."""

    @abc.abstractmethod
    def pass_cost(self, outputs: int) -> float: ...

    @property
    @abc.abstractmethod
    def column_norms(self) -> Tensor: ...

    @property
    @abc.abstractmethod
    def leverage(self) -> Tensor:
        """How much of the columns' spread each row holds. It is large in rows with a rare or outlying feature."""

    @cached_property
    def lottery(self) -> Tensor:
        """One fixed uniform number for each row, so that samples are repeatable."""
        generator = torch.Generator().manual_seed(0)
        return torch.rand(self.n, generator=generator, dtype=torch.float32, device="cpu").to(self.device)


class Dense(Matrix):
    def __init__(self, X: Tensor) -> None:
        self._X = X if X.is_contiguous() or X.T.is_contiguous() else X.contiguous()
        self._transposed = self._X.T
        (self.n, self.d), self.device = X.shape, X.device
        self._banded = X.is_cpu and X.numel() > CHUNK and self.n >= 8 * BANDS

    def forward(self, W: Tensor) -> Tensor:
        if not self._banded or len(W) > 1:
            return W @ self._transposed
        out, whole = W.new_empty(1, self.n), self.n // BANDS * BANDS
        bands = self._X[:whole].unflatten(0, (BANDS, -1))
        torch.bmm(bands, W.T.expand(BANDS, -1, -1), out=out[0, :whole].view(BANDS, -1, 1))
        if whole < self.n:
            out[:, whole:] = W @ self._transposed[:, whole:]
        return out

    def backward(self, U: Tensor) -> Tensor:
        if not self._banded or len(U) > 1:
            return U @ self._X
        whole = self.n // BANDS * BANDS
        total = torch.bmm(U[0, :whole].view(BANDS, 1, -1), self._X[:whole].unflatten(0, (BANDS, -1))).sum(0)
        return total.addmm_(U[:, whole:], self._X[whole:]) if whole < self.n else total

    def backward_squared(self, U: Tensor) -> Tensor:
        total = U.new_zeros(len(U), self.d, dtype=torch.float64)
        for rows, block in self._blocks():
            total.addmm_(U[:, rows].double(), block.square())
        return total

    def copy_rows(self, index: Tensor, scale: Tensor | None, out: Tensor) -> None:
        rows = self._X.index_select(0, index)
        out.copy_(rows if scale is None else rows.mul_(scale))

    def pass_cost(self, outputs: int) -> float:
        return cost.dense_pass(self.n * self.d, outputs)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """A rough centre of the columns, and the sums of deviations from it and of their squares."""
        centre = _strided_rows(self._X).double().mean(0)
        first, second = torch.zeros_like(centre), torch.zeros_like(centre)
        for _, block in self._blocks():
            deviations = block - centre
            first += deviations.sum(0)
            second += deviations.square_().sum(0)
        return centre, first, second

    @cached_property
    def column_norms(self) -> Tensor:
        centre, first, second = self._moments
        return (second + centre * (2 * first + self.n * centre)).abs_().sqrt_()

    @cached_property
    def leverage(self) -> Tensor:
        centre, _, second = self._moments
        inverse = _reciprocal(second)
        return torch.cat([(block - centre).square_() @ inverse for _, block in self._blocks()]).float()

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        step = max(16, CHUNK // self.d)
        for start in range(0, self.n, step):
            yield slice(start, start + step), self._X[start : start + step].double()


class Sparse(Matrix):
    """CSR, with the transpose as a second CSR: torch multiplies a CSC matrix many times slower."""

    def __init__(self, X: Any, device: torch.device) -> None:
        """X is a SciPy CSR matrix without duplicate entries."""
        (self.n, self.d), self.device = X.shape, device
        self._by_row, self._by_column = X, X.tocsc().T
        self._X, self._transposed = _to_torch(X, device), _to_torch(self._by_column, device)

    def forward(self, W: Tensor) -> Tensor:
        return _times(self._X, W)

    def backward(self, U: Tensor) -> Tensor:
        return _times(self._transposed, U)

    def backward_squared(self, U: Tensor) -> Tensor:
        return _times(self._squares, U.double())

    def copy_rows(self, index: Tensor, scale: Tensor | None, out: Tensor) -> None:
        rows = self._by_row[index.cpu().numpy()]
        values = rows.data if scale is None else rows.data * scale.cpu().numpy()[rows.indices]
        places = np.repeat(np.arange(len(index)), np.diff(rows.indptr)), rows.indices.astype(np.int64)
        out.zero_().index_put_(
            tuple(torch.from_numpy(place).to(self.device) for place in places), torch.from_numpy(values).to(out)
        )

    def pass_cost(self, outputs: int) -> float:
        return cost.sparse_pass(self._by_row.nnz, (self.n + self.d) / 2, outputs)

    @cached_property
    def _squares(self) -> Tensor:
        return self._squared(self._by_column, self._transposed)

    @cached_property
    def column_norms(self) -> Tensor:
        return torch.mv(self._squares, torch.ones(self.n, dtype=torch.float64, device=self.device)).sqrt_()

    @cached_property
    def leverage(self) -> Tensor:
        return torch.mv(self._squared(self._by_row, self._X), _reciprocal(self.column_norms.square())).float()

    def _squared(self, X: Any, same: Tensor) -> Tensor:
        if X.dtype == np.float64 and (X.data == 1).all():
            return same
        return _to_torch(X, self.device, np.square(X.data, dtype=np.float64))


def laid_out(X: Tensor, outputs: int, convert: bool = True) -> Matrix:
    """The best layout for X. With `convert` off, a dense matrix stays as it is."""
    if X.layout is not torch.strided:
        return Sparse(to_scipy(X), X.device)
    if convert and X.is_cpu and cost.worth_compressing(len(X), X.shape[1], 0.0, outputs):
        sample = _strided_rows(X)
        if cost.worth_compressing(len(X), X.shape[1], sample.count_nonzero().item() / sample.numel(), outputs):
            compressed = _compressed(X)
            if compressed is not None:
                return Sparse(compressed, X.device)
    return Dense(X)


class Layouts:
    """The layouts of the matrices of one step, kept for the next. Stale ones are found by the checks on engines."""

    def __init__(self) -> None:
        self._old: dict[Any, tuple[list[Tensor], Matrix]] = {}
        self._new: dict[Any, tuple[list[Tensor], Matrix]] = {}
        self.reused = False

    def get(self, parts: list[Tensor], outputs: int) -> Matrix:
        """The layout of `parts`, stacked. An entry holds them, so that no other tensor can take their addresses."""
        key = tuple((X.data_ptr(), X.stride(), X.shape) if X.layout is torch.strided else id(X) for X in parts)
        if key not in self._new:
            self.reused |= key in self._old
            known = self._old.get(key)
            self._new[key] = known or (parts, laid_out(parts[0] if len(parts) == 1 else torch.cat(parts), outputs))
        return self._new[key][1]

    def turn(self, keep: bool = True) -> None:
        """Forget the matrices that were not asked for since the last turn, or all of them."""
        self._old, self._new, self.reused = self._new if keep else {}, {}, False


def _times(A: Tensor, V: Tensor) -> Tensor:
    """V A^T, for a CSR matrix A."""
    if len(V) == 1:
        return torch.mv(A, V[0].contiguous()).unsqueeze(0)
    return (A @ V.T.contiguous()).T.contiguous()


def _strided_rows(X: Tensor) -> Tensor:
    return X[:: len(X) // SAMPLE_ROWS | 1]


def _reciprocal(t: Tensor) -> Tensor:
    return t.reciprocal().nan_to_num_(0.0, 0.0, 0.0)


def _compressed(X: Tensor) -> Any:
    """X as a SciPy CSR matrix, or None if it proves denser than its sample. torch's own conversion is far slower."""
    (n, d), array = X.shape, X.numpy()
    step = max(1, 4 * CHUNK // d)
    values, columns, ends, stored = [], [], [np.zeros(1, dtype=np.int64)], 0
    for start in range(0, n, step):
        block = np.ascontiguousarray(array[start : start + step])
        flat = np.flatnonzero(block != 0)
        values.append(block.ravel().take(flat))
        ends.append(np.searchsorted(flat, np.arange(d, block.size + 1, d)) + stored)
        narrow = flat.astype(np.int32)
        columns.append(narrow - narrow // d * d)
        stored += len(flat)
        if stored > 1.5 * cost.DENSEST_CSR * n * d:
            return None
    return scipy.sparse.csr_matrix((np.concatenate(values), np.concatenate(columns), np.concatenate(ends)), (n, d))


def to_scipy(X: Tensor) -> Any:
    if X.layout is torch.sparse_csr:
        parts = X.values(), X.col_indices(), X.crow_indices()
        matrix = scipy.sparse.csr_matrix(tuple(part.cpu().numpy() for part in parts), X.shape)
        return canonical(matrix)
    X = X.to_sparse_coo().coalesce()
    return scipy.sparse.csr_matrix((X.values().cpu().numpy(), X.indices().cpu().numpy()), X.shape)


def canonical(X: Any) -> Any:
    """A SciPy CSR matrix without duplicate entries. The given one is never modified."""
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def _to_torch(X: Any, device: torch.device, values: np.ndarray | None = None) -> Tensor:
    index = np.int32 if max(X.nnz, *X.shape) < 2**31 else np.int64  # MKL would convert wider indices in every product
    parts = (
        X.indptr.astype(index, copy=False),
        X.indices.astype(index, copy=False),
        X.data if values is None else values,
    )
    crow, col, data = (shared_tensor(np.ascontiguousarray(part)) for part in parts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support is in beta|invariant checks)")
        return torch.sparse_csr_tensor(crow, col, data, X.shape, device=device, check_invariants=False)


def shared_tensor(array: np.ndarray) -> Tensor:
    """A tensor on the array's memory. It may be read-only: nothing here writes to the data."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
