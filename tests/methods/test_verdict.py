"""`converged` means that every parameter is right. Any other end says why, and a right fit is not doubted."""

import contextlib

import models
import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from tests import generated_problems
from tests.generated_problems import Verdict
from tests.helpers import assert_close, assert_solved, closure_of, data, fit, logistic, minimiser, zeros
from torch_optten import OptimalTensorOptimizer, Status

WAYS = {"linear": {}, "replay": {"engine": "replay"}, "unpreconditioned": {"precondition": False}}
ways = pytest.mark.parametrize("options", WAYS.values(), ids=WAYS)
dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
bce = F.binary_cross_entropy_with_logits


def regress(X, y, criterion, penalty=0.0, outputs=1, **options):
    W, b = zeros(outputs, X.shape[1], dtype=X.dtype), zeros(outputs, dtype=X.dtype)
    loss = lambda: criterion(F.linear(X, W, b).squeeze(1), y) + penalty * W.square().sum()
    return fit([W, b], loss, **options), W.detach().squeeze(0), b.detach()


def exact_logistic(X, y, penalty=0.0):
    """The weights, and then the intercept."""
    return minimiser(
        lambda v: bce(X @ v[:-1] + v[-1], y) + penalty * v[:-1].square().sum(), torch.zeros(X.shape[1] + 1)
    )


@dtypes
@pytest.mark.parametrize("engine", ["replay", "autograd"])
@pytest.mark.parametrize("shape", [(30,), (12, 12)], ids=["chain", "membrane"])
def test_a_load_on_a_free_body_is_unbounded(shape, engine, dtype):
    u = zeros(*shape, dtype=dtype)
    loss = lambda: sum(u.diff(dim=dim).square().sum() for dim in range(u.dim())) - 0.1 * u[5].sum()
    assert fit([u], loss, engine=engine).status is Status.UNBOUNDED


@ways
@pytest.mark.parametrize("large", [1e6, 1e12])
def test_a_small_group_beside_a_huge_one_gets_its_own_rate(options, large):
    group = torch.arange(300) % 3
    y = torch.poisson(torch.tensor([large, 0.1, 3])[group])
    means = y.view(-1, 3).mean(0)
    opt, w, _ = regress(torch.eye(3)[group][:, 1:], y, F.poisson_nll_loss, **options)
    assert_solved(opt, w, (means[1:] / means[0]).log(), tolerance=1e-6)


@ways
@pytest.mark.parametrize("penalty", [0.0, 1e-3])
@pytest.mark.parametrize("value", [1e13, 1e20, 9.97e36])
def test_one_huge_value_does_not_erase_its_feature(options, penalty, value):
    X, y = data(d=3)
    expected = exact_logistic(X[1:], y[1:], penalty * 200 / 199)  # the first row has no loss at the minimum
    X[0, 0], y[0] = value * expected[0].sign(), 1
    opt, w, _ = regress(X, y, bce, penalty, **options)
    assert_solved(opt, w, expected[:-1], tolerance=1e-6)


@ways
def test_one_huge_value_on_the_wrong_side_holds_its_weight_at_zero(options):
    X, y = data(d=3)
    sign, expected = exact_logistic(X[1:], y[1:])[0].sign(), exact_logistic(X[1:, 1:], y[1:])
    X[0, 0], y[0] = -1e13 * sign, 1
    opt, w, _ = regress(X, y, bce, **options)
    assert_solved(opt, w, F.pad(expected[:-1], (1, 0)), tolerance=1e-6)


@ways
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_year_and_its_square_in_float32(options, seed):
    torch.manual_seed(seed)
    year = torch.randint(1990, 2021, (1000,)).double()
    t = (year - 2005) / 10
    y = torch.bernoulli((0.5 * t - t * t + 0.5).sigmoid())
    expected = exact_logistic(torch.stack([t, t * t], 1), y)
    opt, w, _ = regress(torch.stack([year, year * year], 1).float(), y.float(), bce, **options)
    assert opt.converged or (opt.status is Status.STALLED and "collinear" in opt.reason)
    assert w[1].item() * 100 == pytest.approx(expected[1].item(), rel=0.01 if opt.converged else 0.1)


@ways
@pytest.mark.parametrize("offset", [1e7, 1e9, 1e14, 1e15])
def test_a_spread_far_below_its_offset_is_fitted_or_flagged(options, offset):
    X, y = data(n=500, d=3)
    X[:, 0] = (300 * X[:, 0]).round()
    opt, w, _ = regress(X + torch.tensor([offset, 0, 0]), y, bce, **options)
    if offset < 1e10 or opt.converged:
        assert_solved(opt, w / exact_logistic(X, y)[:-1], torch.ones(3), tolerance=1e-5)
    else:
        assert opt.status is Status.STALLED and "Centre" in opt.reason


