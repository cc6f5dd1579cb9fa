"""Brings what earlier formats stored under the state dict's own key up to the present format."""

from collections.abc import Callable
from typing import Any

Saved = dict[str, Any]


def _from_1(saved: Saved) -> Saved:
    """Format 1 kept no closing run, and had other names for the engines' memory."""
    engines = {"tape_agrees" if name == "guided" else name: value for name, value in saved["ladder"].items()}
    kept = {key: value for key, value in saved.items() if key != "ladder"}
    solver = saved["solver"] | {"idle_steps": 0, "changing": False}
    return kept | {"format_version": 2, "engines": engines, "solver": solver, "closing": None}


MIGRATIONS: dict[int, Callable[[Saved], Saved]] = {1: _from_1}  # from each version to the next


def migrated(saved: Saved) -> Saved:
    """`saved` itself is not modified."""
    for version, migrate in MIGRATIONS.items():
        if saved["format_version"] == version:
            saved = migrate(saved)
    return saved
