"""The oracle that methods see: an engine, averaged over the ranks, counted, and kept within the budgets."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from ..hessian.builder import Builder, Request
from ..hessian.summary import Summary
from ..matrices import cost
from ..precondition.policy import PreconditionerMemory, Preconditioning
from ..protocol import Counts, Level, OutOfEvaluations, Outputs, Phase, Point, Polynomial, Preconditioner, Product, dot
from ..ranks import Ranks
from ..structure.objective import Objective, Source
from ..structure.outputs import StructureOutputs
from .differences import Differences

DEFAULT_MEMORY_BUDGET = 512 * 2**20
FEWEST_PAIRS, MOST_PAIRS = 10, 100  # of a limited memory: between them, applying it costs
PAIRS_SHARE = 0.5  # this share of a gradient
PAIRS_BUDGET = 0.25  # and it takes at most this share of the basis's memory
UNLIMITED = 10**6
PRODUCT_CALLS = 2  # closure calls that must be spare for a product: its own, and one for the trial point
STATISTICS_CALLS = 4  # and for a preconditioner, which is of no use without a product and a trial after it


class Engine(Protocol):
    """Derivatives of this rank's loss."""

    level: Level

    def evaluate(self, x: Tensor) -> Point: ...

    def hessian(self, point: Point) -> Product: ...

    def polynomial(self, point: Point, s: Tensor, order: int) -> Polynomial: ...


@dataclass(eq=False)
class EngineOracle:
    engine: Engine
    counts: Counts
    eps: float
    accuracy: float  # the coarsest rounding in a gradient
    convex: bool
    consistent: bool = True
    ranks: Ranks = field(default_factory=Ranks)
    memory_budget: float = DEFAULT_MEMORY_BUDGET
    preconditioning: Preconditioning | None = None
    outputs: Outputs | None = None
    spare: Callable[[], float] = lambda: math.inf  # evaluations that `max_eval` still allows
    rounded: Callable[[Tensor], Tensor] = lambda x: x
    kinked: bool = False
    gradient_cost: float = 0.0  # roughly
    from_formulas: bool = False  # every derivative is torch's own formula for the loss as it is evaluated
    _latest: tuple[Point, list[Product]] | None = field(default=None, init=False)

    @property
    def work(self) -> int:
        return self.counts.evaluations + self.counts.hvps

    def max_pairs(self, x: Tensor) -> int:
        affordable = min(
            max(PAIRS_SHARE * self.gradient_cost / cost.dense_pass(4 * len(x), 1), FEWEST_PAIRS), MOST_PAIRS
        )
        return int(min(affordable, PAIRS_BUDGET * self.memory_budget / (2 * len(x) * x.element_size())))

    def take_structure(
        self, summary: Summary | None, source: Source, memory: PreconditionerMemory, point: Point, precondition: bool
    ) -> None:
        """The verdict measures steps by the structure's outputs, even if it may not `precondition` them."""
        outputs = None if summary is None else StructureOutputs(source, self.ranks, summary.closed_form, point)
        builder = Builder(summary if precondition else None, source, self.ranks, self.memory_budget)
        self.outputs, self.gradient_cost = outputs, summary.product_cost if summary else self.gradient_cost
        self.preconditioning = Preconditioning(builder, memory, outputs, self.eps > torch.finfo(torch.float64).eps)

    def evaluate(self, x: Tensor) -> Point:
        self.counts.evaluations += 1
        x = self.rounded(x)
        with self.counts.profile(Phase.GRADIENTS):
            return self.ranks.point(x, lambda: self.engine.evaluate(x))

    def expand(self, point: Point) -> Expansion:
        """Asking again at the latest point is the same oracle call."""
        if self._latest is None or self._latest[0] is not point:
            self._latest = (point, [])
            self.counts.oracle_calls += 1
        return Expansion(self, point, self._latest[1])

    def slopes(self, start: Point, end: Point) -> tuple[float, float]:
        s = end.x - start.x
        return dot(start.grad, s), dot(end.grad, s)

    def inside(self, x: Tensor) -> Tensor:
        return x

    def unpenalised(self, d: Tensor) -> Tensor:
        return d

    def is_open(self, d: Tensor) -> bool:
        return True

    def mean(self, compute: Callable[[], Tensor], like: Tensor, count: int = 1) -> Tensor:
        if self.ranks.group is None:
            return compute()
        return self.ranks.mean(compute, count * len(like), like.device)


