"""Whatever an LBFGS closure does, the minimum is right."""

import copy
import io
import random
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.utils.checkpoint import checkpoint

from tests.helpers import assert_solved, closure_of, data, fit, logistic, minimiser, run, zeros
from torch_optten import OptimalTensorOptimizer, Status

X, y = data()
f = logistic(X, y)
BEST = minimiser(f, torch.zeros(5))
bce = F.binary_cross_entropy_with_logits


def solve(closure, w, **options):
    return run(OptimalTensorOptimizer([w], **options), closure)


@pytest.mark.parametrize("engine", ["linear", "replay", "autograd", "streaming", "finite_differences"])
def test_every_engine_reaches_the_minimum(engine):
    w = zeros(5)
    assert_solved(fit([w], lambda: f(w), engine=engine), w, BEST, engine)


def test_a_closure_may_only_return_the_loss():
    w = zeros(5)
    assert_solved(solve(lambda: f(w), w), w, BEST, "linear")


def test_zero_grad_may_be_left_out():
    w = zeros(5)
    w.grad = torch.ones(5)

    def closure():
        loss = f(w)
        loss.backward()
        return loss

    assert_solved(solve(closure, w), w, BEST, "linear")


@pytest.mark.parametrize("engine", ["linear", "replay", "autograd", "streaming"])
def test_batches_with_one_backward_each_and_a_float_returned(engine):
    w = zeros(5)

    def closure():
        total = 0.0
        for rows, targets in zip(X.split(64), y.split(64), strict=True):
            loss = logistic(rows, targets)(w) * len(rows) / len(X)
            loss.backward()
            total += loss.item()
        return total

    opt = OptimalTensorOptimizer([w], engine=engine)
    assert opt.step(closure) == pytest.approx(np.log(2))
    assert_solved(opt, w, BEST, engine)


def test_batches_that_share_a_buffer():
    w, buffer = zeros(5), torch.empty(50, 5)

    def closure():
        for rows, targets in zip(X.split(50), y.split(50), strict=True):
            (logistic(buffer.copy_(rows), targets)(w) / 4).backward()

    assert_solved(solve(closure, w), w, BEST)


@pytest.mark.parametrize(
    "backward",
    [lambda loss: (1024 * loss).backward(), lambda loss: loss.backward(torch.tensor(0.5)), torch.autograd.backward],
)
def test_the_objective_is_what_was_backwarded(backward):
    w = zeros(5)

    def closure():
        loss = f(w)
        backward(loss)
        return loss

    assert_solved(solve(closure, w), w, BEST)


def test_a_returned_metric_is_only_reported():
    w = zeros(5)

    def closure():
        f(w).backward()
        return bce(X @ w, y).detach()

    assert_solved(solve(closure, w), w, BEST)


def test_a_skipped_step_changes_nothing():
    w = zeros(5)
    opt = OptimalTensorOptimizer([w], max_iter=2)
    assert opt.step(lambda: None) is None
    assert not w.any() and opt.last is None
    opt.step(lambda: f(w))
    before = w.detach().clone()
    assert opt.step(lambda: None) is None
    assert torch.equal(w, before)
    assert_solved(run(opt, lambda: f(w)), w, BEST)
    assert opt.last.restarts == 0


def test_reading_the_gradient_keeps_the_fast_path():
    w, norms = zeros(5), []

    def closure():
        if w.grad is not None:
            w.grad.zero_()
        loss = f(w)
        loss.backward()
        norms.append(w.grad.norm().item())
        return loss

    assert_solved(solve(closure, w), w, BEST, "linear")
    assert norms[-1] < 1e-10 < norms[0]


def decay_in_place(w):
    bce(X @ w, y).backward()
    if w.grad is not None:
        w.grad.add_(w.detach(), alpha=0.02)


def decay_through_data(w):
    bce(X @ w, y).backward()
    w.grad.data += 0.02 * w.data


def assigned(w):
    w.grad = torch.autograd.grad(f(w), w)[0]


def by_hand(w):
    with torch.no_grad():
        w.grad = X.T @ (torch.sigmoid(X @ w) - y) / len(y) + 0.02 * w


