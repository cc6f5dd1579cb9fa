"""Sees what one run of the closure backwards, and what else it does to the gradient."""

import functools
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .asserts import CROSS_ENTROPY, raise_as_the_cpu_does
from .draws import DRAWS
from .eager import Observer
from .graphs import StaleGraph, leads_to
from .hooks import HookCheck, has_zeros, marked, unmarked
from .internals import version
from .parameters import Parameters
from .randomness import Randomness
from .recorder import Recorder, name_of
from .statistics import NORMALISATIONS, DataStatistics, LaggingBuffers
from .tape import tensors_in

Visitor = Callable[[Tensor], None]  # sees each loss, with its graph, just before the closure backwards it
_GRAD: Any = Tensor.grad
GRAD_ACCESS = (_GRAD.__get__, _GRAD.__set__, _GRAD.__delete__)
GET_NODE = Tensor.grad_fn.__get__  # type: ignore[union-attr]
METHOD_WRAPPER = type(_GRAD.__get__)
# The names of the functions that need more than to be called and recorded.
SPECIAL = {"backward", "register_hook", *CROSS_ENTROPY, *DRAWS, *(func.__name__ for func in NORMALISATIONS)}


class Watcher(Observer):
    """The objective is the sum of what is backwarded to the parameters."""

    def __init__(
        self,
        parameters: Parameters,
        randomness: Randomness,
        recorder: Recorder | None,
        visit: Visitor | None,
        keep_graph: bool,
        origin: Tensor | None,
        earlier: set[Any],
        buffers: LaggingBuffers | None,
    ) -> None:
        """`origin` is where the step began. `earlier` are graph nodes that an earlier run has used."""
        super().__init__()
        self._parameters, self._randomness, self._recorder = parameters, randomness, recorder
        self._visit, self._keep_graph, self._earlier = visit, keep_graph, earlier
        self._moved = functools.partial(_moved, parameters, origin)
        self._buffers, self.statistics = buffers, DataStatistics()
        self.hooks = HookCheck(self._moved)
        self.retained: list[Any] = []  # the roots of graphs that are kept for us, and not at the user's request
        self.losses: list[float] = []
        self.unrelated: list[float] = []  # losses whose backward reached none of the parameters
        self.backwarded = False  # to the parameters
        self.wrote_grad = False
        self.clears = False  # the closure turns to .grad before its backward, as zero_grad does
        self._shown: Tensor | None = None  # the gradient, when the closure first turned to it after a backward
        self._marked: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if type(func) is METHOD_WRAPPER and func in GRAD_ACCESS:
            self._before_access()
            return func(*args)
        if self._buffers is not None:
            self._buffers.enter(sys._getframe(1))
        if getattr(func, "__name__", "") in SPECIAL or "generator" in kwargs:
            result = self._special(func, args, kwargs)
        else:
            result = func(*args, **kwargs) if self._recorder is None else self._recorder.call(func, args, kwargs)
        if self._buffers is not None and self._buffers.unused:
            self._buffers.see(func, name_of(func), (args, kwargs), result)
        if type(func) is METHOD_WRAPPER and func == GET_NODE and result is not None:
            self.hooks.nodes.append(result)
        return result

    def _special(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if func is Tensor.backward or func is torch.autograd.backward:
            return self.backward(func, args, kwargs)
        if kwargs.get("generator") is not None:
            self._randomness.notice(kwargs["generator"])
        if func in NORMALISATIONS:
            args, kwargs = self.statistics.adjusted(func, (args, kwargs))
        raise_as_the_cpu_does(func, args)
        with self._randomness.drawing(args, kwargs) if getattr(func, "__name__", "") in DRAWS else nullcontext():
            result = func(*args, **kwargs) if self._recorder is None else self._recorder.call(func, args, kwargs)
        if func is Tensor.register_hook:
            self.hooks.notice(args[0])
        return result

    def backward(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        tensors = self._parameters.tensors
        self.look_for_writes()
        seeds = kwargs.get("gradient", kwargs.get("grad_tensors"))
        roots = list(tensors_in(args[0]))
        seeds = seeds if isinstance(seeds, tuple | list) else [seeds] * len(roots)
        weights = [1.0 if seed is None else _uniform(seed) for seed in seeds]
        parts = [(root, weight) for root, weight in zip(roots, weights, strict=False) if weight is not None]
        inputs = {id(tensor) for tensor in tensors_in(kwargs.get("inputs"))}
        served = [not inputs or id(p) in inputs for p in tensors]
        if self._earlier and any(leads_to(root.grad_fn, self._earlier.__contains__, set()) for root in roots):
            raise StaleGraph
        for root, weight in parts:
            if self._visit is not None and root.requires_grad and any(served):
                with torch.enable_grad():
                    self._visit(weight * root.sum())
        before = [(p.grad, p.grad is not None and version(p.grad)) for p in tensors]
        if self._keep_graph and not (kwargs.get("retain_graph") or kwargs.get("create_graph")):
            self.retained += [root.grad_fn for root in roots]
        self._differentiate(func, args, {**kwargs, "retain_graph": True} if self._keep_graph else kwargs, roots)
        values = [weight * (root if root.dim() == 0 else root.detach().sum()).item() for root, weight in parts]
        if all(p.grad is g and (g is None or version(g) == n) for p, (g, n) in zip(tensors, before, strict=True)):
            self.unrelated += values
            return
        self.wrote_grad |= None in weights or not all(served) or self.hooks.wrote_grad
        self.losses += values
        self.backwarded = True
        if self._recorder is not None:
            for root, weight in parts:
                self._recorder.root(root, weight)

    def look_for_writes(self) -> None:
        """A change of the gradient since the latest backward is the closure's own doing."""
        parameters, shown, self._shown = self._parameters, self._shown, None
        if not self.backwarded:
            self.wrote_grad |= any(p.grad is not None for p in parameters.tensors) and bool(
                parameters.read_grad().any()
            )
        elif shown is not None and not torch.equal(grad := parameters.read_grad(), shown):
            self.wrote_grad |= bool(shown.isfinite().all()) or bool(grad.isfinite().all())
            if all(p.grad is None for p in parameters.tensors):  # it has thrown away what it backwarded so far
                self.losses.clear()
        while self._marked:
            grad = self._marked.pop()
            grad.copy_(unmarked(grad))

    def _differentiate(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any], roots: list[Tensor]) -> None:
        try:
            with self.hooks.during_backward(self._parameters.tensors):
                func(*args, **kwargs)
        except RuntimeError as error:
            spent = "second time" in str(error) or "modified by an inplace" in str(error)
            if spent and self._recorder is not None and not self.backwarded and self._recorder.uses_unseen(roots):
                raise StaleGraph from error
            raise

    def _before_access(self) -> None:
        if not self.backwarded:
            self.clears = True
        elif self._shown is None:
            for position, p in enumerate(self._parameters.tensors):
                if p.grad is not None and has_zeros(p.grad):
                    self._marked.append(p.grad.data.copy_(marked(p.grad.data, self._moved(position))))
            self._shown = self._parameters.read_grad()


def _moved(parameters: Parameters, origin: Tensor | None, position: int) -> Tensor:
    p = parameters.tensors[position]
    return p != (p if origin is None else parameters.split_on_device(origin)[position])


def _uniform(seed: Tensor) -> float | None:
    first = seed.flatten()[0]
    return first.item() if not seed.is_complex() and bool((seed == first).all()) else None
