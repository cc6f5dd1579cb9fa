"""The module paths that pickles of format 1 name. They name `methods.base.Status` too, which has not moved."""

import sys
import types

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
