"""Bounds and an L1 penalty, as one thing: each coordinate has an interval, and perhaps a kink at zero.

A point's loss and gradient include the penalty as autograd does, with a slope of 0 on a kink. A *face* is a part of
the box on which no coordinate changes its sign at a kink, so that the whole loss is smooth there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .protocol import Oracle, Point, dot

Solve = Callable[[np.ndarray], np.ndarray]


class Box(NamedTuple):
    """Flat vectors, infinite where a side is open."""

    low: Tensor
    high: Tensor

    def project(self, x: Tensor) -> Tensor:
        """x itself if it is inside."""
        inside = x.clamp(self.low, self.high)
        return x if torch.equal(inside, x) else inside

    def within(self, other: Box | None) -> Box:
        return self if other is None else Box(self.low.maximum(other.low), self.high.minimum(other.high))


class Face(NamedTuple):
    """The coordinates that may move, with their intervals and the slopes of their penalties."""

    free: Tensor
    low: Tensor
    high: Tensor
    slope: Tensor


@dataclass(eq=False)
class Constraints:
    """At least one of the two is given."""

    box: Box | None
    l1: Tensor | None  # the penalty is <l1, |x|>

    def vectors(self) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        low, high = self.box or (None, None)
        return low, high, self.l1

    def project(self, x: Tensor) -> Tensor:
        return x if self.box is None else self.box.project(x)

    def take(self, index: Tensor) -> Constraints:
        """Those of some coordinates."""
        box = self.box and Box(self.box.low[index], self.box.high[index])
        return Constraints(box, None if self.l1 is None else self.l1[index])

    def smooth_gradient(self, x: Tensor, grad: Tensor) -> Tensor:
        return grad if self.l1 is None else torch.addcmul(grad, self.l1, x.sign(), value=-1)

    def residual(self, x: Tensor, grad: Tensor) -> Tensor:
        """The subgradient of least norm. It is zero just where x meets the optimality conditions."""
        if self.l1 is not None:
            kink = self.l1 * (x == 0)
            grad = grad - grad.clamp(-kink, kink)
        if self.box is not None:
            grad = grad.masked_fill(torch.where(grad > 0, x <= self.box.low, x >= self.box.high), 0.0)
        return grad

    def reduced(self, point: Point) -> Point:
        """The point with that subgradient for its gradient."""
        return Point.at(point.x, point.loss, self.residual(point.x, point.grad))

    def inside(self, x: Tensor) -> Tensor:
        """Whether each coordinate is neither on a bound nor on a kink."""
        off_kink = None if self.l1 is None else (x != 0) | (self.l1 == 0)
        if self.box is None:
            assert off_kink is not None
            return off_kink
        within = (x > self.box.low) & (x < self.box.high)
        return within if off_kink is None else within & off_kink

    def face(self, x: Tensor, pulls: Tensor) -> Face:
        """It holds the coordinates that are inside, and those that these slopes pull off a bound or a kink."""
        free = (self.inside(x) | (pulls != 0)).nonzero()[:, 0]
        own, z = self.take(free), x[free]
        signs = torch.where(z == 0, -pulls[free], z).sign()
        return Face(free, *own.orthant(signs), torch.zeros_like(z) if own.l1 is None else own.l1 * signs)

    def orthant(self, signs: Tensor) -> Box:
        """The part of the box in which the coordinates with a kink keep these signs, or stay at zero."""
        if self.l1 is None:
            assert self.box is not None
            return self.box
        plain, zeros = self.l1 == 0, torch.zeros_like(signs)
        sides = (zeros.masked_fill((signs < 0) | plain, -math.inf), zeros.masked_fill((signs > 0) | plain, math.inf))
        return Box(*sides).within(self.box)

    def slopes(self, x: Tensor, grad: Tensor, y: Tensor, grad_y: Tensor | None = None) -> float:
        """The change from x to y of the penalty, plus that of the smooth part if it kept its slope at x, or at y."""
        at, slope = (x, grad) if grad_y is None else (y, grad_y)
        linear = dot(slope, y - x)
        if self.l1 is None:
            return linear
        other = y if grad_y is None else x  # the gradient has the penalty's slope, which is right until a sign changes
        turned = dot(self.l1, other.abs().addcmul_(at.sign(), other, value=-1))
        return linear + turned if grad_y is None else linear - turned


class Submatrix(Protocol):
    """The Hessian on some coordinates, or an estimate of it, in float64 on the CPU."""

    factorisations: float  # the work of `solver` so far

    def diagonal(self) -> np.ndarray: ...

    def add_diagonal(self, added: np.ndarray) -> None: ...

    def learn(self, pairs: list[tuple[np.ndarray, np.ndarray]], scales: tuple[float, float]) -> None:
        """Scale B to the curvature of the last pair, by a factor within `scales`. A dense B then takes BFGS updates."""

    def times(self, V: np.ndarray) -> np.ndarray:
        """B V, for a vector or a matrix."""

    def solver(self, free: np.ndarray) -> Solve | None:
        """The inverse of the block of these positions, or None if that is not positive definite."""


class Model(NamedTuple):
    """The curvature for some proximal steps: a matrix on the working set, a diagonal for all coordinates, or none."""

    curvature: Submatrix | Tensor | None
    whole: bool  # it is the Hessian itself, perhaps from a sample of the rows
    lifetime: int  # steps after which a new one would have paid for itself
    solves: int  # factorisations that one step can afford
    rounding: float = 0.0  # of a matrix, relative to its diagonal

    @property
    def is_matrix(self) -> bool:
        return not (self.curvature is None or isinstance(self.curvature, Tensor))


class ConstrainedOracle(Oracle, Protocol):
    """It evaluates the loss only inside the box."""

    constraints: Constraints

    def model(self, point: Point, index: Tensor, work: int) -> Model:
        """`work` counts the gradients and products that were made with the previous one."""

    def forget_model(self) -> None:
        """Until then, a verdict nearby may use its matrix."""

    def on_working_set(self, point: Point, index: Tensor) -> tuple[ConstrainedOracle, Point]:
        """The problem with the other coordinates held, and `point` in these. Each point's `memo` is the whole one."""

    def on_face(self, point: Point, face: Face) -> tuple[Oracle, Point]:
        """The smooth problem in the free coordinates, and `point` in those. Each point's `memo` is the whole one.

        A step that would leave the face ends at its edge.
        """


def same_constraints(a: Constraints | None, b: Constraints | None) -> bool:
    return a is b if a is None or b is None else all(map(_same, a.vectors(), b.vectors()))


def _same(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None:
        return a is b
    return a is b or ((a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b))
