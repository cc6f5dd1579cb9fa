"""The terms that a loss is a sum of: a known loss of an affine map, any function of one, or a tape replayed whole."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..capture.parameters import Parameters
from ..capture.tape import Tape
from ..matrices import cost
from ..protocol import Polynomial, Product, norm
from . import curvature
from .aten import is_entrywise
from .curvature import Blocks, Curvature
from .families import Family, Local
from .graph import Graph
from .layer import Layer
from .maps import AffineMap
from .soft_families import PartialLikelihood

Accumulator = Callable[[Tensor, Tensor], None]  # (v, out): out += H v
GRAPH_PASSES = 3.0  # passes over a tensor for each operation, in a product through autograd
OPAQUE_PROBES = 5  # products that estimate the diagonal of a term of which nothing is known
MAX_DIRECT_BLOCK = 3  # up to this size, probing the blocks once costs less than the products of a solve


class Term(Protocol):
    description: str  # for people

    def evaluate(self, x: Tensor, grad: Tensor) -> tuple[float, Any]:
        """Add the gradient to `grad`. Returns the loss, and a memo for the other methods."""

    def hessian(self, memo: Any) -> Accumulator: ...

    def polynomial(self, x: Tensor, s: Tensor, order: int) -> Polynomial: ...


class FitTerm:
    """A known loss of an affine map. A product is the map, a formula and the map's adjoint, and walks no graph."""

    def __init__(self, layer: Layer | AffineMap, family: Family, description: str = "") -> None:
        self.layer, self.family, self.description = layer, family, description

    @property
    def block_size(self) -> int | None:
        """The entries that the curvature couples, or None if only its diagonal is known."""
        if self.family.elementwise or isinstance(self.family, PartialLikelihood):
            return 1 if self.family.elementwise else None
        return self.layer.rows

    @property
    def is_softmax_of_layer(self) -> bool:
        layers = self.layer.layers
        return self.block_size not in (1, None) and self.layer.is_aligned and layers[0].rows == self.layer.rows

    @property
    def is_separable(self) -> bool:
        """Whether its curvature, as far as it is known, lies within one layer's block and the diagonal."""
        return self.layer.separable and (self.block_size in (1, None) or self.is_softmax_of_layer)

    def evaluate(self, x: Tensor, grad: Tensor) -> tuple[float, Local]:
        local = self.family.evaluate(self.layer.at(x))
        self.layer.add_adjoint(local.slope, grad)
        return local.loss, local

    def hessian(self, memo: Local) -> Accumulator:
        layer, inner = self.layer, self.family.hessian(memo)
        return lambda v, out: layer.add_adjoint(inner(layer.apply(v)), out)

    def polynomial(self, x: Tensor, s: Tensor, order: int) -> Polynomial:
        family = self.family
        return _polynomial(
            self.layer, lambda z: (family.losses(z) * family.weight).sum(), x, s, order, family.elementwise
        )

    def curvature(self, memo: Local) -> Curvature:
        return Curvature(self.family.curvature(memo))

    def is_convex_at(self, memo: Local) -> bool:
        return True

    def slope_size(self, memo: Local) -> float:
        """The norm of what was summed to give the slope in the map's outputs."""
        weight = self.family.weight
        return norm(memo.slope) + (norm(weight) if isinstance(weight, Tensor) else weight * memo.slope.shape[1] ** 0.5)

    def product_cost(self) -> float:
        return 2 * self.layer.pass_cost() + self.layer.size * cost.ELEMENTWISE

    def curvature_cost(self) -> float:
        return self.layer.size * cost.ELEMENTWISE


@dataclass
class Evaluated:
    z: Tensor
    loss: Tensor  # with its graph
    slope: Tensor
    first: list[Tensor]  # the results of the entrywise operations that come first, in that graph
    product: Product | None = None  # by that graph
    blocks: Blocks | None = None


