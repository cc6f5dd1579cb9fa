"""Means over the ranks of a process group. Without a group, nothing here communicates.

Every decision of a method follows from values that went through `mean`, so all ranks decide alike.
A rank that fails still sends its message, with a flag set, so that no other is left waiting.
"""

from __future__ import annotations

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from .protocol import EngineFailure, Level, Point

# A message begins with one flag for each level that a rank may fall to, and these:
ERROR, INCONSISTENT, CHECKSUM, CHECKSUM_SQUARED, HEADER = range(len(Level), len(Level) + 5)
CHECKSUM_MODULUS = 65521  # small enough that sums of its squares are exact
WORLD = "world"  # how a pickle names the group of all ranks
WRAPPER_DEPTH = 12  # stack frames between DistributedDataParallel.forward and a hook on the module inside
# While these are on, a wrapper sends its gradients and its buffers. A rank with no rows would not answer.
DDP_SWITCHES = ("require_backward_grad_sync", "require_forward_param_sync")


def distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


class Ranks:
    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.ddp_reduces = False  # the closure's backward sends messages of its own

    def __deepcopy__(self, memo: Any) -> Ranks:
        return Ranks(self.group)

    def __reduce__(self) -> tuple[Any, ...]:
        """As a plain string. A copy must never fit its own shard alone, so it keeps the group or refuses."""
        if self.group is not None and self.group is not dist.group.WORLD:
            raise TypeError("An optimizer on a subgroup of the ranks cannot be pickled. Save its state_dict() instead.")
        return str, ("" if self.group is None else WORLD,)

    @staticmethod
    def unpickled(stored: Ranks | str) -> Ranks:
        if isinstance(stored, Ranks):
            return stored
        if stored == WORLD and not dist.is_initialized():
            raise RuntimeError(
                "This optimizer was pickled with a process group. Call init_process_group before loading it."
            )
        return Ranks(dist.group.WORLD if stored == WORLD else None)

    @property
    def size(self) -> int:
        return 1 if self.group is None else dist.get_world_size(self.group)

    @property
    def is_first(self) -> bool:
        return self.group is None or dist.get_rank(self.group) == 0

    def mean(self, compute: Callable[[], Tensor], size: int, device: torch.device, same: Any = 0) -> Tensor:
        """The mean of a vector of `size` numbers, in one message. All ranks must agree on `same`."""
        total, dtype = self._sum(compute, size, device, same)
        return total if self.group is None else (total / self.size).to(dtype)

    def gather(self, numbers: Sequence[float], device: torch.device) -> list[list[float]]:
        """Each rank's few numbers, exactly."""
        if self.group is None:
            return [list(numbers)]
        table = torch.zeros(self.size, len(numbers), dtype=torch.float64, device=device)
        table[dist.get_rank(self.group)] = table.new_tensor([float(number) for number in numbers])
        return self._sum(table.flatten, table.numel(), device, 0)[0].view_as(table).tolist()

    def all(self, flag: bool, device: torch.device) -> bool:
        return all(row[0] for row in self.gather([flag], device))

    def together(self, action: Callable[[], None], device: torch.device) -> None:
        """Do something that may raise on one rank alone. The others then raise too."""

        def done() -> Tensor:
            action()
            return torch.empty(0, device=device)

        self._sum(done, 0, device, 0)

    def _sum(
        self, compute: Callable[[], Tensor], size: int, device: torch.device, same: Any
    ) -> tuple[Tensor, torch.dtype]:
        values, error = None, None
        try:
            values = compute()  # this may be the run that reveals a DistributedDataParallel wrapper
        except BaseException as caught:
            if self.group is None or (self.ddp_reduces and not isinstance(caught, EngineFailure)):
                raise  # a flag could meet the others' backward. They end at the group's timeout, or when this rank does
            error = caught
        if self.group is None:
            assert values is not None
            return values, values.dtype
        header = [0.0] * HEADER
        if isinstance(error, EngineFailure):
            header[error.level], header[INCONSISTENT] = 1, not error.consistent
        else:
            header[ERROR] = error is not None
        header[CHECKSUM] = _checksum(same)
        header[CHECKSUM_SQUARED] = header[CHECKSUM] ** 2
        message = torch.zeros(HEADER + size, dtype=torch.float64, device=device)
        message[:HEADER] = message.new_tensor(header)
        if values is not None:
            message[HEADER:] = values
        try:
            dist.all_reduce(message, group=self.group)
        except RuntimeError:
            if header[ERROR] and error is not None:
                raise error from None
            raise
        self._raise_flagged(message[:HEADER].tolist(), error)
        assert values is not None
        return message[HEADER:], values.dtype

    def point(self, x: Tensor, compute: Callable[[], Point]) -> Point:
        """The mean loss and gradient at x. The memo stays this rank's own."""
        local: list[Point] = []

        def packed() -> Tensor:
            local.append(point := compute())
            if self.group is None:
                return point.grad
            return torch.cat([x.new_tensor([point.loss], dtype=torch.float64), point.grad.double()])

        values = self.mean(packed, len(x) + 1, x.device, x)
        if self.group is None:
            return local[0]
        return Point.at(local[0].x, values[0].item(), values[1:].to(x.dtype), local[0].memo, local[0].edited)

    def from_first(self, x: Tensor) -> Tensor:
        """Rank 0's x."""
        if self.group is not None:
            x = x.clone()
            dist.broadcast(x, dist.get_global_rank(self.group, 0), group=self.group)
        return x

    def _raise_flagged(self, header: list[float], own: BaseException | None) -> None:
        if header[ERROR]:
            if own is not None and not isinstance(own, EngineFailure):
                raise own
            raise RuntimeError("Another rank raised an exception. The parameters are at the last accepted point.")
        if header[CHECKSUM] ** 2 != self.size * header[CHECKSUM_SQUARED]:
            raise RuntimeError(
                "The ranks hold different parameters or optimizer states. Give all of them the same options and the "
                "same checkpoint, on the same kind of hardware with the same number of threads."
            )
        levels = [level for level in Level if header[level]]
        if levels:
            reason = own.reason if isinstance(own, EngineFailure) else "another rank's closure needs this engine"
            raise EngineFailure(max(levels), reason, consistent=not header[INCONSISTENT])

    @contextlib.contextmanager
    def watching(self, parameters: Sequence[Tensor], let_ddp_reduce: bool) -> Iterator[None]:
        """Adopt the group of a DistributedDataParallel wrapper around the parameters, and silence its reductions."""
        own, thread = {id(p) for p in parameters}, threading.get_ident()
        ours: dict[int, bool] = {}  # for each wrapper seen, whether it holds some of the parameters
        with contextlib.ExitStack() as stack:

            def hook(module: torch.nn.Module, _: Any) -> None:
                if threading.get_ident() != thread:  # the hook is on every module of the process
                    return
                wrapper = module if isinstance(module, DistributedDataParallel) else _calling_wrapper()
                if wrapper is None:
                    return
                if id(wrapper) not in ours:
                    ours[id(wrapper)] = any(id(p) in own for p in wrapper.parameters())
                if ours[id(wrapper)]:
                    self.group = self.group or wrapper.process_group
                    self.ddp_reduces = let_ddp_reduce or wrapper.static_graph  # which no_sync would break
                    # At every call, since the closure's own no_sync may have ended and switched one on again.
                    for switch in () if self.ddp_reduces else DDP_SWITCHES:
                        if getattr(wrapper, switch):
                            setattr(wrapper, switch, False)
                            stack.callback(setattr, wrapper, switch, True)

            stack.callback(register_module_forward_pre_hook(hook).remove)
            yield


def _calling_wrapper() -> DistributedDataParallel | None:
    """`wrapper.forward(x)` skips the wrapper's own hooks, but it is on the stack when its module is called."""
    frame = inspect.currentframe()
    for _ in range(WRAPPER_DEPTH):
        if frame is None:
            break
        if frame.f_code.co_name == "forward" and isinstance(frame.f_locals.get("self"), DistributedDataParallel):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


def _checksum(item: Any) -> int:
    if isinstance(item, Tensor):
        item = item.nan_to_num().contiguous().view(torch.int32).sum().item()
    return int(item) % CHECKSUM_MODULUS
