"""Rows and classes of zero weight, which is how bagging and masks hand over a subset."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from sklearn.ensemble import BaggingClassifier, BaggingRegressor

from tests.estimators.cases import TARGETS, WEIGHTS, X, assert_same_fit, families, ours, theirs, three
from torch_optten.estimators import LogisticRegression, PoissonRegressor, rows
from torch_optten.estimators.table import Table

forms = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
KEPT = WEIGHTS > 0


@pytest.fixture
def in_place(monkeypatch):
    """Small tables take the way of large ones."""
    monkeypatch.setattr(rows, "_is_cheap_to_copy", lambda *_: False)


@pytest.mark.parametrize("classes", [2, 3])
def test_bagging_a_class_of_one_row(classes):
    y = np.where(np.arange(200) < 1, classes - 1, three % (classes - 1))
    bag = lambda base: BaggingClassifier(base, 10, random_state=0).fit(X, y)
    mine, peer = bag(LogisticRegression()), bag(theirs(LogisticRegression()).set_params(solver="lbfgs", tol=1e-9))
    assert any(not (y[drawn] == classes - 1).any() for drawn in mine.estimators_samples_)
    assert_allclose(mine.predict_proba(X), peer.predict_proba(X), atol=1e-5)


def test_bagging_counts_that_are_nearly_all_zero():
    y = 1.0 * (np.arange(200) < 1)
    bag = BaggingRegressor(PoissonRegressor(), 10, random_state=0).fit(X, y)
    totals = [
        (member.predict(X[drawn]).sum(), y[drawn].sum())
        for member, drawn in zip(bag, bag.estimators_samples_, strict=True)
    ]
    assert_allclose(*zip(*totals, strict=True), atol=1e-9)
    assert {total > 0 for _, total in totals} == {True, False}


@pytest.mark.parametrize("y", [three > 0, three], ids=["binary", "multinomial"])
@pytest.mark.parametrize("only", [0, 1])
@pytest.mark.parametrize("options", [{}, {"C": np.inf}, {"class_weight": "balanced"}, {"l1_ratio": 1}])
def test_the_only_class_with_weight_is_always_predicted(y, only, options):
    fitted = LogisticRegression(**options).fit(X, y, y == only)
    assert list(fitted.classes_) == list(np.unique(y)) and not fitted.coef_.any()
    assert_allclose(fitted.predict_proba(1e6 * X)[:, only], 1, rtol=1e-15)


@pytest.mark.parametrize("absent", [0, 1, 3])
@pytest.mark.parametrize("options", [{}, {"C": np.inf}, {"l1_ratio": 0.5}])
def test_a_class_of_zero_weight_leaves_the_others_as_without_it(absent, options):
    y, features = np.where(np.arange(200) % 5, three, 3), X + 50
    fitted = LogisticRegression(class_weight={absent: 0}, **options).fit(features, y)
    without = LogisticRegression(**options).fit(features[y != absent], y[y != absent])
    assert_allclose(fitted.coef_, np.insert(without.coef_, absent, 0, 0), atol=1e-7)
    assert_allclose(fitted.predict_proba(features), np.insert(without.predict_proba(features), absent, 0, 1), atol=1e-7)
    assert abs(fitted.intercept_.sum()) < 1e-9


def test_balanced_weights_count_only_the_classes_that_have_weight():
    y = np.where(np.arange(200) % 5, three, 3)
    fits = [LogisticRegression(class_weight="balanced").fit(*data) for data in [(X, y, y < 3), (X[y < 3], y[y < 3])]]
    assert_allclose(fits[0].coef_[:3], fits[1].coef_, atol=1e-7)


def test_an_absent_class_stays_unlikely_where_l1_makes_every_output_low():
    rng, y = np.random.default_rng(0), np.arange(200) % 3
    features = np.eye(3)[y] + 0.5 * rng.normal(size=(200, 3)) - 1000
    fitted = LogisticRegression(l1_ratio=1).fit(features, np.r_[3, y[1:]], np.arange(200) > 0)
    assert (features @ fitted.coef_[:3].T).max() < -100 and fitted.predict_proba(features[1:])[:, 3].max() < 1e-15


@pytest.mark.parametrize("y", [three > 0, three], ids=["binary", "multinomial"])
def test_without_an_intercept_a_class_of_zero_weight_has_coefficients(y):
    mine = LogisticRegression(fit_intercept=False)
    assert_same_fit(mine.fit(X, y, y != 0), theirs(mine).fit(X, y, y != 0))


@families
def test_a_warm_start_recovers_an_outcome_that_had_no_weight(family):
    y = TARGETS[family]
    warm = ours(family, warm_start=True).fit(X, y, y == 0 if family == "poisson" else y != 0)
    assert_same_fit(warm.fit(X, y), ours(family).fit(X, y))


def test_separation_of_the_classes_that_have_weight_is_still_named():
    with pytest.warns(UserWarning, match="Perfect separation"):
        LogisticRegression(C=np.inf, class_weight={0: 0}).fit(X, X[:, :3].argmax(1))


@families
@forms
@pytest.mark.parametrize("junk", [None, 1e3, 1e30, 1e300])
@pytest.mark.parametrize("penalised", [True, False])
def test_rows_of_zero_weight_take_no_part_whatever_they_hold(family, form, junk, penalised, in_place):
    """On the other rows, a column is a copy, one is zero and, with a penalty, one is far from zero."""
    y, features = TARGETS[family], np.c_[X, X[:, 0], np.zeros(200)]
    features[:, 1] += 1e9 * (penalised and junk == 1e3)
    features[~KEPT] = 1 + X[~KEPT, :1] if junk is None else junk
    fitted = ours(family, penalised).fit(form(features), y, WEIGHTS)
    assert_same_fit(fitted, ours(family, penalised).fit(form(features[KEPT]), y[KEPT], WEIGHTS[KEPT]))


@families
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("one_outcome", [False, True])
def test_a_row_of_zero_weight_must_still_be_finite(family, bad, one_outcome):
    y, features = TARGETS[family], X.copy()
    weights = y == 0 if one_outcome else WEIGHTS
    features[weights.argmin(), 0] = bad
    with pytest.raises(ValueError, match="NaN|infinity"):
        ours(family).fit(features, y, weights)


@forms
def test_some_rows_of_a_matrix_act_as_a_copy_of_them(form, in_place):
    table, cpu = Table(form(X * (abs(X) > 0.5)), np.flatnonzero(KEPT)), torch.device("cpu")
    some, copy = rows.as_matrix(table, 3, cpu), rows.as_matrix(Table(table.take()), 3, cpu)
    W, U, index = torch.randn(3, 5), torch.randn(3, copy.n), torch.tensor([1, 4])
    uses = [lambda A: A.forward(W), lambda A: A.backward(U), lambda A: A.backward_squared(U), lambda A: A.column_norms]
    for part in (slice(None), slice(7, 40), slice(100, 900), index):
        uses += [lambda A, part=part: A.rows(part, W[0], torch.float64), lambda A, part=part: A.columns(part, index)]
    if table.is_sparse:
        uses.append(lambda A: A.sparse_columns(index).toarray())
    assert isinstance(some, rows.SomeRows)
    for use in uses:
        assert_allclose(use(some), use(copy), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "zeros"), [({}, 1), ({}, 3000), ({"l1_ratio": 1}, 1), ({"C": np.inf}, 1), ({"class_weight": {0: 0}}, 0)]
)
def test_zero_weights_cost_no_copy_of_a_large_table(options, zeros, monkeypatch):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(8000, 100))
    y = (
        (features[:, :3] + rng.gumbel(size=(8000, 3))).argmax(1)
        if "class_weight" in options
        else features[:, 0] > rng.logistic(size=8000)
    )
    weights, seen, in_double = rng.permutation(8000) >= zeros, [], rows.in_double
    monkeypatch.setattr(rows, "in_double", lambda X, outputs: seen.append(X) or in_double(X, outputs))
    tracemalloc.start()  # it sees NumPy's memory, but not torch's
    try:
        fitted = LogisticRegression(**options).fit(features, y, weights)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < features.nbytes / 3 and [part.data_ptr() for part in seen] == [features.ctypes.data]
    assert_same_fit(fitted, LogisticRegression(**options).fit(np.asfortranarray(features[weights]), y[weights]))


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("classes", [2, 3])
def test_zero_weights_on_a_wide_sparse_table(l1_ratio, classes):
    rng = np.random.default_rng(0)
    features = scipy.sparse.csr_matrix(
        (rng.random(8000), (np.arange(8000) // 10, (2000 ** rng.random(8000)).astype(int)))
    )
    y, kept = rng.integers(0, classes, 800), rng.random(800) < 0.8
    fitted = [
        LogisticRegression(l1_ratio=l1_ratio).fit(*data) for data in [(features, y, kept), (features[kept], y[kept])]
    ]
    assert_allclose(*(model.predict_proba(features[kept]) for model in fitted), atol=1e-7)
