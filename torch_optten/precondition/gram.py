"""The statistics of X^T D X that a preconditioner is built from. They add up over batches and ranks.

X has a column of ones in front, whether or not the layer has a bias: it tells the columns' means.
"""

import enum
import math

import torch
from torch import Tensor

from ..matrices import cost
from ..matrices.matrix import Matrix
from ..matrices.precision import product_eps
from ..structure.layer import RowCurvature

ROWS_PER_COLUMN = 12  # a sample this large puts the preconditioned eigenvalues within about 0.5 to 1.7
UNIFORM_SHARE = 0.1  # of the sample goes by leverage alone, so that a feature with little curvature is still seen
SINGLE_FROM = 64  # columns from which a float32 product repays its conversions
SINGLE_WORK = 2e7  # and multiplications
HALVED_FROM = 256  # columns from which a product by halves repays its copies
DRAW = 12  # operations on each row to draw a sample
BLOCK_ENTRIES = 1 << 20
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


def is_single(kind: Kind, outputs: int, columns: int, rows: float = math.inf) -> bool:
    """Whether the products are large enough to be taken in float32."""
    count, size, _ = shape(kind, outputs, columns)
    return kind is not Kind.DIAGONAL and size >= SINGLE_FROM and count * size * size * rows >= SINGLE_WORK


def row_cost(kind: Kind, outputs: int, columns: int) -> float:
    count, size, _ = shape(kind, outputs, columns)
    flop = cost.FLOP_32 if is_single(kind, outputs, columns) else cost.FLOP_64
    return count * size * (2 * size * flop + cost.ELEMENTWISE) + 2 * columns * cost.ELEMENTWISE


def statistics(kind: Kind, matrix: Matrix, curvature: RowCurvature, rows: float, single: bool) -> Tensor:
    """In float64, of the given `shape`. A Gram matrix comes from about `rows` rows, in float32 if `single`."""
    D, coupling, shift_free = curvature
    if kind is Kind.DIAGONAL:
        total = D.sum(1, keepdim=True).double()
        first, second = matrix.backward(D).double(), matrix.backward_squared(D)
        return torch.stack([torch.cat([total, first], 1), torch.cat([total, second], 1)])
    K, size = len(D), matrix.d + 1
    overall = D if K == 1 else D.mean(0, keepdim=True)
    if kind is Kind.SHARED:
        D = overall * (K / (K - 1)) if shift_free else overall
    links = coupling if kind is Kind.FULL else None
    sampled = worth_sampling(kind, K, matrix.d, matrix.n, rows)
    if not (single or sampled):
        return weighted_gram(matrix, None, D, links, single)
    mean = overall.mean().item()
    if not 0 < mean < torch.inf:
        return D.new_zeros(shape(kind, K, matrix.d), dtype=torch.float64)
    if not sampled:
        return weighted_gram(matrix, None, D / mean, None if links is None else links / mean**0.5, single).mul_(mean)
    index, weights = draw_rows(matrix, overall[0] / mean, rows)
    weights /= mean
    links = None if links is None else links.index_select(1, index) * weights.sqrt()
    gram = weighted_gram(matrix, index, D.index_select(1, index) * weights, links, single).mul_(mean)
    diagonal = gram.diagonal(dim1=1, dim2=2).view(-1, size)[:, 1:]
    diagonal += (diagonal == 0) * matrix.column_norms.square() * (MISSED_SHARE * mean)
    return gram


def worth_sampling(kind: Kind, outputs: int, columns: int, available: float, rows: float) -> bool:
    """Leverages, the draw and the gathering cost something too. Rows without curvature drop out of any sample."""
    saved = max(available - rows, available / 4) * row_cost(kind, outputs, columns)
    return saved > cost.BUILD_CALLS + (available * (DRAW + columns / 2) + 2 * rows * columns) * cost.ELEMENTWISE


def draw_rows(matrix: Matrix, curvature: Tensor, rows: float) -> tuple[Tensor, Tensor]:
    """Rows drawn by curvature times leverage, and the inverses of their chances."""
    chance = (matrix.leverage + 1 / matrix.n).mul_(curvature.float().add_(UNIFORM_SHARE))
    chance.mul_(rows / chance.sum())
    index = (matrix.lottery < chance).nonzero()[:, 0]
    return index, chance.index_select(0, index).clamp_(max=1).reciprocal_().double()


def weighted_gram(matrix: Matrix, index: Tensor | None, D: Tensor, links: Tensor | None, single: bool) -> Tensor:
    """The sums of D_k x x^T over the rows in `index` or all, and with `links` of -links_j links_k x x^T between them.

    A float32 product is taken of scaled, centred columns, and turned back in float64.
    """
    single = single and not product_eps(D.new_empty(0, dtype=torch.float32))  # TF32 has too few digits for a factor
    (count, rows), size, dtype = D.shape, matrix.d + 1, torch.float32 if single else torch.float64
    scale = torch.where(matrix.column_norms > 0, 1 / matrix.column_norms, 1.0) if single else None
    centre: Tensor | None = None
    gram: Tensor | None = None
    step = max(size, BLOCK_ENTRIES // (size if links is None else count * size))
    for start in range(0, max(rows, 1), step):
        part = slice(start, start + step)
        block = matrix.rows(part if index is None else index[part], scale, dtype)
        if single:
            if centre is None:
                shares = D[:, part].sum(0)
                centre = (block @ (shares / shares.sum()).to(dtype)).nan_to_num_()[:, None]
                centre[0] = 0
            block -= centre
        block = block if count == 1 else block.contiguous()
        more = torch.stack([outer(block * weights, block) for weights in D[:, part].to(dtype)])
        if links is not None:
            wide = (links[:, None, part].to(dtype) * block).flatten(0, 1)
            own, more = more, outer(wide, wide).neg_().unsqueeze(0)
            more.view(count, size, count, size).diagonal(dim1=0, dim2=2).copy_(own.permute(1, 2, 0))
        gram = more.double() if gram is None else gram.add_(more)
    assert gram is not None
    if scale is not None and centre is not None:
        units = torch.cat([scale.new_ones(1), 1 / scale])
        for view in (gram, gram.mT):
            lines = view.unflatten(2, (-1, size))
            lines.addcmul_(lines[..., :1].clone(), centre[:, 0].double()).mul_(units)
    return gram


def outer(A: Tensor, B: Tensor, halved_from: int = HALVED_FROM) -> Tensor:
    """A B^T, which is known to be symmetric."""
    size, rows = A.shape
    if size >= halved_from:
        out, half = A.new_empty(size, size), size // 2
        out[:half], out[half:, half:] = A[:half] @ B.T, outer(A[half:], B[half:], halved_from)
        out[half:, :half] = out[:half, half:].T
        return out
    if rows < 4096 or rows < 32 * size:
        return torch.mm(A, B.T)
    whole = rows // 2 * 2  # BLAS would leave so small a result to one thread
    left, right = (M[:, :whole].unflatten(1, (2, -1)).transpose(0, 1) for M in (A, B))
    return torch.bmm(left, right.mT).sum(0).addmm_(A[:, whole:], B[:, whole:].T)
