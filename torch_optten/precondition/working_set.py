"""A layer's part of the Hessian on a working set, from the columns of that set alone."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..matrices import cost
from ..matrices.matrix import reciprocal
from ..structure.layer import Layer, RowCurvature
from . import gram

ROWS_PER_ENTRY = 20  # of the working set: a sample this large leaves about a twentieth of the gap after a step
PASSES_PER_SAMPLE = 3.0  # and it may grow until it costs this many passes over the matrix
LEAST_OWN = 1e-12  # keeps the chances of rows finite where every prediction is certain
SPARSE_ENTRY = 15.0  # gathering, weighting and transposing one non-zero
HALVED_FROM = 64  # entries from which it pays to multiply only one triangle of blocks


def row_cost(size: int) -> float:
    return size * (2 * size * cost.FLOP_64 + 3 * cost.ELEMENTWISE)


class LayerColumns:
    """A layer's coordinates among the sorted ones in `index`. It keeps what does not depend on the point."""

    def __init__(self, layer: Layer, index: Tensor, size: int) -> None:
        self.index, self._matrix = index, layer.matrix
        places = torch.full((size,), -1, dtype=torch.int32, device=index.device)
        places[index] = torch.arange(len(index), dtype=torch.int32, device=index.device)
        table = layer.block.entries(places).cpu().numpy()
        self._outputs, columns = np.nonzero(table >= 0)
        self._places = torch.from_numpy(table[self._outputs, columns]).to(index)
        self._columns = columns - (layer.block.bias is not None)  # -1 is the bias
        distinct, which = np.unique(self._columns, return_inverse=True)
        self._distinct, self._which = (torch.from_numpy(a).to(index) for a in (distinct[distinct >= 0], which))
        self._biased, self._runs, count = len(self._distinct) < len(distinct), _runs(self._outputs), len(columns)
        n, by_cost = self._matrix.n, PASSES_PER_SAMPLE * layer.pass_cost() / row_cost(max(count, 1))
        wanted = max(ROWS_PER_ENTRY * count, by_cost)
        self._rows = wanted if 2 * wanted < n and (n - wanted) * row_cost(count) > cost.BUILD_CALLS else n
        stored = self._matrix.stored(self._inner)
        self._is_sparse = stored is not None
        sparse_cost = np.inf if stored is None else stored * (SPARSE_ENTRY + cost.SPARSE_FLOP * stored / n)
        self._by_pairs = sparse_cost < self._rows * row_cost(count)
        self.all_rows = self._by_pairs or self._rows == n

    def add(self, curvature: RowCurvature, H: Tensor) -> None:
        if len(self._places):
            D, links = curvature[:2] if curvature.coupling is None else _as_difference(*curvature[:2])
            block = self._sparse_gram(D, links) if self._by_pairs else self._dense_gram(D, links)
            H.index_put_((self._places[:, None], self._places), block, accumulate=True)

    @cached_property
    def _inner(self) -> Tensor:
        """The column of each weight."""
        return torch.from_numpy(self._columns[self._columns >= 0]).to(self.index)

    @cached_property
    def _whole(self) -> Tensor:
        return self._gathered(slice(None))

    def _gathered(self, rows: Tensor | slice) -> Tensor:
        """One row for each entry."""
        A = self._matrix.columns(rows, self._distinct)
        if self._biased:
            A = torch.cat([A.new_ones(1, A.shape[1]), A]) if A.stride(1) == 1 else _after_ones(A.T).T
        return A if len(self._runs) == 1 else A[self._which]

    def _dense_gram(self, D: Tensor, links: Tensor | None) -> Tensor:
        count, sample, mean = len(self._places), None, 0.0
        if not self.all_rows and 0 < (mean := D.mean().item()) < torch.inf:
            own = D.mean(0) if links is None else (D - links.square()).mean(0).clamp_(min=0)
            sample, weights = self._draw(own / (own.mean() + mean * LEAST_OWN))
            D, links = D[:, sample] * weights, None if links is None else links[:, sample] * weights.sqrt()
        total, step = D.new_zeros(count, count, dtype=torch.float64), max(count, gram.BLOCK_ENTRIES // count)
        for start in range(0, D.shape[1], step):
            part = slice(start, start + step)
            if sample is None:
                A = self._whole if D.shape[1] <= step else self._gathered(part)
            else:
                A = self._gathered(sample[part])
            if links is not None:
                wide = A * links[self._outputs, part]
                total -= _outer(wide, wide)
            for k, run in self._runs:
                total[run, run] += _outer(A[run] * D[k, part], A[run])
        if sample is not None and not bool(total.diagonal().all()):
            missed = (total.diagonal() == 0) * self._matrix.column_norms[self._columns].square()
            total.diagonal().add_(missed, alpha=gram.MISSED_SHARE * mean)
        return total

    def _draw(self, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """Rows by their share of each entry's curvature, where that is cheap to find, and the inverse chances."""
        if not self._is_sparse:
            return gram.draw_rows(self._matrix, curvature, self._rows)
        A = self._matrix.sparse_columns(self._inner)
        squares = scipy.sparse.csr_matrix((np.square(A.data, dtype=np.float64), A.indices, A.indptr), A.shape)
        own = curvature.cpu().double().numpy() + gram.UNIFORM_SHARE
        totals = squares @ own
        shares = (squares.T @ np.divide(1, totals, np.zeros_like(totals), where=totals > 0) + 1 / len(own)) * own
        chance = torch.from_numpy(shares).to(curvature.device)
        for _ in range(2):  # what the sure rows cannot use goes to the others
            chance.mul_(self._rows / chance.sum()).clamp_(max=1)
        index = (self._matrix.lottery < chance).nonzero()[:, 0]
        return index, chance[index].reciprocal_()

    def _sparse_gram(self, q: Tensor, c: Tensor | None) -> Tensor:
        D, links = q.cpu().double().numpy(), None if c is None else c.cpu().numpy()
        A, own, ones = self._matrix.sparse_columns(self._inner), self._outputs, self._columns < 0
        inner, biases, total = np.flatnonzero(~ones), np.flatnonzero(ones), np.zeros((len(own), len(own)))
        entries = A.indices if len(D) == 1 else np.repeat(own[inner] * A.shape[1], np.diff(A.indptr)) + A.indices
        weighted = lambda W: scipy.sparse.csr_matrix((A.data * W.take(entries), A.indices, A.indptr), A.shape)
        if links is not None:
            wide, ends = weighted(links), links[own[biases]]
            total[np.ix_(inner, inner)] = -(wide @ wide.T).toarray()
            total[np.ix_(inner, biases)] = -(wide @ ends.T)
            total[np.ix_(biases, biases)] = -np.einsum("in,jn->ij", ends, ends)
        pulled = weighted(D)
        for k, run in _runs(own[inner]):
            left, right = (pulled, A) if len(D) == 1 else (pulled[run], A[run])
            total[np.ix_(inner[run], inner[run])] += (left @ right.T).toarray()
            total[np.ix_(inner[run], biases[own[biases] == k])] += left.sum(1)
        total[biases, biases] += D[own[biases]].sum(1)
        total[np.ix_(biases, inner)] = total[np.ix_(inner, biases)].T
        return torch.from_numpy(total).to(q.device)


def _as_difference(diagonal: Tensor, coupling: Any) -> tuple[Tensor, Tensor]:
    """A softmax's curvature as diag(q) - c c^T, in float64 and with its floor inside q, so that a shift stays flat."""
    c = coupling.double()
    q = torch.maximum(c * c.sum(0), diagonal)
    return q, q * reciprocal(q.sum(0).sqrt_())


def _runs(outputs: np.ndarray) -> list[tuple[int, slice]]:
    """Each output, and its run among the sorted `outputs`."""
    ends = np.bincount(outputs).cumsum().tolist()
    return [(k, slice(start, end)) for k, (start, end) in enumerate(zip([0, *ends], ends, strict=False)) if end > start]


def _after_ones(A: Tensor) -> Tensor:
    return torch.cat([A.new_ones(len(A), 1), A], 1)


def _outer(A: Tensor, B: Tensor) -> Tensor:
    return gram.outer(A, B, HALVED_FROM)
