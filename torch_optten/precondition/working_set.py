"""A layer's part of the Hessian on a working set, from the columns of that set alone."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..matrices import cost
from ..matrices.matrix import Matrix
from ..structure.layer import Layer, RowCurvature
from . import gram

ROWS_PER_ENTRY = 30  # of the working set: a sample this large leaves about a thirtieth of the gap after a step
PASSES_PER_SAMPLE = 3.0  # and it may grow until it costs this many passes over the matrix
SPARSE_ENTRY = 15.0  # gathering, weighting and transposing one non-zero


def row_cost(size: int) -> float:
    return size * (2 * size * cost.FLOP_64 + 3 * cost.ELEMENTWISE)


def add_layer(layer: Layer, curvature: RowCurvature, index: Tensor, size: int, H: Tensor) -> bool:
    """Add to H, which is on the sorted coordinates `index` of `size`. Returns whether all the rows were used."""
    places, outputs, columns = _entries(layer, index, size)
    if not len(places):
        return True
    matrix, count = layer.matrix, len(places)
    wanted = max(ROWS_PER_ENTRY * count, PASSES_PER_SAMPLE * matrix.pass_cost(layer.rows) / row_cost(count))
    rows = wanted if 2 * wanted < matrix.n else matrix.n
    stored = matrix.stored(columns[columns >= 0])
    rare = stored is not None and stored * (SPARSE_ENTRY + cost.SPARSE_FLOP * stored / matrix.n) < rows * row_cost(
        count
    )
    if rare:
        block = _sparse_gram(matrix, curvature, outputs, columns)
    else:
        block = _dense_gram(matrix, curvature, outputs, columns, rows)
    H.index_put_((places[:, None], places), block, accumulate=True)
    return rare or rows == matrix.n


def _entries(layer: Layer, index: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """For the layer's coordinates in `index`: their places in it, their outputs and their columns, -1 for a bias."""
    places = torch.full((size,), -1, dtype=torch.int32, device=index.device)
    places[index] = torch.arange(len(index), dtype=torch.int32, device=index.device)
    table = layer.block.entries(places)
    outputs, columns = (table >= 0).nonzero().unbind(1)
    return table[outputs, columns].long(), outputs, columns - int(layer.block.bias is not None)


def _runs(outputs: Tensor) -> list[tuple[int, slice]]:
    """Each output, and its run among the sorted `outputs`."""
    values, counts = outputs.unique_consecutive(return_counts=True)
    ends = counts.cumsum(0).tolist()
    return [(k, slice(end - n, end)) for k, n, end in zip(values.tolist(), counts.tolist(), ends, strict=True)]


def _dense_gram(matrix: Matrix, curvature: RowCurvature, outputs: Tensor, columns: Tensor, rows: float) -> Tensor:
    D, links, _ = curvature
    count, sample, mean = len(columns), None, D.mean().item()
    if rows < matrix.n and 0 < mean < torch.inf:
        sample, weights = gram.draw_rows(matrix, D.mean(0) / mean, rows)
        D, links = D[:, sample] * weights, None if links is None else links[:, sample] * weights.sqrt()
    distinct, which = columns.unique(return_inverse=True)
    biased, runs = int(distinct[0] < 0), _runs(outputs)
    total = D.new_zeros(count, count, dtype=torch.float64)
    step = max(count, gram.BLOCK_ENTRIES // count)
    for start in range(0, D.shape[1], step):
        part = slice(start, start + step)
        A = matrix.columns(part if sample is None else sample[part], distinct[biased:])
        A = torch.cat([A.new_ones(1, A.shape[1]), A]) if biased else A
        A = A if len(runs) == 1 else A[which]
        if links is not None:
            wide = A * links[outputs, part]
            total.addmm_(wide, wide.T, alpha=-1)
        for k, run in runs:  # the outer product's own part of the diagonal is put back
            weights = D[k, part] if links is None else D[k, part] + links[k, part].double().square()
            total[run, run].addmm_(A[run] * weights, A[run].T)
    if sample is not None:
        missed = (total.diagonal() == 0) * matrix.column_norms[columns].square()
        total.diagonal().add_(missed, alpha=gram.MISSED_SHARE * mean)
    return total


def _sparse_gram(matrix: Matrix, curvature: RowCurvature, outputs: Tensor, columns: Tensor) -> Tensor:
    D, links = (None if t is None else t.cpu().double().numpy() for t in curvature[:2])
    assert D is not None
    own, ones = outputs.cpu().numpy(), columns.cpu().numpy() < 0
    A = matrix.sparse_columns(columns[columns >= 0])  # one row for each
    inner, biases, total = np.flatnonzero(~ones), np.flatnonzero(ones), np.zeros((len(own), len(own)))
    by_entry = np.repeat(own[inner], np.diff(A.indptr))
    weighted = lambda W: scipy.sparse.csr_matrix((A.data * W[by_entry, A.indices], A.indices, A.indptr), A.shape)
    if links is not None:
        wide, ends = weighted(links), links[own[biases]]
        total[np.ix_(inner, inner)] = -(wide @ wide.T).toarray()
        total[np.ix_(inner, biases)] = -(wide @ ends.T)
        total[np.ix_(biases, biases)] = -np.einsum("in,jn->ij", ends, ends)
        D = D + np.square(links)
    pulled = weighted(D)
    for k, run in _runs(outputs[columns >= 0]):
        left, right = (pulled, A) if len(D) == 1 else (pulled[run], A[run])
        total[np.ix_(inner[run], inner[run])] += (left @ right.T).toarray()
        total[np.ix_(inner[run], biases[own[biases] == k])] += left.sum(1)
    total[biases, biases] += D[own[biases]].sum(1)
    total[np.ix_(biases, inner)] = total[np.ix_(inner, biases)].T
    return torch.from_numpy(total).to(outputs.device)
