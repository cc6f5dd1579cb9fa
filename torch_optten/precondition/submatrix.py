"""The Hessian on a working set, as a dense or a sparse matrix, and the choice of how to build it."""

import dataclasses
import math
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.linalg.lapack import dpotrf, dpotrs
from torch import Tensor

from ..constraints import Solve
from ..matrices import cost
from ..protocol import Point
from ..ranks import Ranks
from ..structure.layer import Layer
from ..structure.objective import Objective
from . import sparse_factor, working_set
from .equilibration import term_curvature
from .policy import PreconditionerMemory, Source
from .summary import Summary

SMALL = 96  # up to this size, calling LAPACK directly is faster than torch, and starts no threads
USUAL_SOLVES = 4  # factorisations in one step, as the faces are tried
ENTRIES_PER_PRODUCT = 50.0  # at least so many entries of a working set are summed for the cost of one product


@dataclass
class DenseSubmatrix:
    B: np.ndarray
    whole: bool
    price: float
    factor_price: float
    sampled: bool = False

    def diagonal(self) -> np.ndarray:
        return self.B.diagonal().copy()

    def add_diagonal(self, added: np.ndarray) -> None:
        self.B.flat[:: len(added) + 1] += added

    def amend(self, factor: float, gained: np.ndarray, lost: np.ndarray) -> None:
        left, right = torch.from_numpy(np.stack([gained, -factor * lost])), torch.from_numpy(np.stack([gained, lost]))
        torch.from_numpy(self.B).addmm_(left.T, right, beta=factor)

    def times(self, V: np.ndarray) -> np.ndarray:
        return self.B @ V if len(V) <= SMALL else (torch.from_numpy(self.B) @ torch.from_numpy(V)).numpy()

    def solver(self, free: np.ndarray) -> Solve | None:
        block = self.B if len(free) == len(self.B) else self.B.take(free, 0).take(free, 1)
        if len(free) <= SMALL:
            upper, failed = dpotrf(block.T, clean=0)
            return None if failed else lambda v: dpotrs(upper, v)[0]
        lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(block).T)

        def solve(v: np.ndarray) -> np.ndarray:
            half = torch.linalg.solve_triangular(lower, torch.from_numpy(v)[:, None], upper=False)
            return torch.linalg.solve_triangular(lower.T, half, upper=True)[:, 0].numpy()

        return None if failed else solve


@dataclass
class SparseSubmatrix:
    B: Any
    ordering: sparse_factor.Ordering
    whole: bool
    price: float
    factor_price: float
    sampled: bool = False

    def diagonal(self) -> np.ndarray:
        return self.B.diagonal()

    def add_diagonal(self, added: np.ndarray) -> None:
        self.B = self.B + scipy.sparse.diags(added, format="csr")

    def amend(self, factor: float, gained: np.ndarray, lost: np.ndarray) -> None:
        self.B = self.B * factor

    def times(self, V: np.ndarray) -> np.ndarray:
        return self.B @ V

    def solver(self, free: np.ndarray) -> Solve | None:
        """A block keeps the order of the whole, which is no worse for it."""
        places = np.full(self.B.shape[0], -1)
        places[free] = np.arange(len(free))
        order = places[self.ordering.order]
        border = int((order[len(order) - self.ordering.border :] >= 0).sum())
        ordering = self.ordering._replace(order=order[order >= 0], border=border if border < len(free) else 0)
        return sparse_factor.sparse_solver(sparse_factor.stored(self.B[free][:, free], ordering))


