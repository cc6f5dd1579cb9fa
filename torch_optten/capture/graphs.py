"""Walks on autograd's graph."""

from collections.abc import Callable
from typing import Any

from .internals import free_saved_tensors

MAX_GRAPH_NODES = 1_000_000


class StaleGraph(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The loss uses a tensor that was computed from the parameters outside the closure, so it cannot follow "
            "them. The closure is called at several points: do the whole forward pass inside it."
        )


def leads_to(start: Any, wanted: Callable[[Any], bool], dead_ends: set[Any]) -> bool:
    """Whether a `wanted` node lies at or below `start`. If none does, the nodes seen are added to `dead_ends`."""
    stack = [start]
    seen: set[Any] = set()
    for _ in range(MAX_GRAPH_NODES):
        if not stack:
            break
        node = stack.pop()
        if node is None or node in seen or node in dead_ends:
            continue
        if wanted(node):
            return True
        seen.add(node)
        stack.extend(child for child, _ in node.next_functions)
    dead_ends |= seen
    return False


def free(roots: list[Any]) -> None:
    """Drop the tensors that the graph below these nodes has saved, as its backward would have done."""
    seen: set[Any] = set()
    for root in roots:
        leads_to(root, lambda _: False, seen)
    for node in seen:
        free_saved_tensors(node)
