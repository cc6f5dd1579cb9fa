"""Outcomes that no weighted row has: a class of zero weight, or any count above zero.

No penalty holds an intercept, so that of such an outcome falls without end, and its coefficients tend to zero. That
limit is known, so the method is given the other outcomes alone.
"""

import math

import numpy as np

from .minimise import EPS

NEVER = math.log(EPS)  # an output this far below another gives odds that are lost in rounding


def with_absent_classes(
    coef: np.ndarray, intercept: np.ndarray, present: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The model of all classes, from a softmax over the `present` ones whose largest output is at least `floor`."""
    all_coef = np.zeros((len(present), coef.shape[1]), coef.dtype)
    all_intercepts = np.full(len(present), floor + NEVER, coef.dtype)
    all_coef[present], all_intercepts[present] = coef, intercept
    if len(present) == 2:
        return np.diff(all_coef, axis=0), np.diff(all_intercepts)
    return all_coef, all_intercepts - all_intercepts.mean()
