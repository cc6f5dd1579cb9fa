"""Tables on which a fit can be wrong while its loss looks right."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.preprocessing import OneHotEncoder

from tests.estimators.cases import TARGETS, X, assert_same_fit, families, ours, theirs
from torch_optten.estimators import LogisticRegression, PoissonRegressor

seeds = pytest.mark.parametrize("seed", range(5))


def ordered_classes(rng, score):
    return (score[:, None] * [-1, 0, 1] + rng.gumbel(size=(len(score), 3))).argmax(1)


@seeds
@pytest.mark.parametrize(("offset", "size"), [(0, 1e9), (1.7e9, 3e7)], ids=["revenue", "timestamp"])
def test_multinomial_coefficients_of_a_large_column(seed, offset, size):
    rng = np.random.default_rng(seed)
    u, x = rng.random(1000), rng.normal(size=(1000, 2))
    y = ordered_classes(rng, 3 * u - 1.5 + x[:, 0])
    found = LogisticRegression().fit(np.c_[offset + u * size, x], y).coef_[:, 0] * size
    expected = theirs(LogisticRegression()).fit(np.c_[u * 1e3, x], y).coef_[:, 0] * 1e3  # the penalty is negligible
    assert_allclose(found, expected, atol=1e-5)


@seeds
@pytest.mark.parametrize("C", [1e15, 1e42])
def test_a_huge_C_is_no_penalty(seed, C):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(1000, 3))
    y = ordered_classes(rng, x[:, 0])
    assert_same_fit(LogisticRegression(C=C).fit(x, y), theirs(LogisticRegression(C=np.inf)).fit(x, y))


@seeds
def test_an_unseen_level_gets_the_geometric_mean_of_the_seen_ones(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=600)
    features = np.c_[np.eye(3)[rng.integers(0, 3, 600)], np.eye(5)[rng.integers(0, 5, 600)], x]
    fitted = PoissonRegressor(alpha=0).fit(features, rng.poisson(np.exp(x / 2)))
    *seen, unseen = fitted.predict(np.c_[np.eye(4, 3), np.ones(4), np.zeros((4, 5))])
    assert unseen == pytest.approx(np.prod(seen) ** (1 / 3)) and np.abs(fitted.coef_).max() < 1


@seeds
def test_a_column_of_ones_leaves_the_intercepts_alone(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(600, 3))
    y = ordered_classes(rng, x @ [1, -0.5, 0.3])
    fitted, plain = LogisticRegression(C=np.inf).fit(np.c_[np.ones(600), x], y), theirs(ours("binary", False)).fit(x, y)
    assert_allclose(fitted.intercept_, plain.intercept_, atol=1e-7)
    assert_allclose(fitted.coef_, np.c_[np.zeros(3), plain.coef_], atol=1e-7)


@seeds
def test_binary_coefficients_of_every_level_sum_to_zero(seed):
    rng = np.random.default_rng(seed)
    features = OneHotEncoder().fit_transform(np.c_[rng.integers(0, 3, 600), rng.integers(0, 5, 600)])
    z = features @ rng.normal(size=8) * rng.uniform(0.2, 1)
    (w,) = LogisticRegression(C=np.inf).fit(features, rng.random(600) < 1 / (1 + np.exp(-z))).coef_
    assert_allclose([w[:3].sum(), w[3:].sum()], 0, atol=1e-9)


@families
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("offset", [1e9, -1e14, 1e15])
def test_a_spread_far_below_its_offset_keeps_its_slope(family, form, offset):
    ids, y = np.c_[np.round(X[:, 0] * 300), X[:, 1:]], TARGETS[family]
    shifted = ids + [offset, 0, 0, 0, 0]
    given = form(shifted.copy())
    fitted, plain = ours(family).fit(given, y), theirs(ours(family)).fit(ids, y)
    assert_allclose(fitted.coef_, plain.coef_, rtol=1e-6)
    assert_allclose(shifted @ fitted.coef_.T + fitted.intercept_, ids @ plain.coef_.T + plain.intercept_, atol=1e-2)
    assert (given == shifted).all()
    assert_allclose(fitted.set_params(warm_start=True).fit(given, y).coef_, plain.coef_, rtol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_a_missing_value_coded_as_zero_does_not_hide_the_offset(form):
    ids, y = np.c_[np.round(X[:, 0] * 300), X[:, 1:]], TARGETS["poisson"].copy()
    shifted = ids + [1e15, 0, 0, 0, 0]
    shifted[0, 0] = y[0] = 0  # the slope is positive, so this row has no loss at the minimum
    expected = theirs(ours("poisson", False)).fit(ids[1:], y[1:])
    assert_allclose(ours("poisson", False).fit(form(shifted), y).coef_, expected.coef_, rtol=1e-6)


def test_an_offset_that_spoils_the_predictions_is_named():
    ids, y = np.c_[X[:, 1:], np.round(X[:, 0] * 3)], TARGETS["poisson"]
    with pytest.warns(UserWarning, match=r"columns \[4\] vary so little"):
        fitted = ours("poisson").fit(ids + [0, 0, 0, 0, 2.0**52], y)
    assert_allclose(fitted.coef_, theirs(fitted).fit(ids, y).coef_, rtol=1e-6)


@pytest.mark.parametrize("big", [1e6, 1e9, 1e10, 1e12])
def test_a_small_group_gets_its_rate_beside_huge_counts(big):
    group = np.arange(300) % 3
    y = np.random.default_rng(0).poisson(np.array([big, 0.1, 3])[group])
    means = np.array([y[group == k].mean() for k in range(3)])
    fitted = PoissonRegressor(alpha=0).fit(np.eye(3)[group][:, 1:], y)
    assert_allclose(fitted.coef_, np.log(means[1:] / means[0]), atol=1e-5)


@pytest.mark.parametrize("fill", [1e14, 1e20, 9.97e36])
def test_one_fill_value_does_not_erase_a_feature(fill):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 3))
    y = rng.random(600) < 1 / (1 + np.exp(-x @ [1, -0.5, 0.3]))
    x[0, 0], y[0] = fill, True  # so this row has no loss at the minimum
    assert_same_fit(LogisticRegression().fit(x, y), theirs(LogisticRegression()).fit(x[1:], y[1:]), 1e-6)
