"""The model within a Lanczos basis, where H is a tridiagonal matrix T and g is a multiple of the first unit vector.

A short T is diagonalised. A long one that is positive definite is solved with shifts instead, each in time O(k).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from scipy.linalg.lapack import dpttrf, dpttrs, dstev

from .secular import EPS, TINY, find_shift, minimise_diagonal

SMALL_EIGENPROBLEM = 40  # up to here LAPACK's QL iteration beats divide and conquer
SHORT = 64  # and up to here an eigendecomposition costs less than the shifted solves of one model
DEFINITE = 1e3 * EPS  # share of the largest eigenvalue from which the least keeps a factorisation from breaking down


class Noise(NamedTuple):
    """A direction with no more than this curvature and slope is flat, and its slope is rounding: no step follows it.

    The curvature is relative to the largest, or to `unit` if that is larger, and the slope to the root of the same.
    """

    curvature: float = 0.0
    slope: float = 0.0
    unit: float = 0.0

    def levels(self, h_norm: float) -> tuple[float, float]:
        unit = max(h_norm, self.unit)
        return self.curvature * unit, self.slope * math.sqrt(unit)


class Step(NamedTuple):
    y: np.ndarray
    length: float
    shift: float
    slope: float
    curvature: float


class Diagonalised:
    """T = V diag(values) V^T."""

    def __init__(self, diagonal: list[float], coupling: list[float], g_norm: float, noise: Noise) -> None:
        failed = True
        if len(diagonal) <= SMALL_EIGENPROBLEM:
            values, self.vectors, failed = dstev(diagonal, coupling or [0.0])
        if failed:
            dense = torch.from_numpy(np.diag(diagonal) + np.diag(coupling, -1))
            values, self.vectors = (part.numpy() for part in torch.linalg.eigh(dense))
        self.values: list[float] = values.tolist()  # ascending
        self.g: list[float] = (g_norm * self.vectors[0]).tolist()
        flat, faint = noise.levels(max(-self.values[0], self.values[-1]))
        if self.values[0] < flat and g_norm:
            self._drop_noise(flat, faint)
        self._last: list[float] = self.vectors[-1].tolist()

    def minimise(self, c: float, order: int, offset: float) -> Step:
        values = [value + offset for value in self.values] if offset else self.values
        z, shift = minimise_diagonal(values, self.g, c, order)
        slope = sum([gi * zi for gi, zi in zip(self.g, z, strict=True)])
        curvature = sum([value * zi * zi for value, zi in zip(values, z, strict=True)])
        return Step(self.vectors @ z, math.hypot(*z), shift, slope, curvature)

    def newton(self, floor: float) -> tuple[float, float]:
        """Newton's decrement, and the last coordinate of his step."""
        z = [gi / max(value, floor) for gi, value in zip(self.g, self.values, strict=True)]
        decrement = sum([gi * zi for gi, zi in zip(self.g, z, strict=True)]) / 2
        return decrement, sum([a * b for a, b in zip(self._last, z, strict=True)])

    def times(self, y: np.ndarray) -> np.ndarray:
        return self.vectors @ (self.values * (y @ self.vectors))

    def _drop_noise(self, flat: float, faint: float) -> None:
        for i, value in enumerate(self.values):
            if abs(value) < flat and abs(self.g[i]) <= faint:
                self.values[i], self.g[i] = flat, 0.0
        order = sorted(range(len(self.values)), key=self.values.__getitem__)
        self.values, self.g = [self.values[i] for i in order], [self.g[i] for i in order]
        self.vectors = self.vectors[:, order]


class Shifted:
    """T itself. `values` holds only its least and its largest eigenvalue."""

    def __init__(self, diagonal: list[float], coupling: list[float], g_norm: float) -> None:
        self._diagonal, self._coupling, self._g_norm = np.array(diagonal), np.array(coupling), g_norm
        self._descent = np.zeros(len(diagonal))
        self._descent[0] = -g_norm
        self._unit = max(map(abs, diagonal + coupling)) or 1.0  # LAPACK's bisection squares the entries
        self._scaled = self._diagonal / self._unit, self._coupling / self._unit
        self.values = [self._eigenvalue(position) for position in (0, len(diagonal) - 1)]

    def serves(self, noise: Noise, eps: float) -> bool:
        """Whether no eigenvalue is negative, or would be changed as rounding."""
        (least, largest), (flat, faint) = self.values, noise.levels(self.values[-1])
        if not (least > max(DEFINITE, eps) * largest and self._g_norm > 0):
            return False
        if least >= flat:
            return True
        vectors = eigh_tridiagonal(*self._scaled, select="v", select_range=(0.0, flat / self._unit))[1]
        return bool((self._g_norm * np.abs(vectors[0]) > faint).all())

    def minimise(self, c: float, order: int, offset: float) -> Step:
        def measure(t: float) -> tuple[float, float]:
            factor, y = self._solved(offset + t)
            length = max(math.hypot(*y.tolist()), TINY)
            return length, t * float((y / length * dpttrs(*factor, y / length)[0]).sum())

        high = c ** (1 / order) * self._g_norm ** (1 - 1 / order)
        shift = find_shift(measure, TINY * max(1.0, self._g_norm), high, 0.0, c, order)
        y = self._solved(offset + shift)[1]
        curvature = float((y * (self.times(y) + offset * y)).sum())
        return Step(y, math.hypot(*y.tolist()), shift, self._g_norm * float(y[0]), curvature)

    def newton(self, floor: float) -> tuple[float, float]:
        y = self._solved(0.0)[1]
        return -self._g_norm * float(y[0]) / 2, float(y[-1])

    def times(self, y: np.ndarray) -> np.ndarray:
        image = self._diagonal * y
        image[:-1] += self._coupling * y[1:]
        image[1:] += self._coupling * y[:-1]
        return image

    def _solved(self, shift: float) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The factor of T + shift I, and -(T + shift I)^-1 g."""
        factor = dpttrf(self._diagonal + shift, self._coupling)[:2]
        return factor, dpttrs(*factor, self._descent)[0]

    def _eigenvalue(self, position: int) -> float:
        return self._unit * float(eigh_tridiagonal(*self._scaled, True, "i", (position, position))[0])


def reduced(
    diagonal: list[float], coupling: list[float], g_norm: float, noise: Noise, eps: float
) -> Diagonalised | Shifted:
    if len(diagonal) > SHORT and (shifted := Shifted(diagonal, coupling, g_norm)).serves(noise, eps):
        return shifted
    return Diagonalised(diagonal, coupling, g_norm, noise)
