"""Coefficients that the data leave undetermined are those of least norm."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from tests.estimators.cases import TARGETS, X, assert_same_fit, families, ours, theirs
from torch_optten.estimators import LogisticRegression, PoissonRegressor, glm, least_norm
from torch_optten.estimators.table import Table

RNG = np.random.default_rng(1)
LEVELS = np.c_[np.eye(3)[RNG.integers(0, 3, 200)], np.eye(4)[RNG.integers(0, 4, 200)]]
REDUNDANT = {
    "every level": np.c_[LEVELS, X[:, :2]],
    "constants": np.c_[np.ones(200), X, np.full(200, -7.0), np.zeros(200)],
    "copies and sums": np.c_[X, X[:, 0], -30 * X[:, 1], X[:, 2] + X[:, 3] + 5],
}
forms = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])


@pytest.fixture(params=["qr", "lsqr"])
def route(request, monkeypatch):
    if request.param == "lsqr":
        monkeypatch.setattr(least_norm, "_by_samples", lambda *given: least_norm._by_lsqr(*given[:-1], 3000))


def by_pseudoinverse(family, features, y, fit_intercept=True):
    """scikit-learn's fit on an orthogonal basis of the rows, as coefficients and intercepts."""
    _, values, basis = np.linalg.svd(features - features.mean(0) * fit_intercept, full_matrices=False)
    basis = basis[values > 1e-10 * values[0]]
    peer = theirs(ours(family, False, fit_intercept=fit_intercept)).fit(features @ basis.T, y)
    return peer.coef_ @ basis, peer.intercept_


def assert_fit_is(fitted, expected, tolerance=1e-7):
    assert_allclose(fitted.coef_, expected[0], atol=tolerance)
    assert_allclose(fitted.intercept_, expected[1], atol=tolerance)


@families
@forms
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("name", REDUNDANT)
def test_redundant_columns_get_the_coefficients_of_least_norm(family, form, fit_intercept, name, route):
    features, y = REDUNDANT[name], TARGETS[family]
    fitted = ours(family, False, fit_intercept=fit_intercept).fit(form(features), y)
    assert_fit_is(fitted, by_pseudoinverse(family, features, y, fit_intercept))


@families
@pytest.mark.parametrize("C", [1e3, 1e5, 1e7, 1e9, 1e12, 1e15, 1e42])
def test_a_weak_penalty_leaves_nothing_along_a_flat_direction(family, C):
    features, y = np.c_[LEVELS, X[:, 0], 3 * X[:, 0]], TARGETS[family]
    estimator = PoissonRegressor(alpha=1 / C) if family == "poisson" else LogisticRegression(C=C)
    w = np.atleast_2d(estimator.fit(features, y).coef_)
    assert_allclose([w[:, :3].sum(1), w[:, 3:7].sum(1), 3 * w[:, 7] - w[:, 8]], 0, atol=1e-6)


@families
def test_a_warm_start_forgets_what_the_data_do_not_determine(family):
    features, y = REDUNDANT["every level"], TARGETS[family]
    warm = ours(family, False, warm_start=True).fit(features, y)
    warm.coef_[..., :3] += 30
    warm.intercept_ -= 30
    assert_fit_is(warm.fit(features, y), by_pseudoinverse(family, features, y))


@forms
def test_more_columns_than_rows(form, route):
    rng = np.random.default_rng(0)
    features, y = rng.normal(size=(20, 60)) * 10 ** rng.uniform(-1, 1, 60), rng.integers(1, 9, 20)
    coef = np.linalg.pinv(features - features.mean(0), 1e-10) @ np.log(y)
    assert_fit_is(PoissonRegressor(alpha=0).fit(form(features), y), (coef, np.mean(np.log(y) - features @ coef)))


