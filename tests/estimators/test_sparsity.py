import numpy as np
import pytest
import scipy.sparse
import scipy.special
from sklearn.utils.estimator_checks import estimator_checks_generator

from tests.estimators.cases import SKLEARN, WEIGHTS, assert_same_fit, since
from tests.helpers import data, sklearn_logistic
from torch_optten.estimators import LogisticRegression, PoissonRegressor

X, three = (t.numpy() for t in data(d=25, classes=3))
X *= abs(X) > 0.5


def saga(l1_ratio, **options):
    options |= {"penalty": "elasticnet"} if SKLEARN < (1, 8) else {}
    return sklearn_logistic(0.1, l1_ratio=l1_ratio, solver="saga", tol=1e-11, max_iter=10**5, **options)


@pytest.mark.parametrize("y", [three > 0, three], ids=["binary", "multinomial"])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize(
    ("l1_ratio", "weights", "options"),
    [(1.0, None, {}), (0.6, WEIGHTS / 2, {}), (1.0, WEIGHTS / 3, {"fit_intercept": False, "class_weight": {0: 2.0}})],
)
def test_coefficients_and_zeros_are_those_of_saga(y, layout, l1_ratio, weights, options):
    ours = LogisticRegression(C=0.1, l1_ratio=l1_ratio, **options).fit(layout(X), y, weights)
    theirs = saga(l1_ratio, random_state=0, **options).fit(X, y, weights)
    assert_same_fit(ours, theirs)
    assert ((ours.coef_ == 0) == (theirs.coef_ == 0)).all() and 0 < np.count_nonzero(ours.coef_) < ours.coef_.size


def test_the_older_names_of_the_penalties():
    fitted = lambda **options: LogisticRegression(C=0.1, **options).fit(X, three)
    assert_same_fit(fitted(penalty="l1"), fitted(l1_ratio=1), 0)
    assert_same_fit(fitted(penalty="elasticnet", l1_ratio=0.3), fitted(l1_ratio=0.3), 0)
    with pytest.warns(UserWarning, match="Inconsistent"):
        assert_same_fit(fitted(penalty="l1", l1_ratio=0.3), fitted(l1_ratio=1), 0)


def test_a_warm_path_gives_the_cold_fits_in_fewer_iterations():
    warm, saved = LogisticRegression(l1_ratio=1, warm_start=True), 0
    for C in np.geomspace(0.01, 1, 15):
        cold = LogisticRegression(l1_ratio=1, C=C).fit(X, three)
        assert_same_fit(warm.set_params(C=C).fit(X, three), cold)
        saved += cold.n_iter_[0] - warm.n_iter_[0]
    assert saved > 0


@pytest.mark.parametrize(("rows", "columns", "classes"), [(2000, 50_000, 2), (1500, 3000, 3), (30_000, 60, 3)])
def test_large_sparse_tables_meet_the_optimality_conditions(rows, columns, classes):
    """The wide ones take their Gram matrices from sparse columns, and the tall one from a sample of rows."""
    rng = np.random.default_rng(0)
    places = (np.repeat(np.arange(rows), 20), (columns ** rng.random(20 * rows)).astype(int))
    A = scipy.sparse.csr_matrix((rng.random(20 * rows), places), (rows, columns))
    y = (A @ rng.normal(size=(columns, classes)) + rng.gumbel(size=(rows, classes))).argmax(1)
    fitted = LogisticRegression(l1_ratio=1, C=1000 / rows).fit(A, y)
    residuals = (fitted.predict_proba(A) - np.eye(classes)[y])[:, -len(fitted.coef_) :]
    slopes, used = fitted.C * (A.T @ residuals).T, fitted.coef_ != 0
    assert abs(slopes + np.sign(fitted.coef_))[used].max() < 1e-7 and abs(slopes[~used]).max() <= 1 + 1e-9
    assert used.sum() > 50 and fitted.n_iter_[0] < 20


@since(1, 10)
def test_poisson_regression_takes_an_l1_ratio():
    counts = np.random.default_rng(0).poisson(np.exp(X[:, 0] / 2))
    fitted = PoissonRegressor(alpha=0.1, l1_ratio=0.5).fit(X, counts)
    slopes, used = X.T @ (fitted.predict(X) - counts) / len(X) + 0.05 * fitted.coef_, fitted.coef_ != 0
    assert abs(slopes + 0.05 * np.sign(fitted.coef_))[used].max() < 1e-9 and abs(slopes[~used]).max() <= 0.05


@pytest.mark.parametrize(
    ("estimator", "check"),
    list(estimator_checks_generator(LogisticRegression(l1_ratio=1.0))),
    ids=lambda v: getattr(v, "func", type(v)).__name__,
)
@pytest.mark.filterwarnings("ignore:Can't check dok sparse matrix")
def test_scikit_learns_checks_with_l1(estimator, check):
    check(estimator)
