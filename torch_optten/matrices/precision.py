"""How exact a device's products and convolutions are. With TF32, those of float32 round their inputs to ten bits."""

from typing import Any

import torch
from torch import Tensor

SIDE = 64  # libraries keep full precision for tiny products
FINE = 1 + 2.0**-13  # float32 holds it, and TF32 does not
FINE_FOR_BFLOAT = 1 + 2.0**-9  # and TF32 holds this, which bfloat16 does not
TF32_EPS = 2.0**-10
SINGLE_RANGE = 1e12  # within this factor of 1, the squares of columns and of their coefficients are safe in float32


def product_eps(like: Tensor) -> float:
    """The rounding unit of a product's inputs if it is coarser than their dtype's, else 0.

    torch's setting only allows such products. Whether this device takes them is found by trying one.
    """
    if like.dtype is not torch.float32 or not may_be_coarse():
        return 0.0
    ones = like.new_ones(SIDE, SIDE)
    exact = lambda value: torch.mm(ones * value, ones)[0, 0].item() > SIDE
    return 0.0 if exact(FINE) else TF32_EPS if exact(FINE_FOR_BFLOAT) else torch.finfo(torch.bfloat16).eps


def convolution_eps(func: Any, device: torch.device, signal: Any, kernel: Any, args: Any, kwargs: Any) -> float:
    """The same for a convolution in float32 of these shapes. GPUs take TF32 by default, but not for every shape."""
    ones, weights = (torch.ones(shape, dtype=torch.float32, device=device) for shape in (signal, kernel))
    plain = func(ones, weights, None, *args, **kwargs)
    exact = lambda value: not torch.equal(func(ones * value, weights, None, *args, **kwargs), plain)
    return 0.0 if exact(FINE) else TF32_EPS if exact(FINE_FOR_BFLOAT) else torch.finfo(torch.bfloat16).eps


def may_be_coarse() -> bool:
    """Whether torch's settings allow float32 products to round their inputs."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # it was set for one backend, through the newer `fp32_precision`
        return True
