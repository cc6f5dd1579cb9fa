"""Finds, on a tape, the tensors that are views of the parameters, and those that are linear layers of them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..capture.parameters import Parameters
from ..capture.tape import Node, Slot, Tape
from .layer import Block, Selection

RESHAPES = {"view", "reshape", "squeeze", "unsqueeze", "flatten", "ravel", "contiguous", "clone"}
TRANSPOSES = {"T", "t", "mT"}
VIEWS = RESHAPES | TRANSPOSES | {"transpose", "permute", "getitem", "narrow", "select", "split", "chunk", "unbind"}
PRODUCTS = {"matmul", "mm", "mv", "sparse_mm", "spmm"}
SYNONYMS = {"iadd": "add", "radd": "add", "isub": "sub", "imul": "mul", "rmul": "mul", "truediv": "div"}
SYNONYMS |= {"itruediv": "div", "true_divide": "div", "multiply": "mul", "divide": "div", "negative": "neg"}


class Affine(NamedTuple):
    """A layer's (K, n) outputs, or their transpose if `rows_first`, reshaped to `shape`."""

    X: Tensor
    block: Block
    shape: torch.Size
    rows_first: bool
    offset: Tensor | None = None

    def arranged(self, constant: Tensor) -> Tensor:
        """A tensor that broadcasts to `shape`, as (K, n)."""
        K, full = self.block.outputs, constant.expand(self.shape)
        return full.reshape(-1, K).T.contiguous() if self.rows_first else full.reshape(K, -1)

    @property
    def is_table(self) -> bool:
        """Whether it is (n, K)."""
        return self.shape == (len(self.X), self.block.outputs) and self.rows_first


Known = dict[int, Selection | Affine]


def operation(node: Node) -> str:
    """One name for an operation's function, method, operator and in-place forms. Empty if no gradient flows."""
    name = node.name.strip("_")
    return "" if node.detached else SYNONYMS.get(name, name)


def argument(node: Node, position: int, name: str, default: Any = None) -> Any:
    return node.args[position] if position < len(node.args) else node.kwargs.get(name, default)


def find_affine(tape: Tape, parameters: Parameters, x: Tensor) -> Known:
    known: Known = {}
    for slot, (p, span) in enumerate(zip(parameters.tensors, parameters.spans, strict=True)):
        if p.dtype == x.dtype:
            known[slot] = _selection(x[span].view(p.shape), x)
    for node in tape.nodes:
        if not node.inputs or not all(slot in known for slot in node.inputs):
            continue
        name, first = operation(node), known[node.inputs[0]]
        if name in VIEWS and isinstance(first, Selection):
            known.update(_views(node, name, first, x))
        elif (found := _layer(node, name, known, x.dtype)) is not None:
            known[node.outputs[0]] = found
    return known


def _selection(view: Tensor, x: Tensor) -> Selection:
    return Selection(int(view.storage_offset() - x.storage_offset()), tuple(view.shape), view.stride())


def _views(node: Node, name: str, source: Selection, x: Tensor) -> Known:
    if len(node.inputs) > 1 or node.in_place:
        return {}
    if name in ("contiguous", "clone"):
        return {node.outputs[0]: source}
    try:
        views = node.run({node.inputs[0]: source.of(x)})
    except RuntimeError:  # a view of a contiguous copy need not be a view of the original
        return {}
    storage = x.untyped_storage().data_ptr()
    return {
        slot: _selection(view, x)
        for slot, view in zip(node.outputs, views, strict=True)
        if view.untyped_storage().data_ptr() == storage and view.dtype == x.dtype and view.numel()
    }


def _layer(node: Node, name: str, known: Known, dtype: torch.dtype) -> Affine | None:
    look = lambda item: known[item.index] if type(item) is Slot else item
    args = [look(item) for item in node.args]
    if name == "linear" and len(args) >= 2:
        layer = _product(args[0], args[1], node.shape, dtype, transposed=False)
        bias = look(argument(node, 2, "bias"))
        return layer if bias is None else _plus(layer, bias, node.shape, dtype)
    if node.kwargs or not args:
        return None
    if name in PRODUCTS and len(args) == 2:
        if isinstance(args[1], Tensor) and args[1].dim() == 2:
            return _product(args[1].t(), args[0], node.shape, dtype, transposed=False, rows_first=False)
        return _product(args[0], args[1], node.shape, dtype, transposed=True)
    if name in ("addmm", "addmv", "sparse_addmm") and len(args) == 3:
        return _plus(_product(args[1], args[2], node.shape, dtype, transposed=True), args[0], node.shape, dtype)
    if name == "add" and len(args) == 2:
        return _plus(args[0], args[1], node.shape, dtype) or _plus(args[1], args[0], node.shape, dtype)
    if name == "sub" and len(args) == 2 and isinstance(args[1], Tensor) and args[1].is_floating_point():
        return _plus(args[0], -args[1], node.shape, dtype)
    return _reshaped(args[0], name, args[1:], node.shape) if isinstance(args[0], Affine) else None


def _product(
    X: Any, W: Any, shape: torch.Size, dtype: torch.dtype, transposed: bool, rows_first: bool = True
) -> Affine | None:
    """X times the weights W, which are (K, d), or (d, K) if `transposed`."""
    if not isinstance(W, Selection) or len(W.shape) not in (1, 2):
        return None
    if type(X) not in (Tensor, torch.nn.Parameter) or X.dim() < 2 or X.dtype != dtype or not X.numel():
        return None
    if X.layout is not torch.strided and (X.dim() > 2 or X.dense_dim()):
        return None
    if len(W.shape) == 1:
        W = Selection(W.offset, (1, *W.shape), (1, *W.stride))
    elif transposed:
        W = Selection(W.offset, W.shape[::-1], W.stride[::-1])
    return Affine(X if X.dim() == 2 else X.flatten(0, -2), Block(W, None), shape, rows_first)


def _plus(layer: Any, other: Any, shape: torch.Size, dtype: torch.dtype) -> Affine | None:
    """The layer with a bias or a constant added."""
    if not isinstance(layer, Affine) or layer.shape != shape:
        return None
    if isinstance(other, Tensor) and other.dtype == dtype and other.layout is torch.strided:
        offset = layer.arranged(other)
        return layer._replace(offset=offset if layer.offset is None else layer.offset + offset)
    K = layer.block.outputs
    if not isinstance(other, Selection) or layer.block.bias is not None or math.prod(other.shape) != K:
        return None
    if K == 1:
        stride = 1
    elif layer.rows_first and shape[-1] == other.shape[-1] == K:
        stride = other.stride[-1]
    elif not layer.rows_first and len(shape) == 2 and other.shape == (shape[0], 1):
        stride = other.stride[0]
    else:
        return None
    return layer._replace(block=Block(layer.block.weight, Selection(other.offset, (K, 1), (stride, 1))))


def _reshaped(layer: Affine, name: str, rest: list[Any], shape: torch.Size) -> Affine | None:
    if shape.numel() != layer.shape.numel() or any(isinstance(item, torch.dtype) for item in rest):
        return None
    if name == "getitem":
        index = rest[0] if isinstance(rest[0], tuple) else rest
        plain = all(item is None or item is Ellipsis or type(item) in (int, slice) for item in index)
        return layer._replace(shape=shape) if plain else None
    if name in RESHAPES:
        return layer._replace(shape=shape)
    K = layer.block.outputs
    if name in TRANSPOSES and len(shape) == 2 and shape[0 if layer.rows_first else 1] == K:
        return layer._replace(shape=shape, rows_first=not layer.rows_first)
    return None
