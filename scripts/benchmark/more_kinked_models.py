"""Twelve more models with kinks, in other spellings. Each comes with its form in CVXPY, and perhaps with bounds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
import torch.nn.functional as F
from kinked_forms import difference, variables
from kinked_models import tensors
from models import photograph, zeros
from problems import dummies, r_table
from sklearn import datasets
from sklearn.preprocessing import scale
from torch import Tensor


class Kinked(NamedTuple):
    start: list[Tensor]
    loss: Callable[..., Tensor]
    form: Callable[[], Any]
    bounds: tuple[Any, Any] | None = None


def _houses() -> tuple[np.ndarray, np.ndarray]:
    t = r_table("modeldata", "ames")
    return t.drop(columns="Sale_Price").select_dtypes("number").to_numpy(float), t.Sale_Price.to_numpy(float)


def median_prices(dtype: torch.dtype) -> Kinked:
    """Least absolute deviations by torch's own loss, on raw columns and in dollars."""
    A, prices = _houses()
    X, y = tensors(dtype, A, prices[:, None])

    def form() -> Any:
        w, b = variables((1, A.shape[1]), 1)
        return cp.norm1(A @ w[0] + b - prices) / len(A)

    return Kinked(zeros(dtype, (1, A.shape[1]), 1), lambda w, b: torch.nn.L1Loss()(F.linear(X, w, b), y), form)


def three_quantiles(dtype: torch.dtype) -> Kinked:
    """Three quantiles at once, by `where`, with a penalty on their crossing."""
    t = r_table("ISLR", "Wage")
    A, wages, levels = scale(dummies(t.drop(columns=["wage", "logwage", "region"]))), t.wage.to_numpy(), [0.1, 0.5, 0.9]
    X, y, q = tensors(dtype, A, wages, np.array(levels))

    def loss(w: Tensor, b: Tensor) -> Tensor:
        fitted = X @ w + b
        e = y[:, None] - fitted
        return torch.where(e >= 0, q * e, (q - 1) * e).mean() + F.relu(fitted[:, :-1] - fitted[:, 1:]).mean()

    def form() -> Any:
        w, b = variables((A.shape[1], 3), 3)
        fitted = [A @ w[:, k] + b[k] for k in range(3)]
        pinball = sum(cp.sum(cp.pos(f - wages) + p * (wages - f)) for f, p in zip(fitted, levels, strict=True))
        return pinball / (3 * len(A)) + sum(cp.sum(cp.pos(fitted[k] - fitted[k + 1])) for k in (0, 1)) / (2 * len(A))

    return Kinked(zeros(dtype, (A.shape[1], 3), 3), loss, form)


def sparse_svm(dtype: torch.dtype) -> Kinked:
    """A hinge by a mask, with class weights and an L1 penalty."""
    t = r_table("modeldata", "cells")
    A, sign = scale(t.drop(columns=["case", "class"]).to_numpy(float)), np.where(t["class"] == "PS", 1.0, -1.0)
    shares = np.where(sign > 0, 1.0, 1.8) / len(A)
    X, y, weights = tensors(dtype, A, sign, shares)

    def loss(w: Tensor, b: Tensor) -> Tensor:
        margins = 1 - y * (X.mv(w) + b)
        margins[margins < 0] = 0
        return weights @ margins + 5e-3 * w.norm(p=1)

    def form() -> Any:
        w, b = variables(A.shape[1], 1)
        return shares @ cp.pos(1 - cp.multiply(sign, A @ w + b)) + 5e-3 * cp.norm1(w)

    return Kinked(zeros(dtype, A.shape[1], 1), loss, form)


