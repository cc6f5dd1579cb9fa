"""A large float32 table stays as it is, and its fit is as exact as that of its float64 copy."""

import tracemalloc
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.estimators.cases import assert_same_fit, families, ours
from tests.precondition.test_shared import probe
from torch_optten.estimators import LogisticRegression, refinement
from torch_optten.estimators.classes import Targets
from torch_optten.matrices import dense
from torch_optten.matrices.widened import Widened

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(7000, 80)) + 1).astype(np.float32)  # too large to be converted
SCORES = X[:, :3] - 1 + RNG.gumbel(size=(7000, 3))
TARGETS = {"binary": SCORES.argmax(1) > 0, "multinomial": SCORES.argmax(1), "poisson": RNG.poisson(np.exp(X[:, 0] / 2))}


@families
@pytest.mark.parametrize(
    ("penalised", "weight"), [(True, None), (True, RNG.integers(0, 3, 7000)), (False, np.arange(7000) < 1000)]
)
def test_the_fit_is_that_of_the_float64_copy(family, penalised, weight):
    single, double = (ours(family, penalised).fit(given, TARGETS[family], weight) for given in (X, X.astype(float)))
    assert single.coef_.dtype == np.float32
    assert_same_fit(single, double, 2e-7)


@pytest.mark.parametrize("scales", [1e20, 1e-20, np.logspace(-6, 6, 80)], ids=["huge", "tiny", "mixed"])
def test_columns_that_float32_cannot_work_with(scales):
    raw, y = (X * scales).astype(np.float32), TARGETS["multinomial"]
    raw[:, 1] = raw[:, 0] * np.float32(1.001)
    single, double = (LogisticRegression().fit(given, y) for given in (raw, raw.astype(float)))
    assert_allclose(single.predict_proba(raw.astype(float)), double.predict_proba(raw), atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"C": np.inf}, {"l1_ratio": 1, "C": 0.01}])
def test_nothing_as_large_as_the_table_is_allocated(options):
    rng, sizes = np.random.default_rng(0), []
    tall = rng.standard_normal((42000, 80), np.float32)
    y = tall[:, 0] > rng.logistic(size=42000)

    class Sizes(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if torch.is_tensor(result) and result.untyped_storage().data_ptr() != tall.ctypes.data:
                sizes.append(result.untyped_storage().nbytes())
            return result

    LogisticRegression(**options).fit(tall[:2000], y[:2000])  # the first fit imports much
    tracemalloc.start()  # it sees NumPy's memory, but not torch's
    try:
        with Sizes():
            LogisticRegression(**options).fit(tall, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0 < max(sizes) < tall.nbytes and peak < tall.nbytes


@pytest.mark.parametrize("raw", [False, True])
def test_a_lasso_is_that_of_the_float64_copy_in_about_as_many_iterations(raw):
    """Its matrices are built in float32, unless a column is too far from zero for that."""
    table = X.copy()
    if raw:
        table[:, 0] = np.round(2000 + 8 * X[:, 0])
        table[:, -1] = table[:, 0] ** 2
    single, double = (LogisticRegression(l1_ratio=1).fit(t, TARGETS["binary"]) for t in (table, table.astype(float)))
    assert_allclose(single.predict_proba(table.astype(float)), double.predict_proba(table), atol=1e-4 if raw else 1e-6)
    assert single.n_iter_ <= double.n_iter_ + 1


@pytest.mark.parametrize(("C", "most"), [(0.01, 5), (100, 6)])
def test_few_passes_over_the_table_are_in_float64(C, most, monkeypatch):
    passes = passes_of(monkeypatch, "backward", X, TARGETS["multinomial"], C=C)
    assert passes.count(torch.float64) <= most < passes.count(torch.float32)


@pytest.mark.parametrize("offsets", [np.full(80, 300), np.logspace(0, 3.5, 80)], ids=["alike", "mixed"])
def test_columns_far_from_zero_keep_a_lasso_s_matrices_in_float64(offsets, monkeypatch):
    table, y = (X + offsets).astype(np.float32), TARGETS["binary"]
    guarded = LogisticRegression(l1_ratio=1).fit(table, y)
    monkeypatch.setattr(dense, "FARTHEST", np.inf)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it may not even finish
        unguarded = LogisticRegression(l1_ratio=1, max_iter=30).fit(table, y)
    assert guarded.n_iter_ < unguarded.n_iter_


def passes_of(monkeypatch, name, table, y, **options):
    """The dtypes of a fit's passes over the table in one direction."""
    passes, original = [], getattr(Widened, name)
    with monkeypatch.context() as patch:
        patch.setattr(Widened, name, lambda matrix, V: passes.append(V.dtype) or original(matrix, V))
        LogisticRegression(**options).fit(table, y)
    return passes


def test_the_sizes_of_outputs_take_no_pass_in_float64(monkeypatch):
    passes = [passes_of(monkeypatch, name, X, TARGETS["multinomial"]) for name in ("forward", "backward")]
    assert passes[0].count(torch.float64) == passes[1].count(torch.float64)


@pytest.mark.parametrize("shape", [(4200, 130, 12), (2100, 260, 30)])
def test_no_solve_goes_further_than_its_model_holds(shape, monkeypatch):
    """The next gradient in float64 would undo the rest."""
    table, y = (part.numpy() for part in probe(*shape))
    own = passes_of(monkeypatch, "backward", table, y, C=10)
    monkeypatch.setattr(refinement, "BENDING", 0.0)
    longer = passes_of(monkeypatch, "backward", table, y, C=10)
    assert own.index(torch.float64) < longer.index(torch.float64) and len(own) <= len(longer) + 2


@pytest.mark.parametrize("C", [1e-4, 1e-3])
def test_unequal_classes_start_at_their_shares(C, monkeypatch):
    y = (SCORES + np.array([4, 2, 0])).argmax(1)
    fewer = passes_of(monkeypatch, "backward", X, y, C=C)
    monkeypatch.setattr(Targets, "cold_start", lambda _, columns: np.zeros((3, columns + 1)))
    assert len(fewer) < len(passes_of(monkeypatch, "backward", X, y, C=C))


def test_a_dead_column_does_not_send_the_squares_to_float64():
    table = torch.from_numpy(X * np.r_[0, 1e-30, np.ones(78)].astype(np.float32))
    matrix, U = Widened(table), torch.rand(3, len(X), dtype=torch.float32)
    assert_allclose(matrix.backward_squared(U), U.double() @ table.double().square(), rtol=1e-5)
    assert matrix._single_norms[1].tolist() == [0, 1]


def test_predictions_on_arrays_keep_their_precision_under_autocast():
    model = LogisticRegression().fit(X, TARGETS["multinomial"])
    with torch.autocast("cpu"):
        assert_allclose(model.decision_function(X), X.astype(float) @ model.coef_.T + model.intercept_, atol=1e-5)


def test_autocast_changes_nothing():
    with torch.autocast("cpu"):
        inside = LogisticRegression().fit(X, TARGETS["multinomial"])
    assert_same_fit(inside, LogisticRegression().fit(X, TARGETS["multinomial"]), 0)


def test_a_missing_value_is_named():
    with pytest.raises(ValueError, match="contains NaN"):
        LogisticRegression().fit(np.where(X > 5, np.nan, X), TARGETS["multinomial"])
