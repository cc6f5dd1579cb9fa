"""Brings what earlier formats stored under the state dict's own key up to the present format."""

from collections.abc import Callable
from typing import Any

Saved = dict[str, Any]
MEMORY_OF_3 = {
    "DefaultMethod": ("lipschitz", "radius", "stage", "credit", "price"),
    "BoundedMethod": ("low", "high", "l1"),
}


def _from_1(saved: Saved) -> Saved:
    """Format 1 kept no closing run, and had other names for the engines' memory."""
    engines = {"tape_agrees" if name == "guided" else name: value for name, value in saved["ladder"].items()}
    kept = {key: value for key, value in saved.items() if key != "ladder"}
    solver = saved["solver"] | {"idle_steps": 0, "changing": False}
    return kept | {"format_version": 2, "engines": engines, "solver": solver, "closing": None}


def _from_2(saved: Saved) -> Saved:
    """Format 2 kept a method's own memory in one dict with what it had learnt. The latter is learnt again."""
    method = saved["method"]
    if method is not None:
        sequence = {name: value for name, value in method["sequence"].items() if name not in ("loss_scale", "x_scale")}
        memory = method["memory"]
        if method["name"] in MEMORY_OF_3:
            memory = {name: value for name, value in memory.items() if name in MEMORY_OF_3[method["name"]]}
        method = method | {"sequence": sequence, "memory": memory}
    kept = {key: value for key, value in saved.items() if key != "preconditioner"}
    return kept | {"format_version": 3, "method": method, "learnt": None}


MIGRATIONS: dict[int, Callable[[Saved], Saved]] = {1: _from_1, 2: _from_2}  # from each version to the next


def migrated(saved: Saved) -> Saved:
    """`saved` itself is not modified."""
    for version, migrate in MIGRATIONS.items():
        if saved["format_version"] == version:
            saved = migrate(saved)
    return saved
