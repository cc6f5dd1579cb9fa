"""Tells a hook that alters a gradient from one that only looks at it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

Hooks = dict[int, Callable[[Tensor], Any]]  # where torch keeps those of one tensor
FAINT_POWER = 0.8  # of the least normal number: far below any gradient, and still not flushed to zero


def faint(dtype: torch.dtype) -> float:
    """Stands in for a zero in a gradient. A mask leaves a zero as it is, but not this."""
    return float(torch.finfo(dtype).tiny ** FAINT_POWER)


class HookCheck:
    """Compares what goes into each hook with what comes out."""

    def __init__(self) -> None:
        self.masks = False  # a hook zeroes entries of a gradient, which leaves the others those of the loss
        self.wrote_grad = False  # a hook changes a gradient in any other way, or changes .grad
        self._inner: dict[int, Hooks] = {}

    def notice(self, tensor: Tensor) -> None:
        """The closure has put a hook on `tensor`."""
        if tensor.grad_fn is not None:
            self._inner[id(tensor._backward_hooks)] = tensor._backward_hooks  # type: ignore[assignment]

    @contextlib.contextmanager
    def during_backward(self, parameters: Iterable[Tensor]) -> Iterator[None]:
        tables: list[tuple[Any, Any]] = [(hooks, self._on_gradient) for hooks in self._inner.values()]
        for p in parameters:
            tables += [(p._backward_hooks, self._on_gradient), (p._post_accumulate_grad_hooks, self._on_parameter)]
        swapped = [(hooks, key, hook, check) for hooks, check in tables if hooks for key, hook in hooks.items()]
        for hooks, key, hook, check in swapped:
            hooks[key] = lambda tensor, hook=hook, check=check: check(hook, tensor)
        try:
            yield
        finally:
            for hooks, key, hook, _ in swapped:
                if key in hooks:  # a hook may remove itself
                    hooks[key] = hook

    def _on_gradient(self, hook: Callable[[Tensor], Any], grad: Tensor | None) -> Any:
        if grad is None:
            return hook(grad)  # type: ignore[arg-type]
        result, before, after = _tried(hook, grad)
        if _differ(before, after):
            only_zeroes = bool(((after == before) | (after == 0)).all())
            self.masks |= only_zeroes
            self.wrote_grad |= not only_zeroes
        return result

    def _on_parameter(self, hook: Callable[[Tensor], Any], p: Tensor) -> None:
        def on_gradient(grad: Tensor) -> Tensor:
            p.grad = grad
            hook(p)
            return torch.zeros_like(grad) if p.grad is None else p.grad

        if p.grad is None:
            hook(p)
        else:
            p.grad, before, after = _tried(on_gradient, p.grad)
            self.wrote_grad |= _differ(before, after)


def _tried(hook: Callable[[Tensor], Any], grad: Tensor) -> tuple[Any, Tensor, Tensor]:
    """The hook's result, and a gradient before and after the hook.

    One that writes the values which it was given may be masking zeros, so it is asked again without them.
    """
    before, version = grad.detach().to_dense().clone(), grad._version
    result = hook(grad)
    after = result if isinstance(result, Tensor) else grad
    wrote = after is not grad or grad._version != version
    if wrote and grad.layout is torch.strided and not bool(before.all()) and torch.equal(after, before):
        probe = before.masked_fill_(before == 0, faint(before.dtype)).clone()
        after = probe if (again := hook(probe)) is None else again
    return result, before, after.detach().to_dense()


def _differ(before: Tensor, after: Tensor) -> bool:
    return not torch.equal(before, after) and bool(before.isfinite().all() or after.isfinite().all())
