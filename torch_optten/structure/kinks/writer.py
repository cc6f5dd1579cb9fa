"""Appends operations to a lowered tape. Those on constants alone are computed at once."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...capture.tape import Node, Slot, mapped
from ..affine import AffineSlots
from ..aten import Spec, aten
from ..forms import STORED_BYTES, as_matrix, source_form
from ..rules import RULES, Call

Value = Slot | Tensor


class NotConvex(Exception):
    """The tensor is not seen to be a maximum or a norm of affine maps."""


class Writer:
    def __init__(self, affine: AffineSlots) -> None:
        self.affine, self._tape = affine, affine.tape

    def shape(self, item: Value) -> torch.Size:
        return item.shape if isinstance(item, Tensor) else self._tape.specs[item.index].shape

    def maker(self, item: Any) -> Node | None:
        return self.affine.makers.get(item.index) if type(item) is Slot else None

    def is_affine(self, item: Any) -> bool:
        return type(item) is not Slot or item in self.affine

    def emit(self, func: Any, shape: Sequence[int], *args: Any) -> Value:
        inputs: dict[int, None] = {}
        mapped(args, lambda item: type(item) is Slot and inputs.setdefault(item.index))
        if not inputs:
            return func(*args)
        name, slot = func.overloadpacket.__name__, self._new(Spec(torch.Size(shape), self.affine.x.dtype))
        return self._append(Node(name, func, args, {}, list(inputs), [slot], torch.Size(shape)), 0)

    def again(self, result: Slot, given: Mapping[int, Value]) -> Value:
        """The operation that makes `result`, with these values in the place of some of its inputs."""
        node, specs = self.affine.makers[result.index], self._tape.specs
        fill = lambda item: given.get(item.index, item) if type(item) is Slot else item
        inputs = [item.index for slot in node.inputs if type(item := fill(Slot(slot))) is Slot]
        kwargs = {key: mapped(value, fill) for key, value in node.kwargs.items()}
        copy = dataclasses.replace(node, args=mapped(node.args, fill), kwargs=kwargs, inputs=[*dict.fromkeys(inputs)])
        position = node.outputs.index(result.index)
        if not inputs:
            return copy.run({})[position]
        copy.outputs = [self._new(specs[slot]) for slot in node.outputs]
        return self._append(copy, position)

    def expanded(self, item: Any, shape: Sequence[int]) -> Value:
        if type(item) is not Slot:
            return torch.as_tensor(item, dtype=self.affine.x.dtype, device=self.affine.x.device).expand(shape)
        return item if self.shape(item) == tuple(shape) else self.emit(aten.expand.default, shape, item, list(shape))

    def reshaped(self, item: Value, *shape: int) -> Value:
        return item if self.shape(item) == shape else self.emit(aten.reshape.default, shape, item, list(shape))

    def scaled(self, item: Value, factor: float | Tensor) -> Value:
        same = not isinstance(factor, Tensor) and factor == 1
        return item if same else self.emit(aten.mul.Tensor, self.shape(item), item, factor)

    def minus(self, a: Value, b: Value) -> Value:
        return self.emit(aten.sub.Tensor, torch.broadcast_shapes(self.shape(a), self.shape(b)), a, b)

    def table(self, item: Value, dims: Sequence[int] = ()) -> Value:
        """As (K, n), with the entries along `dims` in one column."""
        shape = self.shape(item)
        order = [*dims, *(d for d in range(len(shape)) if d not in dims)]
        if order != sorted(order):
            item = self.emit(aten.permute.default, [shape[d] for d in order], item, order)
        count = math.prod(shape[d] for d in dims)
        return self.reshaped(item, count, shape.numel() // count)

    def joined(self, tables: list[Value]) -> Value:
        """One above the other."""
        shape = (sum(self.shape(table)[0] for table in tables), self.shape(tables[0])[1])
        return tables[0] if len(tables) == 1 else self.emit(aten.cat.default, shape, tables, 0)

    def rows(self, table: Value, *shape: int) -> list[Value]:
        """Each row of a table, in this shape."""
        count, size = self.shape(table)
        each = [table] if count == 1 else [self.emit(aten.select.int, [size], table, 0, k) for k in range(count)]
        return [self.reshaped(row, *shape) for row in each]

    def summands(self, result: Slot) -> tuple[Tensor, Tensor]:
        """For the linear operation of one input that makes `result`: the places that each entry sums, as a column, and
        their coefficients, padded with zeros.
        """
        node, x, budget = self.affine.makers[result.index], self.affine.x, self.affine.budget
        zeros, position = self.affine.zeros(node.inputs[0]), node.outputs.index(result.index)
        if bool(node.run({node.inputs[0]: zeros})[position].any()):
            raise NotConvex
        identity = source_form(None, 0, tuple(zeros.shape), x.device)
        args = mapped(node.args, lambda item: identity if type(item) is Slot else item)
        form = RULES[node.name].build(Call(node, args, position, tuple(self.shape(result)), zeros.reshape(-1), budget))
        matrix = as_matrix(form, zeros.numel(), budget.left)
        matrix.eliminate_zeros()
        lengths = np.diff(matrix.indptr)
        budget.check(STORED_BYTES * len(lengths) * (longest := lengths.max(initial=1)))
        used = np.arange(longest) < lengths[:, None]
        places, shares = np.zeros(used.shape, np.int64), np.zeros(used.shape)
        places[used], shares[used] = matrix.indices, matrix.data
        return torch.from_numpy(places.T).to(x.device), torch.from_numpy(shares.T).to(x.device)

    def _new(self, spec: Spec) -> int:
        self._tape.specs.append(spec)
        return len(self._tape.specs) - 1

    def _append(self, node: Node, position: int) -> Slot:
        self._tape.nodes.append(node)
        self.affine.add(node)
        return Slot(node.outputs[position])


def reduced_dims(given: Any, rank: int) -> list[int]:
    """Those that a reduction's `dim` argument names."""
    return sorted(d % rank for d in ([given] if type(given) is int else given or range(rank))) if rank else []


def sign_of(constant: Any) -> int:
    """1 if no entry is negative, and -1 if none is positive."""
    if isinstance(constant, Tensor):
        values = constant if constant.layout is torch.strided else constant.to_sparse_coo().coalesce().values()
        least, most = (part.item() for part in torch.aminmax(values.double()))
    else:
        least = most = constant
    if least >= 0 or most <= 0:
        return 1 if least >= 0 else -1
    raise NotConvex
