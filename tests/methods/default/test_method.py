"""The default method keeps the invariant, and its safeguard keeps the schedule."""

import math

import numpy as np
import pytest
import torch

from tests.helpers import assert_close, data, minimiser
from tests.theory import Known, known, trace
from torch_optten import OptimalTensorOptimizer, Status, constants
from torch_optten.engines.oracle import EngineOracle
from torch_optten.methods.default.method import DefaultMethod
from torch_optten.methods.ending import Outcome
from torch_optten.methods.paper import schedule
from torch_optten.protocol import OutOfEvaluations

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
    records = []
    for start in (-2.0, -1.0, 0.5, 1.0, 2.0, 3.0):
        opt, rows = trace(OptimalTensorOptimizer, problem, 200, torch.full((6,), start))
        check_invariant(problem, rows)
        assert opt.converged
        own = [record for *_, record in rows[1:-2]]
        first = [record.kind for record in own].index("safeguard")  # until then the loss looks linear
        assert all(record.schedule > 0 for record in own[first:])
        assert start != 1 or all(record.beta >= record.schedule * (1 - 1e-12) for record in own)
        records += own
    behind = [record for record in records if record.beta < record.schedule * (1 - 1e-12)]
    assert sum(record.kind == "safeguard" and record.schedule > 0 for record in records) > 5 * 3
    assert all(record.inner_iterations > 0 for record in behind)  # only where its step was given up


@pytest.fixture
def crawling(monkeypatch):
    """The shortcuts are short gradient steps that earn no beta, so the schedule is always ahead."""

    def crawl(self, oracle):
        point = self.state.x_f
        ends = [oracle.evaluate(point.x - t * point.grad) for t in (1e-6, 1e-5, 1e-4, 1e-3)]
        best = min(ends, key=lambda end: end.loss)
        return Outcome(best, decrease=point.loss - best.loss, ratio=1.0)

    monkeypatch.setattr(DefaultMethod, "_shortcut", crawl)
    monkeypatch.setattr(DefaultMethod, "_absorb", lambda self, oracle, outcome: self.state._replace(x_f=outcome.point))


def safeguard_state(opt):
    return opt.state_dict()["torch_optten"]["method"]["memory"]


def test_a_stalled_shortcut_does_not_bypass_the_safeguards_budget(crawling, monkeypatch):
    crawl = DefaultMethod._shortcut
    monkeypatch.setattr(DefaultMethod, "_shortcut", lambda *args: crawl(*args)._replace(status=Status.STALLED))
    opt, _ = trace(OptimalTensorOptimizer, known("logistic", 2), 5)
    assert opt.status is Status.STALLED and opt.last.hvps == 0 and safeguard_state(opt)["credit"] > 0


@pytest.mark.parametrize("ending", ["interrupted", "failed"])
def test_the_stage_waits_for_a_safeguard_that_succeeds(ending, crawling, monkeypatch):
    tries = []

    def safeguard(self, oracle, done):
        tries.append(self.memory.stage)
        if ending == "interrupted":
            raise OutOfEvaluations
        return done._replace(inner_iterations=1)

    monkeypatch.setattr(DefaultMethod, "_safeguard", safeguard)
    opt, _ = trace(OptimalTensorOptimizer, known("chain", 2), 100)
    assert len(tries) > 3 and set(tries) == {safeguard_state(opt)["stage"]} == {0}


@pytest.mark.parametrize("name", ["chain", "logistic"])
def test_the_estimates_stay_below_the_true_constants(name):
    problem = known(name, 2)
    state = safeguard_state(trace(OptimalTensorOptimizer, problem, 100)[0])
    assert problem.R / 100 < state["radius"] <= problem.R and 0 < state["lipschitz"] < 2 * problem.L


@pytest.mark.parametrize("engine", ["linear", "replay"])
def test_a_shortcut_takes_second_derivatives_at_one_point_even_on_a_plateau(engine):
    X, y = data(d=3)
    X[:, 0], y[:20] = torch.arange(200) < 20, 1
    w, calls = torch.tensor([50.0, 0, 0], requires_grad=True), [0]
    opt = OptimalTensorOptimizer([w], engine=engine, max_iter=1)
    for _ in range(15):
        opt.step(lambda: (1 - (2 * y - 1) * (X @ w)).relu().square().mean())
        calls.append(opt.last.oracle_calls)
    assert opt.converged and max(np.diff(calls)) == 1


def test_with_estimated_constants_the_safeguard_keeps_to_an_eighth_of_the_work(crawling, monkeypatch):
    spent, safeguard = [], DefaultMethod._safeguard

    def counted(self, oracle, done):
        before, done = oracle.work, safeguard(self, oracle, done)
        spent.append(oracle.work - before)
        return done

    monkeypatch.setattr(DefaultMethod, "_safeguard", counted)
    problem = known("chain", 2)
    _, rows = trace(OptimalTensorOptimizer, problem, 400)
    check_invariant(problem, rows)
    assert sum(record.kind == "safeguard" for *_, record in rows[1:]) > 3
    assert sum(spent) <= 4 * 400 / 8 + max(spent)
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
