"""The preconditioner of a loss with linear layers, and when to rebuild it.

It is rebuilt once the Lanczos steps lost to its age have cost as much as a new one, and replaced by
a richer kind once the steps so far would have paid for that.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..protocol import Flat, Point, Product
from ..ranks import Ranks
from ..structure.objective import Objective
from .blocks import LayerBlocks
from .factor import Factor, factorise, flat_part, solver
from .gram import Kind

Visit = Callable[[Objective, Point], None]
Source = Callable[[Point, Visit], None]  # shows this rank's loss at a point, batch by batch

FIRST_BUILD = 12.0  # products that the first preconditioner may cost
EXACT_PRODUCTS = 2.0  # what a solve takes when the preconditioner is whole and new
STALE_SHARE = 0.3  # of the products under a partial preconditioner, at most, is put down to its age
SAVED_SHARE = 0.5  # and this share to its kind
DEARER_STEP = 1.5  # a partial preconditioner whose steps cost this many times more eats its saving
LEAST_PATIENCE = 8
# Damping, relative to the diagonal, for a singular Hessian and for the rounding of the statistics and the gradient:
DAMPING_DOUBLE = 1e-10
DAMPING_SINGLE_GRAM = 1e-6
DAMPING_SINGLE = 3e-4
# The curvature that rounding can give to columns that depend on one another, if their statistics are in float64:
ROUNDING_DOUBLE, ROUNDING_SINGLE_DATA = 2e-14, 1e-12


@dataclass
class PreconditionerMemory:
    """All that decides the next preconditioner, and the current one."""

    layout: str = ""  # the blocks that the factors belong to
    kind: int = 0
    damping: float = 1.0
    factors: list[Factor] = field(default_factory=list)
    rest: Tensor | None = None  # P^-1 outside the blocks
    loss: float = 0.0  # where it was built
    waste: float = 0.0  # cost of the products lost to its age
    spent: float = 0.0  # cost of all the products under this kind


@dataclass
class Metric:
    solve: Product
    damping: float
    trusted: bool
    patience: int
    flat: Flat | None = None


class Preconditioning:
    def __init__(
        self, blocks: LayerBlocks, source: Source, memory: PreconditionerMemory, ranks: Ranks, trusted: bool, eps: float
    ) -> None:
        self._blocks, self._source, self._memory, self._ranks = blocks, source, memory, ranks
        self._trusted, self._single = trusted, eps > torch.finfo(torch.float64).eps
        self._kinds = blocks.kinds()
        self._costs = {kind: blocks.build_cost(kind) for kind in self._kinds}
        self._steps = {kind: blocks.step_cost(kind) for kind in self._kinds}
        self._layout = repr([*blocks.rows, *self._kinds])
        self._index: list[Tensor] = []
        self._metric: Metric | None = None
        self._built_at: Tensor | None = None

    def at(self, point: Point, products: int, refresh: bool) -> Metric | None:
        """`products` is what the previous solve took. With `refresh`, None means that nothing changed."""
        memory, costs = self._memory, self._costs
        if not self._index:
            positions = torch.arange(len(point.x), device=point.x.device)
            self._index = [block.entries(positions) for block in self._blocks.rows]
        if memory.layout != self._layout:
            affordable = [kind for kind in self._kinds if costs[kind] <= FIRST_BUILD * self._blocks.product_cost]
            memory.spent = 0.0
            return self._build(max(affordable, default=Kind.DIAGONAL), point)
        kind = Kind(memory.kind)
        aged = abs(memory.loss - point.loss) / (abs(point.loss) or 1.0)
        lost = max(0.0, products - EXACT_PRODUCTS) if self._is_whole(kind) else min(STALE_SHARE, aged) * products
        memory.waste += lost * self._steps[kind]
        memory.spent += products * self._steps[kind]
        richer = [other for other in self._richer(kind) if costs[other] <= SAVED_SHARE * memory.spent]
        if richer:
            memory.spent = 0.0
            return self._build(max(richer), point)
        if refresh:
            return None if self._built_at is point.x else self._build(kind, point)
        if memory.waste + lost * self._steps[kind] >= costs[kind]:  # the next solve would lose as much again
            return self._build(kind, point)
        self._metric = self._metric or self._assemble(point.x)
        patience = self._patience([kind] if self._is_whole(kind) else self._richer(kind))
        # Where the loss was much larger, curvature may have been too, by enough to hide a direction from the stop.
        return replace(self._metric, trusted=self._trusted and aged <= 1, patience=patience)

    def _patience(self, better: list[Kind]) -> int:
        """The products after which one of the `better` kinds would have paid for itself."""
        price = min([self._costs[kind] for kind in better], default=math.inf) / self._steps[Kind(self._memory.kind)]
        return max(LEAST_PATIENCE, int(min(price / SAVED_SHARE + 1, sys.maxsize)))

    def _richer(self, kind: Kind) -> list[Kind]:
        """Those whose solves would not eat the saving."""
        return [
            k
            for k in self._kinds
            if k > kind and (self._is_whole(k) or self._steps[k] < DEARER_STEP * self._steps[kind])
        ]

    def _is_whole(self, kind: Kind) -> bool:
        blocks = self._blocks
        return all(blocks.kind_for(block, kind) is blocks.kind_for(block, Kind.FULL) for block in blocks.rows)

    def _build(self, wanted: Kind, point: Point) -> Metric | None:
        blocks, memory, x = self._blocks, self._memory, point.x
        size = len(x) + len(blocks.rows) + blocks.size(wanted)

        def local() -> Tensor:
            total = x.new_zeros(size, dtype=torch.float64)
            self._source(point, lambda engine, there: blocks.accumulate(wanted, engine, there, total))
            return total

        diagonal, shifted, statistics = blocks.unpack(wanted, self._ranks.mean(local, size, x.device))
        kinds = {block: blocks.kind_for(block, wanted) for block in blocks.rows}
        single = any(blocks.is_single(block, wanted) for block in kinds)
        rounding = DAMPING_SINGLE_GRAM if single else ROUNDING_SINGLE_DATA if self._single else ROUNDING_DOUBLE
        damping = DAMPING_SINGLE if self._single else max(rounding, DAMPING_DOUBLE)
        factors = []
        for (block, kind), index, matters in zip(kinds.items(), self._index, shifted.tolist(), strict=True):
            penalty = diagonal[index]
            shift_free = not matters and bool((penalty == penalty[0]).all())
            factors.append(factorise(kind, statistics[block], penalty, damping, shift_free, rounding))
        covered = sum(index.numel() for index in self._index) == len(x)
        memory.rest = None if covered else torch.where(diagonal > 0, 1 / diagonal, 1.0)
        memory.layout, memory.kind, memory.damping, memory.factors = self._layout, int(wanted), damping, factors
        memory.waste, memory.loss, self._built_at = 0.0, point.loss, x
        self._metric = self._assemble(x)
        return self._metric

    def _assemble(self, x: Tensor) -> Metric:
        memory, kind = self._memory, Kind(self._memory.kind)
        factors = [{name: part.to(x.device) for name, part in factor.items()} for factor in memory.factors]
        in_double = solver(factors, self._index, None if memory.rest is None else memory.rest.to(x.device))
        solve = in_double if x.dtype is torch.float64 else lambda v: in_double(v.double()).to(v.dtype)
        patience = self._patience(self._richer(kind))
        return Metric(solve, memory.damping, self._trusted, patience, flat_part(factors, self._index, len(x)))
