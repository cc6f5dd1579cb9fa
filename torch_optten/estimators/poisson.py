"""Poisson regression."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import torch
from sklearn import linear_model
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from ..matrices.arrays import as_array
from ..structure.families import Poisson
from .arguments import check_arguments, only_if_in, sample_weights
from .base import FLOATS, LinearEstimator, unchanged_on_error
from .glm import Penalty


class PoissonRegressor(LinearEstimator, linear_model.PoissonRegressor):
    """Poisson regression with a log link, solved to rounding level.

    The arguments, methods and attributes are those of `sklearn.linear_model.PoissonRegressor`. `tol`, `solver`,
    `device` and `log_dir` are as in `LogisticRegression`.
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
        with unchanged_on_error(self):
            X, y = self._validated(X, y, y_numeric=True)
            y, weight = _counts(y), sample_weights(sample_weight, len(y))
            mean = np.average(y, weights=weight)
            penalty = Penalty.mixed(float(self.alpha), float(self.l1_ratio or 0.0))
            fit = self._problem(X, Poisson, y, weight, penalty, np.log([mean or 1.0]))
            # No penalty holds the intercept, which falls without end if every count is zero.
            coef, intercept = self._solve(fit, X, has_minimum=self.alpha > 0 and (mean > 0 or not self.fit_intercept))
            self.coef_, self.intercept_, self.n_iter_ = coef[0], intercept[0], fit.solver.iterations
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected counts."""
        check_is_fitted(self)
        X = validate_data(self, as_array(X), accept_sparse=["csr", "csc", "coo"], dtype=FLOATS, reset=False)
        return np.exp(X @ self.coef_ + self.intercept_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D^2, the share of the deviance that the fit explains."""
        predicted = np.maximum(self.predict(X).astype(np.float64), np.finfo(np.float64).tiny)
        y = _counts(check_array(as_array(y), ensure_2d=False, input_name="y"))
        weight = sample_weights(sample_weight, len(predicted))
        return float(d2_tweedie_score(y, predicted, sample_weight=weight, power=1))


def _counts(y: np.ndarray) -> np.ndarray:
    y = y.astype(np.float64, copy=False)
    if (y < 0).any():
        raise ValueError(f"Poisson regression needs counts or rates, but y has negative values, down to {y.min()}.")
    return y
