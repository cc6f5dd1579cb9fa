"""A tape: the operations that lead from the parameters to the loss, as a pure function."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .asserts import CROSS_ENTROPY, guarded


@dataclass(frozen=True, slots=True)
class Slot:
    """Stands, in a node's arguments, for a tensor that depends on the parameters. Theirs are the first slots."""

    index: int


@dataclass(slots=True)
class Node:
    name: str
    func: Callable[..., Any] | None  # None where the tape cannot follow; `name` then says why
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    inputs: list[int]
    outputs: list[int]
    shape: torch.Size  # of the first output
    in_place: bool = False
    detached: bool = False  # it ran under no_grad
    source: str = ""  # the user's line that ran it, such as "model.py:42"

    def run(self, values: dict[int, Tensor]) -> list[Tensor]:
        assert self.func is not None
        fill = lambda item: values[item.index] if type(item) is Slot else item
        args = mapped(self.args, fill)
        kwargs = {key: mapped(value, fill) for key, value in self.kwargs.items()}
        if self.in_place:  # on a copy, so that replaying changes nothing
            args = (args[0].clone(), *args[1:])
        result = self.func(*args, **kwargs)
        outputs = [args[0]] if self.in_place else list(tensors_in(result))
        return [output.detach() for output in outputs] if self.detached else outputs

    def places(self) -> list[tuple[int, int]] | None:
        """The position and the slot of each input, if this is a plain call with one result and no input elsewhere."""
        nested: list[Any] = []
        mapped([[item for item in self.args if type(item) is not Slot], list(self.kwargs.values())], nested.append)
        if self.in_place or self.detached or len(self.outputs) != 1 or any(type(item) is Slot for item in nested):
            return None
        return [(position, item.index) for position, item in enumerate(self.args) if type(item) is Slot]


@dataclass
class Tape:
    nodes: list[Node]
    roots: list[tuple[int, float]]  # the loss is the sum of weight * slot.sum()

    def pruned(self, given: Collection[int] = ()) -> Tape:
        """Only what the roots need, with the slots in `given` supplied from outside."""
        live, kept = {slot for slot, _ in self.roots}, []
        for node in reversed(self.nodes):
            if any(slot in live and slot not in given for slot in node.outputs):
                kept.append(node)
                live.update(node.inputs)
        return Tape(kept[::-1], self.roots)

    def needs(self) -> set[int]:
        """The slots that must be supplied."""
        used = {slot for node in self.nodes for slot in node.inputs} | {slot for slot, _ in self.roots}
        return used - {slot for node in self.nodes for slot in node.outputs}

    def gap(self) -> str | None:
        """Why the tape cannot be replayed, if it cannot."""
        return next((node.name for node in self.nodes if node.func is None), None)

    def detaches(self) -> bool:
        """Whether some value that the loss depends on is hidden from autograd."""
        return any(node.detached or node.name.rstrip("_") in ("detach", "data") for node in self.nodes)

    def replay(self, values: dict[int, Tensor]) -> Tensor:
        for node, places in self._plan:
            if places is None:
                values.update(zip(node.outputs, node.run(values), strict=True))
                continue
            args = list(node.args)
            for position, slot in places:
                args[position] = values[slot]
            result = node.func(*args, **node.kwargs)  # type: ignore[misc]
            values[node.outputs[0]] = result if isinstance(result, Tensor) else next(tensors_in(result))
        parts = [values[slot] if values[slot].dim() == 0 else values[slot].sum() for slot, _ in self.roots]
        parts = [part if weight == 1 else weight * part for part, (_, weight) in zip(parts, self.roots, strict=True)]
        return sum(parts[1:], parts[0])

    @functools.cached_property
    def _plan(self) -> list[tuple[Node, list[tuple[int, int]] | None]]:
        """A tape is replayed often, and is not changed once it has been."""
        safe = lambda node: replace(node, func=functools.partial(guarded, node.func))
        return [(safe(node) if node.name in CROSS_ENTROPY else node, node.places()) for node in self.nodes]


def mapped(item: Any, change: Callable[[Any], Any]) -> Any:
    """`item` with `change` applied to the leaves of its lists and tuples."""
    if type(item) in (tuple, list):
        return type(item)([mapped(part, change) if type(part) in (tuple, list) else change(part) for part in item])
    return change(item)


def address(tensor: Tensor) -> int | None:
    """That of its storage. A sparse tensor has none, and nor has a wrapper of torch.func's."""
    try:
        return tensor.untyped_storage().data_ptr()
    except RuntimeError:
        return None


def tensors_in(item: Any) -> Iterator[Tensor]:
    if isinstance(item, Tensor):
        yield item
    elif isinstance(item, tuple | list):
        for part in item:
            if isinstance(part, Tensor):
                yield part
            elif isinstance(part, tuple | list):
                yield from tensors_in(part)
