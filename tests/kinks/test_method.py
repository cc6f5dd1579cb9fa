"""What the interior-point method promises: its accuracy, its zeros, and a run that behaves like any other."""

import io
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import MultiTaskLasso, QuantileRegressor

from tests.generated_kinks import check
from tests.helpers import assert_close, data, zeros
from tests.kinks.cases import assert_solved, fitted, minimum
from torch_optten import OptimalTensorOptimizer, Status

X, labels = data(n=700, d=8)
signs, y = 2 * labels - 1, X[:, :3].sum(1) + torch.sin(torch.arange(700.0, dtype=torch.float64) ** 2)
WAVE = (torch.arange(400, dtype=torch.float64) // 80 % 2) + 0.3 * y[:400]


def svm(w):
    return F.relu(1 - signs.to(w) * (X.to(w) @ w)).mean() + 0.02 * w.view(4, 2).norm(dim=1).sum()


def variation(u, weight=2.0):
    return (u - WAVE.to(u)).square().sum() / 2 + weight * u.diff().abs().sum()


SEEDS = {
    "any": range(20, 41),
    "far starts and losses that vanish": [55, 63, 101, 196, 389, 1327, 2357],
    "blocked predictors": [123, 446, 455, 909, 1067, 1326],
    "smooth terms without curvature": [238, 1029, 1054, 1055],
    "factors that rounding spoils": [128, 161, 174],
}


@pytest.mark.parametrize("kind", SEEDS)
def test_generated_models_end_at_the_minimum(kind):
    """The hard ones are at the edge of what rounding allows, so on another processor one may be flagged."""
    results = [check(seed) for seed in SEEDS[kind]]
    assert not [result for result in results if result.verdict == "silently wrong"]
    assert sum(result.verdict != "right" or "cannot serve" in result.reason for result in results) <= 1, results


def test_further_correctors_save_hessians(monkeypatch):
    A, target = data(n=5000)[0], torch.randn(5000).exp()
    loss = lambda w: torch.maximum(0.95 * (e := target - A @ w[1:] - w[0]), -0.05 * e).mean()
    with_them = fitted([torch.zeros(6)], loss)[0].last.oracle_calls
    monkeypatch.setattr("torch_optten.methods.kinks.step.MAX_CORRECTORS", 0)
    assert with_them < fitted([torch.zeros(6)], loss)[0].last.oracle_calls


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_groups_are_exactly_zero_where_scikit_learn_has_them_so(dtype):
    Y = torch.stack([y, X[:, 3] - y, X[:, 0]], 1)
    expected = torch.from_numpy(MultiTaskLasso(0.1, fit_intercept=False, tol=1e-14).fit(X, Y).coef_)
    loss = lambda W: (X.to(W) @ W.T - Y.to(W)).square().sum() / 1400 + 0.1 * W.square().sum(0).sqrt().sum()
    opt, (W,) = fitted([torch.zeros(3, 8, dtype=dtype)], loss)  # where autograd's gradient is NaN
    assert opt.converged and torch.equal(W == 0, expected == 0) and (W == 0).any() and W.grad.isfinite().all()
    assert_close(W, expected, 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_zeros_are_exact_along_a_path_and_beside_an_exact_penalty(seed):
    """A group is zero just where the gradient of the rest is shorter than its weight."""
    A, _ = data(n=200, d=30, seed=seed)
    target, w = A[:, :3].sum(1) + 0.4 * A[:, 3:6].sum(1) + 0.1 * y[:200], zeros(10, 3)
    opt, fit = OptimalTensorOptimizer([w]), lambda: (A @ w.flatten() - target).square().mean() / 2
    for alpha in (5.0, 1.2, 0.5, 0.2, 0.02):
        opt.step(lambda alpha=alpha: fit() + alpha * w.norm(dim=1).sum())
        assert opt.converged and torch.equal(~w.any(1), torch.autograd.grad(fit(), w)[0].norm(dim=1) < 0.9999 * alpha)
    loss = lambda w: (A @ w + A[:, 0] * w[:9].sum()).square().mean() + 10 * (w.sum() - 1).abs()
    opt, (w,) = fitted([torch.zeros(30)], loss, bounds=(0, None))
    assert opt.converged and torch.equal(w == 0, w < 1e-6) and (w == 0).any() and abs(w.sum() - 1) < 1e-10


def test_bounds_that_hold_are_met_exactly():
    low, high, v = torch.tensor([0.0] * 7 + [0.25]), torch.tensor([0.5] * 7 + [0.25]), cp.Variable(8)
    loss = lambda w: (X @ w - y).abs().mean()
    opt, (w,) = fitted([torch.zeros(8)], loss, bounds=(low, high))
    assert_solved(opt, [w], loss, cp.norm1(X.numpy() @ v - y.numpy()) / 700, [v >= low.numpy(), v <= high.numpy()])
    for side in (low, high):
        assert torch.equal(w == side, torch.from_numpy(np.abs(v.value - side.numpy()) < 1e-6)) and (w == side).sum() > 1


def test_raw_powers_of_a_year_are_solved_or_flagged():
    year, converged = 2000 + 8 * X[:, 0], []
    target = y + 0.2 * X[:, 0] ** 5
    for degree in range(1, 7):
        raw, centred = (torch.stack([t**k for k in range(degree + 1)], 1) for t in (year, X[:, 0]))
        model = QuantileRegressor(alpha=0, fit_intercept=False).fit(centred, target)
        least = (target - torch.from_numpy(model.predict(centred))).abs().mean().item()
        opt, _ = fitted([torch.zeros(degree + 1)], lambda w, raw=raw: (raw @ w - target).abs().mean())
        assert not opt.converged or opt.last.loss == pytest.approx(least, rel=1e-6), degree
        converged.append(opt.converged)
    assert all(converged[:2])


def test_float32_ends_at_the_rounded_minimum():
    (opt, (single,)), (_, (double,)) = (fitted([WAVE.to(dtype)], variation) for dtype in (torch.float32, torch.float64))
    assert opt.converged
    assert_close(single, double, 1e-6)


@pytest.mark.parametrize("long_row", ["a sum", "a norm"])
def test_a_row_that_meets_every_parameter_leaves_the_factor_sparse(long_row):
    v, wave = cp.Variable(400), WAVE.numpy()
    if long_row == "a sum":
        loss = lambda u: variation(u) + 5 * (u.sum() - 100).abs()
        form = cp.sum_squares(v - wave) / 2 + 2 * cp.tv(v) + 5 * cp.abs(cp.sum(v) - 100)
    else:
        loss, form = lambda u: (u - WAVE).norm() + 0.2 * u.diff().abs().sum(), cp.norm2(v - wave) + 0.2 * cp.tv(v)
    assert_solved(*fitted([WAVE], loss, memory_budget=1e6), loss, form)


SMOOTH = {
    "a quadratic form": (
        lambda w: w @ (X.T @ X / 700) @ w - w.sum(),
        lambda v: cp.sum_squares(X.numpy() @ v) / 700 - cp.sum(v),
    ),
    "a determinant": (lambda w: -torch.logdet(torch.diag(w + 2)) + w.sum(), lambda v: cp.sum(v - cp.log(v + 2))),
    "Huber's by hand": (
        lambda w: torch.where((e := X @ w - y).abs() < 1, e**2, 2 * e.abs() - 1).mean(),
        lambda v: cp.sum(cp.huber(X.numpy() @ v - y.numpy())) / 700,
    ),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_kinks_beside_a_smooth_term_with_no_closed_form(name):
    (smooth, form), v = SMOOTH[name], cp.Variable(8)
    loss = lambda w: smooth(w) + 0.1 * (w.diff() - 0.1).abs().sum()
    assert_solved(*fitted([torch.zeros(8)], loss), loss, form(v) + 0.1 * cp.norm1(cp.diff(v) - 0.1))


def test_a_path_is_a_plain_loop_even_where_a_kink_hides_the_change():
    u, v, means = torch.full((400,), 0.5, requires_grad=True), cp.Variable(400), []
    opt = OptimalTensorOptimizer([u])
    for weight in (1000.0, 500.0, 5.0, 0.5):  # the first two leave u flat, so neither changes the loss or the gradient
        opt.step(lambda weight=weight: variation(u, weight))
        form = cp.sum_squares(v - WAVE.numpy()) / 2 + weight * cp.tv(v)
        assert_solved(opt, [u], lambda u, weight=weight: variation(u, weight), form)
        means.append(u.diff().abs().mean().item())
    assert max(means[:2]) < 1e-10 and 1e-3 < means[2] < means[3]


def test_data_that_change_in_place_are_fitted_again():
    target, w, v = y.clone(), zeros(8), cp.Variable(8)
    opt, loss = OptimalTensorOptimizer([w]), lambda w: (X @ w - target).abs().mean()
    for _ in range(2):
        opt.step(lambda: loss(w))
        assert_solved(opt, [w], loss, cp.norm1(X.numpy() @ v - target.numpy()) / 700)
        target += X[:, 5]


@pytest.mark.parametrize("loss", [svm, lambda w: (X @ w - y).square().mean() + 9 * w.square().sum().sqrt()])
def test_a_step_after_the_end_is_idle_and_a_new_optimizer_agrees(loss):
    opt, (w,) = fitted([torch.zeros(8)], loss)
    end, last = w.detach().clone(), opt.last
    opt.step(lambda: loss(w))
    assert opt.converged and torch.equal(w, end) and opt.last.oracle_calls == last.oracle_calls
    assert opt.last.closure_calls == last.closure_calls + 1 and opt.gap_bound(10.0) == math.inf
    other, _ = fitted([end], loss)
    assert other.converged and last.loss * (1 - 1e-8) <= other.last.loss <= last.loss


@pytest.mark.parametrize(("loss", "size", "dtype"), [(svm, 8, torch.float32), (variation, 400, torch.float64)])
@pytest.mark.parametrize("form", ["pickle", "state dict"])
def test_a_resume_is_exact(loss, size, dtype, form):
    whole, (expected,) = fitted([torch.zeros(size, dtype=dtype)], loss, bounds=(-0.1, 0.9))
    opt, (w,) = fitted([torch.zeros(size, dtype=dtype)], loss, bounds=(-0.1, 0.9), max_iter=2)
    for _ in range(10):
        if form == "pickle":
            w, opt = pickle.loads(pickle.dumps((w, opt)))
        else:
            torch.save(opt.state_dict(), buffer := io.BytesIO())
            opt = OptimalTensorOptimizer([w])
            opt.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
        opt.step(lambda w=w: loss(w))
    assert opt.converged and torch.equal(w, expected) and opt.last.oracle_calls == whole.last.oracle_calls


def test_an_interrupt_leaves_the_best_point_and_the_run_goes_on(monkeypatch):
    _, (expected,) = fitted([torch.zeros(8)], svm)
    w, seen, factor, calls = zeros(8), [], torch.linalg.cholesky_ex, []
    opt = OptimalTensorOptimizer([w])
    opt.register_iteration_hook(lambda record: seen.append((record.loss, svm(w).item())))

    def interrupted(matrix):
        calls.append(1)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return factor(matrix)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", interrupted)
    with pytest.raises(KeyboardInterrupt):
        opt.step(lambda: svm(w))
    assert opt.status is Status.RUNNING and svm(w).item() == seen[-1][1] < 1
    opt.step(lambda: svm(w))
    assert opt.converged and torch.equal(w, expected) and all(a == pytest.approx(b) for a, b in seen)


def test_the_duality_gap_bounds_the_error_and_tolerance_change_refers_to_it():
    v = cp.Variable(400)
    least = minimum(cp.sum_squares(v - WAVE.numpy()) / 2 + 2 * cp.tv(v))
    opt, _ = fitted([WAVE], variation, tolerance_change=0.1, tolerance_grad=1.0)
    assert opt.status is Status.RUNNING and 0 < opt.last.loss - least < opt.last.duality_gap < 0.1


def test_a_loss_without_a_minimum_is_not_converged():
    separable = (X[:, 0] > 0).double()
    opt, _ = fitted(
        [torch.zeros(8)], lambda w: F.binary_cross_entropy_with_logits(X @ w, separable) + w[1:].norm() + 1, 3
    )
    assert opt.status is Status.STALLED and "separate" in opt.reason
    opt, _ = fitted([torch.zeros(8)], lambda w: (X @ w - y).abs().mean() - 5 * w[0], steps=5)
    assert opt.status is Status.UNBOUNDED


def test_one_norm_beside_a_large_smooth_model_is_taken_for_smooth_until_that_stalls():
    A, classes = data(n=300, d=60, classes=12)
    for weight, kind in ((0.01, "shortcut"), (5.0, "interior")):
        loss = lambda W, weight=weight: F.cross_entropy(A @ W, classes) + weight * W.norm()
        opt, (W,) = fitted([torch.full((60, 12), 0.01)], loss, steps=3)
        assert opt.converged and opt.last.kind == kind and W.any() == (kind == "shortcut")
