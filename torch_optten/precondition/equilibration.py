"""A diagonal preconditioner for any model, from products alone (Ruiz's equilibration, with random probes)."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..protocol import Flat, Product, probe_vector
from ..structure.curvature import Curvature
from ..structure.terms import MapTerm, TapeTerm

PROBES = 3  # products a sweep, and one more for every two digits of the dimension: no row may seem flat by chance
SWEEPS = 8  # each halves the logarithm of the spread, so eight level a spread of 1e100
BADLY_SCALED = 1e4  # a smaller spread of row norms harms Lanczos less than the probes' noise would
LEVEL = 30.0  # the spread at which sweeps stop; the probes' own spread grows slowly with the dimension


@dataclass
class Scaling:
    """P^-1 = diag(scale)^2."""

    scale: Tensor
    damping: float = 1.0
    trusted: bool = False
    current: bool = False
    lifetime: int = sys.maxsize
    patience: int = sys.maxsize
    flat: Flat | None = None

    def solve(self, v: Tensor) -> Tensor:
        return v * self.scale * self.scale


def equilibrate(hvp: Product, like: Tensor, current: Tensor | None, products: int) -> Tensor | None:
    """A scaling under which the rows of H have like norms, or None if `current` is good enough."""
    scale = torch.ones_like(like) if current is None else current
    changed, probes = False, PROBES + int(math.log10(len(like)) / 2)
    for sweep in range(min(SWEEPS, products // probes)):
        rows = torch.zeros_like(like)
        for probe in range(probes):
            normal = probe_vector(like, seed=probes * sweep + probe)
            rows += hvp(normal.add_(normal.sign()).mul_(scale)).abs_()  # no entry is near zero
        rows *= scale / (2 * probes)
        curved = rows[rows > 0]
        if not len(curved) or not bool(rows.isfinite().all()):
            break
        if curved.max().item() <= (LEVEL * len(like) ** 0.1 if changed else BADLY_SCALED) * curved.min().item():
            break
        scale = scale * torch.where(rows > 0, rows, curved.min()).rsqrt()
        changed = True
    return scale if changed else None


def term_curvature(term: MapTerm, memo: Any) -> Curvature:
    """One averaged curvature says nothing of the scales of parameters that meet no layer, so those are probed."""
    curvature = term.curvature(memo)
    if isinstance(term, TapeTerm) and term.is_opaque:
        product, diagonal = term.by_graph(memo), curvature.rows.diagonal
        scale = equilibrate(lambda v: product(v[None])[0], diagonal[0], None, sys.maxsize)
        if scale is not None:
            diagonal.copy_(scale.square().reciprocal())
    return curvature
