"""Labels as the targets of a fit."""

import numpy as np
from sklearn.utils.multiclass import check_classification_targets

from ..structure.families import Binomial, Family, Softmax
from .absent import with_absent_classes
from .glm import LinearFit
from .penalty import Penalty


def encoded(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes, and each row's position among them. Small integers need no sort."""
    if y.dtype.kind in "biu" and y.min() >= 0 and y.max() < len(y) // 2:
        seen = np.bincount(values := y.astype(np.int64)) > 0
        return np.flatnonzero(seen).astype(y.dtype), (seen.cumsum() - 1)[values]
    check_classification_targets(y)
    return np.unique(y, return_inverse=True)


class Targets:
    """With an intercept, only the classes that have weight are `present` in the fit."""

    def __init__(self, codes: np.ndarray, weight: np.ndarray | None, classes: int, intercept: bool) -> None:
        self.weight, self.mass, self._intercept = weight, np.bincount(codes, weight, classes), intercept
        self.present = (self.mass > 0) | (not intercept)
        self.family: type[Family] = Binomial if classes == 2 else Softmax
        self.outputs = 1 if classes == 2 else classes
        codes = codes if self.present.all() else (self.present.cumsum() - 1)[codes]
        self.values = codes * 1.0 if classes == 2 else codes

    @property
    def is_trivial(self) -> bool:
        """One class is left, so there is nothing to fit."""
        return bool(self.present.sum() == 1)

    @property
    def featureless_loss(self) -> float:
        """The least mean loss with zero coefficients."""
        shares = self.mass[self.mass > 0] / self.mass.sum()
        return float(-shares @ np.log(shares) if self._intercept else np.log(len(self.mass)))

    def cold_start(self, columns: int) -> np.ndarray:
        """Zero coefficients after any intercepts, which give the classes their shares.

        Two classes start even, since at their own odds the curvature is low and Newton's steps overshoot.
        """
        table = np.zeros((self.outputs, self._intercept + columns))
        if self._intercept and self.outputs > 1 and self.present.any():
            logarithms = np.log(self.mass[self.present])
            table[self.present, 0] = logarithms - logarithms.mean()
        return table

    def penalty(self, alpha: float, l1_ratio: float) -> Penalty:
        """Beside the mean loss, from scikit-learn's beside the sum."""
        return Penalty.mixed(alpha / self.mass.sum(), l1_ratio)

    def fitted_part(self, table: np.ndarray) -> np.ndarray:
        return table if self.present.all() else table[self.present]

    def model(self, fit: LinearFit, coef: np.ndarray, intercept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That of all the classes, from what the `fit` has found for those that are present."""
        if self.present.all():
            return coef, intercept
        return with_absent_classes(coef, intercept, self.present, min(fit.least_top_output(), 0.0))

    def trivial_model(self, columns: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        return with_absent_classes(np.zeros((1, columns), dtype), np.zeros(1, dtype), self.present, 0.0)
