"""The paper's statements, checked on the iterations above rounding level."""

import functools
import math
from typing import NamedTuple

import pytest
import torch

from tests.helpers import assert_close, minimiser
from tests.theory import algorithm_4, gradient, known, trace
from torch_optten import OptimalTensorOptimizer, constants
from torch_optten.baselines import NearOptimalTensorMethod
from torch_optten.methods.paper import ahpe, extragradient, optimal, schedule

SIGMA = 0.5
ROUNDING = 1e-11  # of the gap
CASES = [("chain", 2), ("chain", 3), ("logistic", 2), ("logistic", 3), ("logistic", 4)]
BOOSTS = [1, 1e4]  # multiples of the paper's eta; the larger makes the inner loop repeat


class Pass(NamedTuple):
    """Iteration k, rebuilt from the states before and after it."""

    beta: float
    lam: float
    alpha: float
    x_g: torch.Tensor
    x_f: torch.Tensor
    T: int
    calls: int


def passes_of(problem, rows):
    found, before = [], 0.0
    for (x, x_f, _), (_, new, record) in zip(rows, rows[1:], strict=False):
        if problem.gap(new) < ROUNDING:
            break
        alpha, before = (record.beta - before) / record.beta, record.beta
        x_g = alpha * x + (1 - alpha) * x_f
        found.append(Pass(before, alpha**2 * before, alpha, x_g, new, record.inner_iterations, record.oracle_calls))
    assert len(found) >= 3
    return found


def printed(name, p, boost=1, iterations=25):
    problem = known(name, p)
    eta = boost * constants.optimal_eta(p, problem.L, problem.R)
    given = {"radius": problem.R} if boost == 1 else {"eta": eta}
    _, rows = trace(OptimalTensorOptimizer, problem, iterations, order=p, shortcuts=False, lipschitz=problem.L, **given)
    return problem, eta, rows


@functools.cache
def passes(name, p, boost):
    """With the distances from x_g to the minimisers of A_lambda."""
    problem, eta, rows = printed(name, p, boost)
    found = passes_of(problem, rows)
    scaled = lambda it: lambda u: min(it.lam, 1) * (problem.f(u) + (u - it.x_g).square().sum() / (2 * it.lam))
    return problem, eta, found, [(it.x_g - minimiser(scaled(it), it.x_f)).norm().item() for it in found]


def check_lemma_1(p, eta, found):
    for k, it in enumerate(found):
        assert it.beta >= 2 * eta / (3 * p + 1) * (k + 1) ** ((3 * p + 1) / 2)
        assert it.lam <= eta * (3 * p + 1) / 2 * (k + 1) ** (3 * (p - 1) / 2)


def check_monteiro_svaiter(problem, found):
    for it in found:
        step = it.x_f - it.x_g
        assert (it.lam * gradient(problem.f, it.x_f) + step).norm() <= SIGMA * step.norm()


def check_energy(problem, found, weight, distances):
    """The shape of Theorems 1 and 3."""
    spent = 0.0
    for it, distance in zip(found, distances, strict=True):
        spent += weight * (distance / it.alpha) ** 2
        assert 2 * it.beta * problem.gap(it.x_f) + spent <= problem.R**2


def check_theorem_1(problem, found):
    check_energy(problem, found, 1 - SIGMA**2, [(it.x_f - it.x_g).norm().item() for it in found])


def check_iterates(name, p, boost, iterations=6):
    problem, eta, rows = printed(name, p, boost, iterations)
    expected = list(algorithm_4(problem.f, rows[0][0], p, problem.L, eta, iterations))
    for (x, x_f, record), (dense_x, dense_x_f, beta, T) in zip(rows[1:], expected, strict=True):
        assert (record.beta, record.inner_iterations) == (pytest.approx(beta, rel=1e-12), T)
        assert_close(x, dense_x, 1e-8)
        assert_close(x_f, dense_x_f, 1e-8)
    return [T for *_, T in expected]


