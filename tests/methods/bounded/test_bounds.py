import copy

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F

from tests.driver.test_checkpoint import history, saved
from tests.helpers import assert_close, assert_solved, closure_of, data, fit, logistic, run, zeros
from torch_optten import OptimalTensorOptimizer, Status
from torch_optten.baselines import AcceleratedGradient, TensorMethod

ENGINES = ["linear", "replay", "autograd", "streaming", "finite_differences"]
X, y = data(n=120, d=12)
BOXED = torch.from_numpy(scipy.optimize.lsq_linear(X.numpy(), y.numpy(), (-0.02, 0.1), "bvls", tol=1e-15).x)


def squares(w):
    return (X.to(w) @ w - y.to(w)).square().mean()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_a_box_is_never_left_and_its_bounds_are_met_exactly(engine, dtype, tolerance):
    w = torch.full((12,), 5.0, dtype=dtype, requires_grad=True)

    def loss():
        assert ((w >= -0.02) & (w <= 0.1)).all()
        return squares(w)

    assert_solved(fit([w], loss, bounds=(-0.02, 0.1), engine=engine), w, BOXED, engine, tolerance)
    for side in (-0.02, 0.1):
        assert torch.equal(w == side, (BOXED - side).abs() < 1e-12) and (w == side).any()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_logarithm_is_safe_above_a_positive_bound(engine):
    costs, w = torch.tensor([0.5, 3.0, 30.0]), zeros(3)
    opt = fit([w], lambda: (w * w.log() + costs * w).sum(), bounds=(1e-6, None), engine=engine)
    assert opt.converged and w[2] == 1e-6
    assert_close(w.log(), (-1 - costs).clamp(min=np.log(1e-6)), 1e-5)


def test_groups_have_their_own_bounds_which_broadcast_and_pin():
    W, b, c = zeros(2, 3), zeros(3), zeros(2)
    groups = [
        {"params": [W], "bounds": (torch.tensor([[1.0], [-9.0]]), np.array([1.0, 2.5, np.inf]))},
        {"params": [b], "bounds": None},
        {"params": [c]},
    ]
    opt = fit(groups, lambda: sum((p - 3).cosh().sum() for p in (W, b, c)), bounds=(None, -1))
    assert_solved(opt, W, torch.tensor([[1.0, 2.5, 3.0]] * 2))
    assert c.tolist() == [-1, -1] and b.tolist() == pytest.approx([3] * 3) and "Held: 6 of 11" in opt.report()


def test_a_linear_loss_ends_in_a_corner_unless_a_side_is_open():
    slope, w = torch.tensor([1.0, -2.0, 3.0]), zeros(3)
    opt = fit([w], lambda: slope @ w, bounds=(-50, 70))
    assert opt.converged and w.tolist() == [-50, 70, -50] and opt.last.grad_norm == 0 and torch.equal(w.grad, slope)
    assert fit([w], lambda: slope @ w, bounds=(-50, None)).status is Status.UNBOUNDED


def test_an_exact_fit_has_exact_zeros():
    truth, w = torch.tensor([0.0, 2.0, 0.0] * 4), torch.ones(12, requires_grad=True)
    opt = fit([w], lambda: (X @ w - X @ truth).square().sum(), bounds=(0, None))
    assert_solved(opt, w, truth)
    assert torch.equal(w == 0, truth == 0)


@pytest.mark.parametrize("options", [{}, {"precondition": False}, {"memory_budget": 1e6}])
def test_a_large_obstacle_problem(options):
    """A taut string over a parabola leaves it along the tangents from its ends."""
    t, u = torch.linspace(-1, 1, 402)[1:-1], zeros(400)
    opt = fit([u], lambda: F.pad(u, (1, 1)).diff().square().sum(), steps=40, bounds=(0.75 - t**2, None), **options)
    assert_solved(opt, u, torch.where(t.abs() < 0.5, 0.75 - t**2, 1 - t.abs()), tolerance=1e-5)


