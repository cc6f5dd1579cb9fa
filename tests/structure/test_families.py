"""Closed forms keep their digits, whichever way they are summed."""

import numpy as np
import pytest
import scipy.special
import torch

from torch_optten.structure.families import Binomial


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
