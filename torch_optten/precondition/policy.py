"""Which preconditioner a loss gets, and when it is rebuilt.

An old preconditioner makes each solve take more products. We add up the cost of those extra products, and rebuild it
when the sum reaches the cost of rebuilding. It is replaced by a richer kind when the products so far would have paid
for one. The kinds are those of `gram.Kind`, and above them the whole assembled Hessian.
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
from . import assembled, sparse_factor
from .factor import Factor, factorise, flat_part, solver
from .gram import Kind
from .summary import Summary

Visit = Callable[[Objective, Point], None]
Source = Callable[[Point, Visit], None]  # shows this rank's loss at a point, batch by batch

ASSEMBLED = len(Kind)
BLOCKS_IN_WORDS = (
    "the Hessian's diagonal",
    "one dense block for all the outputs of each layer",
    "a dense block for each output of each layer",
    "a dense block for each layer",
)
FIRST_BUILD = 12.0  # products that the first preconditioner may cost
FIRST_ASSEMBLY = 20.0  # and the first assembled one: where the blocks miss cross terms, they leave far more to do
EXACT_PRODUCTS = 2.0  # what a solve takes when the preconditioner is whole and new
STALE_SHARE = 0.3  # of the products under a partial preconditioner, at most, is put down to its age
AGE_POWER = 1 / 3  # and at most this power of the loss's relative change, which understates the curvature's
FRESH = 1e-4  # until the loss has changed by this share, a new one would be no better
SAVED_SHARE = 0.5  # and this share to its kind
ASSEMBLY_SHARE = 2.0  # solves get harder as a run goes on, so assembly saves more products than there have been
DEARER_STEP = 1.5  # a partial preconditioner whose steps cost this many times more eats its saving
TEMPER = 3.0  # a diagonal says little of coupled coordinates, so a spread within this factor is taken for none
LEAST_PATIENCE = 8
# Damping, relative to the diagonal, for a singular Hessian and for the rounding of the statistics and the gradient:
DAMPING_DOUBLE = 1e-10
DAMPING_SINGLE_GRAM = 1e-6
DAMPING_SINGLE = 3e-4
# The curvature that rounding can give to columns that depend on one another, if their statistics are in float64.
# It grows with the rows, since the errors of like terms add up. Data in float32 have the most.
LEAST_ROUNDING, ROUNDING_PER_ROW, ROUNDING = 2e-14, 2e-17, 1e-12


@dataclass
class PreconditionerMemory:
    """All that decides the next preconditioner, and the current one."""

    layout: str = ""  # the blocks that the factors belong to
    kind: int = 0
    damping: float = 1.0
    factors: list[Factor] = field(default_factory=list)
    rest: Tensor | None = None  # P^-1 outside the blocks
    loss: float = 0.0  # where it was built
    first_loss: float = math.inf  # and where the first one was
    waste: float = 0.0  # cost of the products lost to its age
    spent: float = 0.0  # cost of all the products under this kind
    factor_cost: float = 0.0  # of factoring the assembled Hessian, once its pattern has been seen
    solve_cost: float = 0.0

    def describe(self) -> str:
        if not self.layout or self.kind < ASSEMBLED:
            return BLOCKS_IN_WORDS[self.kind if self.factors else 0] if self.layout else ""
        method = sparse_factor.METHODS[int(self.factors[0]["plan"][0])] if "plan" in self.factors[0] else "dense"
        return f"a {method} factor of the whole Hessian"


@dataclass
class Metric:
    solve: Product
    damping: float
    trusted: bool
    patience: int
    flat: Flat | None = None
    current: bool = False
    lifetime: int = sys.maxsize


class Preconditioning:
    def __init__(
        self, summary: Summary, source: Source, memory: PreconditionerMemory, ranks: Ranks, trusted: bool, eps: float
    ) -> None:
        self._summary, self._blocks, self._assembly = summary, summary.blocks, summary.assembly
        self._source, self.memory, self._ranks = source, memory, ranks
        self._trusted, self._single = trusted, eps > torch.finfo(torch.float64).eps
        kinds = self._blocks.kinds()
        self._costs: dict[int, float] = {kind: self._blocks.build_cost(kind) for kind in kinds}
        self._steps: dict[int, float] = {kind: self._blocks.step_cost(kind) for kind in kinds}
        self._layout = repr([*self._blocks.rows, *kinds] + ([] if summary.separable else [self._assembly.is_dense]))
        if memory.layout != self._layout:
            memory.factor_cost = memory.solve_cost = 0.0
        if not summary.separable:
            expected = self._assembly.expected()
            self._price_assembly(memory.factor_cost or expected.cost, memory.solve_cost or expected.solve_cost)
        self.product_cost = summary.product_cost
        self._index: list[Tensor] | None = None
        self._metric: Metric | None = None
        self._built_at: Tensor | None = None

    def at(self, point: Point, products: int, refresh: bool) -> Metric | None:
        """`products` is what the previous solve took. With `refresh`, None means that nothing changed."""
        memory, costs, product_cost = self.memory, self._costs, self._summary.product_cost
        if self._index is None:
            positions = torch.arange(len(point.x), device=point.x.device)
            self._index = [block.entries(positions) for block in self._blocks.rows]
        if memory.layout != self._layout:
            memory.spent, memory.first_loss = 0.0, point.loss
            first = max([k for k in costs if k < ASSEMBLED and costs[k] <= FIRST_BUILD * product_cost], default=0)
            return self._try_assembly(point, FIRST_ASSEMBLY * product_cost) or self._build(first, point)
        kind = memory.kind
        aged = abs(memory.loss - point.loss) / (abs(point.loss) or 1.0)
        lost = (
            max(0.0, products - EXACT_PRODUCTS)
            if self._is_whole(kind)
            else min(STALE_SHARE, aged**AGE_POWER) * products
        )
        if abs(memory.loss - point.loss) <= FRESH * min(abs(point.loss), memory.first_loss - point.loss):
            lost = 0.0
        memory.waste += lost * self._steps[kind]
        memory.spent += products * self._steps[kind]
        richer = [other for other in self._richer(kind) if costs[other] <= _saved_share(other) * memory.spent]
        if ASSEMBLED in richer and (metric := self._try_assembly(point, ASSEMBLY_SHARE * memory.spent)):
            return metric
        if richer := [other for other in richer if other < ASSEMBLED]:
            memory.spent = 0.0
            return self._build(max(richer), point)
        if refresh:
            return None if self._built_at is point.x else self._build(kind, point)
        if memory.waste + lost * self._steps[kind] >= costs[kind]:  # the next solve would lose as much again
            return self._build(kind, point)
        self._metric = self._metric or self._stored_metric(point.x)
        patience = self._patience([kind] if self._is_whole(kind) else self._richer(kind))
        # Where the loss was much larger, curvature may have been too, by enough to hide a direction from the stop.
        return replace(self._metric, trusted=self._trusted and aged <= 1, patience=patience)

    def _price_assembly(self, factor_cost: float, solve_cost: float) -> None:
        self._costs[ASSEMBLED] = self._assembly.cost + factor_cost
        self._steps[ASSEMBLED] = self._summary.product_cost + solve_cost

    def _patience(self, better: list[int]) -> int:
        """The products after which one of the `better` kinds would have paid for itself."""
        price = min([self._costs[kind] / _saved_share(kind) for kind in better], default=math.inf)
        return max(LEAST_PATIENCE, int(min(price / self._steps[self.memory.kind] + 1, sys.maxsize)))

    def _richer(self, kind: int) -> list[int]:
        """Those whose solves would not eat the saving."""
        cheap = lambda other: self._steps[other] < DEARER_STEP * self._steps[kind]
        return [
            other
            for other in self._costs
            if other > kind and (other == ASSEMBLED or self._is_whole(other) or cheap(other))
        ]

    def _is_whole(self, kind: int) -> bool:
        if kind == ASSEMBLED or not self._summary.separable:
            return kind == ASSEMBLED and self._assembly.exact
        blocks = self._blocks
        return self._summary.exact and all(
            blocks.kind_for(block, Kind(kind)) is blocks.kind_for(block, Kind.FULL) for block in blocks.rows
        )

    def _dampings(self, single_gram: bool) -> tuple[float, float]:
        """For the rounding of the statistics alone, and for that of the gradient too."""
        summed = min(max(ROUNDING_PER_ROW * max(self._blocks.rows.values(), default=0), LEAST_ROUNDING), ROUNDING)
        rounding = DAMPING_SINGLE_GRAM if single_gram else ROUNDING if self._single else summed
        return rounding, DAMPING_SINGLE if self._single else max(rounding, DAMPING_DOUBLE)

    def _build(self, wanted: int, point: Point) -> Metric:
        if wanted == ASSEMBLED:
            return self._try_assembly(point, sys.float_info.max) or self._build(Kind.DIAGONAL, point)
        blocks, x, wanted = self._blocks, point.x, Kind(wanted)
        size = len(x) + len(blocks.rows) + blocks.size(wanted)

        def local() -> Tensor:
            total = x.new_zeros(size, dtype=torch.float64)
            self._source(point, lambda engine, there: blocks.accumulate(wanted, engine, there, total))
            return total

        diagonal, shifted, statistics = blocks.unpack(wanted, self._ranks.mean(local, size, x.device))
        kinds = {block: blocks.kind_for(block, wanted) for block in blocks.rows}
        rounding, damping = self._dampings(any(blocks.is_single(block, wanted) for block in kinds))
        factors, indices = [], self._index or []
        for (block, kind), index, matters in zip(kinds.items(), indices, shifted.tolist(), strict=True):
            penalty = diagonal[index]
            shift_free = not matters and bool((penalty == penalty[0]).all())
            factors.append(factorise(kind, statistics[block], penalty, damping, shift_free, rounding))
        covered = sum(index.numel() for index in indices) == len(x)
        if not (factors or self._summary.separable):
            diagonal = _tempered(diagonal)
        rest = None if covered else torch.where(diagonal > 0, 1 / diagonal, 1.0)
        return self._adopt(point, wanted, damping, factors, rest)

    def _try_assembly(self, point: Point, affordable: float) -> Metric | None:
        """None if it costs too much, which for a sparse matrix shows only in its pattern, or if it has no factor."""
        assembly, memory, size = self._assembly, self.memory, len(point.x)
        if not self._costs.get(ASSEMBLED, math.inf) <= affordable:
            return None
        rounding, damping = self._dampings(single_gram=False)
        if assembly.is_dense:

            def local() -> Tensor:
                H = torch.zeros(size, size, dtype=torch.float64, device="cpu")
                self._source(point, lambda engine, there: assembly.add_dense(engine, there, H))
                return H.view(-1).to(point.x.device)

            H = self._ranks.mean(local, size * size, point.x.device).view(size, size)
        else:
            matrices = []
            self._source(point, lambda engine, there: matrices.append(assembly.sparse(engine, there)))
            if not matrices:
                return None
            ordering = sparse_factor.analyse(matrices[0], assembly.budget)
            memory.factor_cost, memory.solve_cost = ordering.cost, ordering.solve_cost
            self._price_assembly(ordering.cost, ordering.solve_cost)
            if ordering.cost > affordable:
                return None
            if ordering.method != "dense":
                found = assembled.sparse_factor(matrices[0], ordering, DAMPING_DOUBLE, damping)
                if found is not None:
                    return self._adopt(point, ASSEMBLED, damping, [found[0]], None, assembled.on_tensors(found[1]))
                memory.spent = 0.0  # it is far from positive definite here, and the blocks must pay for another try
                return None
            H = torch.from_numpy(matrices[0].toarray()).to(point.x.device)
        factor = assembled.dense_factor(H, rounding, damping)
        if factor is None:
            memory.spent = 0.0
            return None
        return self._adopt(point, ASSEMBLED, damping, [factor], None)

    def _adopt(
        self,
        point: Point,
        kind: int,
        damping: float,
        factors: list[Factor],
        rest: Tensor | None,
        solve: Product | None = None,
    ) -> Metric:
        memory = self.memory
        memory.layout, memory.kind, memory.damping, memory.factors = self._layout, int(kind), damping, factors
        memory.rest, memory.waste, memory.loss, self._built_at = rest, 0.0, point.loss, point.x
        self._metric = self._stored_metric(point.x, solve)
        return replace(self._metric, current=self._is_whole(kind))

    def _stored_metric(self, x: Tensor, in_double: Product | None = None) -> Metric:
        memory, indices = self.memory, self._index or []
        factors = [{name: part.to(x.device) for name, part in factor.items()} for factor in memory.factors]
        rest = None if memory.rest is None else memory.rest.to(x.device)
        if memory.kind == ASSEMBLED:
            indices = [torch.arange(len(x), device=x.device)[None]]
        if in_double is None and factors and "order" in factors[0]:
            in_double = assembled.on_tensors(sparse_factor.sparse_solver(factors[0]) or (lambda v: v))
        double = in_double or (rest.mul if rest is not None and not factors else solver(factors, indices, rest))
        solve = double if x.dtype is torch.float64 else lambda v: double(v.double()).to(v.dtype)
        patience = self._patience(self._richer(memory.kind))
        metric = Metric(solve, memory.damping, self._trusted, patience, flat_part(factors, indices, len(x)))
        if self._is_whole(memory.kind):
            metric.lifetime = math.ceil(self._costs[memory.kind] / SAVED_SHARE / self._steps[memory.kind])
        return metric


def _tempered(diagonal: Tensor) -> Tensor:
    """Each entry moved towards the median. A ridge's cluster of eigenvalues then stays together."""
    typical = diagonal.median()
    return diagonal / (diagonal / typical).clamp_(1 / TEMPER, TEMPER) if typical > 0 else diagonal


def _saved_share(kind: int) -> float:
    return ASSEMBLY_SHARE if kind == ASSEMBLED else SAVED_SHARE