@ways
@pytest.mark.parametrize(
    ("scale", "offset", "penalty"), [(1e9, 0, 1e-3), (3e7, 1.7e9, 1e-3), (1, 0, 1e-18), (1, 0, 1e-45)]
)
def test_softmax_weights_stay_centred_where_the_penalty_is_negligible(options, scale, offset, penalty):
    X, y = data(n=300, d=2, classes=3)
    units = torch.tensor([scale, 1.0])
    opt, W, _ = regress(X * units + torch.tensor([offset, 0]), y, F.cross_entropy, penalty, 3, **options)
    loss = lambda V: F.cross_entropy(F.linear(X, V[:, 1:], V[:, 0]), y) + penalty * (V[:, 1:] / units).square().sum()
    expected = minimiser(loss, torch.zeros(3, 3))[:, 1:]
    assert_solved(opt, W * units, expected - expected.mean(0), tolerance=1e-5)
    assert options or (W * units).mean(0).abs().max() < 1e-7


@ways
@dtypes
@pytest.mark.parametrize("family", ["poisson", "binary", "softmax"])
def test_redundant_columns_do_not_drift(options, dtype, family):
    for _ in range(4):
        x = torch.randn(300, 1)
        levels = [torch.eye(count)[torch.randint(count, (300,))] for count in (3, 5)]
        X = torch.cat([*levels, torch.ones(300, 1), x], 1).to(dtype)
        y, criterion, outputs = {
            "poisson": (torch.poisson((x[:, 0] / 2).exp()).to(dtype), F.poisson_nll_loss, 1),
            "binary": (torch.bernoulli(x[:, 0].sigmoid()).to(dtype), bce, 1),
            "softmax": (torch.multinomial((x * torch.tensor([-1, 0, 1])).softmax(1), 1)[:, 0], F.cross_entropy, 3),
        }[family]
        opt, W, b = regress(X, y, criterion, 0.0, outputs, **options)
        assert opt.converged and W.abs().max() < 2 and b.abs().max() < 2


def separable(kind, dtype):
    X, y = data(classes=3 if kind == "softmax" else 2)
    group = torch.arange(200) % 4 == 0
    if kind == "softmax":
        return X.to(dtype), X[:, :3].argmax(1), F.cross_entropy, 3
    if kind == "complete":
        return X.to(dtype), (X.sum(1) > 0).to(dtype), bce, 1
    X[:, 0] = ~group if kind == "baseline" else group
    return X.to(dtype), y.masked_fill(group, 0).to(dtype), F.poisson_nll_loss if kind == "counts" else bce, 1


@ways
@dtypes
@pytest.mark.parametrize("kind", ["complete", "softmax", "group", "baseline", "counts"])
def test_separation_is_named_and_ends_promptly(options, dtype, kind):
    X, y, criterion, outputs = separable(kind, dtype)
    opt, *_ = regress(X, y, criterion, 0.0, outputs, **options)
    assert opt.status is Status.STALLED and "no minimum" in opt.reason and "separate" in opt.reason
    W, b = zeros(outputs, 5, dtype=dtype), zeros(outputs, dtype=dtype)
    peer = torch.optim.LBFGS([W, b], max_iter=1000, line_search_fn="strong_wolfe")
    loss = lambda: criterion(F.linear(X, W, b).squeeze(1), y)
    peer.step(closure_of(peer, loss))
    assert opt.last.loss <= loss().item() + (1e-7 if dtype is torch.float64 else 1e-4)
    if not options:  # without a preconditioner, a solve takes more products
        assert opt.last.evaluations + opt.last.hvps <= 2 * peer.state[W]["func_evals"]


@ways
@pytest.mark.parametrize("kind", ["complete", "group", "baseline"])
@pytest.mark.parametrize("penalty", [1e-6, 1e-10])
def test_a_small_penalty_gives_separable_data_a_minimum(options, kind, penalty):
    X, y, *_ = separable(kind, torch.float64)
    opt, w, b = regress(X, y, bce, penalty, **options)
    loss = lambda v: (
        F.softplus((1 - 2 * y) * (X @ v[:-1] + v[-1]), threshold=700).mean() + penalty * v[:-1].square().sum()
    )
    found = torch.cat([w, b])
    newton = torch.linalg.solve(torch.autograd.functional.hessian(loss, found), torch.func.grad(loss)(found))
    assert_solved(opt, found, found - newton, tolerance=1e-5)


def test_a_squared_hinge_on_separable_data_has_a_minimum():
    X, y, *_ = separable("complete", torch.float64)
    opt, *_ = regress(X, 2 * y - 1, lambda z, sign: (1 - sign * z).relu().square().mean())
    assert opt.converged and opt.last.loss < 1e-20


@pytest.mark.parametrize("seed", range(2))
def test_a_start_on_the_kink_of_a_norm_is_left(seed):
    torch.manual_seed(seed)
    y = torch.randint(10, (500,))
    X = F.normalize((torch.randn(10, 8)[y] + torch.randn(500, 8)) @ torch.randn(8, 64)).float()
    ends = []
    for kind in (torch.optim.LBFGS, OptimalTensorOptimizer):
        W, b = zeros(10, 64, dtype=torch.float32), zeros(10, dtype=torch.float32)
        opt = kind([W, b], max_iter=1000, line_search_fn="strong_wolfe")
        closure = closure_of(opt, lambda W=W, b=b: F.cross_entropy(F.linear(X, W, b), y) + 0.05 * W.norm())
        opt.step(closure)
        ends.append(closure().item())
    assert opt.converged and ends[1] <= ends[0] + 1e-5