class Expansion:
    """The derivatives at one point."""

    def __init__(self, oracle: EngineOracle, point: Point, hessian: list[Product]) -> None:
        """`hessian` holds this rank's product once it is built."""
        self._oracle, self.point, self._hessian = oracle, point, hessian
        self.accuracy = oracle.accuracy
        self._differences: Differences | None = None
        if oracle.engine.level is Level.FINITE_DIFFERENCES:
            self._use_differences()

    def hvp(self, v: Tensor) -> Tensor:
        oracle = self._oracle
        if oracle.engine.level >= Level.STREAMING and oracle.spare() < PRODUCT_CALLS:
            raise OutOfEvaluations
        oracle.counts.hvps += 1
        if self._differences is not None:
            return self._differences.hvp(v)
        with oracle.counts.profile(Phase.PRODUCTS):
            image = oracle.mean(lambda: self._local(v), v)
        if (oracle.convex and oracle.engine.level is Level.LINEAR) or math.isfinite(image.sum().item()):
            return image
        # A second derivative can be NaN where the gradient is fine, as that of ||w||^2 is at 0.
        return self._use_differences().hvp(v) if bool(v.isfinite().all()) else image

    def polynomial(self, s: Tensor, order: int) -> Polynomial:
        oracle, local = self._oracle, []

        def terms() -> Tensor:
            local.append(oracle.engine.polynomial(self.point, s, order))
            return torch.cat(local[0].terms)

        def hvp(v: Tensor) -> Tensor:
            oracle.counts.hvps += 1
            return oracle.mean(lambda: local[0].hvp(v), v)

        oracle.counts.hvps += order - 1
        return Polynomial(list(oracle.mean(terms, s, order - 1).chunk(order - 1)), hvp)

    def preconditioner(self, work: int) -> Preconditioner:
        oracle = self._oracle
        if oracle.engine.level >= Level.STREAMING and oracle.spare() < STATISTICS_CALLS:
            return Preconditioner()  # its statistics may take a run of the closure
        return self._metric(lambda policy: policy.for_step(self.request(), work))

    def sure_preconditioner(self, work: int = 0) -> Preconditioner:
        return self._metric(lambda policy: policy.for_verdict(self.request(), work))

    def request(self) -> Request:
        oracle = self._oracle
        exact = oracle.consistent and self._differences is None and self.accuracy <= oracle.eps
        return Request(self.point, None, self.hvp, self.max_products(0) // 2, self.accuracy if exact else math.inf)

    def _metric(self, ask: Callable[[Preconditioning], Preconditioner]) -> Preconditioner:
        oracle = self._oracle
        assert oracle.preconditioning is not None
        with oracle.counts.profile(Phase.PRECONDITIONER):
            metric = ask(oracle.preconditioning)
        if metric.solve is None or oracle.convex or oracle.engine.level < Level.AUTOGRAD or bool(self.point.grad.all()):
            return metric
        # No check has held this tape against the closure, whose hooks may freeze coordinates by zeroing their gradient.
        free, solve, flat = self.point.grad != 0, metric.solve, metric.flat
        own = flat and flat._replace(reduce=lambda v: flat.reduce(v * free), expand=lambda c: flat.expand(c) * free)
        return metric._replace(solve=lambda v: solve(v * free) * free, flat=own) if oracle.outputs else metric

    def is_convex(self) -> bool:
        oracle, engine = self._oracle, self._oracle.engine
        alone = oracle.ranks.group is None  # a rank whose probes failed would leave the others waiting
        with oracle.counts.profile(Phase.PRODUCTS):
            return alone and isinstance(engine, Objective) and engine.is_convex_at(self.point)

    def max_products(self, vectors_each: int) -> int:
        oracle, x = self._oracle, self.point.x
        limit = oracle.memory_budget / (vectors_each * len(x) * x.element_size()) if vectors_each else UNLIMITED
        if oracle.engine.level >= Level.STREAMING:
            limit = min(limit, oracle.spare() - PRODUCT_CALLS)
        return int(max(0, min(limit, UNLIMITED)))

    def _local(self, v: Tensor) -> Tensor:
        if not self._hessian:
            self._hessian.append(self._oracle.engine.hessian(self.point))
        return self._hessian[0](v)

    def _use_differences(self) -> Differences:
        oracle = self._oracle
        self.accuracy = math.sqrt(oracle.accuracy)
        self._differences = Differences(oracle.evaluate, self.point, oracle.accuracy, oracle.spare)
        return self._differences
