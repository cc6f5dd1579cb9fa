"""Rewrites a tape in the operations of torch's dispatcher, where different spellings of one meaning coincide.

Each node is run once under a dispatch mode. It is replaced only if every operation that it dispatches is a known
one. Otherwise it stays as it was written, with "()" after its name, and nothing looks inside it.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..capture.internals import DispatchMode, arguments
from ..capture.tape import Node, Slot, Tape, mapped, tensors_in
from .margins import EXPANSIONS, MEAN, NONE, reduced
from .rules import RULES

aten = torch.ops.aten
# The position of `reduction` among each loss's arguments:
LOSSES = {"mse_loss": 2, "huber_loss": 2, "smooth_l1_loss": 2, "soft_margin_loss": 2, "binary_cross_entropy": 3}
LOSSES |= {"binary_cross_entropy_with_logits": 4}
UNTAGGED_ENTRYWISE = {*LOSSES, "log_sigmoid_forward", "softplus", "rsub", "_to_copy", "masked_fill", "alias"}
UNTAGGED_ENTRYWISE |= {"leaky_relu", "hardtanh", "threshold"}
PICKS = {"nll_loss_forward", "nll_loss2d_forward", "trace"}  # linear, but only ever used to weight a loss
COUPLING = {"_softmax", "_log_softmax", "logsumexp", "logcumsumexp", "linalg_vector_norm"}
COUPLING |= {"amax", "amin", "max", "min", "topk", "sort"}
SHAPE_ONLY = {"empty_like", "zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}


class Spec(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype


@dataclasses.dataclass
class AtenTape(Tape):
    specs: list[Spec]  # of each slot

    def append(self, func: Any, args: tuple[Any, ...], spec: Spec, source: str = "") -> Slot:
        inputs = list(dict.fromkeys(item.index for item in args if type(item) is Slot))
        name, slot = func.overloadpacket.__name__, len(self.specs)
        self.nodes.append(Node(name, func, args, {}, inputs, [slot], spec.shape, source=source))
        self.specs.append(spec)
        return Slot(slot)


def is_entrywise(node: Node) -> bool:
    return node.name in UNTAGGED_ENTRYWISE or torch.Tag.pointwise in getattr(node.func, "tags", ())


class _NeedsValues(Exception):
    """An operation that is not known may depend on values, so the products cannot be skipped."""


def to_aten(tape: Tape, values: list[Tensor]) -> AtenTape:
    """`values` are the parameters'. Only shapes are read, so on the CPU the large products are at first left out.

    Zeros then stand in for them, and only torch's known operations get those. On a GPU, even one of these may assert.
    """
    if values[0].is_cpu:
        with contextlib.suppress(Exception):
            return _Rewriter(values, skip_products=True).rewritten(tape)
    return _Rewriter(values, skip_products=False).rewritten(tape)


class _Rewriter(DispatchMode):
    def __init__(self, values: list[Tensor], skip_products: bool) -> None:
        super().__init__()
        self._tape, self._skip_products = AtenTape([], [], []), skip_products
        self._values = dict(enumerate(values))  # by the old slots
        self._slots: dict[int, tuple[Tensor, int]] = {}  # by id; holding the tensor keeps its id its own
        self._seen: dict[Any, Node] = {}  # so that a repeated expression is one slot
        self._dynamic: set[int] = set()  # slots whose shape may depend on the parameters
        self._views: set[int] = set()
        self._known = True
        for value in values:
            self._bind(value)

    def rewritten(self, tape: Tape) -> AtenTape:
        new = self._tape
        for node in tape.nodes:
            tracked = [
                slot for slot in node.inputs if id(self._values[slot]) in self._slots
            ]  # the rest proved constant
            inputs = {slot: self._slots[id(self._values[slot])][1] for slot in tracked}
            start, self._known, self._source, self._views = len(new.nodes), True, node.source, set()
            with self:
                outputs = node.run(self._values)
            self._values.update(zip(node.outputs, outputs, strict=True))
            discrete = any(not _is_continuous(new.specs[slot].dtype) for slot in inputs.values())
            dynamic = not self._dynamic.isdisjoint(inputs.values())
            dynamic |= discrete and not all(map(is_entrywise, new.nodes[start:]))
            if dynamic or not self._known:
                self._keep(node, inputs, outputs, start, dynamic)
        new.roots = [(self._slots[id(self._values[slot])][1], weight) for slot, weight in tape.roots]
        return AtenTape(new.pruned().nodes, new.roots, new.specs)

    def _keep(self, node: Node, inputs: dict[int, int], outputs: list[Tensor], start: int, dynamic: bool) -> None:
        if self._skip_products:
            raise _NeedsValues
        dropped = {id(other) for other in self._tape.nodes[start:]}
        self._seen = (
            {key: seen for key, seen in self._seen.items() if id(seen) not in dropped} if dropped else self._seen
        )
        outputs = [output.detach() for output in outputs]  # new objects, in case they are older slots' too
        self._values.update(zip(node.outputs, outputs, strict=True))
        stand_in = lambda slot: Slot(inputs[slot]) if slot in inputs else self._values[slot]
        renamed = lambda item: stand_in(item.index) if type(item) is Slot else item
        kept = dataclasses.replace(node, name=f"{node.name}()", args=mapped(node.args, renamed))
        kept.kwargs = {key: mapped(value, renamed) for key, value in node.kwargs.items()}
        kept.inputs, kept.outputs = list(dict.fromkeys(inputs.values())), [self._bind(output) for output in outputs]
        self._tape.nodes[start:] = [kept]
        for slot, output in zip(kept.outputs, outputs, strict=True):
            if output.dim() and (dynamic or not _is_continuous(output.dtype)):
                self._dynamic.add(slot)

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        tracked = any(id(t) in self._slots for t in tensors_in([*args, *kwargs.values()]))
        self._known &= torch.Tag.nondeterministic_seeded not in func.tags
        if not (tracked and self._known) or name in SHAPE_ONLY:
            return func(*args, **kwargs) if self._known else self._unknown(func, args, kwargs)
        if not name.endswith("_"):
            return self._call(func, *args, **kwargs)
        pure = _out_of_place(func)
        if pure is None or not isinstance(args[0], Tensor) or id(args[0]) in self._views:
            return self._unknown(func, args, kwargs)
        target = args[0] if id(args[0]) in self._slots else args[0].clone()
        result = self._call(pure, target, *args[1:], **kwargs)
        self._known &= result.dtype == args[0].dtype
        if self._known:
            self._slots[id(args[0])] = (args[0], self._slots[id(result)][1])
        return func(*args, **kwargs)

    def _unknown(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        self._known = False
        if self._skip_products:
            raise _NeedsValues
        return func(*args, **kwargs)

    def _call(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        """Record one operation, or the simpler ones that it is made of."""
        name, tracked = func.overloadpacket.__name__, lambda item: id(item) in self._slots
        call = lambda f, *a: self._call(f, *a) if any(map(tracked, a)) else f(*a)
        if name in LOSSES:
            at = LOSSES[name]
            reduction, padded = args[at] if at < len(args) else MEAN, (*args, None, None)
            if name == "mse_loss":
                each = call(aten.pow.Tensor_Scalar, call(aten.sub.Tensor, *args[:2]), 2)
            else:
                each = self._record(func, (*padded[:at], NONE, *args[at + 1 :]), kwargs)
            return reduced(call, each, reduction)
        if name in EXPANSIONS and (expanded := EXPANSIONS[name](call, *args, **kwargs)) is not None:
            return expanded
        if name in ("addmm", "addmv", "_sparse_addmm"):
            result = call(aten.mv.default if name == "addmv" else aten.mm.default, *args[1:])
            alpha, beta = kwargs.get("alpha", 1), kwargs.get("beta", 1)
            result = result if alpha == 1 else call(aten.mul.Tensor, result, alpha)
            added = args[0] if beta in (0, 1) else call(aten.mul.Tensor, args[0], beta)
            return result if beta == 0 else call(aten.add.Tensor, result, added)
        if name == "convolution" and args[2] is not None:
            result = call(func, *args[:2], None, *args[3:])
            return call(aten.add.Tensor, result, call(aten.reshape.default, args[2], [-1] + [1] * (result.dim() - 2)))
        if name == "dot" and all(map(tracked, args)):
            return call(aten.sum.default, call(aten.mul.Tensor, *args))
        if name in ("view", "_unsafe_view") and not isinstance(args[1], torch.dtype):  # whatever the strides later are
            return self._record(aten.reshape.default, args, kwargs, lambda: func(*args))
        if name in ("mm", "mv") and self._skip_products and not all(map(tracked, args)):
            like = args[0] if tracked(args[0]) else args[1]
            return self._record(func, args, kwargs, lambda: like.new_zeros(args[0].shape[:1] + args[1].shape[1:]))
        return self._record(func, args, kwargs)

    def _record(self, func: Any, args: Any, kwargs: dict[str, Any], compute: Callable[[], Any] | None = None) -> Any:
        inputs: dict[int, None] = {}

        def stand_in(item: Any) -> Any:
            if id(item) not in self._slots:
                return item
            inputs[slot := self._slots[id(item)][1]] = None
            return Slot(slot)

        kept, options = mapped(args, stand_in), {key: mapped(value, stand_in) for key, value in kwargs.items()}
        name = func.overloadpacket.__name__
        node = Node(name, func, kept, options, list(inputs), [], torch.Size(), source=self._source)
        known = name in RULES or name in PICKS or name in COUPLING or is_entrywise(node)
        if self._skip_products and not (known and func.namespace == "aten"):
            raise _NeedsValues
        result = func(*args, **kwargs) if compute is None else compute()
        outputs = list(tensors_in(result))
        self._known &= known and bool(outputs) and all(output.layout is torch.strided for output in outputs)
        if func.is_view:
            self._views.update(map(id, [args[0], *outputs]))
        if self._known:
            key = (func, repr(mapped([kept, list(options.items())], lambda a: id(a) if isinstance(a, Tensor) else a)))
            if key in self._seen:
                self._slots.update((id(t), (t, s)) for t, s in zip(outputs, self._seen[key].outputs, strict=True))
            else:
                node.outputs, node.shape = [self._bind(output) for output in outputs], outputs[0].shape
                self._tape.nodes.append(node)
                self._seen[key] = node
        return result

    def _bind(self, tensor: Tensor) -> int:
        self._slots[id(tensor)] = (tensor, len(self._tape.specs))
        self._tape.specs.append(Spec(tensor.shape, tensor.dtype))
        return len(self._tape.specs) - 1


@functools.cache
def _out_of_place(func: Any) -> Any:
    """The overload with the same arguments. Its name can mislead: the base of `pow.Scalar` is the number."""
    packet, wanted = getattr(aten, func.overloadpacket.__name__[:-1], None), list(arguments(func).values())
    overloads = [] if packet is None else [getattr(packet, name) for name in packet.overloads()]
    return next((other for other in overloads if list(arguments(other).values()) == wanted), None)


def _is_continuous(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point or dtype.is_complex
