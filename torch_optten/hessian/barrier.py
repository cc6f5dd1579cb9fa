"""The matrix of an interior-point step: the smooth terms' Hessian, plus A^T C A for each block of kinks."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..cones import Scaling
from ..matrices import cost
from ..protocol import Point
from ..structure.curvature import Blocks, Curvature
from ..structure.families import Squared
from ..structure.forms import Budget, Csr, Unsupported
from ..structure.kinks.model import Block, KinkedModel
from ..structure.layer import RowCurvature
from ..structure.objective import Objective
from ..structure.terms import FitTerm, Term
from .assembly import ALWAYS_DENSE, Assembly, add_entries, sparse_sum
from .design import DENSE_SHARE, Design, Entries
from .probing import whole_hessian
from .repeated import Outer, RepeatedGram, Triplets

LONG_ROW = 32  # entries from which a row's outer product is better left to BLAS, or to the border of a sparse factor
MAX_BORDER = 64  # such rows that a sparse factor takes
SMALL_BLOCK = 4  # values a row up to which C is spelt out, which avoids the cancellation in its two parts
MOST_PROBED = 1024  # coordinates for which a term of unknown structure is probed, by one product each


class BarrierHessian:
    """Raises Unsupported if it would not fit in `budget`."""

    def __init__(self, model: KinkedModel, budget: float, dense_only: bool) -> None:
        self._model, self._budget, size, smooth = model, budget, model.size, model.smooth
        self._known = [k for k, term in enumerate(smooth.terms) if getattr(term, "block_size", None) is not None]
        self._probed = [k for k in range(len(smooth.terms)) if k not in self._known]
        self._structured = Objective([smooth.terms[k] for k in self._known], smooth.ridge, linear=smooth.linear)
        assembly = self._assembly = Assembly(budget, floors=False)
        assembly.size, assembly.dense_only = size, dense_only or bool(self._probed)
        assembly.add(self._structured)
        if not assembly.exact or (self._probed and size > MOST_PROBED):
            raise Unsupported("its smooth terms have no Hessian that can be assembled")
        self.cost, dense = assembly.cost + size * sum(map(_product_cost, smooth.terms)) * bool(self._probed), 0.0
        self._grams: list[Design | RepeatedGram] = []
        for block in model.blocks:
            self._grams.append(gram := self._gram(block, assembly.is_dense))
            if isinstance(gram, Design):
                K = block.layer.rows
                work, entries, _ = gram.work(K, softmax=K > SMALL_BLOCK)
                self.cost, dense = self.cost + work, max(dense, entries)
        self.is_dense = False
        if assembly.is_dense or dense >= 2 * DENSE_SHARE * size**2:
            self.go_dense()
        else:
            Budget(budget).check(cost.BYTES_PER_ENTRY * (dense + assembly.dense_entries + assembly.sparse_entries))

    def go_dense(self) -> None:
        self.is_dense, self.cost = True, self.cost + cost.cholesky(self._model.size, self._budget)
        if self.cost == math.inf:
            raise Unsupported("its factor would not fit in memory_budget")

    @cached_property
    def caution(self) -> tuple[Objective, Point]:
        """Half the sum of the squared inputs of the smooth terms that are not squares, and a point of that."""
        zeros, terms = torch.zeros_like(self._model.smooth.ridge), list[Term]()
        for term in self._structured.map_terms:
            if not (isinstance(term, FitTerm) and isinstance(term.family, Squared)):
                terms.append(FitTerm(term.layer, Squared(torch.zeros_like(term.layer.apply(zeros)), 0.5)))
        return (squares := Objective(terms, zeros)), squares.evaluate(zeros)

    def cautious(self, smooth: Tensor | Csr, caution: float) -> Tensor | Csr:
        if not (caution and self.caution[0].terms):
            return smooth
        return smooth + caution * self._summed(*self._assembly.entries(*self.caution))

    def smooth(self, point: Point) -> Tensor | Csr:
        """On the CPU. Without terms, it comes as its diagonal."""
        objective = self._model.smooth
        own = Point(point.x, point.loss, point.grad, point.grad_norm, [point.memo[k] for k in self._known])
        diagonal, blocks = self._assembly.entries(self._structured, own)
        if not objective.terms:
            return diagonal
        H = self._summed(diagonal, blocks)
        if self._probed:
            rest = Objective([objective.terms[k] for k in self._probed], torch.zeros_like(point.x))
            memos = [point.memo[k] for k in self._probed]
            H += whole_hessian(rest.hessian(Point(point.x, 0.0, point.grad, 0.0, memos)), point.x).cpu()
        return H

    def dense(self, scalings: list[Scaling]) -> Tensor:
        size = self._model.size
        entries, triplets, outers = self._parts(scalings)
        H = torch.zeros(size, size, dtype=torch.float64, device="cpu")
        if triplets:
            places = np.concatenate([part.rows * np.int64(size) + part.columns for part in triplets])
            upper = np.bincount(places, np.concatenate([part.values for part in triplets]), size * size)
            H += torch.from_numpy(upper).view(size, size)
            H += H.triu(1).T
        for matrix, sign in outers:
            H.addmm_((V := torch.from_numpy(matrix.toarray())).T, V, alpha=sign)
        return add_entries(H, H.new_zeros(size), entries)

    def sparse(self, smooth: Tensor | Csr, scalings: list[Scaling]) -> tuple[list[Triplets], list[Outer]]:
        entries, triplets, outers = self._parts(scalings)
        others = (
            [sparse_sum(torch.zeros(self._model.size, dtype=torch.float64, device="cpu"), entries)] if entries else []
        )
        if isinstance(smooth, Tensor):
            triplets.append(Triplets(places := np.arange(len(smooth)), places, smooth.numpy()))
        for matrix in others if isinstance(smooth, Tensor) else [*others, smooth]:
            rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            upper = rows <= matrix.indices
            triplets.append(Triplets(rows[upper], matrix.indices[upper], matrix.data[upper]))
        return triplets, outers

    def _summed(self, diagonal: Tensor, blocks: list[Entries]) -> Tensor | Csr:
        if not self.is_dense:
            return sparse_sum(diagonal, blocks)
        return add_entries(diagonal.new_zeros(len(diagonal), len(diagonal)), diagonal, blocks)

    def _gram(self, block: Block, dense: bool) -> Design | RepeatedGram:
        if block.matrix is not None:
            longest = LONG_ROW if dense else max(LONG_ROW, math.sqrt(self._model.size))
            gram = RepeatedGram(block.matrix, block.layer.rows if block.rows.kind.couples else 0, longest, self._budget)
            if gram.long_rows <= (ALWAYS_DENSE if dense else MAX_BORDER):
                return gram
        return Design(block.layer, self._model.size, self._budget)

    def _parts(self, scalings: list[Scaling]) -> tuple[list[Entries], list[Triplets], list[Outer]]:
        entries, triplets, outers = list[Entries](), list[Triplets](), list[Outer]()
        for gram, scaling in zip(self._grams, scalings, strict=True):
            if isinstance(gram, Design):
                entries += _entries(gram, scaling)
            else:
                own, long = gram.parts(scaling)
                triplets += own
                outers += long
        return entries, triplets, outers


def _entries(design: Design, scaling: Scaling) -> Iterator[Entries]:
    """A design takes a diagonal less an outer product, so one that is added goes in with both signs turned."""
    diagonal, vector, sign, shift_free = scaling
    if vector is None:
        return design.hessian(Curvature(RowCurvature(diagonal)))
    own = torch.addcmul(diagonal, vector, vector, value=sign)
    if len(vector) <= SMALL_BLOCK and not design.is_layer:
        values = vector[:, None] * vector * sign
        values.diagonal().zero_()
        values.diagonal().copy_(-values.sum(1).T if shift_free else own.T)
        places = torch.arange(vector.numel(), device=vector.device).view_as(vector)
        return design.hessian(Curvature(RowCurvature(own), Blocks(places, values)))
    entries = design.hessian(Curvature(RowCurvature(own * -sign, vector, shift_free)))
    return entries if sign < 0 else (part._replace(values=-part.values) for part in entries)


def _product_cost(term: object) -> float:
    return term.product_cost() if isinstance(term, FitTerm) else cost.CALLS
