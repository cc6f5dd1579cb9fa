"""The oracle of a problem with bounds or an L1 penalty, and the smooth oracle on one face of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraints, Face, Model
from ..hessian.builder import Request
from ..protocol import Outputs, Phase, Point, Polynomial, Product
from .differences import Differences
from .oracle import Engine, EngineOracle, Expansion

LEAST_SHARE = 0.03  # of a step; a coordinate that meets an edge sooner is as good as on it, and does not end the step


@dataclass(eq=False)
class BoxOracle(EngineOracle):
    constraints: Constraints = field(kw_only=True)

    def evaluate(self, x: Tensor) -> Point:
        """A point outside the box is moved onto it, and counts as edited."""
        inside = self.inside(x)
        point = super().evaluate(inside)
        point.edited |= inside is not x
        return point

    def slopes(self, start: Point, end: Point) -> tuple[float, float]:
        slopes = self.constraints.slopes
        return slopes(start.x, start.grad, end.x), slopes(start.x, start.grad, end.x, end.grad)

    def inside(self, x: Tensor) -> Tensor:
        return self.constraints.project(x)

    def model(self, point: Point, index: Tensor, work: int) -> Model:
        assert self.preconditioning is not None
        whole, zeros = self.expand(point).request(), torch.zeros_like(point.x)
        hvp = lambda v: whole.hvp(zeros.index_copy(0, index, v))[index]
        own = replace(whole, index=index, hvp=hvp, among_kinks=self.constraints.l1 is not None)
        with self.counts.profile(Phase.PRECONDITIONER):
            return self.preconditioning.for_proximal_step(own, whole, work)

    def forget_model(self) -> None:
        assert self.preconditioning is not None
        self.preconditioning.forget_matrix()

    def on_working_set(self, point: Point, index: Tensor) -> tuple[WorkingOracle, Point]:
        oracle = WorkingOracle(
            **self._shared(), constraints=self.constraints.take(index), whole=self, x=point.x, index=index
        )
        return oracle, oracle.restricted(point)

    def _shared(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(EngineOracle) if item.init}

    def on_face(self, point: Point, face: Face) -> tuple[FaceOracle, Point]:
        shared = self._shared()
        outputs = self.outputs and _FaceOutputs(self.outputs, face.free, self.outputs.closed_form)
        shared.update(engine=_FaceEngine(self.engine, face.free), outputs=outputs)
        oracle = FaceOracle(**shared, whole=self, x=point.x, face=face)
        return oracle, oracle.restricted(point)


@dataclass(eq=False, kw_only=True)
class WorkingOracle(BoxOracle):
    """It serves the proximal steps, which need only losses and gradients."""

    whole: BoxOracle
    x: Tensor  # has the values of the other coordinates
    index: Tensor

    def evaluate(self, x: Tensor) -> Point:
        return self.restricted(self.whole.evaluate(self.x.index_copy(0, self.index, x)))

    def restricted(self, whole: Point) -> Point:
        x, grad = whole.x.index_select(0, self.index), whole.grad.index_select(0, self.index)
        return Point(x, whole.loss, grad, whole.grad_norm, whole, whole.edited)

    def max_pairs(self, x: Tensor) -> int:
        return self.whole.max_pairs(self.x)


@dataclass
class _FaceOutputs:
    whole: Outputs
    free: Tensor
    closed_form: bool

    @property
    def ridge(self) -> Tensor:
        return self.whole.ridge[self.free]

    def move(self, point: Point, s: Tensor) -> float:
        return self.whole.move(point.memo, torch.zeros_like(point.memo.x).index_copy_(0, self.free, s))

    def recedes(self, point: Point, d: Tensor, tolerance: float) -> bool:
        return self.whole.recedes(point.memo, torch.zeros_like(point.memo.x).index_copy_(0, self.free, d), tolerance)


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

    def evaluate(self, x: Tensor) -> Point:
        """A step that leaves the face ends at its edge. To bend it there would spoil one along a narrow valley."""
        inside, start = x.clamp(self.face.low, self.face.high), self.x[self.face.free]
        outside = inside != x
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

    def unpenalised(self, d: Tensor) -> Tensor:
        return d * (self.face.slope == 0)

    def is_open(self, d: Tensor) -> bool:
        """An L1 penalty grows along any direction that it touches, or ends it at a kink."""
        edges = torch.where(d > 0, self.face.high, self.face.low)
        return not bool(((d != 0) & (edges.isfinite() | (self.face.slope != 0))).any())


class _FaceExpansion(Expansion):
    _oracle: FaceOracle

    def request(self) -> Request:
        return replace(super().request(), point=self.point.memo, index=self._oracle.face.free)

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
