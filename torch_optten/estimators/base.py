"""What the estimators share: the steps of a fit, its warnings, the outputs X w + b, and pickling."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ..driver.solver import Solver
from ..matrices.arrays import as_array, as_tensor
from ..matrices.fingerprint import fingerprint
from ..matrices.forks import one_thread_if_forked
from ..matrices.precision import may_be_coarse
from ..methods.base import Status
from ..monitor import ProgressBar, TensorBoardMonitor
from ..structure.families import Family
from .callbacks import Stopped
from .covariance import Covariance
from .folders import unused_folder
from .glm import LinearFit
from .kept import Kept, held
from .minimise import NotFinite, has_no_minimum, without_autocast
from .penalty import Penalty
from .tensors import fitting_device, placed, stand_in
from .tolerance import gradient_bound

FORMAT_VERSION = 2  # of a pickled estimator
_FORMAT_KEY = "_torch_optten_format"
_KEPT_KEY = "_kept"  # it only makes the next fit faster, so no pickle or copy has it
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


class LinearEstimator(Covariance):
    """Comes before scikit-learn's class among an estimator's bases."""

    fit_intercept: bool
    warm_start: bool
    max_iter: int
    tol: float | None
    solver: str
    verbose: int
    device: Any
    log_dir: Any
    coef_: Any
    intercept_: Any

    def _validated(self, X: Any, y: Any, **options: Any) -> tuple[Any, np.ndarray, torch.device]:
        """Also the device to fit on. X becomes an array or a CSR matrix, unless it is a dense tensor that is there."""
        device = fitting_device(self.device, X)
        X = placed(X, device)
        options |= {"accept_sparse": "csr", "dtype": FLOATS, "ensure_all_finite": False}
        checked, y = validate_data(self, stand_in(X), as_array(y), **options)
        return X if isinstance(X, Tensor) else checked, y, device

    def _check_finite(self, X: Any) -> None:
        if isinstance(X, Tensor):
            X = as_array(torch.stack(X.aminmax()))  # any NaN or infinity shows in these
        assert_all_finite(X, estimator_name=type(self).__name__, input_name="X")

    def _start(self, bias: np.ndarray, columns: int) -> np.ndarray:
        """The table to start from. A cold start has zero coefficients and this `bias`."""
        coef = np.zeros((len(bias), columns))
        if self.warm_start and getattr(self, "coef_", None) is not None:
            old = as_array(self.coef_)
            old = np.atleast_2d(old.toarray() if scipy.sparse.issparse(old) else old)
            if old.shape != coef.shape:
                raise ValueError(
                    f"warm_start needs the features and classes of the previous fit: its coefficients have shape "
                    f"{old.shape}, and these data need {coef.shape}."
                )
            coef = old
            if self.fit_intercept and getattr(self, "intercept_", None) is not None:
                given = np.ravel(as_array(self.intercept_))
                if len(given) not in (1, len(bias)):
                    raise ValueError(f"warm_start needs an intercept_ of length {len(bias)}, not {len(given)}.")
                bias = np.broadcast_to(given, len(bias))
        return (np.column_stack([bias, coef]) if self.fit_intercept else coef).astype(np.float64)

    def _problem(
        self,
        X: Any,
        family: type[Family],
        y: np.ndarray,
        weight: np.ndarray | None,
        penalty: Penalty,
        start: np.ndarray,
        device: torch.device,
    ) -> LinearFit:
        if weight is not None and not weight.all():  # the first gradient need not show a NaN in such a row
            self._check_finite(X)
        kept = vars(self).pop(_KEPT_KEY, None)
        if not self.warm_start:
            return LinearFit(X, family, y, weight, penalty, start, device)
        marks = fingerprint(X), fingerprint(family, y, weight, start.shape, device)
        if kept is not None and kept.serves(X, *marks):
            kept.fit.restart(penalty, start)
        else:
            del kept  # before its successor takes memory
            X, weight = held(X), None if weight is None else weight.copy()
            kept = Kept(LinearFit(X, family, y.copy(), weight, penalty, start, device), X, *marks)
        self.__dict__[_KEPT_KEY] = kept
        return kept.fit

    def _coefficients(self) -> tuple[Any, np.ndarray]:
        """`coef_` and `intercept_` on the host, in whatever form they were set. A sparse `coef_` stays sparse."""
        check_is_fitted(self, ["coef_", "intercept_"] if self.fit_intercept else "coef_")
        coef = as_array(self.coef_)
        coef = coef if scipy.sparse.issparse(coef) else np.asarray(coef)
        if not hasattr(self, "intercept_"):
            return coef, np.zeros(coef.shape[:-1], coef.dtype)
        return coef, np.asarray(as_array(self.intercept_))

    @one_thread_if_forked()
    def _outputs(self, X: Any) -> np.ndarray:
        """X w + b. torch multiplies a dense X on its device, since the threads of NumPy would go on spinning."""
        (coef, intercept), X = self._coefficients(), placed(X, fitting_device(None, X))
        options = {"accept_sparse": ["csr", "csc", "coo"], "dtype": FLOATS, "reset": False}
        if isinstance(X, Tensor):
            validate_data(self, stand_in(X), ensure_all_finite=False, **options)
            self._check_finite(X)
        else:
            X = validate_data(self, X, **options)
            if any(map(scipy.sparse.issparse, (X, coef))) or coef.dtype not in FLOATS or may_be_coarse():
                return safe_sparse_dot(X, coef.T, dense_output=True) + intercept
            X = as_tensor(X)
        W = torch.tensor(
            np.ascontiguousarray((coef.toarray() if scipy.sparse.issparse(coef) else coef).T), device=X.device
        )
        dtype = torch.promote_types(X.dtype, W.dtype)
        with without_autocast(X.device.type):
            return as_array(X.to(dtype) @ W.to(dtype)) + intercept

    def _solve(self, fit: LinearFit, X: Any, has_minimum: bool) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercepts. `has_minimum` says that a penalty rules separation out."""
        finished = self._run(fit, X)
        table, least = fit.least_norm()
        if finished:
            self._warn_of(fit, has_minimum, least)
        return self._split(fit.rounded(table, stand_in(X).dtype))

    def _run(self, fit: LinearFit, X: Any) -> bool:
        """False if a callback ended the fit."""
        with contextlib.ExitStack() as stack:
            self._watch(fit.solver, stack)
            try:
                fit.run(self.max_iter, gradient_bound(self.tol, self.solver, fit.penalty.l1))
            except NotFinite:
                self._check_finite(X)
                raise
            except Stopped:
                return False
        return True

    def _watch(self, solver: Solver, stack: contextlib.ExitStack) -> None:
        if self.verbose:
            stack.enter_context(ProgressBar(solver, desc=type(self).__name__))
        if self.log_dir is not None:
            stack.enter_context(TensorBoardMonitor(solver, unused_folder(self.log_dir)))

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
        state = {**super().__getstate__(), _FORMAT_KEY: FORMAT_VERSION}  # type: ignore[misc, dict-item]
        state.pop(_KEPT_KEY, None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop(_FORMAT_KEY, FORMAT_VERSION)) > FORMAT_VERSION:
            raise ValueError(f"This estimator was pickled in format {version} by a newer torch-optten. Upgrade it.")
        super().__setstate__(state)  # type: ignore[misc]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.array_api_support = False  # tensors are, but the tag promises every array library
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
