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
    nodes, seen = [root for root in roots if root is not None], {None, *roots}
    for node in nodes:  # the list grows, by each node once
        for child, _ in node.next_functions:
            if child not in seen:
                seen.add(child)
                nodes.append(child)
    free_saved_tensors(nodes)
