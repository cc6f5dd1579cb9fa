"""The shared parts of the methods, each on its own."""

import pytest
import torch

from tests.helpers import fit, zeros
from torch_optten import Status
from torch_optten.structure import soft_families


@pytest.mark.parametrize("seed", range(4))
def test_a_scale_that_batch_norm_undoes_is_not_taken_for_separation(seed):
    torch.manual_seed(seed)
    X, model = torch.randn(200, 5), torch.nn.Sequential(torch.nn.Linear(5, 1), torch.nn.BatchNorm1d(1))
    y = (X.sum(1) + 2 * torch.randn(200) > 0).double()
    opt = fit(model.parameters(), lambda: torch.nn.functional.binary_cross_entropy_with_logits(model(X)[:, 0], y))
    assert opt.status is Status.CONVERGED


def test_tempering_saves_work_on_a_sharp_smoothed_maximum(monkeypatch):
    t = torch.linspace(-1, 1, 600)
    basis, works = torch.cos(t.acos()[:, None] * torch.arange(25)), []
    for tempering in (soft_families.TEMPERING, 0.0):
        monkeypatch.setattr(soft_families, "TEMPERING", tempering)
        w = zeros(25)
        error = lambda w=w: basis @ w - t.abs()
        opt = fit([w], lambda error=error: torch.logsumexp(500 * torch.cat([error(), -error()]), 0) / 500)
        assert opt.converged
        works.append(opt.last.evaluations + opt.last.hvps)
    assert works[0] < 0.85 * works[1]
