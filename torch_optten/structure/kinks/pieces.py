"""Recognises kinks by meaning. A convex piecewise linear tensor is held as the list of its affine pieces.

`abs` gives z and -z, `relu` and `maximum` join lists, and an affine operation that keeps the order goes into each
piece. Where the list would grow long, or a norm is inside a kink, a new variable stands for the tensor, and a
constraint keeps it above. That changes no minimum, since the loss rises with the variable.
"""

import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...capture.tape import Node, Slot
from ...cones import Kind
from ..aten import aten, is_entrywise
from ..atoms import RESHAPES
from ..families import Weight
from ..forms import STORED_BYTES
from ..rules import RULES, SELECTIONS, VIEWS, argument, is_affine
from .branches import branches
from .writer import NotConvex, Value, Writer, reduced_dims, sign_of

MAX_PIECES = 8  # of a sum of kinks, whose pieces multiply
MAX_GUARD = 1e-8  # a constant under a root that is no larger only guards against NaN. A larger one smooths the kink.
JOINS = {"relu": 1, "clamp_min": 1, "maximum": 1, "fmax": 1, "clamp_max": -1, "minimum": -1, "fmin": -1}
EXTREMES = {"amax": 1, "max": 1, "amin": -1, "min": -1}
# Besides entrywise operations, these make each entry from one entry of each input:
PLACING = {*VIEWS, *SELECTIONS, "cat", "stack", "constant_pad_nd", "tril", "triu", "diag_embed", "__setitem__()"}
INCREASING = {"sum", "mean", "cumsum", "index_add", "scatter_add", "index_put", "avg_pool2d", "where", "masked_fill"}


class Table(NamedTuple):
    """The rows of one kink or constraint, as an affine (K, n) tensor."""

    kind: Kind
    slot: int
    weight: Weight = 1.0
    source: str = ""
    variable: int | None = None  # the slot of the new variable that this constraint keeps high


Parts = tuple[list[Table], list[tuple[Value, Weight]]]


