"""Watching sees what a closure does to its gradient, and changes nothing else."""

import threading

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.engines.generated import discard
from tests.helpers import assert_close, assert_solved, closure_of, data, fit, logistic, minimiser, run, zeros
from torch_optten import OptimalTensorOptimizer

X, y = data()
f = logistic(X, y)
BEST = minimiser(f, torch.zeros(5))
KEEP = torch.tensor([0.0, 1, 1, 1, 1, 1, 0], dtype=torch.float64)


def chain(u):
    """Its gradient is zero at both ends when u is."""
    return u.diff().square().sum() - u[3]


@pytest.mark.parametrize("engine", ["auto", "autograd", "streaming"])
@pytest.mark.parametrize("how", ["hook", "hook on .data", "hook after", "hook inside", "node", "edit", "numpy"])
def test_a_mask_over_a_gradient_that_starts_at_zero_holds(how, engine):
    u = zeros(7)
    if how == "hook":
        u.register_hook(lambda grad: grad * KEEP)
    elif how == "hook on .data":
        u.register_hook(lambda grad: discard(grad.data.mul_(KEEP)))
    elif how == "hook after":
        u.register_post_accumulate_grad_hook(lambda p: discard(p.grad.mul_(KEEP)))

    def closure():
        copy = u.clone()
        if how == "hook inside":
            copy.register_hook(lambda grad: grad * KEEP)
        elif how == "node":
            copy.grad_fn.register_prehook(lambda grads: (grads[0] * KEEP,))
        loss = chain(copy)
        loss.backward()
        if how == "edit":
            u.grad[0] = u.grad[-1] = 0
        elif how == "numpy":
            u.grad.numpy()[[0, -1]] = 0
        return loss

    opt = run(OptimalTensorOptimizer([u], engine=engine), closure)
    assert u[0] == 0 == u[-1]
    assert_solved(opt, u, torch.tensor([0.0, 1, 2, 3, 2, 1, 0]) / 4, tolerance=1e-6)


def test_a_mask_behind_a_layer_that_starts_at_zero_holds():
    W, v = torch.randn(5, 2, requires_grad=True), zeros(2)
    start = W.detach().clone()
    W.register_hook(lambda grad: grad * (torch.arange(5) > 2)[:, None])
    fit([W, v], lambda: F.mse_loss((X @ W).tanh() @ v, y), steps=1, max_iter=5)
    assert torch.equal(W[:3], start[:3]) and not torch.equal(W[3:], start[3:])


def test_backward_for_some_inputs_leaves_the_others():
    w, b = zeros(1), zeros(1)
    loss = lambda: (w - 1).square().sum() + (w.square() - b).square().sum()
    assert run(OptimalTensorOptimizer([w, b]), lambda: loss().backward(inputs=[w])).converged
    assert b == 0 and abs(2 * (w - 1) + 4 * w**3) < 1e-6


def test_hooks_and_clipping_that_alter_nothing_keep_the_fast_path():
    w, seen = zeros(5), []
    w.register_hook(seen.append)
    w.register_hook(lambda grad: grad.clamp(-100, 100))
    hooks = dict(w._backward_hooks)

    def closure():
        loss = f(w)
        assert loss.grad_fn is not None
        loss.backward()
        nn.utils.clip_grad_norm_([w], 100.0)

    assert_solved(run(OptimalTensorOptimizer([w]), closure), w, BEST, "linear")
    assert len(seen) == 2 and w._backward_hooks == hooks


@pytest.mark.parametrize("engine", ["linear", "autograd", "streaming"])
@pytest.mark.parametrize("probe", ["detached", "inputs"])
def test_a_backward_that_reaches_no_parameter_is_no_part_of_the_loss(probe, engine):
    w = zeros(5)

    def loss():
        row = X[:1].clone().requires_grad_()
        if probe == "detached":
            (row @ w.detach()).square().sum().backward()
        else:
            (row @ w).square().sum().backward(inputs=[row])
        return f(w)

    opt = fit([w], loss, engine=engine)
    assert_solved(opt, w, BEST, engine)
    assert opt.last.loss == pytest.approx(f(w).item(), abs=1e-14)


