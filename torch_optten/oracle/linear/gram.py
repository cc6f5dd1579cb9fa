"""The statistics of X^T D X that a preconditioner is built from. They add up over batches and ranks.

X has a column of ones in front, whether or not the layer has a bias: it tells the columns' means.
"""

from __future__ import annotations

import enum

import torch
from torch import Tensor

from . import cost
from .layer import RowCurvature
from .matrix import Matrix

ROWS_PER_COLUMN = 12  # a sample this large puts the preconditioned eigenvalues within about 0.5 to 1.7
UNIFORM_SHARE = 0.1  # of the sample goes by leverage alone, so that a feature with little curvature is still seen
SINGLE_FROM = 64  # columns from which a float32 product repays its conversions
BLOCK_ENTRIES = 1 << 21
MISSED_SHARE = 1e-3  # of the mean curvature is assumed for a column that the sample missed


class Kind(enum.IntEnum):
    """How much of the Hessian of a layer with K outputs and d columns is kept."""

    DIAGONAL = 0  # of the centred columns
    SHARED = 1  # one d x d matrix for all outputs
    BY_CLASS = 2  # K of them
    FULL = 3  # one Kd x Kd matrix


def shape(kind: Kind, outputs: int, columns: int) -> tuple[int, int, int]:
    size = columns + 1
    if kind is Kind.DIAGONAL:
        return (2, outputs, size)
    if kind is Kind.FULL:
        return (1, outputs * size, outputs * size)
    return (1 if kind is Kind.SHARED else outputs, size, size)


def is_single(kind: Kind, outputs: int, columns: int) -> bool:
    """Whether the products are taken in float32."""
    return kind is not Kind.DIAGONAL and shape(kind, outputs, columns)[1] >= SINGLE_FROM


def row_cost(kind: Kind, outputs: int, columns: int) -> float:
    count, size, _ = shape(kind, outputs, columns)
    flop = cost.FLOP_32 if is_single(kind, outputs, columns) else cost.FLOP_64
    return count * size * (2 * size * flop + cost.ELEMENTWISE) + 2 * columns * cost.ELEMENTWISE


def statistics(kind: Kind, matrix: Matrix, curvature: RowCurvature, rows: float) -> Tensor:
    """In float64, of the given `shape`. A Gram matrix comes from about `rows` rows."""
    D, coupling = curvature
    if kind is Kind.DIAGONAL:
        total = D.sum(1, keepdim=True).double()
        first, second = matrix.backward(D).double(), matrix.backward_squared(D)
        return torch.stack([torch.cat([total, first], 1), torch.cat([total, second], 1)])
    K, size = len(D), matrix.d + 1
    overall = D if K == 1 else D.mean(0, keepdim=True)
    mean = overall.mean().item()
    if not 0 < mean < torch.inf:
        return D.new_zeros(shape(kind, K, matrix.d), dtype=torch.float64)
    if kind is Kind.SHARED:
        D = overall if coupling is None else overall * (K / (K - 1))
    index, inflation = _sample(matrix, overall[0] / mean, rows, row_cost(kind, K, matrix.d))
    roots = (D.index_select(1, index) * inflation).div_(mean).sqrt_()
    links = None
    if kind is Kind.FULL and coupling is not None:
        links = coupling.index_select(1, index) * (inflation / mean).sqrt_()
    gram = _gram(matrix, index, roots, links, is_single(kind, K, matrix.d)).mul_(mean)
    if len(index) < matrix.n:
        diagonal = gram.diagonal(dim1=1, dim2=2).view(-1, size)[:, 1:]
        diagonal += (diagonal == 0) * matrix.column_norms.square() * (MISSED_SHARE * mean)
    return gram


def _sample(matrix: Matrix, curvature: Tensor, rows: float, cost_of_row: float) -> tuple[Tensor, Tensor]:
    """Rows drawn by curvature times leverage, and the inverses of their chances."""
    if matrix.n * cost_of_row < cost.BUILD_CALLS:
        return torch.arange(matrix.n, device=curvature.device), curvature.new_ones(())
    chance = (matrix.leverage + 1 / matrix.n).mul_(curvature.float().add_(UNIFORM_SHARE))
    chance.mul_(rows / chance.sum())
    index = (matrix.lottery < chance).nonzero()[:, 0]
    return index, chance.index_select(0, index).clamp_(max=1).reciprocal_().to(curvature.dtype)


def _gram(matrix: Matrix, index: Tensor, roots: Tensor, links: Tensor | None, single: bool) -> Tensor:
    """The sums of roots_k^2 x x^T, and with `links` of -links_j links_k x x^T between them.

    A float32 product is taken of scaled, centred columns, and turned back in float64.
    """
    count, size = len(roots), matrix.d + 1
    like = roots.new_empty(0, dtype=torch.float32 if single else torch.float64)
    scale = centre = None
    if single:
        norms = matrix.column_norms
        scale = torch.where(norms > 0, 1 / norms, 1.0)
    own = like.new_zeros(count, size, size)
    between = like.new_zeros((0, 0) if links is None else (count * size, count * size))
    step = max(size, BLOCK_ENTRIES // (size if links is None else count * size))
    roots, links = roots.to(like.dtype), None if links is None else links.to(like.dtype)
    for start in range(0, len(index), step):
        part = slice(start, start + step)
        block = like.new_ones(len(index[part]), size)
        matrix.copy_rows(index[part], scale, block[:, 1:])
        if single:
            if centre is None:
                centre = block.mean(0)
                centre[0] = 0
            block -= centre
        if links is not None:
            wide = (links[:, part].T.unsqueeze(2) * block.unsqueeze(1)).flatten(1)
            _add_gram(between, wide, -1)
        for k in range(count):
            _add_gram(own[k], block.mul_(roots[k, part, None]) if count == 1 else block * roots[k, part, None], 1)
    if links is not None:
        between.view(count, size, count, size).diagonal(dim1=0, dim2=2).copy_(own.permute(1, 2, 0))
    gram = (own if links is None else between.unsqueeze(0)).double()
    if scale is not None and centre is not None:
        units = torch.cat([scale.new_ones(1), 1 / scale])
        for view in (gram, gram.mT):
            lines = view.unflatten(2, (-1, size))
            lines.addcmul_(lines[..., :1].clone(), centre.double()).mul_(units)
    return gram


def _add_gram(total: Tensor, rows: Tensor, sign: int) -> None:
    total.addmm_(rows.T, rows, alpha=sign)