def by_hook(w):
    handle = w.register_hook(lambda grad: grad + 0.02 * w.detach())
    bce(X @ w, y).backward()
    handle.remove()


def by_seed(w):
    z = X @ w
    z.backward((torch.sigmoid(z.detach()) - y) / len(y))
    (0.01 * w.square().sum()).backward()


@pytest.mark.parametrize("write", [decay_in_place, decay_through_data, assigned, by_hand, by_hook, by_seed])
def test_the_gradient_that_the_closure_leaves_is_the_gradient(write):
    w = zeros(5)

    def closure():
        write(w)
        return bce(X @ w, y).detach()

    opt = solve(closure, w)
    assert_solved(opt, w, BEST, "finite_differences", 1e-6)
    assert opt.gap_bound(10) == np.inf


@pytest.mark.parametrize("limit", [1e-3, 0.1, 10.0])
def test_clipped_gradients(limit):
    w = zeros(5)

    def closure():
        loss = f(w)
        loss.backward()
        torch.nn.utils.clip_grad_norm_([w], limit)
        return loss

    assert_solved(solve(closure, w), w, BEST, tolerance=1e-6)


@pytest.mark.parametrize(
    ("projection", "how", "engine"),
    [
        *[(torch.diag(torch.tensor([1.0, 1, 0, 1, 0])), how, "auto") for how in ("edit", "hook")],
        (torch.diag(torch.tensor([1.0, 1, 0, 1, 0])), "hook", "streaming"),
        *[(torch.eye(5, dtype=torch.float64) - 0.2, how, "auto") for how in ("edit", "hook")],
    ],
)
def test_a_projected_gradient_keeps_the_steps_in_its_subspace(projection, how, engine):
    w, projection = zeros(5), projection.double()
    if how == "hook":
        w.register_hook(projection.mv)

    def closure():
        loss = f(w)
        loss.backward()
        if how == "edit":
            w.grad = projection @ w.grad
        return loss

    expected = minimiser(lambda v: f(projection @ v) + (v - projection @ v).square().sum(), torch.zeros(5))
    assert_solved(solve(closure, w, engine=engine), w, expected, tolerance=1e-6)


@pytest.mark.parametrize("engine", ["linear", "replay", "autograd", "streaming", "finite_differences"])
def test_logging_sees_plain_tensors_and_ends_at_the_accepted_point(engine):
    model, kept = torch.nn.Linear(5, 1), []
    opt = OptimalTensorOptimizer(model.parameters(), max_iter=3, engine=engine)

    def closure():
        model.logits = model(X)[:, 0]
        loss = bce(model.logits, y)
        loss.backward()
        kept.append((loss, model.logits, model.weight.detach().clone(), f"{loss:.3f}", model.logits.detach().numpy()))
        return loss

    for _ in range(3):
        first = len(kept)
        assert opt.step(closure) is kept[first][0]
        assert torch.equal(kept[-1][2], model.weight)
    assert opt.last.closure_calls == len(kept) == opt.state[model.weight]["func_evals"]
    torch.save((kept, model), io.BytesIO())


def test_a_scheduler_steps_without_a_warning():
    w = zeros(5)
    opt = OptimalTensorOptimizer([w], lr=0.5, max_iter=2)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.5)

    def closure():
        loss = f(w)
        loss.backward()
        scheduler.step()
        return loss

    assert_solved(run(opt, closure), w, BEST)
    assert opt.param_groups[0]["lr"] == 0.5 ** (1 + opt.last.closure_calls)


def clamp_data(w):
    w.data.clamp_(0, 1)


def clamp_no_grad(w):
    with torch.no_grad():
        w.clamp_(0, 1)


def clamp_by_assignment(w):
    w.data = w.data.clamp(0, 1)


@pytest.mark.parametrize("clamp", [clamp_data, clamp_no_grad, clamp_by_assignment])
@pytest.mark.parametrize("start", [0.5, 3.0])
def test_an_active_clamp_gives_the_constrained_minimum(clamp, start):
    target, w = torch.tensor([-1.0, 0.3, 2.0, 0.6]), torch.full((4,), start, requires_grad=True)

    def closure():
        clamp(w)
        loss = (w - target).cosh().sum()
        loss.backward()
        return loss

    opt = solve(closure, w)
    assert_solved(opt, w, target.clamp(0, 1))


