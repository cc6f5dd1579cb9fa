"""Models that are not a plain regression get their structure, the fitting factor, and the right answer."""

import copy

import pytest
import torch
import torch.nn.functional as F

from tests.driver.test_checkpoint import saved
from tests.helpers import assert_solved, data, fit, minimiser, zeros
from torch_optten import OptimalTensorOptimizer
from torch_optten.methods.verdict import not_convex


def ratings(dtype=torch.float64, players=400):
    """Each player meets near neighbours, so the Hessian is a narrow band."""
    a = torch.arange(players - 3).repeat(6)
    b = a + torch.randint(1, 4, a.shape)
    won = torch.rand(a.shape) < 0.5
    winner, loser = torch.where(won, a, b), torch.where(won, b, a)
    return [(players,)], lambda r: -F.logsigmoid(r[winner] - r[loser]).sum() + 1e-3 * r.square().sum()


def strengths(dtype=torch.float64):
    """The same model, with the exponential taken before the index."""
    winner = torch.arange(297).repeat(4)
    loser = winner + torch.randint(1, 4, winner.shape)
    winner, loser = torch.cat([winner, loser[::2]]), torch.cat([loser, winner[::2]])

    def loss(r):
        worth = r.exp()
        return -(worth[winner] / (worth[winner] + worth[loser])).log().sum() + 1e-3 * r.square().sum()

    return [(300,)], loss


