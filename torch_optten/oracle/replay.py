"""The two engines that never call the closure: the loss as a sum of terms, built from a tape."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .engine import Level, failing_to
from .graph import total
from .linear.affine import Affine, find_affine
from .linear.families import Family, stacked
from .linear.layer import Layer
from .linear.matrix import Matrix
from .linear.split import Split
from .parameters import Parameters
from .protocol import Point, Polynomial, Product, dot
from .tape import Tape
from .terms import Feed, FitTerm, TapeTerm, Term

LayOut = Callable[[list[Tensor], int], Matrix]  # (matrices to stack, number of outputs)


class SumEngine:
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
                layer.lower_bound(size, scale)
        return scale

    def guarded(self, what: str) -> contextlib.AbstractContextManager[Any]:
        return _NO_GUARD if self.closed_form else failing_to(Level.AUTOGRAD, what)


_NO_GUARD = contextlib.nullcontext()


def replay_engine(tape: Tape, parameters: Parameters) -> SumEngine:
    no_ridge = torch.zeros(1, dtype=parameters.dtype, device=parameters.device).expand(parameters.size)
    return SumEngine([TapeTerm(tape, [], parameters)] if tape.roots else [], no_ridge)


def linear_engine(tape: Tape, parameters: Parameters, x: Tensor, lay_out: LayOut, join: bool = True) -> SumEngine:
    """Run every product of a constant matrix and a parameter on the best layout. The loss on top is arbitrary."""
    known = find_affine(tape, parameters, x)
    layers = {slot: found for slot, found in known.items() if isinstance(found, Affine)}
    split = Split(tape, known, parameters)
    terms = _fit_terms(split.fits, lay_out, x.dtype, join)

    above = set(layers)  # slots that depend on a layer
    for node in tape.nodes:
        if above.intersection(node.inputs):
            above.update(node.outputs)
    for on_layers in (True, False):  # apart, so that a penalty does not seem coupled to the data
        roots = [root for root in split.rest if (root[0] in above) == on_layers]
        if roots:
            piece = Tape(tape.nodes, roots).pruned(given=layers)
            feeds = [_feed(slot, layers[slot], lay_out) for slot in sorted(piece.needs() & layers.keys())]
            terms.append(TapeTerm(piece, feeds, parameters))
    return SumEngine(terms, split.ridge, split.constant)


def _feed(slot: int, found: Affine, lay_out: LayOut) -> Feed:
    layer = Layer(found.block, lay_out([found.X], found.block.outputs), found.offset)
    return Feed(slot, layer, found.shape, found.rows_first)


def _fit_terms(fits: list[tuple[Affine, Family]], lay_out: LayOut, dtype: torch.dtype, join: bool) -> list[Term]:
    """With `join`, dense batches of one loss are copied into one term."""
    groups: dict[Any, list[tuple[Affine, Family]]] = defaultdict(list)
    for position, (found, family) in enumerate(reversed(fits)):
        alike = (found.block, type(family), found.offset is None)
        groups[alike if join and found.X.layout is torch.strided else position].append((found, family))
    terms: list[Term] = []
    for group in groups.values():
        block, offsets = group[0][0].block, [found.offset for found, _ in group if found.offset is not None]
        matrix = lay_out([found.X for found, _ in group], block.outputs)
        layer = Layer(block, matrix, torch.cat(offsets, 1) if offsets else None)
        terms.append(FitTerm(layer, stacked([family for _, family in group], dtype)))
    return terms
