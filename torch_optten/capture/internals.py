"""Every private name of torch's that the package uses. tests/capture/test_internals.py tries each of them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import _get_current_function_mode, _pop_mode_temporarily
from torch.utils._python_dispatch import TorchDispatchMode, _pop_mode, _push_mode

Hooks = dict[int, Callable[[Tensor], Any]]  # where torch keeps those of one tensor
SAVED = "_raw_saved_"  # how a node of autograd's graph names each tensor that it has saved
MARK = "torch_optten"  # our key in torch's thread-local storage

never_compiled = torch._disable_dynamo  # as torch's own optimizers mark what must not be traced
current_function_mode: Callable[[], Any] = _get_current_function_mode
without_function_mode: Callable[[], contextlib.AbstractContextManager[Any]] = _pop_mode_temporarily


class DispatchMode(TorchDispatchMode):
    """A dispatch mode that concerns its own thread alone.

    torch's own also sets flags of the whole process, which stop torch.compile in other threads, and which stay set
    for good if two threads leave their modes out of order.
    """

    def __enter__(self) -> Any:
        _push_mode(self)
        return self

    def __exit__(self, *_: object) -> None:
        _pop_mode()  # type: ignore[no-untyped-call]


def version(tensor: Tensor) -> int:
    """It grows with each write in place."""
    return tensor._version


def gradient_hooks(tensor: Tensor) -> Hooks | None:
    return tensor._backward_hooks  # type: ignore[return-value]


def accumulation_hooks(tensor: Tensor) -> Hooks | None:
    return tensor._post_accumulate_grad_hooks


def free_saved_tensors(nodes: list[Any]) -> None:
    """What a backward without retain_graph does to them. A tensor that already has hooks is left to those."""
    for node, name in [(each, name) for each in nodes for name in _saved_names(each.__class__)]:
        try:
            saved = getattr(node, name)
            for item in saved if isinstance(saved, tuple) else (saved,):
                if getattr(item, "data", True) is not None:  # newer versions tell an absent tensor without an error
                    item.register_hooks(_nothing, _freed)
        except RuntimeError:
            continue


@functools.lru_cache(maxsize=1024)
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith(SAVED)]


def _nothing(_: Tensor) -> None:
    return None


def _freed(_: None) -> Tensor:
    raise RuntimeError("Trying to backward through the graph a second time, but its saved tensors have been freed.")


def swap_stance(stance: Any) -> Any:
    """Install the object that tells torch.compile how to behave, and return the one that it replaces."""
    return torch._dynamo.eval_frame._set_stance(stance)


def current_stance() -> Any:
    return torch._dynamo.eval_frame._stance


def mark_thread(marked: bool) -> None:
    """Unlike Python's thread-local storage, torch's follows a backward onto the thread of a GPU."""
    if marked or not hasattr(torch._C, "_remove_obj_from_tls"):
        torch._C._stash_obj_in_tls(MARK, marked)
    else:
        torch._C._remove_obj_from_tls(MARK)


def thread_is_marked() -> bool:
    if torch.compiler.is_dynamo_compiling():  # only another thread compiles, and torch 2.6 cannot trace the next line
        return False
    return bool(torch._C._is_key_in_tls(MARK) and torch._C._get_obj_in_tls(MARK))


def arguments(operation: Any) -> dict[str, str]:
    """The names and types of the arguments of one of the dispatcher's operations, in their order."""
    return {argument.name: str(argument.type) for argument in operation._schema.arguments}


def has_onednn_linear() -> bool:
    return torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def onednn_linear(rows: Tensor, weight: Tensor) -> Tensor:
    """rows weight^T by oneDNN, on ordinary tensors. The public way there copies both into a layout of its own."""
    return torch.ops.mkldnn._linear_pointwise.default(rows, weight, None, "none", [], "")
