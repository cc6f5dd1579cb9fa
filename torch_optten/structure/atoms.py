"""Recognises the losses that have closed-form derivatives, from the operations that make them up.

Each is  sum(weight * (A(z) - target * z))  of an affine z, for the log-partition function A of its kind. So atoms of
one kind on one z add up to one atom, and so does a linear term in z, however the user split the formula.
"""

import enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..capture.tape import Node, Slot
from .affine import AffineSlots
from .families import Binomial, Family, Poisson, Softmax, Squared, Weight
from .forms import Form, compact
from .rules import argument
from .soft_families import LogSumExp, PartialLikelihood, SoftBinomial

RESHAPES = ("reshape", "squeeze", "unsqueeze", "alias", "clone")
SNAP_UNITS = 8.0  # a target within this many rounding units of 0 or 1 is that label


class Kind(enum.Enum):
    SQUARE = "squares"
    EXP = "an exponential (Poisson) loss"
    SOFTPLUS = "a logistic loss"
    LOGSUMEXP = "a log-sum-exp (softmax) loss"
    LOGCUMSUMEXP = "a partial likelihood"


class Atom(NamedTuple):
    kind: Kind
    slot: int
    weight: Weight  # tensors broadcast to the shape of z
    target: float | Tensor = 0.0
    dims: tuple[int, ...] = ()  # along which A couples the entries

    def plus(self, other: "Atom") -> "Atom | None":
        if (self.kind, self.slot, self.dims) != (other.kind, other.slot, other.dims):
            return None
        pull = self.weight * self.target + other.weight * other.target
        return self._replace(weight=self.weight + other.weight, target=0.0).plus_linear(-pull)

    def plus_linear(self, slope: Weight) -> "Atom | None":
        """The atom with <slope, z> added, if that is one."""
        if self.kind is Kind.SQUARE:
            return self if not isinstance(slope, Tensor) and slope == 0 else None
        if not isinstance(self.weight, Tensor):
            target = self.target - slope / self.weight
        else:
            shift = torch.where(torch.as_tensor(slope) == 0, 0.0, slope / self.weight)
            if not bool(shift.isfinite().all()):
                return None
            target = self.target - shift
        atom = self._replace(target=target)
        return atom if self.kind is not Kind.SOFTPLUS or _are_probabilities(target) else None


