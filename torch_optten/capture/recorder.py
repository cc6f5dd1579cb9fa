"""Writes a tape while the closure runs as written. It changes no result."""

import math
import weakref
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .asserts import INDEXING
from .graphs import leads_to
from .parameters import Parameters, can_work_on
from .placement import MOVES, placed, size_of
from .source import user_line
from .statistics import NORMALISATIONS, without_buffers
from .tape import Node, Slot, Tape, address, mapped, tensors_in

IN_PLACE = {f"__i{op}__" for op in ("add", "sub", "mul", "truediv", "div", "pow", "and", "or")} | {"__setitem__"}
# These read a tensor's shape or bookkeeping, never its values.
SHAPE_ONLY = {f"{kind}_like" for kind in ("zeros", "ones", "full", "empty", "rand", "randn", "randint")}
SHAPE_ONLY |= {"new_zeros", "new_ones", "new_full", "new_empty", "new_tensor", "grad", "_grad", "_base"}
SHAPE_ONLY |= {"requires_grad_", "retain_grad", "register_hook", "__set__"}
CONVOLUTIONS = {f"{kind}{axes}d" for kind in ("conv", "conv_transpose") for axes in (1, 2, 3)}
COST_PER_BYTE, COST_PER_OPERATION = 0.1, 20_000.0  # forward and backward
ESCAPES = {"numpy", "__array__", "__dlpack__", "tolist", "item", "__float__", "__int__"}
READS = ESCAPES | {"__bool__"}
SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]
GRAPH_COPIES = 4  # a twice-differentiated graph holds about this many tensors for each that the closure makes
MAX_UNSEEN = 16  # each keeps a graph alive, and a tensor from outside the closure is among the first


def name_of(func: Callable[..., Any]) -> str:
    name = getattr(func, "__name__", "")
    return getattr(getattr(func, "__self__", None), "__name__", name) if name == "__get__" else name


