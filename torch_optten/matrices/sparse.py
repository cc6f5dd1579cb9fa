"""The sparse layout, and the ways into it. SciPy converts between formats many times faster than torch."""

from __future__ import annotations

import contextlib
import mmap
import re
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from . import cost
from .matrix import CHUNK, LONG_SUM, Matrix, mkl_on_amd, reciprocal
from .memory import large_empty

OVERREAD = 256  # bytes; MKL's AVX-512 kernels load whole registers past the end of an array
NOTICES = re.compile("Sparse (CSR tensor support is in beta|invariant checks)|The given NumPy array is not writable")


class Sparse(Matrix):
    """CSR, with the transpose as a second CSR: torch multiplies a CSC matrix many times slower."""

    def __init__(self, X: Any, device: torch.device) -> None:
        """X is a SciPy CSR matrix without duplicate entries."""
        (self.n, self.d), self.device = X.shape, device
        self._by_row, self._by_column = X, X.tocsc().T
        self._widened = X.dtype == np.float32 and np.diff(self._by_column.indptr).max(initial=0) >= LONG_SUM
        values = self._by_column.data.astype(np.float64) if self._widened else None
        self._X, self._transposed = _Csr(X, device), _Csr(self._by_column, device, values)

    def forward(self, W: Tensor) -> Tensor:
        return self._X.times(W)

    def backward(self, U: Tensor) -> Tensor:
        return self._transposed.times(U.double()).float() if self._widened else self._transposed.times(U)

    def backward_squared(self, U: Tensor) -> Tensor:
        return self._squares.times(U.double())

    def rows(self, index: Tensor | slice, scale: Tensor | None, dtype: torch.dtype) -> Tensor:
        rows = self._by_row[index if isinstance(index, slice) else index.cpu().numpy()]
        values = rows.data if scale is None else rows.data * scale.cpu().numpy()[rows.indices]
        values = values.astype(np.float32 if dtype is torch.float32 else np.float64, copy=False)
        out = scipy.sparse.csr_matrix((values, rows.indices + 1, rows.indptr), (rows.shape[0], self.d + 1)).toarray()
        out[:, 0] = 1
        return torch.from_numpy(out).to(self.device).T

    def columns(self, rows: Tensor | slice, index: Tensor) -> Tensor:
        if isinstance(rows, slice):
            block = self.sparse_columns(index)
            block = block if len(range(self.n)[rows]) == self.n else block[:, rows]
            return torch.from_numpy(block.toarray()).to(self.device, torch.float64)
        block = self._by_row[rows.cpu().numpy()][:, index.cpu().numpy()]
        return torch.from_numpy(block.toarray()).to(self.device, torch.float64).T

    def stored(self, index: Tensor) -> int:
        ends, places = self._by_column.indptr, index.cpu().numpy()
        return int((ends[places + 1] - ends[places]).sum())

    def sparse_columns(self, index: Tensor) -> Any:
        return self._by_column[index.cpu().numpy()]

    def pass_cost(self, outputs: int) -> float:
        return cost.sparse_pass(self._by_row.nnz, (self.n + self.d) / 2, outputs)

    @cached_property
    def _squares(self) -> _Csr:
        return self._squared(self._by_column, self._transposed)

    @cached_property
    def column_norms(self) -> Tensor:
        return self._squares.times(torch.ones(1, self.n, dtype=torch.float64, device=self.device))[0].sqrt_()

    @cached_property
    def leverage(self) -> Tensor:
        return self._squared(self._by_row, self._X).times(reciprocal(self.column_norms.square())[None])[0].float()

    def _squared(self, X: Any, same: _Csr) -> _Csr:
        if X.dtype == np.float64 and (X.data == 1).all():
            return same
        return _Csr(X, self.device, np.square(X.data, dtype=np.float64))


