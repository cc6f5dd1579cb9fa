"""The factor for many outputs: one matrix for all, scaled for each, plus each output's most curved rows.

With L L^T the shared matrix, an output's block is  L (S^2 + B^T B) L^T.  The diagonal S^2 scales the data's part of
the shared matrix to that output's curvature, and B holds its exact rows times L^-T.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..hessian.detail import ExactRows
from ..matrices.kernels import times, triangular_inverse
from ..matrices.matrix import reciprocal
from .dense import Cholesky
from .rows import factor_dtype, reduced_rows, without_rows

LEAST_MASS = 1e-3  # of the mean is assumed for any output, since rounding in one's gradient reaches the others


@dataclass
class Shared(Cholesky):
    """Here `lower` is L^-1, in the parameters' precision. It acts on (K, size)."""

    inverse_scale: Tensor  # S^-1, (K, size)
    rows: Tensor | None  # R of rows.py

    def solve(self, V: Tensor) -> Tensor:
        T = times(V.to(self.lower.dtype), self.lower.T).mul_(self.inverse_scale)
        if self.rows is not None:
            without_rows(T, self.rows)
        return times(T.mul_(self.inverse_scale), self.lower).double()


def shared_factor(
    factor: Cholesky, ridge: Tensor, masses: Tensor, exact: ExactRows | None, dtype: torch.dtype
) -> Shared:
    """`factor` is that of the shared matrix, which has the mean of the `masses`, and this `ridge`."""
    dtype = factor_dtype(dtype, ridge)
    root = triangular_inverse(factor.lower[0].to(dtype))
    penalised = (root * ridge.sqrt().to(dtype)).square_().sum(1).clamp_(max=1).double()
    shares = (masses * reciprocal(masses.mean())).clamp_(min=LEAST_MASS)[:, None]
    inverse_scale = torch.lerp(shares, torch.ones_like(shares), penalised).rsqrt_().to(dtype)
    rows = None
    if exact is not None:
        whitened = times(exact.table[:, -len(root) :].to(dtype), root.T)
        rows = reduced_rows(exact._replace(table=whitened), inverse_scale)
    return Shared(root, factor.basis, factor.scale, inverse_scale, rows)
