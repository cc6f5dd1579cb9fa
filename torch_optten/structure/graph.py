"""Derivatives of any order as nested directional products on an autograd graph. No tensor of them is formed."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from ..protocol import Polynomial

Parts = list[Tensor]


class Map(Protocol):
    """z = A x + c."""

    def at(self, x: Tensor) -> Tensor: ...

    def apply(self, v: Tensor) -> Tensor: ...

    def add_adjoint(self, u: Tensor, out: Tensor) -> None: ...


class Graph:
    """The gradient of `loss` in `inputs`, kept differentiable.

    `apply` is the linear map from a flat vector to the inputs, and `adjoint` is its adjoint.
    """

    def __init__(
        self, loss: Tensor, inputs: Parts, apply: Callable[[Tensor], Parts], adjoint: Callable[[Parts], Tensor]
    ) -> None:
        self._inputs, self._apply, self._adjoint = inputs, apply, adjoint
        self._grad = self._along([loss], [torch.ones_like(loss)], again=True)

    def hvp(self, v: Tensor) -> Tensor:
        return self._adjoint(self._along(self._grad, self._apply(v)))

    def polynomial(self, s: Tensor, order: int) -> Polynomial:
        direction, terms = self._apply(s), []
        derivative = gradient = self._grad  # `gradient` is that of the polynomial of one order less
        for i in range(2, order + 1):
            derivative = self._along(derivative, direction, again=i < order)
            terms.append(self._adjoint([part.detach() for part in derivative]))
            if i < order:
                with torch.enable_grad():
                    gradient = [a + b / math.factorial(i - 1) for a, b in zip(gradient, derivative, strict=True)]
        return Polynomial(terms, lambda v: self._adjoint(self._along(gradient, self._apply(v))))

    def _along(self, outputs: Sequence[Tensor], direction: Sequence[Tensor], again: bool = False) -> Parts:
        """The gradient of <outputs, direction>."""
        live = [i for i, output in enumerate(outputs) if output.requires_grad]
        grads: Sequence[Tensor | None] = [None] * len(self._inputs)
        with torch.enable_grad():
            if live:
                grads = torch.autograd.grad(
                    [outputs[i] for i in live],
                    self._inputs,
                    [direction[i] for i in live],
                    retain_graph=True,
                    create_graph=again,
                    allow_unused=True,
                )
            return [
                torch.zeros_like(p) if g is None else g.to_dense() for p, g in zip(self._inputs, grads, strict=True)
            ]


def polynomial_through(
    layer: Map, loss: Callable[[Tensor], Tensor], x: Tensor, s: Tensor, order: int, elementwise: bool
) -> Polynomial:
    """That of a loss of the map's outputs. With `elementwise`, its Hessian in them is diagonal."""
    z = layer.at(x).detach().requires_grad_()
    with torch.enable_grad():
        graph = Graph(loss(z), [z], lambda u: [u], lambda parts: parts[0].contiguous())
    terms, inner = graph.polynomial(layer.apply(s), order)
    if elementwise:
        inner = inner(torch.ones_like(z)).mul

    def adjoint(u: Tensor) -> Tensor:
        layer.add_adjoint(u, out := torch.zeros_like(x))
        return out

    return Polynomial([adjoint(term) for term in terms], lambda v: adjoint(inner(layer.apply(v))))


def total(polynomials: Sequence[Polynomial]) -> Polynomial:
    """The polynomial of a sum of functions."""
    terms = [torch.stack(same).sum(0) for same in zip(*(part.terms for part in polynomials), strict=True)]
    return Polynomial(terms, lambda v: torch.stack([part.hvp(v) for part in polynomials]).sum(0))
