"""Puts a tape on one device, where the closure used several or the optimizer cannot work on the closure's."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from .tape import Node, Tape, mapped, tensors_in

MOVES = {"to", "type", "type_as", "cpu", "cuda", "xpu", "mtia"}  # the methods that may take a tensor to another device
SCATTERED = "the closure's data is on several devices, and a copy on one would not fit in memory_budget"


def placed(tape: Tape, device: torch.device, budget: float) -> Tape:
    """With its constants on `device`. If copying them would take more than `budget` bytes, the tape has a gap."""
    constants = {id(t): t for node in tape.nodes for t in tensors_in([*node.args, *node.kwargs.values()])}
    away = {key: tensor for key, tensor in constants.items() if tensor.device != device}
    if sum(map(size_of, away.values())) > budget:
        return Tape([Node(SCATTERED, None, (), {}, [], [slot], torch.Size()) for slot, _ in tape.roots], tape.roots)
    copies = {key: tensor.to(device) for key, tensor in away.items()}

    def moved(node: Node) -> Node:
        def stand_in(item: Any) -> Any:
            if isinstance(item, torch.device) or (node.name == "to" and type(item) in (str, int)):
                return device
            return copies.get(id(item), item)

        kwargs = {key: device if key == "device" else mapped(value, stand_in) for key, value in node.kwargs.items()}
        return dataclasses.replace(node, args=mapped(node.args, stand_in), kwargs=kwargs)

    return Tape(list(map(moved, tape.nodes)), tape.roots)


def size_of(tensor: Tensor) -> int:
    """In bytes."""
    if tensor.is_sparse or tensor.layout in (torch.sparse_csr, torch.sparse_csc):
        return (tensor.coalesce() if tensor.is_sparse else tensor).values().numel() * (tensor.element_size() + 16)
    return tensor.numel() * tensor.element_size()
