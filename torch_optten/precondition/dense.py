"""Cholesky's factor of a Hessian that may be singular.

Damping alone would divide the gradient's rounding error in a flat direction by a tiny number, and the parameters
would drift along it. So the flat directions are found, and given a curvature of their own.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from ..matrices import cost
from ..matrices.kernels import cholesky
from ..matrices.matrix import reciprocal
from ..matrices.memory import block
from ..matrices.threads import one_lapack_thread

SUSPECT = 10.0  # a pivot overstates the least eigenvalue, so the rank is sought from this many times the damping
MAX_RETRIES, RETRY_GROWTH = 8, 30.0  # enough to take the damping from rounding level to 1


@dataclass
class Cholesky:
    """Of `count` matrices of size n. It acts on vectors of that many blocks, or of any number if `count` is 1."""

    lower: Tensor  # (count, n, n)
    basis: Tensor  # (count, n, k): the flat directions, orthonormal under `scale` and padded with zeros
    scale: Tensor  # (count, n)

    def solve(self, V: Tensor) -> Tensor:
        count, size, _ = self.lower.shape
        if V.numel() == size <= cost.SMALL_FACTOR:
            return torch.mv(self._root.T, torch.mv(self._root, V.view(-1))).view(V.shape)
        half = torch.linalg.solve_triangular(self.lower, V.view(count, -1, size).mT, upper=False)
        return torch.linalg.solve_triangular(self.lower.mT, half, upper=True).mT.reshape(V.shape)

    @cached_property
    def _root(self) -> Tensor:
        """Two products with it take fewer calls than two triangular solves."""
        lower = self.lower[0]
        return torch.linalg.solve_triangular(lower, torch.ones_like(lower[0]).diag(), upper=False)


def revealing_cholesky(
    matrix: Tensor, rounding: float, damping: float, ridge: Tensor, scale: Tensor
) -> Cholesky | None:
    """Factor a batch (count, n, n) of symmetric matrices plus diag(ridge). It overwrites `matrix`.

    A direction is flat if `matrix` has no more curvature there than `rounding`, unless the ridge gives it more than
    `damping`, which it then gets. Both are relative to `scale`. None means no factor.
    """
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    added = torch.add(ridge, scale, alpha=rounding)
    added += added <= 0  # a coordinate with no curvature at all has no scale; any positive number serves
    diagonal += added
    lower, failed = cholesky(matrix)
    sound = (lower.diagonal(dim1=1, dim2=2).square() >= SUSPECT * damping * scale).all(1) & (failed == 0)
    if bool(sound.all()):
        return Cholesky(lower, matrix[:, :, :0].clone(), scale)
    if not bool(matrix.sum(2).isfinite().all()):
        return None
    scale = scale + ridge
    bases = [
        own[:, :0] if fine else _least_penalised(_flat_basis(own, more, size, rounding), more, damping)
        for own, more, size, fine in zip(matrix, added, scale, sound.tolist(), strict=True)
    ]
    width = max(basis.shape[1] for basis in bases)
    flat = torch.stack([torch.nn.functional.pad(basis, (0, width - basis.shape[1])) for basis in bases])
    dual = flat * scale[:, :, None]
    matrix.baddbmm_(dual, dual.mT, alpha=damping)
    for retry in range(1, MAX_RETRIES + 1):
        if width or bool(failed.any()):
            lower, failed = cholesky(matrix)
        if not bool(failed.any()):
            return Cholesky(lower, flat, scale)
        diagonal += rounding * RETRY_GROWTH**retry * scale
    return None


def _least_penalised(basis: Tensor, ridge: Tensor, most: float) -> Tensor:
    values, vectors = torch.linalg.eigh(basis.T @ (basis * ridge[:, None]))
    return basis @ vectors[:, values < most]


def _flat_basis(matrix: Tensor, added: Tensor, scale: Tensor, rounding: float) -> Tensor:
    """Of the matrix without its `added` diagonal. Pivoting leaves the columns that depend on the others to the end."""
    used = (scale > 0).nonzero()[:, 0]
    if not len(used):
        return matrix[:, :0]
    unit = reciprocal(scale[used].sqrt())
    scaled = block(matrix, used, used)
    scaled.diagonal().sub_(added[used])
    scaled.mul_(unit).mul_(unit[:, None])
    with one_lapack_thread():
        packed, pivots, rank, _ = dpstrf(scaled.cpu().numpy().T, tol=rounding, overwrite_a=True)
    upper, order = torch.from_numpy(packed).to(matrix), torch.from_numpy(pivots - 1).to(used)
    dependence = torch.linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:], upper=True)
    own = torch.eye(len(used) - rank, dtype=matrix.dtype, device=matrix.device)
    basis = matrix.new_zeros(len(matrix), len(own))
    basis[used[order]] = torch.linalg.qr(torch.cat([-dependence, own])).Q * unit[order, None]
    return basis
