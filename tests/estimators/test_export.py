"""`to_sklearn` gives the same model as scikit-learn's own class."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from tests.estimators.cases import TARGETS, X, assert_same_fit, families, ours, three
from torch_optten.estimators import LogisticRegression

METHODS = ("predict", "predict_proba", "predict_log_proba", "decision_function")


@families
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"solver": "newton-cholesky", "device": "cpu"}])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_copy_is_scikit_learns_class_with_the_same_results(family, options, dtype):
    frame, y = pd.DataFrame(X.astype(dtype), columns=list("abcde")), TARGETS[family]
    fitted = ours(family, **options).fit(frame, y)
    peer = pickle.loads(pickle.dumps(fitted.to_sklearn()))
    assert type(peer) is getattr(linear_model, type(fitted).__name__)
    assert_same_fit(peer, fitted, 0)
    assert (
        peer.coef_.dtype == dtype and list(peer.feature_names_in_) == list("abcde") and peer.n_iter_ == fitted.n_iter_
    )
    assert peer.score(frame, y) == pytest.approx(fitted.score(frame, y), rel=1e-5)
    for name in [name for name in METHODS if hasattr(fitted, name)]:
        assert_allclose(getattr(peer, name)(frame), getattr(fitted, name)(frame), atol=1e4 * np.finfo(dtype).eps)


@families
def test_the_copy_shares_nothing_and_its_pickle_needs_no_torch(family):
    fitted = ours(family, device=torch.device("cpu")).fit(torch.tensor(X), TARGETS[family])
    peer = fitted.to_sklearn()
    assert not np.shares_memory(peer.coef_, fitted.coef_)
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(peer)) if isinstance(word, str)]
    assert any(word.startswith("sklearn") for word in words) and not [word for word in words if "torch" in word]


@pytest.mark.parametrize(
    "options",
    [
        {"C": 0.1, "class_weight": "balanced", "solver": "liblinear", "dual": True, "tol": 0.1},
        {"penalty": None},
        {"penalty": "l1", "C": 0.1},
        {"l1_ratio": 0.5, "C": 0.1, "fit_intercept": False},
    ],
)
def test_the_copys_arguments_describe_the_same_objective(options):
    fitted = LogisticRegression(random_state=0, **options).fit(X, three)
    peer = fitted.to_sklearn()
    assert peer.tol == linear_model.LogisticRegression().tol
    assert_same_fit(clone(peer).set_params(tol=1e-10, max_iter=10**4).fit(X, three), fitted, 1e-5)


def test_sparse_coefficients_stay_sparse():
    fitted = LogisticRegression(l1_ratio=1, C=0.05).fit(X, three)
    expected, peer = fitted.predict_proba(X), fitted.sparsify().to_sklearn()
    assert peer.coef_.nnz == fitted.coef_.nnz < 15
    assert_allclose([fitted.predict_proba(X), peer.predict_proba(X)], [expected, expected])


@families
def test_an_unfitted_estimator_is_refused(family):
    with pytest.raises(NotFittedError):
        ours(family).to_sklearn()


@pytest.mark.parametrize(
    ("family", "y", "options"),
    [
        ("binary", three > 0, {}),
        ("binary", np.where(three > 0, "yes", "no"), {"l1_ratio": 1, "solver": "liblinear"}),
        ("multinomial", three, {"solver": "liblinear"}),  # skl2onnx would take these two names for one-versus-rest
        ("multinomial", three, {"solver": "newton-cholesky", "fit_intercept": False}),
        ("multinomial", three, {"class_weight": {0: 0}}),
        ("poisson", TARGETS["poisson"], {}),
        ("poisson", TARGETS["poisson"], {"fit_intercept": False}),
    ],
)
def test_onnx_runtime_gives_the_same_predictions(family, y, options):
    import onnxruntime
    import skl2onnx

    fitted, single = ours(family, **options).fit(X, y), X.astype(np.float32)
    graph = skl2onnx.to_onnx(fitted.to_sklearn(), single, options=None if family == "poisson" else {"zipmap": False})
    session = onnxruntime.InferenceSession(graph.SerializeToString(), providers=["CPUExecutionProvider"])
    outputs = session.run(None, {"X": single})
    if family == "poisson":
        assert_allclose(outputs[0][:, 0], fitted.predict(X), rtol=1e-5)
    else:
        assert (outputs[0] == fitted.predict(X)).all()
        assert_allclose(outputs[1], fitted.predict_proba(X), atol=1e-5)
