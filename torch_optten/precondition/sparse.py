"""A factor of a sparse Hessian: banded, general sparse or dense, whichever its pattern makes the cheapest.

The few coordinates that meet nearly all the others, as an intercept does, would fill any band. They form a border,
which is eliminated last, through its Schur complement.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import torch
from scipy.linalg.lapack import dpbtrf, dpbtrs
from torch import Tensor

from ..constraints import Solve
from ..matrices import cost
from ..matrices.threads import one_lapack_thread
from ..protocol import probe_vector
from ..structure.forms import Csr
from .dense import MAX_RETRIES, RETRY_GROWTH

LEAST_DAMPING = 1e-10  # of the diagonal, for the rounding of a matrix that is not singular
BORDER_DEGREE = 4.0  # a row joins the border from this many times the median row's entries, and the root of the size
MAX_BORDER = 512
NARROW = 16  # no ordering is sought for a band that is this narrow as it stands
TWIG = 4  # entries in the row of a coordinate that is cheap to eliminate; a grid has more
LEAST_PEELED, MAX_ROUNDS = 0.25, 40  # a round of eliminations is worth its cost if this share are such
# Eliminating a separator of s coordinates, with all that it separates, takes about this many s^3 operations and s^2
# entries on a grid. The bandwidth stands for s.
SEPARATOR_FLOPS, SEPARATOR_FILL = 10.0, 8.0
SPARSE_ENTRY_BYTES, SPARSE_ENTRY_COST = 24, 40.0  # of each entry of SuperLU's factors, apart from the arithmetic


class Ordering(NamedTuple):
    method: str  # "dense", "banded" or "sparse"
    order: np.ndarray  # the border comes last
    border: int
    cost: float  # of the factorisation; infinite if it would not fit
    solve_cost: float

    @property
    def is_dense(self) -> bool:
        return self.method == "dense"

    def of_block(self, free: np.ndarray) -> "Ordering":
        """A block keeps the order of the whole, which is no worse for it."""
        places = np.full(len(self.order), -1)
        places[free] = np.arange(len(free))
        order = places[self.order]
        border = int((order[len(order) - self.border :] >= 0).sum())
        return self._replace(order=order[order >= 0], border=border if border < len(free) else 0)


@dataclass
class SparseFactor:
    """The ordered matrix, as plain tensors. SciPy's factors cannot be stored, but follow from it bit for bit."""

    method: str
    border: int
    csr: list[Tensor]
    order: Tensor

    @classmethod
    def of(cls, H: Csr, ordering: Ordering) -> "SparseFactor":
        if not np.array_equal(ordering.order, np.arange(H.shape[0])):
            H = H[ordering.order][:, ordering.order]
        *csr, order = map(torch.from_numpy, (H.data, H.indices, H.indptr, ordering.order))
        return cls(ordering.method, ordering.border, csr, order)

    @cached_property
    def solver(self) -> Solve | None:
        """v -> H^-1 v, or None if H is not positive definite."""
        *csr, order = (part.cpu().numpy() for part in (*self.csr, self.order))
        H, inner = scipy.sparse.csr_matrix(tuple(csr), (len(order),) * 2), len(order) - self.border
        with one_lapack_thread():
            first = (_banded if self.method == "banded" else _superlu)(H[:inner, :inner] if self.border else H)
            solve = first and (_bordered(first, H[inner:].toarray(), inner) if self.border else first)
        rank = np.argsort(order)
        return solve and (lambda v: solve(v[order])[rank])

    def solve(self, V: Tensor) -> Tensor:
        assert self.solver is not None
        return torch.from_numpy(self.solver(V[0].cpu().numpy())).to(V.device)[None]


def damped_factor(H: Csr, ordering: Ordering, damping: float) -> SparseFactor | None:
    """A singular or indefinite H gets `damping` times its diagonal, or more.

    A sparse factor cannot reveal its rank, so inverse iteration looks for a flat direction.
    """
    scale, share = np.abs(H.diagonal()), LEAST_DAMPING
    for _ in range(MAX_RETRIES if np.isfinite(H.data).all() else 0):
        factor = SparseFactor.of(H + scipy.sparse.diags(share * scale + (scale == 0)), ordering)
        if (solve := factor.solver) is not None:
            if share >= damping:
                return factor
            y = solve(scale * solve(np.sqrt(scale) * probe_vector(torch.from_numpy(scale), seed=0).numpy()))
            if (y * (H @ y)).sum() * RETRY_GROWTH >= share * (scale * y * y).sum():
                return factor
        share = max(share * RETRY_GROWTH, damping)
    return None


