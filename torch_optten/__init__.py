"""The optimal tensor method as a PyTorch optimizer. docs/api.md lists the public surface."""

import importlib
from typing import Any

from . import baselines, constants
from .driver.legacy import register_old_paths
from .driver.record import Record
from .methods.base import Status
from .monitor import ProgressBar, TensorBoardMonitor
from .optimizer import OptimalTensorOptimizer

__all__ = ["OptimalTensorOptimizer", "ProgressBar", "Record", "Status", "TensorBoardMonitor", "baselines", "constants"]

for _public in (OptimalTensorOptimizer, ProgressBar, Record, Status, TensorBoardMonitor):
    _public.__module__ = __name__  # so that pickles name the public path
register_old_paths()


def __getattr__(name: str) -> Any:
    if name == "estimators":  # on demand, since it needs scikit-learn
        return importlib.import_module(".estimators", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
