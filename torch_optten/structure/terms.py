"""The terms that a loss is a sum of: a known loss of a layer, or any piece of a tape."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..capture.parameters import Parameters
from ..capture.tape import Tape
from ..protocol import Polynomial, norm, probe_vector
from .families import Family, Local
from .graph import Graph
from .layer import Layer, RowCurvature

Accumulator = Callable[[Tensor, Tensor], None]  # (v, out): out += H v
MAX_OUTPUT_PROBES = 16  # up to this many outputs, the curvature in each is exact for a loss that sums over rows
DIAGONAL_PROBES = 3
SECANT_SHARE = 1e-3
CURVATURE_FLOOR = 1e-3  # share of the mean curvature that a preconditioner gives to rows where the loss is linear


class Term(Protocol):
    layers: list[Layer]

    def evaluate(self, x: Tensor, grad: Tensor) -> tuple[float, Any]:
        """Add the gradient to `grad`. Returns the loss, and a memo for the other methods."""

    def hessian(self, memo: Any) -> Accumulator: ...

    def polynomial(self, x: Tensor, s: Tensor, order: int) -> Polynomial: ...

    def curvatures(self, memo: Any, diagonal: Tensor) -> list[RowCurvature]:
        """For a preconditioner: the curvature in each layer's outputs. Any other is added to `diagonal`."""

    def slope_sizes(self, memo: Any) -> list[float]:
        """For each layer, the norm of what was summed to give the slope in its outputs."""


class FitTerm:
    """A known loss of one layer. A product is two multiplications by X and walks no graph."""

    def __init__(self, layer: Layer, family: Family) -> None:
        self.layer, self.family, self.layers = layer, family, [layer]

    def evaluate(self, x: Tensor, grad: Tensor) -> tuple[float, Local]:
        local = self.family.evaluate(self.layer.at(x))
        self.layer.add_adjoint(local.slope, grad)
        return local.loss, local

    def hessian(self, memo: Local) -> Accumulator:
        layer, inner = self.layer, self.family.hessian(memo)
        return lambda v, out: layer.add_adjoint(inner(layer.apply(v)), out)

    def polynomial(self, x: Tensor, s: Tensor, order: int) -> Polynomial:
        layer, family = self.layer, self.family
        with torch.enable_grad():
            z = layer.at(x).requires_grad_()
            graph = Graph((family.losses(z) * family.weight).sum(), [z], lambda u: [u], lambda parts: parts[0])
        terms, inner = graph.polynomial(layer.apply(s), order)
        if family.elementwise:
            inner = inner(torch.ones_like(z)).mul

        def adjoint(u: Tensor) -> Tensor:
            layer.add_adjoint(u, out := torch.zeros_like(x))
            return out

        return Polynomial([adjoint(term) for term in terms], lambda v: adjoint(inner(layer.apply(v))))

    def curvatures(self, memo: Local, diagonal: Tensor) -> list[RowCurvature]:
        return [self.family.curvature(memo)]

    def slope_sizes(self, memo: Local) -> list[float]:
        weight = self.family.weight
        return [norm(memo.slope) + (norm(weight) if isinstance(weight, Tensor) else weight * self.layer.matrix.n**0.5)]


class Feed(NamedTuple):
    """A slot of a tape that a layer supplies."""

    slot: int
    layer: Layer
    shape: torch.Size
    rows_first: bool


class Replayed(NamedTuple):
    inputs: list[Tensor]
    slopes: list[Tensor]  # in the layers' outputs


