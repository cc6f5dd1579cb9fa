"""Cholesky's factor of a Hessian that may be singular.

Damping alone would divide the gradient's rounding error in a flat direction by a tiny number, and the parameters
would drift along it. So the flat directions are found, and given a curvature of their own.
"""

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from ..matrices.matrix import reciprocal
from ..matrices.threads import one_lapack_thread

FLAT_CURVATURE = 1e-6  # the least that a flat direction is given, so that rounding moves it by 1e-10 in float64
SUSPECT = 10.0  # a pivot overstates the least eigenvalue, so the rank is sought from this many times that curvature
MAX_RETRIES, RETRY_GROWTH = 8, 30.0  # enough to take the damping from rounding level to 1


def revealing_cholesky(
    matrix: Tensor,
    rounding: float,
    flat_curvature: float = 0.0,
    ridge: Tensor | None = None,
    scale: Tensor | None = None,
) -> dict[str, Tensor] | None:
    """Factor a batch (count, n, n) of symmetric float64 matrices plus diag(ridge). It overwrites `matrix`.

    `rounding` and `flat_curvature` are relative to `scale` (count, n), by default the diagonal. A direction is flat if
    `matrix` has no more curvature than `rounding` there. The result has "lower", and if there are flat directions
    "flat": a basis (count, n, k) of them, orthonormal under `scale` and padded with zeros. None means no factor.
    """
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    scale = diagonal.abs() if scale is None else scale
    flat_curvature = max(flat_curvature, FLAT_CURVATURE, rounding)
    added = rounding * scale if ridge is None else torch.add(ridge, scale, alpha=rounding)
    added += added <= 0  # a coordinate with no curvature at all has no scale; any positive number serves
    diagonal += added
    lower, failed = torch.linalg.cholesky_ex(matrix)
    pivots = lower.diagonal(dim1=1, dim2=2).square()
    sound = (pivots >= SUSPECT * flat_curvature * scale).all(1) & (failed == 0)
    if bool(sound.all()):
        return {"lower": lower}
    if not bool(matrix.isfinite().all()):
        return None
    bases = [
        own[:, :0] if fine else _flat_basis(own - more.diag(), size, rounding)
        for own, more, size, fine in zip(matrix, added, scale, sound.tolist(), strict=True)
    ]
    factor = {}
    if width := max(basis.shape[1] for basis in bases):
        factor["flat"] = torch.stack([torch.nn.functional.pad(basis, (0, width - basis.shape[1])) for basis in bases])
        dual = factor["flat"] * scale[:, :, None]
        matrix.baddbmm_(dual, dual.mT, alpha=flat_curvature)
    elif not bool(failed.any()):
        return {"lower": lower}
    for retry in range(1, MAX_RETRIES + 1):
        lower, failed = torch.linalg.cholesky_ex(matrix)
        if not bool(failed.any()):
            return factor | {"lower": lower}
        diagonal += rounding * RETRY_GROWTH**retry * scale
    return None


def _flat_basis(matrix: Tensor, scale: Tensor, rounding: float) -> Tensor:
    """By Cholesky's method with pivoting, which leaves the columns that depend on the others to the end."""
    used = (scale > 0).nonzero()[:, 0]
    if not len(used):
        return matrix[:, :0]
    unit = reciprocal(scale[used].sqrt())
    scaled = matrix[used][:, used] * unit * unit[:, None]
    with one_lapack_thread():
        packed, pivots, rank, _ = dpstrf(scaled.cpu().numpy(), tol=rounding)
    upper, order = torch.from_numpy(packed).to(matrix), torch.from_numpy(pivots - 1).to(used)
    dependence = torch.linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:], upper=True)
    own = torch.eye(len(used) - rank, dtype=matrix.dtype, device=matrix.device)
    basis = matrix.new_zeros(len(matrix), len(own))
    basis[used[order]] = torch.linalg.qr(torch.cat([-dependence, own])).Q * unit[order, None]
    return basis