class Recorder:
    """With several backward calls, the tape is kept while it fits `budget` bytes; past that it goes to `spill`."""

    def __init__(self, parameters: Parameters, budget: float, spill: Callable[[Tape], None]) -> None:
        self._parameters, self._budget, self._spill = parameters, budget, spill
        self._own = {id(p) for p in parameters.tensors}
        self._storages = {p.untyped_storage().data_ptr() for p in parameters.tensors}
        self._slots: dict[int, tuple[weakref.ref[Tensor], int, bool]] = {}
        self._count = 0
        for p in parameters.tensors:
            self._assign(p)
        self._tape = Tape([], [])
        self._constants: dict[tuple[int, int], int] = {}
        self._aliases: dict[int, Tensor] = {}  # one for each constant, so that a repeated expression is recognised
        self._bytes = 0
        self._foreign: set[Any] = set()  # graph nodes known not to lead to the parameters
        self.unseen: set[Any] = set()  # graph nodes of tensors that came from the parameters by an unknown route
        self.spilled = False
        self.may_move = False  # the optimizer can still go to the data's device
        self._dropped = False  # a batch, because it was about to
        self.copy_budget = math.inf  # for the constants that are on other devices
        self.edits: list[Tape] = []  # of the parameters
        self.edits_in_place = False
        self._escaped = False  # values that depend on the parameters have left torch
        self.doubt = ""  # why the tape, though whole, may not stand in for the closure
        self.eps = 0.0  # the coarsest rounding on the way to the loss
        self._branches = False  # Python has read a value that depends on the parameters, so it may guard what follows
        self._work: Counter[torch.device] = Counter()  # the bytes that the operations read and write on each device
        self._devices = {parameters.home}  # of the results and the constants
        self.convolutions: dict[str, tuple[Any, ...]] = {}  # one of each kind that a GPU takes in float32

    def call(self, func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        tensors = [*tensors_in(args), *tensors_in(list(kwargs.values()))] if kwargs else list(tensors_in(args))
        slots = {id(t): slot for t in tensors if (slot := self._find(t)) is not None}
        if slots and func == SET_DATA and id(args[0]) in self._own:
            self._edit(Tensor.copy_, args, {}, slots)
            self._storages.add(args[1].untyped_storage().data_ptr())
        if not slots or (name := name_of(func)) in SHAPE_ONLY:
            return func(*args, **kwargs) if not slots or func is not torch.autograd.grad else self._inner(args, kwargs)
        in_place = name in IN_PLACE or (name[-1:] == "_" and name[-2:] != "__") or bool(kwargs.get("inplace"))
        target = next(tensors_in(args if in_place else kwargs.get("out")), None)
        if target is not None and self._is_parameter(target):
            self._edit(func, args, kwargs, slots, readable=id(target) in slots)
            self.edits_in_place = True
            return func(*args, **kwargs)
        # A constant that is made from such values would be taken for a bound. A loss is read after its backward.
        self._escaped |= name in ESCAPES and (tensors[0].numel() > 1 or not self._tape.roots)
        self._branches |= name in READS and not self._tape.roots
        if self._branches and name.strip("_") in INDEXING and any(_is_index(t) and id(t) in slots for t in tensors):
            self.doubt = "the closure may check in Python an index that it computes from the parameters"
        in_place = in_place and target is not None and target is args[0]
        before = args[0].detach().clone() if in_place and id(args[0]) not in slots else None
        result = func(*args, **kwargs)
        outputs = [args[0]] if in_place else list(tensors_in(result))
        if not outputs or (not in_place and len(outputs) == 1 and any(outputs[0] is t for t in tensors)):
            return result
        if any(tensor.is_nested for tensor in (*tensors, *outputs)):
            for output in outputs:
                self._lose(output, "the closure uses nested tensors")
            return result
        device, bytes_before = outputs[0].device, self._bytes
        if name in MOVES and id(args[0]) in slots and args[0].device != device:  # the tape runs on one device
            name, func, args, kwargs = "to", Tensor.to, (args[0], outputs[0].dtype), {}
            slots = {id(args[0]): slots[id(args[0])]}
        elif name in CONVOLUTIONS and device.type != "cpu" and outputs[0].dtype is torch.float32 and len(args) > 1:
            others = {key: value for key, value in kwargs.items() if key != "bias"}
            kind = (func, device, args[0].shape, args[1].shape, args[3:], others)
            self.convolutions[repr(kind)] = kind
        kept, options = self._stand_ins(args if before is None else (before, *args[1:]), kwargs, slots)
        self._devices.add(device)
        self._work[device] += self._bytes - bytes_before
        node = Node(name, func, kept, options, list(slots.values()), [], outputs[0].shape, in_place)
        node.detached, node.source = not torch.is_grad_enabled(), user_line()
        node.outputs = [self._assign(output) for output in outputs]
        self._tape.nodes.append(_purified(node, outputs[0]))
        for output in outputs:
            if output.requires_grad:
                self.eps = max(self.eps, torch.finfo(output.dtype).eps)
                self._bytes += GRAPH_COPIES * size_of(output)
        if self._parameters.autocasting():
            self.doubt = "the closure uses autocast"
        return result

    def root(self, loss: Tensor, weight: float) -> None:
        """The closure backwards `loss`."""
        slot = self._find(loss)
        if slot is not None:
            self._tape.roots.append((slot, weight))
        if self.spilled or (len(self._tape.roots) > 1 and self._bytes > self._budget):
            self.spilled = True
            tape, self._tape = self._tape, Tape([], [])
            self._slots = {key: entry for key, entry in self._slots.items() if key in self._own}
            self._constants.clear()
            self._aliases.clear()
            self._foreign.clear()
            self._dropped |= self.wants_to_move
            if not self._dropped:
                self._spill(self._placed(tape))

    def uses_unseen(self, losses: list[Tensor]) -> bool:
        """Whether one of them may have been computed, in part, before the closure was called."""
        for loss in losses:
            self._find(loss)
        return bool(self.unseen)

    @property
    def cost(self) -> float:
        """Of a gradient, very roughly, in the nanoseconds of `matrices/cost.py`."""
        return self._bytes * COST_PER_BYTE + self._count * COST_PER_OPERATION

    @property
    def holds_batches(self) -> bool:
        return bool(self._tape.roots)

    @property
    def device(self) -> torch.device:
        """Where the optimizer should work: beside most of the data, or on the CPU if that device has no float64."""
        if self._devices == {self._parameters.device} or not self._work:
            return self._parameters.device
        device = max(self._work, key=lambda device: (self._work[device], device == self._parameters.home))
        return device if can_work_on(device) else torch.device("cpu")

    @property
    def wants_to_move(self) -> bool:
        """Whether the run is to be recorded again on `device`, so that this record is of no further use."""
        return self._dropped or (self.may_move and self.device != self._parameters.device)

    def finish(self) -> Tape:
        return self._placed(self._tape)

    def _placed(self, tape: Tape) -> Tape:
        device, tape = self._parameters.device, tape.pruned()
        if self._devices == {device}:
            return tape
        return placed(tape, device, self.copy_budget if all(map(can_work_on, self._devices)) else math.inf)

    def _stand_ins(self, args: Any, kwargs: dict[str, Any], slots: dict[int, int]) -> tuple[Any, dict[str, Any]]:
        def stand_in(item: Any) -> Any:
            if not isinstance(item, Tensor):
                return item
            return Slot(slots[id(item)]) if id(item) in slots else self._constant(item)

        return mapped(args, stand_in), {key: mapped(value, stand_in) for key, value in kwargs.items()}

    def _edit(self, func: Any, args: Any, kwargs: dict[str, Any], slots: dict[int, int], readable: bool = True) -> None:
        """Keep an operation that writes to a parameter, with those that lead to its arguments."""
        before = Tape(self._tape.nodes, [(slot, 1.0) for slot in slots.values()]).pruned().nodes
        func = func if readable and not self._escaped else None
        node = Node("an edit", func, *self._stand_ins(args, kwargs, slots), list(slots.values()), [], torch.Size())
        self.edits.append(Tape([*before, node], []))

    def _assign(self, tensor: Tensor) -> int:
        if id(tensor) not in self._own or id(tensor) not in self._slots:
            self._slots[id(tensor)] = (weakref.ref(tensor), self._count, tensor.requires_grad)
        self._count += 1
        return self._count - 1

    def _find(self, tensor: Tensor) -> int | None:
        entry = self._slots.get(id(tensor))
        if entry is not None and entry[0]() is tensor:
            if entry[2] or tensor.grad_fn is None:
                return entry[1]
            return self._lose(tensor, "the closure uses a custom autograd Function")
        if tensor.grad_fn is not None and leads_to(tensor.grad_fn, self._parameters.is_fed_by, self._foreign):
            if len(self.unseen) < MAX_UNSEEN and not self._is_parameter(tensor):  # a view follows its parameter
                self.unseen.add(tensor.grad_fn)
            return self._lose(tensor, "the closure reaches the parameters by a route that the tape does not see")
        return None

    def _lose(self, tensor: Tensor, why: str) -> int:
        slot = self._assign(tensor)
        shape, value = (torch.Size(), ()) if tensor.is_nested else (tensor.shape, _value(tensor))
        self._tape.nodes.append(Node(why, None, value, {}, [], [slot], shape, source=user_line()))
        return slot

    def _inner(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The closure differentiates on its own, as a physics-informed loss does."""
        result = torch.autograd.grad(*args, **kwargs)
        for tensor in tensors_in(result):
            self._lose(tensor, "the closure calls torch.autograd.grad")
        return result

    def _is_parameter(self, tensor: Tensor) -> bool:
        return address(tensor) in self._storages

    def _constant(self, tensor: Tensor) -> Tensor:
        if tensor.layout is torch.strided and address(tensor) is None:
            self.doubt = "the closure uses a torch.func transform, or a tensor without memory of its own"
            return tensor
        size = size_of(tensor)
        key = (tensor.data_ptr() if tensor.layout is torch.strided else id(tensor), size)
        self._bytes += size - self._constants.get(key, 0)
        self._constants[key] = size
        if tensor.layout is torch.strided:  # torch cannot swap a frozen parameter that a graph or a view refers to
            alias = self._aliases.get(id(tensor))
            if alias is None or not _same_view(alias, tensor):
                alias = self._aliases[id(tensor)] = tensor.detach()
            tensor = alias
        self._devices.add(tensor.device)
        return tensor.detach() if tensor.requires_grad else tensor


def _value(tensor: Tensor) -> tuple[Tensor, ...]:
    """What a node keeps in the place of its arguments where the tape cannot follow, so that later nodes can run."""
    return () if address(tensor) is None else (tensor.detach().clone(),)


def _is_index(tensor: Tensor) -> bool:
    """On a device whose kernels assert."""
    return not tensor.is_cpu and tensor.dtype in (torch.int32, torch.int64)


def _same_view(a: Tensor, b: Tensor) -> bool:
    alike = (a.dtype, a.shape, a.stride(), a.is_conj(), a.is_neg()) == (
        b.dtype,
        b.shape,
        b.stride(),
        b.is_conj(),
        b.is_neg(),
    )
    return alike and a.data_ptr() == b.data_ptr() and a.device == b.device


def _purified(node: Node, result: Tensor) -> Node:
    """The same values from a call that torch.func accepts and that has no side effect."""
    if node.name == "data":
        node.func = Tensor.detach
    elif "out" in node.kwargs and node.kwargs["out"] is not None:
        node.name, node.func = "the closure writes a result with out=", None
        node.args, node.kwargs = _value(result), {}
    elif node.func in NORMALISATIONS:
        node.args, node.kwargs = without_buffers(node.func, (node.args, node.kwargs))
    elif node.kwargs.get("sparse") and node.name in ("embedding", "embedding_bag"):
        node.kwargs["sparse"] = False
    return node
