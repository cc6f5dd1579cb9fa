"""The preconditioner for many classes: a diagonal or a shared matrix, and each class's most curved rows."""

import io

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_close
from tests.hessian.test_builder import Regression
from torch_optten import OptimalTensorOptimizer
from torch_optten.hessian import blocks
from torch_optten.hessian.detail import EXACT_ROWS, Detail
from torch_optten.precondition import policy
from torch_optten.precondition.factor import block_factor
from torch_optten.precondition.policy import Preconditioning


def probe(n=1200, d=130, classes=12, dtype=torch.float32):
    """Nearly separable classes on correlated features, so that few rows keep any curvature."""
    y = torch.arange(n) % classes
    X = (torch.randn(n, d) + 0.45 * torch.randn(classes, d)[y]) * torch.logspace(0, -1.5, d) @ torch.randn(d, d) + 1
    return X.to(dtype), y


def fit(X, y, batches=1, **options):
    W, b = (X.new_zeros(shape, requires_grad=True) for shape in ((int(y.max()) + 1, X.shape[1]), (int(y.max()) + 1,)))
    opt = OptimalTensorOptimizer([W, b], **{"max_iter": 200} | options)

    def closure():
        opt.zero_grad()
        total = 0.0
        for rows, labels in zip(X.chunk(batches), y.chunk(batches), strict=True):
            loss = F.cross_entropy(F.linear(rows, W, b), labels, reduction="sum") + 0.02 * W.square().sum() / batches
            loss.backward()
            total += loss.detach()
        return total

    opt.step(closure)
    return opt, W, closure


@pytest.mark.parametrize(("detail", "least"), [(Detail.DIAGONAL_FEW_ROWS, 0.7), (Detail.FEW_ROWS, 0.9)])
def test_with_every_row_exact_it_inverts_each_class_s_block(detail, least):
    """A thousandth of each row also stays below, which as a diagonal reaches other directions than the row's."""
    problem = Regression(3, False, n=96, d=130)
    x = 0.02 * torch.randn(problem.shape).flatten()
    built = problem.builder.build(problem.request(x), detail)
    built.layers[0] = built.layers[0]._replace(shift_free=False)
    H = problem.hessian(x).view(3, 131, 3, 131)
    H, factor = torch.block_diag(*(H[k, :, k] for k in range(3))), block_factor(built, 1e-6)
    root = torch.linalg.cholesky(H)
    values = torch.linalg.eigvalsh(root.T @ torch.stack([factor.solve(v) for v in root.T]).T)
    assert values[0] > least and values[-1] < 1.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exact_rows_save_work_and_change_no_answer(dtype, monkeypatch):
    X, y = probe(dtype=dtype)
    opt, W, _ = fit(X, y)
    assert opt.converged and "rows for each output" in opt.report()
    monkeypatch.setattr(blocks, "MOST_ROWS", 0.0)
    plain, V, _ = fit(X, y)
    assert plain.converged and opt.last.hvps + opt.last.evaluations < 0.7 * (plain.last.hvps + plain.last.evaluations)
    assert_close(W, V, 1e-2 if dtype is torch.float32 else 1e-5)


def test_exact_rows_are_bought_once_the_work_has_earned_them():
    problem = Regression(20, False, n=1500, d=200)
    start = problem.request(x := torch.zeros(problem.shape).flatten())
    policy, offers = problem.policy(x), problem.builder.offers(start, 0.0)
    policy.for_step(start, 0)
    assert policy.memory.detail == Detail.SHARED
    later = problem.request(-0.02 * start.point.grad.sign())
    policy.for_step(later, int(offers[Detail.FEW_ROWS].price / 2))
    assert policy.memory.detail == Detail.SHARED
    policy.for_verdict(later, int(offers[Detail.FEW_ROWS].price * 2 / 3))
    assert policy.memory.detail == Detail.FEW_ROWS


