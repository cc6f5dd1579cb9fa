"""A float32 matrix that also serves a fit in float64, without a float64 copy."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .dense import Dense
from .matrix import CHUNK

DEVICE_CHUNK = 1 << 24  # entries of a block on an accelerator, where a call costs more than a miss of the cache


class Widened(Dense):
    """A product has the precision of its other operand. For float64, X is converted a block of rows at a time."""

    def forward(self, W: Tensor) -> Tensor:
        if W.dtype is self._X.dtype:
            return super().forward(W)
        W = W.contiguous()
        return torch.cat([torch.mm(W, block.T) for _, block in self._widened()], 1)

    def backward(self, U: Tensor) -> Tensor:
        if U.dtype is self._X.dtype:
            return super().backward(U)
        total = U.new_zeros(len(U), self.d)
        for rows, block in self._widened():
            total.addmm_(U[:, rows], block)
        return total

    def _widened(self) -> Iterator[tuple[slice, Tensor]]:
        """Each block overwrites the one before."""
        step = max(16, (CHUNK if self._X.is_cpu else DEVICE_CHUNK) // self.d)
        buffer = torch.empty_like(self._X[:step], dtype=torch.float64)
        for start in range(0, self.n, step):
            block = self._X[start : start + step]
            yield slice(start, start + step), (buffer if len(block) == step else buffer[: len(block)]).copy_(block)
