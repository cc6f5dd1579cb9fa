"""Room for large temporaries.

The first write to each fresh page of memory traps into the kernel, which for a large tensor costs several times as much
as the write. NumPy asks Linux for huge pages, and torch does not.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .matrix import CHUNK

HUGE = 1 << 22  # bytes from which NumPy does so
ALIGNED = 64  # as torch's own tensors are. BLAS sums in an order that depends on it, and runs must repeat bit for bit.


def large_empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """As `like.new_empty(shape)`."""
    size = math.prod(shape) * like.element_size()
    if size < HUGE or not like.is_cpu:
        return like.new_empty(shape)
    room = np.empty(size + ALIGNED, np.uint8)
    start = -room.ctypes.data % ALIGNED
    return torch.from_numpy(room[start : start + size]).view(like.dtype).view(shape)


def block(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """matrix[rows][:, columns], a few rows at a time, so that there is no second copy."""
    out, step = large_empty((len(rows), len(columns)), matrix), max(1, CHUNK // max(1, matrix.shape[1]))
    for index, part in zip(*(t.split(step if matrix.is_cpu else len(rows) + 1) for t in (rows, out)), strict=True):
        torch.gather(matrix.index_select(0, index), 1, columns.expand(len(index), -1), out=part)
    return out
