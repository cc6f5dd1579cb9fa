"""Hard objectives end at the right answer, or say why not."""

import functools
import math

import problems
import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_close, assert_solved, closure_of, data, fit, logistic, minimiser, zeros
from torch_optten import OptimalTensorOptimizer, Status

X, y = data()
f = logistic(X, y)
BEST = minimiser(f, torch.zeros(5))
ENGINES = ["linear", "replay", "autograd", "finite_differences"]
MINIMA = {  # by Newton's method on dense Hessians
    "cancer": 0.09454237474601623,
    "digits": 0.009478214903505087,
    "doctor": -0.4663160238390906,
    "lending": 0.17930902660915699,
    "diamonds": 0.9967090823524096,
    "mnist5k": 0.14157904495158663,
    "insteval": 0.5872218843685671,
    "flights": 0.5091944602619736,
}


@pytest.mark.parametrize("name", MINIMA)
def test_real_problems_converge_with_no_option_set(name):
    problem = problems.load(name)
    for dtype, accuracy in ((torch.float64, 1e-8), (torch.float32, 1e-5)):
        model, tensors = problem.zero_model(dtype), problem.tensors(dtype)
        opt = fit(model.parameters(), functools.partial(problem.loss, model.weight, model.bias, *tensors), steps=3)
        assert opt.converged and opt.last.engine == "linear"
        assert abs(problem.value_at(model) - MINIMA[name]) <= accuracy * (problem.start_value - MINIMA[name])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_scale_of_the_loss_changes_nothing(engine, scale):
    w, plain = zeros(5), zeros(5)
    opt = fit([w], lambda: scale * f(w), engine=engine)
    assert_solved(opt, w, BEST)
    assert abs(opt.last.iteration - fit([plain], lambda: f(plain), engine=engine).last.iteration) <= 1


