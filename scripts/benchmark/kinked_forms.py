"""The models of kinked_models.py in CVXPY, as an expert would write them. They share only the data.

Each gives its objective, perhaps with constraints. Variable `p0` is the first parameter, and `p1` the second.
"""

from typing import Any

import cvxpy as cp
import kinked_models as K
import numpy as np
import scipy.sparse as sp


def variables(*shapes: Any) -> list[cp.Variable]:
    return [cp.Variable(shape, name=f"p{k}") for k, shape in enumerate(shapes)]


def difference(n: int) -> Any:
    return sp.eye(n - 1, n, 1, format="csr") - sp.eye(n - 1, n, format="csr")


def svm() -> Any:
    X, s = K.svm_data()
    (w,) = variables(X.shape[1])
    return (cp.sum(cp.pos(1 - sp.csr_matrix(s[:, None] * X) @ w)) + cp.sum_squares(w) / 2) / len(s)


def quantile() -> Any:
    X, y = K.quantile_data()
    w, b = variables(X.shape[1], 1)
    r = y - X @ w - b
    return cp.sum(cp.pos(r) - 0.1 * r) / len(y)


def svr() -> Any:
    X, y = K.svr_data()
    w, b = variables(X.shape[1], 1)
    r = sp.csr_matrix(X) @ w + b - y
    return cp.sum(cp.pos(r - 0.1) + cp.pos(-r - 0.1)) + cp.sum_squares(w) / 2


def multi_margin() -> Any:
    X, y = K.multi_margin_data()
    w, b = variables((10, 64), 10)
    pairs = [(c, k) for c in range(10) for k in range(10) if c != k]
    hinges = [cp.sum(cp.pos(1 - sp.csr_matrix(X[y == c]) @ (w[c] - w[k]) - b[c] + b[k])) for c, k in pairs]
    return cp.sum(cp.hstack(hinges)) / (10 * len(y)) + 1e-4 * cp.sum_squares(w)


def ranking() -> Any:
    X, i, j, s = K.ranking_data()
    (w,) = variables(X.shape[1])
    return cp.sum(cp.pos(1 - sp.csr_matrix(s[:, None] * (X[i] - X[j])) @ w)) / len(s) + 1e-3 * cp.sum_squares(w)


def trend_filter() -> Any:
    y = K.trend_filter_data()
    (x,) = variables(len(y))
    return cp.sum_squares(x - y) / 2 + 50 * cp.norm1(difference(len(y) - 1) @ difference(len(y)) @ x)


def anisotropic_tv() -> Any:
    seen = K.anisotropic_tv_data()
    (u,), D = variables(seen.shape), difference(128)
    return cp.sum_squares(u - seen) / 128**2 + 0.15 * (cp.sum(cp.abs(D @ u)) + cp.sum(cp.abs(u @ D.T))) / (127 * 128)


def group_lasso() -> Any:
    X, y, sizes = K.group_lasso_data()
    w, b = variables(X.shape[1], 1)
    # Standardised dummies are a sparse matrix plus a constant row, which keeps the solve small.
    low, shift = X.min(0), cp.Variable()
    z, ends = sp.csr_matrix(X - low) @ w + shift, np.cumsum(sizes)
    penalty = sum(np.sqrt(n) * cp.norm2(w[end - n : end]) for n, end in zip(sizes, ends, strict=True))
    return cp.sum(cp.logistic(cp.multiply(1 - 2 * y, z))) / len(y) + 3e-3 * penalty, [shift == low @ w + b]


def multitask_lasso() -> Any:
    X, Y = K.multitask_lasso_data()
    (w,) = variables((Y.shape[1], X.shape[1]))
    Q, R = np.linalg.qr(X)
    rest = np.sum((Y - Q @ (Q.T @ Y)) ** 2)
    return (cp.sum_squares(R @ w.T - Q.T @ Y) + rest) / (2 * len(X)) + 0.02 * cp.sum(cp.norm(w, 2, axis=0))


def isotropic_tv() -> Any:
    seen = K.isotropic_tv_data()
    (u,) = variables(seen.shape)
    return cp.sum_squares(u - seen) / 2 + 0.1 * cp.tv(u)


def sqrt_lasso() -> Any:
    X, y = K.sqrt_lasso_data()
    (w,) = variables(X.shape[1])
    return cp.norm2(X @ w - y) / np.sqrt(len(y)) + 0.05 * cp.norm1(w)


def crammer_singer() -> Any:
    X, y = K.crammer_singer_data()
    (w,), slack = variables((5, X.shape[1])), cp.Variable(len(y), nonneg=True)
    margins = [X[y == c] @ (w[c] - w[k]) >= 1 - slack[y == c] for c in range(5) for k in range(5) if k != c]
    return (cp.sum(slack) + cp.sum_squares(w) / 2) / len(y), margins
