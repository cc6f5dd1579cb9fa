"""The preconditioner that is the whole Hessian: all the terms, with their cross terms, in one matrix."""

import math
import weakref
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..matrices import cost
from ..protocol import Point, Product, probe_vector
from ..structure.forms import STORED_BYTES, Csr, Unsupported
from ..structure.objective import Objective
from ..structure.terms import FitTerm, MapTerm
from .cholesky import FLAT_CURVATURE, MAX_RETRIES, RETRY_GROWTH, revealing_cholesky
from .design import Design, Entries
from .equilibration import term_curvature
from .factor import Factor
from .sparse_factor import Ordering, Solve, dense_ordering, sparse_solver, stored

ALWAYS_DENSE = 256  # up to this size, sparse bookkeeping costs more than a dense factor
DENSE_SHARE = 0.2  # and so it does from this share of entries that are known to be dense
SINGULAR = 0.1  # share of the damping, below which the least eigenvalue is only rounding


class Assembly:
    """Its costs add up over the batches of a loss. Terms that have no design give their diagonal only."""

    def __init__(self, budget: float) -> None:
        self.budget, self.size = budget, 0
        self.cost, self.dense_entries, self.sparse_entries = 0.0, 0.0, 0.0
        self.exact = True  # every term has a design, and more than an averaged curvature
        self.dense_only = False  # patterns differ between ranks and batches, but dense matrices add up
        self._designs: weakref.WeakKeyDictionary[MapTerm, Design | None] = weakref.WeakKeyDictionary()
        self._constant: weakref.WeakKeyDictionary[MapTerm, tuple[Tensor, list[Entries]]] = weakref.WeakKeyDictionary()

    def add(self, objective: Objective) -> None:
        for term in objective.map_terms:
            design = self._design(term)
            self.exact &= design is not None and term.block_size is not None
            work, dense, sparse = (
                design.work(term.block_size or 1, isinstance(term, FitTerm) and term.block_size not in (1, None))
                if design
                else (term.product_cost(), 0, 0)
            )
            self.cost += work + term.curvature_cost()
            self.dense_entries, self.sparse_entries = max(self.dense_entries, dense), self.sparse_entries + sparse

    @property
    def is_dense(self) -> bool:
        return self.dense_only or self.size <= ALWAYS_DENSE or self.dense_entries >= DENSE_SHARE * self.size**2

    def expected(self) -> Ordering:
        """What is known of the factorisation before a matrix has been assembled: of a sparse one, only a least cost."""
        if self.is_dense:
            return dense_ordering(self.size, self.budget)
        entries = self.dense_entries + self.sparse_entries
        work = entries * cost.SPARSE_FLOP if STORED_BYTES * entries <= self.budget else math.inf
        return Ordering("sparse", np.empty(0, np.int64), 0, work, self.size * cost.ELEMENTWISE)

    def add_dense(self, objective: Objective, point: Point, H: Tensor) -> None:
        """Add one batch's Hessian to H, which is in float64 on the CPU."""
        diagonal, blocks = self._blocks(objective, point)
        H.diagonal().add_(diagonal)
        matrix = H.numpy()
        for rows, columns, values in blocks:
            values = values.toarray() if scipy.sparse.issparse(values) else values
            matrix[_places(rows, columns)] += values
            if rows is not columns:
                matrix[_places(columns, rows)] += values.T

    def sparse(self, objective: Objective, point: Point) -> Csr:
        diagonal, blocks = self._blocks(objective, point)
        H = scipy.sparse.diags(diagonal.numpy(), format="csr")
        for rows, columns, values in blocks:
            block = scipy.sparse.csr_matrix(values)
            if block.shape != H.shape:
                ends = np.zeros(self.size + 1, block.indptr.dtype)
                ends[rows + 1] = np.diff(block.indptr)
                block = scipy.sparse.csr_matrix((block.data, columns[block.indices], ends.cumsum()), H.shape)
            H = H + (block if rows is columns else block + block.T)
        return H

    def _blocks(self, objective: Objective, point: Point) -> tuple[Tensor, list[Entries]]:
        diagonal, blocks = objective.base_diagonal(point), []
        for term, memo in objective.with_memos(point):
            with objective.guarded("the tape cannot be differentiated twice"):
                curvature = term_curvature(term, memo)
            if (design := self._design(term)) is None:
                term.layer.add_adjoint_squared(curvature.rows.diagonal, diagonal)
                continue
            key = curvature.rows.diagonal if curvature.blocks is None else curvature.blocks.values
            if (
                term not in self._constant
                or curvature.rows.coupling is not None
                or not torch.equal(key, self._constant[term][0])
            ):
                self._constant[term] = key, list(design.hessian(curvature))  # so a quadratic term is assembled once
            blocks += self._constant[term][1]
        return diagonal.cpu(), blocks

    def _design(self, term: MapTerm) -> Design | None:
        if term not in self._designs:
            try:
                self._designs[term] = Design(term.layer, self.size, self.budget)
            except Unsupported:
                self._designs[term] = None
        return self._designs[term]


def dense_factor(H: Tensor, rounding: float, damping: float) -> Factor | None:
    return revealing_cholesky(H[None], rounding, damping)


def sparse_factor(H: Csr, ordering: Ordering, rounding: float, damping: float) -> tuple[Factor, Solve] | None:
    """Damped by `rounding` times its diagonal, or by more if it is singular or indefinite.

    A sparse factor cannot reveal its rank, so inverse iteration looks for a flat direction.
    """
    scale = np.abs(H.diagonal())
    if not np.isfinite(H.data).all():
        return None
    share, least = rounding, max(damping, FLAT_CURVATURE)
    for _ in range(MAX_RETRIES):
        factor = stored(H + scipy.sparse.diags(share * scale + (scale == 0)), ordering)
        solve = sparse_solver(factor)
        if solve is not None and share < least:
            y = solve(scale * solve(np.sqrt(scale) * probe_vector(torch.from_numpy(scale), seed=0).numpy()))
            if (y * (H @ y)).sum() < SINGULAR * share * (scale * y * y).sum():
                solve = None
        if solve is not None:
            return factor, solve
        share = max(share * RETRY_GROWTH, least)
    return None


def on_tensors(solve: Solve) -> Product:
    return lambda v: torch.from_numpy(solve(v.cpu().numpy())).to(v.device)


def _places(rows: np.ndarray, columns: np.ndarray) -> Any:
    runs = [slice(at[0], at[-1] + 1) if len(at) and at[-1] - at[0] + 1 == len(at) else at for at in (rows, columns)]
    return tuple(runs) if any(isinstance(run, slice) for run in runs) else np.ix_(rows, columns)
