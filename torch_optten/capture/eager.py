"""The two settings of the whole process that hold while a closure runs, in however many threads."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode, _get_current_function_mode, _pop_mode_temporarily

from .tape import tensors_in

# Under any TorchFunctionMode these leave their inference path, which gives other values at padded positions.
MODE_SENSITIVE = (nn.TransformerEncoder, nn.TransformerEncoderLayer, nn.MultiheadAttention)


class Observer(TorchFunctionMode):
    """A mode that must change no result."""


def _unobserved(forward: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(forward)
    def wrapper(module: nn.Module, *args: Any, **kwargs: Any) -> Any:
        if not module.training and isinstance(_get_current_function_mode(), Observer):  # type: ignore[no-untyped-call]
            with _pop_mode_temporarily():
                inputs = [*tensors_in([args, list(kwargs.values())]), *module.parameters()]
                if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)):
                    return forward(module, *args, **kwargs)
        return forward(module, *args, **kwargs)

    return wrapper


class _Eager:
    """Compiled code runs eagerly, so that it can be watched, and frozen transformers run unwatched.

    The first closure to enter makes the changes, and the last to leave undoes them.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._stance = contextlib.ExitStack()
        self._forwards: dict[Any, tuple[Any, Any]] = dict.fromkeys(MODE_SENSITIVE, (None, None))  # torch's, and ours

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
                for kind, (original, _) in self._forwards.items():
                    if kind.forward is not original:
                        self._forwards[kind] = (kind.forward, _unobserved(kind.forward))
                    kind.forward = self._forwards[kind][1]
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                for kind, (original, _wrapper) in self._forwards.items():
                    kind.forward = original
                self._stance.close()


EAGER = _Eager()
