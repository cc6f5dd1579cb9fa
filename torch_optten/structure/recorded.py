"""A recorded piece of the loss as a pure function of a map's outputs. Its second derivatives come from torch.func."""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from ..capture.parameters import Parameters
from ..capture.tape import Tape, mapped
from ..protocol import Polynomial, Product
from .curvature import Blocks
from .graph import Map, polynomial_through

Accumulator = Callable[[Tensor, Tensor], None]  # (v, out): out += H v
COMPRESSED = (torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc)


class InputMap(Map, Protocol):
    def split(self, z: Tensor) -> list[Tensor]:
        """z as the tape's inputs."""


AnyMap = TypeVar("AnyMap", bound=InputMap)


@dataclasses.dataclass
class Evaluated:
    z: Tensor
    slope: Tensor
    adjoints: dict[int, Tensor]  # the loss's gradient in each slot of the term's `first`
    product: Product | None = None
    blocks: Blocks | None = None


class RecordedTerm(Generic[AnyMap]):
    """Any function of a map. Only the operations above the map are replayed and differentiated."""

    def __init__(self, layer: AnyMap, tape: Tape, inputs: dict[int, torch.dtype], description: str) -> None:
        self.layer, self._tape, self._inputs, self.description = layer, tape, inputs, description
        self.first: list[int] = []  # inner slots whose adjoints each evaluation keeps

    def evaluate(self, x: Tensor, grad: Tensor) -> tuple[float, Evaluated | None]:
        """By plain autograd, which costs less a call than torch.func. Most points never need a product."""
        z = self.layer.at(x)
        try:
            with torch.enable_grad(), _without_anomaly_detection():
                loss = self._tape.replay(values := self._values(leaf := z.detach().requires_grad_()))
                inner = {slot: values[slot] for slot in self.first if values[slot].requires_grad}
                if not loss.requires_grad:
                    return loss.item(), Evaluated(z, torch.zeros_like(z), {})
                slope, *adjoints = torch.autograd.grad(loss, [leaf, *inner.values()], materialize_grads=True)
        except torch.linalg.LinAlgError:  # a trial point outside the domain
            return math.nan, None
        self.layer.add_adjoint(slope := slope.contiguous(), grad)
        return loss.item(), Evaluated(z, slope, dict(zip(inner, adjoints, strict=True)))

    def hessian(self, memo: Evaluated) -> Accumulator:
        layer, inner = self.layer, self._inner_product(memo)
        return lambda v, out: layer.add_adjoint(inner(layer.apply(v)), out)

    def polynomial(self, x: Tensor, s: Tensor, order: int) -> Polynomial:
        return polynomial_through(self.layer, self._loss, x, s, order, elementwise=False)

    def by_graph(self, memo: Evaluated) -> Product:
        """The Hessian's product in the map's outputs."""
        if memo.product is None:
            tape = self._uncompressed
            memo.product = hessian_product(lambda z: tape.replay(self._values(z)), memo.z)
        return memo.product

    def _inner_product(self, memo: Evaluated) -> Product:
        """As `by_graph`, but it may overwrite its argument."""
        return self.by_graph(memo)

    @functools.cached_property
    def _uncompressed(self) -> Tape:
        """The tape with its sparse matrices as COO, the only sparse layout that torch.func takes."""
        as_coo = functools.cache(Tensor.to_sparse_coo)
        is_compressed = lambda item: isinstance(item, Tensor) and item.layout in COMPRESSED
        change = lambda item: as_coo(item) if is_compressed(item) else item
        nodes = [
            dataclasses.replace(node, args=mapped(node.args, change)) if any(map(is_compressed, node.args)) else node
            for node in self._tape.nodes
        ]
        return Tape(nodes, self._tape.roots) if any(map(operator.is_not, nodes, self._tape.nodes)) else self._tape

    def _loss(self, z: Tensor) -> Tensor:
        return self._tape.replay(self._values(z))

    def _values(self, z: Tensor) -> dict[int, Tensor]:
        parts = zip(self._inputs.items(), self.layer.split(z), strict=True)
        return {slot: part if part.dtype is dtype else part.to(dtype) for (slot, dtype), part in parts}


class Identity:
    """The map of a tape that is replayed whole. Its inputs are the parameters at `positions`."""

    def __init__(self, parameters: Parameters, positions: list[int]) -> None:
        sizes = {span.start: span.stop - span.start for span in parameters.spans}  # tied tensors share a span
        pieces = {start: piece for piece, start in enumerate(sizes)}
        self._sizes = list(sizes.values())
        self._inputs = [(pieces[parameters.spans[i].start], parameters.tensors[i]) for i in positions]

    def at(self, x: Tensor) -> Tensor:
        return x

    def apply(self, v: Tensor) -> Tensor:
        return v

    def add_adjoint(self, u: Tensor, out: Tensor) -> None:
        out.add_(u)

    def split(self, z: Tensor) -> list[Tensor]:
        """In one operation: the derivative of a slice for each tensor would be as long as z."""
        pieces = z.split_with_sizes(self._sizes) if len(self._sizes) > 1 else [z]
        parts = [(pieces[piece], p) for piece, p in self._inputs]
        return [(torch.complex(part[::2], part[1::2]) if p.is_complex() else part).view(p.shape) for part, p in parts]


def whole_tape(tape: Tape, parameters: Parameters, description: str = "") -> RecordedTerm[Identity]:
    positions = sorted(tape.needs())
    inputs = {position: parameters.tensors[position].dtype for position in positions}
    return RecordedTerm(Identity(parameters, positions), tape, inputs, description)


def hessian_product(loss: Callable[[Tensor], Tensor], z: Tensor) -> Product:
    """Built once for a point. Each product is then one backward pass through the gradient's graph."""
    with _without_anomaly_detection():
        pull_back = torch.func.vjp(torch.func.grad(loss), z)[1]

    def product(u: Tensor) -> Tensor:
        with _without_anomaly_detection():
            return pull_back(u, create_graph=False)[0].contiguous()

    return product


def _without_anomaly_detection() -> contextlib.AbstractContextManager[Any]:
    """A NaN at a trial point or in a probe is no fault of the user's. The closure's own runs are still checked."""
    return torch.autograd.set_detect_anomaly(False) if torch.is_anomaly_enabled() else contextlib.nullcontext()
