"""The one policy: how much of the Hessian is built, and when it is built again. Work is counted in products.

A run starts with the richest detail that is cheap, and takes a richer one when its work so far would have paid for it.
An old factor makes each iteration take more work. We add up that waste, and rebuild when it reaches the price.
"""

import math
import sys
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..constraints import Model
from ..hessian.builder import DOUBLE_ROUNDING, MAX_PROBED, SINGLE_ROUNDING, Builder, Offer, Request
from ..hessian.detail import EXACT_ROWS, BlockHessian, DenseHessian, Detail, Hessian
from ..matrices.memory import block, large_empty
from ..protocol import Preconditioner
from ..structure.outputs import StructureOutputs
from .factor import Factor, block_factor, dense_factor, whole_factor
from .sparse import Ordering, SparseFactor, analyse, damped_factor
from .submatrix import Submatrix

FIRST_PRICE = 12.0  # products that the first factor may cost
SPENT_SHARE = 0.5  # and a later one may cost this share of the work so far
ROWS_SHARE = 1.25  # or this share if it has exact rows, which at least halve the work that is left
CROSS_TERMS = 3.0  # times as much may go to cross terms or a working set, which save far more
USUAL_SOLVES = 2  # more factorisations in a proximal step, as the faces are tried
FACES_COST = 1.2e7  # and the most that they cost, since nearly all faces can reuse a large factor
# Dense factorisations that a proximal step may always take. On correlated columns, a search cut short gains nothing.
DENSE_SOLVES = 20
DATA_MATTER = 0.5  # where the data give less of the diagonal than this, a better or newer factor saves that much less
EXACT_PRODUCTS = 2.0  # what an iteration takes when the factor is whole and new
STALE_SHARE = 0.3  # of the work under a partial factor, at most, is put down to its age
FRESH = 1e-4  # until the loss has changed by this share, a new factor would be no better
MOST_DRIFT = 2.0  # a verdict may use an old factor if no curvature has changed by more than exp of this
MOST_DRIFT_OF_ROWS = 4.0  # or this with exact rows, which are dear. The verdict allows for a condition of exp(9).
# The curvature that a flat direction is given. The gradient's rounding then moves it by 1e-10, or by 4e-4 in float32.
DAMPING_DOUBLE, DAMPING_SINGLE = 1e-6, 3e-4
IN_WORDS = {
    Detail.DIAGONAL: "the Hessian's diagonal",
    Detail.DIAGONAL_FEW_ROWS: "the Hessian's diagonal, and a few rows for each output",
    Detail.DIAGONAL_MANY_ROWS: "the Hessian's diagonal, and many rows for each output",
    Detail.SHARED: "one dense block for all the outputs of each layer",
    Detail.FEW_ROWS: "one dense block for all the outputs of each layer, and a few rows for each output",
    Detail.MANY_ROWS: "one dense block for all the outputs of each layer, and many rows for each output",
    Detail.BY_CLASS: "a dense block for each output of each layer",
    Detail.FULL: "a dense block for each layer",
}


@dataclass
class PreconditionerMemory:
    """The present factor, and all that decides the next."""

    layout: str | None = None  # of the loss that it belongs to; empty if its structure is not used
    detail: int = Detail.NONE.value
    built: int = Detail.NONE.value  # that of the factor, since proximal steps have matrices of their own
    factor: Factor | None = None
    index: Tensor | None = None  # its coordinates, if it is that of a verdict on a face
    x: Tensor | None = None  # where it was built
    loss: float = 0.0
    waste: float = 0.0  # work lost to its age
    spent: float = 0.0  # all the work
    of_data: float = 1.0  # how much the data matter beside an L2 penalty, which any factor has exactly
    earned: bool = False  # the latest proximal steps had a matrix
    sparse_cost: float = 0.0  # of factoring the assembled Hessian, once its pattern has been seen
    drift: float = 0.0  # the logarithm of the most that the penalty has changed its curvature since it was built
    data: str = ""  # in a sweep over penalties, the fingerprint of the closure's data,
    ridge: Tensor | None = None  # and the present weights of its squares

    def after_penalty(self, old: Tensor, new: Tensor) -> None:
        """The loss is the same, but for the weights of its squares. The factor stays, and a verdict allows for that."""
        ratios = torch.where(old == new, 1.0, new / old)
        self.drift += ratios.log_().abs_().max().nan_to_num(math.inf).item()
        self.of_data = 1.0  # until the next factor shows it

    def under_constraints(self) -> "PreconditionerMemory":
        """For the next penalty. A matrix on a working set does not last, but a run that earned one earns the next."""
        return PreconditionerMemory(self.layout, spent=self.spent * self.earned)

    def describe(self) -> str:
        own = self.factor.parts[0].factor if self.factor and self.factor.parts else None
        whole = f"a {own.method if isinstance(own, SparseFactor) else 'dense'} factor of the whole Hessian"
        return IN_WORDS.get(Detail(self.detail), whole) if self.layout and self.detail else ""


