"""Tells a hook that alters a gradient from one that only looks at it."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .internals import Hooks, accumulation_hooks, gradient_hooks, version

FAINT_POWER = 0.8  # of the least normal number: far below any gradient, and still not flushed to zero


def faint(dtype: torch.dtype) -> float:
    """Stands in for a zero in a gradient. A mask leaves a zero as it is, but not this."""
    return float(torch.finfo(dtype).tiny ** FAINT_POWER)


def marked(grad: Tensor, moved: Tensor) -> Tensor:
    """Where a parameter has moved, an exact zero in its gradient would hide a mask that forbids the move."""
    return grad.masked_fill((grad == 0) & moved, faint(grad.dtype))


def unmarked(grad: Tensor) -> Tensor:
    return grad.masked_fill(grad == faint(grad.dtype), 0)


def has_zeros(grad: Tensor | None) -> bool:
    return grad is not None and grad.layout is torch.strided and not bool(grad.all())


class HookCheck:
    """Compares what goes into each hook with what comes out."""

    def __init__(self, moved: Callable[[int], Tensor]) -> None:
        """`moved` gives the entries of a parameter, by its position, that have changed in this step."""
        self._moved = moved
        self.masks = False  # a hook zeroes entries of a gradient, which leaves the others those of the loss
        self.wrote_grad = False  # a hook changes a gradient in any other way, or changes .grad
        self._inner: dict[int, Hooks] = {}
        self.nodes: list[Any] = []  # of autograd's graph, that the closure has had in hand since its latest backward

    def notice(self, tensor: Tensor) -> None:
        """The closure has put a hook on `tensor`."""
        if tensor.grad_fn is not None and (hooks := gradient_hooks(tensor)) is not None:
            self._inner[id(hooks)] = hooks

    @contextlib.contextmanager
    def during_backward(self, parameters: Iterable[Tensor]) -> Iterator[None]:
        self.masks |= any(map(_has_hooks, self.nodes))  # or may: what these do is left to the audit of the products
        self.nodes.clear()
        tables: list[tuple[Any, Any, int | None]] = [(hooks, self._on_gradient, None) for hooks in self._inner.values()]
        for i, p in enumerate(parameters):
            if hooks := gradient_hooks(p):
                tables.append((hooks, self._on_gradient, i))
            if hooks := accumulation_hooks(p):
                tables.append((hooks, self._on_parameter, i))
        swapped = []
        for hooks, check, position in tables:
            for key, hook in list(hooks.items()):
                swapped.append((hooks, key, hook))
                hooks[key] = functools.partial(check, hook, position)
        try:
            yield
        finally:
            for hooks, key, hook in swapped:
                if key in hooks:  # a hook may remove itself
                    hooks[key] = hook

    def _on_gradient(self, hook: Callable[[Tensor], Any], position: int | None, grad: Tensor | None) -> Any:
        if grad is None:
            return hook(grad)  # type: ignore[arg-type]
        result, before, after = self._tried(hook, position, grad)
        if _differ(before, after):
            only_zeroes = bool(((after == before) | (after == 0)).all())
            self.masks |= only_zeroes
            self.wrote_grad |= not only_zeroes
        return result

    def _on_parameter(self, hook: Callable[[Tensor], Any], position: int, p: Tensor) -> None:
        def on_gradient(grad: Tensor) -> Tensor:
            p.grad = grad
            hook(p)
            return torch.zeros_like(grad) if p.grad is None else p.grad

        if p.grad is None:
            hook(p)
        else:
            p.grad, before, after = self._tried(on_gradient, position, p.grad)
            self.wrote_grad |= _differ(before, after)

    def _tried(self, hook: Callable[[Tensor], Any], position: int | None, grad: Tensor) -> tuple[Any, Tensor, Tensor]:
        """A write through .data leaves no trace but the values, so the hook sees no zero where its parameter moved."""
        if position is None or not has_zeros(grad):
            return _compared(hook, grad)
        _, before, after = _compared(hook, marked(grad, self._moved(position)))
        return unmarked(after), before, after


def _has_hooks(node: Any) -> bool:
    """A node shows its hooks only through the handle of a new one."""
    for register in (node.register_hook, node.register_prehook):
        with register(lambda *_: None) as handle:
            if len(handle.hooks_dict_ref()) > 1:
                return True
    return False


def _compared(hook: Callable[[Tensor], Any], grad: Tensor) -> tuple[Any, Tensor, Tensor]:
    """The hook's result, and a gradient before and after the hook.

    One that writes the values which it was given may be masking zeros, so it is asked again without them.
    """
    before, writes = grad.detach().to_dense().clone(), version(grad)
    result = hook(grad)
    after = result if isinstance(result, Tensor) else grad
    wrote = after is not grad or version(grad) != writes
    if wrote and grad.layout is torch.strided and has_zeros(before) and torch.equal(after, before):
        probe = before.masked_fill_(before == 0, faint(before.dtype)).clone()
        after = probe if (again := hook(probe)) is None else again
    return result, before, after.detach().to_dense()


def _differ(before: Tensor, after: Tensor) -> bool:
    return not torch.equal(before, after) and bool(before.isfinite().all() or after.isfinite().all())
