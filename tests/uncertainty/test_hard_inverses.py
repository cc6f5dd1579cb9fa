"""Raw columns, singular and indefinite Hessians, and each kind of solver. None may give a plausible wrong number."""

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_close, data, fit, zeros
from tests.uncertainty.cases import (
    ENGINES,
    Opaque,
    assert_relative,
    by_autograd,
    hessian_of,
    joined,
    logistic_variances,
    needing,
    nll,
    powers,
    survey,
)
from torch_optten.uncertainty import inverse, solvers

year, z, levels, y = survey()
one = torch.ones_like(z)
DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["float64", "float32"])
TABLES = {  # columns, those that a full-rank model leaves out, and those that are undetermined
    "quadratic": ([powers(year, 2), z], [], []),
    "cubic": ([powers(year, 3), z], [], []),
    "duplicate": ([one, year, z, 3 * year], [3], [1, 3]),
    "constant": ([one, z, 7 * one, 0 * one], [2, 3], [0, 2, 3]),
    "every level": ([powers(year, 2), z, levels], [6], [0, 4, 5, 6]),
    "cubic and duplicate": ([powers(year, 3), z, z], [5], [4, 5]),
}


def fitted(columns, dtype=torch.float64):
    X, w = torch.column_stack(columns).to(dtype), zeros(torch.column_stack(columns).shape[1], dtype=dtype)
    fit([w], lambda: nll(X @ w, y.to(dtype)), max_iter=6, steps=1)
    return X, w


def check(name, engine, dtype, tolerance):
    columns, without, undetermined = TABLES[name]
    X, w = fitted(columns, dtype)
    closure, options = needing(engine, X, y.to(dtype), w)
    expected, (variances,) = logistic_variances(X, w, without), hessian_of([w], closure, **options).inverse_diagonal()
    expected[undetermined] = torch.inf
    assert variances.dtype is dtype
    assert_relative(variances, expected, tolerance)


@DTYPES
@pytest.mark.parametrize("name", TABLES)
def test_raw_and_redundant_columns(name, dtype):
    check(name, "linear", dtype, 1e-6)


@pytest.mark.parametrize(
    ("name", "engine", "dtype", "tolerance"),
    [
        ("cubic and duplicate", "autograd", torch.float64, 1e-6),
        ("every level", "streaming", torch.float32, 1e-6),
        ("every level", "finite_differences", torch.float64, 1e-5),
        ("quadratic", "autograd", torch.float32, 1e-2),
    ],
)
def test_the_same_on_the_other_engines(name, engine, dtype, tolerance):
    check(name, engine, dtype, tolerance)


def test_batches_are_widened_one_at_a_time_if_their_copies_would_not_fit_together():
    X, w = fitted([powers(year, 3), z, torch.randn(len(z), 25)], torch.float32)
    hessian = hessian_of([w], needing("streaming", X, y.float(), w)[0], memory_budget=80_000)
    assert_relative(hessian.inverse_diagonal()[0], logistic_variances(X, w), 1e-6)


def test_asking_for_a_slow_engine_costs_no_digits():
    X, w = fitted([powers(year, 2), z], torch.float32)
    for engine in ["replay", *ENGINES[1:]]:
        hessian = hessian_of([w], lambda: nll(X @ w, y.float()), engine=engine)
        assert_relative(hessian.inverse_diagonal()[0], logistic_variances(X, w), 1e-6)


def test_float32_that_cannot_be_widened_says_what_it_could_not_resolve():
    X, w = fitted([powers(year, 3), z], torch.float32)
    with pytest.warns(UserWarning, match="as far as float32 can tell") as caught:
        (variances,) = hessian_of([w], needing("autograd", X, y.float(), w)[0]).inverse_diagonal()
    assert variances[:4].isinf().all() and caught[0].filename == __file__


def test_the_matrix_marks_the_undetermined_and_a_solve_needs_a_solution():
    X, w = fitted([one, z, levels])
    unused, v = zeros(1), torch.tensor([0.0, 2, 1, -1, 0])
    hessian = hessian_of([w, unused], lambda: nll(X @ w, y))
    matrix, least = hessian.inverse(), torch.linalg.pinv(by_autograd(lambda w: nll(X @ w, y), w), rtol=1e-10)
    assert matrix.isinf().nonzero().tolist() == [[i, i] for i in (0, 2, 3, 4, 5)] and matrix.isnan().sum() == 30
    assert_close(matrix[1, 1], least[1, 1], 1e-12)
    assert_close(hessian.solve([v, torch.zeros(1)])[0], least @ v, 1e-12)
    for vectors in [[v + 1e-4, torch.zeros(1)], [v, torch.ones(1)]]:
        with pytest.raises(ValueError, match="no solution"):
            hessian.solve(vectors)


@DTYPES
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.filterwarnings("ignore:The Hessian is singular as far as float32")
def test_a_softmax_leaves_only_the_mean_of_its_biases_undetermined(dtype, opaque):
    X, labels = data(classes=3)
    W, b = zeros(3, 5, dtype=dtype), zeros(3, dtype=dtype)
    through = Opaque.apply if opaque else lambda z: z
    loss = lambda W, b, f=lambda z: z: F.cross_entropy(f(F.linear(X.to(W.dtype), W, b)), labels) + W.square().sum() / 99
    hessian = fit([W, b], lambda: loss(W, b)).hessian(lambda: loss(W, b, through))
    least, (of_W, of_b) = torch.linalg.pinv(by_autograd(loss, W, b), rtol=1e-10), hessian.inverse_diagonal()
    assert of_b.isinf().all()
    assert_relative(of_W.flatten(), least.diagonal()[:15], 1e-4)
    vectors = torch.autograd.grad(F.cross_entropy(F.linear(X[:9].to(dtype), W, b), labels[:9]), [W, b])
    assert_close(joined(hessian.solve(vectors)), least @ joined(vectors).double(), 1e-4)


