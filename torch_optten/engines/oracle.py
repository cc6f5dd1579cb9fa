"""The oracle that methods see: an engine, averaged over the ranks, counted, and kept within the budgets."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor

from ..matrices import cost
from ..precondition.equilibration import Scaling, equilibrate
from ..precondition.face import FacePreconditioning
from ..precondition.policy import PreconditionerMemory, Preconditioning, Source
from ..precondition.probed import MAX_PARAMETERS, probe_hessian
from ..precondition.summary import Summary
from ..protocol import Counts, Level, OutOfEvaluations, Phase, Point, Polynomial, Preconditioner, Product, probe_vector
from ..ranks import Ranks
from ..structure.objective import Objective
from ..structure.terms import FitTerm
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
    preconditioning: Preconditioning | FacePreconditioning | None = None
    spare: Callable[[], float] = lambda: math.inf  # evaluations that `max_eval` still allows
    rounded: Callable[[Tensor], Tensor] = lambda x: x
    gradient_cost: float = 0.0  # roughly, for a loss without structure
    from_formulas: bool = False  # every derivative is torch's own formula for the loss as it is evaluated
    _latest: tuple[Point, list[Product]] | None = field(default=None, init=False)

    @property
    def work(self) -> int:
        return self.counts.evaluations + self.counts.hvps

    def max_pairs(self, x: Tensor) -> int:
        work = self.gradient_cost if self.preconditioning is None else self.preconditioning.product_cost
        affordable = min(max(PAIRS_SHARE * work / cost.dense_pass(4 * len(x), 1), FEWEST_PAIRS), MOST_PAIRS)
        return int(min(affordable, PAIRS_BUDGET * self.memory_budget / (2 * len(x) * x.element_size())))

    def precondition(self, summary: Summary, source: Source, memory: PreconditionerMemory) -> None:
        self.preconditioning = Preconditioning(summary, source, memory, self.ranks, self.convex, self.eps)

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

    def penalty_gradient(self, x: Tensor) -> Tensor:
        engine = self.engine
        return self.mean(lambda: engine.ridge * x, x) if isinstance(engine, Objective) else torch.zeros_like(x)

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

    def preconditioner(self, products: int, refresh: bool) -> Preconditioner | None:
        oracle = self._oracle
        if oracle.preconditioning is None or (
            oracle.engine.level >= Level.STREAMING and oracle.spare() < STATISTICS_CALLS
        ):
            return None  # its statistics may take a run of the closure
        with oracle.counts.profile(Phase.PRECONDITIONER):
            metric = oracle.preconditioning.at(self.point, products, refresh)
        if metric is None or oracle.convex or oracle.engine.level < Level.AUTOGRAD or bool(self.point.grad.all()):
            return metric
        # No check has held this tape against the closure, whose hooks may freeze coordinates by zeroing their gradient.
        free, solve = self.point.grad != 0, metric.solve
        return replace(metric, solve=lambda v: solve(v * free) * free)

    def scaling(self, scale: Tensor) -> Preconditioner:
        return Scaling(scale)

    def equilibrate(self, scale: Tensor | None) -> Tensor | None:
        return equilibrate(self.hvp, self.point.x, scale, self.max_products(0) // 2)

    def probed(self) -> Preconditioner | None:
        oracle, x = self._oracle, self.point.x
        exact = oracle.consistent and self._differences is None and self.accuracy <= oracle.eps
        if not exact or len(x) > min(MAX_PARAMETERS, self.max_products(0) // 2):
            return None
        return probe_hessian(self.hvp, x, self.accuracy)

    def term_sizes(self, probe: int, typical: float) -> Tensor | None:
        """The terms are added up as the gradient's are: first as they stand, then with random factors."""
        oracle, engine, x = self._oracle, self._oracle.engine, self.point.x
        if not (oracle.convex and isinstance(engine, Objective)):
            return None

        def local() -> Tensor:
            total = torch.zeros_like(x)
            for term, memo in zip(engine.terms, self.point.memo, strict=True):
                assert isinstance(term, FitTerm)
                sizes = term.family.slope_sizes(memo)
                term.layer.add_adjoint(sizes.mul_(probe_vector(sizes[0], probe)) if probe else sizes, total)
            return total.abs_().addcmul_(engine.ridge, x.abs().add_(typical))

        return oracle.mean(local, x)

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