class Submatrices:
    """What the structure of a loss says of its Hessian on a working set. Prices are in products."""

    def __init__(self, summary: Summary, source: Source, memory: PreconditionerMemory, ranks: Ranks) -> None:
        self._summary, self._assembly, self._source, self._ranks = summary, summary.assembly, source, ranks
        self.memory, self.product_cost, self.budget = memory, summary.product_cost, summary.assembly.budget
        self.exact = summary.assembly.exact  # the richest matrix is the Hessian itself
        self._columns = weakref.WeakKeyDictionary[Layer, working_set.LayerColumns]()
        self._kept: tuple[Tensor, DenseSubmatrix | SparseSubmatrix] | None = None

    def diagonal(self, point: Point) -> Tensor:
        """In float64."""

        def local() -> Tensor:
            total = torch.zeros_like(point.x, dtype=torch.float64)

            def visit(engine: Objective, there: Point) -> None:
                total.add_(engine.base_diagonal(there))
                for term, curvature in _curvatures(engine, there):
                    term.layer.add_adjoint_squared(curvature.diagonal, total)

            self._source(point, visit)
            return total

        return self._ranks.mean(local, len(point.x), point.x.device)

    def matrix(
        self, point: Point, index: Tensor, allowance: float, partial: bool = True
    ) -> DenseSubmatrix | SparseSubmatrix | None:
        """The richest one with which a step costs at most `allowance`. Without `partial`, none that leaves out
        cross terms which the structure knows.
        """
        if not self._summary.separable:
            whole = self._assembled(point, index, allowance)
            if whole is not None or (self.exact and not partial):
                return whole
        factor_price = self.factor_price(len(index))
        price = self._layers_price(len(index))
        if not self._summary.blocks.rows or price + USUAL_SOLVES * factor_price > allowance:
            return None
        H, all_rows = self._by_layers(point, index)
        return DenseSubmatrix(H, self.exact and self._summary.separable, price, factor_price, not all_rows)

    def keep(self, index: Tensor, matrix: DenseSubmatrix | SparseSubmatrix | None) -> None:
        """A copy, since the steps amend theirs."""
        self._kept = None if matrix is None else (index, dataclasses.replace(matrix, B=matrix.B.copy()))

    def latest(self, free: Tensor) -> DenseSubmatrix | None:
        """The block of the kept matrix, if it is dense and has all these coordinates."""
        if self._kept is None or not isinstance(matrix := self._kept[1], DenseSubmatrix):
            return None
        places = np.flatnonzero(np.isin(self._kept[0].cpu().numpy(), free.cpu().numpy()))
        return dataclasses.replace(matrix, B=matrix.B[np.ix_(places, places)]) if len(places) == len(free) else None

    def factor_price(self, size: int) -> float:
        return sparse_factor.dense_ordering(size, self.budget).cost / self.product_cost

    def _layers_price(self, size: int) -> float:
        rows = min(sum(self._summary.blocks.rows.values()), working_set.ROWS_PER_ENTRY * size) / self._ranks.size
        return 1 + min(rows * working_set.row_cost(size) / self.product_cost, size / ENTRIES_PER_PRODUCT)

    def _by_layers(self, point: Point, index: Tensor) -> tuple[np.ndarray, bool]:
        """A block for each layer, and the diagonal elsewhere. Also whether no rows were left out."""
        x, count = point.x, len(index)

        def local() -> Tensor:
            total = x.new_zeros(count * count + 1, dtype=torch.float64)
            H = total[1:].view(count, count)

            def visit(engine: Objective, there: Point) -> None:
                diagonal = engine.base_diagonal(there)
                for term, whole in _curvatures(engine, there):
                    curvatures = term.layer.layer_curvatures(whole, diagonal)
                    for layer, curvature in zip(term.layer.layers, curvatures, strict=True):
                        columns = self._columns.get(layer)
                        if columns is None or not torch.equal(columns.index, index):
                            columns = self._columns[layer] = working_set.LayerColumns(layer, index, len(x))
                        columns.add(curvature, H)
                        if not columns.all_rows:
                            total[0] = 1
                H.diagonal().add_(diagonal[index])

            self._source(point, visit)
            return total

        total = self._ranks.mean(local, count * count + 1, x.device).cpu().numpy()
        return total[1:].reshape(count, count), not total[0]

    def _assembled(self, point: Point, index: Tensor, allowance: float) -> DenseSubmatrix | SparseSubmatrix | None:
        """What a sparse matrix costs to factor shows only in its pattern, so the memory keeps that."""
        assembly, memory, size = self._assembly, self.memory, len(point.x)
        price, factor_price, places = assembly.cost / self.product_cost, self.factor_price(len(index)), index.cpu()
        expected = assembly.expected().cost
        if not assembly.is_dense:
            factor_price = min(factor_price, (memory.factor_cost or expected) / self.product_cost)
        if expected == math.inf or price + USUAL_SOLVES * factor_price > allowance:
            return None
        if assembly.is_dense:

            def local() -> Tensor:
                H = torch.zeros(size, size, dtype=torch.float64, device="cpu")
                self._source(point, lambda engine, there: assembly.add_dense(engine, there, H))
                return (H if len(index) == size else H[places][:, places]).view(-1).to(point.x.device)

            H = self._ranks.mean(local, len(index) ** 2, point.x.device).view(len(index), -1)
            return DenseSubmatrix(H.cpu().numpy(), assembly.exact, price, factor_price)
        matrices = []
        self._source(point, lambda engine, there: matrices.append(assembly.sparse(engine, there)))
        if not matrices:
            return None
        B = matrices[0] if len(index) == size else matrices[0][places.numpy()][:, places.numpy()]
        ordering = sparse_factor.analyse(B, self.budget)
        memory.factor_cost = ordering.cost + cost.SCIPY_CALLS
        factor_price = memory.factor_cost / self.product_cost
        if USUAL_SOLVES * factor_price > allowance:
            return None
        if ordering.method == "dense":
            return DenseSubmatrix(B.toarray(), assembly.exact, price, factor_price)
        return SparseSubmatrix(B, ordering, assembly.exact, price, factor_price)


def _curvatures(engine: Objective, point: Point) -> list[tuple[Any, Any]]:
    with engine.guarded("the tape cannot be differentiated twice"):
        return [(term, term_curvature(term, memo).rows) for term, memo in engine.with_memos(point)]
