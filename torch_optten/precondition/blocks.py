"""What a preconditioner needs to know of a loss, summed over its batches and ranks: shapes, costs and statistics."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass, field

from torch import Tensor

from ..capture.parameters import Parameters
from ..matrices import cost
from ..protocol import Point
from ..ranks import Ranks
from ..structure.layer import Block
from ..structure.objective import Objective
from ..structure.terms import FitTerm, TapeTerm
from . import gram
from .gram import Kind

PRODUCTS_PER_SAMPLE = 1.5  # a sample may grow until its Gram matrix costs this many products
GRAPH_COST = 8.0  # a product through autograd, relative to one in closed form
MAX_FACTOR_ENTRIES = 1 << 24  # 128 MiB in float64
FULL_ROWS_SHARE = 0.5  # a row of a softmax informs on several classes at once


@dataclass
class LayerBlocks:
    rows: dict[Block, float] = field(default_factory=dict)  # for each layer's coordinates
    softmax: dict[Block, bool] = field(default_factory=dict)  # whether every loss of them is one
    product_cost: float = cost.CALLS
    closed_form: bool = True
    coupled: set[int] = field(default_factory=set)  # parameters that meet a layer's outputs further up
    ranks: int = 1

    def add(self, engine: Objective, through_closure: bool) -> None:
        self.closed_form &= all(isinstance(term, FitTerm) for term in engine.terms)
        for term in engine.terms:
            known = isinstance(term, FitTerm)
            if isinstance(term, TapeTerm):
                self.product_cost += 3 * cost.CALLS
                self.coupled.update(term.direct if term.layers else ())
            for layer in term.layers:
                block, matrix = layer.block, layer.matrix
                softmax = isinstance(term, FitTerm) and not term.family.elementwise
                self.rows[block] = self.rows.get(block, 0) + matrix.n
                self.softmax[block] = self.softmax.get(block, True) and softmax
                rowwise = matrix.n * block.outputs * cost.ELEMENTWISE * (1 if known else GRAPH_COST)
                self.product_cost += (2 * matrix.pass_cost(block.outputs) + rowwise) * (
                    GRAPH_COST if through_closure else 1
                )

    def usable(self, parameters: Parameters) -> bool:
        """Whether the layers say enough about the Hessian. They do not in a network, or where they overlap."""
        if len(self.rows) == 1 and not self.coupled:
            return True
        uses = parameters.zeros()
        for selection in (part for block in self.rows for part in block if part is not None):
            selection.of(uses).add_(1)
        for position in self.coupled:
            uses[parameters.spans[position]] += 1 + (parameters.tensors[position].dim() > 1)
        return bool(self.rows) and uses.max().item() <= 1

    def agreed(self, ranks: Ranks, parameters: Parameters) -> LayerBlocks | None:
        """The layers of all ranks, or None if they do not share a usable one."""
        self.rows = dict(sorted(self.rows.items(), key=lambda item: repr(item[0])))
        signature = zlib.crc32(repr([(block, self.softmax[block]) for block in self.rows]).encode())
        mine = [self.usable(parameters), signature, self.product_cost, sum(self.rows.values())]
        usable, signatures, costs, totals = zip(*ranks.gather(mine, parameters.device), strict=True)
        if not all(usable) or len(set(signatures)) > 1:
            return None
        if ranks.size > 1:
            self.rows = dict.fromkeys(self.rows, sum(totals) / len(self.rows))
        self.product_cost, self.ranks = max(costs), ranks.size
        return self

    def kind_for(self, block: Block, kind: Kind) -> Kind:
        """`kind`, or what stands for it in this block."""
        if kind is Kind.DIAGONAL or (block.outputs > 1 and (kind < Kind.FULL or self.softmax[block])):
            return kind
        return Kind.BY_CLASS

    def kinds(self) -> list[Kind]:
        """The distinct kinds that fit in memory, weakest first."""
        distinct = {tuple(self.kind_for(block, kind) for block in self.rows): kind for kind in Kind}
        return [kind for kind in distinct.values() if kind is Kind.DIAGONAL or self.size(kind) <= MAX_FACTOR_ENTRIES]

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
        total = cost.BUILD_CALLS + self.product_cost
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
        diagonal += engine.ridge
        for term, memo in zip(engine.terms, point.memo, strict=True):
            if memo is None:
                continue
            with engine.guarded("torch.func cannot differentiate the tape twice"):
                curvatures = term.curvatures(memo, diagonal)
            for layer, curvature in zip(term.layers, curvatures, strict=True):
                if layer.block in parts:
                    kind = self.kind_for(layer.block, wanted)
                    if not curvature.shift_free:
                        shifted[list(parts).index(layer.block)] = 1
                    rows = self.sample_size(layer.block, kind) * layer.matrix.n / self.rows[layer.block]
                    parts[layer.block] += gram.statistics(
                        kind, layer.matrix, curvature, rows, self.is_single(layer.block, wanted)
                    )

    def unpack(self, wanted: Kind, total: Tensor) -> tuple[Tensor, Tensor, dict[Block, Tensor]]:
        """The diagonal outside the layers; for each block, whether a shift matters, and its statistics."""
        shapes = self.shapes(wanted)
        sizes = [len(shapes), *map(math.prod, shapes)]
        diagonal, shifted, *parts = total.split_with_sizes([total.numel() - sum(sizes), *sizes])
        return diagonal, shifted, {b: part.view(shape) for b, part, shape in zip(self.rows, parts, shapes, strict=True)}
