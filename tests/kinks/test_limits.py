"""Where the interior-point method cannot serve, the run does as well as LBFGS, claims nothing false, and says why."""

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_close, closure_of, data, minimiser, zeros
from tests.kinks.cases import fitted
from torch_optten import OptimalTensorOptimizer

X, labels = data(n=200, d=24)
generator = torch.Generator().manual_seed(0)
NOISY, START = (torch.randn(24, 24, generator=generator, dtype=torch.float64) * 0.2 for _ in range(2))
NOISY[5:15, 8:20] += 1


def variation(u):
    return u.diff(dim=0).abs().sum() + u.diff(dim=1).abs().sum()


def denoising(u):
    return (u - NOISY).square().sum() / 2 + 0.2 * variation(u)


LIMITS = {  # the loss, the options, and what the report says
    "budget": (denoising, {"memory_budget": 1e4}, "would not fit in memory_budget"),
    "engine": (denoising, {"engine": "autograd"}, "`abs` at test_limits.py"),
    "nuclear": (
        lambda u: (u - NOISY).square().sum() + torch.linalg.matrix_norm(u, "nuc"),
        {},
        "`linalg_matrix_norm` at",
    ),
    "hills": (lambda u: denoising(u) + 0.02 * (8 * u).cos().sum(), {}, "the rest of the loss is not convex"),
    "network": (lambda u: F.relu(1 - (2 * labels - 1) * (F.relu(X @ u[:, 1:]) @ u[1:, 0])).mean(), {}, "`relu` at"),
}


def by_lbfgs(loss, evaluations):
    u, values = START.clone().requires_grad_(), []
    opt = torch.optim.LBFGS([u], line_search_fn="strong_wolfe", max_iter=evaluations, max_eval=evaluations)
    opt.step(closure_of(opt, lambda: (value := loss(u), values.append(value.item()))[0]))
    return min(values)


@pytest.mark.parametrize("name", LIMITS)
def test_it_ends_no_higher_than_lbfgs_with_half_the_evaluations(name):
    """LBFGS's own work on its hundred pairs takes longer than an evaluation of these losses does."""
    loss, options, words = LIMITS[name]
    opt, (u,) = fitted([START], loss, **options)
    assert loss(u).item() <= by_lbfgs(loss, opt.last.evaluations // 2) + 1e-12
    assert opt.last.kind == "quasi-newton" and (name == "network" or (not opt.converged and words in opt.report()))


def test_total_variation_ends_below_lbfgs():
    opt, (u,) = fitted([NOISY], denoising)
    assert opt.converged and denoising(u).item() < by_lbfgs(denoising, 200)


@pytest.mark.parametrize("budget", [1e3, 1e8])
def test_batches_are_solved_if_they_can_be_kept_and_else_the_limit_is_named(budget):
    w, hinge = (
        zeros(24),
        lambda w, rows: F.relu(1 - (2 * labels[rows] - 1) * (X[rows] @ w)).sum() + w.square().sum() / 4,
    )

    def closure():
        opt.zero_grad()
        parts = [hinge(w, rows) for rows in torch.arange(200).split(50)]
        for part in parts:
            part.backward()
        return sum(parts).item()

    opt = OptimalTensorOptimizer([w], memory_budget=budget)
    opt.step(closure)
    least = fitted([torch.zeros(24)], lambda w: hinge(w, slice(None)) + 3 / 4 * w.square().sum())[0].last.loss
    assert opt.last.loss == pytest.approx(least, rel=1e-8 if opt.converged else 1e-3)
    assert opt.converged if budget > 1e3 else "no streamed batches" in opt.report()


NOT_CONVEX = {
    "a negative weight": lambda w: w.square().sum() - w.diff().abs().sum() + (w - 1).abs().max() / 100,
    "a kink inside a curve": lambda w: w.square().sum() + (-w.abs()).exp().sum() + w.diff().abs().sum() / 100,
    "a jump": lambda w: (w - 0.1).square().sum() + torch.where(w > 0.05, w + 1, 0.0).sum(),
    "a ramp": lambda w: (w - 2).square().sum() + (8 * w).clamp(0, 1).sum(),
}


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_a_loss_that_is_not_convex_is_converged_only_at_a_local_minimum(name):
    loss = NOT_CONVEX[name]
    opt, (w,) = fitted([torch.zeros(4)], loss, steps=3)
    nearby = min(loss(w + 1e-4 * torch.randn(4)).item() for _ in range(50))
    assert opt.last.loss <= loss(torch.zeros(4)) and (not opt.converged or nearby >= opt.last.loss)


SMOOTH = {
    "softplus": lambda z: (z.clamp(min=0) - z * labels + torch.log1p(torch.exp(-z.abs()))).mean(),
    "log-sum-exp": lambda z: (z - z.max()).exp().sum().log() + z.max(),
    "Huber": lambda z: (
        (near := (z - labels).abs().clamp(max=0.3)) ** 2 / 2 + 0.3 * ((z - labels).abs() - near)
    ).mean(),
    "hypot": lambda z: torch.hypot(z - labels, torch.tensor(0.1)).mean(),
    "a norm with a constant": lambda z: torch.stack([z - labels, torch.full_like(z, 0.1)]).norm(dim=0).mean(),
    "a smoothed root": lambda z: ((z - labels) ** 2 + 0.01).sqrt().mean(),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_loss_that_is_spelt_with_kinks_keeps_the_smooth_method(name):
    loss = lambda w: SMOOTH[name](X[:, :5] @ w) + 0.01 * w.square().sum()
    opt, (w,) = fitted([torch.full((5,), 0.1)], loss)
    assert opt.converged and opt.last.kind == "shortcut"
    assert_close(w, minimiser(loss, w), 1e-6)


def test_a_kink_that_does_not_hold_at_the_minimum_still_ends_converged():
    loss = lambda W: (X[:, :4] @ W - X[:, 4:7] - X[:, :3]).square().mean() + 0.01 * torch.linalg.matrix_norm(W, "nuc")
    opt, (W,) = fitted([START[:4, :3]], loss, steps=3)
    assert opt.converged and opt.last.kind == "quasi-newton"
    assert_close(W, minimiser(loss, W), 1e-6)


def test_a_start_without_a_gradient_is_refused_if_the_kink_cannot_be_served():
    w = zeros(4)
    with pytest.raises(ValueError, match="gradient is not finite"):
        OptimalTensorOptimizer([w], engine="autograd").step(lambda: (w - 1).square().sum() + w.square().sum().sqrt())
    assert not w.any()


def test_dropout_under_a_kink_is_named_and_a_verdict_without_curvature_does_not_overflow():
    torch.set_default_dtype(torch.float32)
    A = torch.randn(500, 8)
    target, model = A[:, :3].sum(1) + torch.randn(500), torch.nn.Linear(8, 1)
    opt = OptimalTensorOptimizer(model.parameters(), max_iter=40)
    opt.step(lambda: (F.dropout(model(A)[:, 0], 0.1) - target).abs().mean())
    assert not opt.converged and opt.last.loss < 1 and "random numbers" in opt.report()
