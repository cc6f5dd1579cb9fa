"""The inverse of a Hessian that may be singular, or too ill-conditioned for any matrix to hold it.

A matrix X^T D X has lost twice the digits that the columns of X cancel in, but a product along one direction has lost
them only once. So a solver takes the coordinates that it can be shown to get right. Each of the others stands for a
*weak* direction, whose curvature is measured by products. It is *flat* if repeated measurements disagree.
"""

import math
from functools import cached_property

import scipy.linalg
import torch
from torch import Tensor

from ..matrices.threads import one_lapack_thread
from .operator import DOUBLE_EPS, Block
from .solvers import INDEFINITE, TOO_HARD, Solve, solver_for

PROBES = 3  # so that no direction is missed by chance
SOLVER_DIGITS = 0.4  # share of the products' digits that a solver must keep: 6 in float64, and 3 in float32
SPREAD_SHARE = 0.1  # and its error must be well below the entries of a unit vector that is spread over all coordinates
MAX_ROUNDS = 40  # each may leave out twice as many coordinates as the one before
MAX_LEVELS = 6  # of weak directions. Each resolves half the digits that are left, or more.
PURIFICATIONS = 3  # each takes the solver's share of the digits out of a direction's error
STRETCHES = (0.7, 0.87, 1.21)  # none is a power of two, which would round alike
CLEARLY = 100.0  # a curvature counts if it is this many times its error, so that a variance is right to 1%
DOUBT_DIGITS = 1 / 7  # share of the digits by which a measured error may be too low: one in float32, and two in float64