class _Csr:
    """A SciPy CSR matrix A, or its pattern with other values, as a torch tensor."""

    def __init__(self, A: Any, device: torch.device, values: np.ndarray | None = None) -> None:
        index = np.int32 if max(A.nnz, *A.shape) < 2**31 else np.int64  # MKL would convert wider ones every time
        parts = A.indptr.astype(index, copy=False), A.indices.astype(index, copy=False)
        crow, col, data = (shared_tensor(_guarded(part)) for part in (*parts, A.data if values is None else values))
        with _without_notices():
            self.tensor = torch.sparse_csr_tensor(crow, col, data, A.shape, device=device, check_invariants=False)
        # On Intel processors, MKL's matrix kernel beats its vector kernel in float64 even for one vector.
        self._vector_kernel = data.dtype is not torch.float64 or device.type != "cpu" or mkl_on_amd()

    def times(self, V: Tensor) -> Tensor:
        """V A^T. The output starts at zero: without MKL, torch multiplies it by beta even if that is 0."""
        K = V.shape[0]
        if K == 1 and self._vector_kernel:
            out = V.new_zeros(self.tensor.shape[0])
            return torch.addmv(out, self.tensor, V[0].contiguous(), beta=0, out=out).unsqueeze(0)
        out = V.new_zeros(self.tensor.shape[0], K)
        torch.addmm(out, self.tensor, V.reshape(-1, 1) if K == 1 else V.T.contiguous(), beta=0, out=out)
        return out.view(1, -1) if K == 1 else out.T.contiguous()


def dense_product(A: Any, B: Any) -> Tensor:
    """A B^T of two SciPy CSR matrices, as a tensor in float64 on the CPU. MKL writes it without finding its pattern."""
    if not (torch.backends.mkl.is_available() and A.nnz and B.nnz):
        return torch.from_numpy((A @ B.T).toarray()).double()
    cpu = torch.device("cpu")
    left, right = (_Csr(M, cpu, M.data.astype(np.float64, copy=False)).tensor for M in (A, B.T.tocsr()))
    out = large_empty((A.shape[0], B.shape[0]), left.values()).zero_()
    return torch.addmm(out, left, right, out=out)


def _guarded(array: np.ndarray) -> np.ndarray:
    """The array, moved if it ends so near the end of a page that reading past it could crash the process."""
    array = np.ascontiguousarray(array)
    if -(array.ctypes.data + array.nbytes) % mmap.PAGESIZE >= OVERREAD:
        return array
    return np.concatenate([array, np.zeros(OVERREAD, array.dtype)])[: len(array)]


def compressed(X: Tensor) -> Any:
    """A dense tensor as a SciPy CSR matrix, or None if it proves too dense for that."""
    if not X.is_cpu:  # only the non-zeros leave the device
        return to_scipy(X) if X.count_nonzero().item() <= cost.DENSEST_CSR * X.numel() else None
    (n, d), array = X.shape, X.numpy()
    step = max(1, 4 * CHUNK // d)
    stored: list[int] = []

    def scan(start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        if sum(stored) > 1.5 * cost.DENSEST_CSR * n * d:
            return None
        block = np.ascontiguousarray(array[start : start + step])
        flat = np.flatnonzero(block != 0)
        stored.append(len(flat))
        narrow = flat.astype(np.int32)
        rows = narrow // d
        return block.ravel().take(flat), narrow - rows * d, np.bincount(rows, minlength=len(block))

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        parts = [part for part in pool.map(scan, range(0, n, step)) if part is not None]
    if sum(stored) > 1.5 * cost.DENSEST_CSR * n * d:
        return None
    values, columns, counts = (np.concatenate(same) for same in zip(*parts, strict=True))
    return scipy.sparse.csr_matrix((values, columns, np.concatenate([[0], counts.cumsum()])), (n, d))


def to_scipy(X: Tensor) -> Any:
    """A tensor as a SciPy CSR matrix without duplicate entries."""
    if X.layout is torch.sparse_csr:
        parts = X.values(), X.col_indices(), X.crow_indices()
        return canonical(scipy.sparse.csr_matrix(tuple(part.cpu().numpy() for part in parts), X.shape))
    X = X.to_sparse_coo().coalesce()
    rows, columns = X.indices().cpu().numpy()
    ends = np.concatenate([[0], np.bincount(rows, minlength=X.shape[0]).cumsum()])
    return scipy.sparse.csr_matrix((X.values().cpu().numpy(), columns, ends), X.shape)


def canonical(X: Any) -> Any:
    """A SciPy CSR matrix without duplicate entries. The given one is never modified."""
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def shared_tensor(array: np.ndarray) -> Tensor:
    """A tensor on the array's memory. It may be read-only: nothing here writes to the data."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with _without_notices():
        return torch.from_numpy(array)


@contextlib.contextmanager
def _without_notices() -> Iterator[None]:
    """warnings.catch_warnings would put back an old list of filters under other threads, and make warnings repeat."""
    filters: Any = warnings.filters
    entry = ("ignore", NOTICES, UserWarning, re.compile(re.escape(__name__)), 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # another thread has reset the filters
            filters.remove(entry)