@pytest.mark.parametrize("classes", [4, 10])
def test_a_wide_table_gets_its_rows_over_a_diagonal(classes, monkeypatch):
    X, y = probe(1500, 1100, classes)
    opt, W, _ = fit(X, y)
    assert opt.converged and "diagonal, and" in opt.report()
    monkeypatch.setattr(blocks, "MOST_ROWS", 0.0)
    plain, V, _ = fit(X, y)
    assert opt.last.hvps + opt.last.evaluations < plain.last.hvps + plain.last.evaluations
    assert_close(W, V, 1e-2)


@pytest.mark.parametrize(("classes", "columns"), [(20, 200), (6, 400)])
def test_no_rows_are_bought_where_the_penalty_gives_nearly_all_the_curvature(classes, columns, monkeypatch):
    problem = Regression(classes, False, n=1500, d=columns)
    problem.objective.ridge.fill_(100.0)
    start, found = problem.request(x := torch.zeros(problem.shape).flatten()), []
    for level in (policy.DATA_MATTER, 1e-300):
        monkeypatch.setattr(policy, "DATA_MATTER", level)
        rules = problem.policy(x)
        for work in (0, 30):
            rules.for_step(start, work)
        found.append(EXACT_ROWS[Detail(rules.memory.detail)])
    assert found[0] == 0 < found[1]


@pytest.mark.parametrize(("work", "drift", "kept"), [(0, 1.5, True), (0, 3, False), (500, 3, True), (500, 5, False)])
def test_a_verdict_keeps_exact_rows_over_a_larger_drift(work, drift, kept, monkeypatch):
    problem = Regression(20, False, n=1500, d=200)
    request = problem.request(x := torch.zeros(problem.shape).flatten())
    offers = {d: o for d, o in problem.builder.offers(request, 0.0).items() if d <= Detail.FEW_ROWS}
    monkeypatch.setattr(problem.builder, "offers", lambda *_: offers)
    rules = problem.policy(x)
    rules.for_verdict(request, work)
    factor, moved = rules.memory.factor, x.clone()
    moved[0] = drift  # one class's intercept
    rules.for_verdict(problem.request(moved))
    assert (rules.memory.factor is factor) == kept


def test_a_new_shared_factor_replaces_the_pairs_from_before_it(monkeypatch):
    X, y = probe()
    opt, kept = fit(X, y)[0], Preconditioning._preconditioner
    monkeypatch.setattr(Preconditioning, "_preconditioner", lambda *given: kept(*given)._replace(current=False))
    stale = fit(X, y)[0]
    assert opt.converged and opt.last.hvps + opt.last.evaluations < 0.95 * (stale.last.hvps + stale.last.evaluations)


def test_batches_each_give_their_share_of_the_rows():
    X, y = probe(dtype=torch.float64)
    (opt, W, _), (_, V, _) = fit(X, y, batches=3, engine="autograd"), fit(X, y)
    assert opt.converged
    assert_close(W, V, 1e-5)


def test_a_run_with_exact_rows_resumes_bit_for_bit():
    X, y = probe()
    opt, W, closure = fit(X, y, max_iter=4)
    assert "rows for each output" in opt.report() and not opt.converged
    parameters = opt.param_groups[0]["params"]
    torch.save(opt.state_dict(), stored := io.BytesIO())
    before = [p.detach().clone() for p in parameters]
    opt.step(closure)
    expected = W.detach().clone()
    for p, value in zip(parameters, before, strict=True):
        p.data.copy_(value)
    opt.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    opt.step(closure)
    assert torch.equal(W, expected)


def test_a_thousand_classes_get_no_more_than_the_budget():
    problem = Regression(1000, False, n=1500, d=1024)
    offers = problem.builder.offers(problem.request(x := torch.zeros(problem.shape).flatten()), 0.0)
    assert max(offers) is Detail.SHARED
    part = block_factor(problem.builder.build(problem.request(x), Detail.SHARED), 1e-6).parts[0].factor
    assert sum(t.nbytes for t in vars(part).values() if t is not None) < 2**29 / 10
