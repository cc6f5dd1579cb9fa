"""Chooses a matrix's layout from its shape and density, and keeps it from one step to the next."""

from typing import Any

import torch
from torch import Tensor

from . import cost
from .dense import Compact, Dense, RunningSum, strided_rows
from .kernels import takes_wide_kernel
from .matrix import Matrix
from .sparse import Sparse, compressed, to_scipy
from .widened import Widened

# A GPU is fast on dense tables, and they stay there. Only a matrix as sparse as one of differences goes through SciPy.
DENSEST_ON_DEVICE = 0.02


def as_given(parts: list[Tensor], outputs: int) -> Matrix:
    """`parts`, stacked. For a batch that is seen once, and so does not repay a conversion."""
    X = parts[0] if len(parts) == 1 else torch.cat(parts)
    return Dense(X) if X.layout is torch.strided else Sparse(to_scipy(X), X.device)


def fastest(parts: list[Tensor], outputs: int) -> Matrix:
    """`parts`, stacked, in the layout that is fastest over a usual fit."""
    X = parts[0] if len(parts) == 1 else torch.cat(parts)
    (n, d), dense = X.shape, X.layout is torch.strided
    if dense and RunningSum.describes(X):
        return RunningSum(X)
    if dense and (matrix := _compressed_if_faster(X, outputs)) is not None:
        return Sparse(matrix, X.device)
    return Compact(X) if dense and cost.worth_transposing(n, d, outputs) else as_given([X], outputs)


def in_double(X: Tensor, outputs: int) -> Matrix:
    """The same for products in float64 with a dense X. One in float32 is converted only if it is small or sparse."""
    if X.dtype is not torch.float32 or X.numel() <= cost.SMALL:
        return fastest([X.double()], outputs)
    share = cost.SINGLE_SHARE * (cost.WIDE_SHARE if takes_wide_kernel(outputs, X) else 1.0)
    matrix = _compressed_if_faster(X, outputs, share)
    return Widened(X) if matrix is None else Sparse(matrix.astype("float64"), X.device)


def _compressed_if_faster(X: Tensor, outputs: int, share: float = 1.0) -> Any:
    """A SciPy CSR matrix, or None."""
    n, d = X.shape
    if not cost.worth_compressing(n, d, 0.0, outputs, share):
        return None
    sample = strided_rows(X)
    density = sample.count_nonzero().item() / sample.numel()
    faster = cost.worth_compressing(n, d, density, outputs, share) and (X.is_cpu or density <= DENSEST_ON_DEVICE)
    return compressed(X) if faster else None


class Layouts:
    """The layouts of the matrices of one step, kept for the next. Stale ones are found by the checks on engines."""

    def __init__(self) -> None:
        self._old: dict[Any, tuple[list[Tensor], Matrix]] = {}
        self._new: dict[Any, tuple[list[Tensor], Matrix]] = {}
        self.reused = False

    @property
    def empty(self) -> bool:
        return not (self._old or self._new)

    def get(self, parts: list[Tensor], outputs: int) -> Matrix:
        """An entry holds its `parts`, so that no other tensor can take their addresses."""
        key = tuple((X.data_ptr(), X.stride(), X.shape) if X.layout is torch.strided else id(X) for X in parts)
        if key not in self._new:
            self.reused |= key in self._old
            self._new[key] = self._old.get(key) or (parts, fastest(parts, outputs))
        return self._new[key][1]

    def turn(self, keep: bool = True) -> None:
        """Forget the matrices that were not asked for since the last turn, or all of them."""
        self._old, self._new, self.reused = self._new if keep else {}, {}, False
