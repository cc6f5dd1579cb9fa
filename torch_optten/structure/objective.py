"""A loss as a sum of terms. It gives derivatives without the closure."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..matrices.matrix import LONG_SUM
from ..protocol import Level, Point, Polynomial, Product, dot, failing_to, norm
from .families import Squared
from .graph import total
from .soft_families import LogSumExp
from .terms import FitTerm, MapTerm, TapeTerm, Term

PULL_SHARE = 0.01  # so that a step along a pull moves the terms' inputs by about a hundred units
PULL_SPREAD = 30.0  # a coordinate's floor follows the typical pull, up to this many times its own


class Objective:
    """constant + <linear, x> + <ridge, x^2> / 2 + <l1, |x|> + the terms.

    It is the linear engine if the terms say anything of the Hessian, and otherwise the replay engine.
    """

    def __init__(
        self,
        terms: list[Term],
        ridge: Tensor,
        constant: float = 0.0,
        linear: Tensor | None = None,
        l1: Tensor | None = None,
    ) -> None:
        self.terms, self.ridge, self._constant, self.linear, self.l1 = terms, ridge, constant, linear, l1
        self.has_structure = any(map(_has_structure, terms))
        self.level = Level.LINEAR if self.has_structure else Level.REPLAY
        # Convex, and smooth but for `l1`, with derivatives from known formulas:
        self.closed_form = self.level is Level.LINEAR and all(isinstance(term, FitTerm) for term in terms)

    @property
    def map_terms(self) -> list[MapTerm]:
        return [term for term in self.terms if isinstance(term, MapTerm)]

    def describe(self) -> tuple[str, ...]:
        penalty = ["a sum of squares of parameters"] * bool(self.ridge.any()) + ["a linear term"] * (
            self.linear is not None
        )
        penalty += ["an L1 penalty"] * (self.l1 is not None)
        return (*[term.description for term in self.terms], *penalty)

    def with_memos(self, point: Point) -> list[tuple[MapTerm, Any]]:
        pairs = zip(self.terms, point.memo, strict=True)
        return [(term, memo) for term, memo in pairs if isinstance(term, MapTerm) and memo is not None]

    def evaluate(self, x: Tensor) -> Point:
        grad = self.ridge * x
        loss, memos = self._constant + dot(grad, x) / 2, []
        if self.linear is not None:
            loss += dot(self.linear, x)
            grad += self.linear
        if self.l1 is not None:
            loss += dot(slope := x.sign().mul_(self.l1), x)
            grad += slope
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

    def base_diagonal(self, point: Point) -> Tensor:
        """The diagonal that a preconditioner adds to the terms' curvature, in float64.

        Beside the ridge it holds a floor. A linear term, or a log-sum-exp with no targets, can pull on a coordinate
        whose curvature has underflowed, and the floor bounds the step there. It
        vanishes with the gradient.
        """
        diagonal, gains = self.ridge.to(torch.float64, copy=True), self._gains
        if gains is None:
            return diagonal
        pulls, typical = _pulls(point, gains)
        return diagonal.addcmul_(pulls.mul_(PULL_SPREAD).clamp_(max=typical), gains.square(), value=PULL_SHARE)

    def tempered(self, point: Point) -> Point:
        """The point as a preconditioner should see it, if the gradient is to vanish at the minimum."""
        if self._gains is None:
            return point
        pull, memos = _pulls(point, self._gains)[1], list(point.memo)
        for k, term in enumerate(self.terms):
            if isinstance(term, FitTerm) and isinstance(term.family, LogSumExp) and not term.family.has_targets:
                memos[k] = term.family.tempered(memos[k], pull)
        return replace(point, memo=memos)

    @cached_property
    def _gains(self) -> Tensor | None:
        """Roughly how far the inputs of the terms that are not quadratic move with each pulled coordinate."""
        terms = [term for term in self.terms if isinstance(term, FitTerm) and not isinstance(term.family, Squared)]
        everywhere = any(isinstance(term.family, LogSumExp) and not term.family.has_targets for term in terms)
        if self.linear is None and not everywhere:
            return None
        squares = torch.zeros_like(self.ridge, dtype=torch.float64)
        for term in terms:
            shares = self.ridge.new_full((term.layer.rows, term.layer.size // term.layer.rows), 1 / term.layer.size)
            term.layer.add_adjoint_squared(shares, squares)
        gains = squares.mul_(squares.count_nonzero()).sqrt_().mul_(everywhere or self.linear != 0)
        return gains if bool(gains.any()) else None

    def is_convex_at(self, point: Point) -> bool:
        """Whether each term shows that it has no negative curvature here. False means unknown."""
        with self.guarded("the tape cannot be differentiated twice"):
            pairs = self.with_memos(point)
            return len(pairs) == len(self.terms) and all(term.is_convex_at(memo) for term, memo in pairs)

    def gradient_scale(self, point: Point) -> Tensor:
        """A bound on the sums that the layers' gradients come from. Their rounding is relative to it.

        In float32, the closure's own sum over very many rows loses more digits in proportion.
        """
        scale = (self.ridge * point.x).abs_()
        if self.linear is not None:
            scale += self.linear.abs()
        if self.l1 is not None:
            scale += self.l1
        for term, memo in self.with_memos(point):
            rows = term.layer.size / term.layer.rows if scale.dtype is torch.float32 else 0
            term.layer.add_adjoint_bound(term.slope_size(memo) * max(1.0, rows / LONG_SUM), scale)
        return scale

    def guarded(self, what: str) -> contextlib.AbstractContextManager[Any]:
        return _NO_GUARD if self.closed_form else failing_to(Level.AUTOGRAD, what)


Visit = Callable[[Objective, Point], None]
Source = Callable[[Point, Visit], None]  # shows this rank's loss at a point, batch by batch


def _pulls(point: Point, gains: Tensor) -> tuple[Tensor, float]:
    """The slopes for a unit of the terms' inputs, and a typical one."""
    pulls = torch.where(gains > 0, point.grad.abs() / gains, 0.0)
    return pulls, norm(pulls) / math.sqrt(gains.count_nonzero())


def _has_structure(term: Term) -> bool:
    return isinstance(term, FitTerm) or (isinstance(term, TapeTerm) and not term.is_opaque)


_NO_GUARD = contextlib.nullcontext()
