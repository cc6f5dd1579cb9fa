"""A verdict belongs to the function that earned it, and the steps after it are idle."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_close, assert_solved, closure_of, data, fit, logistic, minimiser, run, zeros
from torch_optten import OptimalTensorOptimizer, Status
from torch_optten.engines.selection import EngineSelector

X, y = data()
f = logistic(X, y)
BEST = minimiser(f, torch.zeros(5))
ENGINES = ["linear", "replay", "autograd", "streaming", "finite_differences"]


@pytest.mark.parametrize("penalties", [[1e-4, 1e-5, 1e-6, 1e-7], [10 ** (-5 - k / 8) for k in range(6)]])
def test_a_float32_sweep_over_small_penalties_follows_each(penalties):
    features = X[:60].float()
    labels = (features[:, 0] > 0).float()  # separable, so that the penalty alone decides the size of w
    w = zeros(5, dtype=torch.float32)
    opt = OptimalTensorOptimizer([w], max_iter=100)
    for penalty in penalties:
        opt.step(lambda penalty=penalty: logistic(features, labels, penalty)(w))
        assert_solved(opt, w, minimiser(logistic(features.double(), labels.double(), penalty), w), tolerance=1e-2)


def test_a_slight_change_of_the_data_in_place_is_followed():
    features, labels = data(n=4000, d=100)
    features, w = features * (features > 1.5), zeros(100)  # sparse enough to be converted and cached
    loss = lambda: logistic(features, labels)(w)
    opt = fit([w], loss, tolerance_grad=1e-16)
    features.numpy()[:] *= 1 + 1e-12
    opt.step(loss)
    assert opt.converged and torch.autograd.grad(loss(), w)[0].abs().max() < 1e-15


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("style", ["backward", "returned", "nothing returned", "draws"])
def test_an_idle_step_is_one_call_and_builds_no_engine(engine, style, monkeypatch):
    w, calls = zeros(5), []

    def closure():
        calls.append(torch.rand(1) if style == "draws" else None)
        loss = f(w)
        if style != "returned":
            loss.backward()
        return None if style == "nothing returned" else loss

    opt = run(OptimalTensorOptimizer([w], engine=engine), closure)
    end, before = w.detach().clone(), len(calls)
    monkeypatch.delattr(EngineSelector, "choose")
    for k in (1, 2, 3):
        opt.zero_grad()
        opt.step(closure)
        assert opt.converged and torch.equal(w, end) and w.grad.abs().max() < 1e-9
        assert len(calls) == before + k == opt.last.closure_calls == opt.state[w]["func_evals"]


def test_only_the_first_of_many_changes_costs_an_extra_call():
    w, counts = zeros(5), []
    opt = OptimalTensorOptimizer([w])
    for penalty in (1.0, 2.0, 3.0, 4.0):
        returned = opt.step(lambda penalty=penalty: counts.append(penalty) or logistic(X, y, penalty)(w))
        assert opt.converged and returned > opt.last.loss
    assert [counts.count(penalty) for penalty in (1.0, 2.0, 3.0, 4.0)] == [2, 3, 2, 2]


def test_an_error_in_an_idle_step_changes_nothing():
    w = zeros(5)
    opt = fit([w], lambda: f(w))
    grad = w.grad
    with pytest.raises(ZeroDivisionError):
        opt.step(lambda: 1 / 0)
    assert w.grad is grad and opt.converged


@pytest.mark.parametrize("engine", ["linear", "autograd"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_closure_that_shuffles_its_rows_stays_converged(engine, dtype):
    w, generator = zeros(5, dtype=dtype), np.random.default_rng(0)

    def loss():
        rows = generator.permutation(200)
        return logistic(X[rows].to(dtype), y[rows].to(dtype))(w)

    opt = fit([w], loss, engine=engine)
    for _ in range(4):
        opt.step(loss)
        assert_solved(opt, w, BEST, engine, 1e-3)


@pytest.mark.parametrize("engine", ["linear", "autograd", "finite_differences"])
@pytest.mark.parametrize("tolerance_grad", [None, 1e-2, 10.0])
@pytest.mark.parametrize("noisy", [lambda w, noise: f(w) + noise, lambda w, noise: f(w + noise)])
def test_a_closure_whose_value_changes_between_calls_never_converges(engine, tolerance_grad, noisy):
    w, generator = zeros(5), np.random.default_rng(0)
    opt = OptimalTensorOptimizer([w], max_iter=6, engine=engine, tolerance_grad=tolerance_grad)
    for _ in range(2):
        opt.step(lambda: noisy(w, 1e-6 * generator.normal()))
        assert not opt.converged
    assert tolerance_grad != 10 or "default_rng" in opt.reason


@pytest.mark.parametrize("added", [0, 1])
def test_a_loop_that_waits_for_lbfgss_idle_step_ends(added):
    w, counts = zeros(5), [0]
    opt = OptimalTensorOptimizer([w], max_iter=1000, tolerance_grad=1e-8, tolerance_change=0)
    for _ in range(3):
        opt.step(lambda: f(w))
        counts.append(opt.state_dict()["state"][0]["n_iter"])
    assert added in np.diff(counts)[1:] and opt.last.iteration == counts[1]


def test_the_first_closure_may_read_the_counters():
    w, seen = zeros(5), []
    opt = OptimalTensorOptimizer([w])
    opt.step(lambda: seen.append((opt.state[w]["n_iter"], opt.state[w]["func_evals"])) or f(w))
    assert seen[0] == (0, 0)


@pytest.mark.parametrize("tolerance_change", [2.0**-52, 1e-14, 1e-12])
def test_a_zero_tolerance_for_the_gradient_still_converges(tolerance_change):
    features, labels = data(classes=3)
    W = zeros(5, 3)
    loss = lambda: F.cross_entropy(features @ W, labels)
    assert fit([W], loss, steps=1, max_iter=500, tolerance_grad=0, tolerance_change=tolerance_change).converged


def gamma(p, x):
    return -torch.distributions.Gamma(p[0], p[1], validate_args=True).log_prob(x).mean()


def gamma_by_hand(p, x):
    return -(p[0] * p[1].log() + (p[0] - 1) * x.log() - p[1] * x - p[0].lgamma()).mean()


def asserted(p, x):
    assert p.min().item() > 0
    return gamma_by_hand(p, x)


def through_math(p, x):
    return gamma_by_hand(p, x) + 0 * math.log(p[0].item())


@pytest.mark.parametrize("engine", ["auto", "autograd", "finite_differences"])
@pytest.mark.parametrize("loss", [gamma, asserted, through_math])
def test_a_point_that_the_closure_refuses_is_a_rejected_trial(loss, engine):
    x, refused = torch.distributions.Gamma(0.5, 1.0).sample((300,)), []
    p = torch.ones(2, requires_grad=True)
    opt = fit([p], lambda: refused.append(p.min().item() <= 0) or loss(p, x), engine=engine)
    assert any(refused)
    assert_solved(opt, p, minimiser(lambda v: gamma_by_hand(v, x), p), tolerance=1e-6)


def test_checks_that_pass_cost_nothing():
    w = zeros(5)
    opt = fit([w], lambda: -torch.distributions.Bernoulli(logits=X @ w, validate_args=True).log_prob(y).mean())
    assert (opt.status, opt.last.engine, opt.last.closure_calls) == (Status.CONVERGED, "linear", 2)


class Enough(ValueError):
    pass


@pytest.mark.parametrize("error", [ValueError, Enough])
def test_an_error_that_the_run_cannot_get_past_arrives(error):
    w = zeros(1)

    def loss():
        if w.item() > 1:
            raise error("mine")
        return (w - 2).square().sum()

    with pytest.raises(error, match="mine"):
        fit([w], loss, max_iter=200)
    assert error is Enough or 0.99 < w.item() <= 1


def accumulate(opt, w, clear):
    clear()
    f(w).backward()
    last = lambda: logistic(X[:50], y[:50])(w).backward()
    opt.step(last)


@pytest.mark.parametrize("through_optimizer", [True, False])
def test_gradients_accumulated_before_the_step_are_reported_once(through_optimizer):
    w = zeros(5)
    opt = OptimalTensorOptimizer([w])
    clear = opt.zero_grad if through_optimizer else lambda: setattr(w, "grad", None)
    with pytest.warns(UserWarning, match="accumulated") as seen:
        for _ in range(3):
            accumulate(opt, w, clear)
    assert len(seen) == 1


@pytest.mark.parametrize("style", ["clears", "clears the module", "returns", "same loss"])
def test_an_ordinary_leftover_gradient_is_silent(style):
    model = torch.nn.Linear(5, 1, bias=False)
    opt, loss = OptimalTensorOptimizer(model.parameters(), max_iter=2), lambda: f(model.weight[0])
    closures = {"clears": closure_of(opt, loss), "clears the module": closure_of(model, loss), "returns": loss}
    for _ in range(5):
        opt.zero_grad()
        (loss() if style == "same loss" else model(X).sum()).backward()
        opt.step(closures.get(style, lambda: loss().backward()))
    assert_close(model.weight[0], BEST)
