"""Keeps SciPy's LAPACK from starting threads of its own.

After a call they spin for a tenth of a second, on the cores that torch's threads need.
"""

import contextlib
import functools
from typing import Any

from threadpoolctl import ThreadpoolController


def one_lapack_thread() -> contextlib.AbstractContextManager[Any]:
    return _libraries().limit(limits=1)  # type: ignore[no-any-return]


@functools.cache
def _libraries() -> Any:
    """The copies of OpenBLAS that come with the wheels of NumPy and SciPy. A BLAS that torch shares is left alone."""
    every = ThreadpoolController().select(internal_api="openblas")
    return every.select(filepath=[path for info in every.info() if "py.libs" in (path := info["filepath"])])
