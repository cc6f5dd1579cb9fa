"""One layer's part of a preconditioner: its statistics in, a factor out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..hessian.detail import OVER_DIAGONAL, OVER_SHARED, Detail, ExactRows, LayerBlock
from ..matrices.matrix import reciprocal
from .dense import Cholesky, revealing_cholesky
from .rows import factor_dtype, reduced_rows, without_rows
from .shared import shared_factor

# A column's damping is based on at least this share of its raw size, however little it varies. And on this share of
# the largest class, since rounding in one class's gradient reaches the others.
LEAST_SHARE = 1e-3
CONSTANT = 1e-12  # a column whose variation is below this share is constant to rounding


@dataclass
class Centred:
    """The diagonal of the centred columns, and perhaps exact rows. It acts on (K, d + 1), with the bias first."""

    inverse: Tensor
    mean: Tensor
    rows: Tensor | None = None  # R of rows.py. With them, `inverse` is the root of the diagonal's.

    def solve(self, V: Tensor) -> Tensor:
        Y = torch.addcmul(V, self.mean, V[:, :1], value=-1).mul_(self.inverse)
        if self.rows is not None:
            Y = without_rows(Y.to(self.rows.dtype), self.rows) * self.inverse
        Y[:, 0].sub_(torch.linalg.vecdot(self.mean, Y))
        return Y

    def with_rows(self, exact: ExactRows, dtype: torch.dtype) -> "Centred":
        dtype, root = factor_dtype(dtype, self.mean), self.inverse.sqrt()
        exact = exact._replace(table=exact.table[:, -root.shape[1] :].to(dtype))
        return Centred(root, self.mean, reduced_rows(exact, root.to(dtype), self.mean.to(dtype)))


def layer_factor(
    layer: LayerBlock, penalty: Tensor, rounding: float, damping: float, dtype: torch.dtype
) -> tuple[Cholesky | Centred, Tensor | None, Tensor]:
    """The factor; P^-1 for the mean over the outputs, if only the penalty acts on that; and the Hessian's diagonal.

    `penalty` is the rest of that diagonal: (K, d + 1) with a bias, and (K, d) without.
    """
    (K, size), (_, detail, statistics, shift_free, masses, rows) = penalty.shape, layer
    if detail in OVER_DIAGONAL:
        first, raw = statistics
    elif detail is Detail.FULL:
        raw = statistics.diagonal(dim1=1, dim2=2).reshape(K, -1)
        first = statistics.view(K, -1, K, raw.shape[1])[:, 0].diagonal(dim1=0, dim2=1).T
    else:
        first, raw = statistics[:, 0], statistics.diagonal(dim1=1, dim2=2)
    skip = raw.shape[1] - size  # without a bias, the column of ones goes
    centred = raw - (first * (first / first[:, :1])).nan_to_num_(0.0, 0.0, 0.0)
    constant = centred <= CONSTANT * raw
    scale = torch.where(constant, raw, torch.maximum(centred, LEAST_SHARE * raw)).abs_()[:, skip:]
    sizes: Tensor | float = 1.0  # of each output's curvature, beside that in the statistics
    if detail in OVER_SHARED and masses is not None:
        sizes = (masses if rows is None else masses + rows.curvature.sum(1))[:, None] * reciprocal(masses.mean())
    elif rows is not None:
        sizes = 1 + rows.curvature.sum(1, keepdim=True) * reciprocal(raw[:, :1])
    diagonal, shift = raw[:, skip:] * sizes + penalty, None
    if shift_free and bool((penalty == penalty[0]).all()):
        scale = scale.clamp_(min=LEAST_SHARE * scale.amax(0))
        mean = (scale * sizes).mean(
            0
        )  # without a penalty nothing acts on the shift, and its noise must not be magnified
        shift = reciprocal(torch.where(penalty[0] > 0, penalty[0] + damping * mean, mean))
    unseen = diagonal <= 0  # these have no scale; any positive number serves
    if detail in OVER_DIAGONAL:
        constant[:, 0] = False  # any other such column repeats the bias
        added = scale * (rounding + damping * constant[:, skip:].double()) + unseen
        own = diagonal if rows is None else raw[:, skip:] + penalty
        mean = torch.zeros_like(own) if skip else first / (own[:, :1] + added[:, :1])
        mean[:, 0] = 0
        plain = Centred(1 / ((own - mean * first[:, skip:]).clamp_(min=0) + added), mean)
        return plain if rows is None else plain.with_rows(rows, dtype), shift, diagonal
    if skip:
        lines = len(statistics[0]) // (size + 1)
        statistics = statistics.view(-1, lines, size + 1, lines, size + 1)[:, :, 1:, :, 1:]
        statistics = statistics.reshape(-1, lines * size, lines * size)
    if shift is not None and detail is Detail.FULL:  # the solve takes the mean out, so it need not be found as flat
        statistics.view(K, size, K, size).diagonal(dim1=1, dim2=3).add_(mean / K)
    if rounding < damping:  # a product in float64 is not centred, so its errors go with the raw columns
        scale = torch.maximum(scale, raw[:, skip:])
    ridge, shape = penalty.mean(0) if detail in OVER_SHARED else penalty, statistics.shape[:2]
    factor = revealing_cholesky(statistics, rounding, damping, ridge.reshape(shape), scale.reshape(shape))
    if factor and detail in OVER_SHARED and masses is not None:
        factor = shared_factor(factor, ridge, masses, rows, dtype)
    return factor or Centred((1 / diagonal).nan_to_num_(1.0, 1.0, 1.0), torch.zeros_like(diagonal)), shift, diagonal
