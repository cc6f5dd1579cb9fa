"""The Hessian of a loss that is known as objectives in float64: one for all the data, or one for each batch."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ..hessian.assembly import Assembly
from ..matrices import cost
from ..protocol import Level, Point, Polynomial, Product
from ..ranks import Ranks
from ..structure.families import Local, Poisson, Squared
from ..structure.forms import Csr
from ..structure.objective import Objective, Visit
from ..structure.terms import FitTerm, Term
from .operator import DOUBLE_EPS, Operator

Kind = TypeVar("Kind", bound="Structured")
Show = Callable[[Tensor, Visit], None]  # shows this rank's objectives, each with its point at an x
# The surest rows count as certain, for as long as all of them together expect fewer other outcomes than this. What only
# they determine has a standard error above ten log-odds. A fit of separable data goes further, also in float32.
FEW_OUTCOMES = 0.01
SAME_SHARE = 0.01  # in the tail of a loss, its slope and its curvature differ by less than this share
FAR = 1e3  # a change of an output after which its exponential is zero


@dataclass(eq=False)
class Structured(Operator):
    """It is an engine too, so that it can be held against the closure as the others are."""

    show: Show
    x: Tensor
    ranks: Ranks
    budget: float
    eps = accuracy = DOUBLE_EPS
    level = Level.LINEAR

    @classmethod
    def of(cls: type[Kind], objective: Objective, x: Tensor, ranks: Ranks, budget: float) -> Kind:
        point = objective.evaluate(x)
        show: Show = lambda at, visit: visit(objective, point if at is x else objective.evaluate(at.clone()))
        return cls(show, x, ranks, budget)

    def evaluate(self, x: Tensor) -> Point:
        points: list[Point] = []
        self.show(x, lambda _, point: points.append(Point.at(x, point.loss, point.grad)))
        return Point.at(x, sum(p.loss for p in points), sum((p.grad for p in points), torch.zeros_like(x)))

    def products(self, V: Tensor, stretch: float = 1.0) -> Tensor:
        def add(objective: Objective, point: Point, total: Tensor) -> None:
            product = objective.hessian(point)
            for v, image in zip(V, total, strict=True):
                image += product(v * stretch)

        return self._summed(V.shape, add) / stretch

    def assembled(self, products: int) -> Tensor | Csr | None:
        """Sparse matrices are not sent between ranks."""
        size, plan, product_cost = len(self.x), Assembly(self.budget, floors=False), [cost.CALLS]
        plan.size, plan.dense_only = size, self.ranks.group is not None

        def count(objective: Objective, _: Point) -> None:
            plan.add(objective)
            plan.exact &= len(objective.map_terms) == len(objective.terms)
            product_cost.extend(term.product_cost() for term in objective.map_terms)

        self.ranks.together(lambda: self.show(self.x, count), self.x.device)
        fits = (cost.cholesky(size, self.budget) if plan.is_dense else plan.least_cost) < math.inf
        if not self.ranks.all(plan.exact and fits and plan.cost < products * sum(product_cost), self.x.device):
            return None
        if plan.is_dense:
            return self._summed((size, size), plan.add_dense).cpu()
        total: list[Csr] = []

        def add(objective: Objective, point: Point) -> None:
            total[:] = [sum(total, plan.sparse(objective, point))]

        self.show(self.x, add)
        return total[0]

    def at_limit(self) -> tuple[Operator, Tensor] | None:
        def add(objective: Objective, point: Point, total: Tensor) -> None:
            total[:-1] += objective.ridge.abs() + (0.0 if objective.l1 is None else objective.l1)
            total[-1] += sum(new is not old for new, old in zip(_limits(objective, point), point.memo, strict=True))

        def show(x: Tensor, visit: Visit) -> None:
            self.show(x, lambda own, point: visit(own, replace(point, memo=list(_limits(own, point)))))

        total = self._summed((len(self.x) + 1,), add).cpu()
        return (replace(self, show=show), total[:-1] == 0) if total[-1] > 0 else None

    def hessian(self, point: Point) -> Product:
        raise NotImplementedError("Its products are at x alone.")

    def polynomial(self, point: Point, s: Tensor, order: int) -> Polynomial:
        raise NotImplementedError("Its products are of order 2.")

    def _summed(self, shape: tuple[int, ...], add: Callable[[Objective, Point, Tensor], None]) -> Tensor:
        def local() -> Tensor:
            total = self.x.new_zeros(shape)
            self.show(self.x, lambda objective, point: add(objective, point, total))
            return total.view(-1)

        return self.ranks.mean(local, math.prod(shape), self.x.device).view(shape)


def _limits(objective: Objective, point: Point) -> Iterator[object]:
    for term, memo in zip(objective.terms, point.memo, strict=True):
        yield _limit(term, point.x, memo)


def _limit(term: Term, x: Tensor, memo: Local) -> Local:
    """The term with its certain outputs taken all the way, or `memo` itself if it has none."""
    if not isinstance(term, FitTerm) or isinstance(term.family, Squared) or term.block_size is None:
        return memo
    family, slope = term.family, memo.slope.abs()
    weights = torch.ones_like(slope).mul_(family.weight)
    if isinstance(family, Poisson) and bool((weights * family.target).any()):  # rates may be in any unit
        weights *= family.target
    if not bool(weights.any()):
        return memo
    in_tail = (slope - family.diagonal(memo)).abs_() < SAME_SHARE * slope
    expected = slope[in_tail].sort().values
    too_many = expected[expected.cumsum(0) > FEW_OUTCOMES * weights[weights > 0].median()]
    certain = in_tail & (slope < (too_many[0] if len(too_many) else math.inf))
    if not bool(certain.any()):
        return memo
    return family.evaluate(term.layer.at(x) - FAR * memo.slope.sign() * certain)
