"""Preconditioners that keep a block for each linear layer and the diagonal elsewhere: their costs and statistics."""

import math

import torch
from torch import Tensor

from ..matrices import cost
from ..protocol import Point, norm
from ..structure.layer import Block
from ..structure.maps import AffineMap
from ..structure.objective import Objective
from . import gram
from .equilibration import term_curvature
from .gram import Kind

PRODUCTS_PER_SAMPLE = 1.5  # a sample may grow until its Gram matrix costs this many products
BYTES_PER_ENTRY = 32  # of a factor: its statistics, itself and their temporaries, in float64
FULL_ROWS_SHARE = 0.5  # a row of a softmax informs on several classes at once
CANCELLED_UNITS = 1e3  # slopes whose sum is within this many rounding units of them cancel


class LayerBlocks:
    def __init__(self, budget: float) -> None:
        self.rows: dict[Block, float] = {}  # for each layer's coordinates
        self.softmax: dict[Block, bool] = {}  # whether every loss of them is one
        self.overlapping = False  # layers share coordinates, so none gets a block
        self.product_cost, self.ranks, self._curvature_cost, self._budget = cost.CALLS, 1, 0.0, budget

    def add(self, objective: Objective) -> None:
        known = len(self.rows)
        for term in objective.map_terms:
            self._curvature_cost += term.curvature_cost()
            for layer in term.layer.layers:
                self.rows[layer.block] = self.rows.get(layer.block, 0) + layer.matrix.n
                self.softmax[layer.block] = self.softmax.get(layer.block, True) and term.is_softmax_of_layer
        if len(self.rows) > max(known, 1):
            uses = torch.zeros_like(objective.ridge)
            for selection in (part for block in self.rows for part in block if part is not None):
                selection.of(uses).add_(1)
            self.overlapping |= uses.max().item() > 1
        if self.overlapping:
            self.rows.clear()

    def kind_for(self, block: Block, kind: Kind) -> Kind:
        """`kind`, or what stands for it in this block."""
        if kind is Kind.DIAGONAL or (block.outputs > 1 and (kind < Kind.FULL or self.softmax[block])):
            return kind
        return Kind.BY_CLASS

    def kinds(self) -> list[Kind]:
        """The distinct kinds that fit in memory, weakest first."""
        distinct = {tuple(self.kind_for(block, kind) for block in self.rows): kind for kind in Kind}
        fitting = [kind for kind in distinct.values() if BYTES_PER_ENTRY * self.size(kind) <= self._budget]
        return sorted({Kind.DIAGONAL, *(fitting if self.rows else [])})

    def shapes(self, kind: Kind) -> list[tuple[int, int, int]]:
        return [gram.shape(self.kind_for(block, kind), block.outputs, block.columns) for block in self.rows]

    def size(self, kind: Kind) -> int:
        return sum(map(math.prod, self.shapes(kind)))

    def sample_size(self, block: Block, kind: Kind) -> float:
        size = gram.shape(kind, block.outputs, block.columns)[1]
        least = gram.ROWS_PER_COLUMN * size * (FULL_ROWS_SHARE if kind is Kind.FULL else 1)
        affordable = PRODUCTS_PER_SAMPLE * self.product_cost * self.ranks
        return max(least, affordable / gram.row_cost(kind, block.outputs, block.columns))

    def is_single(self, block: Block, kind: Kind) -> bool:
        return gram.is_single(self.kind_for(block, kind), block.outputs, block.columns, self.rows[block])

    def build_cost(self, wanted: Kind) -> float:
        total = cost.BUILD_CALLS + self.product_cost + self._curvature_cost
        for block, rows in self.rows.items():
            kind = self.kind_for(block, wanted)
            if kind is not Kind.DIAGONAL:
                count, size, _ = gram.shape(kind, block.outputs, block.columns)
                wanted_rows, shape = self.sample_size(block, kind), (kind, block.outputs, block.columns)
                taken = min(rows, wanted_rows) if gram.worth_sampling(*shape, rows, wanted_rows) else rows
                total += taken / self.ranks * gram.row_cost(kind, block.outputs, block.columns)
                total += count * size * size * (size / 3 * cost.FLOP_CHOLESKY + 8 * cost.ELEMENTWISE)
        return total

    def step_cost(self, wanted: Kind) -> float:
        """A product, and a solve with a preconditioner of this kind."""
        return self.product_cost + self.size(wanted) * cost.ELEMENTWISE

    def accumulate(self, wanted: Kind, engine: Objective, point: Point, total: Tensor) -> None:
        """Add one engine's statistics to `total`: see `unpack`."""
        diagonal, shifted, parts = self.unpack(wanted, total)
        diagonal += engine.base_diagonal(point)
        for term, memo in engine.with_memos(point):
            with engine.guarded("the tape cannot be differentiated twice"):
                whole = term_curvature(term, memo).rows
            if self.overlapping:
                term.layer.add_adjoint_squared(whole.diagonal, diagonal)
                continue
            curvatures = term.layer.layer_curvatures(whole, diagonal)
            if isinstance(term.layer, AffineMap) and any(len(c.diagonal) > 1 and not c.shift_free for c in curvatures):
                pairs = zip(curvatures, term.layer.layer_slopes(memo.slope), strict=True)
                curvatures = [c._replace(shift_free=_sums_to_zero(slope)) for c, slope in pairs]
            for layer, curvature in zip(term.layer.layers, curvatures, strict=True):
                if layer.block in parts:
                    kind, single = self.kind_for(layer.block, wanted), self.is_single(layer.block, wanted)
                    if not curvature.shift_free:
                        shifted[list(parts).index(layer.block)] = 1
                    rows = self.sample_size(layer.block, kind) * layer.matrix.n / self.rows[layer.block]
                    parts[layer.block] += gram.statistics(kind, layer.matrix, curvature, rows, single)

    def unpack(self, wanted: Kind, total: Tensor) -> tuple[Tensor, Tensor, dict[Block, Tensor]]:
        """The diagonal outside the layers; for each block, whether a shift matters, and its statistics."""
        shapes = self.shapes(wanted)
        sizes = [len(shapes), *map(math.prod, shapes)]
        diagonal, shifted, *parts = total.split_with_sizes([total.numel() - sum(sizes), *sizes])
        return diagonal, shifted, {b: part.view(shape) for b, part, shape in zip(self.rows, parts, shapes, strict=True)}


def _sums_to_zero(slope: Tensor) -> bool:
    """Whether each row's slopes cancel over the outputs, as those of any loss of a softmax do."""
    return len(slope) > 1 and norm(slope.sum(0)) < CANCELLED_UNITS * torch.finfo(slope.dtype).eps * norm(slope)
