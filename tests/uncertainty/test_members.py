"""What opt.hessian returns, what it leaves alone, and what it refuses."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_close, closure_of, data, fit, run, zeros
from tests.uncertainty.cases import ENGINES, Opaque, by_autograd, hessian_of, joined, needing, nll
from torch_optten import OptimalTensorOptimizer
from torch_optten.baselines import AcceleratedGradient

X, y = data(n=120, d=4)
labels = data(n=120, d=4, classes=3)[1]
group = torch.arange(120) % 3
ridge = lambda *params: sum(p.square().sum() for p in params)
first = lambda W, b: X @ W[0] + b[group]
LOSSES = {
    "logistic": lambda W, b: nll(first(W, b), y) + ridge(W),
    "far on the wrong side": lambda W, b: nll(30 * first(W, b), y) + ridge(W, b),
    "softmax": lambda W, b: F.cross_entropy(F.linear(X, W, b), labels) + ridge(W, b),
    "poisson": lambda W, b: (first(W, b).exp() - y * first(W, b)).sum() + ridge(W) + b.sum(),
    "cox": lambda W, b: -(first(W, b) - first(W, b).logcumsumexp(0))[y > 0].sum() + ridge(W, b),
    "probit": lambda W, b: -torch.special.log_ndtr((2 * y - 1) * first(W, b)).sum() + ridge(W),
    "huber": lambda W, b: F.huber_loss(first(W, b), y, delta=0.3) + ridge(W, b),
    "squared hinge": lambda W, b: (1 - (2 * y - 1) * first(W, b)).relu().square().sum() + ridge(W, b),
    "mean and scale": lambda W, b: ((y - X @ W[0]).square() * (X @ W[1]).exp()).mean() + 9 * ridge(W, b),
    "network": lambda W, b: F.mse_loss(torch.tanh(X @ W.T) @ b, y) + 3 * ridge(W, b),
}


def parameters(dtype=torch.float64):
    return [(0.3 * torch.randn(shape)).to(dtype).requires_grad_() for shape in [(3, 4), (3,)]]


@pytest.mark.parametrize("name", LOSSES)
def test_every_member_is_exact_at_any_point(name):
    params, loss = parameters(), LOSSES[name]
    expected, hessian = by_autograd(loss, *params), hessian_of(params, lambda: loss(*params))
    vectors = [torch.randn_like(p) for p in params]
    assert_close(hessian.dense(), expected, 1e-10)
    assert_close(hessian.inverse(), expected.inverse(), 1e-10)
    for found, wanted in [
        (hessian.product(vectors), expected @ joined(vectors)),
        (hessian.solve(iter(vectors)), torch.linalg.solve(expected, joined(vectors))),
        (hessian.inverse_diagonal(), expected.inverse().diagonal()),
    ]:
        assert [part.shape for part in found] == [p.shape for p in params]
        assert_close(joined(found), wanted, 1e-10)


def test_frozen_empty_and_complex_parameters_keep_their_places():
    frozen, empty, c, w = torch.ones(4), zeros(0), zeros(2, dtype=torch.complex128), zeros(1)
    loss = lambda: (c.real**2 + 2 * c.imag**2).sum() + 4 * (w - frozen.sum()).square().sum()
    hessian = hessian_of([{"params": [frozen, empty, c]}, {"params": [w]}], loss)
    assert hessian.dense().diagonal().tolist() == [2, 4, 2, 4, 8]
    solution = hessian.solve([empty, torch.full((2,), 2 + 8j), torch.ones(1)])
    assert [part.numel() for part in solution] == [0, 2, 1]
    assert_close(joined(solution), torch.tensor([1 + 2j, 1 + 2j, 0.125]))


def test_the_baselines_have_it_too():
    w = zeros(2)
    assert AcceleratedGradient([w]).hessian(lambda: 3 * ridge(w)).dense().tolist() == [[6, 0], [0, 6]]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_run_goes_on_as_if_nothing_had_been_asked(engine):
    def solve(asks):
        closure, options = needing(engine, X, y, w := zeros(4))
        opt = OptimalTensorOptimizer([w], max_iter=2, **options)
        cleared = lambda: (opt.zero_grad(set_to_none=False), closure())[1]
        opt.step(cleared)
        grad, before = w.grad, (w.detach().clone(), w.grad.clone(), torch.get_rng_state())
        if asks:
            opt.hessian(cleared).inverse()
        assert w.grad is grad and all(map(torch.equal, before, (w, w.grad, torch.get_rng_state())))
        opt.step(cleared)
        assert opt.last.engine == engine
        return w.tolist(), opt.last

    assert solve(True) == solve(False)


@pytest.mark.parametrize("engine", ENGINES)
def test_it_stays_at_its_point_when_the_parameters_move_and_refuses_when_the_data_do(engine):
    table, w = X.repeat(1, 1), torch.full((4,), 0.3, requires_grad=True)
    closure, options = needing(engine, table, y, w)
    hessian, expected = hessian_of([w], closure, **options), by_autograd(lambda w: nll(X @ w, y), w)
    w.data.fill_(2)
    assert_close(hessian.product(torch.ones(4))[0], expected.sum(1), 1e-6)
    assert w.tolist() == [2] * 4 and w.grad is None
    table *= 1.5
    try:  # a small table is copied, and so is still the old one
        assert_close(hessian.dense(), expected, 1e-6)
        assert engine == "linear"
    except RuntimeError as error:
        assert "have changed since hessian() was called" in str(error)
    assert w.tolist() == [2] * 4 and w.grad is None


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_mode_does_not_matter(mode):
    w = zeros(4)
    with mode():
        inverse = hessian_of([w], lambda: nll(Opaque.apply(X @ w), y)).inverse()
    assert_close(inverse, (X.T @ X / 4).inverse(), 1e-12)


@pytest.mark.parametrize("how", ["bounds", "clamp", "l1", "by hand"])
def test_held_parameters_count_as_fixed(how):
    w, unused = zeros(4), zeros(1)
    by_hand = needing("finite_differences", X, y, w)[0]

    def loss():
        if how == "clamp":
            w.data.clamp_(min=0)
        return by_hand() if how == "by hand" else nll(X @ w, y) + (8 * w.abs().sum() if how == "l1" else 0)

    bounds = {"bounds": (0, None), "by hand": (0, None)}.get(how)
    groups = [{"params": [w], "bounds": bounds}, {"params": [unused], "bounds": bounds if how == "bounds" else None}]
    opt = run(OptimalTensorOptimizer(groups), loss)
    free, hessian = w != 0, opt.hessian(loss)
    assert opt.converged and 0 < free.sum() < 4
    expected = torch.zeros(4, 4)
    expected[free[:, None] & free] = by_autograd(lambda w: nll(X @ w, y), w)[free][:, free].inverse().flatten()
    assert_close(hessian.inverse()[:4, :4], expected)
    assert_close(hessian.solve([torch.ones(4), torch.zeros(1)])[0], expected.sum(1))
    assert hessian.inverse_diagonal()[1] == torch.inf and not hessian.dense()[:4][~free].any()


def test_differences_cannot_be_taken_on_a_bound_that_does_not_hold():
    closure, _ = needing("finite_differences", X, y, w := zeros(4))
    with pytest.raises(ValueError, match="not held lies on a bound"):
        hessian_of([w], closure, bounds=(0, None)).dense()


def test_all_parameters_may_be_held():
    loss = lambda: nll(X @ w, y) + 1e3 * w.abs().sum()
    hessian = hessian_of([w := zeros(4)], loss)
    assert not (hessian.inverse().any() or hessian.dense().any() or hessian.solve(torch.ones(4))[0].any())


def test_a_closure_that_rounds_to_float32_on_the_way_is_widened_too():
    w = zeros(4)
    assert_close(hessian_of([w], lambda: nll((X @ w).float(), y.float())).dense(), X.T @ X / 4, 1e-12)


def test_a_coupling_that_the_assembly_misses_is_found_by_products():
    w = torch.randn(40, requires_grad=True)
    loss = lambda w: (w.exp() + F.pad(1e-5 * w.exp()[:1] * w.exp()[1:2], (0, 39))).square().sum()
    assert_close(hessian_of([w], lambda: loss(w)).dense(), by_autograd(loss, w), 1e-12)


def test_a_wrong_second_derivative_is_replaced_by_differences():
    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(ctx, z):
            ctx.value = z.exp()
            return ctx.value.clone()

        backward = staticmethod(lambda ctx, grad: grad * ctx.value)

    w = zeros(4)
    assert_close(hessian_of([w], lambda: Exp.apply(X @ w).sum() + ridge(w)).dense(), X.T @ X + 2 * torch.eye(4))


KINKS = {
    "hinge": lambda z, w: (1 - (2 * y - 1) * z).relu().sum(),
    "median": lambda z, w: (z - y).abs().sum(),
    "total variation": lambda z, w: nll(z, y) + 20 * w.diff().abs().sum(),
    "group": lambda z, w: nll(z, y) + 5 * w.view(2, 2).norm(dim=1).sum(),
    "largest": lambda z, w: (z - y).max(),
}


@pytest.mark.parametrize("name", KINKS)
def test_other_kinks_are_refused_by_name(name):
    w = torch.randn(4, requires_grad=True)
    with pytest.raises(ValueError, match=r"says nothing of a kink.* `\w+` at test_members.py"):
        hessian_of([w], lambda: KINKS[name](X @ w, w) + ridge(w))


@pytest.mark.parametrize("kink", [lambda w: (w * (w > 0)).sum(), lambda w: w.view(2, 2).square().sum(1).sqrt().sum()])
def test_kinks_that_only_their_meaning_shows_are_refused_anywhere(kink):
    w = torch.randn(4, requires_grad=True)
    with pytest.raises(ValueError, match="comparison, or a root"):
        hessian_of([w], lambda: nll(X @ w, y) + kink(w))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_kink_without_a_name_is_refused_where_the_parameters_lie_on_it(dtype):
    A, b, w = X.to(dtype), y.to(dtype), zeros(4, dtype=dtype)
    loss = lambda: torch.where((r := A @ w - b - 1) > 0, 0.3 * r, -0.7 * r).sum() + ridge(w)
    w.data.copy_(torch.linalg.solve(X[:4], y[:4] + 1))
    with pytest.raises(ValueError, match="kink"):
        hessian_of([w], loss)


@pytest.mark.parametrize("how", ["detach", "scaled", "hook"])
def test_a_gradient_that_is_not_the_losss_is_refused(how):
    w = torch.full((4,), 0.3, requires_grad=True)
    if how == "hook":
        w.register_hook(lambda grad: grad * torch.tensor([1.0, 1, 1, 0]))

    def closure():
        loss = nll(X @ w, y) + (50 * (w * w.detach()).sum() if how == "detach" else 0)
        loss.backward()
        if how == "scaled":
            w.grad /= 120
        return loss

    with pytest.raises(ValueError, match="gradient is not that of its loss"):
        hessian_of([w], closure)


@pytest.mark.parametrize("source", ["dropout", "own generator"])
def test_a_random_loss_is_refused_and_a_shuffled_one_is_not(source):
    w, generator = zeros(4), np.random.default_rng(0)
    noisy = lambda: F.dropout(X) if source == "dropout" else X * torch.from_numpy(generator.random(X.shape))
    with pytest.raises(ValueError, match="model.eval"):
        hessian_of([w], lambda: nll(noisy() @ w, y))
    order = lambda: torch.randperm(120) if source == "dropout" else generator.permutation(120)
    assert_close(hessian_of([w], lambda: nll(X[rows := order()] @ w, y[rows])).dense(), X.T @ X / 4)


def test_what_does_not_fit_is_refused_without_a_product():
    w, calls = zeros(100), []
    hessian = hessian_of([w], lambda: calls.append(1) or Opaque.apply(w).cosh().sum(), memory_budget=1e5)
    before = len(calls)
    with pytest.raises(ValueError, match=r"dense\(\) needs 320,000 bytes.*Use product\(\)"):
        hessian.dense()
    with pytest.raises(ValueError, match=r"Use inverse_diagonal\(\) or solve\(\)"):
        hessian.inverse()
    assert len(calls) == before
    assert_close(hessian.solve(torch.ones(100))[0], torch.ones(100))


def test_bad_input_gets_a_clear_error_and_loses_nothing():
    model = nn.Linear(4, 1)
    loss = lambda: nll(model(X)[:, 0], y)
    opt = fit(model.parameters(), loss)
    before, hessian = copy.deepcopy([(p.data, p.grad) for p in model.parameters()]), opt.hessian(closure_of(opt, loss))
    for call, kind, words in [
        (lambda: opt.hessian(loss()), TypeError, "needs a closure"),
        (lambda: opt.hessian(lambda: loss() * torch.nan), ValueError, "loss is nan"),
        (lambda: opt.hessian(lambda: loss().detach()), ValueError, "none of this optimizer's parameters"),
        (lambda: opt.hessian(lambda: (model.bias.data.mul_(2), loss())[1]), ValueError, "changes the parameters"),
        (lambda: opt.hessian(lambda: (opt.zero_grad(), 1 / 0)), ZeroDivisionError, "division"),
        (lambda: hessian_of(model.parameters(), loss, bounds=(5, 6)), ValueError, "outside their bounds"),
        (lambda: hessian_of(nn.LazyLinear(1).parameters(), loss), ValueError, "lazy"),
        (lambda: hessian_of([model.bias, nn.Parameter(model.bias.data)], loss), ValueError, "share their memory"),
        (lambda: hessian.solve(torch.ones(5)), ValueError, r"shapes \[\(1, 4\), \(1,\)\]. These are \[\(5,\)\]"),
        (lambda: hessian.product([torch.ones(1, 4), None]), ValueError, "NoneType"),
        (lambda: hessian.solve([torch.ones(1, 4), torch.tensor([torch.inf])]), ValueError, "NaN or an infinity"),
    ]:
        with pytest.raises(kind, match=words):
            call()
        for p, (value, grad) in zip(model.parameters(), before, strict=True):
            assert torch.equal(p, value) and torch.equal(p.grad, grad)
    assert opt.converged and hessian.inverse().isfinite().all()
