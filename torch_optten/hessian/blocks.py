"""A block of the Hessian for each linear layer, and its diagonal elsewhere: their costs and statistics."""

import itertools
import math

import torch
from torch import Tensor

from ..matrices import cost
from ..protocol import Point, norm
from ..structure.layer import Block, Layer, RowCurvature
from ..structure.maps import AffineMap
from ..structure.objective import Objective
from . import gram
from .detail import EXACT_ROWS, OVER_DIAGONAL, OVER_SHARED, Detail, ExactRows, rows_per_output
from .probing import term_curvature

LAYER_DETAILS = (*EXACT_ROWS, Detail.BY_CLASS, Detail.FULL)
MOST_ROWS = 0.75  # exact rows for each column; with more, a matrix for each output costs no more
CANCELLED_UNITS = 1e3  # slopes whose sum is within this many rounding units of them cancel


class LayerBlocks:
    def __init__(self) -> None:
        self.rows: dict[Block, float] = {}  # for each layer's coordinates
        self.softmax: dict[Block, bool] = {}  # whether every loss of them is one
        self.single = True  # all their data bear products in float32
        self.overlapping = False  # layers share coordinates, so none gets a block
        self.product_cost, self.ranks, self.curvature_cost = cost.CALLS, 1, 0.0

    def add(self, objective: Objective) -> None:
        known = len(self.rows)
        for term in objective.map_terms:
            self.curvature_cost += term.curvature_cost()
            for layer in term.layer.layers:
                self.rows[layer.block] = self.rows.get(layer.block, 0) + layer.matrix.n
                self.single &= layer.matrix.bears_single
                self.softmax[layer.block] = self.softmax.get(layer.block, True) and term.is_softmax_of_layer
        if len(self.rows) > max(known, 1):
            uses = torch.zeros_like(objective.ridge)
            for selection in (part for block in self.rows for part in block if part is not None):
                selection.of(uses).add_(1)
            self.overlapping |= uses.max().item() > 1
        if self.overlapping:
            self.rows.clear()

    def is_single(self, size: int) -> bool:
        """Whether a matrix on so many coordinates is multiplied in float32. Ranks may differ in their layouts."""
        return self.single and self.ranks == 1 and gram.is_single(1, size, sum(self.rows.values()))

    def details(self, wanted: Detail) -> tuple[Detail, ...]:
        """For each block, `wanted` or what stands for it there."""
        return tuple(self._detail(wanted, block) for block in self.rows)

    def _detail(self, wanted: Detail, block: Block) -> Detail:
        if wanted in OVER_DIAGONAL and block.outputs == 1:
            return Detail.DIAGONAL
        if block.outputs == 1 or (wanted is Detail.FULL and not self.softmax[block]):
            return Detail.BY_CLASS
        most = min(MOST_ROWS * block.columns, self.rows[block]) if self.ranks == 1 else 0  # ranks only add up sums
        dial = OVER_DIAGONAL if wanted in OVER_DIAGONAL else OVER_SHARED
        return (
            max(d for d in dial if d <= wanted and rows_per_output(d, block.columns) <= most)
            if wanted in dial
            else wanted
        )

    def exact_entries(self, wanted: Detail) -> int:
        pairs = zip(self.rows, self.details(wanted), strict=True)
        return sum(block.outputs * rows_per_output(detail, block.columns) * block.columns for block, detail in pairs)

    def shapes(self, wanted: Detail) -> list[tuple[int, int, int]]:
        pairs = zip(self.rows, self.details(wanted), strict=True)
        return [gram.shape(detail, block.outputs, block.columns) for block, detail in pairs]

    def size(self, wanted: Detail) -> int:
        return sum(map(math.prod, self.shapes(wanted)))

    def plans(self, wanted: Detail) -> list[tuple[bool, float, float]]:
        """For each block: whether its products are in float32, the rows to take, and what it costs with its factor."""
        plans = []
        for (block, rows), detail in zip(self.rows.items(), self.details(wanted), strict=True):
            count, size, _ = gram.shape(detail, block.outputs, block.columns)
            single, exact = gram.is_single(count, size, rows), rows_per_output(detail, block.columns)
            work = block.outputs * cost.exact_rows(exact, block.columns + 1)
            if detail in OVER_DIAGONAL:
                plans.append((False, rows, work))
                continue
            taken, of_sample = gram.sample(count, size, rows, single, self.product_cost * self.ranks)
            work += of_sample + 2 * size * size * min(block.outputs * exact, rows) * cost.FLOP_32
            plans.append((single, taken, work / self.ranks + count * cost.cholesky(size)))
        return plans

    def accumulate(
        self, wanted: Detail, exact: list[list[ExactRows]], objective: Objective, point: Point, total: Tensor
    ) -> None:
        """Add one batch's statistics to `total` (see `unpack`), and its share of each block's rows to `exact`."""
        diagonal, shifted, masses, parts = self.unpack(wanted, total)
        details, plans, numbers = self.details(wanted), self.plans(wanted), {b: k for k, b in enumerate(self.rows)}
        for layer, curvature in layer_curvatures(objective, point, diagonal, by_layer=not self.overlapping):
            if (k := numbers.get(layer.block)) is None:
                continue
            (single, rows, _), share = plans[k], layer.matrix.n / self.rows[layer.block]
            shifted[k] += not curvature.shift_free
            if count := int(rows_per_output(details[k], layer.block.columns) * share):
                own, left = gram.most_curved(layer.matrix, curvature.diagonal, count)
                exact[k].append(own)
                curvature = curvature._replace(diagonal=left)
            if details[k] in OVER_SHARED:
                masses[k] += curvature.diagonal.sum(1)
            parts[k] += (
                gram.diagonal_statistics(layer.matrix, curvature.diagonal)
                if details[k] in OVER_DIAGONAL
                else gram.statistics(details[k], layer.matrix, curvature, rows * share, single)
            )

    def sizes(self, wanted: Detail) -> list[int]:
        """Of all that `unpack` gives but the diagonal."""
        return [len(self.rows), *(block.outputs for block in self.rows), *map(math.prod, self.shapes(wanted))]

    def unpack(self, wanted: Detail, total: Tensor) -> tuple[Tensor, Tensor, list[Tensor], list[Tensor]]:
        """The diagonal outside the layers; for each block, whether a shift matters, its masses and its statistics."""
        shapes, sizes = self.shapes(wanted), self.sizes(wanted)
        diagonal, shifted, *parts = total.split_with_sizes([total.numel() - sum(sizes), *sizes])
        statistics = [part.view(shape) for part, shape in zip(parts[len(shapes) :], shapes, strict=True)]
        return diagonal, shifted, parts[: len(shapes)], statistics


