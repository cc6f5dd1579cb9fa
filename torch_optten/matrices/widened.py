"""A float32 matrix that also serves a fit in float64, without a float64 copy."""

from functools import cached_property

import torch
from torch import Tensor

from .dense import Dense
from .matrix import CHUNK
from .precision import product_eps

DEVICE_CHUNK = 1 << 24  # entries of a block on an accelerator, where a call costs more than a miss of the cache


class Widened(Dense):
    """A product has the precision of its other operand. For float64, X is converted a block of rows at a time."""

    def forward(self, W: Tensor) -> Tensor:
        if W.dtype is self._X.dtype:
            return super().forward(W)
        W = W.contiguous()
        return torch.cat([torch.mm(W, block.T) for _, block, _ in self._blocks(self._buffer)], 1)

    def forward_within(self, W: Tensor, error: float) -> Tensor:
        """A column's norm bounds its entries. Numbers that underflow lose as much as the least normal one has."""
        single, known = W.float(), torch.finfo(torch.float32)
        bound = (single.abs().double().add_(known.tiny / known.eps) @ self.column_norms).max().item()
        return self.forward(single if known.eps * bound <= error and not product_eps(single) else W)

    def backward(self, U: Tensor) -> Tensor:
        if U.dtype is self._X.dtype:
            return super().backward(U)
        total = U.new_zeros(len(U), self.d)
        for rows, block, _ in self._blocks(self._buffer):
            total.addmm_(U[:, rows], block)
        return total

    @cached_property
    @torch.inference_mode(False)
    def _buffer(self) -> Tensor:
        """BLAS is faster on more rows than stay in the nearest cache, but they must stay few beside X."""
        return self._room(min(4 * CHUNK if self._X.is_cpu else DEVICE_CHUNK, self._X.numel() // 4))
