"""Central differences about one point. They give products where nothing else does, and check those of the others."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints import Constraints
from ..protocol import Point, dot, probe_vector
from .operator import Operator

MAX_TRIALS = 8  # of a step's length. Each may change it by MOST_CHANGE, so they span any scale of the columns.
MOST_CHANGE = 1e4
LATITUDE = 3.0  # a step within this factor of the ideal one is kept
# Of the steps of a check. Rounding may spoil the short one, and truncation the long one. None is a product's own step,
# with which a difference would agree even across a kink.
LENGTHS = (0.3, 0.03, 10.0)
LOSS_TOLERANCE = 0.1  # a second difference of the loss has few digits, but a kink or a wrong gradient errs by far more


class Secant(NamedTuple):
    s: Tensor
    change: Tensor  # of the gradient over s, which is H s
    bend: float  # the second difference of the loss, which is <s, H s>


@dataclass(eq=False)
class Secants:
    """A step changes the quadratic model by the root of a rounding unit, which leaves half the digits."""

    evaluate: Callable[[Tensor], Point]
    point: Point
    eps: float
    constraints: Constraints | None

    @cached_property
    def room(self) -> Tensor:
        """How far each coordinate may move: half way to a bound or a kink."""
        x = self.point.x
        if self.constraints is None:
            return torch.full_like(x, math.inf)
        low, high = self.constraints.orthant(x.sign())
        return torch.minimum(x - low, high - x) / 2

    def over(self, s: Tensor) -> Secant | None:
        """None if an end lies outside the loss's domain."""
        x = self.point.x
        s = (x + s) - x
        ahead, behind = self.evaluate(x + s), self.evaluate(x - s)
        if not (ahead.finite and behind.finite) or ahead.edited or behind.edited:
            return None
        return Secant(s, (ahead.grad - behind.grad) / 2, ahead.loss + behind.loss - 2 * self.point.loss)

    def length(self, v: Tensor, within: Callable[[Tensor], Tensor] = lambda s: s) -> float:
        """A good multiple of v for a step."""
        most = self.eps**0.25 * max(1.0, self.point.x.abs().max().item()) / v.abs().max().item()
        h = most
        for _ in range(MAX_TRIALS):
            secant = self.over(within(h * v))
            energy = math.inf if secant is None else abs(dot(secant.s, secant.change))
            ratio = math.sqrt(math.sqrt(self.eps) * self._size / energy) if energy else MOST_CHANGE
            previous, h = h, min(h * min(max(ratio, 1 / MOST_CHANGE), MOST_CHANGE), most)
            if previous / LATITUDE <= h <= previous * LATITUDE:
                break
        return h

    def confirm(self, operator: Operator, free: Tensor) -> bool:
        """Whether a product in the free coordinates predicts both the gradient and the loss nearby.

        It does not at a kink, or if autograd is blind to a part of the loss, or if the closure alters the gradient.
        """
        sizes, room = self.point.x.abs(), self.room * free
        v = probe_vector(sizes, seed=0) * (sizes + (sizes.mean().item() or 1.0)) * (room > 0)
        if not bool(v.any()):
            return True
        within = lambda s: s.clamp(-room, room)
        h, tolerance = self.length(v, within), operator.accuracy**0.25
        for length in LENGTHS:
            if (secant := self.over(within(length * h * v))) is None:
                continue
            s, change = secant.s.double(), secant.change.double()
            image = operator.products(s[None])[0]
            size = dot(s.abs(), image.abs()) + self.eps * self._size / tolerance
            right = dot(s.abs(), (change - image).abs()) <= tolerance * size
            if right and abs(secant.bend - dot(s, image)) <= LOSS_TOLERANCE * size:
                return True
        return False

    @cached_property
    def _size(self) -> float:
        """Of the loss. Its curvature along x counts too, since a constant or a good fit may make it zero."""
        share = self.eps**0.25
        secant = self.over((share * self.point.x).clamp(-self.room, self.room))
        return (abs(self.point.loss) + (abs(dot(secant.s, secant.change)) / share**2 if secant else 0.0)) or 1.0


class Differenced(Operator):
    def __init__(self, secants: Secants, budget: float) -> None:
        self._secants, self.x, self.budget = secants, secants.point.x, budget
        self.eps, self.accuracy = secants.eps, math.sqrt(secants.eps)

    def products(self, V: Tensor, stretch: float = 1.0) -> Tensor:
        return torch.stack([self._product(v, stretch) for v in V])

    def _product(self, v: Tensor, stretch: float) -> Tensor:
        secants, largest = self._secants, v.abs().max().item()
        if largest == 0:
            return v
        v = (v / largest).to(self.x.dtype)
        limit = (secants.room / v.abs())[v != 0].min().item()
        h = stretch * min(secants.length(v, lambda s: s.clamp(-secants.room, secants.room)), limit)
        if h == 0 or (secant := secants.over(h * v)) is None:
            raise ValueError(
                "Only differences of gradients serve this closure, and a parameter that is not held lies on a bound, "
                "on a kink or on the edge of the loss's domain. Finish the fit, and leave out unused parameters."
            )
        return secant.change.double() * (largest / h)
