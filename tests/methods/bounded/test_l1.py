import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import ElasticNet, QuantileRegressor

from tests import generated_constraints
from tests.generated_problems import EXTENDED, Verdict
from tests.helpers import assert_solved, closure_of, data, fit, run, zeros
from torch_optten import OptimalTensorOptimizer

X, y = data(n=60, d=90)


def reference(alpha=0.03, columns=slice(None), **options):
    peer = ElasticNet(alpha=alpha, fit_intercept=False, tol=1e-14, max_iter=10**6, **{"l1_ratio": 1.0} | options)
    return torch.from_numpy(peer.fit(X[:, columns].numpy(), y.numpy()).coef_)


LASSO = reference()


def squares(w, rows=slice(None)):
    return (X[rows].to(w) @ w - y[rows].to(w)).square().sum() / (2 * len(y))


def assert_sparse(opt, w, expected, engine=None, tolerance=1e-7):
    assert_solved(opt, w, expected, engine, tolerance)
    assert torch.equal(w == 0, expected == 0) and (expected == 0).any()


@pytest.mark.parametrize(
    "norm",
    [
        lambda w: w.abs().sum(),
        lambda w: abs(-w).sum(),
        lambda w: w.norm(1),
        lambda w: torch.norm(w, p=1),
        lambda w: 90 * torch.abs(w).mean(),
        lambda w: torch.linalg.vector_norm(w, 1),
        lambda w: torch.linalg.norm(w, ord=1),
        lambda w: w.view(9, 10).norm(1, dim=1) @ torch.ones(9),
        lambda w: (w.abs() ** 1).sum(),
        lambda w: F.l1_loss(w, torch.zeros_like(w), reduction="sum"),
        lambda w: (2 * w[:40]).abs().sum() / 2 + w[40:].norm(1),
        lambda w: torch.cat([w[50:], w[:50]]).abs().sum(),
        lambda w: w.abs() @ torch.ones(90),
        lambda w: sum(part.abs().sum() for part in w.chunk(3)),
    ],
)
def test_every_spelling_of_the_penalty_gives_the_lasso(norm):
    w = zeros(90)
    opt = fit([w], lambda: squares(w) + 0.03 * norm(w))
    assert_sparse(opt, w, LASSO, "linear")
    assert "an L1 penalty" in opt.report() and "Kink" not in opt.report()


@pytest.mark.parametrize("engine", ["linear", "replay", "autograd", "streaming", "finite_differences"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-3)])
def test_every_engine_solves_an_elastic_net_with_signs(engine, dtype, tolerance):
    w = torch.randn(90, dtype=dtype, requires_grad=True)
    opt = fit([w], lambda: squares(w) + 0.02 * w.norm(1) + 0.01 * w @ w, engine=engine, bounds=(0, None))
    assert_sparse(opt, w, reference(0.04, l1_ratio=0.5, positive=True), engine, tolerance)


def test_weights_scale_the_columns():
    weights, w = torch.linspace(0.5, 2, 90), zeros(90)
    opt = fit([w], lambda: squares(w * weights) + 0.03 * (weights * w.abs()).sum())
    assert_sparse(opt, w, LASSO / weights)


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, z):
        ctx.save_for_backward(z)
        return z * z

    @staticmethod
    def backward(ctx, grad):
        return 2 * ctx.saved_tensors[0] * grad


def test_the_penalty_is_found_beside_a_loss_that_no_tape_can_follow():
    w = zeros(90)
    assert_sparse(fit([w], lambda: Square.apply(X @ w - y).mean() / 2 + 0.03 * w.abs().sum()), w, LASSO, "autograd")


@pytest.mark.parametrize(("budget", "engine"), [(1e8, "linear"), (2e4, "streaming")])
def test_the_penalty_adds_up_over_batches(budget, engine):
    w = zeros(30)

    def closure():
        opt.zero_grad()
        for rows in torch.arange(60).chunk(3):
            ((X[rows, :30] @ w - y[rows]).square().sum() / 120 + 0.01 * w.abs().sum()).backward()

    opt = OptimalTensorOptimizer([w], memory_budget=budget)
    assert_sparse(run(opt, closure), w, reference(columns=slice(30)), engine)