@pytest.mark.parametrize(("name", "p"), CASES)
@pytest.mark.parametrize("boost", BOOSTS)
def test_algorithm_4_and_its_theorems(name, p, boost, subtests):
    problem, eta, found, distances = passes(name, p, boost)
    C, K = constants.C_p(p, problem.L), len(found)
    with subtests.test("Lemma 1"):
        check_lemma_1(p, eta, found)
    with subtests.test("the Monteiro-Svaiter condition"):
        check_monteiro_svaiter(problem, found)
    with subtests.test("Theorem 1"):
        check_theorem_1(problem, found)
    with subtests.test("Theorem 2"):
        assert all((it.lam * C * r ** (p - 1)) ** (2 / p) + 1 >= it.T for it, r in zip(found, distances, strict=True))
    with subtests.test("Theorem 3"):
        check_energy(problem, found, (1 - SIGMA) / (1 + SIGMA), distances)
    with subtests.test("Theorem 4"):  # with the paper's eta, this is 2K + 1
        assert sum(it.T for it in found) == found[-1].calls <= K + (1 + K) * boost ** (2 / p)


@pytest.mark.parametrize(("name", "p"), CASES)
def test_theorem_5_on_its_own_count_of_calls(name, p):
    problem, _, rows = printed(name, p, iterations=120)
    calls, least = 0, problem.gap(rows[0][1])
    for it in passes_of(problem, rows):
        calls += 1 + 2 * it.T  # any epsilon just under the least gap so far needs at least this iteration
        assert calls <= constants.oracle_call_bound(p, problem.L, problem.R, least)
        least = min(least, problem.gap(it.x_f))
    assert least < problem.gap(rows[0][1]) / 10


@pytest.mark.parametrize(("name", "p"), CASES)
def test_algorithm_4_matches_a_dense_version_iterate_by_iterate(name, p):
    assert max(check_iterates(name, p, 1)) == 1
    assert max(check_iterates(name, p, 10 ** (p + 1), 3)) > 1


@pytest.mark.parametrize(("name", "p"), CASES)
def test_algorithm_2_keeps_lambda_in_its_bracket_and_counts_its_search(name, p):
    problem = known(name, p)
    _, rows = trace(NearOptimalTensorMethod, problem, 20, order=p, lipschitz=problem.L)
    found, upper = passes_of(problem, rows), SIGMA * math.factorial(p) / ((2 * p + 1) * problem.L)
    for it in found:
        assert upper / 2 <= it.lam * (it.x_f - it.x_g).norm() ** (p - 1) <= upper
    check_monteiro_svaiter(problem, found)
    check_theorem_1(problem, found)
    searched = sum(it.T for it in found[1:])  # while beta is 0, every lambda has the same x_g
    assert found[-1].calls == 1 + searched and searched > len(found) - 1


def test_the_checks_notice_a_wrong_exponent(monkeypatch):
    monkeypatch.setattr(schedule, "eta_k", lambda eta, p, k: eta * (1 + k) ** ((3 * p - 3) / 2))
    problem, eta, rows = printed("chain", 2)
    with pytest.raises(AssertionError):
        check_lemma_1(2, eta, passes_of(problem, rows))


def test_the_checks_notice_x_g_in_place_of_x_in_line_7(monkeypatch):
    plan, centres = ahpe.plan, []

    def wrong(state, eta_k):
        problem = plan(state._replace(x=centres[-1] if centres else state.x), eta_k)
        centres.append(problem.x_g)
        return problem

    monkeypatch.setattr(ahpe, "plan", wrong)
    problem, _, rows = printed("chain", 2)
    with pytest.raises(AssertionError):
        check_monteiro_svaiter(problem, passes_of(problem, rows))


def test_only_the_iterates_show_a_missing_extragradient_step(monkeypatch):
    def repeated_tensor_steps(oracle, problem, point, order, M, sigma):
        for T in range(1, 100):  # noqa: B007
            model = extragradient.TensorModel(
                oracle.expand(point), order, (point.x - problem.x_g) / problem.lam, 1 / problem.lam
            )
            point = oracle.evaluate(point.x + model.minimise(M).s)
            if problem.solved_by(point, point.x - problem.x_g, sigma):
                break
        return extragradient.InnerLoop(extragradient.Ending.SOLVED, point, T)

    monkeypatch.setattr(optimal, "tensor_extragradient", repeated_tensor_steps)
    problem, _, rows = printed("logistic", 2, 1e3, 3)
    check_theorem_1(problem, passes_of(problem, rows))
    with pytest.raises(AssertionError):
        check_iterates("logistic", 2, 1e3, 3)


def test_the_printed_method_ends_at_rounding_level():
    problem = known("logistic", 2)
    opt, rows = trace(OptimalTensorOptimizer, problem, 2000, shortcuts=False, lipschitz=problem.L, radius=problem.R)
    assert opt.converged and len(rows) < 2000
    assert_close(rows[-1][1], problem.solution, 1e-6)
