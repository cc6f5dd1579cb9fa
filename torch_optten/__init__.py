"""The optimal tensor method as a PyTorch optimizer. docs/api.md lists the public surface."""

from .methods.base import Status
from .optimizer import OptimalTensorOptimizer
from .record import Record

__all__ = ["OptimalTensorOptimizer", "Record", "Status"]