class Pieces:
    def __init__(self, writer: Writer) -> None:
        self._writer, self.constraints = writer, list[Table]()
        self._known: dict[tuple[int, int], list[Value]] = {}

    def root(self, result: Any, weight: Weight) -> Parts:
        """The weighted sum of the result's entries, as kinks plus weighted sums of affine tensors."""
        if self._writer.is_affine(result):
            return [], [(result, weight)]
        w, sign, node = self._writer, sign_of(weight), self._node(result)
        each = (weight * sign).reshape(1, -1) if isinstance(weight, Tensor) else weight * sign
        if sign > 0 and (table := self._normed(node)) is not None:
            return [self._table(Kind.NORM, table, each, node)], []
        if node.name in EXTREMES and result.index == node.outputs[0]:
            return [self._table(Kind.MAX, w.scaled(self._candidates(node, sign), sign), each, node)], []
        if node.name in ("sort", "topk") and result.index == node.outputs[0]:
            return self._ranked(node, w.affine.x.new_ones(node.shape) * weight, sign)
        *others, last = pieces = sorted(self.of(result, sign), key=lambda piece: isinstance(piece, Tensor))
        if len(pieces) > 2:
            return [self._table(Kind.MAX, w.scaled(w.joined(list(map(w.table, pieces))), sign), each, node)], []
        hinges = [w.table(w.scaled(w.minus(other, last), sign)) for other in others]
        return [self._table(Kind.HINGE, hinge, each, node) for hinge in hinges], [(last, weight)]

    def of(self, item: Any, sign: int) -> list[Value]:
        """Affine tensors of which the item is the maximum, or with a negative `sign` the minimum."""
        if self._writer.is_affine(item):
            return [item]
        if (item.index, sign) not in self._known:
            shape = self._writer.shape(item)
            self._known[item.index, sign] = [self._writer.expanded(piece, shape) for piece in self._of(item, sign)]
        return self._known[item.index, sign]

    def forget(self, constraints: int) -> None:
        """Keep only so many of the constraints, and nothing that may rest on the others."""
        del self.constraints[constraints:]
        self._known.clear()

    def _of(self, result: Slot, sign: int) -> list[Value]:
        w, node = self._writer, self._node(result)
        name, args, shape = node.name, node.args, w.shape(result)
        if is_affine(node) and node.outputs[0] not in w.affine.refused:
            return self._through_affine(result, node, sign)
        if result.index != node.outputs[0]:
            raise NotConvex
        if name == "pow" and _is_number(args[1], 1):
            return self.of(args[0], sign)
        if name == "abs" and self._is_nonnegative(args[0]):
            return self.of(args[0], sign)
        if name == "abs" and sign > 0 and w.is_affine(args[0]):
            return [args[0], w.scaled(args[0], -1.0)]
        if name == "leaky_relu" and sign == (1 if (slope := argument(node, 1, "negative_slope", 0.01)) <= 1 else -1):
            return self.of(args[0], sign) + [w.scaled(p, slope) for p in self.of(args[0], sign * sign_of(slope))]
        if (joined := _joined(node, sign)) is not None:
            return [piece for item in joined for piece in self.of(item, sign)]
        if name in EXTREMES:
            count, rows = w.shape(table := self._candidates(node, sign))
            return w.rows(table, *shape) if count <= rows else [w.reshaped(self._bound(table, sign, node), *shape)]
        if sign > 0 and (guarded := self._guarded_root(node)) is not None:
            return self.of(guarded, sign)
        if sign > 0 and (normed := self._normed(node)) is not None:
            variable = w.affine.new_variable((1, shape.numel()))
            cone = self._table(Kind.LORENTZ, w.joined([variable, normed]), 1.0, node)
            self.constraints.append(cone._replace(variable=variable.index))
            return [w.reshaped(variable, *shape)]
        return [piece for branch in branches(w, result, sign) for piece in self.of(branch, sign)]

    def _through_affine(self, result: Slot, node: Node, sign: int) -> list[Value]:
        w = self._writer
        signs = {slot: sign * _direction(node, slot) for slot in node.inputs if slot not in w.affine}
        choices = [self.of(Slot(slot), own) for slot, own in signs.items()]
        distributes = (
            is_entrywise(node) or node.name in PLACING or node.shape.numel() == w.shape(choices[0][0]).numel() == 1
        )
        if not distributes or (len(choices) > 1 and math.prod(map(len, choices)) > MAX_PIECES):
            choices = [[self._single(Slot(slot), own)] for slot, own in signs.items()]
        return [w.again(result, dict(zip(signs, choice, strict=True))) for choice in itertools.product(*choices)]

    def _single(self, item: Any, sign: int) -> Value:
        """One affine tensor that stands for the item."""
        w, pieces = self._writer, self.of(item, sign)
        if len(pieces) > 1:
            bound = self._bound(w.joined(list(map(w.table, pieces))), sign, self._node(item))
            pieces = self._known[item.index, sign] = [w.reshaped(bound, *w.shape(item))]
        return pieces[0]

    def _bound(self, table: Value, sign: int, node: Node) -> Value:
        """A new (1, n) tensor above each column of the table, or with a negative `sign` below."""
        w = self._writer
        variable = w.affine.new_variable((1, w.shape(table)[1]))
        room = self._table(Kind.POSITIVE, w.minus(variable, w.scaled(table, sign)), 1.0, node)
        self.constraints.append(room._replace(variable=variable.index))
        return w.scaled(variable, sign)

    def _candidates(self, node: Node, sign: int) -> Value:
        """The table of whose columns the node takes the largest or the least."""
        if EXTREMES[node.name] != sign or len(node.inputs) > 1:
            raise NotConvex
        dims = reduced_dims(argument(node, 1, "dim"), len(self._writer.shape(node.args[0])))
        return self._writer.joined([self._writer.table(piece, dims) for piece in self.of(node.args[0], sign)])

    def _ranked(self, node: Node, weight: Tensor, sign: int) -> Parts:
        """Weights that fall with the rank make a sum of sums of the k largest, and each of those is the least, over t,
        of  k t + sum(relu(z - t)).
        """
        w, z, is_sort = self._writer, node.args[0], node.name == "sort"
        dim = argument(node, 2 - is_sort, "dim", -1) % max(len(node.shape), 1)
        descending = argument(node, 2, "descending", False) if is_sort else argument(node, 3, "largest", True)
        count, columns = w.shape(table := w.scaled(w.table(z, [dim]), sign))
        shares = (weight * sign).movedim(dim, 0).reshape(-1, columns)
        shares = torch.nn.functional.pad(shares, (0, 0, 0, count - len(shares)))
        shares = shares if descending == (sign > 0) else shares.flip(0)
        drops = shares[:-1] - shares[1:]
        rank, column = drops.nonzero().unbind(1)
        if bool((drops < 0).any()) or not len(rank):
            raise NotConvex
        w.affine.budget.check(STORED_BYTES * MAX_PIECES * count * len(rank))
        level, drops = w.affine.new_variable((1, len(rank))), drops[rank, column]
        own = w.emit(aten.index_select.default, shape := (count, len(rank)), table, 1, column)
        tables, linear = self.root(w.emit(aten.relu.default, shape, w.minus(own, level)), drops.expand(shape))
        more = self.root(table, shares[-1:].expand(count, columns)) if bool(shares[-1].any()) else ([], [])
        return tables + more[0], [*linear, *more[1], (level, (drops * (rank + 1))[None])]

    def _normed(self, node: Node) -> Value | None:
        """The table of whose columns the node takes the 2-norms, if it does."""
        w = self._writer
        if node.name == "linalg_vector_norm" and argument(node, 1, "ord", 2) == 2:
            return w.table(self._magnitude(node.args[0]), self._dims(node, 2))
        if node.name == "hypot":
            return w.joined([w.table(w.expanded(self._magnitude(item), node.shape)) for item in node.args])
        return w.joined(self._squares(node.args[0])) if _is_root(node) and not self._guard(node) else None

    def _guard(self, node: Node) -> Node | None:
        inner = self._writer.maker(node.args[0]) if _is_root(node) else None
        return inner if inner is not None and _joined(inner, 1) else None

    def _guarded_root(self, node: Node) -> Value | None:
        """sqrt(clamp(s, min=c)) is clamp(sqrt(s), min=sqrt(c))."""
        if (inner := self._guard(node)) is None:
            return None
        squares, least = _joined(inner, 1) or (None, None)
        if not isinstance(least, int | float) or not 0 <= least <= MAX_GUARD:
            raise NotConvex
        root = self._writer.emit(aten.sqrt.default, node.shape, squares)
        return self._writer.emit(aten.clamp_min.default, node.shape, root, math.sqrt(least))

    def _squares(self, item: Any) -> list[Value]:
        """Tables of affine values, whose squares add up in each column to one entry of the item."""
        w, node = self._writer, self._node(item)
        name, args, shape = node.name, node.args, w.shape(item)
        if (name == "pow" and _is_number(args[1], 2)) or is_own_product(node):
            inner = w.maker(args[0])
            table = None if inner is None or w.is_affine(args[0]) else self._normed(inner)
            return [w.table(self._magnitude(args[0])) if table is None else table]
        if not is_affine(node):
            raise NotConvex
        if name in (*RESHAPES, "_to_copy"):
            return self._squares(args[0])
        if name == "add" and argument(node, 2, "alpha", 1) == 1:
            return [table for addend in args[:2] for table in self._addend(addend, shape)]
        if name in ("mul", "div"):
            own, factor = args[:2] if type(args[0]) is Slot else args[1::-1]
            if sign_of(factor) < 0:
                raise NotConvex
            factor = factor.double().expand(shape).reshape(1, -1) if isinstance(factor, Tensor) else factor
            return [w.scaled(table, factor ** (0.5 if name == "mul" else -0.5)) for table in self._addend(own, shape)]
        if len(node.inputs) > 1:
            raise NotConvex
        table, before = w.joined(self._squares(source := Slot(node.inputs[0]))), w.shape(source)
        if name in ("sum", "mean"):
            dims = [0, *(d + 1 for d in self._dims(node, 1))]
            share = shape.numel() / before.numel() if name == "mean" else 1.0
            return [w.scaled(w.table(w.reshaped(table, w.shape(table)[0], *before), dims), math.sqrt(share))]
        places, shares = w.summands(item)  # as of a selection, a pooling or a matrix of groups
        if sign_of(shares) < 0:
            raise NotConvex
        picked = w.emit(aten.index.Tensor, (w.shape(table)[0], *places.shape), table, [None, places])
        return [w.table(w.scaled(picked, shares.sqrt()), [0, 1])]

    def _addend(self, item: Any, shape: torch.Size) -> list[Value]:
        w = self._writer
        if type(item) is Slot:
            return self._squares(w.expanded(item, shape))
        constant = w.expanded(item, shape)
        assert isinstance(constant, Tensor)
        least, most = torch.aminmax(constant)
        if not 0 <= least <= most <= MAX_GUARD:
            raise NotConvex
        return [constant.sqrt().reshape(1, -1)] if most > 0 else []

    def _magnitude(self, item: Any) -> Value:
        """An affine tensor that may stand for the item where only its absolute value matters."""
        node = self._writer.maker(item)
        if self._writer.is_affine(item):
            return item
        if node is not None and node.name == "abs":
            return self._magnitude(node.args[0])
        if not self._is_nonnegative(item):
            raise NotConvex
        return self._single(item, 1)

    def _is_nonnegative(self, item: Any) -> bool:
        node = self._writer.maker(item)
        if node is None or self._writer.is_affine(item):
            return type(item) is not Slot and bool((torch.as_tensor(item) >= 0).all())
        if node.name in ("abs", "linalg_vector_norm", "hypot") or _is_root(node):
            return True
        if (joined := _joined(node, 1)) is not None:
            return any(map(self._is_nonnegative, joined))
        keeps = node.name in (*VIEWS, *SELECTIONS, *EXTREMES, "sum", "mean") and item.index == node.outputs[0]
        if node.name in ("cat", "stack", "mul", "div"):
            return all(map(self._is_nonnegative, node.args[0] if node.name in ("cat", "stack") else node.args[:2]))
        return keeps and self._is_nonnegative(node.args[0])

    def _dims(self, node: Node, position: int) -> list[int]:
        return reduced_dims(argument(node, position, "dim"), len(self._writer.shape(node.args[0])))

    def _node(self, item: Any) -> Node:
        node = self._writer.maker(item)
        if node is None or node.detached or not self._writer.shape(item).numel():
            raise NotConvex
        return node

    def _table(self, kind: Kind, table: Value, weight: Weight, node: Node) -> Table:
        if type(table) is not Slot or not self._writer.is_affine(table):
            raise NotConvex
        return Table(kind, table.index, weight, node.source)


