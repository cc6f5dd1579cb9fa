"""Tensors as NumPy and SciPy see them, and back."""

from typing import Any

import numpy as np
import torch

from .sparse import shared_tensor, to_scipy


def as_array(data: Any) -> Any:
    """A tensor as an array or a SciPy CSR matrix, sharing its memory where it can. Anything else as it is."""
    if not isinstance(data, torch.Tensor):
        return data
    data = data.detach()
    if data.dtype in (torch.float16, torch.bfloat16):
        data = data.float()
    return data.numpy(force=True) if data.layout is torch.strided else to_scipy(data)


def as_tensor(array: np.ndarray) -> torch.Tensor:
    """On the array's memory, unless torch cannot describe its strides."""
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = np.ascontiguousarray(array)
    return shared_tensor(array)
