"""Among the coefficients that give the same outputs on the rows of X, those of least norm. The intercept is free.

Whether columns are redundant must not depend on their units, while the norm does. So redundancy is found on scaled
columns, and the norm is then minimised over the redundant ones alone. The others keep their coefficients.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import connected_components

from ..matrices.arrays import as_array
from .table import Table

Found = tuple[np.ndarray, np.ndarray] | None  # coefficients, and what to add to the intercepts

# A unit column this near to the span of the others is redundant. The first level allows for rounding in the making of
# the data. The second is that of our own arithmetic, and applies if the fit has made use of so small a difference.
REDUNDANT = (1e-9, 1e-13)
SAME_OUTPUT = 1e-9  # a change of X w + b, in log-odds or log counts, that counts as none
SUM_ROUNDING = 1e-13  # and beyond that, this share of the terms that were summed
SOLVE_ROUNDING = 1e-14  # what QR leaves in a unit column
MAX_SECOND_SOLVES = 1000  # of a redundant column by those alone that take part in it
SPARE_ROWS = 32  # a sample has twice as many rows as columns, and these
MAX_ROUNDS = 30  # of adding rows to it; two or three are usual
MAX_SPARSE_SAMPLE = 1 << 22  # entries of the dense sample of a sparse X: 32 MiB
FEWEST_LSQR_STEPS, MAX_LSQR_STEPS = 200, 3000  # one-hot columns take tens to hundreds
LSQR_OVERHEAD = 100_000  # of a step's calls, in multiplications
LSQR_TOLERANCE = 1e-14
LSQR_NOISE = 1e-7  # what LSQR leaves of a unit coefficient that the data determine


def least_norm(X: Table, coef: np.ndarray, columns: np.ndarray, intercept: bool) -> Found:
    """New coefficients and what to add to the intercepts, or None if they were not found.

    `coef` has a row for each output. Only the given `columns` of it change.
    """
    sparse, (n, d) = X.is_sparse, (X.shape[0], len(columns))
    rows = min(n, 2 * d + SPARE_ROWS)
    if sparse and rows * d > MAX_SPARSE_SAMPLE:
        return _by_lsqr(X, coef, columns, intercept, MAX_LSQR_STEPS)
    # QR copes with any scaling, but on many columns LSQR is often far cheaper. It may try for as long as QR would take.
    step_cost = (len(coef) + 1) * (2 * (X.X.nnz if sparse else n * d) + LSQR_OVERHEAD)
    steps = min(rows * d * min(rows, d) // step_cost, MAX_LSQR_STEPS)
    found = _by_lsqr(X, coef, columns, intercept, steps) if steps >= FEWEST_LSQR_STEPS else None
    return found or _by_samples(X, coef, columns, intercept, rows)


def _by_samples(X: Table, coef: np.ndarray, columns: np.ndarray, intercept: bool, size: int) -> Found:
    """Keep the outputs of a sample of the rows, and add the rows whose outputs changed, until none does."""
    sample, levels = _evenly(np.arange(X.shape[0]), size), list(REDUNDANT)
    for _ in range(MAX_ROUNDS):
        block = X.take(sample, columns)
        block = block.toarray() if X.is_sparse else as_array(block)
        least = _by_qr(block.astype(np.float64), coef[:, columns], intercept, levels[0])
        if least is None:
            return coef, np.zeros(len(coef))
        new = coef.copy()
        new[:, columns] = least
        shift, changed = _compare(X, coef, new, sample, intercept)
        if not len(changed):
            return new, shift
        if np.isin(changed, sample).any():
            levels.pop(0)
            if not levels:
                break
        sample = np.union1d(sample, _evenly(changed, size))
    return None


def _evenly(rows: np.ndarray, most: int) -> np.ndarray:
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


def _compare(X: Table, old: np.ndarray, new: np.ndarray, rows: Any, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """The shift of the intercepts that restores the outputs of `rows`, and the rows of X that it does not restore."""
    lost = X.times((old - new).T)
    shift = np.median(lost[rows], axis=0) if intercept else np.zeros(len(old))
    error = np.abs(lost - shift)
    changed = np.flatnonzero(~(error <= SAME_OUTPUT).all(1))
    rounding = SUM_ROUNDING * (Table(abs(X.take(changed))).times(np.abs(old).T) + np.abs(shift))
    return shift, changed[~(error[changed] <= SAME_OUTPUT + rounding).all(1)]


def _by_qr(A: np.ndarray, coef: np.ndarray, intercept: bool, level: float) -> np.ndarray | None:
    """The least coefficients with the same outputs on A, or None if its columns are independent."""
    A, scale = _equilibrated(A, intercept)
    R, order = scipy.linalg.qr(A, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(R.diagonal()) > level).sum())
    if rank == A.shape[1]:
        return None
    least = np.zeros_like(coef)
    if rank == 0:
        return least
    # Each row of `kept` is a combination of the scaled coefficients that the outputs depend on.
    kept = np.empty((rank, A.shape[1]))
    kept[:, order] = np.hstack([np.eye(rank), _combinations(R[:rank, :rank], R[:rank, rank:], level)])
    # Groups of columns that share no combination are solved apart, so that rounding in one cannot reach another.
    rows, columns = kept.nonzero()
    links = scipy.sparse.coo_matrix((np.ones(len(rows)), (order[rows], columns)), (A.shape[1],) * 2)
    groups = connected_components(links, directed=False)[1]
    of_rows = groups[order[:rank]]
    for group in np.unique(of_rows):
        members = np.flatnonzero(groups == group)
        least[:, members] = _projected(coef[:, members], kept[of_rows == group][:, members] * scale[members])
    return least


def _combinations(R: np.ndarray, redundant: np.ndarray, level: float) -> np.ndarray:
    """T with R T = `redundant`, and exact zeros for the columns of the triangle R that take no part.

    Rounding in T is magnified for columns that are nearly redundant themselves, as the powers of a year are. Their
    coefficients are large, so it would pass for a way to lower the norm.
    """
    T = scipy.linalg.solve_triangular(R, redundant)
    T[np.abs(T) <= level] = 0
    magnification = np.linalg.norm(scipy.linalg.solve_triangular(R, np.eye(len(R))), axis=1, keepdims=True)
    real = np.abs(T) > SOLVE_ROUNDING * magnification
    for j in np.flatnonzero(((T != 0) & ~real).any(0) & real.any(0))[:MAX_SECOND_SOLVES]:
        T[:, j] = 0
        T[real[:, j], j] = np.linalg.lstsq(R[:, real[:, j]], redundant[:, j], rcond=None)[0]
    return T


def _equilibrated(A: np.ndarray, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """A with rows of like size, then unit columns, less what an intercept can fit; and the columns' divisors.

    The first scale is a geometric mean, so that one huge value does not hide the rest of its column.
    """
    stored = A != 0
    scale = np.exp(np.log(np.abs(A), where=stored, out=np.zeros_like(A)).sum(0) / np.maximum(stored.sum(0), 1))
    A = A / scale
    ones = 1 / np.abs(A).max(1, initial=1.0)
    A *= ones[:, None]
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1
    A /= norms
    if intercept:
        A -= np.outer(ones, ones @ A / (ones @ ones))
    return A, scale * norms


def _projected(coef: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each row of `coef`, projected on the span of the independent rows of `basis`.

    With the largest columns first, pivoted QR is accurate for columns of any sizes (Cox and Higham, 1998).
    """
    if len(basis) == basis.shape[1]:
        return coef
    order = np.argsort(-np.abs(basis).max(0), kind="stable")
    Q, R, pivots = scipy.linalg.qr(basis[:, order].T, mode="economic", pivoting=True)
    projected = np.empty_like(coef)
    projected[:, order] = (Q @ scipy.linalg.solve_triangular(R, basis[pivots] @ coef.T, trans="T")).T
    return projected


