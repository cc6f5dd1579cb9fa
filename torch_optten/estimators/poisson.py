"""Poisson regression."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import torch
from sklearn import linear_model
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import check_array

from ..matrices.arrays import as_array
from ..matrices.forks import one_thread_if_forked
from ..structure.families import Poisson
from . import export
from .absent import NEVER
from .arguments import check_arguments, only_if_in, sample_weights
from .base import LinearEstimator, unchanged_on_error
from .penalty import Penalty
from .tensors import like, stand_in


class PoissonRegressor(LinearEstimator, linear_model.PoissonRegressor):
    """Poisson regression with a log link.

    The arguments, methods and attributes are those of `sklearn.linear_model.PoissonRegressor`. `tol`, `solver`,
    `warm_start`, `device` and `log_dir` are as in `LogisticRegression`.
    """

    l1_ratio = 0.0  # an argument from scikit-learn 1.10

    @only_if_in(linear_model.PoissonRegressor, "l1_ratio")
    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float | None = None,
        warm_start: bool = False,
        verbose: int = 0,
        device: str | torch.device | None = None,
        log_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.alpha, self.l1_ratio, self.fit_intercept, self.solver = alpha, l1_ratio, fit_intercept, solver
        self.max_iter, self.tol, self.warm_start, self.verbose = max_iter, tol, warm_start, verbose
        self.device, self.log_dir = device, log_dir

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> PoissonRegressor:
        """Minimise half the mean deviance, plus  alpha (l1_ratio ||coef||_1 + (1 - l1_ratio) ||coef||^2 / 2)."""
        check_arguments(self)
        with unchanged_on_error(self), one_thread_if_forked():
            table, y, device = self._validated(X, y, y_numeric=True)
            y, weight = _counts(y), sample_weights(sample_weight, len(y))
            mean = np.average(y, weights=weight)
            start = self._start(np.log([mean or 1.0]), table.shape[1])
            if mean == 0 and self.fit_intercept:
                self._check_finite(table)
                dtype = stand_in(table).dtype
                coef, intercept, iterations = np.zeros((1, table.shape[1]), dtype), np.full(1, NEVER, dtype), 0
            else:
                penalty = Penalty.mixed(float(self.alpha), float(self.l1_ratio or 0.0))
                fit = self._problem(table, Poisson, y, weight, penalty, start, device)
                coef, intercept = self._solve(fit, table, has_minimum=self.alpha > 0)
                iterations = fit.solver.iterations
            self.coef_, self.intercept_, self.n_iter_ = like(X, coef[0]), like(X, intercept[0]), iterations
        return self

    def predict(self, X: Any) -> Any:
        """The expected counts."""
        return like(X, np.exp(self._outputs(X)))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D^2, the share of the deviance that the fit explains."""
        predicted = np.maximum(as_array(self.predict(X)).astype(np.float64), np.finfo(np.float64).tiny)
        y = _counts(check_array(as_array(y), ensure_2d=False, input_name="y"))
        weight = sample_weights(sample_weight, len(predicted))
        return float(d2_tweedie_score(y, predicted, sample_weight=weight, power=1))

    def to_sklearn(self) -> linear_model.PoissonRegressor:
        """A copy of the fitted model as scikit-learn's own class, for ONNX export or for serving without torch."""
        coef, intercept = self._coefficients()
        # Its `predict` needs private attributes that only its own `fit` sets. This fit has nothing to do.
        peer = linear_model.PoissonRegressor(solver="newton-cholesky").fit(np.zeros((1, 1)), np.ones(1))
        mixing = {"l1_ratio": self.l1_ratio} if "l1_ratio" in peer.get_params() else {}  # from 1.10
        export.configured(peer, self, alpha=self.alpha, solver=self.solver, **mixing)
        return export.with_fit(peer, self, coef, intercept.reshape(())[()])


def _counts(y: np.ndarray) -> np.ndarray:
    y = y.astype(np.float64, copy=False)
    if (y < 0).any():
        raise ValueError(f"Poisson regression needs counts or rates, but y has negative values, down to {y.min()}.")
    return y
