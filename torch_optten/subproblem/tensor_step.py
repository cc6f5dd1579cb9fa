"""The paper's tensor step, for every order p >= 2:

    argmin_s  Phi^p(z + s; z) + <linear, s> + offset ||s||^2 / 2 + p M ||s||^(p+1) / (p+1)!

`linear` and `offset` carry the proximal term of A_lambda. At p = 2 this is the cubic model. For
p >= 3 the model is convex when M >= L_p, and Newton's method on it serves every order.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..protocol import Product, Taylor, dot, norm
from .lanczos import Lanczos

MAX_NEWTON_STEPS = 50
MAX_HALVINGS = 30
FULL_PRECISION = 4.0  # residuals of this many rounding units of the gradient count as zero
ARMIJO = 1e-4
START_RESIDUAL, FORCING = 1e-2, 0.1  # relative residuals of Newton's start, and of his loosest direction
CANCELLED_UNITS = 100.0  # rounding units of the model's value, below which a slope cannot be seen in it
FAINT = 1e-3  # share of the gradient that the cubic term takes over the length of a step


class TensorStep(NamedTuple):
    s: Tensor
    taylor_grad: Tensor  # the gradient of f's Taylor polynomial at z + s
    model_change: float  # the model's value at s less its value at 0


class TensorModel:
    """The model about one point. It can be minimised for several M at little further cost."""

    def __init__(self, taylor: Taylor, order: int, linear: Tensor | None = None, offset: float = 0.0) -> None:
        self._taylor, self._order, self._offset = taylor, order, offset
        self._g = taylor.point.grad if linear is None else taylor.point.grad + linear
        self._bases = 1 if order == 2 else 2  # alive at once, so they share the memory budget
        self.krylov = Lanczos(taylor.hvp, self._g, taylor.max_products(self._bases))

    def minimise(self, M: float, leeway: float = 0.0) -> TensorStep:
        """To full precision, or until the model's gradient is below `leeway` ||s||."""
        p, krylov = self._order, self.krylov
        c = M / math.factorial(p - 1)
        floor = FULL_PRECISION * self._taylor.accuracy * krylov.g_norm
        first = floor if p == 2 else START_RESIDUAL * krylov.g_norm  # at higher orders this is only Newton's start

        def enough() -> bool:
            solution = krylov.minimise(c, p, self._offset)
            return solution.residual <= max(first, leeway * solution.length)

        krylov.grow(enough)
        solution = krylov.minimise(c, p, self._offset)
        s = krylov.step(solution)
        if p == 2 or solution.length == 0:
            return TensorStep(s, self._taylor.point.grad + krylov.image(solution), -solution.decrease)
        return self._newton(s, c, floor, leeway)

    def _newton(self, s: Tensor, c: float, floor: float, leeway: float) -> TensorStep:
        current, grad, hvp = self._at(s, c)
        for _ in range(MAX_NEWTON_STEPS):
            size, target = norm(grad), max(floor, leeway * norm(current.s))
            if not size > target:
                break
            forcing = min(FORCING, size / self.krylov.g_norm)
            direction = self._direction(grad, hvp, max(forcing * size, target / 2), norm(current.s))
            slope = dot(grad, direction)
            # Near the solution the values cancel, and the gradient's norm decides instead.
            unresolved = -slope <= CANCELLED_UNITS * self._taylor.accuracy * abs(current.model_change)
            for halvings in range(1 if unresolved else MAX_HALVINGS):
                t = 0.5**halvings
                trial, trial_grad, trial_hvp = self._at(current.s + t * direction, c)
                descends = trial.model_change <= current.model_change + ARMIJO * t * slope
                if norm(trial_grad) < size / 2 if unresolved else descends:
                    break
            else:
                break
            current, grad, hvp = trial, trial_grad, trial_hvp
        return current

    def _direction(self, grad: Tensor, hvp: Product, residual: float, radius: float) -> Tensor:
        """Newton's direction. A faint cubic term keeps it finite where M < L_p makes the model indefinite."""
        krylov = Lanczos(hvp, grad, self._taylor.max_products(self._bases))
        c = FAINT * krylov.g_norm / radius / radius
        krylov.grow(lambda: krylov.minimise(c).residual <= residual)
        return krylov.step(krylov.minimise(c))

    def _at(self, s: Tensor, c: float) -> tuple[TensorStep, Tensor, Product]:
        """The model's value, gradient and Hessian at s."""
        p, polynomial = self._order, self._taylor.polynomial(s, self._order)
        length = norm(s)
        unit, shift = s / (length or 1.0), c * length ** (p - 1)
        higher = torch.zeros_like(s)
        value = dot(self._g, s) + (self._offset / 2 + shift / (p + 1)) * length * length
        for i, term in enumerate(polynomial.terms, start=2):
            higher += term / math.factorial(i - 1)
            value += dot(term, s) / math.factorial(i)

        def hvp(v: Tensor) -> Tensor:
            return polynomial.hvp(v) + (self._offset + shift) * v + ((p - 1) * shift * dot(unit, v)) * unit

        grad = self._g + higher + (self._offset + shift) * s
        return TensorStep(s, self._taylor.point.grad + higher, value), grad, hvp
