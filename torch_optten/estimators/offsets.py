"""Centres the columns whose spread would be lost in their offset, such as identifiers and timestamps.

X w + b rounds at the size of the offset. Subtracting one of a column's own values is exact for those within a factor of
two of it (Sterbenz's lemma), and an intercept makes up for it, so the problem stays the same. The few other values,
such as a zero that stands for a missing one, are rounded no more than X w + b would be.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..matrices.arrays import as_array
from .table import Table

NARROW = 1e-4  # a spread below this share of the offset costs the Hessian half its digits, which repays a copy of X
SAMPLE_ROWS = 32  # these rule out nearly every other column without a pass over X


def centred(X: Table) -> tuple[Table, np.ndarray | None]:
    """X minus the offsets, and the offsets, or None if no column needs one.

    A sparse X has no duplicate entries. It stays sparse, since most of such a column is stored already.
    """
    n, d = X.shape
    sample = X.take(slice(None, None, n // SAMPLE_ROWS | 1))
    if X.is_sparse:
        columns = np.flatnonzero(2 * np.bincount(sample.indices) > sample.shape[0])
        columns = columns[_offsets(sample[:, columns].toarray()) != 0] if len(columns) else columns
    else:
        columns = np.flatnonzero(_offsets(sample))
    if not len(columns):
        return X, None
    offsets, values = np.zeros(d), X.take(columns=columns)
    offsets[columns] = _offsets(values.toarray() if X.is_sparse else values)
    return (X.minus(offsets), offsets) if offsets.any() else (X, None)


def _offsets(values: Any) -> np.ndarray:
    """A column's median if all its values are near that, or most are and those vary, unlike an indicator's. Else 0."""
    rows = len(values)
    if isinstance(values, Tensor):
        median = values.kthvalue(rows // 2 + 1, 0).values
    else:
        median = np.partition(values, rows // 2, axis=0)[rows // 2]
    with np.errstate(invalid="ignore", over="ignore"):  # infinities are reported later
        near = abs(values - median) < NARROW * abs(median)
    count = near.sum(0)
    narrow = (count == rows) | ((2 * count > rows) & (near & (values != median)).any(0))
    return np.where(as_array(narrow), as_array(median), 0)