def _by_lsqr(X: Table, coef: np.ndarray, columns: np.ndarray, intercept: bool, steps: int) -> Found:
    """By products alone. A column is redundant if a random coefficient of it cannot be recovered from the outputs."""
    A = X.of_columns(columns)
    norms = A.column_norms()
    probe = np.random.default_rng(0).normal(size=len(columns))
    recovered, _ = _recovered(A, probe, intercept, 1 / np.where(norms > 0, norms, 1.0), steps)
    redundant = np.abs(recovered - probe) > LSQR_NOISE
    A, columns, new = A.of_columns(np.flatnonzero(redundant)), columns[redundant], coef.copy()
    for w in new if len(columns) else ():
        w[columns], error = _recovered(A, w[columns], intercept, np.ones(len(columns)), steps)
        if not error <= SAME_OUTPUT:
            return None
    shift, changed = _compare(X, coef, new, slice(None), intercept)
    return None if len(changed) else (new, shift)


def _recovered(A: Table, w: np.ndarray, intercept: bool, scale: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """The least coefficients of the scaled columns with the outputs of w, and the root mean square error of those."""
    centre = (lambda z: z - z.mean()) if intercept else (lambda z: z)
    operator = scipy.sparse.linalg.LinearOperator(
        A.shape, lambda v: centre(A.times(v * scale)), lambda z: A.transposed_times(centre(z)) * scale, dtype=np.float64
    )
    result = scipy.sparse.linalg.lsqr(operator, operator @ w, atol=0, btol=LSQR_TOLERANCE, conlim=0, iter_lim=steps)
    return result[0], result[3] / A.shape[0] ** 0.5
