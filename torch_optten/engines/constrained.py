"""The oracle of a problem with bounds or an L1 penalty, and the smooth oracle on one face of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraints, Face, Submatrix
from ..precondition.face import FacePreconditioning
from ..precondition.policy import PreconditionerMemory, Source
from ..precondition.submatrix import DenseSubmatrix, Submatrices
from ..precondition.summary import Summary
from ..protocol import Level, Phase, Point, Polynomial, Product
from .differences import Differences
from .oracle import STATISTICS_CALLS, Engine, EngineOracle, Expansion

MAX_PROBED = 512  # coordinates; the factorisations for more would cost as much as their products
LEAST_SHARE = 0.03  # of a step; a coordinate that meets an edge sooner is as good as on it, and does not end the step
PROBING_SHARE = 0.5  # of an allowance may go to products for a Hessian, since they are the dearest way to one


@dataclass(eq=False)
class BoxOracle(EngineOracle):
    constraints: Constraints = field(kw_only=True)
    matrices: Submatrices | None = None

    def evaluate(self, x: Tensor) -> Point:
        """A point outside the box is moved onto it, and counts as edited."""
        inside = self.constraints.project(x)
        point = super().evaluate(inside)
        point.edited |= inside is not x
        return point

    @property
    def averages(self) -> bool:
        return self.matrices is not None and not self.matrices.exact

    def precondition(self, summary: Summary, source: Source, memory: PreconditionerMemory) -> None:
        self.matrices, self.gradient_cost = Submatrices(summary, source, memory, self.ranks), summary.product_cost

    def diagonal(self, point: Point) -> Tensor | None:
        if self.matrices is None or self._short_of_calls():
            return None
        with self.counts.profile(Phase.PRECONDITIONER):
            return self.matrices.diagonal(point).to(point.x.dtype)

    def submatrix(self, point: Point, index: Tensor, allowance: float) -> Submatrix | None:
        taylor = self.expand(point)
        if self.matrices is not None:
            self.matrices.keep(index, None)
        most = min(MAX_PROBED, PROBING_SHARE * allowance, taylor.max_products(0) // 2)
        may_probe = len(index) <= most and self.consistent and self.engine.level < Level.FINITE_DIFFERENCES
        if self.matrices is not None and (self.matrices.exact or not may_probe) and not self._short_of_calls():
            with self.counts.profile(Phase.PRECONDITIONER):
                matrix = self.matrices.matrix(point, index, allowance, partial=self.constraints.l1 is not None)
            if matrix is not None:
                self.matrices.keep(index, matrix)
                return matrix
        if not may_probe:
            return None
        rows = [taylor.hvp(torch.zeros_like(point.x).index_fill_(0, i, 1))[index] for i in index[:, None]]
        H = torch.stack(rows).cpu().double().numpy()
        return DenseSubmatrix((H + H.T) / 2, True, len(index), 0.0)

    def on_face(self, point: Point, face: Face, allowance: float, recent: bool = False) -> tuple[FaceOracle, Point]:
        shared = {item.name: getattr(self, item.name) for item in fields(EngineOracle) if item.init}
        shared.update(engine=_FaceEngine(self.engine, face.free), preconditioning=None)
        if self.matrices is not None:
            given = self.matrices.latest(face.free) if recent else None
            shared["preconditioning"] = FacePreconditioning(
                self.matrices, face.free, allowance, self.convex, self.eps, given
            )
        oracle = FaceOracle(**shared, whole=self, x=point.x, face=face)
        return oracle, oracle.restricted(point)

    def _short_of_calls(self) -> bool:
        return self.engine.level >= Level.STREAMING and self.spare() < STATISTICS_CALLS


class _FaceEngine:
    """This rank's products in the free coordinates."""

    def __init__(self, engine: Engine, free: Tensor) -> None:
        self._engine, self._free, self.level = engine, free, engine.level

    def hessian(self, point: Point) -> Product:
        product, zeros = self._engine.hessian(point.memo), torch.zeros_like(point.memo.x)
        return lambda v: product(zeros.index_copy(0, self._free, v))[self._free]

    def evaluate(self, x: Tensor) -> Point:
        raise NotImplementedError("The whole oracle evaluates the points of a face.")

    def polynomial(self, point: Point, s: Tensor, order: int) -> Polynomial:
        raise NotImplementedError("The steps on a face are of order 2.")


@dataclass(eq=False, kw_only=True)
class FaceOracle(EngineOracle):
    whole: BoxOracle
    x: Tensor  # has the values of the held coordinates
    face: Face
    blocked: Tensor | None = None  # those that the first step would have moved out of the face from its very edge

    def evaluate(self, x: Tensor) -> Point:
        """A step that leaves the face ends at its edge. To bend it there would spoil one along a narrow valley."""
        inside, start = x.clamp(self.face.low, self.face.high), self.x[self.face.free]
        outside = inside != x
        self.blocked = outside & (inside == start) if self.blocked is None else self.blocked
        if bool((crossing := outside & (inside != start)).any()):
            shares = torch.where(crossing, (inside - start) / (x - start), 1.0)
            shares.masked_fill_(shares < LEAST_SHARE, 1.0)
            x = torch.where(shares == shares.min(), x, torch.lerp(start, x, shares.min()))
        return self.projected(x)

    def projected(self, x: Tensor) -> Point:
        """A point beyond the face is moved onto it, and counts as edited."""
        inside = x.clamp(self.face.low, self.face.high)
        point = self.restricted(self.whole.evaluate(self.x.index_copy(0, self.face.free, inside)))
        point.edited |= not torch.equal(inside, x)
        return point

    def restricted(self, whole: Point) -> Point:
        """A coordinate on its kink gets the slope that the penalty has inside the face."""
        z = whole.x[self.face.free]
        grad = whole.grad[self.face.free].addcmul_(self.face.slope, z == 0)
        return Point.at(z, whole.loss if whole.finite else math.nan, grad, whole, whole.edited)

    def expand(self, point: Point) -> Expansion:
        super().expand(point)
        assert self._latest is not None
        return _FaceExpansion(self, point, self._latest[1])

    def penalty_gradient(self, x: Tensor) -> Tensor:
        return self.whole.penalty_gradient(self.x.index_copy(0, self.face.free, x))[self.face.free] + self.face.slope


class _FaceExpansion(Expansion):
    _oracle: FaceOracle

    def term_sizes(self, probe: int, typical: float) -> Tensor | None:
        whole, face = self._oracle.whole, self._oracle.face
        sizes = Expansion(whole, self.point.memo, []).term_sizes(probe, typical)
        return None if sizes is None else sizes[face.free] + face.slope.abs()

    def is_convex(self) -> bool:
        return Expansion(self._oracle.whole, self.point.memo, []).is_convex()

    def _use_differences(self) -> Any:
        oracle = self._oracle
        super()._use_differences()
        self._differences = Differences(self._reflected, self.point, oracle.accuracy, oracle.spare)
        return self._differences

    def _reflected(self, x: Tensor) -> Point:
        """The gradient at a point just beyond the face, extrapolated from two points on it."""
        end = self._oracle.projected(x)
        if not (end.edited and end.finite):
            return end
        mirrored = self._oracle.projected(self.point.x - (x - end.x))
        return Point.at(x, end.loss, end.grad - mirrored.grad + self.point.grad)
