"""Checks the options in `param_groups`. All groups make one problem, so they must agree on how to solve it."""

import dataclasses
import math
import numbers
import operator
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..engines.memory import Preferences
from ..methods.base import Settings
from ..protocol import Level

ENGINES = {"auto": Level.LINEAR} | {level.label: level for level in Level}
INTEGERS = {"max_iter": 0, "max_eval": 2, "order": 2}  # with their least values
POSITIVE = ("lipschitz", "radius", "M", "eta", "memory_budget")
NOT_NEGATIVE = ("tolerance_grad", "tolerance_change")
SWITCHES = ("shortcuts", "precondition")
REQUIRED = ("max_iter", "order", "sigma", "memory_budget", "engine", *SWITCHES)
CHECKED = {*INTEGERS, *POSITIVE, *NOT_NEGATIVE, *REQUIRED, "lr", "weight_decay", "maximize", "line_search_fn"}


def checked(group: dict[str, Any]) -> dict[str, Any]:
    """The options of one group that decide the solve, as plain Python values."""
    if group.get("weight_decay"):
        raise ValueError("weight_decay is not an option and would be ignored. Add the penalty to the closure's loss.")
    if group.get("maximize"):
        raise ValueError("maximize=True is not supported. Negate the closure's loss instead.")
    if "lr" in group and not _real("lr", group["lr"]) >= 0:
        raise ValueError(f"lr must not be negative, but it is {group['lr']}.")
    if group.get("line_search_fn") not in (None, "strong_wolfe"):
        raise ValueError(f"line_search_fn must be None or 'strong_wolfe', not {group['line_search_fn']!r}.")
    options = {}
    for name in (*INTEGERS, *POSITIVE, *NOT_NEGATIVE, *SWITCHES, "sigma", "engine"):
        if name in group:
            options[name] = None if group[name] is None and name not in REQUIRED else _value(name, group[name])
    lipschitz, M = options.get("lipschitz"), options.get("M")
    if lipschitz is not None and M is not None and lipschitz > M:
        raise ValueError(f"M must be at least lipschitz for the model to be convex, but {M} < {lipschitz}.")
    return options


def joint(groups: Sequence[dict[str, Any]]) -> dict[str, Any]:
    first, *others = map(checked, groups)
    for options in others:
        for name, value in first.items():
            if options.get(name) != value:
                raise ValueError(
                    f"{name} is {value} in one parameter group and {options.get(name)} in another. The groups make "
                    "one joint problem, so its options must be the same in all of them."
                )
    return first


class Options(NamedTuple):
    """The checked options of all groups, and the entries that they were read from."""

    chosen: dict[str, Any]
    settings: Settings
    preferences: Preferences
    entries: list[Any]


def read(groups: Sequence[dict[str, Any]], previous: Options | None) -> Options:
    """`previous` itself while the groups hold the very same immutable values."""
    entries = [item for group in groups for pair in group.items() if pair[0] in CHECKED for item in pair]
    if previous and len(entries) == len(previous.entries) and all(map(operator.is_, entries, previous.entries)):
        return previous
    chosen = joint(groups)
    immutable = all(item is None or isinstance(item, str | numbers.Number) for item in entries)
    return Options(chosen, settings(chosen), preferences(chosen), entries if immutable else [])


def settings(options: dict[str, Any]) -> Settings:
    return Settings(
        **{field.name: options[field.name] for field in dataclasses.fields(Settings) if field.name in options}
    )


def preferences(options: dict[str, Any]) -> Preferences:
    signature = zlib.crc32(repr(options).encode())
    return Preferences(
        ENGINES[options["engine"]], options["memory_budget"], options.get("precondition", True), signature
    )


def _value(name: str, value: Any) -> Any:
    if name == "engine":
        if not isinstance(value, str) or value not in ENGINES:
            raise ValueError(f"engine must be one of {', '.join(ENGINES)}, not {value!r}.")
        return value
    if name in SWITCHES:
        if isinstance(value, str) or value not in (True, False):
            raise TypeError(f"{name} must be True or False, not {value!r}.")
        return bool(value)
    if name in INTEGERS:
        return _integer(name, value)
    number = _real(name, value)
    if name == "sigma" and not 0 < number < 1:
        raise ValueError(f"sigma must lie strictly between 0 and 1, but it is {value}.")
    if name in POSITIVE and not (0 < number < math.inf or (name == "memory_budget" and number > 0)):
        raise ValueError(f"{name} must be positive and finite, but it is {value}.")
    if math.isnan(number):
        raise ValueError(f"{name} must be a number or None, but it is {value}.")
    return number if number >= 0 else None  # LBFGS's users switch a tolerance off with -1


def _integer(name: str, value: Any) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if operator.index(value) < INTEGERS[name]:
        why = ": one iteration needs an opening and a closing run of the closure" if name == "max_eval" else ""
        raise ValueError(f"{name} must be at least {INTEGERS[name]}, but it is {value}{why}.")
    return operator.index(value)


def _real(name: str, value: Any) -> float:
    if isinstance(value, bool | str | bytes) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(value)
