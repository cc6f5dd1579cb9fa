"""A preconditioner for any model with few parameters: its whole Hessian, from one product for each."""

import sys
from dataclasses import dataclass

import torch
from torch import Tensor

from ..protocol import Flat, Product
from .cholesky import FLAT_CURVATURE, revealing_cholesky

MAX_PARAMETERS = 64  # an ill-conditioned solve without it takes about as many products
DIGITS_KEPT = 0.7  # share of the products' digits that a pivot is trusted to have
FLAT_UNITS = 2500.0  # a flat direction gets this many rounding units, so that rounding moves it by 4e-4 at most


@dataclass
class Probed:
    solve: Product
    damping: float
    flat: Flat | None
    trusted: bool = True
    current: bool = True
    lifetime: int = sys.maxsize
    patience: int = sys.maxsize


def probe_hessian(hvp: Product, like: Tensor, accuracy: float) -> Probed | None:
    """None if the Hessian is not finite. The algebra is in float64 on the CPU."""
    units = torch.eye(len(like), dtype=like.dtype, device=like.device)
    hessian = torch.stack([hvp(unit) for unit in units]).cpu().double()
    curved = hessian.diagonal() != 0  # a coordinate that a hook freezes has none, and must not follow the others
    hessian = (hessian + hessian.T) / 2 * curved * curved[:, None]
    rounding, assumed = accuracy**DIGITS_KEPT, max(FLAT_UNITS * accuracy, FLAT_CURVATURE)
    factor = revealing_cholesky(hessian[None], rounding, assumed)
    if factor is None:
        return None
    lower, flat = factor["lower"][0], None
    if "flat" in factor:
        basis = factor["flat"][0]
        flat = Flat(lambda v: (v.cpu().double() @ basis).to(v), lambda c: (basis @ c.cpu().double()).to(c))
    return Probed(lambda v: torch.cholesky_solve(v.cpu().double()[:, None], lower)[:, 0].to(v), assumed, flat)