def test_an_idle_clamp_does_not_prevent_convergence():
    w = zeros(5)

    def closure():
        w.data.clamp_(-10, 10)
        return f(w)

    assert_solved(solve(closure, w), w, BEST)


def lbfgs_value(model, loss):
    opt = torch.optim.LBFGS(
        model.parameters(), max_iter=500, tolerance_grad=1e-10, tolerance_change=0, line_search_fn="strong_wolfe"
    )
    opt.step(closure_of(opt, lambda: loss(model)))
    return loss(model).item()


def test_batch_norm_in_training_mode():
    model = torch.nn.Sequential(torch.nn.Linear(5, 1), torch.nn.BatchNorm1d(1))
    loss = lambda m: bce(m(X)[:, 0], y)
    expected = lbfgs_value(copy.deepcopy(model), loss)
    opt = fit(model.parameters(), lambda: loss(model))
    assert model[1].num_batches_tracked == opt.last.closure_calls
    assert opt.converged and opt.last.loss == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    "noisy",
    [
        lambda w: F.dropout(X, 0.3) @ w,
        lambda w: F.dropout(X * w, 0.3).sum(1),
        lambda w: X @ w + torch.from_numpy(np.random.rand(200)) + random.random(),
    ],
)
def test_a_random_closure_is_one_function_within_a_step(noisy):
    def seed():
        torch.manual_seed(1), np.random.seed(1), random.seed(1)

    def fixed(w):
        seed()
        return bce(noisy(w), y)

    expected = minimiser(fixed, torch.zeros(5))
    fixed(expected)
    after_one_run = torch.rand(1), np.random.rand(), random.random()
    w = zeros(5)
    seed()
    opt = fit([w], lambda: bce(noisy(w), y), steps=1)
    assert (torch.rand(1), np.random.rand(), random.random()) == after_one_run
    assert_solved(opt, w, expected)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpoint(reentrant):
    w = zeros(5)
    assert_solved(fit([w], lambda: checkpoint(f, w, use_reentrant=reentrant)), w, BEST, tolerance=1e-6)


def test_compiled_model():
    w = zeros(5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # torch's own imports
        compiled = torch.compile(f, backend="aot_eager")
        compiled(w).backward()
    assert_solved(fit([w], lambda: compiled(w)), w, BEST, "linear")


@pytest.mark.parametrize("around_step", [False, True])
def test_autocast(around_step):
    model = torch.nn.Linear(5, 1, bias=False, dtype=torch.float32)

    def loss():
        with torch.autocast("cpu", torch.bfloat16, enabled=not around_step or torch.is_autocast_enabled("cpu")):
            z = model(X.float())[:, 0]
            assert z.dtype == torch.bfloat16
        return bce(z.float(), y.float()) + 0.01 * model.weight.square().sum()

    with torch.autocast("cpu", torch.bfloat16, enabled=around_step):
        opt = fit(model.parameters(), loss)
    assert opt.status is not Status.RUNNING
    assert f(model.weight[0].double()) - f(BEST) < 1e-3  # bfloat16 has three digits


@pytest.mark.filterwarnings("ignore:Sparse (CSR|CSC) tensor support is in beta")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize("engine", ["auto", "replay", "autograd"])
def test_sparse_inputs(layout, engine):
    dense = X * (X.abs() > 1)
    sparse, w = dense.to_sparse(layout=layout), zeros(5, 1)
    opt = fit([w], lambda: bce(torch.sparse.mm(sparse, w)[:, 0], y) + 0.01 * w.square().sum(), engine=engine)
    assert_solved(opt, w[:, 0], minimiser(logistic(dense, y), BEST), "linear" if engine == "auto" else None, 1e-6)


@pytest.mark.parametrize("engine", ["auto", "autograd"])
def test_sparse_embedding(engine):
    table, index = torch.nn.Embedding(8, 1, sparse=True), torch.arange(200) % 7
    unused = table.weight[7].item()
    opt = fit(table.parameters(), lambda: bce(table(index)[:, 0], y), engine=engine)
    rates = torch.stack([y[index == i].mean() for i in range(7)])
    assert_solved(opt, table.weight[:7, 0], rates.logit(), tolerance=1e-6)
    assert table.weight[7].item() == unused


def test_cdist_has_no_second_derivative():
    w = zeros(1, 5)
    opt = fit([w], lambda: torch.cdist(w, X[:20]).mean())
    assert_solved(opt, w, minimiser(lambda v: (v - X[:20]).norm(dim=1).mean(), w), tolerance=1e-6)


class Softplus(torch.autograd.Function):
    @staticmethod
    def forward(ctx, z):
        ctx.save_for_backward(z)
        return F.softplus(z)

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].sigmoid()


