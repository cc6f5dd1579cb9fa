"""X^T D X for a layer, from all its rows or from a sample. The results add up over batches and ranks.

X has a column of ones in front, whether or not the layer has a bias: it tells the columns' means.
"""

import math

import scipy.sparse
import torch
from torch import Tensor

from ..matrices import cost
from ..matrices.kernels import PANEL, outer
from ..matrices.matrix import Matrix, reciprocal
from ..matrices.memory import large_empty
from ..matrices.precision import product_eps
from ..matrices.scaled import Rows
from ..matrices.sparse import dense_product
from ..structure.layer import RowCurvature
from .detail import OVER_DIAGONAL, OVER_SHARED, Detail, ExactRows

Picks = list[Tensor]  # for each output, the columns that are wanted
ROWS_PER_COLUMN = 12  # a sample this large puts the preconditioned eigenvalues within about 0.5 to 1.7
PRODUCTS_PER_SAMPLE = 1.5  # and it may grow until its Gram matrix costs this many products
UNIFORM_SHARE = 0.1  # of the sample goes by leverage alone, so that a feature with little curvature is still seen
MISSED_SHARE = 1e-3  # of the mean curvature is assumed for a column that the sample missed
LEFT_SHARE = 1e-3  # of an exact row also stays in the shared matrix, which so has the same flat directions as all rows
SINGLE_FROM = 64  # columns from which a float32 product repays its conversions
BLOCK_ENTRIES = 1_000_000  # of X are gathered at a time
ROUND_ROWS = 512  # in a multiple of so many rows, since oneDNN compiles a kernel for each new shape


def shape(detail: Detail, outputs: int, columns: int) -> tuple[int, int, int]:
    size = columns + 1
    if detail in OVER_DIAGONAL:
        return (2, outputs, size)
    if detail is Detail.FULL:
        return (1, outputs * size, outputs * size)
    return (1 if detail in OVER_SHARED else outputs, size, size)


def is_single(count: int, size: int, rows: float) -> bool:
    """Whether `count` products of this size are large enough to be taken in float32."""
    return size >= SINGLE_FROM and count * size * size * rows * cost.FLOP_64 >= cost.BUILD_CALLS


def sample(count: int, size: int, rows: float, single: bool, product_cost: float) -> tuple[float, float]:
    """How many of these rows to take for `count` matrices of this size, and what they cost.

    Leverages, the draw and the gathering cost about two passes over X. Rows without curvature drop out of any sample.
    """
    each = count * size * (2 * size * (cost.FLOP_32 if single else cost.FLOP_64) + 2 * cost.ELEMENTWISE)
    wanted = max(ROWS_PER_COLUMN * size, PRODUCTS_PER_SAMPLE * product_cost / each)
    worth_it = max(rows - wanted, rows / 4) * each > cost.BUILD_CALLS + 2 * product_cost
    return (wanted, min(wanted, rows) * each) if worth_it else (math.inf, rows * each)


def diagonal_statistics(matrix: Matrix, D: Tensor) -> Tensor:
    """The weighted sums of the columns, and of their squares."""
    total = D.sum(1, keepdim=True).double()
    first, second = matrix.backward(D).double(), matrix.backward_squared(D)
    return torch.stack([torch.cat([total, first], 1), torch.cat([total, second], 1)])


