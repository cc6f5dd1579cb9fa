"""Where a tensor is worked on, and when results are tensors."""

from typing import Any

import numpy as np
import sklearn
import torch
from torch import Tensor

from ..matrices.arrays import as_array


def fitting_device(name: str | torch.device | None, X: Any) -> torch.device:
    """The named device, which must compute in float64. Without a name, that of X if it does, or else the CPU."""
    if not name:
        return X.device if isinstance(X, Tensor) and _has_float64(X.device) else torch.device("cpu")
    if not _has_float64(name):
        raise ValueError(
            f"The fit is in float64, and device={name!r} is missing or has no float64, as Apple's MPS has none. "
            "Leave `device` out to fit on the CPU; X may stay where it is."
        )
    return torch.empty(0, device=name).device


def placed(X: Any, device: torch.device) -> Any:
    """A dense tensor that needs no trip to the host to reach `device` stays a tensor. Other tensors become arrays."""
    if not isinstance(X, Tensor) or X.is_cpu or device.type != X.device.type or X.layout is not torch.strided:
        return as_array(X)
    X = X.detach()
    if X.is_floating_point():
        return X if X.dtype is torch.float64 else X.float()
    return X if X.is_complex() else X.double()


def stand_in(X: Any) -> Any:
    """For a tensor, an array of its shape and type that takes no memory, on which scikit-learn can check those."""
    return np.broadcast_to(as_array(X.new_zeros(())), X.shape) if isinstance(X, Tensor) else X


def like(given: Any, result: Any) -> Any:
    """The result as a tensor beside `given`, if that is a tensor and scikit-learn's array API dispatch is on."""
    if not isinstance(given, Tensor) or not sklearn.get_config()["array_api_dispatch"]:
        return result
    result = np.asarray(result)
    if result.dtype.kind not in "biuf":  # labels that no tensor can hold
        return result
    if result.dtype == np.float64 and not _has_float64(given.device):
        result = result.astype(np.float32)
    return torch.from_numpy(result).to(given.device)


def _has_float64(device: str | torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device).exp()
    except (TypeError, RuntimeError, AssertionError, ImportError):  # each backend has its own
        return False
    return True