@families
def test_redundant_columns_of_very_different_sizes_do_not_disturb_one_another(family):
    y, sizes = TARGETS[family], np.array([1e12, 1e-12, 1, 1e6, 1e-15])
    plain = theirs(ours(family, False)).fit(X, y)
    fitted = ours(family, False).fit(np.c_[X * sizes, X[:, :2] * sizes[:2] * [1, 2]], y)
    shares = np.array([1 / 2, 1 / 5, 1, 1, 1, 1 / 2, 2 / 5])
    which = [0, 1, 2, 3, 4, 0, 1]
    assert_allclose(fitted.coef_ * sizes[which], plain.coef_[..., which] * shares, atol=1e-7)


@forms
def test_levels_too_rare_for_the_first_sample_keep_their_rates(form):
    group = np.zeros(5000, dtype=int)
    group[np.random.default_rng(0).choice(5000, 18, replace=False)] = np.arange(18) // 2 + 1
    rates = np.log(np.arange(1, 11))
    fitted = PoissonRegressor(alpha=0).fit(form(np.eye(10)[group]), group + 1)
    assert_fit_is(fitted, (rates - rates.mean(), rates.mean()))


def test_a_sparse_matrix_too_large_for_a_dense_sample():
    group = np.arange(200_000) % 100_000  # dense, it would take 160 GB
    features, rates = scipy.sparse.identity(100_000, format="csr")[group], np.log(1 + np.arange(100_000) % 5)
    assert_fit_is(PoissonRegressor(alpha=0).fit(features, 1 + group % 5), (rates - rates.mean(), rates.mean()))


def test_nearly_redundant_columns_keep_the_difference_that_the_fit_uses():
    features = np.c_[X[:, 0], X[:, 0] + 1e-10 * X[:, 1], X[:, 2], X[:, 2]]
    coef, shift = least_norm.least_norm(Table(features), np.array([[-1e10, 1e10, 2, 0]]), np.arange(4), intercept=True)
    assert_allclose(coef, [[-1e10, 1e10, 1, 1]], rtol=1e-7)
    assert abs(shift) < 1e-7


def test_a_search_that_fails_is_named_and_keeps_the_predictions(monkeypatch):
    features, y = REDUNDANT["copies and sums"], TARGETS["poisson"]
    expected = PoissonRegressor(alpha=0).fit(features, y).predict(features)
    monkeypatch.setattr(least_norm, "MAX_SPARSE_SAMPLE", 0)
    monkeypatch.setattr(least_norm, "MAX_LSQR_STEPS", 1)
    with pytest.warns(UserWarning, match="least norm"):
        fitted = PoissonRegressor(alpha=0).fit(scipy.sparse.csr_matrix(features), y)
    assert_allclose(fitted.predict(features), expected, rtol=1e-7)


def test_qr_takes_over_where_lsqr_fails(monkeypatch):
    monkeypatch.setattr(least_norm, "FEWEST_LSQR_STEPS", 0)
    monkeypatch.setattr(least_norm, "MAX_LSQR_STEPS", 1)
    features, y = REDUNDANT["copies and sums"], TARGETS["poisson"]
    assert_fit_is(PoissonRegressor(alpha=0).fit(features, y), by_pseudoinverse("poisson", features, y))


def test_the_powers_of_a_year_leave_redundant_levels_alone():
    year, y = 2005 + np.round(5 * X[:, :1]), TARGETS["poisson"]
    fitted = PoissonRegressor(alpha=0).fit(np.c_[LEVELS, year ** [1, 2]], y)
    expected, _ = by_pseudoinverse("poisson", np.c_[LEVELS, (year - 2005) ** [1, 2]], y)
    assert_allclose(fitted.coef_[:7], expected[:7], atol=1e-7)


@families
def test_an_ordinary_penalty_needs_no_search(family, monkeypatch):
    monkeypatch.delattr(glm, "least_norm")
    features, y = REDUNDANT["copies and sums"], TARGETS[family]
    assert_same_fit(ours(family).fit(features, y), theirs(ours(family)).fit(features, y))