class TapeTerm:
    """Any function of an affine map. Autograd sees only the operations above the map."""

    is_softmax_of_layer = False

    def __init__(
        self, layer: AffineMap, tape: Tape, inputs: dict[int, torch.dtype], entrywise: bool, description: str
    ) -> None:
        """With `entrywise`, the inputs have one size, and the tape couples only entries at the same place."""
        self.layer, self._tape, self._inputs, self.description = layer, tape, inputs, description
        self.entrywise = entrywise
        self._probed: tuple[Tensor, Evaluated] | None = None  # from `find_blocks`, for the first evaluation
        self._places = torch.arange(layer.size, device=layer.device).view(len(inputs), -1) if entrywise else None
        self.first = [] if entrywise else _first_entrywise(tape, list(inputs))
        self._work = sum(node.shape.numel() * cost.ELEMENTWISE + cost.PART_CALLS for node in tape.nodes) * GRAPH_PASSES
        # A product of tensors that both depend on the parameters, among coupled operations, is how a network looks.
        self.is_network = not entrywise and any(
            node.name in ("mm", "mv", "bmm", "convolution") and len(node.inputs) > 1 for node in tape.nodes
        )

    @property
    def block_size(self) -> int | None:
        """The entries that the curvature couples, if they are known to be few."""
        return None if self._places is None else len(self._places)

    @property
    def is_separable(self) -> bool:
        return self.layer.separable and self.block_size in (1, None)

    @property
    def is_opaque(self) -> bool:
        """Whether nothing is known of its curvature in the parameters."""
        return self.layer.is_plain and self.block_size is None and not self.first

    def evaluate(self, x: Tensor, grad: Tensor) -> tuple[float, Evaluated | None]:
        probed, self._probed = self._probed, None
        if probed is not None and probed[0] is x:
            self.layer.add_adjoint(probed[1].slope, grad)
            return probed[1].loss.item(), probed[1]
        z = self.layer.at(x)
        try:
            with torch.enable_grad():
                loss = self._tape.replay(values := self._values(z.requires_grad_()))
                slope = (
                    torch.autograd.grad(loss, z, retain_graph=True)[0] if loss.requires_grad else torch.zeros_like(z)
                )
        except torch.linalg.LinAlgError:  # a trial point outside the domain
            return math.nan, None
        self.layer.add_adjoint(slope := slope.contiguous(), grad)
        return loss.item(), Evaluated(z, loss, slope, [values[s] for s in self.first if values[s].requires_grad])

    def hessian(self, memo: Evaluated) -> Accumulator:
        layer, inner = self.layer, self.by_graph(memo)
        if self.entrywise and len(self._inputs) <= MAX_DIRECT_BLOCK:
            values = self._blocks(memo).values
            inner = (
                (lambda u: u.mul_(values[0])) if len(values) == 1 else lambda u: (values * u.view_as(values[0])).sum(1)
            )
        return lambda v, out: layer.add_adjoint(inner(layer.apply(v)), out)

    def polynomial(self, x: Tensor, s: Tensor, order: int) -> Polynomial:
        return _polynomial(self.layer, self._loss, x, s, order, elementwise=False)

    def find_blocks(self, x: Tensor) -> None:
        """Guess which entries the curvature couples, and keep the guess if it gives autograd's product."""
        memo = self.evaluate(x, torch.zeros_like(x))[1]
        if memo is not None:
            z = memo.z.detach()
            self._places = curvature.block_places(self.by_graph(memo), self.layer.shapes, z)
            if self._places is not None and not curvature.reproduces(self._blocks(memo), self.by_graph(memo), z):
                self._places = memo.blocks = None
            self._probed = x, memo

    def curvature(self, memo: Evaluated) -> Curvature:
        z = memo.z.detach()
        if self._places is None:
            return curvature.averaged(self.by_graph(memo), self.layer.sizes, z, memo.slope, self._first_curvature(memo))
        return curvature.from_blocks(self._blocks(memo), z, memo.slope)

    def is_convex_at(self, memo: Evaluated) -> bool:
        """False also where the blocks are unknown. Those that were guessed at the start are checked again."""
        if self._places is None or not curvature.is_semidefinite(blocks := self._blocks(memo)):
            return False
        return self.entrywise or curvature.reproduces(blocks, self.by_graph(memo), memo.z.detach())

    def slope_size(self, memo: Evaluated) -> float:
        return norm(memo.slope)

    def product_cost(self) -> float:
        direct = self.entrywise and len(self._inputs) <= MAX_DIRECT_BLOCK
        return 2 * self.layer.pass_cost() + (len(self._inputs) * self.layer.size if direct else self._work)

    def curvature_cost(self) -> float:
        return self._work * (self.block_size or (OPAQUE_PROBES if self.is_opaque else 1))

    def _first_curvature(self, memo: Evaluated) -> Tensor | None:
        """By the chain rule, the entrywise operations that come first add their own curvature times their adjoint."""
        if not memo.first:
            return None
        with torch.enable_grad():
            adjoints = torch.autograd.grad(memo.loss, memo.first, retain_graph=True, materialize_grads=True)
            weighted = sum((adjoint * value).sum() for adjoint, value in zip(adjoints, memo.first, strict=True))
        return _graph(weighted, memo.z).hvp(torch.ones_like(memo.z))  # type: ignore[arg-type]

    def _blocks(self, memo: Evaluated) -> Blocks:
        assert self._places is not None
        if memo.blocks is None:
            memo.blocks = curvature.probed_blocks(self.by_graph(memo), self._places, memo.z.detach(), self.entrywise)
        return memo.blocks

    def by_graph(self, memo: Evaluated) -> Product:
        if memo.product is None:
            memo.product = _graph(memo.loss, memo.z).hvp
        return memo.product

    def _loss(self, z: Tensor) -> Tensor:
        return self._tape.replay(self._values(z))

    def _values(self, z: Tensor) -> dict[int, Tensor]:
        parts = zip(self._inputs.items(), self.layer.split(z), strict=True)
        return {slot: part.to(dtype) for (slot, dtype), part in parts}


