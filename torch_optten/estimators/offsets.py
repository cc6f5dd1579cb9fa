"""Centres the columns whose spread would be lost in their offset, such as identifiers and timestamps.

X w + b rounds at the size of the offset. Subtracting one of a column's own values from it is exact when the others are
within a factor of two (Sterbenz's lemma), and an intercept makes up for it, so the problem stays the same.
"""

from typing import Any

import numpy as np
import scipy.sparse

NARROW = 1e-4  # a range below this share of the offset costs the Hessian half its digits, which repays a copy of X
SAMPLE_ROWS = 32  # these rule out nearly every other column without a pass over X


def centred(X: Any) -> tuple[Any, np.ndarray | None]:
    """X minus the offsets, and the offsets, or None if no column needs one. The given X is never modified.

    A sparse X has no duplicate entries. It stays as sparse, since such a column has no zeros.
    """
    sparse, sample = scipy.sparse.issparse(X), X[:: X.shape[0] // SAMPLE_ROWS | 1]
    if sparse:
        columns = np.flatnonzero(np.bincount(sample.indices) == sample.shape[0])
        columns = columns[_narrow(sample[:, columns].toarray())] if len(columns) else columns
    else:
        columns = np.flatnonzero(_narrow(sample))
    if not len(columns):
        return X, None
    values = X[:, columns].toarray() if sparse else X[:, columns]
    narrow = _narrow(values)
    if not narrow.any():
        return X, None
    offsets = np.zeros(X.shape[1])
    offsets[columns[narrow]] = np.quantile(values[:, narrow], 0.5, axis=0, method="lower")
    if sparse:
        return scipy.sparse.csr_matrix((X.data - offsets[X.indices], X.indices, X.indptr), X.shape), offsets
    return X - offsets, offsets


def _narrow(values: np.ndarray) -> np.ndarray:
    low, high = values.min(0), values.max(0)
    return (low > high * (1 - NARROW)) | (high < low * (1 - NARROW))
