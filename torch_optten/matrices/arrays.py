"""Tensors as NumPy and SciPy see them."""

from typing import Any

import torch

from .sparse import to_scipy


def as_array(data: Any) -> Any:
    """A tensor as an array or a SciPy CSR matrix, sharing its memory where it can. Anything else as it is."""
    if not isinstance(data, torch.Tensor):
        return data
    data = data.detach()
    if data.dtype in (torch.float16, torch.bfloat16):
        data = data.float()
    return data.numpy(force=True) if data.layout is torch.strided else to_scipy(data)
