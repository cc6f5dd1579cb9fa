"""The whole Hessian: all the terms, with their cross terms, in one matrix."""

import math
import weakref
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..matrices import cost
from ..protocol import Point
from ..structure.forms import STORED_BYTES, Csr, Unsupported
from ..structure.objective import Objective
from ..structure.terms import FitTerm, MapTerm
from .design import DENSE_SHARE, Design, Entries
from .probing import term_curvature

ALWAYS_DENSE = 256  # up to this size, sparse bookkeeping costs more than a dense factor


class Assembly:
    """Its costs add up over the batches of a loss. Terms that have no design give their diagonal only."""

    def __init__(self, budget: float, floors: bool = True) -> None:
        """With `floors`, a row that has no curvature gets some, as a preconditioner needs."""
        self.budget, self.size, self.floors = budget, 0, floors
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
        return self.dense_only or self.size <= ALWAYS_DENSE or self.dense_entries >= 2 * DENSE_SHARE * self.size**2

    @property
    def least_cost(self) -> float:
        """Of a sparse factor, before its pattern has been seen."""
        entries = 0.0 if self.is_dense else self.dense_entries + self.sparse_entries
        return entries * cost.SPARSE_FLOP if STORED_BYTES * entries <= self.budget else math.inf

    def add_dense(self, objective: Objective, point: Point, H: Tensor) -> None:
        """Add one batch's Hessian to H. It is summed on the CPU."""
        H.copy_(add_entries(H.cpu(), *self.entries(objective, point)))

    def sparse(self, objective: Objective, point: Point) -> Csr:
        return sparse_sum(*self.entries(objective, point))

    def entries(self, objective: Objective, point: Point) -> tuple[Tensor, list[Entries]]:
        diagonal, blocks = objective.base_diagonal(point) if self.floors else objective.ridge.clone(), []
        for term, memo in objective.with_memos(point):
            with objective.guarded("the tape cannot be differentiated twice"):
                curvature = term_curvature(term, memo) if self.floors else term.exact_curvature(memo)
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


def add_entries(H: Tensor, diagonal: Tensor, blocks: list[Entries]) -> Tensor:
    H.diagonal().add_(diagonal)
    matrix = H.numpy()
    for rows, columns, values in blocks:
        values = values.toarray() if scipy.sparse.issparse(values) else values
        matrix[_places(rows, columns)] += values
        if rows is not columns:
            matrix[_places(columns, rows)] += values.T
    return H


def sparse_sum(diagonal: Tensor, blocks: list[Entries]) -> Csr:
    H = scipy.sparse.diags(diagonal.numpy(), format="csr")
    for rows, columns, values in blocks:
        block = scipy.sparse.csr_matrix(values)
        if block.shape != H.shape:
            ends = np.zeros(len(diagonal) + 1, block.indptr.dtype)
            ends[rows + 1] = np.diff(block.indptr)
            block = scipy.sparse.csr_matrix((block.data, columns[block.indices], ends.cumsum()), H.shape)
        H = H + (block if rows is columns else block + block.T)
    return H


def _places(rows: np.ndarray, columns: np.ndarray) -> Any:
    runs = [slice(at[0], at[-1] + 1) if len(at) and at[-1] - at[0] + 1 == len(at) else at for at in (rows, columns)]
    return tuple(runs) if any(isinstance(run, slice) for run in runs) else np.ix_(rows, columns)
