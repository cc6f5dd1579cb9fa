"""A loss as a sum of terms. It gives derivatives without the closure."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from ..protocol import Level, Point, Polynomial, Product, dot, failing_to
from .graph import total
from .terms import FitTerm, Term


class Objective:
    """constant + <ridge, x^2> / 2 + the terms. It is the linear engine if a term has a layer, else replay."""

    def __init__(self, terms: list[Term], ridge: Tensor, constant: float = 0.0) -> None:
        self.terms, self.ridge, self._constant = terms, ridge, constant
        self.level = Level.LINEAR if any(term.layers for term in terms) else Level.REPLAY
        # Convex and smooth, with derivatives from known formulas:
        self.closed_form = self.level is Level.LINEAR and all(isinstance(term, FitTerm) for term in terms)

    def evaluate(self, x: Tensor) -> Point:
        grad = self.ridge * x
        loss, memos = self._constant + dot(grad, x) / 2, []
        with self.guarded("the tape cannot be replayed"):
            for term in self.terms:
                part, memo = term.evaluate(x, grad)
                loss += part
                memos.append(memo)
        return Point.at(x, loss, grad, memos)

    def hessian(self, point: Point) -> Product:
        what = "torch.func cannot differentiate the tape twice"
        with self.guarded(what):
            parts = [term.hessian(memo) for term, memo in zip(self.terms, point.memo, strict=True)]

        def product(v: Tensor) -> Tensor:
            v = v.contiguous()
            out = self.ridge * v
            with self.guarded(what):
                for part in parts:
                    part(v, out)
            return out

        return product

    def polynomial(self, point: Point, s: Tensor, order: int) -> Polynomial:
        ridge = Polynomial([self.ridge * s] + [torch.zeros_like(s)] * (order - 2), self.ridge.mul)
        what = f"the tape has no derivative of order {order}"
        with self.guarded(what):
            terms, hvp = total([ridge] + [term.polynomial(point.x, s, order) for term in self.terms])

        def product(v: Tensor) -> Tensor:
            with self.guarded(what):
                return hvp(v)

        return Polynomial(terms, product)

    def gradient_scale(self, point: Point) -> Tensor:
        """A bound on the sums that the layers' gradients come from. Their rounding is relative to it."""
        scale = (self.ridge * point.x).abs_()
        for term, memo in zip(self.terms, point.memo, strict=True):
            for layer, size in zip(term.layers, term.slope_sizes(memo), strict=True):
                layer.add_adjoint_bound(size, scale)
        return scale

    def guarded(self, what: str) -> contextlib.AbstractContextManager[Any]:
        return _NO_GUARD if self.closed_form else failing_to(Level.AUTOGRAD, what)


_NO_GUARD = contextlib.nullcontext()
