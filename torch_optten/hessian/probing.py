"""The Hessian of any model from products alone: all of it, or a diagonal that levels its rows (Ruiz, 2001)."""

import math
import sys
from typing import Any

import torch
from torch import Tensor

from ..protocol import Product, probe_vector
from ..structure.curvature import Curvature
from ..structure.terms import MapTerm, TapeTerm

PROBES = 3  # products a sweep, and one more for every two digits of the dimension: no row may seem flat by chance
SWEEPS = 8  # each halves the logarithm of the spread, so eight level a spread of 1e100
REPEATS = 1e-2  # share of its terms within which a true row of the Hessian gives the same product in two ways
LEVEL = 100.0  # the spread of the rows at which sweeps stop. Below its square, none is worth the probes' noise.


def whole_hessian(hvp: Product, like: Tensor) -> Tensor:
    units = torch.eye(len(like), dtype=like.dtype, device=like.device)
    matrix = torch.stack([hvp(unit) for unit in units]).double()
    curved = matrix.diagonal() != 0  # a coordinate that a hook freezes has none, and must not follow the others
    # Nor has one that the loss ignores, as it does a bias before BatchNorm. Its row is all rounding, and never repeats.
    v = probe_vector(like, seed=0)
    curved &= (hvp(v) - v.double() @ matrix).abs() <= REPEATS * (v.abs().double() @ matrix.abs())
    return (matrix + matrix.T) / 2 * curved * curved[:, None]


def equilibrated(hvp: Product, like: Tensor, products: int) -> Tensor | None:
    """A diagonal under which the rows of H have like norms, or None if they have as they stand."""
    scale, probes = None, PROBES + int(math.log10(len(like)) / 2)
    for sweep in range(min(SWEEPS, products // probes)):
        rows, current = torch.zeros_like(like), torch.ones_like(like) if scale is None else scale
        for probe in range(probes):
            normal = probe_vector(like, seed=probes * sweep + probe)
            rows += hvp(normal.add_(normal.sign()).mul_(current)).abs_()  # no entry is near zero
        rows *= current / (2 * probes)
        curved = rows[rows > 0]
        if not len(curved) or not bool(rows.isfinite().all()):
            break
        if curved.max().item() <= (LEVEL**2 if scale is None else LEVEL) * curved.min().item():
            break
        scale = current * torch.where(rows > 0, rows, curved.min()).rsqrt()
    return None if scale is None else scale.double() ** -2


def term_curvature(term: MapTerm, memo: Any) -> Curvature:
    """One averaged curvature says nothing of the scales of parameters that meet no layer, so those are probed."""
    curvature = term.curvature(memo)
    if isinstance(term, TapeTerm) and term.is_opaque:
        product, diagonal = term.by_graph(memo), curvature.rows.diagonal
        if (levelled := equilibrated(lambda v: product(v[None])[0], diagonal[0], sys.maxsize)) is not None:
            diagonal.copy_(levelled)
    return curvature
