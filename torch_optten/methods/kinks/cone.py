"""What the interior-point method needs of one block of rows."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...cones import Scaling


class Direction(NamedTuple):
    ds: Tensor
    du: Tensor


@dataclass(eq=False)
class Cone(abc.ABC):
    """Each row has a slack s and a multiplier u, both strictly inside a cone. No tensor here is ever modified.

    Newton's step on  s * u = mu  is eliminated row by row. That leaves du as an affine function of dz, the change of
    the rows' values, whose linear part is the `scaling`.
    """

    weight: Tensor
    s: Tensor
    u: Tensor

    @classmethod
    @abc.abstractmethod
    def centred(cls, weight: Tensor, z: Tensor, mu: float) -> Cone:
        """With products of about mu, at these values."""

    @staticmethod
    def degree(z: Tensor) -> int:
        """The number of products.

        A norm's row too counts once for each of its values. A long norm among many short kinks would else be pressed
        flat.
        """
        return z.numel()

    @abc.abstractmethod
    def slope(self, u: Tensor) -> Tensor:
        """The slope in z that these multipliers stand for. It is linear."""

    @property
    @abc.abstractmethod
    def scaling(self) -> Scaling: ...

    @abc.abstractmethod
    def aim(self, mu: float, guess: Direction | None) -> Tensor:
        """The right side for products of mu, corrected for the second order of a `guess` at the step."""

    @abc.abstractmethod
    def direction(self, aim: Tensor, dz: Tensor | float) -> Direction: ...

    @abc.abstractmethod
    def overreach(self, step: Direction) -> float:
        """The inverse of the longest multiple of the step that stays inside."""

    @abc.abstractmethod
    def vanishing(self, step: Direction) -> Tensor:
        """Which values tend to zero: those whose slacks a predictor cuts more than their multipliers (Tapia, 1980)."""

    def pull(self, aim: Tensor) -> Tensor:
        """The slope after a step with no change of z."""
        return self.slope(self.u + self.direction(aim, 0.0).du)

    def recentred(self, aim: Tensor, step: Direction, t: float, low: float, high: float) -> Tensor:
        """The aim, corrected so that the products after t times the step would lie between `low` and `high`."""
        return aim

    def times(self, dz: Tensor) -> Tensor:
        return self.slope(self.direction(torch.zeros_like(self.s), dz).du)

    def gap(self) -> float:
        return torch.dot(self.s.reshape(-1), self.u.reshape(-1)).item()

    def moved(self, step: Direction, t: float) -> Cone:
        return type(self)(self.weight, self.s.add(step.ds, alpha=t), self.u.add(step.du, alpha=t))
