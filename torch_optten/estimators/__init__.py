"""scikit-learn's LogisticRegression and PoissonRegressor, fitted by this project's method."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from collections.abc import Iterator
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn import linear_model
from sklearn.callback import with_callbacks
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils._param_validation import Interval
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from ..driver.record import Record
from ..matrices.arrays import as_array
from ..methods.base import Status
from ..monitor import ProgressBar, TensorBoardMonitor
from ..structure.families import Binomial, Family, Poisson, Softmax
from .glm import LinearFit, NotFinite

__all__ = ["LogisticRegression", "PoissonRegressor"]

FORMAT_VERSION = 1  # of a pickled estimator
_FORMAT_KEY = "_torch_optten_format"
_FLOATS = [np.float64, np.float32]
_OWN_CONSTRAINTS = {
    "tol": [Interval(Real, 0, None, closed="left"), None],
    "device": [str, torch.device, None],
    "log_dir": [str, os.PathLike, None],
}


class _Stopped(Exception):
    """A scikit-learn callback asked for the fit to end."""


class _Fitted:
    """What the two estimators share."""

    fit_intercept: bool
    warm_start: bool
    max_iter: int
    tol: float | None
    verbose: int
    device: Any
    log_dir: Any

    def _problem(
        self, X: Any, family: type[Family], y: np.ndarray, weight: np.ndarray | None, penalty: float, bias: np.ndarray
    ) -> LinearFit:
        """A cold start has zero coefficients and this `bias`."""
        if weight is not None and not weight.all():  # an overflow in such a row must not matter
            self._check_finite(X)
            X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0]
        coef = np.zeros((len(bias), X.shape[1]))
        if self.warm_start and hasattr(self, "coef_"):
            old = np.atleast_2d(self.coef_.toarray() if hasattr(self.coef_, "toarray") else self.coef_)
            if old.shape != coef.shape:
                raise ValueError(
                    f"warm_start needs the features and classes of the previous fit: its coefficients have shape "
                    f"{old.shape}, and these data need {coef.shape}."
                )
            coef, bias = old, np.broadcast_to(self.intercept_, len(old))  # type: ignore[attr-defined]
        start = (np.column_stack([bias, coef]) if self.fit_intercept else coef).astype(np.float64)
        return LinearFit(X, family, y, weight, penalty, start, torch.device(self.device or "cpu"))

    def _validated(self, X: Any, y: Any, **options: Any) -> tuple[Any, np.ndarray]:
        X, y = as_array(X), as_array(y)
        return validate_data(self, X, y, accept_sparse="csr", dtype=_FLOATS, ensure_all_finite=False, **options)

    def _check_finite(self, X: Any) -> None:
        assert_all_finite(X, estimator_name=type(self).__name__, input_name="X")

    def _solve(self, fit: LinearFit, X: Any, penalised: bool) -> None:
        with contextlib.ExitStack() as stack:
            if self.verbose:
                stack.enter_context(ProgressBar(fit.solver, desc=type(self).__name__))
            if self.log_dir is not None:
                stack.enter_context(TensorBoardMonitor(fit.solver, _unused_folder(Path(self.log_dir))))
            try:
                fit.run(self.max_iter, self.tol)
            except NotFinite:
                self._check_finite(X)
                raise
            except _Stopped:
                return
        status = fit.solver.status
        separated = not penalised and fit.is_separated(early=self.tol is not None or status is Status.RUNNING)
        if separated:
            message = (
                "Perfect separation: the features predict some of the targets exactly, so the unpenalised loss has "
                "no minimum. The coefficients are finite, but some of their sizes mean nothing. Add a penalty."
            )
            warnings.warn(message, UserWarning, stacklevel=3)
        if status is Status.RUNNING:
            message = f"The fit did not converge in max_iter={self.max_iter} iterations. Increase max_iter."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        elif status is not Status.CONVERGED and not separated:
            message = (
                "The fit ended without confirming the minimum: rounding hides it. Centre and rescale the features."
            )
            warnings.warn(message, UserWarning, stacklevel=3)

    def _split(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.fit_intercept:
            return np.ascontiguousarray(table[:, 1:]), table[:, 0].copy()
        return table, np.zeros(len(table), dtype=table.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _FORMAT_KEY: FORMAT_VERSION}  # type: ignore[misc, dict-item]

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop(_FORMAT_KEY, FORMAT_VERSION)) > FORMAT_VERSION:
            raise ValueError(f"This estimator was pickled in format {version} by a newer torch-optten. Upgrade it.")
        super().__setstate__(state)  # type: ignore[misc]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.array_api_support = False  # tensors are accepted, and results are NumPy arrays
        if tags.classifier_tags is not None:
            tags.classifier_tags.multi_class = True
        return tags


class LogisticRegression(_Fitted, linear_model.LogisticRegression):
    """Binary and multinomial logistic regression with an L2 penalty or none, solved to rounding level.

    The arguments, methods and attributes are those of `sklearn.linear_model.LogisticRegression`, but for these:

    Args:
        tol: None stops at rounding level, whatever the scale of the data. A number bounds the largest gradient entry.
        device: the torch device to fit on. The default is the CPU.
        log_dir: a folder for TensorBoard logs. Later fits write to numbered folders inside it.
        solver, dual, intercept_scaling, random_state, n_jobs: accepted, with no effect.
    """

    _parameter_constraints = linear_model.LogisticRegression._parameter_constraints | _OWN_CONSTRAINTS

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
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
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        device: str | torch.device | None = None,
        log_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.penalty, self.C, self.l1_ratio, self.dual, self.tol = penalty, C, l1_ratio, dual, tol
        self.fit_intercept, self.intercept_scaling, self.class_weight = fit_intercept, intercept_scaling, class_weight
        self.random_state, self.solver, self.max_iter, self.verbose = random_state, solver, max_iter, verbose
        self.warm_start, self.n_jobs, self.device, self.log_dir = warm_start, n_jobs, device, log_dir

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LogisticRegression:
        """Minimise  C * sum(weight * loss) + ||coef||^2 / 2."""
        self._validate_params()
        C = math.inf if self.penalty is None else self.C
        mixed = self.penalty in ("deprecated", "elasticnet") and bool(self.l1_ratio)
        if (self.penalty == "l1" or mixed or (self.penalty == "elasticnet" and self.l1_ratio is None)) and math.inf > C:
            raise ValueError(
                "An L1 penalty is not smooth, and this method needs a smooth objective. Use l1_ratio=0 for L2, "
                "C=inf for no penalty, or scikit-learn's own class for L1 and elastic net."
            )
        with _unchanged_on_error(self):
            X, y = self._validated(X, y)
            classes, codes = _encoded(y)
            weight = self._weights(X, y, classes, codes, sample_weight)
            mass = np.bincount(codes, weight, len(classes))
            if np.count_nonzero(mass) < 2:
                raise ValueError(
                    f"Logistic regression needs samples of at least 2 classes, but only one class, "
                    f"{classes[mass.argmax()]}, has any weight."
                )
            # At the classes' own odds the curvature is low and Newton's steps overshoot, so start from zero.
            family, bias = (Binomial, np.zeros(1)) if len(classes) == 2 else (Softmax, np.zeros(len(classes)))
            target = codes * 1.0 if family is Binomial else codes
            fit = self._problem(X, family, target, weight, 1 / C / mass.sum(), bias)
            self.classes_ = classes
            with self._callbacks(fit, X, y, sample_weight, C):
                self._solve(fit, X, math.inf > C)
                solution = self._solution(fit, X.dtype, C)
                self.coef_, self.intercept_ = solution["coef_"], solution["intercept_"]
                self.n_iter_ = np.array([fit.solver.iterations], dtype=np.int32)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second class, or one score for each class."""
        return super().decision_function(as_array(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean accuracy."""
        return super().score(X, as_array(y), as_array(sample_weight))

    def _weights(self, X: Any, y: np.ndarray, classes: np.ndarray, codes: np.ndarray, given: Any) -> np.ndarray | None:
        weight = _sample_weights(given, X)
        if self.class_weight is None:
            return weight
        with np.errstate(divide="ignore"):  # a class without weight is not balanced against
            by_class = compute_class_weight(self.class_weight, classes=classes, y=y, sample_weight=weight)
        if weight is not None:
            by_class[np.bincount(codes, weight, len(classes)) == 0] = 0
        if not (np.isfinite(by_class) & (by_class >= 0)).all():
            raise ValueError(f"class_weight must be finite and not negative, but it gives {by_class}.")
        return by_class[codes] * (1.0 if weight is None else weight)

    def _solution(self, fit: LinearFit, dtype: Any, C: float) -> dict[str, np.ndarray]:
        table = fit.coefficients(dtype)
        if len(table) > 1:  # a softmax leaves the mean over the classes free wherever no penalty fixes it
            free = slice(None) if math.isinf(C) else slice(int(self.fit_intercept))
            table[:, free] -= table[:, free].mean(0)
        return dict(zip(("coef_", "intercept_"), self._split(table), strict=True))

    @contextlib.contextmanager
    def _callbacks(self, fit: LinearFit, X: Any, y: np.ndarray, weight: Any, C: float) -> Iterator[None]:
        """Tell the callbacks of `set_callbacks` about the fit and each iteration."""
        context = self._init_callback_context(max_subtasks=max(self.max_iter, 1))
        about = {"estimator": self, "X": X, "y": y, "metadata": None if weight is None else {"sample_weight": weight}}

        def iteration(_: Record) -> None:
            task, state = context.subcontext(task_name="iteration"), self._solution(fit, X.dtype, C)
            task.call_on_fit_task_begin(**about, reconstruction_attributes=state)
            if task.call_on_fit_task_end(**about, reconstruction_attributes=state):
                raise _Stopped

        if getattr(self, "_skl_callbacks", None):
            fit.solver.register_iteration_hook(iteration)
        context.call_on_fit_task_begin(**about)
        yield
        context.call_on_fit_task_end(**about, reconstruction_attributes={})


class PoissonRegressor(_Fitted, linear_model.PoissonRegressor):
    """Poisson regression with a log link, solved to rounding level.

    The arguments, methods and attributes are those of `sklearn.linear_model.PoissonRegressor`. `tol`, `device` and
    `log_dir` are as in `LogisticRegression`, and `solver` has no effect.
    """

    _parameter_constraints = linear_model.PoissonRegressor._parameter_constraints | _OWN_CONSTRAINTS

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float | None = None,
        warm_start: bool = False,
        verbose: int = 0,
        device: str | torch.device | None = None,
        log_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.alpha, self.fit_intercept, self.solver, self.max_iter = alpha, fit_intercept, solver, max_iter
        self.tol, self.warm_start, self.verbose, self.device, self.log_dir = tol, warm_start, verbose, device, log_dir

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> PoissonRegressor:
        """Minimise half the weighted mean deviance, plus  alpha ||coef||^2 / 2."""
        self._validate_params()
        with _unchanged_on_error(self):
            X, y = self._validated(X, y, y_numeric=True)
            y, weight = _counts(y), _sample_weights(sample_weight, X)
            bias = np.log([np.average(y, weights=weight) or 1.0])
            fit = self._problem(X, Poisson, y, weight, self.alpha, bias)
            self._solve(fit, X, self.alpha > 0 and bool(np.average(y, weights=weight)))
            coef, intercept = self._split(fit.coefficients(X.dtype))
            self.coef_, self.intercept_, self.n_iter_ = coef[0], intercept[0], fit.solver.iterations
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected counts."""
        check_is_fitted(self)
        X = validate_data(self, as_array(X), accept_sparse=["csr", "csc", "coo"], dtype=_FLOATS, reset=False)
        return np.exp(X @ self.coef_ + self.intercept_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D^2, the share of the deviance that the fit explains."""
        predicted = np.maximum(self.predict(X).astype(np.float64), np.finfo(np.float64).tiny)
        y, weight = (
            _counts(check_array(as_array(y), ensure_2d=False, input_name="y")),
            _sample_weights(sample_weight, predicted),
        )
        return float(d2_tweedie_score(y, predicted, sample_weight=weight, power=1))


def _encoded(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes, and each row's position among them. Small integers need no sort."""
    if y.dtype.kind in "biu" and y.min() >= 0 and y.max() < len(y) // 2:
        seen = np.bincount(values := y.astype(np.int64)) > 0
        return np.flatnonzero(seen).astype(y.dtype), (seen.cumsum() - 1)[values]
    check_classification_targets(y)
    return np.unique(y, return_inverse=True)


def _counts(y: np.ndarray) -> np.ndarray:
    y = y.astype(np.float64, copy=False)
    if (y < 0).any():
        raise ValueError(f"Poisson regression needs counts or rates, but y has negative values, down to {y.min()}.")
    return y


def _sample_weights(weight: Any, X: Any) -> np.ndarray | None:
    if weight is None:
        return None
    return _check_sample_weight(as_array(weight), X, dtype=np.float64, ensure_non_negative=True)


@contextlib.contextmanager
def _unchanged_on_error(estimator: Any) -> Iterator[None]:
    """A fit that fails leaves the previous one usable."""
    before = {name: value for name, value in vars(estimator).items() if name.endswith("_")}
    try:
        yield
    except BaseException:
        for name in [name for name in vars(estimator) if name.endswith("_")]:
            delattr(estimator, name)
        vars(estimator).update(before)
        raise


def _unused_folder(log_dir: Path) -> Path:
    """Curves of different fits, as in a grid search, must not run together."""
    if not any(log_dir.glob("events.out.tfevents.*")):
        return log_dir
    for number in range(2, 10**6):
        with contextlib.suppress(FileExistsError):
            (log_dir / f"fit-{number}").mkdir()
            return log_dir / f"fit-{number}"
    raise FileExistsError(f"{log_dir} holds a million fits. Choose another log_dir.")
