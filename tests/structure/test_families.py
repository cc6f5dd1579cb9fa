"""Closed forms agree with torch.func, and keep their digits whichever way they are summed."""

import numpy as np
import pytest
import scipy.special
import torch

from tests.helpers import assert_close
from torch_optten.structure.families import Binomial, Family, Poisson, Softmax, Squared
from torch_optten.structure.soft_families import LogSumExp, PartialLikelihood, SoftBinomial

K, N = 3, 7
# Each family, its targets, and the losses of z (K, N) as they are defined:
FORMS = {
    "logistic": (Binomial, lambda: torch.rand(K, N).round(), lambda z, y: z.exp().log1p() - y * z),
    "soft logistic": (SoftBinomial, lambda: torch.rand(K, N), lambda z, y: z.exp().log1p() - y * z),
    "poisson": (Poisson, lambda: torch.rand(K, N).mul(5).round(), lambda z, y: z.exp() - y * z),
    "squared": (Squared, lambda: torch.randn(K, N), lambda z, y: (z - y) ** 2),
    "softmax": (Softmax, lambda: torch.randint(K, (1, N)), lambda z, y: z.exp().sum(0).log() - z.gather(0, y)),
    "soft labels": (LogSumExp, lambda: torch.rand(K, N), lambda z, y: z.exp().sum(0).log() - (y * z).sum(0)),
    "log-sum-exp": (LogSumExp, lambda: torch.zeros(1, N), lambda z, y: z.exp().sum(0).log()),
    "partial likelihood": (PartialLikelihood, lambda: torch.rand(K, N), lambda z, y: z.exp().cumsum(1).log() - y * z),
}


def test_every_family_is_held_against_torch_func():
    assert {kind for kind, _, _ in FORMS.values()} == set(Family.__subclasses__())


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("certain", [False, True])
def test_a_closed_form_has_the_derivatives_of_torch_func(name, weighted, certain):
    """Where one output of each row dominates, the softmax and the log-sum-exp take other formulas."""
    kind, targets, losses = FORMS[name]
    y, z, weight = targets(), torch.randn(K, N), torch.rand(1, N) if weighted else 0.25
    if certain:
        z.scatter_(0, y if kind is Softmax else torch.randint(K, (1, N)), 9.0)
    family, loss = kind(y, weight), lambda z: (losses(z, y) * weight).sum()
    local, hessian = family.evaluate(z.clone()), torch.func.jacrev(torch.func.grad(loss))(z).view(K * N, K * N)
    assert local.loss == pytest.approx(loss(z).item(), rel=1e-10)
    assert_close((family.losses(z) * weight).sum(), loss(z), 1e-12)
    assert_close(local.slope, torch.func.grad(loss)(z), 1e-12)
    product = family.hessian(local)
    assert_close(torch.stack([product(u.view(K, N)).flatten() for u in torch.eye(K * N)]), hessian, 1e-12)
    diagonal = family.diagonal(local).flatten()
    if kind is PartialLikelihood:
        assert (diagonal >= hessian.diagonal()).all()
    else:
        assert_close(diagonal, hessian.diagonal(), 1e-12)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("rows", [10, 5003])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("centre", "spread"), [(0, 1), (4, 1), (30, 2), (-15, 1), (-200, 10), (0, 1000)])
def test_the_logistic_loss_at_any_margin(dtype, rows, weighted, centre, spread):
    margin, y = (centre + spread * torch.randn(1, rows)).to(dtype), torch.rand(1, rows).round().to(dtype)
    weight, eps = torch.rand(1, rows).to(dtype) if weighted else 0.25, torch.finfo(dtype).eps
    local = Binomial(y, weight).evaluate(margin * (2 * y - 1))
    exact, weight = margin.double().numpy(), np.asarray(weight, dtype=float)
    assert local.loss == pytest.approx((weight * np.logaddexp(0, -exact)).sum(), rel=8 * eps, abs=0)
    expected = weight * scipy.special.expit(-exact) * (1 - 2 * y.numpy())
    np.testing.assert_allclose(local.slope, expected, rtol=8 * eps, atol=torch.finfo(dtype).tiny * 10)
