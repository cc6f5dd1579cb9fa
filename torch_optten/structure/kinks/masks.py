"""Rewrites the uses of a mask that comes from the parameters, so that no shape depends on them."""

import dataclasses
from collections import defaultdict

import torch
from torch import Tensor

from ...capture.tape import Node, Slot, Tape, mapped

TESTS = {"gt", "ge", "lt", "le", "greater", "less", "greater_equal", "less_equal", "sign", "sgn"}


def without_masks(tape: Tape) -> Tape:
    """`z[mask] = 0` becomes `masked_fill`, and `z[mask].sum()` a sum of `where`. A `detach` before a test goes."""
    makers, users, nodes = dict[int, Node](), defaultdict[int, list[Node]](list), []
    for node in tape.nodes:
        for slot in node.inputs:
            users[slot].append(node)

    def made_by(item: object, names: set[str]) -> Node | None:
        node = makers.get(item.index) if type(item) is Slot else None
        return node if node is not None and node.name.strip("_") in names else None

    def attached(item: object) -> object:
        return detach.args[0] if (detach := made_by(item, {"detach", "data"})) else item

    for node in tape.nodes:
        masked = len(node.args) > 1 and made_by(node.args[1], TESTS) is not None
        if node.name.strip("_") in TESTS:
            args = mapped(node.args, attached)
            inputs = list(dict.fromkeys(item.index for item in args if type(item) is Slot))
            node = node if node.kwargs else dataclasses.replace(node, args=args, inputs=inputs, detached=False)
        elif node.name == "__setitem__" and masked and type(node.args[2]) in (int, float):
            node = dataclasses.replace(node, name="masked_fill", func=_filled, in_place=False)
        elif node.name == "__getitem__" and masked and all(map(_sums_all, users[node.outputs[0]])):
            node = dataclasses.replace(node, name="where", func=_kept)
        makers.update(dict.fromkeys(node.outputs, node))
        nodes.append(node)
    return Tape(nodes, tape.roots).pruned()


def _sums_all(node: Node) -> bool:
    return node.name == "sum" and len(node.args) == 1 and not node.kwargs


def _aligned(mask: Tensor, z: Tensor) -> Tensor:
    """An index applies to the first dimensions."""
    return mask if mask.dim() == z.dim() else mask.reshape(*mask.shape, *[1] * (z.dim() - mask.dim()))


def _filled(z: Tensor, mask: Tensor, value: float) -> Tensor:
    return z.masked_fill(_aligned(mask, z), value)


def _kept(z: Tensor, mask: Tensor) -> Tensor:
    return torch.where(_aligned(mask, z), z, 0.0)
