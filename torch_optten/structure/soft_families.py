"""Closed-form losses whose targets are not one class each: probabilities, log-sum-exps and partial likelihoods."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..protocol import Product, norm
from .families import NEARLY_CERTAIN, Family, Local, Weight
from .layer import RowCurvature

TEMPERING = 30.0  # the share that is spread, for a unit of pull. From 10 to 100 it saves about as much work.
MOST_TEMPERED = 0.5


class SoftBinomial(Family):
    """softplus(z) - y z, for targets between 0 and 1."""

    def losses(self, z: Tensor) -> Tensor:
        return -F.logsigmoid(z) + (1 - self.target) * z

    def evaluate(self, z: Tensor) -> Local:
        loss = self.total(torch.addcmul(z, z, self.target, value=-1).sub_(F.logsigmoid(z)))
        p = z.sigmoid_()
        return Local(loss, (p - self.target).mul_(self.weight), p)

    def diagonal(self, local: Local) -> Tensor:
        return torch.addcmul(local.kept, local.kept, local.kept, value=-1).mul_(self.weight)

    def rise(self, d: Tensor) -> Tensor:
        return (d.relu() - self.target * d).abs_()


class LogSumExp(Family):
    """logsumexp(z) - <y, z> in each row. A target of shape (1, n) stands for zeros."""

    elementwise = False

    def __init__(self, target: Tensor, weight: Weight) -> None:
        super().__init__(target, weight)
        self.shift_dim = 0 if self.has_targets else None

    @property
    def has_targets(self) -> bool:
        return len(self.target) > 1

    def losses(self, z: Tensor) -> Tensor:
        return z.logsumexp(0, keepdim=True) - ((self.target * z).sum(0) if self.has_targets else 0)

    def evaluate(self, z: Tensor) -> Local:
        linear = (self.target * z).sum(0) if self.has_targets else 0
        peak = z.amax(0, keepdim=True)
        total = z.sub_(peak).clamp_(min=_least_exponent(z)).exp_().sum(0, keepdim=True)
        p = z.div_(total)
        slope = (p - self.target).mul_(self.weight) if self.has_targets else p * self.weight
        return Local(self.total(total.log_().add_(peak.sub_(linear))), slope, p)

    def diagonal(self, local: Local) -> Tensor:
        return torch.addcmul(local.kept, local.kept, local.kept, value=-1).mul_(self.weight)

    def hessian(self, local: Local) -> Product:
        p, weighted = local.kept, local.kept * self.weight
        # Where nearly all the mass is on one output, the two parts would cancel. A shift that zeroes it is free.
        certain = norm(p) ** 2 > (1 - NEARLY_CERTAIN) * p.shape[1]
        likeliest = p.argmax(0, keepdim=True) if certain else None

        def product(u: Tensor) -> Tensor:
            if likeliest is not None:
                u.sub_(u.gather(0, likeliest))
            return u.mul_(weighted).addcmul_(p, u.sum(0), value=-1)

        return product

    def curvature(self, local: Local) -> RowCurvature:
        return RowCurvature(super().curvature(local).diagonal, local.kept * self.weight**0.5, shift_free=True)

    def tempered(self, local: Local, pull: float) -> Local:
        """With some of the mass spread over all outputs, in proportion to the loss's typical slope for a unit of them.

        A smoothed maximum is curved only in the few outputs that lead. A long step brings others to the top.
        """
        mass = local.slope.sum().item()
        share = min(TEMPERING * pull / mass, MOST_TEMPERED) if mass > 0 else 0.0
        return local._replace(kept=local.kept * (1 - share) + share / len(local.kept))

    def rise(self, d: Tensor) -> Tensor:
        linear = (self.target * d).sum(0) if self.has_targets else 0
        return (d.amax(0, keepdim=True) - linear).abs_()


class PartialLikelihood(Family):
    """logcumsumexp(z) - y z along each row of z, as in the models of Cox and of Plackett and Luce.

    Sums are taken in float64, relative to the row's largest entry.
    """

    elementwise = False

    def losses(self, z: Tensor) -> Tensor:
        return z.logcumsumexp(1) - self.target * z

    def evaluate(self, z: Tensor) -> Local:
        z, peak = z.double(), z.amax(1, keepdim=True)
        shares = (z - peak).exp_()
        totals = shares.cumsum(1)
        loss = self.total(totals.log().add_(peak).addcmul_(z, self.target, value=-1))
        expected = _from_the_end(self.weight / totals).mul_(shares)
        slope = (expected - self.target * self.weight).to(self.target.dtype)
        return Local(loss, slope, torch.stack([shares, totals, expected]))

    def diagonal(self, local: Local) -> Tensor:
        """An upper bound, which is all that a preconditioner needs."""
        return local.kept[2].to(local.slope.dtype, copy=True)

    def hessian(self, local: Local) -> Product:
        shares, totals, expected = local.kept
        pull = self.weight / totals

        def product(u: Tensor) -> Tensor:
            means = (shares * u).cumsum(1).div_(totals)
            return (expected * u).addcmul_(shares, _from_the_end(means.mul_(pull)), value=-1).to(u.dtype)

        return product

    def curvature(self, local: Local) -> RowCurvature:
        return RowCurvature(self.diagonal(local))

    def rise(self, d: Tensor) -> Tensor:
        return (d.cummax(1).values - self.target * d).abs_()


def _from_the_end(t: Tensor) -> Tensor:
    return t.flip(1).cumsum(1).flip(1)


def _least_exponent(z: Tensor) -> float:
    """Shares below the fourth power of a rounding unit add nothing, and denormal ones slow every later operation."""
    return 4 * math.log(torch.finfo(z.dtype).eps)
