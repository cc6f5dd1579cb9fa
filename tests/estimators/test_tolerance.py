"""A `tol` copied from a scikit-learn program gives a model at least as good as that program's."""

import numpy as np
import pytest
import scipy.sparse
from sklearn import datasets, linear_model
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.preprocessing import scale

from tests.estimators.cases import SKLEARN, TARGETS, X, assert_same_fit, families, ours
from tests.helpers import sklearn_logistic
from torch_optten.estimators import LogisticRegression, PoissonRegressor


def texts(positives, rows=1500, words=3000):
    """TF-IDF of words with Zipf's frequencies. A tenth of a positive text's words are typical of its class."""
    rng = np.random.default_rng(0)
    y, row, p = rng.random(rows) < positives, np.arange(rows).repeat(60), 1 / np.arange(1, words + 1)
    word = rng.choice(words, len(row), p=p / p.sum())
    word = np.where(y[row] & (rng.random(len(row)) < 0.1), (word + 147) % words, word)
    return TfidfTransformer().fit_transform(scipy.sparse.csr_matrix((np.ones(len(row)), (row, word)))), y


def digits():
    features, y = datasets.load_digits(return_X_y=True)
    return scale(features[:600]), y[:600]


DATA = {"texts": texts(0.5), "rare texts": texts(0.05), "digits": digits(), "small units": (X / 30, TARGETS["binary"])}


def objective(model, features, y, C, l1_ratio):
    penalty = l1_ratio * np.abs(model.coef_).sum() + (1 - l1_ratio) * np.square(model.coef_).sum() / 2
    return log_loss(y, model.predict_proba(features), normalize=False) + penalty / C


def peer(C, l1_ratio, **options):
    if SKLEARN >= (1, 8) or 0 < l1_ratio < 1:
        options["l1_ratio"] = l1_ratio
    if SKLEARN < (1, 8):
        options["penalty"] = {0: "l2", 1: "l1"}.get(l1_ratio, "elasticnet")
    return sklearn_logistic(C, random_state=0, **options)


@pytest.mark.parametrize("tol", [0.1, 1e-2, 1e-3])
@pytest.mark.parametrize(
    ("name", "solver", "C", "l1_ratio"),
    [
        ("texts", "liblinear", 1, 0),
        ("texts", "liblinear", 1, 1),
        ("rare texts", "liblinear", 10, 0),
        ("rare texts", "sag", 1, 0),
        ("digits", "saga", 0.1, 1),
        ("small units", "saga", 10, 0.5),
        ("small units", "newton-cholesky", 100, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:The max_iter was reached")  # by sag or saga
def test_the_objective_is_no_higher_than_that_of_the_named_solver(name, solver, C, l1_ratio, tol):
    fits = LogisticRegression(C=C, l1_ratio=l1_ratio, solver=solver, tol=tol), peer(C, l1_ratio, solver=solver, tol=tol)
    mine, other = (objective(model.fit(*DATA[name]), *DATA[name], C, l1_ratio) for model in fits)
    assert mine <= other * (1 + 1e-12)


def test_a_poisson_fit_is_no_worse_than_that_of_newton_cholesky():
    features, y, options = X / 100, TARGETS["poisson"], {"alpha": 0, "solver": "newton-cholesky", "tol": 1e-2}
    fits = PoissonRegressor(**options), linear_model.PoissonRegressor(**options)
    mine, other = (mean_poisson_deviance(y, model.fit(features, y).predict(features)) for model in fits)
    assert mine <= other * (1 + 1e-12)


@pytest.mark.parametrize(("name", "C", "tol"), [("digits", 0.1, 0.1), ("texts", 1, 1e-2), ("rare texts", 10, 1e-2)])
def test_an_l1_program_that_names_no_solver_comes_near_the_minimum(name, C, tol):
    fits = [LogisticRegression(C=C, l1_ratio=1, tol=value).fit(*DATA[name]) for value in (tol, None)]
    loose, least = (objective(model, *DATA[name], C, 1) for model in fits)
    assert loose <= 1.01 * least


@pytest.mark.parametrize("tol", [0.1, 0.03])
def test_where_a_bound_leaves_a_text_model_empty_it_is_as_good_as_liblinears(tol):
    assert not peer(1, 0, solver="newton-cg", tol=tol).fit(*DATA["texts"]).coef_.any()
    fits = LogisticRegression(tol=tol), peer(1, 0, solver="liblinear", tol=tol)
    mine, other = (objective(model.fit(*DATA["texts"]), *DATA["texts"], 1, 0) for model in fits)
    assert mine <= other


@families
def test_a_tol_that_the_empty_model_meets_does_not_leave_it_empty(family):
    fitted = ours(family, tol=100.0).fit(X, TARGETS[family])
    assert_same_fit(fitted, ours(family).fit(X, TARGETS[family]), 0.1)
    assert np.max(fitted.set_params(warm_start=True).fit(X[1:], TARGETS[family][1:]).n_iter_) == 0
