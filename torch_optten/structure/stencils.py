"""Sparse matrices of the operations that act on a neighbourhood: convolutions, pooling and interpolation."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import Tensor

from ..protocol import probe_vector
from .forms import STORED_BYTES, Budget, Csr, Unsupported, repeated

MAX_COMBS = 256  # an operation whose neighbourhoods are larger stays an operator
AGREEMENT = 1e-9  # between a probed matrix and its operation, both in float64


class Window(NamedTuple):
    """How a kernel slides. An option of one number holds for every axis."""

    size: Sequence[int]
    stride: Sequence[int]
    padding: Sequence[int]
    dilation: Sequence[int]

    def patches(self, signal: Tensor, fill: float) -> Tensor:
        """From (batch, channels, *space), a view of shape (batch, *places, channels, *size)."""
        axes = len(self.size)
        stride, padding, dilation = (list(option) * (axes // len(option)) for option in self[1:])
        signal = F.pad(signal, [side for p in reversed(padding) for side in (p, p)], value=fill)
        for axis, size in enumerate(self.size):
            signal = signal.unfold(2 + axis, (size - 1) * dilation[axis] + 1, stride[axis])[..., :: dilation[axis]]
        return signal.movedim(1, 1 + axes)


def convolution(
    shape: Sequence[int], kernel: Tensor, window: Window, groups: int, budget: Budget, result: Sequence[int]
) -> Csr:
    """The convolution of a signal of `shape` with a constant kernel, which gives a `result` of that shape."""
    size, width = math.prod(shape), kernel[0].numel()
    budget.check(STORED_BYTES * math.prod(result) * width)
    places = window.patches(torch.arange(size, dtype=torch.int32, device="cpu").view(*shape), -1)
    places = places[(slice(None), *map(slice, result[2:]))].reshape(shape[0], -1, groups, width).transpose(1, 2)
    index = places[:, :, None].expand(-1, -1, len(kernel) // groups, -1, -1).numpy()
    values = np.broadcast_to(kernel.cpu().double().reshape(groups, -1, 1, width).numpy(), index.shape)
    kept = (index >= 0) & (values != 0)
    ends = np.concatenate([[0], kept.sum(-1).ravel().cumsum()])
    return scipy.sparse.csr_matrix((values[kept], index[kept], ends), (math.prod(result), size))


def local_operator(apply: Callable[[Tensor], Tensor], shape: Sequence[int], axes: int, budget: Budget) -> Csr:
    """The matrix of a linear operation on the last `axes` dimensions, in which each result sees a small window.

    A comb whose teeth are further apart than the window gives each result one tooth's weight. The same comb times
    the positions tells which tooth it was.
    """
    space, leading = tuple(shape[-axes:]), (1,) * (len(shape) - axes)
    size = math.prod(space)
    positions = torch.arange(size, dtype=torch.float64, device="cpu").view(space)
    run = lambda t: apply(t.view(leading + space)).flatten().numpy()
    probe = probe_vector(positions, seed=0)
    expected = run(probe)
    for doublings in range(MAX_COMBS.bit_length()):
        periods = [min(2**doublings, length) for length in space]
        if math.prod(periods) > MAX_COMBS:
            break
        budget.check(STORED_BYTES * len(expected) * math.prod(periods) * math.prod(shape) / size)
        entries = []
        for starts in itertools.product(*map(range, periods)):
            comb = torch.zeros_like(positions)
            comb[tuple(slice(start, None, period) for start, period in zip(starts, periods, strict=True))] = 1
            weights = run(comb)
            rows = np.flatnonzero(weights)
            columns = np.rint(run(comb * positions)[rows] / weights[rows]).clip(0, size - 1).astype(np.int64)
            entries.append((weights[rows], rows, columns))
        values, rows, columns = (np.concatenate(same) for same in zip(*entries, strict=True))
        matrix = scipy.sparse.csr_matrix((values, (rows, columns)), (len(expected), size))
        if np.allclose(matrix @ probe.flatten().numpy(), expected, AGREEMENT, AGREEMENT):
            return repeated(matrix, math.prod(shape) // size)
    raise Unsupported("each of its results depends on too many entries")
