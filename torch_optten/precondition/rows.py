"""Each output's most curved rows, added to a simpler factor by Woodbury's identity.

In the coordinates in which the simpler factor is the identity, an output's block is  I + B^T B,  where B holds its rows
times the roots of their curvatures. The inverse is  I - R^T R,  with R = L^-1 B and L L^T = I + B B^T.
"""

import torch
from torch import Tensor

from ..hessian.detail import ExactRows
from ..matrices.kernels import row_products
from ..matrices.memory import large_empty
from ..matrices.precision import product_eps

KEPT_UNITS = 100.0  # Woodbury's difference keeps this many rounding units of its first part, and so stays positive


def factor_dtype(dtype: torch.dtype, like: Tensor) -> torch.dtype:
    """That of the parameters, unless its products are too coarse for a factor."""
    return torch.float64 if product_eps(like.new_empty(0, dtype=dtype)) else dtype


def reduced_rows(exact: ExactRows, scale: Tensor, mean: Tensor | None = None) -> Tensor:
    """R, (K, r, size). An output's rows are those of the table, less its `mean`, times its `scale`."""
    (K, count), size = exact.places.shape, scale.shape[1]
    rows = large_empty((K, count, size), scale)
    torch.index_select(exact.table, 0, exact.places.flatten(), out=rows.view(-1, size))
    if mean is not None:
        rows.sub_(mean[:, None])
    gram = row_products(rows.mul_(exact.curvature.sqrt().to(rows.dtype)[:, :, None]).mul_(scale[:, None]))
    gram.diagonal(dim1=1, dim2=2).mul_(1 + KEPT_UNITS * torch.finfo(rows.dtype).eps).add_(1)
    upper, failed = torch.linalg.cholesky_ex(gram, upper=True)
    torch.linalg.solve_triangular(upper, rows.mT, upper=True, left=False, out=rows.mT)
    return rows.index_fill_(0, failed.nonzero()[:, 0], 0.0)


def without_rows(T: Tensor, rows: Tensor) -> Tensor:
    """(I - R^T R) T for each output, in place."""
    kept = KEPT_UNITS * torch.finfo(T.dtype).eps
    T[:, None].baddbmm_(torch.bmm(T[:, None], rows.mT), rows, alpha=kept - 1)
    return T