class TapeTerm:
    """A tape, as a pure function of some layers' outputs and of the parameters that it reads itself."""

    def __init__(self, tape: Tape, feeds: list[Feed], parameters: Parameters) -> None:
        self._tape, self._feeds, self._parameters = tape, feeds, parameters
        self.layers = [feed.layer for feed in feeds]
        self.direct = sorted(tape.needs() - {feed.slot for feed in feeds})  # positions among the parameters

    def evaluate(self, x: Tensor, grad: Tensor) -> tuple[float, Replayed | None]:
        inputs = self._inputs(x)
        try:
            with torch.enable_grad():
                leaves = [tensor.detach().requires_grad_() for tensor in inputs]
                loss = self._loss(leaves)
                slopes = torch.autograd.grad(loss, leaves, materialize_grads=True) if loss.requires_grad else None
        except torch.linalg.LinAlgError:  # a trial point outside the domain
            return math.nan, None
        parts = [torch.zeros_like(tensor) for tensor in inputs] if slopes is None else list(slopes)
        self._add_adjoint(parts, grad)
        return loss.item(), Replayed(inputs, parts[: len(self.layers)])

    def hessian(self, memo: Replayed) -> Accumulator:
        inner = self._inner_hessian(memo)
        return lambda v, out: self._add_adjoint(inner(self._apply(v)), out)

    def polynomial(self, x: Tensor, s: Tensor, order: int) -> Polynomial:
        def adjoint(parts: list[Tensor]) -> Tensor:
            self._add_adjoint(parts, out := torch.zeros_like(x))
            return out

        with torch.enable_grad():
            leaves = [tensor.detach().requires_grad_() for tensor in self._inputs(x)]
            return Graph(self._loss(leaves), leaves, self._apply, adjoint).polynomial(s, order)

    def curvatures(self, memo: Replayed, diagonal: Tensor) -> list[RowCurvature]:
        """|r * H r| for random signs r is the diagonal of H where H is diagonal, and a rough scale elsewhere."""
        inner, count = self._inner_hessian(memo), len(self.layers)
        zeros = [torch.zeros_like(tensor) for tensor in memo.inputs]
        found = [torch.zeros_like(z) for z in zeros[:count]]
        probes = min(MAX_OUTPUT_PROBES, max([len(z) for z in found], default=0))
        for probe in range(probes):
            signs = [torch.zeros_like(z) for z in found]
            for part in signs:
                part[probe::probes] = probe_vector(part[probe::probes], probe).sign()
            for total, sign, image in zip(found, signs, inner(signs + zeros[count:]), strict=False):
                total += (sign * image).abs()
        for probe in range(DIAGONAL_PROBES if self.direct else 0):
            parts = self._parameters.split(probe_vector(diagonal, probe).sign())
            images = inner(zeros[:count] + [parts[i] for i in self.direct])
            self._add_direct(images[count:], image := torch.zeros_like(diagonal))
            diagonal.add_(image.abs().nan_to_num_(0.0, 0.0), alpha=1 / DIAGONAL_PROBES)
        for total, slope, z in zip(found, memo.slopes, memo.inputs, strict=False):
            # Where the loss has saturated, slope over size is the only scale that the outputs have.
            reach = z.abs().mean().item()
            total.nan_to_num_(0.0, 0.0).add_(slope.abs(), alpha=SECANT_SHARE / reach if reach > 1 else SECANT_SHARE)
        return [
            RowCurvature(total + CURVATURE_FLOOR * total.mean(), shift_free=_sums_to_zero(slope))
            for total, slope in zip(found, memo.slopes, strict=True)
        ]

    def slope_sizes(self, memo: Replayed) -> list[float]:
        return [norm(slope) for slope in memo.slopes]

    def _inner_hessian(self, memo: Replayed) -> Callable[[list[Tensor]], list[Tensor]]:
        """Built once for a point. Each product is then one backward pass through the gradient's graph."""
        pull_back = torch.func.vjp(torch.func.grad(self._loss), memo.inputs)[1]
        return lambda parts: pull_back(parts)[0]

    def _loss(self, inputs: list[Tensor]) -> Tensor:
        values = dict(zip(self.direct, inputs[len(self._feeds) :], strict=True))
        for feed, z in zip(self._feeds, inputs, strict=False):
            values[feed.slot] = (z.T if feed.rows_first else z).contiguous().view(feed.shape)
        return self._tape.replay(values)

    def _inputs(self, x: Tensor) -> list[Tensor]:
        return [layer.at(x) for layer in self.layers] + self._direct_parts(x)

    def _apply(self, v: Tensor) -> list[Tensor]:
        return [layer.apply(v) for layer in self.layers] + self._direct_parts(v)

    def _direct_parts(self, v: Tensor) -> list[Tensor]:
        parts = self._parameters.split(v) if self.direct else []
        return [parts[i] for i in self.direct]

    def _add_adjoint(self, parts: list[Tensor], out: Tensor) -> None:
        for layer, part in zip(self.layers, parts, strict=False):
            layer.add_adjoint(part.contiguous(), out)
        self._add_direct(parts[len(self.layers) :], out)

    def _add_direct(self, parts: list[Tensor], out: Tensor) -> None:
        for position, part in zip(self.direct, parts, strict=True):
            self._parameters.add(position, part, out)


def _sums_to_zero(slope: Tensor) -> bool:
    """Whether each row's slopes cancel over the outputs, as those of any loss of a softmax do."""
    return len(slope) > 1 and norm(slope.sum(0)) < 1e3 * torch.finfo(slope.dtype).eps * norm(slope)