def _joined(node: Node, sign: int) -> tuple[Any, Any] | None:
    """The two tensors or numbers of which the node is the maximum, or with a negative `sign` the minimum."""
    if node.name in ("clamp", "hardtanh"):
        low, high = argument(node, 1, "min"), argument(node, 2, "max")
        own, other = (low, high) if sign > 0 else (high, low)
        is_open = other is None or _is_number(other, sign * math.inf)
        return (node.args[0], own) if is_open and own is not None else None
    if node.name == "threshold" and node.args[1] == node.args[2] and sign > 0:
        return node.args[0], node.args[1]
    return (*node.args, 0.0)[:2] if JOINS.get(node.name) == sign else None  # type: ignore[return-value]


def _direction(node: Node, slot: int) -> int:
    """1 if an affine operation never falls as that input rises, and -1 if it never rises."""
    name, args, rule = node.name, node.args, RULES[node.name]
    if name in ("add", "sub", "rsub"):
        alpha = argument(node, 2, "alpha", 1)
        factors = {"add": (1, alpha), "sub": (1, -alpha), "rsub": (-alpha, 1)}[name]
        return sign_of(
            sum(f for item, f in zip(args, factors, strict=False) if type(item) is Slot and item.index == slot)
        )
    if rule.factors:
        return sign_of(next(item for item in args[:2] if type(item) is not Slot))
    if name in (*PLACING, *INCREASING, "_to_copy", "neg"):
        return -1 if name == "neg" else sign_of(node.kwargs.get("alpha", 1))
    raise NotConvex


def is_own_product(node: Node) -> bool:
    return node.name == "mul" and len(node.inputs) == 1 and type(node.args[0]) is type(node.args[1])


def _is_root(node: Node) -> bool:
    return node.name == "sqrt" or (node.name == "pow" and _is_number(node.args[1], 0.5))


def _is_number(item: Any, value: float) -> bool:
    return type(item) in (int, float) and item == value
