"""Three ways to solve with a block of the Hessian: a dense factor, a sparse one, and preconditioned Lanczos.

Each works on a unit diagonal, and only in the coordinates that it is told to keep. It need not be right if their
Hessian is singular or nearly so, since `Inverse` checks it.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse
import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from ..matrices import cost
from ..matrices.threads import one_lapack_thread
from ..methods.rounding import clearly_indefinite
from ..methods.verdict.newton import newton_M
from ..precondition.sparse import Ordering, SparseFactor, analyse
from ..protocol import Preconditioner, norm
from ..structure.forms import Csr
from ..subproblem.lanczos import Lanczos
from .operator import Block, as_dense, diagonal_of

Solve = Callable[[Tensor], Tensor]  # V -> V H^-1, with zeros outside the kept coordinates
SHIFTS = (1e-13, 1e-11, 1e-9)  # that let a singular matrix through a sparse factor, as its rounding errors grow
RESIDUAL_DIGITS = 0.75  # share of the products' digits that Lanczos solves to
SOLVE_WORK = 1000.0  # products that Lanczos is expected to take, which decides how rich a preconditioner it repays
MAX_RESTARTS = 20  # of a full basis
MOST_WEAK_BY_LANCZOS = 64  # each costs about ten solves
INDEFINITE = (
    "The Hessian has negative curvature, so these parameters are not a minimum of the loss, and its inverse is no "
    "covariance. Finish the fit first. product() and dense() still work."
)
TOO_HARD = (
    "The Hessian is too nearly singular for Lanczos' method, and no factor of it fits in memory_budget. Add a penalty, "
    "centre and scale the features, or raise memory_budget. product() still works."
)


class Solver(Protocol):
    block: Block
    most_weak: float  # directions that may be left out

    def on(self, kept: Tensor) -> tuple[Tensor, Solve]:
        """The coordinates that it does keep, which may be fewer, and the solve in those."""


def solver_for(block: Block) -> Solver:
    matrix = block.matrix()
    if matrix is not None and not isinstance(matrix, Tensor):
        ordering = analyse(matrix, block.whole.budget)
        if ordering.cost == math.inf:
            matrix = None
        elif not ordering.is_dense:
            return SparseSolver(block, matrix, ordering)
    return LanczosSolver(block, block.precondition()) if matrix is None else DenseSolver(block, as_dense(matrix))


class DenseSolver:
    """Cholesky's method with pivoting, which stops where half the digits of a pivot are lost."""

    most_weak = math.inf

    def __init__(self, block: Block, matrix: Tensor) -> None:
        self.block = block.scaled_to(matrix.diagonal())
        self._matrix = matrix.mul_(self.block.unit).mul_(self.block.unit[:, None])

    def on(self, kept: Tensor) -> tuple[Tensor, Solve]:
        order, upper = kept.nonzero()[:, 0], self._matrix[:0, :0]
        if len(order):
            own = self._matrix[order[:, None], order].numpy().T
            with one_lapack_thread():
                packed, pivots, rank, _ = dpstrf(own, tol=math.sqrt(self.block.whole.accuracy), overwrite_a=1)
            order, upper = order[torch.from_numpy(pivots[:rank] - 1)], torch.from_numpy(packed)[:rank, :rank].triu()

        def solve(V: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(upper, V[:, order], upper=True, left=False)
            whole = torch.linalg.solve_triangular(upper.T, half, upper=False, left=False)
            return torch.zeros_like(V).index_copy_(1, order, whole)

        return torch.zeros_like(kept).index_fill_(0, order, True), solve


class SparseSolver:
    def __init__(self, block: Block, matrix: Csr, ordering: Ordering) -> None:
        self.block, self._ordering = block.scaled_to(diagonal_of(matrix)), ordering
        unit = scipy.sparse.diags(self.block.unit.numpy())
        self._matrix, self.most_weak = (unit @ matrix @ unit).tocsr(), _rows_that_fit(block)

    def on(self, kept: Tensor) -> tuple[Tensor, Solve]:
        free = np.flatnonzero(kept.numpy())
        if not len(free):
            return kept, torch.zeros_like
        own, ordering = self._matrix[free][:, free], self._ordering.of_block(free)
        shifted = (own + shift * scipy.sparse.identity(len(free), format="csr") for shift in SHIFTS)
        solver = next(filter(None, (SparseFactor.of(matrix, ordering).solver for matrix in shifted)), None)
        if solver is None:
            raise ValueError(INDEFINITE)

        def solve(V: Tensor) -> Tensor:
            out = torch.zeros_like(V)
            for v, y in zip(V.numpy(), out.numpy(), strict=True):
                y[free] = solver(v[free])
            return out

        return kept, solve


class LanczosSolver:
    def __init__(self, block: Block, preconditioner: Preconditioner) -> None:
        diagonal, self._preconditioner = preconditioner.diagonal, preconditioner
        self.block = block if diagonal is None else block.scaled_to(diagonal.cpu().double()[block.index])
        self.most_weak = min(MOST_WEAK_BY_LANCZOS, _rows_that_fit(block))

    def on(self, kept: Tensor) -> tuple[Tensor, Solve]:
        block = self.block.take(kept)

        def solve(V: Tensor) -> Tensor:
            out = torch.zeros_like(V)
            for v, y in zip(V, out, strict=True):
                y[kept] = self._solved(block, v[kept])
            return out

        return kept, solve

    def _solved(self, block: Block, v: Tensor) -> Tensor:
        whole, metric, size = block.whole, self._preconditioner, norm(v)
        if size == 0:
            return v
        product = lambda u: block.products(u[None])[0]

        def precondition(r: Tensor) -> Tensor:
            assert metric.solve is not None
            return (
                metric.solve(block.spread(r[None] / block.unit)[0].to(whole.x.device)).cpu()[block.index] / block.unit
            )

        y, residual, aim = torch.zeros_like(v), v / size, 0.0
        for _ in range(MAX_RESTARTS):
            krylov = Lanczos(product, -residual, int(_rows_that_fit(block)), metric.solve and precondition)
            aim = aim or whole.accuracy**RESIDUAL_DIGITS * krylov.g_norm
            if self._reaches(krylov, aim):
                return (y + krylov.step(krylov.minimise(newton_M(krylov)))) * size
            y += krylov.step(krylov.minimise(newton_M(krylov)))
            residual = v / size - product(y)
        raise ValueError(TOO_HARD)

    def _reaches(self, krylov: Lanczos, aim: float) -> bool:
        def enough() -> bool:
            if clearly_indefinite(krylov, self.block.whole.accuracy, self._preconditioner.damping):
                raise ValueError(INDEFINITE)
            return krylov.minimise(newton_M(krylov)).residual <= aim

        krylov.grow(enough)
        if krylov.broken:
            raise ValueError(TOO_HARD)
        return enough()


def _rows_that_fit(block: Block) -> float:
    return min(block.whole.budget / (cost.BYTES_PER_ENTRY * len(block)), len(block))