def analyse(H: Csr, budget: float) -> Ordering:
    """The cheapest way to factor H, and then to solve with it a few times."""
    size, lengths = H.shape[0], np.diff(H.indptr)
    long = lengths > max(BORDER_DEGREE * np.median(lengths), BORDER_DEGREE * math.sqrt(size))
    border = np.flatnonzero(long) if long.sum() <= MAX_BORDER else np.empty(0, np.int64)
    order = np.setdiff1d(np.arange(size), border, assume_unique=True)
    inner = H[order][:, order] if len(border) else H
    width, better = _narrowed(inner)
    order = order if better is None else order[better]
    core = _without_twigs(inner) if width > NARROW else inner
    separator = width if core is inner else _narrowed(core)[0]
    order, band, count = np.concatenate([order, border]), size * (width + 1.0), len(border)
    fill = min(2 * band, SEPARATOR_FILL * separator**2 + inner.nnz * math.log2(separator + 2))
    flops = min(band * width, SEPARATOR_FLOPS * separator**3)
    options = [Ordering("dense", order, 0, cost.cholesky(size, budget), size * size * cost.ELEMENTWISE)]
    for method, work, solve, memory in (
        ("banded", band * (width * cost.FLOP_BANDED + 6 * cost.ELEMENTWISE), 2 * band + 20 * size, 16 * band),
        (
            "sparse",
            flops * cost.FLOP_SPARSE_FACTOR + fill * SPARSE_ENTRY_COST,
            2 * fill + 60 * size,
            SPARSE_ENTRY_BYTES * fill,
        ),
    ):
        work += (count + 2) * solve + size * count * count * cost.FLOP_BANDED + H.nnz * 4 * cost.SPARSE_FLOP
        fits = memory + 16 * size * count <= budget
        options.append(Ordering(method, order, count, work if fits else math.inf, solve + 2 * size * count))
    return min(options, key=lambda option: option.cost + cost.SOLVES_PER_FACTOR * option.solve_cost)


def _narrowed(H: Csr) -> tuple[int, np.ndarray | None]:
    """The bandwidth, and the order that gives it unless that is H's own."""
    rows = np.repeat(np.arange(H.shape[0]), np.diff(H.indptr))
    width = int((rows - H.indices).max(initial=0))
    if width <= NARROW:
        return width, None
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(H, symmetric_mode=True)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    narrower = int((rank[rows] - rank[H.indices]).max())
    return (narrower, order) if narrower < width else (width, None)


def _without_twigs(H: Csr) -> Csr:
    """The pattern that is left once coordinates with few neighbours are eliminated, which makes little fill.

    A hierarchy has a wide band in any order, but nothing of it is left.
    """
    for _ in range(MAX_ROUNDS):
        lengths = np.diff(H.indptr)
        if len(lengths) <= NARROW or (lengths <= TWIG).mean() < LEAST_PEELED or not lengths.all():
            break
        rank = lengths + np.random.default_rng(0).random(len(lengths))
        twigs = (lengths <= TWIG) & (rank <= np.minimum.reduceat(rank[H.indices], H.indptr[:-1]))  # no two adjacent
        rest = H.astype(bool)[~twigs]
        H = rest[:, ~twigs] + rest[:, twigs] @ rest[:, twigs].T
    return H


def _banded(H: Csr) -> Solve | None:
    below = np.repeat(np.arange(H.shape[0]), np.diff(H.indptr)) - H.indices
    kept = below >= 0
    bands = np.zeros((below.max(initial=0) + 1, H.shape[0]), order="F")
    bands[below[kept], H.indices[kept]] = H.data[kept]
    if len(bands) == 1:
        return (lambda V: (V.T / bands[0]).T) if (bands > 0).all() else None
    lower, failed = dpbtrf(bands, lower=1, overwrite_ab=1)
    return None if failed else lambda V: dpbtrs(lower, V, lower=1)[0]


def _superlu(H: Csr) -> Solve | None:
    """Without pivoting, and ordered for a symmetric matrix, its LU factors are Cholesky's."""
    options: dict[str, Any] = {"SymmetricMode": True, "Equil": False}
    try:
        lu = scipy.sparse.linalg.splu(H.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    except RuntimeError:  # a pivot is zero
        return None
    return lu.solve if (lu.U.diagonal() > 0).all() else None


def _bordered(first: Solve, last_rows: np.ndarray, inner: int) -> Solve | None:
    rows = torch.from_numpy(last_rows)
    reach = torch.from_numpy(first(last_rows[:, :inner].T))
    lower, failed = torch.linalg.cholesky_ex(rows[:, inner:] - rows[:, :inner] @ reach)

    def solve(v: np.ndarray) -> np.ndarray:
        head, tail = torch.from_numpy(v).split([inner, len(rows)])
        tail = torch.cholesky_solve((tail - head @ reach)[:, None], lower)[:, 0]
        return torch.cat([torch.from_numpy(first(v[:inner])) - reach @ tail, tail]).numpy()

    return None if failed else solve