def statistics(
    detail: Detail, matrix: Rows, curvature: RowCurvature, rows: float, single: bool, picks: Picks | None = None
) -> Tensor:
    """Gram matrices in float64, of the given `shape`. They come from about `rows` rows, in float32 if `single`."""
    D, coupling, shift_free = curvature
    overall = D if len(D) == 1 else D.mean(0, keepdim=True)
    if detail in OVER_SHARED:
        D = overall * (len(D) / (len(D) - 1)) if shift_free else overall
    links, index, mean = None, None, overall.mean().item()
    if detail is Detail.FULL and coupling is not None:
        D, links = _balanced(D, coupling)
    mean = mean if 0 < mean < math.inf else 1.0  # dividing by it keeps float32 in range
    weights: Tensor | float = 1 / mean
    if rows < math.inf:
        index, weights = _draw(matrix, overall[0] / mean, rows)
        D, links, weights = D[:, index], None if links is None else links[:, index], weights / mean
    gram = _weighted(matrix, index, D * weights, None if links is None else links * weights**0.5, single, picks)
    if index is not None:
        squares = torch.nn.functional.pad(matrix.column_norms.square(), (1, 0))
        squares = squares.repeat(gram.shape[1] // len(squares)) if picks is None else squares[torch.cat(picks)]
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += (diagonal == 0) * squares * MISSED_SHARE
    return gram.mul_(mean)


def most_curved(matrix: Rows, D: Tensor, count: int) -> tuple[ExactRows, Tensor]:
    """Each output's `count` most curved rows, and the curvature that is left."""
    curvature, top = D.topk(count, sorted=False)
    used, index = top.unique(return_inverse=True)
    left = D.scatter(1, top, curvature * LEFT_SHARE)
    return ExactRows(matrix.rows(used, None, D.dtype).T, index, curvature), left


def sparse_statistics(columns: scipy.sparse.csr_matrix, curvature: RowCurvature, picks: Picks) -> Tensor:
    """The FULL `statistics` of all rows, from the pairs of non-zeros in each. `columns` is X^T, with its ones."""
    D, links = curvature[:2] if curvature.coupling is None else _balanced(curvature.diagonal, curvature.coupling)
    parts = [columns[pick.cpu().numpy()] for pick in picks]

    def weighted(weights: Tensor) -> list[scipy.sparse.csr_matrix]:
        pairs = zip(parts, weights.cpu().double().numpy(), strict=True)
        return [scipy.sparse.csr_matrix((A.data * w[A.indices], A.indices, A.indptr), A.shape) for A, w in pairs]

    own = [dense_product(left, right) for left, right in zip(weighted(D), parts, strict=True)]
    wide = None if links is None else scipy.sparse.vstack(weighted(links), "csr")
    return _joined(own, None if wide is None else dense_product(wide, wide)).to(D.device)


def _balanced(diagonal: Tensor, coupling: Tensor) -> tuple[Tensor, Tensor]:
    """A softmax's curvature in float64, with its floor shared among the outputs, so that a shift stays exactly flat."""
    c = coupling.double()
    masses = torch.maximum(c * c.sum(0), diagonal)
    c = masses * reciprocal(masses.sum(0).sqrt_())
    others = torch.zeros_like(c)  # as sums, since a difference would lose them beside a likely class
    others[1:] += c[:-1].cumsum(0)
    others[:-1] += c[1:].flip(0).cumsum(0).flip(0)
    return others.mul_(c), c


def _draw(matrix: Rows, curvature: Tensor, rows: float) -> tuple[Tensor, Tensor]:
    """Rows drawn by curvature times leverage, and the inverses of their chances.

    Rows of zero weight fill the last panel, so that products keep their shapes from one draw to the next.
    """
    chance = (matrix.leverage + 1 / matrix.n).mul_(curvature.float().add_(UNIFORM_SHARE))
    chance.mul_(rows / chance.sum())
    index = (matrix.lottery < chance).nonzero()[:, 0]
    weights, padding = chance.index_select(0, index).clamp_(max=1).reciprocal_().double(), -len(index) % PANEL
    return torch.cat([index, index[:1].repeat(padding)]), torch.nn.functional.pad(weights, (0, padding))


def _weighted(
    matrix: Rows, index: Tensor | None, D: Tensor, links: Tensor | None, single: bool, picks: Picks | None
) -> Tensor:
    """The sums of D_k x x^T over the rows in `index` or all, and with `links` of -links_j links_k x x^T between them.

    A float32 product is taken of scaled columns, centred unless only some are picked, and turned back in float64.
    """
    single = single and not product_eps(D.new_empty(0, dtype=torch.float32))  # TF32 has too few digits for a factor
    (count, rows), size, dtype = D.shape, matrix.d + 1, torch.float32 if single else torch.float64
    scale = torch.where(matrix.column_norms > 0, 1 / matrix.column_norms, 1.0) if single else None
    centred = single and picks is None
    centre: Tensor | None = None
    gram: Tensor | None = None
    width = sum(map(len, picks)) if picks else size if links is None else count * size
    step = max(size, width if picks else 0, BLOCK_ENTRIES // max(width, size))  # a block costs a pass over the sum
    step += -step % ROUND_ROWS
    for start in range(0, max(rows, 1), step):
        part = slice(start, start + step)
        block = matrix.rows(part if index is None else index[part], scale, dtype)
        if centred:
            if centre is None:
                shares = D[:, part].sum(0)
                centre = (block @ (shares / shares.sum()).to(dtype)).nan_to_num_()[:, None]
                centre[0] = 0
            block -= centre
        block = block if count == 1 else block.contiguous()
        blocks = [block] * count if picks is None else [block if len(p) == size else block[p] for p in picks]
        own = [outer(A * weights, A) for A, weights in zip(blocks, D[:, part].to(dtype), strict=True)]
        if links is not None:
            wide = torch.cat([A * weights for A, weights in zip(blocks, links[:, part].to(dtype), strict=True)])
            more = _joined(own, outer(wide, wide))
        else:
            more = _joined(own, None) if picks is not None else own[0][None] if count == 1 else torch.stack(own)
        gram = _added(gram, more)
    assert gram is not None
    if scale is not None and picks is not None:
        units = torch.cat([scale.new_ones(1), 1 / scale])[torch.cat(picks)]
        gram.mul_(units).mul_(units[:, None])
    if scale is not None and centre is not None:
        units = torch.cat([scale.new_ones(1), 1 / scale])
        for view in (gram, gram.mT):
            lines = view.unflatten(2, (-1, size))
            lines.addcmul_(lines[..., :1].clone(), centre[:, 0].double()).mul_(units)
    return gram


def _added(total: Tensor | None, more: Tensor) -> Tensor:
    """In float64. A panel at a time, since torch would first convert the whole of `more`."""
    if total is None:
        return more if more.dtype is torch.float64 else large_empty(more.shape, more[:0].double()).copy_(more)
    for own, lines in zip(total.split(PANEL, 1), more.split(PANEL, 1), strict=True):
        own.add_(lines)
    return total


def _joined(own: list[Tensor], between: Tensor | None) -> Tensor:
    """One matrix, with the outputs' own blocks on its diagonal and -between elsewhere."""
    if between is None:
        return (own[0] if len(own) == 1 else torch.block_diag(*own))[None]
    between, start = between.neg_(), 0
    for block in own:
        between[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return between[None]
