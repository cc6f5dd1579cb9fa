"""What a run has learnt, in the state dict: its preconditioner, its pairs and its step sizes.

They only make a run faster. So they have a version of their own, and a release that changes them builds them again in
place of a migration.
"""

import dataclasses
from typing import Any

from torch import Tensor

from ..methods.bounded.method import ProximalState
from ..methods.default.shortcut import ModelState, ShortcutState
from ..methods.ending import Ending
from ..methods.kinks.method import Interior
from ..methods.kinks.quasi_newton import Descent
from ..methods.path import PenaltyPath
from ..precondition.dense import Cholesky
from ..precondition.factor import Factor, Part
from ..precondition.layers import Centred
from ..precondition.policy import PreconditionerMemory
from ..precondition.shared import Shared
from ..precondition.sparse import SparseFactor
from ..subproblem.limited_memory import Pairs
from .solver import Solver

VERSION = 3  # raise it with any change to the fields of these classes, or to their meaning
CLASSES = {
    kind.__name__: kind
    for kind in (
        *(ShortcutState, ProximalState, Interior, Descent, ModelState, Pairs, Ending, PenaltyPath),
        *(PreconditionerMemory, Factor, Part, Cholesky, Centred, Shared, SparseFactor),
    )
}


def dump(solver: Solver) -> dict[str, Any] | None:
    method = solver.method
    if method is None:
        return None
    saved = {"preconditioner": _packed(solver.preconditioner), "method": _packed(method.learnt)}
    return saved | {"version": VERSION, "dtype": str(method.state.x.dtype)}


def restore(solver: Solver, saved: dict[str, Any] | None) -> None:
    method = solver.method
    if method is not None and saved and (saved["version"], saved["dtype"]) == (VERSION, str(method.state.x.dtype)):
        solver.preconditioner, method.learnt = (
            _unpacked(saved[key], method.state.x) for key in ("preconditioner", "method")
        )


def _packed(item: Any) -> Any:
    """As plain containers, which `torch.load` reads with `weights_only`. Pairs are overwritten as a run goes on."""
    if dataclasses.is_dataclass(item):
        fields = {field.name: _packed(getattr(item, field.name)) for field in dataclasses.fields(item)}
        if isinstance(item, Pairs):
            fields = {name: part.clone() if isinstance(part, Tensor) else part for name, part in fields.items()}
        return {"class": type(item).__name__} | fields
    return [_packed(part) for part in item] if isinstance(item, list) else item


def _unpacked(item: Any, like: Tensor) -> Any:
    if isinstance(item, dict):
        return CLASSES[item["class"]](**{name: _unpacked(part, like) for name, part in item.items() if name != "class"})
    if isinstance(item, list):
        return [_unpacked(part, like) for part in item]
    return item.to(like.device) if isinstance(item, Tensor) else item