class Recogniser:
    def __init__(self, affine: AffineSlots) -> None:
        self._affine, self._specs = affine, affine.tape.specs

    def atom(self, slot: int, weight: Weight) -> Atom | None:
        """The atom that equals the weighted sum of the slot's entries, if there is one."""
        node = self._affine.makers[slot]
        if slot != node.outputs[0] or self._specs[slot].dtype not in (torch.float32, self._affine.x.dtype):
            return None
        atom = self._match(node, _uniform(weight.to(self._affine.x.dtype)) if isinstance(weight, Tensor) else weight)
        if atom is None or not (_least(atom.weight) >= 0 and (isinstance(atom.weight, Tensor) or atom.weight > 0)):
            return None  # a negative weight makes the term concave
        if atom.kind is not Kind.SOFTPLUS:
            return atom
        maker = self._affine.makers.get(atom.slot)
        if maker is not None and maker.name == "neg":  # softplus(-z) = softplus(z) - z
            atom = atom._replace(slot=maker.inputs[0], target=1 - atom.target)
        return atom if _are_probabilities(atom.target) else None

    def _match(self, node: Node, weight: Weight) -> Atom | None:
        name, args = node.name, node.args
        if (name == "pow" and _number(args[1]) == 2) or (name == "mul" and _same_slot(*args)):
            norm = self._maker(args[0], "linalg_vector_norm")
            if norm is not None and argument(norm, 1, "ord", 2) == 2 and not isinstance(weight, Tensor):
                return self._on(Kind.SQUARE, norm.args[0], weight)
            return self._on(Kind.SQUARE, args[0], weight)
        if name == "mul" and len(node.inputs) == 2:
            return self._product(node, weight)
        if name == "exp":
            return self._on(Kind.EXP, args[0], weight)
        if name == "softplus" and argument(node, 1, "beta", 1) == 1:
            return self._on(Kind.SOFTPLUS, args[0], weight)
        if name == "log_sigmoid_forward":
            return self._on(Kind.SOFTPLUS, args[0], -weight, 1.0)
        if name == "logaddexp" and any(_number(item) == 0 for item in args):
            return self._on(Kind.SOFTPLUS, args[_number(args[0]) == 0], weight)
        if name.startswith("binary_cross_entropy") and len(node.inputs) == 1 and isinstance(args[1], Tensor):
            return self._cross_entropy(node, weight)
        if name == "log1p" and (exp := self._maker(args[0], "exp")):
            return self._on(Kind.SOFTPLUS, exp.args[0], weight)
        if name == "log":
            return self._logarithm(args[0], weight)
        return self._coupled(node, args[0] if args else None, weight)

    def _product(self, node: Node, weight: Weight) -> Atom | None:
        """Two multiples of one tensor, as in `0.5 * w @ w`, make its square."""
        (z, first), (other, second) = map(self._unscaled, node.args)
        if z != other or any(self._specs[item.index].shape != node.shape for item in (z, *node.args)):
            return None
        return self._on(Kind.SQUARE, z, weight * first * second, shape=node.shape)

    def _unscaled(self, item: Slot) -> tuple[Slot, Weight]:
        """The tensor of which this one is a constant multiple, entry by entry, and the factor."""
        factor: Weight = 1.0
        for _ in self._specs:
            node = self._affine.makers.get(item.index)
            if node is None or item not in self._affine or node.name not in ("mul", "div", "neg"):
                break
            by = next((constant for constant in node.args if type(constant) is not Slot), -1.0)
            by = by.to_dense().to(self._affine.x) if isinstance(by, Tensor) else by
            item, factor = Slot(node.inputs[0]), factor / by if node.name == "div" else factor * by
        return item, _uniform(factor) if isinstance(factor, Tensor) else factor

    def _cross_entropy(self, node: Node, weight: Weight) -> Atom | None:
        z, target, scale = node.args[0], node.args[1].to(self._affine.x.dtype), argument(node, 2, "weight")
        weight = weight if scale is None else weight * scale.to(target.dtype)
        if node.name == "binary_cross_entropy":
            z, flipped = self._logistic(z)
            target = 1 - target if flipped else target
        elif (positive := argument(node, 3, "pos_weight")) is not None:
            mass = positive * target + (1 - target)
            weight, target = weight * mass, (positive * target / mass).nan_to_num_()
        return self._on(Kind.SOFTPLUS, z, weight, target, node.shape)

    def _logarithm(self, item: Slot, weight: Weight) -> Atom | None:
        shape = self._specs[item.index].shape
        if (z := self._one_plus_exp(item)) is not None:
            return self._on(Kind.SOFTPLUS, z, weight, shape=shape)
        z, flipped = self._logistic(item)
        if z is not None:
            return self._on(Kind.SOFTPLUS, z, -weight, 0.0 if flipped else 1.0, shape)
        inner = self._affine.makers.get(item.index)
        if inner is not None and inner.name == "_softmax":
            return self._coupled(inner, inner.args[0], weight, "_log_softmax")
        if inner is not None and inner.name in ("sum", "cumsum") and (exp := self._affine.makers.get(inner.inputs[0])):
            return self._coupled(inner, exp.args[0], weight, f"log{inner.name}exp") if exp.name == "exp" else None
        return None

    def _coupled(self, node: Node, z: Any, weight: Weight, name: str = "") -> Atom | None:
        name = name or node.name
        if name not in ("logsumexp", "_log_softmax", "logcumsumexp") or z not in self._affine:
            return None
        shape, given = self._specs[z.index].shape, argument(node, 1, "dim")
        dims = tuple(
            sorted(d % max(len(shape), 1) for d in ([given] if type(given) is int else given or range(len(shape))))
        )
        if not shape or all(shape[d] == 1 for d in dims):
            return None
        if name == "logcumsumexp":
            return Atom(Kind.LOGCUMSUMEXP, z.index, weight, dims=dims)
        if name == "logsumexp":
            kept = [1 if d in dims else size for d, size in enumerate(shape)]
            return Atom(
                Kind.LOGSUMEXP, z.index, weight.reshape(kept) if isinstance(weight, Tensor) else weight, dims=dims
            )
        each = weight if isinstance(weight, Tensor) else self._affine.x.new_full(shape, weight)
        return Atom(Kind.LOGSUMEXP, z.index, _uniform(each.sum(dims, keepdim=True).neg_()), dims=dims).plus_linear(each)

    def _logistic(self, item: Any) -> tuple[Slot | None, bool]:
        """The z of which this is sigmoid(z), or, if flipped, 1 - sigmoid(z)."""
        if node := self._maker(item, "sigmoid"):
            return node.args[0], False
        if (node := self._maker(item, "rsub", "sub")) and _number(node.args[node.name == "rsub"]) == 1:
            z, flipped = (
                self._logistic(node.args[node.name == "sub"]) if argument(node, 2, "alpha", 1) == 1 else (None, False)
            )
            return z, not flipped
        if (node := self._maker(item, "mul")) and _number(node.args[1]) == 1:  # Python's 1 / t
            return self._logistic(node.args[0])
        if node := self._maker(item, "reciprocal"):
            return self._one_plus_exp(node.args[0]), True
        if (node := self._maker(item, "div")) and (z := self._one_plus_exp(node.args[1])) and not node.kwargs:
            exp = self._maker(node.args[0], "exp")
            return (
                (z, False)
                if exp is not None and exp.args[0] == z
                else (z if _number(node.args[0]) == 1 else None, True)
            )
        return None, False

    def _one_plus_exp(self, item: Any) -> Slot | None:
        node = self._maker(item, "add")
        for a, b in (node.args[:2], node.args[1::-1]) if node and argument(node, 2, "alpha", 1) == 1 else ():
            if _number(b) == 1 and (exp := self._maker(a, "exp")):
                return exp.args[0]
        return None

    def _maker(self, item: Any, *names: str) -> Node | None:
        """The node that makes the item, looking through changes of shape, if it has one of these names."""
        for _ in self._specs:
            node = self._affine.makers.get(item.index) if type(item) is Slot else None
            if node is None or node.name not in RESHAPES:
                break
            item = node.args[0]
        return node if node is not None and node.name in names else None

    def _on(
        self, kind: Kind, z: Any, weight: Weight, target: Any = 0.0, shape: torch.Size | None = None
    ) -> Atom | None:
        """`weight` and `target` broadcast to `shape`, which is that of z or a reshaping of it."""
        if z not in self._affine:
            return None
        own = self._specs[z.index].shape
        tensors = [t.shape for t in (weight, target) if isinstance(t, Tensor)]
        whole = shape if shape is not None else tensors[0] if tensors else own
        if whole.numel() != own.numel():
            return None
        fitted = lambda t: t.expand(whole).reshape(own) if isinstance(t, Tensor) else t
        return Atom(kind, z.index, fitted(weight), fitted(target))


