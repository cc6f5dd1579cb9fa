"""A loss as smooth terms plus rows of kinks and constraints, in float64."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ...capture.parameters import Parameters
from ...capture.tape import Node, Slot, Tape
from ...cones import Kind, Rows
from ...constraints import Box
from ..absolute import l1_weights
from ..affine import AffineSlots
from ..aten import AtenTape
from ..discovery import Builder
from ..families import Weight
from ..forms import Csr, Form, Part, as_matrix, product, source_form
from ..layer import Layer
from ..maps import AffineMap, LayOut, as_layer
from ..objective import Objective
from ..split import Split
from .branches import COMPARISONS
from .pieces import EXTREMES, JOINS, Pieces, Table, is_own_product
from .writer import NotConvex, Writer

KINKED = {*JOINS, *EXTREMES, *COMPARISONS, "abs", "clamp", "hardtanh", "leaky_relu", "threshold", "topk", "sort"}
SMALL_TABLE = 4096  # entries up to which a table of data joins the sparse rows, as those of a Python loop should
MOST_PADDING = 16384  # zeros that may be added to make norms of one length, which costs less than more blocks do
OUT_OF_REACH = 1e30  # stands for the infinity with which a candidate is masked out of a maximum


class Block(NamedTuple):
    rows: Rows
    layer: Layer | AffineMap
    matrix: Csr | None  # the map, if it is sparse


class Floor(NamedTuple):
    """A new variable, with the constraint that keeps it high."""

    span: slice
    kind: Kind
    layer: AffineMap


@dataclass
class KinkedModel:
    smooth: Objective
    blocks: list[Block]
    floors: list[Floor]  # inner ones first
    size: int  # of x, with the new variables
    terms: tuple[str, ...]  # in words


@dataclass
class _Sparse:
    """Rows that depend on few entries each, as (K, n) places in a matrix."""

    matrix: Csr
    offset: Tensor
    weight: Tensor


@dataclass
class _Reader:
    """Takes the roots that are kinks out of a split."""

    affine: AffineSlots
    always: bool  # there are kinks on another rank, so an L1 penalty is one too
    tables: list[Table] = field(default_factory=list)
    taken: list[int] = field(default_factory=list)

    def __call__(self, split: Split, roots: dict[int, Weight]) -> None:
        pieces = Pieces(Writer(self.affine))
        is_l1 = {slot: l1_weights(self.affine, slot, weight) is not None for slot, weight in roots.items()}
        for slot in sorted(roots, key=is_l1.__getitem__):
            weight, before = roots[slot], (len(pieces.constraints), len(self.affine.x))
            if is_l1[slot] and not (self.taken or self.always):
                break
            if not (bool(weight.any()) if isinstance(weight, Tensor) else weight):
                continue
            try:
                tables, linear = pieces.root(Slot(slot), weight)
            except (NotConvex, RecursionError):
                pieces.forget(before[0])
                self.affine.drop_variables(before[1])
                continue
            del roots[slot]
            self.tables += tables
            self.taken.append(slot)
            for value, own in linear:
                split.add_linear(value, own)
        self.tables += pieces.constraints
        if not (self.taken or self.always) or self._shares_kinks(split, roots):
            raise NotConvex

    def _shares_kinks(self, split: Split, roots: dict[int, Weight]) -> bool:
        """Kinks on one tensor may cancel, as in relu(z) + log1p(exp(-|z|)). Then the whole is left as it is written."""

        def kinked(slots: list[int]) -> set[int]:
            nodes = Tape(self.affine.tape.nodes, [(slot, 1.0) for slot in slots]).pruned(self.affine.slots).nodes
            rough = {slot for node in nodes if not _smooths(node) for slot in node.inputs} | set(slots)
            own = [node for node in nodes if node.name in KINKED and node.outputs[0] in rough]
            return {split.base(slot) for node in own for slot in node.inputs if slot in self.affine}

        return bool(roots) and not kinked(list(roots)).isdisjoint(kinked(self.taken))


def kinked_model(
    tape: AtenTape, parameters: Parameters, x: Tensor, box: Box | None, lay_out: LayOut, budget: float, always: bool
) -> KinkedModel:
    """Raises NotConvex if it recognises no kink but an L1 penalty, and Refused or Unsupported if a map is too large."""
    affine = AffineSlots(tape, parameters, x, budget, set())
    split = Split(affine, closed_forms=True, take=(reader := _Reader(affine, always)))
    builder, x = Builder(affine, parameters, lay_out, {}), affine.x
    smooth = builder.objective(split, join=True)
    blocks, floors, sparse, counts = [], [], defaultdict[Kind, list[_Sparse]](list), defaultdict[Any, int](int)
    for table in reader.tables:
        form, offset = _merged(affine.form(table.slot)), affine.offset(table.slot)
        offset = x.new_zeros(()).expand(form.shape) if offset is None else offset.clamp(-OUT_OF_REACH, OUT_OF_REACH)
        counts[table.kind, table.source] += form.size if table.kind is Kind.POSITIVE else form.shape[1]
        if table.variable is not None:
            whole = AffineMap([form], offset.reshape(-1), x, lay_out, form.shape[0])
            floors.append(Floor(affine.spans[table.variable], table.kind, whole))
        if table.kind is Kind.POSITIVE:
            form, offset = form.reshape(1, -1), offset.reshape(1, -1)
        weight = torch.as_tensor(table.weight, dtype=x.dtype, device=x.device).expand(1, form.shape[1])
        if not bool((used := weight[0] > 0).all()):
            form, offset, weight = form.moved(lambda t, used=used: t[:, used]), offset[:, used], weight[:, used]  # type: ignore[misc]
        if _is_sparse(form):
            sparse[table.kind].append(_Sparse(as_matrix(form, len(x), budget), offset, weight))
        else:
            blocks.append(Block(Rows(table.kind, weight), _map(form, offset, x, lay_out), None))
    if box is not None and (sides := _sides(box, x)).weight.numel():
        sparse[Kind.POSITIVE].append(sides)
    blocks += [_stacked(kind, group, x, lay_out) for kind, parts in sparse.items() for group in _groups(kind, parts)]
    words = [f"{count:,} {kind.value}{f' at {where}' if where else ''}" for (kind, where), count in counts.items()]
    return KinkedModel(smooth, blocks, floors, len(x), (*words, *smooth.describe()))


def _smooths(node: Node) -> bool:
    is_power = node.name == "pow" and type(node.args[1]) in (int, float) and node.args[1] > 1
    return is_power or is_own_product(node)


def _merged(form: Form) -> Form:
    """With one part in the place of those that pick the same entries, as the two pieces of a kink often do."""
    parts: list[Part] = []
    for part in form.parts:
        for k, other in enumerate(parts):
            if other.source is part.source and torch.equal(other.places, part.places):
                parts[k] = other._replace(coef=other.coef + part.coef)
                break
        else:
            parts.append(part)
    return Form(form.shape, parts)


def _is_sparse(form: Form) -> bool:
    def is_small(part: Part) -> bool:
        source = part.source
        if source is None:
            return True
        is_table = isinstance(source.X, Tensor) and source.X.layout is torch.strided
        return (not is_table or source.size * source.X.shape[1] <= SMALL_TABLE) and _is_sparse(source.W)

    return all(map(is_small, form.parts))


def _map(form: Form, offset: Tensor, x: Tensor, lay_out: LayOut) -> Layer | AffineMap:
    found = as_layer(form, x)
    if found is not None and found.block.outputs == form.shape[0]:
        return found.layer(lay_out([found.X], form.shape[0]), offset.contiguous())
    return AffineMap([form], offset.reshape(-1), x, lay_out, form.shape[0])


def _sides(box: Box, x: Tensor) -> _Sparse:
    """x - low and high - x, where they are finite and differ."""
    low, high = (side.double().cpu().numpy() for side in box)
    below, above = (np.flatnonzero(np.isfinite(side) & (low < high)) for side in (low, high))
    signs = np.repeat([1.0, -1.0], [len(below), len(above)])
    matrix = scipy.sparse.csr_matrix((signs, np.append(below, above), np.arange(len(signs) + 1)), (len(signs), len(x)))
    offset = torch.from_numpy(np.append(-low[below], high[above])).to(x.device)[None]
    return _Sparse(matrix, offset, torch.ones_like(offset))


def _groups(kind: Kind, parts: list[_Sparse]) -> list[list[_Sparse]]:
    """Those that share a block. Norms may be padded with zeros."""
    groups, padding = list[list[_Sparse]](), math.inf
    for part in sorted(parts, key=lambda part: -len(part.offset)):
        missing = len(groups[-1][0].offset) - len(part.offset) if groups else 0
        padding += missing * part.offset.shape[1]
        if padding > (MOST_PADDING if kind in (Kind.NORM, Kind.LORENTZ) else 0):
            groups.append([])
            padding = 0
        groups[-1].append(part)
    return groups


def _stacked(kind: Kind, parts: list[_Sparse], x: Tensor, lay_out: LayOut) -> Block:
    length, matrix = len(parts[0].offset), parts[0].matrix
    padded = lambda t, value=0: torch.nn.functional.pad(t, (0, 0, 0, length - len(t)), value=value)
    offset = torch.cat([padded(part.offset) for part in parts], 1)
    if len(parts) > 1:
        matrix = scipy.sparse.vstack([*(part.matrix for part in parts), scipy.sparse.csr_matrix((1, len(x)))], "csr")
        numbers = torch.arange(matrix.shape[0] - 1, device="cpu").split([part.offset.numel() for part in parts])
        places = [padded(own.view(part.offset.shape), -1) for own, part in zip(numbers, parts, strict=True)]
        matrix = matrix[torch.cat(places, 1).view(-1).numpy()]
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    form = product(matrix, source_form(None, 0, (1, len(x)), x.device))
    layer = AffineMap([form], offset.view(-1), x, lay_out, length)
    return Block(Rows(kind, torch.cat([part.weight for part in parts], 1)), layer, matrix)