def test_a_large_constant_in_the_loss():
    w = zeros(5)
    assert_solved(fit([w], lambda: f(w) + 1e9), w, BEST, tolerance=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("precondition", [True, False])
@pytest.mark.parametrize("sizes", [[1e9, 1, 1, 1, 1], [1e-6, 1e-3, 1, 1e3, 1e6]])
def test_features_of_very_different_sizes(engine, precondition, sizes):
    sizes, w = torch.tensor(sizes), zeros(5)
    opt = fit([w], lambda: logistic(X * sizes, y, 0)(w), engine=engine, precondition=precondition)
    assert_solved(opt, w * sizes, minimiser(logistic(X, y, 0), BEST), tolerance=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("precondition", [True, False])
def test_duplicated_columns(engine, precondition):
    w = zeros(10)
    opt = fit([w], lambda: logistic(X.repeat(1, 2), y, 0)(w), engine=engine, precondition=precondition)
    assert_solved(opt, w[:5] + w[5:], minimiser(logistic(X, y, 0), BEST), tolerance=1e-6)
    assert w.abs().max() < 10


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("loss", [f, lambda w: (w - BEST).square().sum()])
def test_a_start_at_the_optimum_changes_nothing(engine, loss):
    w = BEST.clone().requires_grad_()
    opt = OptimalTensorOptimizer([w], engine=engine)
    for _ in range(5):
        opt.step(closure_of(opt, lambda: loss(w)))
        assert opt.converged and torch.equal(w, BEST)


@pytest.mark.parametrize("engine", ["replay", "autograd", "finite_differences"])
@pytest.mark.parametrize("options", [{}, {"eta": 0.05}], ids=["default", "safeguard"])
def test_trial_points_outside_the_domain_are_rejected(engine, options):
    c, start = torch.tensor([1.0, 30.0, 1000.0]), torch.full((3,), 2.0)
    w, bounds = start.clone().requires_grad_(), []
    opt = OptimalTensorOptimizer([w], max_iter=100, engine=engine, **options)
    least, radius = (1 + c.log()).sum().item(), (start - 1 / c).norm().item()
    opt.register_iteration_hook(lambda record: bounds.append((record.loss - least, opt.gap_bound(radius))))
    opt.step(lambda: (c * w - w.log()).sum())
    assert_solved(opt, w * c, torch.ones(3), tolerance=1e-6)
    assert all(gap <= bound + 1e-12 for gap, bound in bounds) and bounds[-1][1] < math.inf


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("start", [-30.0, 0.0, 20.0])
def test_an_exponential_that_overflows(engine, start):
    counts, w = torch.tensor([500.0, 2000.0, 1.0]), torch.full((3,), start, requires_grad=True)
    opt = fit([w], lambda: F.poisson_nll_loss(torch.eye(3) @ w, counts), engine=engine)
    assert_solved(opt, w, counts.log(), tolerance=1e-6)


def test_a_factorisation_that_fails_at_a_trial_point():
    S, A = X.T @ X / 2, (10 * torch.eye(5)).requires_grad_()
    opt = fit([A], lambda: (S * A).sum() - 2 * torch.linalg.cholesky((A + A.T) / 2).diagonal().log().sum())
    assert_solved(opt, (A + A.T) / 2, S.inverse())


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_separable_data_ends_with_finite_weights(engine, dtype):
    features, w = X.to(dtype), zeros(5, dtype=dtype)
    labels = (features.sum(1) > 0).to(dtype)
    opt = fit([w], lambda: logistic(features, labels, 0)(w), engine=engine)
    assert opt.status is Status.STALLED and "no minimum" in opt.reason
    assert w.isfinite().all() and opt.last.loss < 1e-6 and torch.equal(features @ w > 0, labels > 0)


@pytest.mark.parametrize("engine", ["replay", "autograd", "finite_differences"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "loss", [torch.sum, lambda w: w[0] + w[1:].square().sum(), lambda w: -w.square().sum(), lambda w: -w.exp().sum()]
)
def test_an_objective_unbounded_below_says_so(engine, dtype, loss):
    w = torch.ones(3, dtype=dtype, requires_grad=True)
    opt = fit([w], lambda: loss(w), engine=engine)
    assert opt.status is Status.UNBOUNDED and w.isfinite().all() and opt.gap_bound(1) == math.inf


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["lasso", "hinge", "absolute"])
def test_a_kink_ends_in_time_and_claims_nothing_false(engine, name):
    from sklearn.linear_model import Lasso, QuantileRegressor
    from sklearn.svm import LinearSVC

    signs = 2 * y - 1
    loss, peer = {
        "lasso": (
            lambda w: (X @ w - signs).square().mean() / 2 + 0.1 * w.abs().sum(),
            Lasso(alpha=0.1, fit_intercept=False, tol=1e-14),
        ),
        "hinge": (
            lambda w: (1 - signs * (X @ w)).relu().sum() + w.square().sum() / 2,
            LinearSVC(loss="hinge", fit_intercept=False, tol=1e-10, max_iter=10**7, random_state=0),
        ),
        "absolute": (lambda w: (X @ w - signs).abs().mean(), QuantileRegressor(alpha=0, fit_intercept=False)),
    }[name]
    least = loss(torch.from_numpy(peer.fit(X.numpy(), signs.numpy()).coef_).flatten()).item()
    w = torch.full((5,), 0.5, requires_grad=True)
    start = loss(w).item()
    opt = fit([w], lambda: loss(w), engine=engine, steps=15)
    assert opt.status is not Status.RUNNING and loss(w).item() < start
    assert not opt.converged or loss(w).item() - least <= 1e-8 * (start - least)


@pytest.mark.parametrize("engine", ["replay", "autograd", "finite_differences"])
def test_rosenbrock(engine):
    w = torch.tensor([-1.2, 1.0] * 2, requires_grad=True)
    opt = fit([w], lambda: (100 * (w[1::2] - w[::2] ** 2) ** 2 + (1 - w[::2]) ** 2).sum(), engine=engine)
    assert_solved(opt, w, torch.ones(4), tolerance=1e-6)


def test_a_saddle_is_left():
    w = torch.tensor([1.0, 0.0], requires_grad=True)
    opt = fit([w], lambda: w[0] ** 2 + (w[1] ** 2 - 1) ** 2)
    assert_solved(opt, w.abs(), torch.tensor([0.0, 1.0]))
    assert opt.gap_bound(10) == math.inf


def test_a_tanh_network_reaches_a_local_minimum():
    t, w = torch.linspace(-2, 2, 40)[:, None], torch.randn(3, 4, requires_grad=True)
    loss = lambda w: (torch.tanh(t * w[0] + w[1]) @ w[2] - t[:, 0].sin()).square().mean() + 1e-3 * w.square().sum()
    opt = fit([w], lambda: loss(w))
    assert opt.converged and opt.last.loss < 0.02
    assert torch.func.grad(loss)(w).abs().max() < 1e-9
    assert torch.linalg.eigvalsh(torch.autograd.functional.hessian(loss, w).view(12, 12))[0] > -1e-8


@pytest.mark.parametrize("start", [1.5, 50.0])
@pytest.mark.parametrize("sharpness", [0.2, 1.0, 6.0])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_temperature_scaling(start, sharpness, dtype):
    scores = 2 * torch.randn(1000, 10)
    logits, labels = sharpness * scores, torch.multinomial(scores.softmax(1), 1)[:, 0]
    T, seen = torch.full((1,), start, dtype=dtype, requires_grad=True), []
    opt = OptimalTensorOptimizer([T], lr=0.01, max_iter=50)
    opt.register_iteration_hook(lambda _: seen.append(T.item()))
    opt.step(closure_of(opt, lambda: F.cross_entropy(logits.to(dtype) / T, labels)))
    assert opt.converged and min(seen) > 0
    assert_close(1 / T, minimiser(lambda b: F.cross_entropy(logits * b, labels), torch.zeros(1)), 1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "criterion",
    [
        lambda z, y: -torch.distributions.Categorical(logits=z).log_prob(y).mean(),
        lambda z, y: F.cross_entropy(z, y, label_smoothing=0.1),
        lambda z, y: F.softplus(z[:, 0] * torch.where(y == 1, -1, 1)).mean(),
    ],
)
def test_a_saturated_start_on_a_raw_table(criterion, seed):
    wine = problems.load("wine")
    features, labels = wine.tensors()
    loss = lambda W, b: criterion(F.linear(features, W, b), labels) + 1e-3 * (W.square().sum() + b.square().sum())
    torch.manual_seed(seed)
    model = torch.nn.Linear(13, 3)
    opt = fit(model.parameters(), lambda: loss(model.weight, model.bias), steps=3)
    expected = minimiser(lambda v: loss(v[:, 1:], v[:, 0]), torch.zeros(3, 14))
    assert_solved(opt, model.weight, expected[:, 1:], tolerance=1e-6)


def test_a_loss_that_torch_clamps_does_not_lead_onto_its_plateau():
    features, w = 30 * X, torch.full((5,), -2.0, requires_grad=True)
    opt = fit([w], lambda: F.binary_cross_entropy((features @ w).sigmoid(), y))
    assert_solved(opt, 30 * w, minimiser(logistic(X, y, 0), BEST), tolerance=1e-6)
