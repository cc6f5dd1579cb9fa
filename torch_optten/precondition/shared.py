"""The factor for many outputs: one matrix for all, scaled for each, plus each output's most curved rows.

With L L^T the shared matrix, an output's block is  L (S^2 + B^T B) L^T.  The diagonal S^2 scales the data's part of
the shared matrix to that output's curvature, and B holds its exact rows times L^-T. Woodbury's identity inverts that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..hessian.detail import ExactRows
from ..matrices.matrix import reciprocal
from ..matrices.precision import product_eps
from .dense import Cholesky

LEAST_MASS = 1e-3  # of the mean is assumed for any output, since rounding in one's gradient reaches the others
KEPT_UNITS = 100.0  # Woodbury's difference keeps this many rounding units of its first part, and so stays positive


@dataclass
class Shared(Cholesky):
    """Here `lower` is L^-1, in the precision of the rows. It acts on (K, size)."""

    inverse_scale: Tensor  # S^-1, (K, size)
    rows: Tensor | None  # R, (K, r, size), where (I + (B S^-1)^T B S^-1)^-1 = I - R^T R

    def solve(self, V: Tensor) -> Tensor:
        T = (V.to(self.lower.dtype) @ self.lower.T).mul_(self.inverse_scale)
        if self.rows is not None:
            kept = KEPT_UNITS * torch.finfo(T.dtype).eps
            T[:, None].baddbmm_(T[:, None] @ self.rows.mT, self.rows, alpha=kept - 1)
        return (T.mul_(self.inverse_scale) @ self.lower).double()


def shared_factor(factor: Cholesky, ridge: Tensor, masses: Tensor, exact: ExactRows | None) -> Shared:
    """`factor` is that of the shared matrix, which has the mean of the `masses`, and this `ridge`."""
    dtype = torch.float64 if exact is None or product_eps(exact.table) else exact.table.dtype
    root = _inverse(factor.lower[0])
    penalised = (root.square() @ ridge).clamp_(max=1)
    shares = (masses * reciprocal(masses.mean())).clamp_(min=LEAST_MASS)[:, None]
    root, inverse_scale = root.to(dtype), torch.lerp(shares, torch.ones_like(shares), penalised).rsqrt_().to(dtype)
    rows = None
    if exact is not None:
        rows = (exact.table[:, -len(root) :].to(dtype) @ root.T)[exact.places]
        rows.mul_(exact.curvature.sqrt()[:, :, None]).mul_(inverse_scale[:, None])
        for own in rows.split(8):
            gram = own @ own.mT
            gram.diagonal(dim1=1, dim2=2).mul_(1 + KEPT_UNITS * torch.finfo(dtype).eps).add_(1)
            lower, failed = torch.linalg.cholesky_ex(gram)
            own.copy_(torch.linalg.solve_triangular(lower.mT, own.mT, upper=True, left=False).mT)
            own.masked_fill_(failed[:, None, None] > 0, 0.0)
    return Shared(root, factor.basis, factor.scale, inverse_scale, rows)


def _inverse(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)
