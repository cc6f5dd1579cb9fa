"""A^T C A for one sparse A and many C. The pairs of entries that meet are listed once."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..cones import Scaling
from ..structure.forms import STORED_BYTES, Budget, Csr


class Triplets(NamedTuple):
    """Of the upper triangle. Those at one place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Outer(NamedTuple):
    """sign * v v^T for each row v of the matrix. They are few, and too long to be spelt out."""

    matrix: Csr
    sign: int


class RepeatedGram:
    """A has K blocks of n rows, or K is 0 and C is diagonal.

    Raises Unsupported if the pairs would take more than `limit` bytes.
    """

    def __init__(self, A: Csr, K: int, longest: float, limit: float) -> None:
        """Rows with more than `longest` entries are left as outer products."""
        self._A, self._own, self._joint = A, _Pairs(A, longest, limit), None
        self._products = A.data[self._own.first] * A.data[self._own.second]
        if K:  # the pattern of the sums of each column's K rows, and the place of each entry of A in it
            (n, width), self._rows = (A.shape[0] // K, A.shape[1]), np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
            keys, self._places = np.unique(self._rows % n * width + A.indices, return_inverse=True)
            ends = np.searchsorted(keys, np.arange(n + 1) * width)
            self._sums = scipy.sparse.csr_matrix((np.ones(len(keys)), keys % width, ends), (n, width))
            self._joint = _Pairs(self._sums, longest, limit)

    @property
    def long_rows(self) -> int:
        return len(self._own.long) + (0 if self._joint is None else len(self._joint.long))

    def parts(self, scaling: Scaling) -> tuple[list[Triplets], list[Outer]]:
        own, diagonal = self._own, scaling.diagonal.reshape(-1).cpu().numpy()
        triplets, outers = [Triplets(own.rows, own.columns, self._products * diagonal[own.owner])], []
        for sign in (1, -1) if len(own.long) else ():
            chosen = own.long[sign * diagonal[own.long] > 0]
            outers.append(Outer(scipy.sparse.diags(np.sqrt(sign * diagonal[chosen])) @ self._A[chosen], sign))
        if (joint := self._joint) is not None and scaling.vector is not None:
            each = scaling.vector.reshape(-1).cpu().numpy()[self._rows] * self._A.data
            sums = np.bincount(self._places, each, self._sums.nnz)
            triplets.append(
                Triplets(joint.rows, joint.columns, (scaling.sign * sums)[joint.first] * sums[joint.second])
            )
            if len(joint.long):
                whole = scipy.sparse.csr_matrix((sums, self._sums.indices, self._sums.indptr), self._sums.shape)
                outers.append(Outer(whole[joint.long], scaling.sign))
        return triplets, outers


class _Pairs:
    """Each stored entry of a short row, with itself and with each later one of that row. Rows are sorted."""

    def __init__(self, A: Csr, longest: float, limit: float) -> None:
        lengths = np.diff(A.indptr)
        self.long, owners = np.flatnonzero(lengths > longest), np.repeat(np.arange(len(lengths)), lengths)
        partners = np.where(lengths[owners] > longest, 0, A.indptr[1:][owners] - np.arange(A.nnz))
        Budget(limit).check(2 * STORED_BYTES * partners.sum())
        self.first = np.repeat(np.arange(A.nnz), partners)
        self.second = self.first + np.arange(len(self.first)) - np.repeat(partners.cumsum() - partners, partners)
        self.owner, self.rows, self.columns = owners[self.first], A.indices[self.first], A.indices[self.second]
