"""The preconditioner on one face of the box: a factor of the Hessian's free block, or else its diagonal.

A part of the whole Hessian's inverse would not do. It assumes that the held coordinates follow the free ones.
"""

import zlib

import torch
from torch import Tensor

from ..protocol import Point, Product
from . import assembled, policy, sparse_factor
from .factor import Factor, flat_part, solver
from .policy import Metric
from .submatrix import DenseSubmatrix, Submatrices


class FacePreconditioning:
    """As `Preconditioning`. A matrix is built if `allowance` and the products on this face have paid for it."""

    def __init__(
        self,
        matrices: Submatrices,
        free: Tensor,
        allowance: float,
        trusted: bool,
        eps: float,
        given: DenseSubmatrix | None,
    ) -> None:
        """A `given` matrix is from a point close by."""
        self._given = given
        self._matrices, self._free, self._allowance, self._trusted = matrices, free, allowance, trusted
        self._single = eps > torch.finfo(torch.float64).eps
        self.memory, self.product_cost = matrices.memory, matrices.product_cost
        self._layout = f"face {zlib.crc32(free.cpu().numpy().tobytes())}"
        self._built_at: Tensor | None = None

    def at(self, point: Point, products: int, refresh: bool) -> Metric | None:
        memory = self.memory
        if memory.layout != self._layout:
            memory.spent, given, self._given = 0.0, None if refresh else self._given, None
            return self._build(point, given)
        memory.spent += products
        memory.waste += max(0.0, products - policy.EXACT_PRODUCTS)
        if refresh:
            return None if self._built_at is point.x else self._build(point)
        if memory.waste >= memory.solve_cost:
            return self._build(point)
        return self._metric(point)

    def _build(self, point: Point, given: DenseSubmatrix | None = None) -> Metric:
        memory, allowance = self.memory, self._allowance + policy.ASSEMBLY_SHARE * self.memory.spent
        damping = policy.DAMPING_SINGLE if self._single else policy.DAMPING_DOUBLE
        matrix, solve = given or self._matrices.matrix(point.memo, self._free, allowance), None
        factor: Factor | None = None
        if isinstance(matrix, DenseSubmatrix):
            factor = assembled.dense_factor(torch.from_numpy(matrix.B).to(point.x.device), policy.ROUNDING, damping)
        elif matrix and (found := assembled.sparse_factor(matrix.B, matrix.ordering, policy.DAMPING_DOUBLE, damping)):
            factor, solve = found[0], assembled.on_tensors(found[1])
        if factor is None or matrix is None:
            diagonal = self._matrices.diagonal(point.memo)[self._free]
            memory.kind, memory.factors, memory.rest = 0, [], torch.where(diagonal > 0, 1 / diagonal, 1.0)
            memory.solve_cost = allowance / policy.ASSEMBLY_SHARE  # the products after which to build again
        else:
            memory.kind, memory.factors, memory.rest = policy.ASSEMBLED, [factor], None
            memory.solve_cost = (matrix.price + matrix.factor_price) / (
                1 if matrix.whole and not matrix.sampled else policy.STALE_SHARE
            )
        memory.layout, memory.damping, memory.waste, memory.loss = self._layout, damping, 0.0, point.loss
        self._built_at = None if given else point.x
        return self._metric(point, solve)

    def _metric(self, point: Point, in_double: Product | None = None) -> Metric:
        memory, x = self.memory, point.x
        factors = [{name: part.to(x.device) for name, part in factor.items()} for factor in memory.factors]
        indices = [torch.arange(len(x), device=x.device)[None]] * len(factors)
        if memory.rest is not None:
            in_double = memory.rest.to(x.device).mul
        elif in_double is None and "order" in factors[0]:
            in_double = assembled.on_tensors(sparse_factor.sparse_solver(factors[0]) or (lambda v: v))
        double = in_double or solver(factors, indices, None)
        solve = double if x.dtype is torch.float64 else lambda v: double(v.double()).to(v.dtype)
        trusted = self._trusted and abs(memory.loss - point.loss) <= (abs(point.loss) or 1.0)
        patience = max(policy.LEAST_PATIENCE, int(memory.solve_cost))
        current = bool(factors) and self._matrices.exact and self._built_at is x
        return Metric(solve, memory.damping, trusted, patience, flat_part(factors, indices, len(x)), current)
