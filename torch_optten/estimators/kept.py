"""What a fit with `warm_start` leaves for the next: its layout, its preconditioner and its minimisers."""

from typing import Any, NamedTuple

import scipy.sparse
from torch import Tensor

from ..matrices.fingerprint import fingerprint
from .glm import LinearFit


class Kept(NamedTuple):
    fit: LinearFit
    X: Any  # the fit may read this memory, whichever copy of it the next one is given
    of_X: str
    of_the_rest: str  # all else that the fit was set up from, but for the penalty and the start

    def serves(self, X: Any, of_X: str, of_the_rest: str) -> bool:
        if (of_X, of_the_rest) != (self.of_X, self.of_the_rest):
            return False
        return _place(X) == _place(self.X) or fingerprint(self.X) == self.of_X


def held(X: Any) -> Any:
    """Another object on the memory of X. The user can rebind the arrays of a sparse matrix, or the data of a tensor."""
    if scipy.sparse.issparse(X):
        return scipy.sparse.csr_matrix(X)
    return X.detach() if isinstance(X, Tensor) else X.view()


def _place(X: Any) -> Any:
    if scipy.sparse.issparse(X):
        return [_place(part) for part in (X.indptr, X.indices, X.data)]
    return (X.data_ptr(), X.stride()) if isinstance(X, Tensor) else (X.ctypes.data, X.strides)
