"""The module paths that pickles of format 1 name. They name `methods.base.Status` too, which has not moved."""

import sys
import types

import torch

from ..methods.base import Status
from ..ranks import WORLD, Ranks
from .record import Record

MODULES: dict[str, dict[str, object]] = {
    "torch_optten.record": {"Record": Record},
    "torch_optten.oracle": {"__path__": []},
    "torch_optten.oracle.ranks": {"Ranks": Ranks, "_world": lambda: WORLD},
}


def register_old_paths() -> None:
    for path, names in MODULES.items():
        vars(sys.modules.setdefault(path, types.ModuleType(path))).update(names)
    # torch.load(weights_only=True) knows an allowed class by its present path alone.
    old = [(Record, "torch_optten.record.Record"), (Status, "torch_optten.methods.base.Status")]
    torch.serialization.add_safe_globals(list(old))
