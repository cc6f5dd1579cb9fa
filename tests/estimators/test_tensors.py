"""Tensors under scikit-learn's array API dispatch, and the steps that work on a table where it lies."""

import numpy as np
import pytest
import scipy
import sklearn
import torch
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

from tests.estimators.cases import TARGETS, WEIGHTS, X, assert_same_fit, families, ours, since, three
from torch_optten.estimators import LogisticRegression, base

METHODS = ("predict", "predict_proba", "predict_log_proba", "decision_function")


@pytest.fixture
def dispatch(monkeypatch):
    if np.lib.NumpyVersion(scipy.__version__) < "1.14.0":
        pytest.skip("array API dispatch needs SciPy 1.14")
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    return lambda: sklearn.config_context(array_api_dispatch=True)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """A CPU tensor takes the way of one on an accelerator."""
    placed = base.placed
    monkeypatch.setattr(base, "placed", lambda X, device: X if torch.is_tensor(X) else placed(X, device))


@since(1, 7)  # before, the dispatch needs another package
@families
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_under_dispatch_tensors_give_tensors(family, dtype, dispatch):
    data = torch.tensor(X, dtype=dtype), torch.tensor(TARGETS[family]), torch.tensor(WEIGHTS)
    arrays = [part.numpy() for part in data]
    plain = ours(family).fit(*arrays)
    names = [name for name in METHODS if hasattr(plain, name)]
    with dispatch():
        fitted = ours(family, warm_start=True).fit(*data)
        for name in names:
            torch.testing.assert_close(getattr(fitted, name)(data[0]), torch.tensor(getattr(plain, name)(arrays[0])))
            assert isinstance(getattr(fitted, name)(arrays[0]), np.ndarray)
        assert fitted.score(*data) == pytest.approx(plain.score(*arrays))
        assert fitted.coef_.dtype is fitted.intercept_.dtype is dtype
        assert_same_fit(fitted.fit(*data).to_sklearn(), plain, 1e-6)
    for result in (fitted.predict(data[0]), fitted.to_sklearn().predict(arrays[0])):
        assert isinstance(result, np.ndarray)
        assert_allclose(result, plain.predict(arrays[0]), rtol=1e-5)


@since(1, 7)
def test_under_dispatch_labels_may_be_strings(dispatch):
    y = np.array(["c", "a", "b"])[three]
    with dispatch():
        found = LogisticRegression().fit(torch.tensor(X), y).predict(torch.tensor(X))
    assert (found == LogisticRegression().fit(X, y).predict(X)).all()


@since(1, 9)
def test_under_dispatch_searches_and_pipelines_work(dispatch):
    def results(features, y):
        pipeline = make_pipeline(MinMaxScaler(), LogisticRegression())
        search = GridSearchCV(pipeline, {"logisticregression__C": [0.1, 10]}, scoring="neg_log_loss", cv=2)
        return search.fit(features, y).cv_results_["mean_test_score"], cross_val_predict(pipeline, features, y, cv=2)

    with dispatch():
        found = results(torch.tensor(X), torch.tensor(three))
    for mine, expected in zip(found, results(X, three), strict=True):
        assert_allclose(mine, expected)


@families
@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize(
    "features", [X.astype(np.float32), np.c_[X, X[:, 0]], X + [1e9, 0, 0, 0, 0]], ids=["single", "copy", "offset"]
)
def test_a_table_that_stays_a_tensor_gives_the_same_fit(family, weights, features, as_on_a_gpu):
    y, given = TARGETS[family], torch.tensor(features)
    fitted, plain = (ours(family, False).fit(table, y, weights) for table in (given, features))
    assert_same_fit(fitted, plain, 1e-6)
    assert fitted.coef_.dtype == plain.coef_.dtype and (given.numpy() == features).all()
    assert_allclose(fitted.predict(given), plain.predict(features), rtol=1e-5)


@pytest.mark.parametrize(
    ("features", "message"),
    [(X * [1, 1, np.nan, 1, 1], "NaN"), (X - [0, np.inf, 0, 0, 0], "infinity"), (X[:, 0], "2D"), (X * 1j, "Complex")],
)
def test_a_table_that_stays_a_tensor_is_checked(features, message, as_on_a_gpu):
    fitted = LogisticRegression().fit(X, three)
    for use in (lambda table: fitted.fit(table, three), fitted.predict):
        with pytest.raises(ValueError, match=message):
            use(torch.tensor(features))
    with pytest.raises(ValueError, match="4 features"):
        fitted.predict(torch.tensor(X[:, :4]))
