"""Splits the loss on a tape into a sum: known losses of layers, squares of parameters, and the rest."""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ..capture.parameters import Parameters
from ..capture.tape import Node, Slot, Tape
from .affine import RESHAPES, Affine, Known, argument, operation
from .families import Binomial, Family, Poisson, Softmax, Squared, Weight
from .layer import Selection

NORMS = {"norm", "linalg_norm", "linalg_vector_norm"}


class Split:
    """The loss is  constant + <ridge, x^2> / 2 + the `fits` + the weighted sums of the slots in `rest`."""

    def __init__(self, tape: Tape, known: Known, parameters: Parameters) -> None:
        self.constant = 0.0
        self.ridge = parameters.zeros()
        self.fits: list[tuple[Affine, Family]] = []
        self.rest: list[tuple[int, float]] = []
        self._known, self._dtype = known, parameters.dtype
        self._makers = {node.outputs[0]: node for node in tape.nodes if len(node.outputs) == 1}
        self._shapes = {slot: node.shape for slot, node in self._makers.items()}
        self._shapes |= {slot: p.shape for slot, p in enumerate(parameters.tensors)}
        self._weights: dict[int, float] = defaultdict(float)
        for slot, weight in tape.roots:
            self._weights[slot] += weight
        for slot, node in reversed(self._makers.items()):
            if slot in self._weights:
                weight = self._weights.pop(slot)
                if not (self._distribute(node, weight) or self._recognise(node, weight)):
                    self.rest.append((slot, weight))
        self.rest += self._weights.items()

    def _distribute(self, node: Node, weight: float) -> bool:
        """If the node is linear, hand its weight to its inputs."""
        name, args = operation(node), node.args
        if not args or any(slot not in self._shapes for slot in node.inputs) or node.kwargs.get("dtype"):
            return False
        if name == "stack" and all(type(item) is Slot for item in args[0]):
            shares = [(item, 1.0) for item in args[0]]
        elif name in ("sum", "mean") and type(args[0]) is Slot and self._shapes[args[0].index].numel():
            shares = [(args[0], 1.0 if name == "sum" else node.shape.numel() / self._shapes[args[0].index].numel())]
        elif name in RESHAPES | {"neg"} and type(args[0]) is Slot and not node.kwargs:
            shares = [(args[0], -1.0 if name == "neg" else 1.0)]
        elif node.kwargs or len(args) != 2:
            return False
        elif name in ("add", "sub") and node.shape.numel() == 1:  # apart, the sums of two vectors could cancel
            shares = [(args[0], 1.0), (args[1], 1.0 if name == "add" else -1.0)]
        elif name == "mul" and (factor := _scalar(args[0])) is not None:
            shares = [(args[1], factor)]
        elif name in ("mul", "div") and (factor := _scalar(args[1])):
            shares = [(args[0], factor if name == "mul" else 1 / factor)]
        else:
            return False
        if any(type(item) is not Slot and _scalar(item) is None for item, _ in shares):
            return False
        for item, share in shares:
            if type(item) is Slot:
                self._weights[item.index] += weight * share
            else:
                self.constant += weight * share * float(item)
        return True

    def _recognise(self, node: Node, weight: Weight) -> bool:
        """If the weighted sum of the node's entries has a closed form, take it."""
        name, args = operation(node), node.args
        if name == "mul" and len(args) == 2 and len(set(node.inputs)) == 1 and not isinstance(weight, Tensor):
            item, factor = args if type(args[0]) is Slot else args[::-1]
            if isinstance(factor, Tensor) and factor.layout is torch.strided and not factor.is_complex():
                inner = self._makers.get(item.index)
                if inner is None or inner.shape != node.shape:
                    return False
                return self._recognise(inner, weight * factor.to(self._dtype))
        if not args or not _usable(weight):
            return False
        if name == "square" or (name == "pow" and _scalar(argument(node, 1, "exponent")) == 2):
            return self._square(args[0], weight)
        if name in ("mul", "dot", "matmul") and len(args) == 2 and all(type(item) is Slot for item in args):
            return args[0] == args[1] and (name == "mul" or not node.shape) and self._square(args[0], weight)
        return self._loss(node, name, weight)

    def _square(self, item: Any, weight: Weight) -> bool:
        found, maker = self._value(item), self._maker(item)
        if maker is not None and _is_euclidean_norm(maker):
            found = self._value(maker.args[0])
        if isinstance(found, Selection):
            found.of(self.ridge).add_(weight, alpha=2)
            return True
        target = self.ridge.new_zeros(())
        if found is None and maker is not None and operation(maker) == "sub" and not maker.kwargs:
            target, found = maker.args[0], self._value(maker.args[1])
            if not (isinstance(found, Affine) and found.shape == maker.shape and self._is_data(target)):
                return False
        return isinstance(found, Affine) and self._fit(Squared, found, target, weight)

    def _loss(self, node: Node, name: str, weight: Weight) -> bool:
        """The losses of torch.nn.functional. They pass on all but input and target by keyword."""
        options, reduction = node.kwargs, node.kwargs.get("reduction")
        if len(node.args) != 2 or len(node.inputs) != 1 or reduction not in ("mean", "sum", "none"):
            return False
        if options.get("size_average") is not None or options.get("reduce") is not None:
            return False
        item, target = node.args
        if name == "nll_loss" and (maker := self._maker(item)) and operation(maker) == "log_softmax":
            if argument(maker, 1, "dim") not in (1, -1) or maker.kwargs.get("dtype") or not maker.args:
                return False
            name, item = "cross_entropy", maker.args[0]
        layer = self._value(item)
        if not isinstance(layer, Affine) or not isinstance(target, Tensor):
            return False
        if name == "cross_entropy":
            return self._cross_entropy(layer, target, options, weight)
        if target.shape != layer.shape or not self._is_data(target):
            return False
        if reduction == "mean":
            weight = weight / layer.shape.numel()
        if name == "binary_cross_entropy_with_logits" and not bool((target * (1 - target)).any()):
            if options.get("weight") is not None:
                weight = weight * options["weight"]
            if options.get("pos_weight") is not None:
                weight = weight * torch.where(target > 0, options["pos_weight"], 1.0)
            return self._fit(Binomial, layer, target, weight)
        if name == "poisson_nll_loss" and options.get("log_input") and not options.get("full"):
            return self._fit(Poisson, layer, target, weight)
        return name == "mse_loss" and options.get("weight") is None and self._fit(Squared, layer, target, weight)

    def _cross_entropy(self, layer: Affine, target: Tensor, options: dict[str, Any], weight: Weight) -> bool:
        if not layer.is_table or layer.block.outputs < 2 or target.dtype != torch.int64:
            return False
        if options.get("label_smoothing"):
            return False
        counted: Weight = 1.0
        ignored = target == options.get("ignore_index", -100)
        if bool(ignored.any()):
            target, counted = target.masked_fill(ignored, 0), (~ignored).to(self._dtype)
        if options.get("weight") is not None:
            counted = counted * options["weight"][target]
        if options["reduction"] == "mean":
            counted = counted / (counted.sum() if isinstance(counted, Tensor) else len(target))
        weight = weight * counted
        if isinstance(weight, Tensor):
            weight = weight.to(self._dtype).reshape(1, -1).expand(1, len(target))
        if _usable(weight):
            self.fits.append((layer, Softmax(target.unsqueeze(0), weight)))
        return _usable(weight)

    def _fit(self, family: type[Family], layer: Affine, target: Tensor, weight: Weight) -> bool:
        if not _usable(weight):
            return False
        if isinstance(weight, Tensor):
            weight = layer.arranged(weight.to(self._dtype))
        self.fits.append((layer, family(layer.arranged(target.to(self._dtype)), weight)))
        return True

    def _is_data(self, item: Any) -> bool:
        """Whether it is a constant that leaves the dtype of the loss as it is."""
        if not isinstance(item, Tensor) or item.layout is not torch.strided or item.dtype == torch.bool:
            return False
        return torch.promote_types(item.dtype, self._dtype) == self._dtype

    def _value(self, item: Any) -> Selection | Affine | None:
        return self._known.get(item.index) if type(item) is Slot else None

    def _maker(self, item: Any) -> Node | None:
        return self._makers.get(item.index) if type(item) is Slot else None


def _scalar(item: Any) -> float | None:
    if isinstance(item, Tensor):
        return float(item) if item.numel() == 1 and not item.is_complex() else None
    return float(item) if isinstance(item, int | float) else None


def _usable(weight: Weight) -> bool:
    """A negative weight would make the term concave."""
    return bool((weight >= 0).all()) if isinstance(weight, Tensor) else 0 <= weight < math.inf


def _is_euclidean_norm(node: Node) -> bool:
    name = operation(node)
    if name not in NORMS or not node.args or node.shape or node.kwargs.get("dtype"):
        return False
    power = argument(node, 1, "p" if name == "norm" else "ord")
    # linalg.norm(matrix, 2) is the spectral norm.
    return type(power) is not Slot and (power in (None, "fro") or (power == 2 and name != "linalg_norm"))
