"""The estimators' `covariance_matrix` and `std_errors`: their arguments, and the layout of their results."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from sklearn.base import is_classifier
from torch import Tensor

from ..engines.oracle import DEFAULT_MEMORY_BUDGET
from ..matrices import cost
from ..matrices.arrays import as_array
from ..matrices.forks import one_thread_if_forked
from ..structure.families import Binomial, Poisson, Softmax
from ..uncertainty.inverse import with_infinities
from .arguments import check_arguments, sample_weights
from .information import Information
from .penalty import Penalty
from .tensors import like

FAR_OFF = 1.0  # standard errors from the minimum. A fit that a usual `tol` has stopped is far nearer.
NOT_FITTED = (
    "The coefficients are not the minimum for these data, which lies about {:.3g} standard errors away. Pass the X, y "
    "and sample_weight of the fit, and let the fit converge."
)


class Covariance:
    """A part of `LinearEstimator`."""

    def covariance_matrix(self, X: Any, y: Any, sample_weight: Any = None, robust: bool = False) -> Any:
        """The covariance of the coefficients, given the data that they were fitted to.

        The intercept comes first. With more than two classes, there is one such run of coefficients for each class.
        It is the inverse Hessian of the summed loss and its penalty, or with `robust` the HC0 sandwich. A coefficient
        that the data do not determine has an infinite variance, and NaN for its covariances.
        """
        with one_thread_if_forked():
            information, fitted = _information(self, X, y, sample_weight, robust)
            if cost.cholesky(size := fitted.numel(), DEFAULT_MEMORY_BUDGET) == math.inf:
                raise ValueError(f"The covariance matrix of {size:,} coefficients is too large. Use std_errors.")
            places, undetermined = fitted.flatten().nonzero()[:, 0], _undetermined(information, fitted)
            matrix = torch.zeros(size, size, dtype=torch.float64, device="cpu")
            for positions, rows in information.covariances(robust) if information else ():
                matrix[places[positions, None], places] = rows
            return like(X, with_infinities(matrix, undetermined.flatten()).numpy())

    def std_errors(self, X: Any, y: Any, sample_weight: Any = None, robust: bool = False) -> Any:
        """The roots of the diagonal of `covariance_matrix`. With more than two classes, there is a row for each."""
        with one_thread_if_forked():
            information, fitted = _information(self, X, y, sample_weight, robust)
            places, variances = fitted.flatten().nonzero()[:, 0], torch.zeros_like(fitted, dtype=torch.float64)
            for positions, rows in information.covariances(robust) if information else ():
                variances.view(-1)[places[positions]] = rows.gather(1, positions[:, None])[:, 0]
            errors = variances.clamp_(min=0).sqrt_().masked_fill_(_undetermined(information, fitted), math.inf)
            return like(X, errors.squeeze(0).numpy())


def _undetermined(information: Information | None, fitted: Tensor) -> Tensor:
    found = ~fitted
    if information is not None:
        found[fitted] = information.undetermined
    return found


def _information(model: Any, X: Any, y: Any, sample_weight: Any, robust: Any) -> tuple[Information | None, Tensor]:
    """Also which entries of the table of coefficients it is about. Those of a class with no weight are not fitted."""
    coef, intercept = model._coefficients()
    check_arguments(model)
    if not isinstance(robust, bool | np.bool_):
        raise TypeError(f"robust must be True or False, not {robust!r}. True is the HC0 sandwich.")
    X, y, device = model._validated(X, y, reset=False, y_numeric=not is_classifier(model))
    model._check_finite(X)
    table = np.atleast_2d(coef if isinstance(coef, np.ndarray) else coef.toarray()).astype(np.float64)
    if table.shape[1] != X.shape[1]:
        raise ValueError(f"X has {X.shape[1]} features, and coef_ has {table.shape[1]}.")
    if model.fit_intercept:
        table = np.column_stack([np.broadcast_to(intercept, len(table)), table])
    weight, fitted = sample_weights(sample_weight, len(y)), np.ones(len(table), bool)
    if is_classifier(model):
        classes = np.asarray(as_array(model.classes_))
        y = _codes(classes, y)
        weight, penalty = model._weights(classes, y, weight), Penalty.mixed(*model._penalty())
        present = (np.bincount(y, weight, len(classes)) > 0) | (not model.fit_intercept)
        if present.sum() < 2:
            return None, torch.zeros(table.shape, dtype=torch.bool, device="cpu")
        family: Any = Binomial if len(classes) == 2 else Softmax
        y, fitted = (y * 1.0, fitted) if family is Binomial else ((present.cumsum() - 1)[y], present)
    else:
        if (y < 0).any():
            raise ValueError(f"Poisson regression needs counts or rates, but y goes down to {y.min()}.")
        total = len(y) if weight is None else weight.sum()  # its penalty is beside the mean loss
        family, y = Poisson, y.astype(np.float64)
        penalty = Penalty.mixed(float(model.alpha) * total, float(model.l1_ratio or 0.0))
    information = Information(X, family, y, weight, penalty, table[fitted], device)
    if (distance := information.distance) > FAR_OFF:
        warnings.warn(NOT_FITTED.format(distance), stacklevel=3)
    return information, torch.from_numpy(fitted[:, None].repeat(table.shape[1], 1))


def _codes(classes: np.ndarray, y: np.ndarray) -> np.ndarray:
    seen, positions = np.unique(y, return_inverse=True)
    numbers = {label: number for number, label in enumerate(classes.tolist())}
    if unknown := [label for label in seen.tolist() if label not in numbers]:
        raise ValueError(f"y has labels that are not in classes_, such as {unknown[0]!r}.")
    return np.array([numbers[label] for label in seen.tolist()], np.int64)[positions]
