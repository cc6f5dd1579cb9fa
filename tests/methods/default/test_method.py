"""The default method keeps the invariant, and its safeguard keeps the schedule."""

import math

import pytest
import torch

from tests.helpers import assert_close, data, minimiser
from tests.theory import Known, known, trace
from torch_optten import OptimalTensorOptimizer, constants
from torch_optten.engines.oracle import EngineOracle
from torch_optten.methods.default import method
from torch_optten.methods.default.method import DefaultMethod
from torch_optten.methods.ending import Outcome
from torch_optten.methods.paper import schedule

CASES = [("chain", 2), ("chain", 3), ("logistic", 2), ("logistic", 3), ("logistic", 4)]


def check_invariant(problem, rows):
    """For the minimiser, and for other points u near and far."""
    x0 = rows[0][0]
    points = [problem.solution + scale * torch.randn_like(x0) for scale in (0, 1e-3, 0.1, 1, 10)] + [x0]
    for x, x_f, record in rows[1:]:
        for u in [*points, x_f]:
            left = record.beta * (problem.f(x_f) - problem.f(u)) + (x - u).square().sum() / 2
            rounding = 1e-14 * (1 + record.beta * abs(record.loss))
            assert left <= (x0 - u).square().sum() / 2 + rounding


def B(problem, k):
    p = problem.order
    return constants.optimal_eta(p, problem.L, problem.R) * sum(i ** ((3 * p - 1) / 2) for i in range(1, k + 1))


@pytest.fixture
def useless_shortcut(monkeypatch):
    monkeypatch.setattr(DefaultMethod, "_shortcut", lambda self, oracle: useless(self, oracle))

    def useless(self, oracle):
        oracle.expand(self.state.x_f)  # it still costs its oracle call
        return Outcome(self.state.x_f)


@pytest.mark.parametrize(("name", "p"), CASES)
@pytest.mark.parametrize("start", [0.0, 3.0, -20.0])
def test_the_invariant_holds_at_every_iteration(name, p, start):
    problem = known(name, p)
    opt, rows = trace(OptimalTensorOptimizer, problem, 100, torch.full_like(problem.solution, start), order=p)
    check_invariant(problem, rows)
    radius = (problem.solution - start).norm().item()
    assert opt.converged and problem.gap(rows[-1][1]) <= max(opt.gap_bound(radius), 1e-15) < 1e-6


def test_the_safeguard_runs_with_estimated_constants_when_beta_falls_behind(monkeypatch):
    monkeypatch.setattr(DefaultMethod, "_rationed", False)
    monkeypatch.setattr(EngineOracle, "max_pairs", lambda self, x: 0)  # so that there are many iterations
    monkeypatch.setattr(DefaultMethod, "_absorb", lambda self, oracle, outcome: self.state._replace(x_f=outcome.point))
    A, b = data(n=40, d=6)
    f = lambda x: 0.01 * ((A @ x - b) / 0.01).logsumexp(0)
    problem = Known(f, 2, math.nan, minimiser(f, torch.zeros(6)))
    opt, rows = trace(OptimalTensorOptimizer, problem, 100, torch.ones(6))
    check_invariant(problem, rows)
    assert opt.converged and sum(record.kind == "safeguard" for *_, record in rows[1:]) > 3
    assert all(record.beta >= record.schedule * (1 - 1e-12) for *_, record in rows[1:-2])
    first = [record.kind for *_, record in rows[1:]].index("safeguard")  # until then the loss looks linear
    assert all(record.schedule > 0 for *_, record in rows[1 + first : -2])


def test_with_estimated_constants_the_safeguard_keeps_to_its_share_of_the_work(monkeypatch):
    """The shortcuts here are short gradient steps that earn no beta, so the schedule is always ahead."""
    spent, safeguard = [], DefaultMethod._safeguard

    def crawl(self, oracle):
        point = self.state.x_f
        ends = [oracle.evaluate(point.x - t * point.grad) for t in (1e-6, 1e-5, 1e-4, 1e-3)]
        best = min(ends, key=lambda end: end.loss)
        return Outcome(best, decrease=point.loss - best.loss, ratio=1.0)

    def counted(self, oracle, done):
        before, done = oracle.work, safeguard(self, oracle, done)
        spent.append(oracle.work - before)
        return done

    monkeypatch.setattr(DefaultMethod, "_shortcut", crawl)
    monkeypatch.setattr(DefaultMethod, "_absorb", lambda self, oracle, outcome: self.state._replace(x_f=outcome.point))
    monkeypatch.setattr(DefaultMethod, "_safeguard", counted)
    problem = known("chain", 2)
    _, rows = trace(OptimalTensorOptimizer, problem, 400)
    check_invariant(problem, rows)
    assert sum(record.kind == "safeguard" for *_, record in rows[1:]) > 3
    assert sum(spent) <= method.SAFEGUARD_SHARE * 4 * 400 + max(spent)
    assert all(record.beta >= record.schedule * (1 - 1e-12) for *_, record in rows[1:])


@pytest.mark.parametrize(("name", "p"), CASES)
def test_with_true_constants_beta_keeps_to_the_schedule(name, p):
    problem = known(name, p)
    opt, rows = trace(OptimalTensorOptimizer, problem, 100, order=p, lipschitz=problem.L, radius=problem.R)
    assert opt.converged
    for _, _, record in rows[1:]:
        assert record.schedule == pytest.approx(B(problem, record.iteration))
        assert record.beta >= record.schedule and record.oracle_calls <= 3 * record.iteration + 1


@pytest.mark.parametrize(("name", "p"), CASES)
def test_the_safeguard_alone_keeps_the_schedule_within_3k_plus_1_calls(name, p, useless_shortcut):
    problem = known(name, p)
    _, rows = trace(OptimalTensorOptimizer, problem, 40, order=p, lipschitz=problem.L, radius=problem.R)
    assert len(rows) == 41
    check_invariant(problem, rows)
    for _, x_f, record in rows[1:]:
        assert record.kind == "safeguard" and record.beta == pytest.approx(B(problem, record.iteration))
        assert record.oracle_calls <= 3 * record.iteration + 1
        assert problem.gap(x_f) <= problem.R**2 / (2 * record.beta)


def test_a_quadratic_needs_no_safeguard():
    A, b = data(n=20, d=5)
    problem = Known(lambda x: (A @ x - b).square().sum(), 2, 0, torch.linalg.lstsq(A, b[:, None]).solution[:, 0])
    opt, rows = trace(OptimalTensorOptimizer, problem, 20)
    assert opt.converged and {(record.kind, record.schedule) for *_, record in rows[1:]} == {("shortcut", 0)}
    assert_close(rows[-1][1], problem.solution, 1e-10)


@pytest.mark.parametrize("p", [2, 3, 6])
@pytest.mark.parametrize("k", [0, 63, 64, 5000])
def test_the_schedule_is_the_sum_of_the_etas(p, k):
    expected = math.fsum((1 + i) ** ((3 * p - 1) / 2) for i in range(k + 1))
    assert schedule.scheduled_beta(0.3, p, k) == pytest.approx(0.3 * expected, rel=1e-12)
