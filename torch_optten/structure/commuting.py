"""Moves a selection below the entrywise function that it selects from: exp(t)[i] becomes exp(t[i]).

The two are equal, but only the second shows an affine tensor, t[i], whose entries the loss couples a few at a time.
"""

import dataclasses
from collections import defaultdict

from torch import Tensor

from ..capture.tape import Node, Slot
from .aten import AtenTape, Spec, is_entrywise
from .rules import is_affine

INDEXING = ("index", "index_select", "gather", "take", "embedding")


def selections_first(tape: AtenTape) -> AtenTape:
    """A selection that is only summed is left alone: it is a weight on the entries, which costs less."""
    if not any(node.name in INDEXING for node in tape.nodes):
        return tape
    affine, curved = tape.needs(), set[int]()
    for node in tape.nodes:
        if is_affine(node) and affine.issuperset(node.inputs):
            affine.update(node.outputs)
    for node in reversed(tape.nodes):
        if not is_affine(node) or not curved.isdisjoint(node.outputs):
            curved.update(node.inputs)
    chains: dict[int, list[Node]] = defaultdict(list)  # from an affine slot to each entrywise function of it alone
    nodes, specs = [], list(tape.specs)
    for node in tape.nodes:
        first, last = node.inputs[0] if len(node.inputs) == 1 else -1, node.outputs[0]
        if last not in affine and (first in affine or chains[first]) and _is_unary(node):
            chains[last] = [*chains[first], node]
        if node.name in INDEXING and is_affine(node) and last in curved and chains[first]:
            slot = chains[first][0].inputs[0]
            for step in [node, *chains[first]]:
                dtype = specs[slot if step is node else step.outputs[0]].dtype
                args = tuple(Slot(slot) if type(item) is Slot else item for item in step.args)
                outputs = [last if step is chains[first][-1] else len(specs)]
                specs += [] if outputs == [last] else [Spec(node.shape, dtype)]
                nodes.append(dataclasses.replace(step, args=args, inputs=[slot], outputs=outputs, shape=node.shape))
                slot = outputs[0]
        else:
            nodes.append(node)
    return AtenTape(AtenTape(nodes, tape.roots, specs).pruned().nodes, tape.roots, specs)


def _is_unary(node: Node) -> bool:
    """Whether it applies one function to every entry."""
    constants = [item for item in (*node.args, *node.kwargs.values()) if isinstance(item, Tensor)]
    plain = is_entrywise(node) and len(node.outputs) == 1 and not node.detached and not node.in_place
    return plain and not any(t.dim() for t in constants) and Slot not in map(type, node.kwargs.values())