class Preconditioning:
    def __init__(
        self, builder: Builder, memory: PreconditionerMemory, outputs: StructureOutputs | None, single: bool
    ) -> None:
        self.builder, self.memory, self._outputs = builder, memory, outputs
        self.damping = DAMPING_SINGLE if single else DAMPING_DOUBLE
        self._latest: tuple[Request, DenseHessian] | None = None  # on a working set or a face
        if memory.layout != builder.layout:
            vars(memory).update(vars(PreconditionerMemory(builder.layout, data=memory.data, ridge=memory.ridge)))

    def for_step(self, request: Request, work: int) -> Preconditioner:
        """`work` was done with the present factor since the last call."""
        memory, point = self.memory, request.point
        offers = self.builder.offers(request, memory.sparse_cost)
        offer = offers.get(Detail(memory.detail), Offer(0.0))
        aged = abs(memory.loss - point.loss) / (abs(point.loss) or 1.0)
        stale = min(STALE_SHARE, aged ** (1 / 3)) * memory.of_data
        lost = max(0.0, work - EXACT_PRODUCTS) if offer.whole else stale * work
        lost *= (1 + offer.solve_price) * (aged > FRESH)
        memory.waste, memory.spent = memory.waste + lost, memory.spent + work * (1 + offer.solve_price)
        details = self._affordable(offers, request)
        lacking = memory.x is None or memory.index is not None
        if lacking or details[0] > memory.detail or memory.waste + lost >= offer.price > 0:
            self._rebuild(request, details)  # the next iteration would lose as much again
        return self._preconditioner(request, memory.factor, offers)

    def for_verdict(self, request: Request, work: int = 0) -> Preconditioner:
        """A model that is small enough gets its whole Hessian, whatever that costs."""
        memory = self.memory
        memory.spent += work
        offers = self.builder.offers(request, memory.sparse_cost)
        small = Detail.PROBED in offers and len(request.x) <= MAX_PROBED
        details = [Detail.PROBED] * small + self._affordable(offers, request, Detail.DIAGONAL)
        same = memory.built == details[0] and _same_index(memory.index, request.index)
        if same and memory.x is not None and self._fits(request, memory.x):
            memory.detail = memory.built
        elif details[0] == memory.detail and (known := self._part_of_latest(request)) is not None:
            memory.factor, memory.built = self._factor(request, known[1]), memory.detail
            memory.index, memory.x, memory.drift = request.index, known[0], 0.0
        else:
            self._rebuild(request, details)
        return self._preconditioner(request, memory.factor, offers)

    def _part_of_latest(self, request: Request) -> tuple[Tensor, DenseHessian] | None:
        """The request's block of the latest matrix, and where that was built, if it still fits."""
        if self._latest is None or request.index is None or not self._fits(request, self._latest[0].point.x):
            return None
        built, hessian = self._latest
        assert built.index is not None
        places = torch.isin(built.index, request.index).nonzero()[:, 0]
        if len(places) < len(request.index):
            return None
        return built.point.x, hessian._replace(matrix=block(hessian.matrix, places, places))

    def for_proximal_step(self, request: Request, whole: Request, work: int) -> Model:
        """A new matrix on the request's coordinates, or else the diagonal of the `whole`."""
        memory, self._latest = self.memory, None
        memory.spent += work
        offers = self.builder.offers(request, memory.sparse_cost)
        faces = lambda offer: min(USUAL_SOLVES * offer.factor_price, FACES_COST / self.builder.product_cost)
        offers = {detail: offer._replace(price=offer.price + faces(offer)) for detail, offer in offers.items()}
        judged = 0 if memory.index is None or memory.built != Detail.FULL else len(memory.index)
        paid_for = 2 * judged > len(request.x)  # by a verdict on a like face. The next would have to pay again.
        for detail in self._affordable(offers, request, Detail.FULL if paid_for else Detail.NONE):
            offer, asked = offers[detail], request
            if detail <= Detail.DIAGONAL:
                asked = replace(whole, index=torch.arange(len(whole.x), device=whole.x.device))
            curvature = self._curvature(request, self.builder.build(asked, detail))
            if curvature is not None or detail <= Detail.DIAGONAL:
                break
        memory.detail, memory.earned = detail.value, detail > Detail.DIAGONAL
        solves = int(self._allowance(detail, request) / max(offer.factor_price, 1 / FIRST_PRICE))
        steps = 1 + math.ceil(SPENT_SHARE * offer.price / (1 + offer.factor_price)) if offer.whole else sys.maxsize
        if self._latest is None:
            return Model(curvature, offer.whole, steps, solves)
        rounding = SINGLE_ROUNDING * (self._latest[1].rounding == SINGLE_ROUNDING)
        return Model(curvature, offer.whole, steps, max(solves, DENSE_SOLVES), rounding)

    def _curvature(self, request: Request, hessian: Hessian | None) -> Submatrix | Tensor | None:
        if hessian is None or isinstance(hessian, BlockHessian):
            return hessian and hessian.diagonal.to(request.x.dtype)
        if isinstance(hessian, DenseHessian):
            self._latest, self.memory.factor, self.memory.x = (request, hessian), None, None  # to stay in the budget
            own = large_empty(hessian.matrix.shape, hessian.matrix[:0].cpu())  # the verdict needs the matrix unchanged
            return Submatrix(own.copy_(hessian.matrix).numpy())
        if (ordering := self._ordering(request, hessian, 1 + USUAL_SOLVES)) is None:
            return None
        return Submatrix(hessian.toarray()) if ordering.is_dense else Submatrix(hessian, ordering)

    def forget_matrix(self) -> None:
        """It is not in the state dict, so it must not outlast an iteration."""
        self._latest = None

    def _allowance(self, detail: Detail, request: Request) -> float:
        """Exact rows must be earned, since at the start no row is more curved than another."""
        if EXACT_ROWS.get(detail):
            return ROWS_SHARE * self.memory.spent * self.memory.of_data
        richer = detail is Detail.ASSEMBLED or (detail is Detail.FULL and request.index is not None)
        return max(FIRST_PRICE, SPENT_SHARE * self.memory.spent) * (CROSS_TERMS if richer else 1.0)

    def _affordable(self, offers: dict[Detail, Offer], request: Request, least: Detail = Detail.NONE) -> list[Detail]:
        """The richest first. The poorest always is, and so is one that has been paid for before.

        A shared matrix with fewer exact rows than there are would be a step back.
        """
        present = Detail(self.memory.detail) if request.index is None else least
        least, rows = max(least, min(offers), present), EXACT_ROWS.get(present, 0)
        price = lambda d: offers[d].price * (1 + offers[d].solve_price * bool(EXACT_ROWS.get(d)))
        earned = lambda d: price(d) <= self._allowance(d, request) and EXACT_ROWS.get(d, rows) >= rows
        return sorted((detail for detail in offers if detail <= least or earned(detail)), reverse=True)

    def _fits(self, request: Request, x: Tensor) -> bool:
        """Whether a matrix from x is close to the one here. One with far too much curvature would hide a direction."""
        if x is request.point.x or self._outputs is None or not self.builder.layout:
            return x is request.point.x
        most = MOST_DRIFT_OF_ROWS if EXACT_ROWS.get(Detail(self.memory.built)) else MOST_DRIFT
        return self.memory.drift <= most and self._outputs.drift(request.point, request.point.x - x) <= most

    def _rebuild(self, request: Request, details: list[Detail]) -> None:
        memory = self.memory
        memory.factor = self._first_factor(request, details)
        memory.built, memory.index = memory.detail, request.index
        if memory.factor and self._outputs and request.index is None and Detail(memory.detail) in EXACT_ROWS:
            penalised = (self._outputs.ridge / memory.factor.diagonal).nan_to_num_(0.0, 0.0, 0.0).mean().item()
            memory.of_data = min(max(1 - penalised, 0.0) / DATA_MATTER, 1.0)
        memory.x, memory.loss, memory.waste, memory.drift = request.point.x, request.point.loss, 0.0, 0.0

    def _first_factor(self, request: Request, details: list[Detail]) -> Factor | None:
        """That of the first detail that has one. The work so far has then paid for those that had none."""
        for detail in details:
            factor = self._factor(request, hessian := self.builder.build(request, detail))
            if request.index is not None and isinstance(hessian, DenseHessian):
                self._latest = request, hessian
            if factor is not None or detail <= Detail.DIAGONAL:
                self.memory.detail = detail.value
                return factor
            self.memory.spent = 0.0
        return None

    def _factor(self, request: Request, hessian: Hessian | None) -> Factor | None:
        if hessian is None or isinstance(hessian, BlockHessian):
            return hessian and block_factor(hessian, self.damping)
        device = request.point.x.device
        if not isinstance(hessian, DenseHessian):
            if (ordering := self._ordering(request, hessian, 1)) is None:
                return None
            if not ordering.is_dense:
                factor = damped_factor(hessian, ordering, self.damping)
                return None if factor is None else whole_factor(factor, torch.from_numpy(hessian.diagonal()).to(device))
            hessian = DenseHessian(torch.from_numpy(hessian.toarray()).to(device), DOUBLE_ROUNDING)
        ridge = torch.zeros_like(request.point.x) if self._outputs is None else self._outputs.ridge
        ridge = ridge if request.index is None else ridge[request.index]
        return dense_factor(hessian, ridge.double(), max(self.damping, hessian.rounding))

    def _ordering(self, request: Request, matrix: Hessian, count: int) -> Ordering | None:
        """None if `count` factors cost too much, which for a sparse matrix shows only in its pattern."""
        ordering = analyse(matrix, self.builder.budget)
        self.memory.sparse_cost = ordering.cost
        allowed = self._allowance(Detail.ASSEMBLED, request) * self.builder.product_cost
        paid_for = request.index is None and self.memory.detail == Detail.ASSEMBLED
        return ordering if count * ordering.cost <= allowed or (paid_for and ordering.cost < math.inf) else None

    def _preconditioner(self, request: Request, factor: Factor | None, offers: dict[Detail, Offer]) -> Preconditioner:
        if factor is None:
            return Preconditioner()
        detail = Detail(self.memory.detail)
        offer, known = offers.get(detail, Offer(0.0)), bool(self.builder.layout) or detail is Detail.PROBED
        trusted = detail is Detail.PROBED or (known and self._outputs is not None and self._outputs.closed_form)
        current = (offer.whole or Detail.DIAGONAL < detail <= Detail.MANY_ROWS) and self.memory.x is request.point.x
        damping = self.damping if known else 1.0
        return Preconditioner(
            factor.solve, damping, factor.flat, trusted, offer.whole, current, _lifetime(offer), factor.diagonal
        )


def _same_index(a: Tensor | None, b: Tensor | None) -> bool:
    return a is b if a is None or b is None else torch.equal(a, b)


def _lifetime(offer: Offer) -> int:
    return math.ceil(offer.price / SPENT_SHARE / (1 + offer.solve_price)) if offer.whole else sys.maxsize
