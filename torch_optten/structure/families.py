"""Losses of a layer's outputs z (K, n) whose first two derivatives have a closed form.

Each is a weighted sum over the rows, convex and smooth, and keeps its digits as the loss tends to zero.
"""

import abc
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..protocol import Product
from .layer import RowCurvature

Weight = float | Tensor
# Far from the minimum the curvature can underflow in rows that still pull. A preconditioner must see those too.
SLOPE_SHARE = 1e-3
NEARLY_CERTAIN = 5e-3  # a mean softmax loss below which 1 - p needs care
RARELY_WRONG = 0.03  # a mean logistic loss below which 1 + odds has lost too many digits
MANY_ROWS, SHARED_LOG = 4096, 8  # so many factors overflow only where the margins are far on the wrong side


class Local(NamedTuple):
    """A loss at one z."""

    loss: float
    slope: Tensor  # its gradient in z
    kept: Tensor  # what its curvature follows from


class Family(abc.ABC):
    """`target` and a tensor `weight` have the rows as their last dimension. Weights are not negative."""

    elementwise = True  # the Hessian in z is diagonal
    shift_dim: int | None = None  # adding one number to all the outputs along this dimension changes nothing

    def __init__(self, target: Tensor, weight: Weight) -> None:
        self.target, self.weight = target, weight

    @abc.abstractmethod
    def losses(self, z: Tensor) -> Tensor:
        """Unweighted and differentiable, for derivatives of higher order."""

    @abc.abstractmethod
    def evaluate(self, z: Tensor) -> Local:
        """It may overwrite z."""

    @abc.abstractmethod
    def diagonal(self, local: Local) -> Tensor: ...

    def hessian(self, local: Local) -> Product:
        """The product may overwrite its argument."""
        diagonal = self.diagonal(local)
        return lambda u: u.mul_(diagonal)

    def curvature(self, local: Local) -> RowCurvature:
        return RowCurvature(self.diagonal(local).clamp_(min=local.slope.abs().mul_(SLOPE_SHARE)))

    @abc.abstractmethod
    def rise(self, d: Tensor) -> Tensor:
        """For each row, how fast its loss rises far out along the change d of its outputs. It is never negative."""

    def unit(self, z: Tensor) -> float:
        """The scale of the outputs."""
        return 1.0

    def total(self, losses: Tensor) -> float:
        if isinstance(self.weight, Tensor):
            return (losses * self.weight).sum().item()
        return losses.sum().item() * self.weight


class Binomial(Family):
    """Logistic loss, for targets 0 and 1."""

    def __init__(self, target: Tensor, weight: Weight) -> None:
        super().__init__(target, weight)
        self._against = 1 - 2 * target
        self._pull = self._against * weight
        self._mass = self._pull.abs().sum().item()

    def losses(self, z: Tensor) -> Tensor:
        return -F.logsigmoid(z * -self._against)

    def evaluate(self, z: Tensor) -> Local:
        against = z.mul_(self._against)
        odds = against.exp()
        total = odds + 1
        loss = self._by_products(total)
        if not RARELY_WRONG * self._mass < loss < math.inf:
            loss = self.total(odds.log1p())
        if loss < math.inf:
            wrong = odds.div_(total)
        else:  # the odds overflow
            loss, wrong = -self.total(F.logsigmoid(-against)), against.sigmoid()
        return Local(loss, torch.mul(wrong, self._pull, out=against), wrong)

    def _by_products(self, total: Tensor) -> float:
        """The loss from 1 + odds, whose rounding averages out over many rows. Zero if there are few.

        A logarithm costs ten multiplications, so rows of one weight share one.
        """
        if total.numel() < MANY_ROWS:
            return 0.0
        if isinstance(self.weight, Tensor):
            return self.total(total.log())
        flat, whole = total.reshape(-1), total.numel() // SHARED_LOG * SHARED_LOG
        return self.total(flat[:whole].view(SHARED_LOG, -1).prod(0).log_()) + self.total(flat[whole:].log())

    def diagonal(self, local: Local) -> Tensor:
        return torch.addcmul(local.kept, local.kept, local.kept, value=-1).mul_(self.weight)

    def rise(self, d: Tensor) -> Tensor:
        return (d * self._against).relu_()


