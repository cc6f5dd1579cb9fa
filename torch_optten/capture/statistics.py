"""The running statistics of modules. LBFGS updates them in each of its many calls, and a step here may make two."""

import itertools
from types import FrameType
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .tape import address, tensors_in

LARGEST_STATISTIC = 1 << 16  # entries; a larger buffer is taken for data, and is not copied to be compared
NOTICEABLE = 1e-3  # share of its size by which a buffer moves in a call while it is still far from its limit
REPARAMETRISATIONS = (
    "torch.nn.utils"  # their buffers, as spectral norm's, change the loss, so the closing run sees them
)
ALIASES = ("data", "detach")
OVERWRITES = ("copy_", "fill_", "zero_", "resize_", "__setitem__", "__set__")


class Signature(NamedTuple):
    """Where a normalisation takes its arguments: by position, or else by name."""

    running_mean: int  # the variance follows it
    momentum: int  # the switch for the batch's own statistics comes before it
    switch: str


NORMALISATIONS: dict[Any, Signature] = {
    F.batch_norm: Signature(1, 6, "training"),
    F.instance_norm: Signature(1, 6, "use_input_stats"),
    torch.batch_norm: Signature(3, 6, "training"),
    torch.instance_norm: Signature(3, 6, "use_input_stats"),
}
Call = tuple[tuple[Any, ...], dict[str, Any]]


def _get(call: Call, position: int, name: str) -> Any:
    return call[0][position] if position < len(call[0]) else call[1].get(name)


def _with(call: Call, position: int, name: str, value: Any) -> Call:
    args, kwargs = call
    if position < len(args):
        return (*args[:position], value, *args[position + 1 :]), kwargs
    return args, kwargs | {name: value}


def updated_buffers(func: Any, call: Call) -> list[Tensor]:
    """The running mean and variance that this call of a normalisation updates."""
    at = NORMALISATIONS[func]
    buffers = [_get(call, at.running_mean, "running_mean"), _get(call, at.running_mean + 1, "running_var")]
    return [buffer for buffer in buffers if buffer is not None] if _get(call, at.momentum - 1, at.switch) else []


def without_buffers(func: Any, call: Call) -> Call:
    """The same result, with no side effect."""
    at = NORMALISATIONS[func].running_mean
    if not updated_buffers(func, call):
        return call
    return _with(_with(call, at, "running_mean", None), at + 1, "running_var", None)


class DataStatistics:
    """Leaves a normalisation with the statistics of one run's data: the mean over its batches, weighted by their rows.

    That is the limit of its moving average for a single batch, and what torch's `update_bn` gives for equal ones.
    """

    def __init__(self) -> None:
        self._rows: dict[int, int] = {}  # so far, by the address of the buffer
        self.in_batches = False  # a run that is not watched would tilt the statistics towards the last batch

    def adjusted(self, func: Any, call: Call) -> Call:
        position, buffers = NORMALISATIONS[func].momentum, updated_buffers(func, call)
        batch = _get(call, 0, "input")
        key = buffers[0].data_ptr() if buffers and address(buffers[0]) else None
        if key is None or not _get(call, position, "momentum") or not batch.numel():  # a momentum of 0 freezes them
            return call
        self.in_batches |= key in self._rows
        if key not in self._rows:
            for buffer in buffers:
                buffer.data.zero_()  # an earlier trial point may have left them infinite
        self._rows[key] = self._rows.get(key, 0) + batch.numel()
        return _with(call, position, "momentum", batch.numel() / self._rows[key])


class LaggingBuffers:
    """Finds the buffers of other modules that a run computes from their own old values, as a moving average does."""

    def __init__(self) -> None:
        self._modules: dict[int, nn.Module] = {}
        self._before: dict[tuple[int, str], Tensor] = {}  # by the module's id and the buffer's name
        self.unused: dict[int, tuple[Tensor, tuple[int, str]]] = {}  # by id: the buffers and their aliases
        self._read: set[tuple[int, str]] = set()

    def enter(self, frame: FrameType) -> None:
        """`frame` is about to run an operation. If it is a module's method, the buffers are noted as they stand."""
        if frame.f_code.co_varnames[:1] != ("self",) or frame.f_globals.get("__name__", "").startswith(
            REPARAMETRISATIONS
        ):
            return
        module = frame.f_locals.get("self")
        if isinstance(module, nn.Module) and id(module) not in self._modules:
            self._modules[id(module)] = module
            for name, buffer in module.named_buffers(recurse=False):
                plain = type(buffer) is Tensor and buffer.is_floating_point() and address(buffer)
                if plain and 0 < buffer.numel() <= LARGEST_STATISTIC:
                    self._before[id(module), name] = buffer.detach().clone()
                    self.unused[id(buffer)] = buffer, (id(module), name)

    def see(self, func: Any, name: str, call: Call, result: Any) -> None:
        """An operation has run. What counts is whether a buffer's first use reads it or overwrites it."""
        if not (isinstance(result, Tensor) or name in OVERWRITES):
            return
        for position, tensor in enumerate(tensors_in(list(itertools.chain(call[0], call[1].values())))):
            if id(tensor) not in self.unused:
                continue
            key = self.unused[id(tensor)][1]
            if name in ALIASES:
                self.unused[id(result)] = result, key
                continue
            self.unused = {i: entry for i, entry in self.unused.items() if entry[1] != key}
            if func not in NORMALISATIONS and (position or name not in OVERWRITES):
                self._read.add(key)

    def names(self) -> list[str]:
        found = []
        for owner, name in sorted(self._read):
            before, after = self._before[owner, name], getattr(self._modules[owner], name, None)
            if isinstance(after, Tensor) and after.shape == before.shape:
                change = (after.detach().to(before) - before).abs().max()
                if change > NOTICEABLE * before.abs().max():
                    found.append(f"{type(self._modules[owner]).__name__}.{name}")
        return sorted(set(found))
