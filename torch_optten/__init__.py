"""The optimal tensor method as a PyTorch optimizer. docs/api.md lists the public surface."""

import importlib
from typing import Any

from . import baselines, constants
from .methods.base import Status
from .monitor import ProgressBar, TensorBoardMonitor
from .optimizer import OptimalTensorOptimizer
from .record import Record

__all__ = ["OptimalTensorOptimizer", "ProgressBar", "Record", "Status", "TensorBoardMonitor", "baselines", "constants"]


def __getattr__(name: str) -> Any:
    if name == "estimators":  # on demand, since it needs scikit-learn
        return importlib.import_module(".estimators", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
