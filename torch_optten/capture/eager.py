"""Makes the code of a closure eager, so that it can be watched. Other threads go on as they were."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from . import internals
from .tape import tensors_in

# Under any TorchFunctionMode these leave their inference path, which gives other values at padded positions.
MODE_SENSITIVE = (nn.TransformerEncoder, nn.TransformerEncoderLayer, nn.MultiheadAttention)


class Observer(TorchFunctionMode):
    """A mode that must change no result."""


class _Stance:
    """To a closure's thread it says that torch.compile is off. Any other thread sees the stance that it replaced."""

    def __init__(self, replaced: Any) -> None:
        self.replaced = replaced

    def __getattr__(self, name: str) -> Any:
        return "force_eager" if name == "stance" and internals.thread_is_marked() else getattr(self.replaced, name)


class _Forward:
    """In a closure's thread, a frozen module runs unwatched. Any other thread gets the very `forward` it replaced."""

    def __init__(self, replaced: Callable[..., Any]) -> None:
        self.replaced = replaced

        @functools.wraps(replaced)
        def unobserved(module: nn.Module, *args: Any, **kwargs: Any) -> Any:
            if not module.training and isinstance(internals.current_function_mode(), Observer):
                with internals.without_function_mode():
                    inputs = [*tensors_in([args, list(kwargs.values())]), *module.parameters()]
                    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)):
                        return replaced(module, *args, **kwargs)
            return replaced(module, *args, **kwargs)

        self._unobserved = unobserved

    def __get__(self, module: nn.Module | None, kind: type | None = None) -> Any:
        if torch.compiler.is_dynamo_compiling():  # another thread traces this, and torch 2.6 cannot follow __get__
            return self.replaced if module is None else functools.partial(self.replaced, module)
        forward: Any = self._unobserved if internals.thread_is_marked() else self.replaced
        return forward.__get__(module, kind)


_stand_in = functools.lru_cache(maxsize=2 * len(MODE_SENSITIVE))(_Forward)


class _StandIns:
    """The first closure to enter installs them. The last to leave removes those that nobody has replaced since."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    def enter(self) -> None:
        with self._lock:
            if not isinstance(stance := internals.current_stance(), _Stance):
                internals.swap_stance(_Stance(stance))
            for kind in MODE_SENSITIVE:
                if not isinstance(forward := kind.__dict__["forward"], _Forward):
                    kind.forward = _stand_in(forward)  # type: ignore[method-assign, assignment]
            self._inside += 1

    def leave(self) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside:
                return
            for kind in MODE_SENSITIVE:
                if isinstance(forward := kind.__dict__["forward"], _Forward):
                    kind.forward = forward.replaced  # type: ignore[method-assign]
            if isinstance(stance := internals.current_stance(), _Stance):
                internals.swap_stance(stance.replaced)


_by_process: dict[int, _StandIns] = {}  # a forked child inherits neither a held lock nor its parent's count


class Eagerly:
    """For one call of a closure."""

    def __enter__(self) -> None:
        process = os.getpid()
        self._stand_ins = _by_process.get(process) or _by_process.setdefault(process, _StandIns())
        self._stand_ins.enter()
        self._nested = internals.thread_is_marked()
        internals.mark_thread(True)

    def __exit__(self, *_: object) -> None:
        internals.mark_thread(self._nested)
        self._stand_ins.leave()