class OnceSoftplus(Softplus):
    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].sigmoid()


class SilentSoftplus(torch.autograd.Function):
    @staticmethod
    def forward(ctx, z):
        ctx.slope = z.sigmoid()
        return F.softplus(z)

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.slope


class NumpySoftplus(torch.autograd.Function):
    @staticmethod
    def forward(ctx, z):
        ctx.save_for_backward(z)
        return torch.from_numpy(np.logaddexp(0, z.detach().numpy()))

    @staticmethod
    def backward(ctx, grad):
        return grad * torch.from_numpy(1 / (1 + np.exp(-ctx.saved_tensors[0].numpy())))


@pytest.mark.parametrize(
    ("function", "engine"),
    [
        (Softplus, "autograd"),
        (OnceSoftplus, "finite_differences"),
        (SilentSoftplus, "finite_differences"),
        (NumpySoftplus, "finite_differences"),
    ],
)
def test_custom_functions(function, engine):
    w = zeros(5)
    opt = fit([w], lambda: (function.apply(X @ w) - y * (X @ w)).mean() + 0.01 * w.square().sum())
    assert_solved(opt, w, BEST, engine, 1e-6)
    assert opt.last.iteration < 10


def test_a_third_order_needs_three_derivatives():
    w = zeros(5)
    with pytest.raises(ValueError, match="order=3 needs a loss that torch can differentiate 3 times"):
        fit([w], lambda: (SilentSoftplus.apply(X @ w) - y * (X @ w)).mean(), order=3)
    assert not w.any()


def test_a_surrogate_with_a_detached_slope():
    w = zeros(5)
    opt = fit([w], lambda: ((X @ w) * (torch.sigmoid(X @ w) - y).detach()).mean() + 0.01 * w.square().sum())
    assert_solved(opt, w, BEST, "finite_differences", 1e-6)


@pytest.mark.parametrize("engine", ["linear", "replay", "autograd"])
def test_a_second_derivative_that_is_nan_at_zero(engine):
    w = zeros(5)
    assert_solved(fit([w], lambda: bce(X @ w, y) + 0.01 * w.norm() ** 2, engine=engine), w, BEST, engine)


def test_logaddexp_far_out():
    w = torch.full((5,), 500.0, requires_grad=True)
    loss = lambda: (torch.logaddexp(torch.zeros(200), X @ w) - y * (X @ w)).mean() + 0.01 * w.square().sum()
    assert_solved(fit([w], loss), w, BEST, tolerance=1e-6)