class Poisson(Family):
    """exp(z) - y z."""

    def losses(self, z: Tensor) -> Tensor:
        return z.exp() - self.target * z

    def evaluate(self, z: Tensor) -> Local:
        mean = z.exp()
        loss = self.total(torch.addcmul(mean, z, self.target, value=-1, out=z))
        return Local(loss, torch.sub(mean, self.target, out=z).mul_(self.weight), mean)

    def diagonal(self, local: Local) -> Tensor:
        return local.kept * self.weight

    def rise(self, d: Tensor) -> Tensor:
        return torch.where(self.target > 0, d.abs(), d.relu())


class Squared(Family):
    """(z - y)^2."""

    def losses(self, z: Tensor) -> Tensor:
        return (z - self.target).square()

    def evaluate(self, z: Tensor) -> Local:
        residual = z.sub_(self.target)
        return Local(self.total(residual.square()), residual * (2 * self.weight), residual)

    def diagonal(self, local: Local) -> Tensor:
        return torch.full_like(local.kept, 2.0).mul_(self.weight)

    def curvature(self, local: Local) -> RowCurvature:
        return RowCurvature(self.diagonal(local))

    def rise(self, d: Tensor) -> Tensor:
        return d.abs()

    def unit(self, z: Tensor) -> float:
        return _mean_size(self.target) or _mean_size(z) + 1.0


class Softmax(Family):
    """Cross entropy, for class indices (1, n). Adding one number to all of a row's outputs changes nothing."""

    elementwise = False
    shift_dim = 0

    def __init__(self, target: Tensor, weight: Weight) -> None:
        super().__init__(target, weight)
        self._mass = torch.ones_like(target, dtype=torch.float64).mul_(weight).sum().item()

    def losses(self, z: Tensor) -> Tensor:
        return -z.log_softmax(0).gather(0, self.target)

    def evaluate(self, z: Tensor) -> Local:
        own = z.sub_(z.amax(0)).gather(0, self.target)
        total = z.exp_().sum(0, keepdim=True)
        loss = self.total(total.log().sub_(own))
        if loss < NEARLY_CERTAIN * self._mass:
            return self._evaluate_carefully(z, own)
        p = z.mul_(total.reciprocal_())
        slope = (p * self.weight).scatter_(0, self.target, 0.0)  # p - 1 would lose the digits of a likely class
        return Local(loss, slope.scatter_(0, self.target, slope.sum(0, keepdim=True).neg_()), p)

    def _evaluate_carefully(self, shares: Tensor, own: Tensor) -> Local:
        """1 - p of the true class is the sum of the others, and no difference."""
        others = shares.scatter_(0, self.target, 0.0).sum(0, keepdim=True)
        own_share = own.exp()
        loss = self.total((own_share - 1).add_(others).log1p_().sub_(own))
        inverse = (others + own_share).reciprocal_()
        p = shares.scatter_(0, self.target, own_share).mul_(inverse)
        return Local(loss, (p * self.weight).scatter_(0, self.target, others.mul_(inverse).mul_(-self.weight)), p)

    def diagonal(self, local: Local) -> Tensor:
        p = local.kept
        rest = (1 - p).mul_(self.weight)
        return rest.scatter_(0, self.target, -local.slope.gather(0, self.target)).mul_(p)

    def hessian(self, local: Local) -> Product:
        """With nearly all the mass on the true class, the two parts would cancel. A shift that zeroes it is free."""
        p, weighted = local.kept, local.kept * self.weight
        return lambda u: u.sub_(u.gather(0, self.target)).mul_(weighted).addcmul_(p, u.sum(0), value=-1)

    def curvature(self, local: Local) -> RowCurvature:
        return RowCurvature(super().curvature(local).diagonal, local.kept * self.weight**0.5, shift_free=True)

    def rise(self, d: Tensor) -> Tensor:
        return d.amax(0, keepdim=True) - d.gather(0, self.target)


def _mean_size(target: Tensor) -> float:
    return target.abs().mean().item() if target.numel() else 0.0


def stacked(families: list[Family], dtype: torch.dtype) -> Family:
    """One family over the rows of several of the same kind."""
    if len(families) == 1:
        return families[0]
    weight = families[0].weight
    if any(isinstance(family.weight, Tensor) for family in families) or len({f.weight for f in families}) > 1:
        weight = torch.cat([torch.ones_like(f.target, dtype=dtype) * f.weight for f in families], 1)
    return type(families[0])(torch.cat([family.target for family in families], 1), weight)