def test_changed_bounds_are_followed_and_unchanged_ones_are_idle():
    high, w = torch.full((12,), 0.05), zeros(12)
    opt = fit([w], lambda: squares(w), bounds=(-0.02, high))
    closure, before = closure_of(opt, lambda: squares(w)), opt.last
    assert run(opt, closure).converged and opt.last.closure_calls == before.closure_calls + 1
    high.fill_(0.1)
    assert_solved(run(opt, closure), w, BOXED)
    opt.param_groups[0]["bounds"] = None
    assert_solved(run(opt, closure), w, torch.linalg.lstsq(X, y).solution)


def test_the_bound_on_the_gap_is_true():
    w, f, seen = zeros(12), logistic(X, y), []
    opt = OptimalTensorOptimizer([w], bounds=(-0.1, 0.3))
    opt.register_iteration_hook(lambda record: seen.append((record.loss, opt.gap_bound(1.0))))
    run(opt, closure_of(opt, lambda: f(w) + 0.02 * w.abs().sum()))
    assert opt.converged and w.norm() < 1 and seen[-1][1] < 1e-2
    assert all(loss - opt.last.loss <= bound for loss, bound in seen)


def test_the_gradient_tolerance_ignores_what_the_bounds_hold():
    w = zeros(12)
    opt = fit([w], lambda: logistic(X, y)(w), bounds=(0, None), tolerance_grad=1e-2)
    assert opt.converged and "tolerance_grad" in opt.reason and w.grad.max() > 1e-2


@pytest.mark.parametrize("max_eval", [4, 7])
def test_a_budget_of_closure_calls_is_kept(max_eval):
    w = zeros(12)
    opt = OptimalTensorOptimizer([w], bounds=(-0.02, 0.1), engine="streaming", max_eval=max_eval)
    for step in range(1, 40):
        assert opt.step(lambda: squares(w)) is not None and opt.last.closure_calls <= step * max_eval
    assert_close(w, BOXED, 1e-6)


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        ((1, 0), ValueError, "no value for parameter 'bias'|no value for parameter 'weight'"),
        ((np.inf, None), ValueError, "no value for parameter 'weight'"),
        ((None, torch.tensor(np.nan)), ValueError, "NaN for parameter 'weight'"),
        ((torch.zeros(3), None), ValueError, r"shape \(3,\) does not broadcast to parameter 'bias'"),
        ((torch.zeros(1, 2, 3), None), ValueError, "broadcast to parameter 'weight'"),
        ([(0, 1), (0, 1)], TypeError, "Each side"),
        ((0, 1, 2), TypeError, "one pair"),
        (("0", 1), TypeError, "Each side"),
    ],
)
def test_bad_bounds_are_named_and_change_nothing(bounds, error, message):
    model = torch.nn.Linear(3, 2)
    with pytest.raises(error, match=message):
        OptimalTensorOptimizer(model.named_parameters(), bounds=bounds)
    opt, before = OptimalTensorOptimizer(model.named_parameters()), model.weight.clone()
    with pytest.raises(error):
        opt.add_param_group({"params": [("more", zeros(2))], "bounds": bounds})
    opt.param_groups[0]["bounds"] = bounds
    with pytest.raises(error, match=message):
        opt.step(lambda: model.weight.square().sum())
    assert torch.equal(model.weight, before) and len(opt.param_groups) == 1 and not opt.state


def test_what_cannot_have_bounds_refuses_them():
    with pytest.raises(ValueError, match="no bounds on parameter 0 of group 0"):
        OptimalTensorOptimizer([zeros(2, dtype=torch.complex128)], bounds=(0, 1))
    for make in (
        lambda: OptimalTensorOptimizer([zeros(2)], bounds=(0, 1), shortcuts=False, lipschitz=1, radius=1),
        lambda: AcceleratedGradient([zeros(2)], bounds=(0, 1)),
        lambda: TensorMethod([{"params": [zeros(2)], "bounds": (0, None)}]),
    ):
        with pytest.raises(ValueError, match="shortcuts=True"):
            make()


