"""The data and the reference fits that the estimators' tests share."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import linear_model

from tests.helpers import data
from torch_optten.estimators import LogisticRegression, PoissonRegressor

SKLEARN = tuple(int(part) for part in sklearn.__version__.split(".")[:2])
X, three = (t.numpy() for t in data(classes=3))
RNG = np.random.default_rng(0)
TARGETS = {"binary": three > 0, "multinomial": three, "poisson": RNG.poisson(np.exp(X[:, 0] / 2 + 1))}
WEIGHTS = RNG.integers(0, 4, 200)
families = pytest.mark.parametrize("family", TARGETS)


def ours(family, penalised=True, **options):
    if family == "poisson":
        return PoissonRegressor(alpha=0.1 * penalised, **options)
    return LogisticRegression(C=0.5 if penalised else np.inf, **options)


def theirs(estimator):
    """scikit-learn's own estimator for the same objective, in the words of the installed version."""
    peer, given = getattr(linear_model, type(estimator).__name__)(), estimator.get_params()
    options = {name: given[name] for name in ("alpha", "C", "fit_intercept", "class_weight") if name in given}
    if "C" in options and "alpha" in options:
        options["alpha"] /= options.pop("C")
    if options.get("C") == np.inf and SKLEARN < (1, 8):
        options |= {"C": 1.0, "penalty": None}
    return peer.set_params(**options, solver="newton-cholesky", tol=1e-12)


def assert_same_fit(a, b, tolerance=1e-7):
    for name in ("coef_", "intercept_"):
        assert np.shape(getattr(a, name)) == np.shape(getattr(b, name))
        assert_allclose(getattr(a, name), getattr(b, name), rtol=tolerance, atol=tolerance)


def since(*version):
    return pytest.mark.skipif(version > SKLEARN, reason=f"needs scikit-learn {version}")
