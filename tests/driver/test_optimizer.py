"""The torch.optim side: arguments, records, hooks, faults and budgets."""

import dataclasses
import gc
import inspect
import math
import weakref

import numpy as np
import pytest
import torch

from tests.helpers import assert_close, assert_solved, closure_of, data, fit, logistic, minimiser, run, zeros
from torch_optten import OptimalTensorOptimizer, Status

X, y = data()
f = logistic(X, y)
BEST = minimiser(f, torch.zeros(5))
ENGINES = ["linear", "replay", "autograd", "streaming", "finite_differences"]


def slow(w):
    """Log-sum-exp, which takes many iterations."""
    return 1e-4 * ((X @ w - y) / 1e-4).logsumexp(0) + 1e-3 * w.square().sum()


def test_the_arguments_of_lbfgs_come_first_and_in_its_order():
    ours, theirs = (inspect.signature(kind).parameters for kind in (OptimalTensorOptimizer, torch.optim.LBFGS))
    positional = lambda parameters: [name for name, p in parameters.items() if p.kind is not p.KEYWORD_ONLY]
    assert positional(ours) == positional(theirs) and theirs.keys() <= ours.keys()


@pytest.mark.parametrize(
    "options",
    [
        {"maximize": True},
        {"order": 1},
        {"order": 2.5},
        {"max_iter": -1},
        {"max_eval": 1},
        {"lr": -1},
        {"sigma": 1},
        {"radius": 0},
        {"eta": math.inf},
        {"lipschitz": math.nan},
        {"tolerance_grad": "tight"},
        {"M": 1, "lipschitz": 2},
        {"shortcuts": False},
        {"shortcuts": False, "lipschitz": 1},
        {"precondition": "no"},
        {"engine": "fast"},
        {"line_search_fn": "armijo"},
        {"memory_budget": 0},
        {"process_group": "world"},
    ],
)
def test_a_bad_argument_is_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        OptimalTensorOptimizer([zeros(2)], **options)


@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (lambda w: None, "needs a closure"),
        (lambda w: lambda: f(w) * math.nan, "loss is nan"),
        (lambda w: lambda: f(w) + math.inf, "loss is inf"),
        (lambda w: lambda: (w - 1).sqrt().sum(), "gradient is not finite"),
        (lambda w: lambda: f(w).item(), "none of this optimizer's parameters"),
        (lambda w: lambda: f(zeros(5)), "none of this optimizer's parameters"),
        (lambda w: lambda: X @ w, "not one loss"),
    ],
)
def test_a_bad_start_is_named_and_changes_nothing(closure, message):
    w = torch.ones(5, requires_grad=True)
    opt = OptimalTensorOptimizer([w])
    with pytest.raises((ValueError, TypeError), match=message):
        opt.step(closure(w))
    assert (w == 1).all() and w.grad is None and not opt.state
    assert_solved(run(opt, lambda: f(w)), w, BEST)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_step_returns_the_old_loss_and_leaves_x_f_with_its_gradient(engine):
    w = zeros(5)
    opt = OptimalTensorOptimizer([w], max_iter=2, engine=engine)
    assert opt.status is Status.RUNNING and opt.last is None and opt.gap_bound(1) == math.inf
    assert opt.step(closure_of(opt, lambda: f(w))).item() == pytest.approx(math.log(2))
    state, last = opt.state[w], opt.last
    assert torch.equal(state["x_f"], w) and state["x"].shape == w.shape
    assert (state["beta"], state["n_iter"], last.iteration) == (last.beta, 2, 2)
    assert_close(w.grad, torch.func.grad(f)(w), 1e-14)
    assert (last.loss, last.grad_norm) == pytest.approx((f(w).item(), w.grad.norm().item()))
    assert opt.gap_bound(3) == 9 / (2 * last.beta)
    assert {type(value) for value in dataclasses.astuple(last)} == {int, float, str}
    with pytest.raises(dataclasses.FrozenInstanceError):
        last.loss = 0


def test_hooks_see_every_iteration_at_x_f_until_removed():
    w, seen = zeros(5), []
    opt = OptimalTensorOptimizer([w], max_iter=3)
    handle = opt.register_iteration_hook(lambda record: seen.append((record.iteration, record.loss - f(w).item())))
    opt.step(lambda: f(w))
    handle.remove()
    opt.step(lambda: f(w))
    assert seen == [(k, pytest.approx(0, abs=1e-15)) for k in (1, 2, 3)]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_hook_may_stop_the_run(engine):
    w, whole = zeros(5), zeros(5)
    opt = OptimalTensorOptimizer([w], engine=engine)

    def stop(record):
        if record.iteration == 2:
            raise StopIteration

    opt.register_iteration_hook(stop)
    with pytest.raises(StopIteration):
        opt.step(lambda: f(w))
    assert opt.last.iteration == 2 and torch.equal(opt.state[w]["x_f"], w)
    run(opt, lambda: f(w))
    fit([whole], lambda: f(whole), engine=engine)
    assert torch.equal(w, whole)


