"""Which tensors of a tape are affine in the parameters. Their forms are built only when asked for."""

from collections.abc import Container, Sequence

import torch
from torch import Tensor

from ..capture.parameters import Parameters
from ..capture.tape import Node, Slot, mapped
from .aten import AtenTape, Spec
from .forms import Budget, Form, Unsupported, source_form
from .rules import RULES, Call, adds_constant, is_affine

PIECEWISE_LINEAR = {
    "abs",
    "relu",
    "clamp",
    "clamp_min",
    "clamp_max",
    "maximum",
    "minimum",
    "amax",
    "amin",
    "max",
    "min",
}


class Refused(Exception):
    """No form is built for this slot, so it must count as any other operation."""

    def __init__(self, slot: int, reason: str) -> None:
        self.slot, self.reason = slot, reason


class AffineSlots:
    """An affine slot is  form(slot) + offset(slot)."""

    def __init__(self, tape: AtenTape, parameters: Parameters, x: Tensor, budget: float, refused: set[int]) -> None:
        self.tape, self.x, self.budget = tape, x, Budget(budget)
        self.spans = {slot: span for slot, span in enumerate(parameters.spans) if self._is_real(slot)}
        self.makers = {slot: node for node in tape.nodes for slot in node.outputs}
        self.slots = set(self.spans)
        self.refused = refused
        self._forms: dict[int, Form] = {}
        self._offsets: dict[int, Tensor | None] = dict.fromkeys(self.spans)
        for node in tape.nodes:
            self.add(node)

    def add(self, node: Node) -> None:
        self.makers.update(dict.fromkeys(node.outputs, node))
        if self.slots.issuperset(node.inputs) and is_affine(node) and self.refused.isdisjoint(node.outputs):
            self.slots.update(filter(self._is_real, node.outputs))

    def new_variable(self, shape: Sequence[int]) -> Slot:
        """A slot for more entries at the end of x."""
        slot, spec = len(self.tape.specs), Spec(torch.Size(shape), self.x.dtype)
        self.tape.specs.append(spec)
        self.spans[slot], self._offsets[slot] = slice(len(self.x), len(self.x) + spec.shape.numel()), None
        self.slots.add(slot)
        self.x, self._forms = torch.cat([self.x, self.x.new_zeros(spec.shape.numel())]), {}
        return Slot(slot)

    def drop_variables(self, size: int) -> None:
        """Shorten x again. Nothing that is used may depend on its other entries."""
        if size < len(self.x):
            self.spans = {slot: span for slot, span in self.spans.items() if span.stop <= size}
            self.x, self._forms = self.x[:size], {}

    def __contains__(self, item: object) -> bool:
        return (item.index if type(item) is Slot else item) in self.slots

    def form(self, slot: int) -> Form:
        for needed in self._ancestors(slot, self._forms):
            shape = tuple(self.tape.specs[needed].shape)
            if needed in self.spans:
                self._forms[needed] = source_form(None, self.spans[needed].start, shape, self.x.device)
                continue
            node = self.makers[needed]
            args = mapped(node.args, lambda item: self._forms[item.index] if type(item) is Slot else item)
            call = Call(node, args, node.outputs.index(needed), shape, self.x, self.budget)
            try:
                self._forms[needed] = RULES[node.name].build(call)
            except Unsupported as error:
                raise Refused(needed, str(error)) from error
            except (RuntimeError, TypeError, ValueError, IndexError, ZeroDivisionError) as error:
                raise Refused(needed, f"its rule does not cover these arguments ({error})") from error
        return self._forms[slot]

    def offset(self, slot: int) -> Tensor | None:
        """The slot's value at x = 0, or None if that is zero."""
        for needed in self._ancestors(slot, self._offsets):
            node = self.makers[needed]
            known = {s: offset for s in node.inputs if (offset := self._offsets[s]) is not None}
            if known or adds_constant(node):
                outputs = node.run({s: known[s] if s in known else self.zeros(s) for s in node.inputs})
                self._offsets.update(zip(node.outputs, outputs, strict=True))
            else:
                self._offsets.update(dict.fromkeys(node.outputs))
        offset = self._offsets[slot]
        return None if offset is None else offset.to(self.x.dtype)

    def value(self, slot: int, x: Tensor, values: dict[int, Tensor]) -> Tensor:
        """The slot at x, by running the tape. `values` keeps what has been computed at that x."""
        for needed in self._ancestors(slot, values):
            if needed in self.spans:
                shape, dtype = self.tape.specs[needed]
                values[needed] = x[self.spans[needed]].view(shape).to(dtype)
            else:
                values.update(zip(self.makers[needed].outputs, self.makers[needed].run(values), strict=True))
        return values[slot]

    def has_ancestor(self, slot: int, names: tuple[str, ...]) -> bool:
        """Whether one of these operations lies on the way to the slot."""
        return any(self.makers[made].name in names for made in self._ancestors(slot, self.spans))

    def is_piecewise_linear(self, slot: int) -> bool:
        makers = [self.makers.get(made) for made in self._ancestors(slot, self.slots)]
        return all(node is not None and (is_affine(node) or node.name in PIECEWISE_LINEAR) for node in makers)

    def zeros(self, slot: int) -> Tensor:
        shape, dtype = self.tape.specs[slot]
        return self.x.new_zeros(shape, dtype=dtype)

    def _ancestors(self, slot: int, done: Container[int]) -> list[int]:
        """The slots that `slot` is made from and that are not `done`, in the order of the tape."""
        found, stack = set(), [slot]
        while stack:  # each slot is expanded once
            if (top := stack.pop()) not in done and top not in found:
                found.add(top)
                stack += self.makers[top].inputs if top in self.makers else []
        return sorted(found)

    def _is_real(self, slot: int) -> bool:
        shape, dtype = self.tape.specs[slot]
        return dtype in (torch.float32, self.x.dtype) and shape.numel() > 0
