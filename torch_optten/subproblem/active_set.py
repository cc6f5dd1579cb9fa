"""The quadratic model with its bounds and kinks, for a Hessian B that is at hand:

    minimise  <g, y - x> + <B (y - x), y - x> / 2 + <l1, |y|>   over  low <= y <= high.

Each round solves for the minimum of one face. Coordinates leave and join it many at a time, as in the feasible
active set method of Hungerlaender and Rendl (2015). Where that fails to lower the model, a search along the projected
step takes over, which always does.
"""

from typing import NamedTuple

import numpy as np

from ..constraints import Submatrix


class Quadratic(NamedTuple):
    B: Submatrix
    x: np.ndarray
    g: np.ndarray
    low: np.ndarray
    high: np.ndarray
    l1: np.ndarray
    rounding: float  # share of its terms that a slope must exceed to release a coordinate


class NotConvex(Exception):
    """B is not positive definite."""


class _Face(NamedTuple):
    free: np.ndarray  # a mask
    low: np.ndarray
    high: np.ndarray
    slope: np.ndarray  # of the penalty


def minimise(model: Quadratic, max_solves: int) -> np.ndarray:
    """The minimiser, or the lowest point that so many factorisations found. What is on a bound is exactly on it."""
    y, q = model.x, model.g  # q is the gradient of the smooth part at y
    B, solved, bold = model.B, False, True
    before = B.factorisations
    limit = before + max_solves
    while B.factorisations < limit:
        first = B.factorisations == before
        face, entering = _face(model, y, q, release=solved or first)
        if (solved and not entering) or not face.free.any():
            if solved or first:
                break
            solved = True
            continue
        step = _newton(B, q, face.free, face.slope)
        z, crossed = _projected(y + step, face)
        solved = not crossed.any()
        if bold and not solved:
            z, left = _shrunk(model, face, z, crossed, limit)
            bold = _change(model, y, q, z, there := _gradient(model, z)) < 0
            solved = bold and not left.any()
            if bold:
                y, q = z, there
                continue
        if not solved:
            while B.factorisations < limit and (outwards := crossed & (y == _edge(face, step))).any():
                face = face._replace(free=face.free & ~outwards)  # they have only just joined, and turn back at once
                step = _newton(B, q, face.free, face.slope)
                z, crossed = _projected(y + step, face)
            solved = not crossed.any()
            z = z if solved else _search(model, face, y, q, step)
        there = _gradient(model, z)
        if solved and not _change(model, y, q, z, there) < 0:  # only rounding is left
            break
        y, q = z, there
    return y


def _gradient(model: Quadratic, y: np.ndarray) -> np.ndarray:
    return model.g + model.B.times(y - model.x)


def _change(model: Quadratic, y: np.ndarray, q: np.ndarray, z: np.ndarray, there: np.ndarray) -> float:
    """From y to z, where the smooth part has the gradients q and `there`."""
    return float(((z - y) * (q + there) / 2 + model.l1 * (np.abs(z) - np.abs(y))).sum())


def _face(model: Quadratic, y: np.ndarray, q: np.ndarray, release: bool) -> tuple[_Face, bool]:
    """The face of y and, with `release`, of the coordinates that the slope pulls off it. Also whether there are any."""
    _, _, g, low, high, l1, rounding = model
    kinked, signs = l1 > 0, np.sign(y)
    free = (y > low) & (y < high) & ~(kinked & (y == 0))
    entering = False
    if release:
        pull, level = q + l1 * signs, l1 * (y == 0) + rounding * (np.abs(g) + l1)
        released = ~free & (((pull < -level) & (y < high)) | ((pull > level) & (y > low)))
        free, signs, entering = free | released, np.where(y == 0, -np.sign(pull), signs), bool(released.any())
    low = np.where(kinked & (signs > 0), np.maximum(low, 0), low)
    high = np.where(kinked & (signs < 0), np.minimum(high, 0), high)
    return _Face(free, low, high, l1 * signs), entering


def _newton(B: Submatrix, q: np.ndarray, free: np.ndarray, slope: np.ndarray) -> np.ndarray:
    step, positions = np.zeros_like(q), np.flatnonzero(free)
    if len(positions):
        solve = B.solver(positions)
        if solve is None:
            raise NotConvex
        step[positions] = -solve((q + slope)[positions])
    return step


def _projected(z: np.ndarray, face: _Face) -> tuple[np.ndarray, np.ndarray]:
    inside = np.minimum(np.maximum(z, face.low), face.high)
    return inside, inside != z


def _edge(face: _Face, step: np.ndarray) -> np.ndarray:
    return np.where(step > 0, face.high, face.low)


def _shrunk(
    model: Quadratic, face: _Face, z: np.ndarray, crossed: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Hold all the coordinates that crossed, and solve again, until none does."""
    free = face.free
    while crossed.any() and model.B.factorisations < limit:
        free = free & ~crossed
        z, crossed = _projected(z + _newton(model.B, _gradient(model, z), free, face.slope), face)
    return z, crossed


def _search(model: Quadratic, face: _Face, y: np.ndarray, q: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The best of the projected points at which 1, 2, 4, ... coordinates have reached the edge of the face."""
    edge = _edge(face, step)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        reach = np.where(step == 0, np.inf, (edge - y) / step)
    breaks = np.sort(reach[(reach > 0) & (reach < 1)])
    lengths = np.concatenate([[0.0], breaks[2 ** np.arange(len(breaks).bit_length()) - 1], [1.0]])
    Z = np.where(reach[:, None] <= lengths, edge[:, None], y[:, None] + step[:, None] * lengths)
    D = Z - y[:, None]
    changes = (D * ((q + face.slope)[:, None] + model.B.times(D) / 2)).sum(0)
    return _projected(Z[:, changes.argmin()], face)[0]