def tree(dtype=torch.float64):
    """Values on a binary tree. No ordering makes its band narrow, but its factor has no fill."""
    child, y = torch.arange(1, 2000), torch.randn(2000, dtype=dtype)
    return [(2000,)], lambda u: 300 * (u[child] - u[(child - 1) // 2]).square().sum() + (u - y).cosh().sum()


def thresholds(dtype=torch.float64):
    X, y = data(n=300, d=6, classes=4)
    X, above = (X * torch.logspace(0, 2, 6) + 3).to(dtype), (y[:, None] > torch.arange(3)).to(dtype)
    return [(6,), (3,)], lambda w, c: F.binary_cross_entropy_with_logits((X @ w)[:, None] - c, above)


def margins(dtype=torch.float64):
    """A loss by hand that couples the outputs of each row."""
    X, y = data(n=200, d=5, classes=3)
    X = (X + 2).to(dtype)

    def loss(W):
        z = X @ W
        return (1 + (z - z.gather(1, y[:, None])).exp().sum(1).square()).log().mean() + 1e-3 * W.square().sum()

    return [(5, 3)], loss


def level(dtype=torch.float64):
    y = torch.randn(200, dtype=dtype).cumsum(0) / 10
    return [(200,)], lambda change: (change.cumsum(0) - y).cosh().sum() + 30 * change.square().sum()


def sparse_differences(dtype=torch.float64):
    D, y = torch.eye(600, dtype=dtype).diff(dim=0).to_sparse(), torch.randn(600, dtype=dtype)
    return [(600,)], lambda u: 300 * (D @ u).square().sum() + (u - y).cosh().sum()


def dense_laplacian(dtype=torch.float64):
    """A banded matrix that is stored dense, in a quadratic form."""
    D, y = torch.eye(600, dtype=dtype).diff(dim=0), torch.randn(600, dtype=dtype)
    laplacian = D.T @ D
    return [(600,)], lambda u: 300 * u @ laplacian @ u + (u - y).cosh().sum()


def state_space(dtype=torch.float64):
    """A small matrix meets each of many states."""
    move, y = torch.tensor([[1, 0.1], [0, 0.9]], dtype=dtype), torch.randn(300, dtype=dtype)
    return [(300, 2)], lambda x: 50 * (x[1:] - x[:-1] @ move.T).square().sum() + (x[:, 0] - y).cosh().sum()


FACTORS = {ratings: "banded", strengths: "banded", tree: "sparse", thresholds: "dense", margins: "", level: ""}
FACTORS |= dict.fromkeys([sparse_differences, dense_laplacian, state_space], "banded")


def tensor_bytes(item):
    if isinstance(item, dict | list):
        return sum(map(tensor_bytes, item.values() if isinstance(item, dict) else item))
    return item.nbytes if isinstance(item, torch.Tensor) else 0


def solved(model, dtype=torch.float64, **options):
    torch.manual_seed(0)
    shapes, loss = model(dtype)
    tensors = [zeros(shape, dtype=dtype) for shape in shapes]
    return fit(tensors, lambda: loss(*tensors), **options), tensors, loss


@pytest.mark.parametrize("model", FACTORS)
def test_the_structure_gives_the_minimum_in_a_fraction_of_the_work(model):
    opt, tensors, loss = solved(model)
    plain, others, _ = solved(model, engine="replay", precondition=False, steps=100)
    for own, other in zip(tensors, others, strict=True):
        assert_solved(opt, own, other, "linear", 1e-6)
    assert max(grad.abs().max() for grad in torch.autograd.grad(loss(*tensors), tensors)) < 1e-7
    assert not FACTORS[model] or f"a {FACTORS[model]} factor of the whole Hessian" in opt.report()
    work = lambda run: run.last.hvps + run.last.evaluations
    assert not FACTORS[model] or work(opt) < 0.7 * work(plain)


@pytest.mark.parametrize("model", [ratings, thresholds, margins])
def test_float32_reaches_the_same_point(model):
    opt, tensors, _ = solved(model, torch.float32)
    for own, exact in zip(tensors, solved(model)[1], strict=True):
        assert_solved(opt, own, exact, "linear", 1e-2)


@pytest.mark.parametrize("model", FACTORS)
@pytest.mark.parametrize("budget", [4e5, 4e6])
def test_a_small_budget_gets_a_cheaper_preconditioner_and_the_same_answer(model, budget):
    opt, tensors, _ = solved(model, memory_budget=budget, steps=100)
    for own, exact in zip(tensors, solved(model)[1], strict=True):
        assert_solved(opt, own, exact, tolerance=1e-6)
    assert tensor_bytes(opt.state_dict()["torch_optten"]["learnt"]) <= budget


@pytest.mark.parametrize("model", FACTORS)
@pytest.mark.parametrize("options", [{}, {"precondition": False}])
def test_a_run_resumed_at_every_iteration_has_the_same_bits(model, options):
    whole, expected, loss = solved(model, max_iter=12, steps=1, **options)
    tensors = [torch.zeros_like(p, requires_grad=True) for p in expected]
    opt = OptimalTensorOptimizer(tensors, max_iter=1, **options)
    for _ in range(12):
        opt.step(lambda tensors=tensors: loss(*tensors))
        state, tensors = saved(opt.state_dict()), copy.deepcopy(tensors)
        opt = OptimalTensorOptimizer(tensors)
        opt.load_state_dict(state)
    assert all(map(torch.equal, tensors, expected)) and opt.last.hvps == whole.last.hvps


SCALES = torch.tensor([0.5, 1.0, 2.0, 0.0], dtype=torch.float64)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda w: 0.3 * w @ w,
        lambda w: (w * (w / 4)).sum(),
        lambda w: (SCALES * w) @ w,
        lambda w: (-w * (w / -(SCALES + 1))).mean(),
    ],
)
def test_two_multiples_of_the_parameters_make_a_ridge(penalty):
    (X, y), w = data(d=4), zeros(4)
    loss = lambda w: F.binary_cross_entropy_with_logits(X @ w, y.double()) + penalty(w)
    opt = fit([w], lambda: loss(w))
    assert_solved(opt, w, minimiser(loss, w), "linear")
    assert "a sum of squares of parameters" in opt.report() and "no closed form" not in opt.report()


