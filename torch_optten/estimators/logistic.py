"""Binary and multinomial logistic regression."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import scipy.special
import torch
from sklearn import linear_model
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight

from ..driver.solver import Solver
from ..matrices.arrays import as_array
from ..matrices.forks import one_thread_if_forked
from . import callbacks, export
from .arguments import UNSET, check_arguments, only_if_in, sample_weights
from .base import LinearEstimator, unchanged_on_error, warn
from .classes import Targets, encoded
from .tensors import like, stand_in


class LogisticRegression(LinearEstimator, linear_model.LogisticRegression):
    """Binary and multinomial logistic regression with L2, L1, elastic net or no penalty.

    The arguments, methods and attributes are those of `sklearn.linear_model.LogisticRegression`, but for these:

    Args:
        C, penalty: work with every scikit-learn. From 1.10 there is also `alpha`, which is 1 / C.
        tol: None stops when Newton's step would change no coefficient by more than 1e-5, relative to its own size plus
            the median one's, whatever the scale of the data. A number bounds the largest gradient entry.
        warm_start: also keeps what the fit has built, and a reference to X, for the next fit of the same data.
        solver: chooses no method. If scikit-learn's solver of that name gives `tol` another meaning, `tol` is ignored.
        device: the torch device to fit on. The default is that of X if it is a tensor, and otherwise the CPU.
        log_dir: a folder or URL for TensorBoard logs. Later fits write to folders inside it.
        dual, intercept_scaling, random_state, n_jobs: accepted, with no effect.
    """

    alpha = 1.0  # an argument from scikit-learn 1.10
    multi_class = UNSET  # and one up to 1.7

    @only_if_in(linear_model.LogisticRegression, "alpha", "multi_class")
    def __init__(
        self,
        penalty: str | None = UNSET,
        *,
        alpha: float = 1.0,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float | None = None,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int = 100,
        multi_class: str = UNSET,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        device: str | torch.device | None = None,
        log_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.penalty, self.alpha, self.C, self.l1_ratio, self.dual, self.tol = penalty, alpha, C, l1_ratio, dual, tol
        self.fit_intercept, self.intercept_scaling, self.class_weight = fit_intercept, intercept_scaling, class_weight
        self.random_state, self.solver, self.max_iter, self.multi_class = random_state, solver, max_iter, multi_class
        self.verbose, self.warm_start, self.n_jobs = verbose, warm_start, n_jobs
        self.device, self.log_dir = device, log_dir

    @callbacks.with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> LogisticRegression:
        """Minimise  sum(weight * loss) + alpha (l1_ratio ||coef||_1 + (1 - l1_ratio) ||coef||^2 / 2).

        alpha is 1 / C. `params` go to callbacks.
        """
        check_arguments(self)
        penalty, metadata = self._penalty(), callbacks.routed(self, sample_weight, params)
        with unchanged_on_error(self), one_thread_if_forked():
            table, labels, device = self._validated(X, y)
            classes, codes = encoded(labels)
            weight = self._weights(classes, codes, sample_weights(sample_weight, len(codes)))
            targets = Targets(codes, weight, len(classes), self.fit_intercept)
            self._check_classes(classes, targets.mass)
            start = self._start(targets.cold_start(1)[:, 0] * (self.max_iter > 0), table.shape[1])
            self.classes_ = like(y, classes)
            self._fit(X, table, labels, targets, penalty, start, device, metadata)
        return self

    def _fit(
        self,
        given: Any,
        X: Any,
        y: np.ndarray,
        targets: Targets,
        penalty: tuple[float, float],
        start: np.ndarray,
        device: torch.device,
        metadata: tuple[Any, Any],
    ) -> None:
        """Set the coefficients for this alpha and l1_ratio. X and y are validated, and `given` is the user's X."""
        dtype = stand_in(X).dtype
        if targets.is_trivial:
            self._check_finite(X)
            with callbacks.reporting(self, Solver(), X, y, metadata, dict):
                self.__dict__.update(_attributes(given, *targets.trivial_model(X.shape[1], dtype), 0))
            return
        start = targets.fitted_part(start)
        fit = self._problem(X, targets.family, targets.values, targets.weight, targets.penalty(*penalty), start, device)
        attributes = lambda found: _attributes(given, *targets.model(fit, *found), fit.solver.iterations)
        so_far = lambda: attributes(self._split(fit.rounded(fit.table(), dtype)))
        with callbacks.reporting(self, fit.solver, X, y, metadata, so_far):
            self.__dict__.update(attributes(self._solve(fit, X, has_minimum=penalty[0] > 0)))

    def decision_function(self, X: Any) -> Any:
        """The log-odds of the second class, or one score for each class."""
        scores = self._outputs(X)
        return like(X, scores[:, 0] if scores.shape[1:] == (1,) else scores)

    def predict(self, X: Any) -> Any:
        """The most probable class."""
        scores = as_array(self.decision_function(X))
        best = (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(1)
        return like(X, np.asarray(as_array(self.classes_))[best])

    def predict_proba(self, X: Any) -> Any:
        """The probability of each class. Before 1.8, the inherited method depends on `solver`."""
        scores = as_array(self.decision_function(X))
        if scores.ndim == 1:
            return like(X, scipy.special.expit(np.column_stack([-scores, scores])))
        return like(X, scipy.special.softmax(scores, axis=1))

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithm of `predict_proba`, finite even where that underflows."""
        scores = as_array(self.decision_function(X))
        if scores.ndim == 1:
            return like(X, scipy.special.log_expit(np.column_stack([-scores, scores])))
        return like(X, scipy.special.log_softmax(scores, axis=1))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean accuracy."""
        return float(accuracy_score(as_array(y), as_array(self.predict(X)), sample_weight=as_array(sample_weight)))

    def to_sklearn(self) -> linear_model.LogisticRegression:
        """A copy of the fitted model as scikit-learn's own class, for ONNX export or for serving without torch."""
        coef, intercept = self._coefficients()
        peer = linear_model.LogisticRegression()
        export.configured(peer, self, **export.logistic_penalty(peer, *self._penalty()))
        coef = coef.reshape(-1, coef.shape[-1])
        return export.with_fit(peer, self, coef, np.broadcast_to(intercept, coef.shape[0]))

    def set_callbacks(self, *given: Any) -> LogisticRegression:
        """Have scikit-learn's callbacks see each iteration, whatever `solver` says."""
        callbacks.set_callbacks(self, given)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.alpha != 1 and self.C in (1.0, UNSET) and "alpha" not in self.get_params():  # a clone would lose it
            self.C = 1 / self.alpha if self.alpha else np.inf
            del self.alpha

    def _penalty(self) -> tuple[float, float]:
        """The alpha and l1_ratio that the arguments come to. Where they disagree, scikit-learn's rules decide."""
        by_C = self.C not in (1.0, UNSET)
        if by_C and self.alpha != 1:
            raise ValueError(f"Set either alpha or C, which is 1 / alpha, not both: got {self.alpha} and {self.C}.")
        alpha = 1 / float(self.C) if by_C else float(self.alpha)
        if self.penalty is None:
            if alpha not in (0, 1) or self.l1_ratio:
                warn("Setting penalty=None will ignore the C, alpha and l1_ratio parameters.")
            return 0.0, 0.0
        if self.penalty == "l2":
            if self.l1_ratio:
                warn(f"Inconsistent values: penalty='l2' with l1_ratio={self.l1_ratio}. The penalty is L2 alone.")
            return alpha, 0.0
        if self.penalty == "l1":
            if self.l1_ratio not in (None, 0, 1):  # 0 is the default
                warn(f"Inconsistent values: penalty='l1' with l1_ratio={self.l1_ratio}. The penalty is L1 alone.")
            return alpha, 1.0
        if self.penalty == "elasticnet" and self.l1_ratio is None:
            raise ValueError("l1_ratio must be specified when penalty is elasticnet.")
        return alpha, float(self.l1_ratio or 0.0)

    def _check_classes(self, classes: np.ndarray, mass: np.ndarray) -> None:
        if len(classes) < 2:
            raise ValueError(
                f"Logistic regression needs samples of at least 2 classes, but y has only one class, {classes[0]}."
            )
        if not mass.any():
            raise ValueError("class_weight and sample_weight leave no class with any weight.")
        if self.multi_class == "ovr" and len(classes) > 2:
            raise ValueError("multi_class='ovr' is not supported. Wrap the estimator in OneVsRestClassifier.")
        if self.multi_class == "multinomial" and len(classes) == 2:
            raise ValueError(
                "multi_class='multinomial' is not supported for two classes. "
                "Leave it out and double C, which gives the same probabilities."
            )

    def _weights(self, classes: np.ndarray, codes: np.ndarray, weight: np.ndarray | None) -> np.ndarray | None:
        if self.class_weight is None:
            return weight
        if self.class_weight == "balanced":  # by weight, which compute_class_weight cannot do before 1.7
            mass = np.bincount(codes, weight, len(classes))
            by_class = mass.sum() / np.count_nonzero(mass) / np.where(mass > 0, mass, np.inf)
        else:
            by_class = compute_class_weight(self.class_weight, classes=classes, y=classes)
        if not (np.isfinite(by_class) & (by_class >= 0)).all():
            raise ValueError(f"class_weight must be finite and not negative, but it gives {by_class}.")
        return by_class[codes] * (1.0 if weight is None else weight)


def _attributes(X: Any, coef: np.ndarray, intercept: np.ndarray, iterations: int) -> dict[str, Any]:
    return {
        "coef_": like(X, coef),
        "intercept_": like(X, intercept),
        "n_iter_": like(X, np.array([iterations], np.int32)),
    }
