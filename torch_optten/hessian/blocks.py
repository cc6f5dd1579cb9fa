"""A block of the Hessian for each linear layer, and its diagonal elsewhere: their costs and statistics."""

import math

import torch
from torch import Tensor

from ..matrices import cost
from ..protocol import Point, norm
from ..structure.layer import Block, Layer, RowCurvature
from ..structure.maps import AffineMap
from ..structure.objective import Objective
from . import gram
from .detail import Detail
from .probing import term_curvature

LAYER_DETAILS = (Detail.DIAGONAL, Detail.SHARED, Detail.BY_CLASS, Detail.FULL)
CANCELLED_UNITS = 1e3  # slopes whose sum is within this many rounding units of them cancel


class LayerBlocks:
    def __init__(self) -> None:
        self.rows: dict[Block, float] = {}  # for each layer's coordinates
        self.softmax: dict[Block, bool] = {}  # whether every loss of them is one
        self.overlapping = False  # layers share coordinates, so none gets a block
        self.product_cost, self.ranks, self.curvature_cost = cost.CALLS, 1, 0.0

    def add(self, objective: Objective) -> None:
        known = len(self.rows)
        for term in objective.map_terms:
            self.curvature_cost += term.curvature_cost()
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

    def details(self, wanted: Detail) -> tuple[Detail, ...]:
        """For each block, `wanted` or what stands for it there."""
        as_asked = lambda block: block.outputs > 1 and (wanted < Detail.FULL or self.softmax[block])
        return tuple(wanted if wanted is Detail.DIAGONAL or as_asked(block) else Detail.BY_CLASS for block in self.rows)

    def shapes(self, wanted: Detail) -> list[tuple[int, int, int]]:
        pairs = zip(self.rows, self.details(wanted), strict=True)
        return [gram.shape(detail, block.outputs, block.columns) for block, detail in pairs]

    def size(self, wanted: Detail) -> int:
        return sum(map(math.prod, self.shapes(wanted)))

    def plans(self, wanted: Detail) -> list[tuple[bool, float, float]]:
        """For each block: whether its products are in float32, the rows to take, and what it costs with its factor."""
        plans = []
        for rows, (count, size, _) in zip(self.rows.values(), self.shapes(wanted), strict=True):
            single = gram.is_single(count, size, rows)
            taken, work = gram.sample(count, size, rows, single, self.product_cost * self.ranks)
            plan = (single, taken, work / self.ranks + count * cost.cholesky(size))
            plans.append((False, rows, 0.0) if wanted is Detail.DIAGONAL else plan)
        return plans

    def accumulate(self, wanted: Detail, objective: Objective, point: Point, total: Tensor) -> None:
        """Add one batch's statistics to `total`: see `unpack`."""
        diagonal, shifted, parts = self.unpack(wanted, total)
        details, plans, numbers = self.details(wanted), self.plans(wanted), {b: k for k, b in enumerate(self.rows)}
        for layer, curvature in layer_curvatures(objective, point, diagonal, by_layer=not self.overlapping):
            if (k := numbers.get(layer.block)) is not None:
                single, rows, _ = plans[k]
                shifted[k] += not curvature.shift_free
                rows *= layer.matrix.n / self.rows[layer.block]
                parts[k] += (
                    gram.diagonal_statistics(layer.matrix, curvature.diagonal)
                    if wanted is Detail.DIAGONAL
                    else gram.statistics(details[k], layer.matrix, curvature, rows, single)
                )

    def unpack(self, wanted: Detail, total: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The diagonal outside the layers; for each block, whether a shift matters, and its statistics."""
        shapes = self.shapes(wanted)
        sizes = [len(shapes), *map(math.prod, shapes)]
        diagonal, shifted, *parts = total.split_with_sizes([total.numel() - sum(sizes), *sizes])
        return diagonal, shifted, [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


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
