"""Makes scikit-learn's own estimator from a fitted one of ours. Nothing in it refers to torch or to this package."""

import copy
from typing import Any

import numpy as np

from ..matrices.arrays import as_array

SHARED_ARGUMENTS = ("class_weight", "fit_intercept", "max_iter", "random_state", "verbose", "warm_start")


def configured(peer: Any, estimator: Any, **arguments: Any) -> Any:
    """`peer` with these arguments, and with those of `estimator` that mean the same to it. None leaves its default."""
    given = estimator.get_params()
    names = [*SHARED_ARGUMENTS, "tol"] if given["solver"] == arguments["solver"] else SHARED_ARGUMENTS
    shared = {name: given[name] for name in names if given.get(name) is not None}
    return peer.set_params(**copy.deepcopy(shared), **arguments)


def logistic_penalty(peer: Any, alpha: float, l1_ratio: float) -> dict[str, Any]:
    """The penalty in the words of the installed scikit-learn, with a solver that takes it for any number of classes."""
    defaults, l1_ratio = peer.get_params(), l1_ratio if alpha else 0.0
    solver = {"solver": "saga" if l1_ratio else "lbfgs"}
    if "alpha" in defaults:  # from 1.10
        return solver | {"alpha": alpha, "l1_ratio": l1_ratio}
    if defaults["l1_ratio"] is not None:  # from 1.8
        return solver | {"C": 1 / alpha if alpha else np.inf, "l1_ratio": l1_ratio}
    if not alpha:
        return solver | {"penalty": None}
    if 0 < l1_ratio < 1:
        return solver | {"C": 1 / alpha, "penalty": "elasticnet", "l1_ratio": l1_ratio}
    return solver | {"C": 1 / alpha, "penalty": "l1" if l1_ratio else "l2"}


def with_fit(peer: Any, estimator: Any, coef: Any, intercept: Any) -> Any:
    """`peer` with copies of these coefficients, and of the other fitted attributes of `estimator`."""
    peer.coef_, peer.intercept_, peer.n_features_in_ = coef.copy(), intercept.copy(), coef.shape[-1]
    for name in ("classes_", "feature_names_in_", "n_iter_"):
        if hasattr(estimator, name):
            value = as_array(getattr(estimator, name))
            setattr(peer, name, value if isinstance(value, int) else np.array(value))
    return peer
