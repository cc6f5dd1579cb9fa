"""The factor for many outputs: one matrix for all, scaled for each, plus each output's most curved rows.

With L L^T the shared matrix, an output's block is  L (S^2 + B^T B) L^T.  The diagonal S^2 scales the data's part of
the shared matrix to that output's curvature, and B holds its exact rows times L^-T. Woodbury's identity inverts that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding

from ..hessian.detail import ExactRows
from ..matrices.kernels import row_products, times, triangular_inverse
from ..matrices.matrix import reciprocal
from ..matrices.precision import product_eps
from .dense import Cholesky

LEAST_MASS = 1e-3  # of the mean is assumed for any output, since rounding in one's gradient reaches the others
KEPT_UNITS = 100.0  # Woodbury's difference keeps this many rounding units of its first part, and so stays positive


@dataclass
class Shared(Cholesky):
    """Here `lower` is L^-1, in the parameters' precision. It acts on (K, size)."""

    inverse_scale: Tensor  # S^-1, (K, size)
    rows: Tensor | None  # R, (K, r, size), where (I + (B S^-1)^T B S^-1)^-1 = I - R^T R

    def solve(self, V: Tensor) -> Tensor:
        T = times(V.to(self.lower.dtype), self.lower.T).mul_(self.inverse_scale)
        if self.rows is not None:
            kept = KEPT_UNITS * torch.finfo(T.dtype).eps
            T[:, None].baddbmm_(T[:, None] @ self.rows.mT, self.rows, alpha=kept - 1)
        return times(T.mul_(self.inverse_scale), self.lower).double()


def shared_factor(
    factor: Cholesky, ridge: Tensor, masses: Tensor, exact: ExactRows | None, dtype: torch.dtype
) -> Shared:
    """`factor` is that of the shared matrix, which has the mean of the `masses`, and this `ridge`."""
    dtype = torch.float64 if product_eps(ridge.new_empty(0, dtype=dtype)) else dtype
    root = triangular_inverse(factor.lower[0].to(dtype))
    penalised = (root * ridge.sqrt().to(dtype)).square_().sum(1).clamp_(max=1).double()
    shares = (masses * reciprocal(masses.mean())).clamp_(min=LEAST_MASS)[:, None]
    inverse_scale = torch.lerp(shares, torch.ones_like(shares), penalised).rsqrt_().to(dtype)
    rows = None
    if exact is not None:
        rows = embedding(exact.places, times(exact.table[:, -len(root) :].to(dtype), root.T))
        for own, curvature, scale in zip(*(t.split(8) for t in (rows, exact.curvature, inverse_scale)), strict=True):
            gram = row_products(own.mul_(curvature.sqrt()[:, :, None]).mul_(scale[:, None]))
            gram.diagonal(dim1=1, dim2=2).mul_(1 + KEPT_UNITS * torch.finfo(dtype).eps).add_(1)
            lower, failed = torch.linalg.cholesky_ex(gram)
            own.copy_(torch.linalg.solve_triangular(lower.mT, own.mT, upper=True, left=False).mT)
            own[failed.nonzero()[:, 0]] = 0.0
    return Shared(root, factor.basis, factor.scale, inverse_scale, rows)
