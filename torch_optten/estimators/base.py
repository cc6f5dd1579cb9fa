"""What the two estimators share: the steps of a fit, its warnings, and pickling."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite
from sklearn.utils.validation import validate_data

from ..matrices.arrays import as_array
from ..methods.base import Status
from ..monitor import ProgressBar, TensorBoardMonitor
from ..structure.families import Family
from .arguments import double_device
from .callbacks import Stopped
from .folders import unused_folder
from .glm import LinearFit, Penalty
from .minimise import NotFinite, has_no_minimum
from .tolerance import gradient_bound

FORMAT_VERSION = 2  # of a pickled estimator
_FORMAT_KEY = "_torch_optten_format"
FLOATS = [np.float64, np.float32]
COARSE_OUTPUTS = 1e-2  # a rounding error in X w + b that changes a predicted odds or count by 1%

SEPARATED = (
    "Perfect separation: the features predict some of the targets exactly, so the unpenalised loss has "
    "no minimum. The coefficients are finite, but some of their sizes mean nothing. Add a penalty."
)
UNCONFIRMED = "The fit ended without confirming the minimum: {}. Centre and rescale the features."
NOT_LEAST = (
    "Some features are redundant or nearly so, and the coefficients of least norm were not found. "
    "Others fit these rows equally well. Rescale the features, or add a penalty."
)
CANCELLING = (
    "The columns {} vary so little beside their size that predictions are lost to rounding, "
    "though the coefficients are right. Centre these features."
)


class LinearEstimator:
    """Comes before scikit-learn's class among an estimator's bases."""

    fit_intercept: bool
    warm_start: bool
    max_iter: int
    tol: float | None
    solver: str
    verbose: int
    device: Any
    log_dir: Any

    def _validated(self, X: Any, y: Any, **options: Any) -> tuple[Any, np.ndarray]:
        X, y = as_array(X), as_array(y)
        return validate_data(self, X, y, accept_sparse="csr", dtype=FLOATS, ensure_all_finite=False, **options)

    def _check_finite(self, X: Any) -> None:
        assert_all_finite(X, estimator_name=type(self).__name__, input_name="X")

    def _problem(
        self, X: Any, family: type[Family], y: np.ndarray, weight: np.ndarray | None, penalty: Penalty, bias: np.ndarray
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
        return LinearFit(X, family, y, weight, penalty, start, double_device(self.device))

    def _solve(self, fit: LinearFit, X: Any, has_minimum: bool) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercepts. `has_minimum` says that a penalty rules separation out."""
        finished = self._run(fit, X)
        table, least = fit.least_norm()
        if finished:
            self._warn_of(fit, has_minimum, least)
        return self._split(fit.rounded(table, X.dtype))

    def _run(self, fit: LinearFit, X: Any) -> bool:
        """False if a callback ended the fit."""
        with contextlib.ExitStack() as stack:
            if self.verbose:
                stack.enter_context(ProgressBar(fit.solver, desc=type(self).__name__))
            if self.log_dir is not None:
                stack.enter_context(TensorBoardMonitor(fit.solver, unused_folder(self.log_dir)))
            try:
                fit.run(self.max_iter, gradient_bound(self.tol, self.solver, fit.penalty.l1))
            except NotFinite:
                self._check_finite(X)
                raise
            except Stopped:
                return False
        return True

    def _warn_of(self, fit: LinearFit, has_minimum: bool, least: bool) -> None:
        status = fit.solver.status
        if has_no_minimum(fit.solver) or (not has_minimum and fit.hides_separation()):
            warn(SEPARATED)
        elif status not in (Status.CONVERGED, Status.RUNNING):
            warn(UNCONFIRMED.format(fit.reason))
        elif not least:
            warn(NOT_LEAST)
        if status is Status.RUNNING:
            message = f"The fit did not converge in max_iter={self.max_iter} iterations. Increase max_iter."
            warn(message, ConvergenceWarning)
        if columns := fit.columns_with_rounding_above(COARSE_OUTPUTS):
            warn(CANCELLING.format(columns))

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
        tags.input_tags.sparse = True
        if tags.classifier_tags is not None:
            tags.classifier_tags.multi_class = True
        return tags


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """The warning points at the caller's line: the first one outside this package and scikit-learn."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch_optten", "sklearn"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def unchanged_on_error(estimator: Any) -> Iterator[None]:
    """A fit that fails leaves the previous one usable."""
    before = {name: value for name, value in vars(estimator).items() if name.endswith("_")}
    try:
        yield
    except BaseException:
        for name in [name for name in vars(estimator) if name.endswith("_")]:
            delattr(estimator, name)
        vars(estimator).update(before)
        raise