def test_a_route_that_the_tape_does_not_see():
    w = zeros(5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # TorchScript is deprecated, and still in use
        penalty = torch.jit.trace(lambda v: 0.01 * (v * v).sum(), torch.ones(5))
    assert_solved(fit([w], lambda: bce(X @ w, y) + penalty(w)), w, BEST)


def test_a_view_made_outside_the_closure():
    w = zeros(5)
    view = w.view(5, 1)
    assert_solved(fit([w], lambda: bce((X @ view)[:, 0], y) + 0.01 * w.square().sum()), w, BEST)


def test_a_python_branch_that_flips_on_the_way():
    def branching(w):
        excess = w.square().sum() - 0.1
        return f(w) + excess**3 if excess > 0 else f(w)

    w = zeros(5)
    opt = fit([w], lambda: branching(w), steps=1)
    assert_solved(opt, w, minimiser(branching, torch.zeros(5)))


def test_a_number_read_into_python_is_not_frozen():
    def shifted(w):
        shift = (X @ w).max().item()  # a constant on the tape, which then overflows further on
        return (shift + (2000 * (X @ w - shift)).exp().sum().log() / 2000) + 50 * f(w)

    w = zeros(5)
    expected = minimiser(lambda w: (2000 * X @ w).logsumexp(0) / 2000 + 50 * f(w), torch.zeros(5))
    assert_solved(fit([w], lambda: shifted(w)), w, expected)


def test_a_value_that_leaves_torch():
    def scaled(w):
        weight = 1 + float(w.detach().square().sum() > 0.05)
        return bce(X @ w, y) + 0.01 * w.square().sum() + (weight - 1) * (w.square().sum() - 0.05) ** 3

    w = zeros(5)
    assert_solved(fit([w], lambda: scaled(w), steps=1), w, minimiser(scaled, torch.zeros(5)))


@pytest.mark.parametrize("change", ["in place", "through numpy", "replaced"])
def test_data_that_changes_between_steps(change):
    big, targets = data(n=4000, d=100)
    box, w = {"X": big * (big > 1.5)}, zeros(100)  # sparse enough to be converted and cached
    opt = OptimalTensorOptimizer([w])
    closure = closure_of(opt, lambda: logistic(box["X"], targets)(w))
    assert run(opt, closure).converged
    if change == "in place":
        box["X"][:2000] *= -1
    elif change == "through numpy":
        box["X"].numpy()[:2000] *= -1
    else:
        box["X"] = -box["X"]
    opt.step(closure)
    assert_solved(opt, w, minimiser(logistic(box["X"], targets), w), "linear")
    assert opt.last.restarts == 1


def test_a_small_change_of_penalty_restarts_the_run():
    w, penalty = zeros(5), [0.01]
    opt = OptimalTensorOptimizer([w])
    closure = closure_of(opt, lambda: logistic(X, y, penalty[0])(w))
    run(opt, closure)
    penalty[0] *= 1 + 1e-5
    assert_solved(run(opt, closure), w, minimiser(logistic(X, y, penalty[0]), w), tolerance=1e-10)
    assert opt.last.restarts == 1


def test_a_new_batch_in_every_call_ends_without_a_claim():
    w, generator = zeros(5), np.random.default_rng(0)

    def loss():
        rows = generator.choice(200, 100)
        return logistic(X[rows], y[rows])(w)

    opt = fit([w], loss, steps=3)
    assert not opt.converged and w.isfinite().all()


def test_a_loss_that_differentiates_its_own_output():
    t, w = torch.linspace(0, 1, 30).requires_grad_(), zeros(4)

    def residual(w):  # u' = u with u(0) = 1, by a polynomial
        u = 1 + sum(w[i] * t ** (i + 1) for i in range(4))
        return (torch.autograd.grad(u.sum(), t, create_graph=True)[0] - u).square().mean()

    powers = torch.stack([(i + 1) * t**i - t ** (i + 1) for i in range(4)], 1).detach()
    expected = torch.linalg.lstsq(powers, torch.ones(30, 1)).solution[:, 0]
    assert_solved(fit([w], lambda: residual(w)), w, expected, "autograd")


def test_the_users_error_arrives_unchanged():
    w, error = zeros(5), RuntimeError("mine")

    def closure():
        f(w).backward()
        raise error

    with pytest.raises(RuntimeError) as caught:
        solve(closure, w)
    assert caught.value is error and w.grad is None


def test_a_loss_divided_by_its_own_value():
    w = zeros(5)

    def closure():
        loss = (X @ w - y).square().mean()
        (loss / loss.detach()).backward()
        return loss

    assert_solved(solve(closure, w), w, torch.linalg.lstsq(X, y[:, None]).solution[:, 0], tolerance=1e-6)


@pytest.mark.parametrize(
    "outputs",
    [lambda w: torch.func.vmap(lambda row: row @ w)(X), lambda w: torch.func.grad(lambda t: (t * (X @ w)).sum())(y)],
)
def test_torch_func_inside_the_closure(outputs):
    w = zeros(5)
    assert_solved(fit([w], lambda: bce(outputs(w), y) + 0.01 * w.square().sum()), w, BEST)
