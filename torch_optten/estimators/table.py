"""X as the steps before and after the method see it: only the rows that have weight, and left where it lies."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ..matrices import cost
from ..matrices.arrays import as_array


class Table:
    """Some `rows` of X, or all. X is an array, a CSR matrix, or a dense tensor on an accelerator.

    Rows are numbered among those that the table has. X is never modified.
    """

    def __init__(self, X: Any, rows: np.ndarray | None = None) -> None:
        self.X, self.rows, self.is_sparse = X, rows, scipy.sparse.issparse(X)
        self.shape = (X.shape[0] if rows is None else len(rows), X.shape[1])

    def take(self, rows: np.ndarray | slice = slice(None), columns: np.ndarray | None = None) -> Any:
        """These entries, in the form of X and on its device. It may be a view."""
        rows = rows if self.rows is None else self.rows[rows]
        if columns is None:
            return self.X if _is_whole(rows) else self.X[rows]
        if _is_whole(rows):
            return self.X[:, columns]
        if isinstance(rows, slice) or self.is_sparse:
            return self.X[rows][:, columns]
        return self.X[rows[:, None], columns]

    def of_columns(self, columns: np.ndarray) -> "Table":
        """A copy of these columns, in float64."""
        return Table(_double(self.take(columns=columns)))

    def minus(self, offsets: np.ndarray) -> "Table":
        """A copy, with the offsets taken from every row."""
        if self.is_sparse:
            return Table(self.take() - scipy.sparse.csr_matrix(offsets)[np.zeros(self.shape[0], dtype=int)])
        return Table(self.take() - self._beside(offsets))

    def times(self, W: np.ndarray) -> np.ndarray:
        """In float64. A float32 table is converted a block at a time."""
        X, W, step = self.X, self._beside(W), max(1, cost.SMALL // max(1, self.shape[1]))
        whole = self.is_sparse or X.dtype in (np.float64, torch.float64) or len(X) <= step
        blocks = [X] if whole else (X[start : start + step] for start in range(0, len(X), step))
        with np.errstate(over="ignore", invalid="ignore"):  # in the rows that are left out
            z = np.concatenate([as_array(_double(block) @ W) for block in blocks])
        return z if self.rows is None else z[self.rows]

    def transposed_times(self, z: np.ndarray) -> np.ndarray:
        return as_array(self._transposed @ self._beside(z))

    def column_norms(self) -> np.ndarray:
        if isinstance(self.X, Tensor):
            return as_array(torch.linalg.vector_norm(self.take(), dim=0))
        return (scipy.sparse.linalg.norm if self.is_sparse else np.linalg.norm)(self.take(), axis=0)

    @cached_property
    def _transposed(self) -> Any:
        return self.take().T

    def _beside(self, array: np.ndarray) -> Any:
        return torch.from_numpy(array).to(self.X.device) if isinstance(self.X, Tensor) else array


def _double(X: Any) -> Any:
    return X.double() if isinstance(X, Tensor) else X.astype(np.float64, copy=False)


def _is_whole(rows: np.ndarray | slice) -> bool:
    return isinstance(rows, slice) and rows == slice(None)