@pytest.mark.parametrize("max_iter", [1, 20])
def test_a_new_weight_is_seen_though_it_changes_neither_loss_nor_gradient(max_iter):
    w, weights = zeros(90), torch.full((90,), 10.0)
    opt = OptimalTensorOptimizer([w], max_iter=max_iter)
    closure = closure_of(opt, lambda: squares(w) + weights @ w.abs())
    assert run(opt, closure).converged and not w.any()
    weights[:45] = 0.03
    opt.step(closure)
    weights[45:] = 0.03
    assert_sparse(run(opt, closure, steps=30), w, LASSO)
    before = opt.last.iteration
    assert run(opt, closure).converged and opt.last.iteration == before


def test_a_weight_that_follows_the_parameters_is_not_trusted():
    w = zeros(90)
    opt = fit([w], lambda: squares(w) + (0.03 if w.any() else 0.1) * w.abs().sum(), engine="autograd", max_iter=50)
    assert not opt.converged or torch.allclose(w, LASSO, atol=1e-6)


@pytest.mark.parametrize("extra", [{}, {"bounds": (-5, 5)}])
def test_another_kink_beside_the_penalty_is_named_and_claims_nothing_false(extra):
    w, A = zeros(8), X[:, :8]
    loss = lambda w: (A @ w - y - 1).abs().mean() / 2 + 0.01 * w.norm(1)
    least = loss(torch.from_numpy(QuantileRegressor(alpha=0.01, fit_intercept=False).fit(A, y + 1).coef_))
    opt = fit([w], lambda: loss(w), steps=20, **extra)
    assert opt.status.value != "running" and (not opt.converged or loss(w) - least < 1e-9)
    kinks = [line for line in opt.report().splitlines() if line.startswith("Kink")]
    assert opt.converged or any("`abs` at test_l1.py" in line and "huber" in line for line in kinks)


@pytest.mark.parametrize(
    ("kink", "name", "advice"),
    [
        (lambda w: w.diff().abs().sum(), "abs", "sqrt"),
        (lambda w: (w - 0.05).norm(1), "norm", "sqrt"),
        (lambda w: F.relu(0.5 - X[:, :8] @ w).sum(), "relu", "softplus"),
        (lambda w: w.amax(), "amax", "logsumexp"),
    ],
)
def test_the_report_names_a_kink_that_is_not_handled(kink, name, advice):
    w = torch.linspace(-1, 1, 8).requires_grad_()
    opt = fit([w], lambda: (X[:, :8] @ w - y).square().mean() + 0.2 * kink(w), steps=1, max_iter=2, engine="replay")
    assert f"Kink: `{name}` at test_l1.py" in opt.report() and advice in opt.report() and "L1" not in opt.report()


def test_a_negative_weight_is_no_penalty():
    w = torch.full((1,), 0.1, requires_grad=True)
    assert_solved(fit([w], lambda: (w.square() - w.abs()).sum()), w, torch.tensor([0.5]))


@pytest.mark.skipif(not EXTENDED, reason="needs extended precision")
def test_a_run_that_has_drifted_far_along_a_flat_direction_confirms_nothing():
    """Without a preconditioner, all classes' weights reach 1e19, and the curvature along them is only rounding."""
    case = generated_constraints.generate(840563)
    assert generated_constraints.judge(case, *generated_constraints.fit(case))[0] not in (Verdict.WRONG, Verdict.DENIED)


@pytest.mark.skipif(not EXTENDED, reason="needs extended precision")
@pytest.mark.parametrize("seed", [*range(40), 96, 1494, 2179, 2248, 3684, 6489, 201970])
def test_generated_problems_meet_the_optimality_conditions_or_say_so(seed):
    case = generated_constraints.generate(seed)
    verdict, error = generated_constraints.judge(case, *generated_constraints.fit(case))
    assert verdict in (Verdict.RIGHT, Verdict.NO_MINIMUM), (np.log10(error), case.problem.traits)