def joined(batches: list[ExactRows]) -> ExactRows | None:
    if len(batches) < 2:
        return batches[0] if batches else None
    tables, indices, curvatures = zip(*batches, strict=True)
    starts = itertools.accumulate(map(len, tables), initial=0)
    index = torch.cat([own + start for own, start in zip(indices, starts, strict=False)], 1)
    return ExactRows(torch.cat(tables), index, torch.cat(curvatures, 1))


def layer_curvatures(
    objective: Objective, point: Point, diagonal: Tensor, by_layer: bool
) -> list[tuple[Layer, RowCurvature]]:
    """The curvature in each layer's outputs. The rest of the Hessian's diagonal is added to `diagonal`.

    Without `by_layer`, all of it is.
    """
    diagonal += objective.base_diagonal(point)
    found: list[tuple[Layer, RowCurvature]] = []
    for term, memo in objective.with_memos(point):
        with objective.guarded("the tape cannot be differentiated twice"):
            whole = term_curvature(term, memo).rows
        if not by_layer:
            term.layer.add_adjoint_squared(whole.diagonal, diagonal)
            continue
        curvatures = term.layer.layer_curvatures(whole, diagonal)
        if isinstance(term.layer, AffineMap) and any(len(c.diagonal) > 1 and not c.shift_free for c in curvatures):
            pairs = zip(curvatures, term.layer.layer_slopes(memo.slope), strict=True)
            curvatures = [c._replace(shift_free=_sums_to_zero(slope)) for c, slope in pairs]
        found += zip(term.layer.layers, curvatures, strict=True)
    return found


def _sums_to_zero(slope: Tensor) -> bool:
    """Whether each row's slopes cancel over the outputs, as those of any loss of a softmax do."""
    return len(slope) > 1 and norm(slope.sum(0)) < CANCELLED_UNITS * torch.finfo(slope.dtype).eps * norm(slope)