@pytest.mark.parametrize("penalty", [lambda w: -0.1 * w @ w, lambda w: ((SCALES - 1) * w) @ w, lambda w: w.flip(0) @ w])
def test_a_product_that_is_not_convex_is_no_ridge(penalty):
    y, w = torch.randn(4), zeros(4)
    loss = lambda w: 3 * (w - y).square().sum() + penalty(w)
    opt = fit([w], lambda: loss(w))
    assert_solved(opt, w, minimiser(loss, w), "linear")
    assert "a sum of squares of parameters" not in opt.report()


def test_a_loss_by_hand_whose_terms_are_convex_needs_no_search_for_a_saddle():
    (X, y), w = data(n=400, d=40), zeros(40)
    loss = lambda w: (X @ w / 4 - y).cosh().mean()
    opt = fit([w], lambda: loss(w))
    assert_solved(opt, w, minimiser(loss, w), "linear")
    assert opt.last.hvps < not_convex.SADDLE_PRODUCTS


@pytest.mark.parametrize(
    "loss",
    [
        lambda w: (w.square() - 1).square().sum(),
        lambda w: (w[:20] ** 4 + w[20:] ** 4 - 4 * w[:20] * w[20:]).exp().sum(),
        lambda w: (w.view(20, 2).prod(1) - 1).cosh().sum() + (w.square() - 1).pow(3).relu().sum(),
    ],
)
def test_a_saddle_of_a_term_with_known_blocks_is_left(loss):
    w = zeros(40)
    opt = fit([w], lambda: loss(w))
    assert opt.last.loss < loss(torch.zeros(40)) - 1 and opt.gap_bound(10) == torch.inf


def test_a_sharp_maximum_is_not_slower_with_its_structure():
    A, b = torch.randn(1500, 100), torch.randn(1500)
    loss = lambda x: 0.02 * torch.logsumexp((A @ x - b) / 0.02, 0)
    x, other = zeros(100), zeros(100)
    opt, plain = fit([x], lambda: loss(x)), fit([other], lambda: loss(other), engine="replay", precondition=False)
    assert_solved(opt, x, other, "linear", 1e-6)
    assert opt.last.evaluations + opt.last.hvps < 0.5 * (plain.last.evaluations + plain.last.hvps)


def test_batches_beyond_the_budget_get_one_dense_factor():
    X, y = data(n=600, d=4)
    group, w, u = torch.randint(5, (600,)), zeros(4), zeros(5)
    part = lambda w, u, rows: F.binary_cross_entropy_with_logits(X[rows] @ w + u[group[rows]], y[rows])

    def closure():
        for rows in torch.arange(600).split(100):
            (part(w, u, rows) / 6).backward()

    opt = OptimalTensorOptimizer([w, u], memory_budget=30_000)
    opt.step(closure)
    assert_solved(opt, torch.cat([w, u]), minimiser(lambda x: part(x[:4], x[4:], ...), torch.zeros(9)), "streaming")
    assert "a dense factor" in opt.report()


def test_complex_parameters_beside_a_real_structure():
    (X, y), c = data(), torch.randn(3, dtype=torch.complex128)
    w, z = zeros(5), zeros(3, dtype=torch.complex128)
    real = lambda w: F.binary_cross_entropy_with_logits(X @ w, y)
    opt = fit([w, z], lambda: real(w) + (z - c).abs().square().sum())
    assert_solved(opt, w, minimiser(real, w))
    assert_solved(opt, z, c)


def test_the_report_names_the_operation_and_the_line_that_ended_the_structure():
    (X, y), w = data(), zeros(5)
    opt = OptimalTensorOptimizer([w])
    assert opt.report() == "No step has been taken."
    loss = lambda: torch.special.erfc((2 * y - 1) * (X @ w) / 4).square().mean() + w.square().sum()
    opt.step(loss)
    report = opt.report()
    assert f"Status: converged ({opt.reason})" in report and "Engine: linear" in report
    assert f"`erfc` at test_models.py:{loss.__code__.co_firstlineno}" in report
    assert "a linear layer (200 rows, 5 columns" in report and f"{opt.last.hvps} Hessian-vector products" in report
    assert "finding the structure" in report