def test_a_gradient_tolerance_of_zero_does_not_prevent_convergence():
    X, y = data()
    opt, w, _ = regress(X, y, bce, steps=1, max_iter=500, tolerance_grad=0, tolerance_change=2.0**-52)
    assert_solved(opt, w, exact_logistic(X, y)[:-1])


class TF32(TorchDispatchMode):
    """Rounds the factors of float32 matrix products to ten bits of mantissa."""

    FACTORS = {"mm": 0, "bmm": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1}  # where the two start among the arguments

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        first, args = self.FACTORS.get(func.overloadpacket.__name__), list(args)
        if first is not None and args[first].dtype is torch.float32:
            for i in (first, first + 1):
                args[i] = ((args[i].contiguous().view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def tf32_allowed():
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("options", [*WAYS.values(), {"engine": "autograd"}], ids=[*WAYS, "autograd"])
@pytest.mark.parametrize("sharpness", [1, 4])
def test_tf32_products_converge_to_their_own_accuracy(options, sharpness):
    X = torch.randn(500, 8) + 1
    y = torch.multinomial((sharpness * (X - 1) @ torch.randn(8, 3) / 2).softmax(1), 1)[:, 0]
    loss = lambda V: F.cross_entropy(F.linear(X, V[:, 1:], V[:, 0]), y) + 1e-4 * V[:, 1:].square().sum()
    with tf32_allowed(), TF32():
        opt, W, _ = regress(X.float(), y, F.cross_entropy, 1e-4, 3, **options)
    assert_solved(opt, W - W.mean(0), minimiser(loss, torch.zeros(3, 9))[:, 1:], options.get("engine", "linear"), 1e-2)


def test_allowing_tf32_on_a_device_without_it_costs_no_accuracy():
    (X, y), w = data(), zeros(5, dtype=torch.float32)
    with tf32_allowed():
        fit([w], lambda: logistic(X.float(), y.float())(w))
    assert_close(w, minimiser(logistic(X, y), torch.zeros(5)), 1e-5)


@ways
def test_the_plateau_of_a_squared_hinge_is_a_minimum(options):
    """A group with one label only: beyond the margin its weight is free, and its slope does not merely fade."""
    X, y = data(d=3)
    X[:, 0] = (torch.arange(200) < 20).double()
    y[:20] = 1
    hinge = lambda z, y: (1 - (2 * y - 1) * z).relu().square().mean()
    opt, w, b = regress(X, y, hinge, **options)
    expected = minimiser(lambda v: hinge(X[20:, 1:] @ v[:-1] + v[-1], y[20:]), torch.zeros(3))
    assert_solved(opt, torch.cat([w[1:], b]), expected, tolerance=1e-6)


@pytest.mark.skipif(not generated_problems.EXTENDED, reason="NumPy has no extended precision here")
@pytest.mark.parametrize("seed", [*range(60), 112, 883, 1219, 3488, 20771, 20863, 20869, 22000, 22640, 22920, 24767])
def test_a_generated_problem_gets_a_true_verdict(seed):
    problem = generated_problems.generate(seed)
    verdict, error = generated_problems.judge(problem, *generated_problems.fit(problem))
    assert verdict in (Verdict.RIGHT, Verdict.NO_MINIMUM), (verdict, error, problem.traits)


@pytest.mark.skipif(not generated_problems.EXTENDED, reason="NumPy has no extended precision here")
def test_a_factor_that_has_lost_an_outlier_s_curvature_confirms_nothing():
    """Under it, one stiff direction hides a plateau. Only rounding decides whether the run finds the way across."""
    problem = generated_problems.generate(301272)
    assert generated_problems.judge(problem, *generated_problems.fit(problem))[0] in (Verdict.RIGHT, Verdict.FLAGGED)


@pytest.mark.skipif(not generated_problems.EXTENDED, reason="NumPy has no extended precision here")
def test_a_penalty_that_pulls_freely_across_a_plateau_is_not_at_its_minimum():
    """A group of zero counts has lost all its curvature, and only the penalty would raise it again."""
    problem = generated_problems.generate(733085)
    assert generated_problems.judge(problem, *generated_problems.fit(problem))[0] in (Verdict.RIGHT, Verdict.FLAGGED)


def test_redundant_columns_do_not_drift_over_many_rows_of_like_curvature():
    """The rounding of their Gram matrix adds up, and must not pass for curvature."""
    start, loss = models.huber(torch.float64)  # 54,000 rows, and every level of three categories
    w, b = (p.requires_grad_() for p in start)
    opt = fit([w, b], lambda: loss(w, b))
    assert opt.converged and opt.last.loss == pytest.approx(models.MINIMA["huber"], rel=1e-14)
    assert opt.last.iteration < 15 and w.abs().max() < 1e5
