"""A tape in float64. Inverting a Hessian loses digits, and on raw columns float32 has none to spare."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from .parameters import Parameters
from .placement import size_of
from .tape import Node, Tape, mapped, tensors_in

WIDER = dict.fromkeys([torch.bfloat16, torch.float16, torch.float32], torch.float64)
WIDER[torch.complex64] = torch.complex128
NARROWING = (Tensor.float, Tensor.half, Tensor.bfloat16)


def twins_of(parameters: Parameters, x: Tensor) -> Parameters:
    """Copies of the parameters at x, in float64."""
    return Parameters([_widened(part).clone().requires_grad_() for part in parameters.split(x)])


def in_double(tape: Tape, twins: Parameters, budget: float) -> Tape | None:
    """As `widened`, but also None if some operation still rounds to fewer digits."""
    if (double := widened(tape, budget)) is None:
        return None
    values = {slot: p.detach() for slot, p in enumerate(twins.tensors)}
    for node in double.nodes:
        values.update(zip(node.outputs, node.run(values), strict=True))
    return None if any(value.dtype in WIDER for value in values.values()) else double


def widened(tape: Tape, budget: float) -> Tape | None:
    """None if the copies of its constants would exceed `budget`."""
    constants = {id(t): t for node in tape.nodes for t in tensors_in([*node.args, *node.kwargs.values()])}
    narrow = {key: tensor for key, tensor in constants.items() if tensor.dtype in WIDER}
    if tape.gap() or 2 * sum(map(size_of, narrow.values())) > budget:
        return None
    copies = {key: _widened(tensor) for key, tensor in narrow.items()}

    def stand_in(item: Any) -> Any:
        return WIDER.get(item, item) if isinstance(item, torch.dtype) else copies.get(id(item), item)

    def wide(node: Node) -> Node:
        kwargs = {key: mapped(value, stand_in) for key, value in node.kwargs.items()}
        func = Tensor.double if node.func in NARROWING else node.func
        return dataclasses.replace(node, func=func, args=mapped(node.args, stand_in), kwargs=kwargs)

    return Tape(list(map(wide, tape.nodes)), tape.roots)


def _widened(tensor: Tensor) -> Tensor:
    return tensor.to(WIDER.get(tensor.dtype, tensor.dtype))
