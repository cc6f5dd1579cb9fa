"""The terms that a loss is a sum of: a known loss of an affine map, or a recorded one whose curvature is probed."""

from typing import Any, Protocol

import torch
from torch import Tensor

from ..capture.tape import Tape
from ..matrices import cost
from ..protocol import Polynomial, Product, norm
from . import curvature
from .aten import is_entrywise
from .curvature import Blocks, Curvature
from .families import Family, Local
from .graph import polynomial_through
from .layer import Layer, RowCurvature
from .maps import AffineMap
from .recorded import Accumulator, Evaluated, RecordedTerm, hessian_product
from .soft_families import PartialLikelihood

GRAPH_PASSES = 3.0  # passes over a tensor for each operation, in a product through torch.func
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
        return polynomial_through(
            self.layer, lambda z: (family.losses(z) * family.weight).sum(), x, s, order, family.elementwise
        )

    def curvature(self, memo: Local) -> Curvature:
        return Curvature(self.family.curvature(memo))

    def exact_curvature(self, memo: Local) -> Curvature:
        """Without a preconditioner's floor. It needs a `block_size`."""
        return Curvature(self.family.curvature(memo)._replace(diagonal=self.family.diagonal(memo)))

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


class TapeTerm(RecordedTerm[AffineMap]):
    """A recorded function of an affine map, with what a preconditioner needs to know of its curvature."""

    is_softmax_of_layer = False

    def __init__(
        self, layer: AffineMap, tape: Tape, inputs: dict[int, torch.dtype], entrywise: bool, description: str
    ) -> None:
        """With `entrywise`, the inputs have one size, and the tape couples only entries at the same place."""
        super().__init__(layer, tape, inputs, description)
        self.entrywise = entrywise
        self._probed: tuple[Tensor, float, Evaluated] | None = None  # from `find_blocks`, for the first evaluation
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
        if probed is None or probed[0] is not x:
            return super().evaluate(x, grad)
        _, loss, memo = probed
        self.layer.add_adjoint(memo.slope, grad)
        return loss, memo

    def find_blocks(self, x: Tensor) -> None:
        """Guess which entries the curvature couples, and keep the guess if it gives the true product."""
        loss, memo = self.evaluate(x, torch.zeros_like(x))
        if memo is not None:
            product = self.by_graph(memo)
            self._places = curvature.block_places(product, self.layer.shapes, memo.z)
            if self._places is not None and not curvature.reproduces(self._blocks(memo), product, memo.z):
                self._places = memo.blocks = None
            self._probed = x, loss, memo

    def curvature(self, memo: Evaluated) -> Curvature:
        if self._places is None:
            known = self._first_curvature(memo)
            return curvature.averaged(self.by_graph(memo), self.layer.sizes, memo.z, memo.slope, known)
        return curvature.from_blocks(self._blocks(memo), memo.z, memo.slope)

    def exact_curvature(self, memo: Evaluated) -> Curvature:
        """With its signs, and without a floor. It needs a `block_size`."""
        blocks = self._blocks(memo)
        if len(blocks.values) == 1:
            return Curvature(RowCurvature(blocks.values.view_as(memo.z)))
        return Curvature(RowCurvature(torch.zeros_like(memo.z)), blocks)

    def is_convex_at(self, memo: Evaluated) -> bool:
        """False also where the blocks are unknown. Those that were guessed at the start are checked again."""
        if self._places is None or not curvature.is_semidefinite(blocks := self._blocks(memo)):
            return False
        return self.entrywise or curvature.reproduces(blocks, self.by_graph(memo), memo.z)

    def slope_size(self, memo: Evaluated) -> float:
        return norm(memo.slope)

    def product_cost(self) -> float:
        direct = self.entrywise and len(self._inputs) <= MAX_DIRECT_BLOCK
        return 2 * self.layer.pass_cost() + (len(self._inputs) * self.layer.size if direct else self._work)

    def curvature_cost(self) -> float:
        return self._work * (self.block_size or (OPAQUE_PROBES if self.is_opaque else 1))

    def _inner_product(self, memo: Evaluated) -> Product:
        if not self.entrywise or len(self._inputs) > MAX_DIRECT_BLOCK:
            return self.by_graph(memo)
        values = self._blocks(memo).values
        return (lambda u: u.mul_(values[0])) if len(values) == 1 else lambda u: (values * u.view_as(values[0])).sum(1)

    def _first_curvature(self, memo: Evaluated) -> Tensor | None:
        """By the chain rule, the entrywise operations that come first add their own curvature times their adjoint."""
        if not memo.adjoints:
            return None
        nodes = Tape(self._tape.nodes, [(slot, 1.0) for slot in memo.adjoints]).pruned().nodes

        def weighted(z: Tensor) -> Tensor:
            values = self._values(z)
            for node in nodes:
                values.update(zip(node.outputs, node.run(values), strict=True))
            return torch.stack([(adjoint * values[slot]).sum() for slot, adjoint in memo.adjoints.items()]).sum()

        return hessian_product(weighted, memo.z)(torch.ones_like(memo.z))

    def _blocks(self, memo: Evaluated) -> Blocks:
        assert self._places is not None
        if memo.blocks is None:
            memo.blocks = curvature.probed_blocks(self.by_graph(memo), self._places, memo.z, self.entrywise)
        return memo.blocks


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
