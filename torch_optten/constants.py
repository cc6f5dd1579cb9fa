"""The paper's constants, and a Lipschitz constant for logistic regression."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from .driver import options
from .matrices.arrays import as_array
from .methods.paper import schedule

__all__ = ["C_p", "D_p", "logistic_lipschitz", "optimal_eta", "oracle_call_bound"]

# The largest absolute derivative of order p + 1 of log(1 + e^t).
_LOGISTIC_DERIVATIVE = {1: 1 / 4, 2: 1 / (6 * math.sqrt(3)), 3: 1 / 8}
_EXACT_COLUMNS = 2048  # up to here the largest eigenvalue is computed; beyond, it is bounded
_POWER_STEPS = 30
_MARGIN = 1 + 1e-9  # covers the rounding of either


def C_p(order: int, lipschitz: float, M: float | None = None, sigma: float = 0.5) -> float:
    """The constant of Theorem 2's bound on an inner loop. M defaults to `lipschitz`."""
    options.checked({"order": order, "lipschitz": lipschitz, "M": M, "sigma": sigma})
    return schedule.C_p(order, lipschitz, M or lipschitz, sigma)


def D_p(order: int) -> float:
    """The constant of Theorem 5."""
    p = options.checked({"order": order})["order"]
    log = math.log  # the powers themselves overflow at high orders
    top = (p + 1) / 2 * log(3) + (p + 1) * log(3 * p + 1) + p * log(p) + log(p + 1)
    bottom = (p + 2) * log(2) + log(p) / 2 + math.lgamma(p + 1) + p / 2 * log(p * p - 1)
    return math.exp((top - bottom) * 2 / (3 * p + 1))


def optimal_eta(order: int, lipschitz: float, radius: float, M: float | None = None, sigma: float = 0.5) -> float:
    """The paper's eta, with which K iterations of Algorithm 4 take at most 2K + 1 inner ones."""
    options.checked({"order": order, "lipschitz": lipschitz, "radius": radius, "M": M, "sigma": sigma})
    return schedule.optimal_eta(order, lipschitz, radius, M or lipschitz, sigma)


def oracle_call_bound(order: int, lipschitz: float, radius: float, epsilon: float) -> float:
    """Theorem 5: calls that bring the gap below `epsilon`. It counts sum(1 + 2 T^k), gradients included."""
    options.checked({"order": order, "lipschitz": lipschitz, "radius": radius})
    if not epsilon > 0:
        raise ValueError(f"epsilon must be positive, but it is {epsilon}.")
    return float(5 * D_p(order) * (lipschitz * radius ** (order + 1) / epsilon) ** (2 / (3 * order + 1)) + 7)


def logistic_lipschitz(X: Any, order: int = 2, *, intercept: bool = True) -> float:
    """An upper bound on L_p, p = 1, 2 or 3, for the mean binary logistic loss on the rows of X.

    For a unit vector u, |D^(p+1) f [u]^(p+1)| <= c mean |<x, u>|^(p+1) <= c u^T mean(||x||^(p-1) x x^T) u,
    where c bounds the loss's derivative. So c times the largest eigenvalue of that mean bounds L_p.
    An L2 penalty adds nothing to L_2 or L_3. X is an array, a SciPy sparse matrix or a tensor.
    """
    if order not in _LOGISTIC_DERIVATIVE:
        raise ValueError(f"order must be 1, 2 or 3, not {order!r}.")
    X = as_array(X)
    sparse = scipy.sparse.issparse(X)
    X = scipy.sparse.csr_array(X, dtype=np.float64) if sparse else np.asarray(X, dtype=np.float64)
    if X.ndim != 2 or 0 in X.shape or not np.isfinite(X.data if sparse else X).all():
        raise ValueError("X must be a matrix of finite numbers, with one row for each sample.")
    if intercept:
        parts = [X, np.ones((X.shape[0], 1))]
        # Older SciPy stacks arrays into a matrix, whose * is the matrix product.
        X = scipy.sparse.csr_array(scipy.sparse.hstack(parts)) if sparse else np.hstack(parts)
    A = X * ((X * X).sum(1) ** ((order - 1) / 4) / math.sqrt(X.shape[0]))[:, None]
    return _LOGISTIC_DERIVATIVE[order] * _squared_norm_bound(A if A.shape[0] >= A.shape[1] else A.T) * _MARGIN


def _squared_norm_bound(A: Any) -> float:
    if A.shape[1] <= _EXACT_COLUMNS:
        gram = A.T @ A
        return float(np.linalg.eigvalsh(gram.toarray() if scipy.sparse.issparse(gram) else gram)[-1])
    # Collatz and Wielandt: for B >= 0 and any v > 0, no eigenvalue exceeds max (B v) / v. Take B = |A|^T |A|.
    A, v, bound = abs(A), np.ones(A.shape[1]), math.inf
    for _ in range(_POWER_STEPS):
        image = A.T @ (A @ v)
        bound = min(bound, float((image / v).max()))
        v = image / (image.max() or 1.0) + 1e-12
    return bound