class ReplayTerm:
    """A tape as a pure function of the parameters, differentiated by torch.func."""

    def __init__(self, tape: Tape, parameters: Parameters, description: str = "") -> None:
        self._tape, self._parameters, self.description = tape, parameters, description
        self._used = sorted(tape.needs())  # positions among the parameters

    def evaluate(self, x: Tensor, grad: Tensor) -> tuple[float, list[Tensor] | None]:
        inputs = self._parts(x)
        try:
            with torch.enable_grad():
                leaves = [tensor.detach().requires_grad_() for tensor in inputs]
                loss = self._loss(leaves)
                if loss.requires_grad:
                    self._add(torch.autograd.grad(loss, leaves, materialize_grads=True), grad)
        except torch.linalg.LinAlgError:  # a trial point outside the domain
            return math.nan, None
        return loss.item(), inputs

    def hessian(self, memo: list[Tensor]) -> Accumulator:
        """Built once for a point. Each product is then one backward pass through the gradient's graph."""
        pull_back = torch.func.vjp(torch.func.grad(self._loss), memo)[1]
        return lambda v, out: self._add(pull_back(self._parts(v))[0], out)

    def polynomial(self, x: Tensor, s: Tensor, order: int) -> Polynomial:
        def adjoint(parts: list[Tensor]) -> Tensor:
            self._add(parts, out := torch.zeros_like(x))
            return out

        with torch.enable_grad():
            leaves = [tensor.detach().requires_grad_() for tensor in self._parts(x)]
            return Graph(self._loss(leaves), leaves, self._parts, adjoint).polynomial(s, order)

    def _loss(self, inputs: list[Tensor]) -> Tensor:
        return self._tape.replay(dict(zip(self._used, inputs, strict=True)))

    def _parts(self, v: Tensor) -> list[Tensor]:
        parts = self._parameters.split(v)
        return [parts[i] for i in self._used]

    def _add(self, parts: Any, out: Tensor) -> None:
        for position, part in zip(self._used, parts, strict=True):
            self._parameters.add(position, part, out)


MapTerm = FitTerm | TapeTerm


def _first_entrywise(tape: Tape, inputs: list[int]) -> list[int]:
    """The last slots that are still entrywise functions of a single input."""
    origins, inner = {slot: slot for slot in inputs}, set()
    for node in tape.nodes:
        found = {origins.get(slot) for slot in node.inputs}
        if is_entrywise(node) and len(found) == 1 and (origin := found.pop()) is not None:
            origins[node.outputs[0]] = origin
            inner.update(node.inputs)
    return [slot for slot in origins if slot not in inner and slot not in inputs]


def _graph(loss: Tensor, z: Tensor) -> Graph:
    return Graph(loss, [z], lambda u: [u], lambda parts: parts[0].contiguous())


def _polynomial(
    layer: Layer | AffineMap, loss: Callable[[Tensor], Tensor], x: Tensor, s: Tensor, order: int, elementwise: bool
) -> Polynomial:
    z = layer.at(x).requires_grad_()
    with torch.enable_grad():
        graph = _graph(loss(z), z)
    terms, inner = graph.polynomial(layer.apply(s), order)
    if elementwise:
        inner = inner(torch.ones_like(z)).mul

    def adjoint(u: Tensor) -> Tensor:
        layer.add_adjoint(u, out := torch.zeros_like(x))
        return out

    return Polynomial([adjoint(term) for term in terms], lambda v: adjoint(inner(layer.apply(v))))