@pytest.mark.parametrize("opaque", [False, True])
def test_a_parameter_whose_curvature_is_only_rounding_is_undetermined(opaque):
    X, w = torch.column_stack([z, 3 * one, year]), torch.tensor([0.3, 0.1, 0.01], requires_grad=True)
    cox = lambda risk: -(risk - risk.logcumsumexp(0))[y > 0].sum()
    (variances,) = hessian_of([w], lambda: cox(Opaque.apply(X @ w) if opaque else X @ w)).inverse_diagonal()
    expected = by_autograd(lambda w: cox(X[:, ::2] @ w), w[::2]).inverse().diagonal()
    assert variances[1] == torch.inf
    assert_relative(variances[::2], expected, 1e-5 if opaque else 1e-8)


@DTYPES
def test_separated_parameters_are_undetermined_and_the_others_keep_their_variances(dtype):
    rare = (y > 0) & (torch.arange(len(y)) < 30)
    X, targets, w = torch.column_stack([one, z, rare]).to(dtype), y.to(dtype), zeros(3, dtype=dtype)
    (variances,) = fit([w], loss := lambda: nll(X @ w, targets)).hessian(loss).inverse_diagonal()
    assert variances[2] == torch.inf
    assert_relative(variances[:2], logistic_variances(X[~rare, :2], w[:2]), 1e-5)
    w.data.zero_()
    (variances,) = fit([w], loss := lambda: nll(X @ w, (z > 0).to(dtype))).hessian(loss).inverse_diagonal()
    assert variances.isinf().all()


def chain(size=300, pieces=1):
    """Ratings from games between neighbours, in leagues that never meet."""
    a = torch.arange(size - 1)[torch.arange(1, size) % (size // pieces) != 0]
    margins = lambda r: r[a] - r[a + 1]
    return lambda r: -F.logsigmoid(margins(r)).sum() - F.logsigmoid(-margins(r)).sum()


@pytest.fixture
def used(monkeypatch):
    """The names of the solvers that were chosen."""
    names = []

    def solver_for(block):
        names.append(type(solver := solvers.solver_for(block)).__name__)
        return solver

    monkeypatch.setattr(inverse, "solver_for", solver_for)
    return names


def test_a_sparse_factor_tells_the_anchored_league_from_the_others(used):
    r, loss = torch.randn(300, requires_grad=True), lambda r: chain(pieces=10)(r) + r[0].square()
    r.data[5] = 9  # a preconditioner would not take so little curvature as it is
    hessian = hessian_of([r], lambda: loss(r), memory_budget=1e6)
    expected, (variances,) = by_autograd(loss, r), hessian.inverse_diagonal()
    assert set(used) == {"SparseSolver"} and variances[30:].isinf().all()
    assert_relative(variances[:30], expected[:30, :30].inverse().diagonal(), 1e-6)
    v = expected @ torch.randn(300)
    assert_close(hessian.solve(v)[0], torch.linalg.pinv(expected, rtol=1e-10, hermitian=True) @ v)


@pytest.mark.parametrize("engine", ["linear", "autograd"])
def test_lanczos_serves_raw_and_redundant_columns_where_no_factor_fits(used, engine):
    X, w = fitted([powers(year, 2), z, z, torch.randn(len(z), 25)])
    hessian = hessian_of([w], needing(engine, X, y, w)[0], memory_budget=25_000)
    expected = logistic_variances(X, w, [4]).index_fill(0, torch.tensor([3, 4]), torch.inf)
    assert_relative(hessian.inverse_diagonal()[0], expected, 1e-5)
    assert used == ["LanczosSolver"]


def test_lanczos_refuses_too_many_flat_directions():
    X, w = torch.randn(5, 100), zeros(100)
    with pytest.raises(ValueError, match="too nearly singular for Lanczos"):
        hessian_of([w], lambda: (X @ w - 1).square().sum(), memory_budget=1e5).inverse_diagonal()


SADDLES = {
    "zero diagonal": (lambda r: r[0] * r[1] + r[2:].square().sum(), {}),
    "faint": (lambda r: (r[0] + r[1]).square() - 1e-9 * (r[0] - r[1]).square() + r[2:].square().sum(), {}),
    "maximum": (lambda r: -r.square().sum(), {}),
    "sparse": (lambda r: chain()(r) + (r.cos()).sum() / 100, {"memory_budget": 1e6}),
    "lanczos": (lambda r: Opaque.apply(r).square().sum() - 1.1 * r.sum().square() / 300, {"memory_budget": 1e6}),
}


@pytest.mark.parametrize("name", SADDLES)
def test_a_saddle_has_products_but_no_inverse(name):
    (loss, options), r, v = SADDLES[name], zeros(300), torch.randn(300)
    hessian = hessian_of([r], lambda: loss(r), **options)
    assert_close(hessian.product(v)[0], torch.autograd.functional.vhp(loss, r, v)[1], 1e-12)
    for member in (hessian.inverse_diagonal, lambda: hessian.solve(v)):
        with pytest.raises(ValueError, match="negative curvature"):
            member()
