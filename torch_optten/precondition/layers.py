"""One layer's part of a preconditioner: its statistics in, a factor out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..hessian.detail import EXACT_ROWS, Detail, LayerBlock
from ..matrices.matrix import reciprocal
from .dense import Cholesky, revealing_cholesky
from .shared import shared_factor

# A column's damping is based on at least this share of its raw size, however little it varies. And on this share of
# the largest class, since rounding in one class's gradient reaches the others.
LEAST_SHARE = 1e-3
CONSTANT = 1e-12  # a column whose variation is below this share is constant to rounding


@dataclass
class Centred:
    """The diagonal of the centred columns. It acts on (K, d + 1), with the bias first."""

    inverse: Tensor
    mean: Tensor

    def solve(self, V: Tensor) -> Tensor:
        Y = torch.addcmul(V, self.mean, V[:, :1], value=-1).mul_(self.inverse)
        Y[:, 0].sub_(torch.linalg.vecdot(self.mean, Y))
        return Y


def layer_factor(
    layer: LayerBlock, penalty: Tensor, rounding: float, damping: float, dtype: torch.dtype
) -> tuple[Cholesky | Centred, Tensor | None, Tensor]:
    """The factor; P^-1 for the mean over the outputs, if only the penalty acts on that; and the Hessian's diagonal.

    `penalty` is the rest of that diagonal: (K, d + 1) with a bias, and (K, d) without.
    """
    (K, size), (_, detail, statistics, shift_free, masses, rows) = penalty.shape, layer
    if detail is Detail.DIAGONAL:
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
    if detail in EXACT_ROWS and masses is not None:
        sizes = (masses if rows is None else masses + rows.curvature.sum(1))[:, None] * reciprocal(masses.mean())
    diagonal, shift = raw[:, skip:] * sizes + penalty, None
    if shift_free and bool((penalty == penalty[0]).all()):
        scale = scale.clamp_(min=LEAST_SHARE * scale.amax(0))
        mean = (scale * sizes).mean(
            0
        )  # without a penalty nothing acts on the shift, and its noise must not be magnified
        shift = reciprocal(torch.where(penalty[0] > 0, penalty[0] + damping * mean, mean))
    unseen = diagonal <= 0  # these have no scale; any positive number serves
    if detail is Detail.DIAGONAL:
        constant[:, 0] = False  # any other such column repeats the bias
        added = scale * (rounding + damping * constant[:, skip:].double()) + unseen
        mean = torch.zeros_like(diagonal) if skip else first / (diagonal[:, :1] + added[:, :1])
        mean[:, 0] = 0
        return Centred(1 / ((diagonal - mean * first[:, skip:]).clamp_(min=0) + added), mean), shift, diagonal
    if skip:
        lines = len(statistics[0]) // (size + 1)
        statistics = statistics.view(-1, lines, size + 1, lines, size + 1)[:, :, 1:, :, 1:]
        statistics = statistics.reshape(-1, lines * size, lines * size)
    if shift is not None and detail is Detail.FULL:  # the solve takes the mean out, so it need not be found as flat
        statistics.view(K, size, K, size).diagonal(dim1=1, dim2=3).add_(mean / K)
    if rounding < damping:  # a product in float64 is not centred, so its errors go with the raw columns
        scale = torch.maximum(scale, raw[:, skip:])
    ridge, shape = penalty.mean(0) if detail in EXACT_ROWS else penalty, statistics.shape[:2]
    factor = revealing_cholesky(statistics, rounding, damping, ridge.reshape(shape), scale.reshape(shape))
    if factor and detail in EXACT_ROWS and masses is not None:
        factor = shared_factor(factor, ridge, masses, rows, dtype)
    return factor or Centred((1 / diagonal).nan_to_num_(1.0, 1.0, 1.0), torch.zeros_like(diagonal)), shift, diagonal
