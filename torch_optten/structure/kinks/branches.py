"""Reads a choice by a comparison as a maximum: `where(e > 0, q * e, (q - 1) * e)`, `z * (z > 0)` or `z * z.sign()`.

The tensor is computed again with the comparison always true, and always false. It is the maximum of the two if their
difference is a multiple of what was compared, by a factor that is not negative.
"""

import torch
from torch import Tensor

from ...capture.tape import Node, Slot
from ...protocol import probe_vector
from ..aten import is_entrywise
from ..atoms import RESHAPES
from .writer import NotConvex, Value, Writer

COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "sign": 1, "sgn": 1}  # the sign of a - b where each is true
PROBE_SCALES = (1e-3, 1.0, 1e3)  # so that the probes fall on both sides of a threshold of any size
AGREEMENT = 1e-9  # between the two sides of that proportion, which differ only by rounding in float64


def branches(writer: Writer, result: Slot, sign: int) -> list[Value]:
    """Two tensors of which `result` is the maximum, or with a negative `sign` the minimum."""
    chain = _chain(writer, result)
    test = next((node for node in reversed(chain) if node.name in COMPARISONS), None)
    if test is None or test.shape.numel() != writer.shape(result).numel():
        raise NotConvex
    first, second = (*test.args, 0.0)[:2]
    compared = writer.minus(writer.expanded(first, test.shape), writer.expanded(second, test.shape))
    above, below = (_given(writer, chain, test, side) for side in (1, -1))
    differences, distances = _probed(writer, [writer.minus(above, below), compared])
    best = distances.abs().argmax(0, keepdim=True)
    factor = (differences.gather(0, best) / distances.gather(0, best)).nan_to_num_(0.0)
    sizes = _probed(writer, [above, below]).abs_().sum(0) + (factor * distances).abs_()
    if not bool((((differences - factor * distances).abs_() <= AGREEMENT * sizes) & (sign * factor >= 0)).all()):
        raise NotConvex
    return [above, below]


def _chain(writer: Writer, result: Slot) -> list[Node]:
    """The entrywise operations that lead to the result, as far down as comparisons and affine tensors."""
    found, stack = dict[int, Node](), [result.index]
    while stack:  # each slot is expanded once
        node = writer.affine.makers.get(slot := stack.pop())
        if node and slot not in found and slot not in writer.affine and (is_entrywise(node) or node.name in RESHAPES):
            found[slot] = node
            stack += [] if node.name in COMPARISONS else node.inputs
    return [found[slot] for slot in sorted(found)]


def _given(writer: Writer, chain: list[Node], test: Node, side: int) -> Value:
    """The chain's result where the compared difference has this sign."""
    x, (first, second) = writer.affine.x, (*test.args, 0.0)[:2]
    outcome = x.new_tensor(side) if test.name in ("sign", "sgn") else x.new_tensor(side) == COMPARISONS[test.name]
    values: dict[int, Value] = {test.outputs[0]: outcome.expand(test.shape)}
    for node in chain:
        if node.name == "abs" and node.args[0] == first and type(second) in (int, float) and second == 0:
            values[node.outputs[0]] = writer.scaled(node.args[0], side)
        elif not values.keys().isdisjoint(node.inputs):
            values[node.outputs[0]] = writer.again(Slot(node.outputs[0]), values)
    return values[chain[-1].outputs[0]]


def _probed(writer: Writer, items: list[Value]) -> Tensor:
    """(items, probes, entries). Only operations that are defined everywhere may run at random points."""
    affine, found = writer.affine, []
    if any(type(item) is Slot and not affine.is_piecewise_linear(item.index) for item in items):
        raise NotConvex
    for seed, scale in enumerate(PROBE_SCALES):
        x, known = probe_vector(affine.x, seed) * scale, dict[int, Tensor]()
        values = [item if isinstance(item, Tensor) else affine.value(item.index, x, known) for item in items]
        found.append(torch.stack([value.reshape(-1).to(x.dtype) for value in values]))
    return torch.stack(found, 1)