class Inverse:
    """`solve` applies a generalised inverse. It is the true one for the parameters that are not `undetermined`."""

    def __init__(self, block: Block) -> None:
        """The coordinates outside the block are held."""
        self._free, self._eps, self._accuracy = block, block.whole.eps, block.whole.accuracy
        curved = (block.products(block.probes(PROBES)) != 0).any(0)
        self._unused, self._block = block.index[~curved], block.take(curved)
        self._solve: Solve = torch.zeros_like
        self._root = self._flat = self._block.unit.new_zeros(0, len(self._block))  # the weak directions are root^T root
        if len(self._block):
            self._measure(self._block.units(self._left_out()))
        images = (self._block.products(self._flat, stretch) for stretch in STRETCHES)
        errors = torch.stack([(image * self._scaled_solve(image)).sum(1).abs().sqrt() for image in images]).amax(0)
        self._errors = errors.clamp(min=self._eps) * self._eps**-DOUBT_DIGITS  # of the flat directions, at most

    @property
    def may_hide_curvature(self) -> bool:
        """Whether some direction counts as flat on the evidence of float32, which raw columns can defeat."""
        return len(self._flat) > 0 and self._eps > DOUBLE_EPS

    def solve(self, V: Tensor) -> Tensor:
        block = self._block
        return block.spread(self._scaled_solve(V[:, block.index] * block.unit) * block.unit)

    def solve_exactly(self, v: Tensor, eps: float) -> Tensor | None:
        """The solution of least norm, or None if there is none. `eps` is the rounding unit of v."""
        block, y = self._block, self.solve(v[None])[0]
        scaled = v[block.index] * block.unit
        allowed = self._errors * (v @ y).abs().sqrt() + math.sqrt(eps) * scaled.norm()
        if bool(v[self._unused].any()) or bool(((self._flat @ scaled).abs() > allowed).any()):
            return None
        if len(self._flat):
            flat = (self._flat * block.unit).T
            y[block.index] -= flat @ torch.linalg.lstsq(flat, y[block.index, None], driver="gels").solution[:, 0]
        return y

    def rows(self, positions: Tensor) -> Tensor:
        """Those of the generalised inverse, for these coordinates of the whole."""
        V = self._block.unit.new_zeros(len(positions), len(self._block.whole.x))
        return self.solve(V.scatter_(1, positions[:, None], 1.0))

    @cached_property
    def diagonal(self) -> Tensor:
        """Of the generalised inverse. It takes a solve for each coordinate."""
        out = self._block.unit.new_zeros(len(self._block.whole.x))
        for chunk in self._block.chunks(len(self._block)):
            positions = self._block.index[chunk]
            out[positions] = self.rows(positions).gather(1, positions[:, None])[:, 0]
        return out

    @cached_property
    def undetermined(self) -> Tensor:
        """The coordinates that a flat direction moves, and those that only certain rows give any curvature."""
        found, free = self._moved_by_flat_directions(), self._free
        if (limit := free.whole.at_limit()) is not None:
            without_certain_rows, unpenalised = limit
            block = Block(without_certain_rows, free.precondition, free.index, free.unit)
            found |= Inverse(block.take(unpenalised[free.index]))._moved_by_flat_directions()
        return found

    def _moved_by_flat_directions(self) -> Tensor:
        """An entry of a direction can be off by the direction's error times that coordinate's standard error."""
        block, sizes = self._block, self._flat.abs()
        found = torch.zeros(len(block.whole.x), dtype=torch.bool, device="cpu").index_fill_(0, self._unused, True)
        if len(sizes):
            doubt = self._errors[:, None] * (self.diagonal[block.index].abs().sqrt() / block.unit).clamp(min=1)
            found[block.index] = (sizes > doubt.minimum(SPREAD_SHARE * sizes.amax(1, keepdim=True))).any(0)
        return found

    def _scaled_solve(self, V: Tensor) -> Tensor:
        return self._solve(V) + (V @ self._root.T) @ self._root

    def _left_out(self) -> Tensor:
        """Leave out coordinates until the solver recovers random vectors from their products. Returns those."""
        solver = solver_for(self._block)
        block = self._block = solver.block
        allowed = min(self._accuracy**SOLVER_DIGITS, SPREAD_SHARE / math.sqrt(len(block)))
        kept, count = torch.ones_like(block.index, dtype=torch.bool), PROBES
        for _ in range(MAX_ROUNDS):
            kept, self._solve = solver.on(kept)
            probes = block.probes(count) * kept
            missed = probes - self._solve(block.products(probes, STRETCHES[0]))
            with one_lapack_thread():
                R, order = scipy.linalg.qr(missed.nan_to_num_(1.0).numpy(), mode="r", pivoting=True)
            lost = int((abs(R.diagonal()) > allowed * math.sqrt(count)).sum())
            if not lost:
                return (~kept).nonzero()[:, 0]
            kept[order[:lost]], count = False, max(PROBES, min(2 * lost, len(block)))
            if (~kept).sum() > solver.most_weak:
                break
        raise ValueError(TOO_HARD)

    def _measure(self, weak: Tensor) -> None:
        """Move the directions whose curvature is clear to the `root`, and look again at the others without them."""
        block = self._block
        for level in range(MAX_LEVELS + 1):
            if not len(weak):
                break
            weak = torch.linalg.qr(self._purified(weak).T).Q.T.contiguous()
            weak = self._purified(weak)
            if level == MAX_LEVELS:
                break
            weak = torch.linalg.eigh(_symmetric(weak @ block.products(weak).T)).eigenvectors.T @ weak
            samples = torch.stack([weak @ block.products(weak, stretch).T for stretch in STRETCHES])
            curvature = _symmetric(samples.mean(0))
            errors, values = (samples - curvature).norm(dim=2).amax(0), curvature.diagonal()
            if bool((values < -CLEARLY * errors.clamp(min=self._accuracy)).any()):
                raise ValueError(INDEFINITE)
            clear = values > CLEARLY * errors.clamp(min=self._eps**2)
            lower, failed = torch.linalg.cholesky_ex(curvature[clear][:, clear])
            if failed or not bool(clear.any()):
                break
            self._root = torch.cat([self._root, torch.linalg.solve_triangular(lower, weak[clear], upper=False)])
            weak = weak[~clear]
        self._flat = weak

    def _purified(self, weak: Tensor) -> Tensor:
        """Without their parts along the directions that are solved already, whose curvature would hide theirs."""
        for _ in range(PURIFICATIONS):
            weak = weak - self._scaled_solve(self._block.products(weak))
        return weak


def with_infinities(matrix: Tensor, undetermined: Tensor) -> Tensor:
    """An undetermined parameter has an infinite variance, and its covariances are not defined."""
    matrix = _symmetric(matrix).masked_fill_(undetermined | undetermined[:, None], math.nan)
    matrix.diagonal().masked_fill_(undetermined, math.inf)
    return matrix


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2
