import math

import pytest
import torch

from tests.helpers import assert_close, assert_solved, fit, zeros
from tests.theory import gradient, known, tensor_step, trace
from torch_optten import Status
from torch_optten.baselines import AcceleratedGradient, AcceleratedTensorMethod, NearOptimalTensorMethod, TensorMethod

CASES = [("chain", 2), ("chain", 3), ("logistic", 2), ("logistic", 3), ("logistic", 4)]
PROBLEM = known("logistic", 2)
ALL = [
    (AcceleratedGradient, {}),
    (TensorMethod, {}),
    (TensorMethod, {"lipschitz": PROBLEM.L}),
    (AcceleratedTensorMethod, {"lipschitz": PROBLEM.L}),
    (NearOptimalTensorMethod, {"lipschitz": PROBLEM.L}),
]


@pytest.mark.parametrize("given", [True, False])
def test_accelerated_gradient_keeps_nesterovs_bound(given):
    problem = known("logistic", 1)
    L = problem.L + 2e-3
    opt, rows = trace(AcceleratedGradient, problem, 30, lipschitz=L if given else None)
    assert len(rows) == 31 and opt.last.oracle_calls == 0
    for k, (_, x_f, record) in enumerate(rows[1:], 1):
        assert problem.gap(x_f) <= problem.R**2 / (2 * record.beta) <= (2 if given else 4) * L * problem.R**2 / k**2


def test_accelerated_gradient_is_the_textbook_momentum_method():
    problem = known("logistic", 1)
    _, rows = trace(AcceleratedGradient, problem, 10, lipschitz=2.0)
    x = z = rows[0][0]
    t = 1.0
    for _, x_f, _ in rows[1:]:
        new, later = z - gradient(problem.f, z) / 2, (1 + math.sqrt(1 + 4 * t * t)) / 2
        x, z, t = new, new + (t - 1) / later * (new - x), later
        assert_close(x_f, x, 1e-12)


@pytest.mark.parametrize(("name", "p"), CASES)
@pytest.mark.parametrize("adaptive", [False, True])
def test_the_tensor_method_keeps_its_bound(name, p, adaptive):
    """f(x_k) - f* <= (pM + L) D^(p+1) / (p+1)! ((p+1)/k)^p, where D bounds the distances to the minimiser."""
    problem = known(name, p)
    _, rows = trace(TensorMethod, problem, 25, order=p, lipschitz=None if adaptive else problem.L)
    D, M = max((x_f - problem.solution).norm() for _, x_f, _ in rows), max(record.M for *_, record in rows[1:])
    for k, ((_, old, _), (_, x_f, record)) in enumerate(zip(rows, rows[1:], strict=False), 1):
        bound = (p * M + problem.L) * D ** (p + 1) / math.factorial(p + 1) * ((p + 1) / k) ** p
        assert problem.gap(x_f) <= min(bound, problem.gap(old) + 1e-15)
        if k < 4:
            assert_close(x_f, tensor_step(problem.f, old, p, record.M), 1e-9)
    assert not adaptive or problem.gap(rows[-1][1]) < 1e-12


@pytest.mark.parametrize(("name", "p"), CASES)
def test_the_accelerated_tensor_method_follows_its_formulas_and_bound(name, p):
    problem = known(name, p)
    opt, rows = trace(AcceleratedTensorMethod, problem, 30, order=p, lipschitz=problem.L)
    H, ell = p * problem.L / math.factorial(p), problem.L / math.factorial(p)
    c = p / H * (p + 1) ** (-(p + 1) / (2 * p)) * ((H**2 - ell**2) / (p - 1)) ** ((p - 1) / (2 * p))
    A = lambda k: 2 ** (1 - p) * ((p + 1) * c / p) ** p * (k / (p + 1)) ** (p + 1)
    x = v = S = rows[0][0]
    for k, (_, x_f, _) in enumerate(rows[1:]):
        assert problem.gap(x_f) <= problem.R ** (p + 1) / ((p + 1) * A(k + 1))
        if k < 5:
            a = A(k + 1) - A(k)
            x = tensor_step(problem.f, (A(k) * x + a * v) / A(k + 1), p, problem.L)
            S = S + a * gradient(problem.f, x)
            v = -S / S.norm() ** ((p - 1) / p)
            assert_close(x_f, x, 1e-9)
    assert opt.gap_bound(problem.R) == pytest.approx(problem.R ** (p + 1) / ((p + 1) * A(30)))


@pytest.mark.parametrize(("kind", "options"), ALL)
def test_every_engine_gives_the_same_iterates(kind, options):
    expected = trace(kind, PROBLEM, 4, **options)[1][-1][1]
    for engine in ("replay", "autograd", "streaming", "finite_differences"):
        opt, rows = trace(kind, PROBLEM, 4, engine=engine, **options)
        assert opt.last.engine == engine
        assert_close(rows[-1][1], expected, 1e-5)


@pytest.mark.parametrize(("kind", "options"), ALL)
def test_a_baseline_stops_by_itself_or_at_a_tolerance(kind, options):
    w, slowest = zeros(3), kind is AcceleratedTensorMethod
    opt = fit([w], lambda: PROBLEM.f(w), kind, max_iter=200, tolerance_grad=1e-3 if slowest else None, **options)
    assert_solved(opt, w, PROBLEM.solution, tolerance=5e-2 if slowest else 1e-6)


@pytest.mark.parametrize("kind", [AcceleratedGradient, TensorMethod, AcceleratedTensorMethod, NearOptimalTensorMethod])
def test_a_constant_far_too_small_stalls_with_its_reason(kind):
    opt, rows = trace(kind, PROBLEM, 50, torch.full((3,), 5.0), lipschitz=1e-6)
    assert opt.status is Status.STALLED and "lipschitz" in opt.reason
    assert PROBLEM.gap(rows[-1][1]) <= opt.gap_bound((PROBLEM.solution - 5).norm().item())


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (AcceleratedTensorMethod, {}, "needs lipschitz"),
        (NearOptimalTensorMethod, {}, "needs lipschitz"),
        (NearOptimalTensorMethod, {"lipschitz": 1, "M": 1}, "strictly"),
        (AcceleratedGradient, {"order": 3}, "order"),
    ],
)
def test_bad_arguments(kind, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind([zeros(2)], **options)