def arranged(
    atom: Atom, form: Form, offset: Tensor | None, x: Tensor
) -> tuple[Family, Form, Tensor | None, int, list[int]]:
    """The atom's family; and z's form, offset, number of rows and order of dimensions, in the family's layout."""
    shape, dims = form.shape, list(atom.dims)
    others = [d for d in range(len(shape)) if d not in dims]
    source = next((part for part in form.parts if part.source is not None), form.parts[0])
    others.sort(key=lambda d: -source.places.stride()[d])  # the order in which a layer gives them
    order = others + dims if atom.kind is Kind.LOGCUMSUMEXP else dims + others
    coupled = torch.Size(shape[d] for d in dims).numel()
    rows = form.size // coupled if atom.kind is Kind.LOGCUMSUMEXP else coupled
    if not dims and source.source is not None and source.source.size == form.size:
        rows = source.source.W.shape[0]
    table = lambda t: t.to(x.dtype).expand(shape).permute(order).reshape(rows, -1)
    weight = table(atom.weight) if isinstance(atom.weight, Tensor) else atom.weight
    target = table(atom.target if isinstance(atom.target, Tensor) else x.new_tensor(atom.target))
    offset = None if offset is None else table(offset).contiguous()
    family: Family
    if atom.kind is Kind.LOGSUMEXP:
        family = _softmax(target, weight[:1].contiguous() if isinstance(weight, Tensor) else weight)
    else:
        weight, target = weight.contiguous() if isinstance(weight, Tensor) else weight, target.contiguous()
        if atom.kind is Kind.SQUARE:
            family, offset = Squared(target if offset is None else -offset, weight), None
        elif atom.kind is Kind.SOFTPLUS:
            labels = target.round()
            hard = (target - labels).abs_().max() <= SNAP_UNITS * torch.finfo(x.dtype).eps
            family = Binomial(labels, weight) if hard else SoftBinomial(target, weight)
        else:
            family = (Poisson if atom.kind is Kind.EXP else PartialLikelihood)(target, weight)
    return family, form.moved(lambda t: t.permute(order)), offset, rows, order


def _softmax(target: Tensor, weight: Weight) -> Family:
    count = int(compact(target).count_nonzero())
    if count == 0:
        return LogSumExp(target[:1], weight)
    if count <= target.shape[1]:
        largest, labels = target.max(0, keepdim=True)
        counted = weight > 0 if isinstance(weight, Tensor) else torch.ones_like(largest, dtype=torch.bool)
        hard = (largest - 1).abs_() <= SNAP_UNITS * torch.finfo(target.dtype).eps
        if count == int(counted.sum()) and torch.equal(hard, counted) and target.stride(0):
            return Softmax(labels, weight)
    return LogSumExp(target.contiguous(), weight)


def _are_probabilities(target: float | Tensor) -> bool:
    if not isinstance(target, Tensor):
        return 0 <= target <= 1
    (least, most), slack = torch.aminmax(compact(target)), SNAP_UNITS * torch.finfo(target.dtype).eps
    return bool(least >= -slack and most <= 1 + slack)


def _uniform(weight: Tensor) -> Weight:
    least, most = torch.aminmax(compact(weight))
    return least.item() if least == most else weight


def _least(weight: Weight) -> float:
    return compact(weight).min().item() if isinstance(weight, Tensor) else weight


def _same_slot(a: Any, b: Any) -> bool:
    return type(a) is Slot and type(b) is Slot and a == b


def _number(item: Any) -> float | None:
    """The one value of a constant, if it has only one."""
    if isinstance(item, Tensor) and item.layout is torch.strided and item.numel() and not item.is_complex():
        item = _uniform(item)
    return float(item) if isinstance(item, int | float) else None