def multilabel_margin(dtype: torch.dtype) -> Kinked:
    """Four properties of a digit, by torch's multilabel margin loss."""
    pixels, digit = datasets.load_digits(return_X_y=True)
    A, has = (
        pixels / 16,
        np.c_[digit % 2 == 0, digit > 4, np.isin(digit, [2, 3, 5, 7]), np.isin(digit, [0, 1, 6, 8, 9])],
    )
    X, lists = tensors(dtype, A, -np.sort(-np.where(has, np.arange(4), -1)))

    def form() -> Any:
        (w,), pairs = variables((4, 64)), [(j, k) for j in range(4) for k in range(4) if (has[:, j] > has[:, k]).any()]
        hinges = [cp.sum(cp.pos(1 - sp.csr_matrix(A[has[:, j] > has[:, k]]) @ (w[j] - w[k]))) for j, k in pairs]
        return cp.sum(cp.hstack(hinges)) / (4 * len(A)) + 1e-3 * cp.sum_squares(w)

    return Kinked(
        zeros(dtype, (4, 64)), lambda w: F.multilabel_margin_loss(X @ w.T, lists) + 1e-3 * (w * w).sum(), form
    )


def change_points(dtype: torch.dtype) -> Kinked:
    """Daily counts of births with a piecewise constant rate: a Poisson loss under total variation."""
    counts = r_table("mosaicData", "Births").births.to_numpy(float) / 1000
    (y,) = tensors(dtype, counts)

    def form() -> Any:
        (rate,) = variables(len(counts))
        return cp.sum(cp.exp(rate)) - counts @ rate + 5 * cp.tv(rate)

    return Kinked(zeros(dtype, len(y)), lambda r: (r.exp() - y * r).sum() + 5 * (r[1:] - r[:-1]).abs().sum(), form)


def inpainting(dtype: torch.dtype) -> Kinked:
    """A colour photograph from half of its pixels, in [0, 1], under the total variation of all three channels."""
    image = photograph()[150:342:4, 100:292:4].transpose(2, 0, 1) / 255
    known = (np.random.default_rng(0).random(image.shape[1:]) < 0.5).astype(float)
    seen, mask = tensors(dtype, image * known, known)

    def loss(u: Tensor) -> Tensor:
        down, right = u.diff(dim=1)[:, :, :-1], u.diff(dim=2)[:, :-1]
        return (mask * (u - seen)).pow(2).sum() + 0.05 * (down.pow(2) + right.pow(2)).sum(0).pow(0.5).sum()

    def form() -> Any:
        (u,) = variables((3, 48 * 48))
        planes = [cp.reshape(u[c], (48, 48), order="C") for c in range(3)]
        fit = cp.sum_squares(cp.multiply(np.tile(known.ravel(), (3, 1)), u - image.reshape(3, -1)))
        return fit + 0.05 * cp.tv(*planes), [u >= 0, u <= 1]

    return Kinked([seen.clone()], loss, form, (0, 1))


def salt_and_pepper(dtype: torch.dtype) -> Kinked:
    """An absolute fit under total variation, whose differences are convolutions. It is a linear program."""
    image, rng = photograph("flower.jpg").mean(2)[80:368:4, 170:458:4] / 255, np.random.default_rng(0)
    noisy = np.where(rng.random(image.shape) < 0.2, rng.integers(2, size=image.shape), image)
    seen, kernel = tensors(dtype, noisy[None, None], np.array([[[[-1.0, 1.0]]]]))

    def loss(u: Tensor) -> Tensor:
        return torch.dist(u, seen, 1) + 0.6 * (F.conv2d(u, kernel).abs().sum() + F.conv2d(u, kernel.mT).abs().sum())

    def form() -> Any:
        (u,), D = variables(noisy.shape), difference(len(noisy))
        return cp.sum(cp.abs(u - noisy)) + 0.6 * (cp.sum(cp.abs(D @ u)) + cp.sum(cp.abs(u @ D.T)))

    return Kinked([seen.clone()], loss, form)


def shortfall(dtype: torch.dtype) -> Kinked:
    """Weights on a simplex that minimise the mean of the worst twentieth of simulated losses."""
    rng = np.random.default_rng(0)
    returns = 0.01 * (rng.standard_t(4, (3000, 4)) @ rng.normal(0.3, 0.5, (4, 60)) + rng.normal(0.05, 1, (3000, 60)))
    (R,) = tensors(dtype, returns)

    def loss(w: Tensor, level: Tensor) -> Tensor:
        return level + torch.clamp(-R @ w - level, min=0).mean() / 0.05 + 10 * abs(w.sum() - 1)

    def form() -> Any:
        w, level = variables(60, ())
        return level + cp.mean(cp.pos(-returns @ w - level)) / 0.05 + 10 * cp.abs(cp.sum(w) - 1), [w >= 0, level >= 0]

    return Kinked(zeros(dtype, 60, ()), loss, form, (0, None))


