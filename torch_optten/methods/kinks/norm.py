"""The 2-norm. Slacks and multipliers lie in the second-order cone {(t, z): t >= ||z||}, with t in their first row.

The scaling W is Nesterov and Todd's: W u = W^-1 s. It is eta times the hyperbolic rotation that takes (1, 0) to q.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...cones import Scaling
from .cone import Cone, Direction


class Frame(NamedTuple):
    q: Tensor
    eta: Tensor
    point: Tensor  # W u
    s_size: Tensor
    u_size: Tensor


class SecondOrder(Cone):
    @cached_property
    def _frame(self) -> Frame:
        s_size, u_size = _size(self.s), _size(self.u)
        s, u = self.s / s_size, self.u / u_size
        q, eta = (s + _flipped(u)).div_(_dot(s, u).add_(1).mul_(2).sqrt_()), (s_size / u_size).sqrt_()
        return Frame(q, eta, _rotated(q, self.u).mul_(eta), s_size, u_size)

    def aim(self, mu: float, guess: Direction | None) -> Tensor:
        """The r for which  ds + W^2 du = r."""
        if guess is None and mu == 0:
            return -self.s
        q, eta, point, s_size, u_size = self._frame
        wanted = torch.zeros_like(self.s)
        if guess is not None:  # less the Jordan product of W^-1 ds and W du
            a, b = _rotated(_flipped(q), guess.ds), _rotated(q, guess.du)
            wanted.addcmul_(a, b[0], value=-1).addcmul_(b, a[0], value=-1)
            wanted[0] = -_dot(a, b)
        wanted[0] += mu * len(self.slope(self.u))
        first = _dot(_flipped(point), wanted).div_(s_size * u_size)
        quotient = wanted.addcmul_(point, first, value=-1).div_(point[0])
        quotient[0] = first
        return _rotated(q, quotient).mul_(eta).sub_(self.s)

    def overreach(self, step: Direction) -> float:
        def overreach(a: Tensor, da: Tensor, size: Tensor) -> Tensor:
            seen = _rotated(_flipped(a).div_(size), da)  # from where a is at the centre of the cone
            return _length(seen).sub_(seen[0]).div_(size).max()

        frame = self._frame
        return torch.maximum(overreach(self.s, step.ds, frame.s_size), overreach(self.u, step.du, frame.u_size)).item()

    def _at_tip(self, step: Direction) -> Tensor:
        room = lambda u: u[0] - _length(u)
        return 1 + step.ds[0] / self.s[0] < room(self.u + step.du) / room(self.u)


class Lorentz(SecondOrder):
    """z_1 >= ||(z_2, ..., z_K)||. The slack is z itself."""

    @classmethod
    def centred(cls, weight: Tensor, z: Tensor, mu: float) -> Cone:
        return cls(weight, z, _flipped(z).mul_(len(z) * mu / _size(z).square_()))

    def slope(self, u: Tensor) -> Tensor:
        return -u

    @cached_property
    def scaling(self) -> Scaling:  # type: ignore[override]
        q, eta = self._frame[:2]
        return Scaling(_flipped(-(eta**-2).expand_as(q)), _flipped(q).mul_(2**0.5 / eta), sign=1)

    def direction(self, aim: Tensor, dz: Tensor | float) -> Direction:
        (q, eta), ds = self._frame[:2], torch.as_tensor(dz)
        return Direction(ds, _rotated(back := _flipped(q), _rotated(back, aim - dz)).div_(eta.square()))

    def vanishing(self, step: Direction) -> Tensor:
        return self._at_tip(step).expand_as(self.s)


class Norm(SecondOrder):
    """||z|| is the least t with s = (t, z) in the cone. The multiplier is (weight, -slope)."""

    @classmethod
    def centred(cls, weight: Tensor, z: Tensor, mu: float) -> Cone:
        half = len(z) * mu / 2 / weight
        t = half + torch.hypot(half, _dot(z, z).sqrt_())
        return cls(weight, torch.cat([t, z]), torch.cat([weight, z * (-weight / t)]))

    def slope(self, u: Tensor) -> Tensor:
        return -u[1:]

    @cached_property
    def scaling(self) -> Scaling:  # type: ignore[override]
        q, eta = self._frame.q[1:], self._frame.eta
        return Scaling((eta**-2).expand_as(q), q * _dot(q, q).add_(0.5).rsqrt_().div_(eta))

    def times(self, dz: Tensor) -> Tensor:
        diagonal, vector = self.scaling[:2]
        assert vector is not None
        return (dz * diagonal).addcmul_(vector, _dot(vector, dz), value=-1)

    def pull(self, aim: Tensor) -> Tensor:
        return self.times(aim[1:]).add_(self.u[1:]).neg_()

    def direction(self, aim: Tensor, dz: Tensor | float) -> Direction:
        q, ds, du = self._frame.q, torch.empty_like(aim), torch.zeros_like(aim)
        ds[1:], du[1:] = dz, self.times(aim[1:] - dz)
        along = _dot(q[1:], aim[1:] - dz).div_(_dot(q[1:], q[1:]).add_(0.5))  # 2 eta^2 q.du, without its cancellation
        ds[0] = torch.addcmul(aim[0], q[0], along, value=-1)
        return Direction(ds, du)

    def vanishing(self, step: Direction) -> Tensor:
        return self._at_tip(step).expand_as(self.s[1:])


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(0)


def _length(a: Tensor) -> Tensor:
    return _dot(a[1:], a[1:]).sqrt_()


def _size(a: Tensor) -> Tensor:
    length = _length(a)
    return (a[0] - length).mul_(a[0] + length).sqrt_()


def _flipped(a: Tensor) -> Tensor:
    out = -a
    out[0] = a[0]
    return out


def _rotated(q: Tensor, a: Tensor) -> Tensor:
    along = _dot(q, a)
    out = torch.addcmul(a, q, (along + a[0]).div_(q[0] + 1))
    out[0] = along
    return out