@pytest.mark.parametrize("options", [*[{"engine": e} for e in ENGINES], {"precondition": False}])
@pytest.mark.parametrize("dtypes", [(torch.float64,) * 2, (torch.float64, torch.float32)])
def test_a_resumed_run_has_the_same_bits_and_the_stored_bounds(options, dtypes, monkeypatch):
    from tests.driver import test_checkpoint

    smooth = test_checkpoint.loss
    monkeypatch.setattr(test_checkpoint, "loss", lambda model: smooth(model) + 3e-3 * model.weight.abs().sum())
    model = torch.nn.Linear(30, 4, dtype=dtypes[0])
    model.bias.data = model.bias.data.to(dtypes[1])
    opt = OptimalTensorOptimizer(model.parameters(), max_iter=1, bounds=(torch.tensor(-0.2), 0.3), **options)
    history(model, opt, 1)
    for _ in range(12):
        twin = copy.deepcopy(model)
        resumed = OptimalTensorOptimizer(twin.parameters())
        resumed.load_state_dict(saved(opt.state_dict()))
        assert history(twin, resumed, 1) == history(model, opt, 1)
    assert resumed.converged and resumed.last.restarts == 0 and twin.weight.max() == 0.3


def test_a_state_from_before_there_were_bounds_keeps_the_optimizers_own():
    w = zeros(12)
    state = fit([w], lambda: squares(w)).state_dict()
    del state["param_groups"][0]["bounds"]
    opt = OptimalTensorOptimizer([w], bounds=(-0.02, 0.1))
    opt.load_state_dict(state)
    assert_solved(run(opt, lambda: squares(w)), w, BOXED)


def assign(w):
    w.data = w.data.clamp(-0.02, 0.1)


def by_masks(w):
    w.data[w.data < -0.02] = -0.02
    w.data[w > 0.1] = 0.1


def when_needed(w):
    if w.min() < -0.02 or w.max() > 0.1:
        w.data.clamp_(-0.02, 0.1)


CLAMPS = [
    lambda w: w.data.clamp_(-0.02, 0.1),
    torch.no_grad()(lambda w: w.clamp_(min=-0.02).clamp_(max=0.1)),
    torch.no_grad()(lambda w: w.copy_(w.maximum(torch.tensor(-0.02)).minimum(torch.tensor(0.1)))),
    torch.no_grad()(lambda w: torch.clip(w, -0.02, 0.1, out=w)),
    lambda w: [part.clamp_(-0.02, 0.1) for part in (w.data[:5], w.detach()[5:])],
    assign,
    by_masks,
    when_needed,
]


@pytest.mark.parametrize("clamp", CLAMPS)
@pytest.mark.parametrize(("start", "first"), [(0.0, True), (3.0, True), (0.0, False)])
def test_a_clamp_in_the_closure_is_read_as_bounds(clamp, start, first):
    w = torch.full((12,), start, requires_grad=True)

    def closure():
        if first:
            clamp(w)
        (loss := squares(w)).backward()
        if not first:
            clamp(w)
        return loss

    opt = run(OptimalTensorOptimizer([w]), closure)
    assert_solved(opt, w, BOXED, "linear")
    assert_solved(run(opt, closure), w, BOXED, "linear")


def by_numpy(w):
    w.data.copy_(torch.from_numpy(w.detach().numpy().clip(-0.02, 0.1)))


def onto_the_simplex(w):
    w.data.clamp_(min=1e-3).div_(w.data.sum())


@pytest.mark.parametrize("edit", [by_numpy, onto_the_simplex])
def test_an_edit_that_cannot_be_read_is_not_called_converged(edit):
    w = torch.full((12,), 1 / 12, requires_grad=True)
    start = squares(w).item()
    opt = fit([w], lambda: (edit(w), squares(w))[1], steps=5)
    assert squares(w) < start and (not opt.converged or torch.allclose(w, BOXED))


def test_steps_that_crawl_earn_the_whole_hessian_of_their_working_set():
    """Without it, this takes over 3,000 gradients and products."""
    left, right = (torch.linalg.qr(torch.randn(200, 200)).Q for _ in range(2))
    A = left * torch.logspace(0, -3, 200) @ right
    b, w = A @ torch.randn(200), zeros(200)
    opt = fit([w], lambda: (A @ w - b).square().sum(), bounds=(-1.5, 1.5), precondition=False)
    exact = scipy.optimize.lsq_linear(A.numpy(), b.numpy(), (-1.5, 1.5), "bvls", tol=1e-15).x
    assert_solved(opt, w, torch.from_numpy(exact), tolerance=1e-6)
    assert opt.last.evaluations + opt.last.hvps < 1500