def minimax_fit(dtype: torch.dtype) -> Kinked:
    """The polynomial of degree 24 whose largest error from a function is least."""
    grid = np.linspace(-1, 1, 4000)
    A, values = np.polynomial.chebyshev.chebvander(grid, 24), np.sqrt(np.abs(grid - 0.2))
    X, y = tensors(dtype, A, values)
    return Kinked(
        zeros(dtype, 25), lambda c: (X @ c - y).abs().max(), lambda: cp.norm_inf(A @ variables(25)[0] - values)
    )


def convex_clusters(dtype: torch.dtype) -> Kinked:
    """Each point has a centre of its own, and the distances between those of near neighbours are penalised."""
    A = scale(r_table("datasets", "quakes")[["lat", "long", "depth"]].to_numpy(float))
    near = np.argsort(((A[:, None] - A) ** 2).sum(2), 1, kind="stable")[:, 1:6]
    first, second = np.repeat(np.arange(len(A)), 5), near.ravel()
    X, i, j = tensors(dtype, A, first, second)

    def form() -> Any:
        (u,), each = variables(A.shape), sp.eye(len(A), format="csr")
        return cp.sum_squares(u - A) / 2 + 0.3 * cp.sum(cp.norm((each[first] - each[second]) @ u, 2, axis=1))

    def loss(u: Tensor) -> Tensor:
        return F.mse_loss(u, X, reduction="sum") / 2 + 0.3 * torch.linalg.vector_norm(u[i] - u[j], dim=-1).sum()

    return Kinked([X.clone()], loss, form)


def robust_outputs(dtype: torch.dtype) -> Kinked:
    """Four regressions whose residuals count by their length in each row, with a maximum norm on each feature."""
    t = r_table("modeldata", "cells").drop(columns=["case", "class"])
    targets = [name for name in t if name.startswith("avg_inten")]
    A, B = scale(t.drop(columns=targets).to_numpy(float))[:, :30], scale(t[targets].to_numpy(float))
    X, Y = tensors(dtype, A, B)

    def form() -> Any:
        (w,) = variables((30, 4))
        return cp.mean(cp.norm(A @ w - B, 2, axis=1)) + 0.02 * cp.sum(cp.max(cp.abs(w), axis=1))

    def loss(w: Tensor) -> Tensor:
        return (X @ w - Y).norm(dim=1).mean() + 0.02 * w.norm(p=float("inf"), dim=1).sum()

    return Kinked(zeros(dtype, (30, 4)), loss, form)


def shared_features(dtype: torch.dtype) -> Kinked:
    """Softmax regression whose classes share their choice of features, with a sparse group penalty."""
    t = r_table("ggplot2", "diamonds").sample(2000, random_state=0)
    A, labels = scale(dummies(t.drop(columns="cut"))), pd.factorize(t.cut, sort=True)[0]
    X, y = tensors(dtype, A, labels)

    def loss(w: Tensor, b: Tensor) -> Tensor:
        return F.cross_entropy(F.linear(X, w, b), y) + 0.01 * w.pow(2).sum(0).sqrt().sum() + 1e-3 * w.abs().sum()

    def form() -> Any:
        w, b = variables((5, A.shape[1]), 5)
        z = A @ w.T + np.ones((len(A), 1)) @ cp.reshape(b, (1, 5), order="C")
        fit = (cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(np.eye(5)[labels], z))) / len(A)
        return fit + 0.01 * cp.sum(cp.norm(w, 2, axis=0)) + 1e-3 * cp.sum(cp.abs(w))

    return Kinked(zeros(dtype, (5, A.shape[1]), 5), loss, form)


MODELS = [median_prices, three_quantiles, sparse_svm, multilabel_margin, change_points, inpainting, salt_and_pepper]
MODELS += [shortfall, minimax_fit, convex_clusters, robust_outputs, shared_features]
