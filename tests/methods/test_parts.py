"""The shared parts of the methods, each on its own."""

import pytest
import torch

from tests.helpers import assert_solved, data, fit, logistic, minimiser, zeros
from torch_optten import Status
from torch_optten.methods.bounded.method import BoundedMethod
from torch_optten.structure import soft_families


def test_a_scale_that_batch_norm_undoes_is_not_taken_for_separation_and_its_bias_does_not_drift():
    """About one such fit in ten is flagged as unsettled, and which ones depends on the processor's rounding."""
    converged, bce = 0, torch.nn.functional.binary_cross_entropy_with_logits
    for seed in range(14):
        torch.manual_seed(seed)
        X, model = torch.randn(200, 5), torch.nn.Sequential(torch.nn.Linear(5, 1), torch.nn.BatchNorm1d(1))
        y, A = (X.sum(1) + 2 * torch.randn(200) > 0).double(), torch.nn.functional.pad(X, (0, 1), value=1)
        opt = fit(model.parameters(), lambda model=model, X=X, y=y: bce(model(X)[:, 0], y))
        least = bce(A @ minimiser(lambda w, A=A, y=y: bce(A @ w, y), torch.zeros(6)), y).item()
        assert opt.last.loss == pytest.approx(least, rel=1e-10) and "no minimum" not in opt.reason
        assert model[0].bias.abs() < 1000
        converged += opt.status is Status.CONVERGED
    assert converged >= 10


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


def test_the_verdict_on_a_face_looks_for_a_pull_after_its_last_step(monkeypatch):
    """The start is so near the least point of its face that it passes, and yet the bound seems to hold there."""
    monkeypatch.setattr(BoundedMethod, "_proximal_steps", lambda _, oracle, point: (point, True))
    A, w = torch.tensor([[1.0, 1], [0, 1e-4], [0, 0]]), torch.tensor([2 + 1e-7, 0], requires_grad=True)
    opt = fit([w], lambda: (A @ w - torch.tensor([2, 1e-4, 1e-3])).square().sum(), bounds=(0, None))
    assert_solved(opt, w, torch.ones(2), tolerance=1e-6)


def test_the_verdict_leaves_a_saddle_that_the_gradient_never_sees():
    w = torch.tensor([3.0, *[0.0] * 200], requires_grad=True)
    opt = fit([w], lambda: w[:-1].square().sum() + (w[-1].square() - 1).square())
    assert opt.converged and w[-1].abs().item() == pytest.approx(1)


def test_the_bound_on_the_gap_claims_no_more_than_the_loss_can_resolve():
    w, loss = zeros(5), logistic(*data())
    opt = fit([w], lambda: loss(w) + 1e6)
    assert opt.converged and opt.gap_bound(w.norm().item()) >= 1e6 * torch.finfo(torch.float64).eps