def test_tolerances_mean_what_they_mean_in_lbfgs():
    w = zeros(5)
    opt = fit([w], lambda: f(w), tolerance_grad=1e-2)
    assert opt.converged and 1e-9 < w.grad.abs().max() <= 1e-2
    opt.param_groups[0]["tolerance_grad"] = 1e-13
    assert run(opt, lambda: f(w)).converged and w.grad.abs().max() <= 1e-13 and opt.last.restarts == 0

    w, losses = zeros(5), []
    opt = OptimalTensorOptimizer([w], tolerance_change=1e-3)
    opt.register_iteration_hook(lambda record: losses.append(record.loss))
    opt.step(lambda: f(w))
    changes = -np.diff([math.log(2), *losses])
    assert changes[-1] < 1e-3 <= changes[:-1].min()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_at_any_closure_call_loses_nothing(engine, error):
    w = zeros(5)
    calls = fit([w], lambda: f(w), engine=engine).last.closure_calls
    for failing in range(1, calls + 1):
        w, accepted, count = zeros(5), [torch.zeros(5)], iter(range(1, 10**6))
        opt = OptimalTensorOptimizer([w], engine=engine)
        opt.register_iteration_hook(lambda _, w=w, accepted=accepted: accepted.append(w.detach().clone()))

        def closure(w=w, count=count, failing=failing):
            loss = f(w)
            loss.backward()
            if next(count) == failing:
                raise error
            return loss

        with pytest.raises(error):
            run(opt, closure)
        assert torch.equal(w, accepted[-1])
        assert failing == 1 or torch.equal(opt.state[w]["x_f"], w)
        assert_solved(run(opt, closure), w, BEST, engine, 1e-6)
        assert opt.last.restarts == 0


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("max_eval", [4, 5, 7, 25])
def test_max_eval_is_never_exceeded(engine, max_eval):
    w, calls = zeros(5), []
    opt = OptimalTensorOptimizer([w], max_eval=max_eval, engine=engine)
    for _ in range(60):
        calls.clear()
        opt.step(lambda: calls.append(w.detach().clone()) or f(w))
        assert len(calls) <= max_eval and torch.equal(calls[-1], w)
    assert_close(w, BEST, 1e-6)
    assert opt.status is not Status.STALLED


def test_max_eval_holds_while_a_wrong_tape_is_found_out():
    def branching(w):
        excess = w.square().sum() - 0.1
        return f(w) + 100 * excess**3 if excess > 0 else f(w)

    for max_eval in (4, 5, 9):
        w, calls = zeros(5), []
        opt = OptimalTensorOptimizer([w], max_eval=max_eval)
        for _ in range(60):
            calls.clear()
            opt.step(lambda w=w, calls=calls: calls.append(0) or branching(w))
            assert len(calls) <= max_eval
        assert_close(w, minimiser(branching, torch.zeros(5)), 1e-6)


def test_a_cap_too_small_for_one_iteration_names_the_minimum():
    w = zeros(5)
    with pytest.raises(ValueError, match="at least 4 closure calls"):
        fit([w], lambda: f(w), max_eval=3, engine="finite_differences")
    assert not w.any()
    assert_solved(fit([w], lambda: f(w), max_eval=2), w, BEST)


@pytest.mark.parametrize("engine", ENGINES)
def test_short_steps_end_where_a_long_one_does(engine):
    def end(steps, max_iter):
        w = torch.full((5,), 3.0, requires_grad=True)
        return w, fit([w], lambda: slow(w), steps=steps, max_iter=max_iter, engine=engine).last

    w, long = end(1, 200)
    (ten, short), (many, _) = end(10, long.iteration // 2), end(200, 1)
    assert long.iteration > 3 and long.iteration == short.iteration
    assert torch.equal(w, ten) and torch.equal(w, many)
    assert short.hvps == long.hvps and short.closure_calls <= long.closure_calls + 10


def test_moving_the_parameters_restarts_the_sequence():
    w = zeros(5)
    opt = fit([w], lambda: f(w))
    with torch.no_grad():
        w += 1
    assert_solved(run(opt, lambda: f(w)), w, BEST)
    assert opt.last.restarts == 1


@pytest.mark.parametrize("engine", ["linear", "autograd"])
def test_memory_stays_flat_over_a_thousand_steps(engine):
    w, penalty = zeros(5), [0.0]
    opt = OptimalTensorOptimizer([w], max_iter=1, engine=engine)
    closure = closure_of(opt, lambda: logistic(X.clone(), y, penalty[0])(w))

    def objects_after(steps):
        for k in range(steps):
            penalty[0] = 0.01 * (1 + k // 5 % 3)
            opt.step(closure)
        gc.collect()
        return len(gc.get_objects())

    early = objects_after(100)
    assert objects_after(900) < early + 100


@pytest.mark.parametrize("engine", ENGINES)
def test_dropping_the_optimizer_frees_the_data(engine):
    features, w = X.clone(), zeros(5)
    opt = OptimalTensorOptimizer([w], engine=engine)
    opt.step(lambda features=features: logistic(features, y)(w))
    alive = weakref.ref(features), weakref.ref(opt)
    del features, opt
    gc.collect()
    assert [reference() for reference in alive] == [None, None]