@pytest.mark.parametrize("case", ["retained", "backwarded", "returned", "penalty", "scores"])
def test_a_graph_from_outside_the_closure_is_named(case):
    w = torch.ones(5, requires_grad=True)
    loss, penalty, scores = f(w), w.square().sum(), X @ w
    if case == "backwarded":
        loss.backward()
    closure = {
        "retained": lambda: loss.backward(retain_graph=True),
        "penalty": lambda: (f(w) + penalty).backward(retain_graph=True),
        "scores": lambda: F.mse_loss(scores, y),
    }.get(case, lambda: loss)
    with pytest.raises(ValueError, match="outside the closure"):
        OptimalTensorOptimizer([w]).step(closure)
    assert (w == 1).all()


def test_a_lazy_layer_is_built_by_the_closure():
    model = nn.LazyLinear(1, bias=False)
    opt = OptimalTensorOptimizer(model.parameters())
    assert opt.state_dict()["state"] == {}
    run(opt, lambda: F.binary_cross_entropy_with_logits(model(X)[:, 0], y) + 0.01 * model.weight.square().sum())
    assert_solved(opt, model.weight[0], BEST, "linear")


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_nested_tensors():
    model, nested = nn.Linear(5, 1, bias=False), torch.nested.nested_tensor([X[:50], X[50:]])
    scores = lambda: torch.cat(model(nested).unbind())[:, 0]
    opt = fit([model.weight], lambda: F.mse_loss(scores(), y))
    assert_solved(opt, model.weight.T, torch.linalg.lstsq(X, y[:, None]).solution, tolerance=1e-6)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("frozen_by", ["no_grad", "requires_grad"])
def test_a_frozen_transformer_gives_the_features_that_it_gives_unwatched(frozen_by):
    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1).eval()
    encoder.requires_grad_(frozen_by == "no_grad")
    tokens, lengths, w = torch.randn(200, 3, 4), torch.randint(1, 4, (200, 1)), zeros(4)
    forward = nn.TransformerEncoder.forward

    def features():
        with torch.set_grad_enabled(frozen_by != "no_grad"):
            return encoder(tokens, src_key_padding_mask=torch.arange(3) >= lengths).sum(1) / lengths

    opt = fit([w], lambda: logistic(features(), y)(w))
    assert_solved(opt, w, minimiser(logistic(features(), y), w), "linear")
    assert nn.TransformerEncoder.forward is forward


def test_numpys_global_generator_may_be_of_any_kind():
    old, w = np.random.get_bit_generator(), zeros(5)
    np.random.set_bit_generator(np.random.PCG64(0))
    try:
        opt = fit([w], lambda: f(w - np.random.rand()), steps=1)
    finally:
        np.random.set_bit_generator(old)
    assert_solved(opt, w, BEST + np.random.default_rng(0).random())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # torch's own imports
def test_steps_that_overlap_in_two_threads_leave_torch_compile_on():
    first_in, second_in, first_done, compiled = threading.Event(), threading.Event(), threading.Event(), []

    def step(entered, wait_for):
        w = zeros(5)
        OptimalTensorOptimizer([w], max_iter=0).step(lambda: entered.set() or (wait_for.wait(10) and f(w)))

    threads = [threading.Thread(target=step, args=pair) for pair in [(first_in, second_in), (second_in, first_done)]]
    threads[0].start(), first_in.wait(10), threads[1].start(), threads[0].join(), first_done.set(), threads[1].join()
    torch.compile(lambda t: t.sin() + 1, backend=lambda graph, _: compiled.append(graph) or graph)(torch.ones(2))
    assert compiled


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The .grad attribute")  # from tracing torch's wrapper
@pytest.mark.filterwarnings("ignore:Guards may run slower")  # torch's advice on Python 3.13.0
def test_a_compiled_function_may_call_step():
    w = zeros(5)
    opt = OptimalTensorOptimizer([w])
    closure = closure_of(opt, lambda: f(w))
    torch.compile(lambda: opt.step(closure), backend="eager")()
    assert_close(w, BEST)
