"""Keeps SciPy's LAPACK from starting threads of its own.

After a call they spin for a tenth of a second, on the cores that torch's threads need.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

from ..capture.threads import others_at_work

DUPLICATES = "KMP_DUPLICATE_LIB_OK"  # importing threadpoolctl sets it, and child processes would inherit it
_limiting = threading.Lock()  # two limits that overlap would be undone in the wrong order


@contextlib.contextmanager
def one_lapack_thread() -> Iterator[None]:
    """The limit belongs to the whole process, so it is not set while another thread may use BLAS, or limit it."""
    with contextlib.ExitStack() as stack:
        if not others_at_work() and _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_libraries().limit(limits=1))
        yield


@functools.cache
def _libraries() -> Any:
    """The copies of OpenBLAS that come with the wheels of NumPy and SciPy. A BLAS that torch shares is left alone."""
    was_set = DUPLICATES in os.environ
    from threadpoolctl import ThreadpoolController

    if not was_set:
        os.environ.pop(DUPLICATES, None)
    every = ThreadpoolController().select(internal_api="openblas")
    return every.select(filepath=[path for info in every.info() if "py.libs" in (path := info["filepath"])])
