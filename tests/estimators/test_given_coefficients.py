"""`coef_` set by hand, as federated clients and hand-made deployments do."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from tests.estimators.cases import TARGETS, X, assert_same_fit, families, ours, three

FORMS = {"array": np.array, "list": np.ndarray.tolist, "tensor": lambda a: torch.tensor(a, requires_grad=True)}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=list(FORMS))


@families
@forms
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_warm_start_from_coef_alone(family, form, fit_intercept):
    y = TARGETS[family]
    cold, warm = (ours(family, fit_intercept=fit_intercept, warm_start=start) for start in (False, True))
    warm.coef_ = given = form(np.ones_like(cold.fit(X, y).coef_))
    assert_same_fit(warm.fit(X, y), cold)
    assert (torch.as_tensor(given) == 1).all()


@families
@forms
def test_a_warm_start_begins_at_the_given_values(family, form):
    y, warm = TARGETS[family], ours(family, warm_start=True, tol=1e-6)
    cold = ours(family).fit(X, y)
    warm.coef_, warm.intercept_ = form(cold.coef_), form(np.asarray(cold.intercept_))
    assert_same_fit(warm.fit(X, y), cold, 1e-12)
    assert np.max(warm.n_iter_) == 0


@families
def test_none_means_a_cold_start(family):
    warm = ours(family, warm_start=True)
    warm.coef_ = warm.intercept_ = None
    assert_same_fit(warm.fit(X, TARGETS[family]), ours(family).fit(X, TARGETS[family]), 0)


@families
@forms
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_model_that_was_never_fitted_predicts_and_converts(family, form, fit_intercept):
    y, made = TARGETS[family], ours(family, fit_intercept=fit_intercept)
    fitted = ours(family, fit_intercept=fit_intercept).fit(X, y)
    made.coef_ = form(fitted.coef_)
    if fit_intercept:
        made.intercept_ = form(np.asarray(fitted.intercept_))
    if family != "poisson":
        made.classes_ = fitted.classes_.tolist()
    for model in (made, made.to_sklearn()):
        assert_allclose(model.predict(scipy.sparse.csr_matrix(X)), fitted.predict(X))
        assert model.score(X, y) == pytest.approx(fitted.score(X, y))


def test_a_missing_or_misshapen_intercept_is_named():
    made = ours("multinomial", warm_start=True)
    made.coef_, made.classes_ = np.zeros((3, 5), dtype=int), np.arange(3)
    with pytest.raises(NotFittedError):
        made.predict(X)
    made.intercept_ = np.zeros(2)
    with pytest.raises(ValueError, match="intercept_ of length 3"):
        made.fit(X, three)
