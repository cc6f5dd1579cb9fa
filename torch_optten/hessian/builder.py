"""The one builder of the Hessian, at any detail and on any coordinates. It also says what each detail costs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..matrices import cost
from ..matrices.memory import large_empty
from ..protocol import Point, Product
from ..ranks import Ranks
from ..structure.objective import Objective, Source, Visit
from . import gram, probing
from .blocks import LAYER_DETAILS, joined, layer_curvatures
from .columns import add_layer
from .detail import EXACT_ROWS, OVER_DIAGONAL, BlockHessian, DenseHessian, Detail, ExactRows, Hessian, LayerBlock
from .summary import Summary

MAX_PROBED = 128  # coordinates; for more, Lanczos takes far fewer products than probing does
DIGITS_KEPT = 0.7  # share of the products' digits that a probed matrix is trusted to have
# The curvature that rounding can give to columns that depend on one another, relative to the diagonal:
SINGLE_ROUNDING = 1e-6  # if their products are taken in float32
DOUBLE_ROUNDING = 1e-12  # and in float64, where the errors of a million like terms add up


@dataclass
class Request:
    point: Point
    index: Tensor | None  # the coordinates, in ascending order; None is all
    hvp: Product  # in those coordinates
    products: int  # that may be spent
    accuracy: float  # of a product, or infinity if it is too rough to give a whole matrix
    among_kinks: bool = False  # a diagonal does well in a box, and badly with an L1 penalty

    @property
    def x(self) -> Tensor:
        return self.point.x if self.index is None else self.point.x[self.index]


class Offer(NamedTuple):
    """Costs are in products."""

    price: float  # of building a matrix and factoring it once
    factor_price: float = 0.0
    solve_price: float = 0.0  # of applying the factor
    whole: bool = False  # it is the Hessian itself, perhaps from a sample of the rows


class Builder:
    """Without a `summary` of the loss's structure, it has only products to go by."""

    def __init__(self, summary: Summary | None, source: Source, ranks: Ranks, budget: float) -> None:
        self.summary, self._source, self._ranks, self.budget = summary, source, ranks, budget
        self.product_cost = cost.CALLS if summary is None else summary.product_cost
        self.layout = "" if summary is None else repr([*summary.blocks.rows, summary.separable, budget])
        self._offers = self._of_all(summary) if summary else {}

    def offers(self, request: Request, sparse_cost: float) -> dict[Detail, Offer]:
        """The details that fit the budgets. `sparse_cost` is that of a sparse factor, or 0 while it is unknown."""
        size, summary = len(request.x), self.summary
        dense = self._dense(size, 0.0, True)
        offers = {Detail.NONE: Offer(0.0), Detail.DIAGONAL: Offer(probing.SWEEPS * probing.PROBES)}
        if summary is not None:
            offers = dict(self._offers) if request.index is None else self._of_some(summary, request)
        if summary is not None and not summary.separable:
            assembly = summary.assembly
            factor_cost = cost.cholesky(size, self.budget) if assembly.is_dense else sparse_cost
            factor_price = max(factor_cost, assembly.least_cost) / self.product_cost
            fits = not assembly.is_dense or cost.cholesky(assembly.size, self.budget) < math.inf
            price = (assembly.cost if fits else math.inf) / self.product_cost + factor_price
            offers[Detail.ASSEMBLED] = Offer(price, factor_price, dense.solve_price * assembly.is_dense, assembly.exact)
        most = MAX_PROBED if request.index is None else max(MAX_PROBED, size)  # proximal steps have no Lanczos
        has_whole = any(offer.whole and offer.price <= most for offer in offers.values())
        if size <= min(most, request.products) and request.accuracy < math.inf and not has_whole:
            offers[Detail.PROBED] = dense._replace(price=size + dense.price)
        return {detail: offer for detail, offer in offers.items() if offer.price < math.inf}

    def build(self, request: Request, detail: Detail) -> Hessian | None:
        """None if the loss has no such matrix here."""
        point, index, summary = request.point, request.index, self.summary
        if detail is Detail.PROBED:
            return DenseHessian(probing.whole_hessian(request.hvp, request.x), request.accuracy**DIGITS_KEPT)
        if summary is None:
            diagonal = probing.equilibrated(request.hvp, request.x, request.products) if detail else None
            return None if diagonal is None else BlockHessian(diagonal, [])
        if detail is Detail.ASSEMBLED:
            return self._assembled(summary, request)
        if index is None:
            return self._blocks(summary, request, detail)
        places = torch.full_like(point.x, -1, dtype=torch.int64)
        single = summary.blocks.is_single(len(index))
        places[index] = torch.arange(len(index), device=index.device)

        def add(objective: Objective, there: Point, total: Tensor) -> None:
            diagonal = torch.zeros_like(there.x, dtype=torch.float64)
            for layer, curvature in layer_curvatures(objective, there, diagonal, by_layer=detail is Detail.FULL):
                add_layer(layer, curvature, places, total, single)
            (total.diagonal() if detail is Detail.FULL else total).add_(diagonal[index])

        total = self._summed(request, (len(index),) * (2 if detail is Detail.FULL else 1), add)
        rounding = SINGLE_ROUNDING if single else DOUBLE_ROUNDING
        return DenseHessian(total, rounding) if detail is Detail.FULL else BlockHessian(total, [])

    def _of_all(self, summary: Summary) -> dict[Detail, Offer]:
        """A partial matrix whose solves cost half a product would eat its own saving.

        Exact rows go over a diagonal only while that is cheaper than the shared matrix.
        """
        blocks, offers = summary.blocks, dict[Detail, Offer]()
        distinct = {blocks.details(detail): detail for detail in (LAYER_DETAILS if blocks.rows else LAYER_DETAILS[:1])}
        for details, asked in distinct.items():
            detail = max(details, default=asked) if asked in EXACT_ROWS else asked  # so many rows may find no room
            whole = summary.exact and summary.separable and details == blocks.details(Detail.FULL)
            work = cost.BUILD_CALLS + blocks.curvature_cost + sum(plan[2] for plan in blocks.plans(detail))
            exact = blocks.exact_entries(detail)
            solve_price = (blocks.size(detail) * cost.ELEMENTWISE + cost.dense_pass(exact, 1)) / self.product_cost
            fits = cost.BYTES_PER_ENTRY * (blocks.size(detail) + exact * 3 / 4) <= self.budget  # three copies
            if detail is Detail.DIAGONAL or (fits and (detail is not Detail.BY_CLASS or 2 * solve_price < 1)):
                offers[detail] = Offer(1 + work / self.product_cost, 0.0, solve_price, whole)
        shared = offers.get(Detail.SHARED, Offer(math.inf)).price
        for detail, rows in OVER_DIAGONAL.items():
            if rows and detail in offers and (offers[detail].price >= shared or offers[detail].solve_price > 1):
                del offers[detail]
        return offers

    def _of_some(self, summary: Summary, request: Request) -> dict[Detail, Offer]:
        """Sparse columns cost less than a sample of dense rows, but at most a pass over the data for each."""
        blocks, size, offers = summary.blocks, len(request.x), {Detail.DIAGONAL: Offer(1.0)}
        if blocks.rows and (summary.separable or not summary.exact or request.among_kinks):
            single = blocks.is_single(size)
            work = gram.sample(1, size, sum(blocks.rows.values()), single, self.product_cost)[1] / blocks.ranks
            price = 1 + min(work / self.product_cost, size * cost.FLOP_64)
            offers[Detail.FULL] = self._dense(size, price, summary.exact and summary.separable)
        return offers

    def _dense(self, size: int, price: float, whole: bool) -> Offer:
        factor_price = cost.cholesky(size, self.budget) / self.product_cost
        return Offer(price + factor_price, factor_price, size * size * cost.ELEMENTWISE / self.product_cost, whole)

    def _blocks(self, summary: Summary, request: Request, detail: Detail) -> BlockHessian:
        point = request.point
        blocks, positions = summary.blocks, torch.arange(len(point.x), device=point.x.device)
        exact: list[list[ExactRows]] = [[] for _ in blocks.rows]
        size = len(point.x) + sum(blocks.sizes(detail))
        total = self._summed(request, (size,), lambda *batch: blocks.accumulate(detail, exact, *batch))
        diagonal, shifted, masses, statistics = blocks.unpack(detail, total)
        coordinates, free = [block.entries(positions) for block in blocks.rows], (shifted == 0).tolist()
        layers = list(
            map(LayerBlock, coordinates, blocks.details(detail), statistics, free, masses, map(joined, exact))
        )
        single = any(plan[0] for plan in blocks.plans(detail))
        return BlockHessian(diagonal, layers, SINGLE_ROUNDING if single else DOUBLE_ROUNDING, point.x.dtype)

    def _assembled(self, summary: Summary, request: Request) -> Hessian | None:
        assembly, index, matrices = summary.assembly, request.index, []
        if assembly.is_dense:
            H = self._summed(request, (len(request.point.x),) * 2, assembly.add_dense)
            return DenseHessian(H if index is None else H[index][:, index], DOUBLE_ROUNDING)
        self._visit(request, lambda objective, there: matrices.append(assembly.sparse(objective, there)))
        if not matrices or index is None:
            return matrices[0] if matrices else None
        return matrices[0][index.cpu().numpy()][:, index.cpu().numpy()]

    def _visit(self, request: Request, visit: Visit) -> None:
        free = request.index is None
        self._source(
            request.point, lambda objective, there: visit(objective, objective.tempered(there) if free else there)
        )

    def _summed(
        self, request: Request, shape: tuple[int, ...], add: Callable[[Objective, Point, Tensor], None]
    ) -> Tensor:
        """What `add` gives, summed over the batches and averaged over the ranks."""
        point = request.point

        def local() -> Tensor:
            total = large_empty(shape, point.x[:0].double()).zero_()
            self._visit(request, lambda objective, there: add(objective, there, total))
            return total.view(-1)

        return self._ranks.mean(local, math.prod(shape), point.x.device).view(shape)
