"""The piecewise linear kinks and constraints. Their slacks and multipliers are positive numbers."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ...cones import Scaling
from .cone import Cone, Direction


class Linear(Cone):
    @cached_property
    def _ratio(self) -> Tensor:
        return self.s / self.u

    def aim(self, mu: float, guess: Direction | None) -> Tensor:
        """The r for which  ds + (s / u) du = r."""
        if guess is None:
            return -self.s if mu == 0 else mu / self.u - self.s
        return torch.mul(guess.ds, guess.du).neg_().add_(mu).div_(self.u).sub_(self.s)

    def recentred(self, aim: Tensor, step: Direction, t: float, low: float, high: float) -> Tensor:
        products = self.s.add(step.ds, alpha=t).mul_(self.u.add(step.du, alpha=t))
        return products.clamp(low, high).sub_(products).clamp_(min=-high).div_(self.u).add_(aim)

    def overreach(self, step: Direction) -> float:
        return -torch.minimum((step.ds / self.s).min(), (step.du / self.u).min()).item()

    def _active(self, step: Direction) -> Tensor:
        return step.ds / self.s < step.du / self.u


class Positive(Linear):
    """z >= 0. The slack is z itself."""

    @classmethod
    def centred(cls, weight: Tensor, z: Tensor, mu: float) -> Cone:
        return cls(weight, z, mu / z)

    def slope(self, u: Tensor) -> Tensor:
        return -u

    @property
    def scaling(self) -> Scaling:
        return Scaling(self._ratio.reciprocal())

    def direction(self, aim: Tensor, dz: Tensor | float) -> Direction:
        return Direction(torch.as_tensor(dz), (aim - dz).div_(self._ratio))

    def vanishing(self, step: Direction) -> Tensor:
        return self._active(step)


class Maximum(Linear):
    """max(z) is the least t with s = t - z >= 0. The multipliers of a row add up to its weight."""

    @classmethod
    def centred(cls, weight: Tensor, z: Tensor, mu: float) -> Cone:
        s = (z.amax(0) - z).add_(len(z) * mu / weight)
        shares = s.reciprocal()
        return cls(weight, s, shares.mul_(weight / shares.sum(0)))

    def slope(self, u: Tensor) -> Tensor:
        return u

    @cached_property
    def _shares(self) -> tuple[Tensor, Tensor]:
        d = self.u / self.s
        return d, d.sum(0)

    @property
    def scaling(self) -> Scaling:
        d, total = self._shares
        return Scaling(d, d * total.rsqrt(), shift_free=True)

    def direction(self, aim: Tensor, dz: Tensor | float) -> Direction:
        """The mean is taken out twice, since the largest d magnifies the rounding of the first."""
        (d, total), free = self._shares, aim + dz
        for _ in range(2):
            free -= (d * free).sum(0).div_(total)
        return Direction(aim - free, free.mul_(d))

    def vanishing(self, step: Direction) -> Tensor:
        return self._active(step).all(0).expand_as(self.s)


class Hinge(Linear):
    """max(z, 0), the commonest maximum, in a form with one number a row where that has a 2 x 2 matrix."""

    @classmethod
    def centred(cls, weight: Tensor, z: Tensor, mu: float) -> Cone:
        return cls(weight, (both := Maximum.centred(weight, torch.cat([z, torch.zeros_like(z)]), mu)).s, both.u)

    @staticmethod
    def degree(z: Tensor) -> int:
        return 2 * z.numel()

    def slope(self, u: Tensor) -> Tensor:
        return u[:1]

    @cached_property
    def scaling(self) -> Scaling:  # type: ignore[override]
        return Scaling((self._ratio[:1] + self._ratio[1:]).reciprocal_())

    def pull(self, aim: Tensor) -> Tensor:
        return torch.addcmul(self.u[:1], aim[:1] - aim[1:], self.scaling.diagonal)

    def times(self, dz: Tensor) -> Tensor:
        return dz * self.scaling.diagonal

    def direction(self, aim: Tensor, dz: Tensor | float) -> Direction:
        du = torch.empty_like(aim)
        torch.neg(torch.sub(aim[:1], aim[1:], out=du[:1]).add_(dz).mul_(self.scaling.diagonal), out=du[1:])
        return Direction(torch.addcmul(aim, self._ratio, du, value=-1), du)

    def vanishing(self, step: Direction) -> Tensor:
        return self._active(step).all(0, keepdim=True)
