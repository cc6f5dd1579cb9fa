"""Runs the user's closure as written, on the real parameters, and reports what it did."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..protocol import Counts, OutOfEvaluations, Point
from ..ranks import Ranks
from .parameters import Parameters
from .randomness import Randomness
from .recorder import Recorder
from .tape import tensors_in

Closure = Callable[[], Any]
Visitor = Callable[[Tensor], None]  # sees each loss, with its graph, just before the closure backwards it


@dataclass
class Run:
    point: Point
    returned: Any
    skipped: bool  # no loss and no gradient
    wrote_grad: bool  # the gradient is not just what backward left
    reached: bool  # some parameter has a gradient


class Watcher(TorchFunctionMode):
    """Sees the closure's backward calls. The objective is the sum of what is backwarded."""

    def __init__(
        self, runner: ClosureRunner, recorder: Recorder | None, visit: Visitor | None, keep_graph: bool
    ) -> None:
        super().__init__()
        self._parameters, self._randomness = runner.parameters, runner.randomness
        self._recorder, self._visit, self._keep_graph = recorder, visit, keep_graph
        self.losses: list[float] = []
        self.grad: Tensor | None = None  # as the latest backward left it
        self.wrote_grad = False

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            return self.backward(func, args, kwargs)
        if kwargs.get("generator") is not None:
            self._randomness.notice(kwargs["generator"])
        return func(*args, **kwargs) if self._recorder is None else self._recorder.call(func, args, kwargs)

    def backward(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.compare_grad()
        seeds = kwargs.get("gradient", kwargs.get("grad_tensors"))
        roots = list(tensors_in(args[0]))
        seeds = seeds if isinstance(seeds, tuple | list) else [seeds] * len(roots)
        weights = [1.0 if seed is None else _uniform(seed) for seed in seeds]
        self.wrote_grad |= None in weights  # a gradient worked out by hand
        parts = [(root, weight) for root, weight in zip(roots, weights, strict=False) if weight is not None]
        for root, weight in parts:
            if self._visit is not None and root.requires_grad:
                with torch.enable_grad():
                    self._visit(weight * root.sum())
        func(*args, **({**kwargs, "retain_graph": True} if self._keep_graph else kwargs))
        for root, weight in parts:
            self.losses.append(weight * root.detach().sum().item())
            if self._recorder is not None:
                self._recorder.root(root, weight)
        self.grad = self._parameters.read_grad()

    def compare_grad(self) -> Tensor:
        """The gradient now. A change since the latest backward is the closure's own doing."""
        grad = self._parameters.read_grad()
        if self.grad is None:
            self.wrote_grad |= bool(grad.any())
        elif not torch.equal(grad, self.grad):
            self.wrote_grad |= bool(self.grad.isfinite().all())
        return grad


def _uniform(seed: Tensor) -> float | None:
    first = seed.flatten()[0]
    return first.item() if not seed.is_complex() and bool((seed == first).all()) else None


class ClosureRunner:
    """All the closure calls of one step."""

    def __init__(
        self, closure: Closure, parameters: Parameters, ranks: Ranks, counts: Counts, max_eval: int | None
    ) -> None:
        self._closure, self._counts = closure, counts
        self.parameters, self.ranks = parameters, ranks
        self.randomness = Randomness(parameters.device)
        self.calls = 0
        self.max_eval = math.inf if max_eval is None else max_eval
        self.latest: Point | None = None  # of the latest run, if it ended normally
        self.let_ddp_reduce = False  # a closure that edits the gradient must see the one of all ranks
        self._first: tuple[Tensor, int] | None = None  # the first run's point and backward calls, if several
        self.may_skip = True  # giving no loss means an empty shard; after a first run that gave one, no value
        kind, self._grad_enabled = parameters.device.type, torch.is_grad_enabled()
        self._autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None

    @property
    def spare(self) -> float:
        """The calls left, with the closing run set aside."""
        return self.max_eval - self.calls - 1

    def run_everywhere(self, x: Tensor, recorder: Recorder | None = None) -> Run:
        """A run that may use the last call, with the loss and gradient of all ranks."""
        runs: list[Run] = []

        def local() -> Point:
            runs.append(self.run(x, recorder, closing=True))
            return runs[0].point

        point = self.ranks.point(x, local)
        return replace(runs[0], point=point)

    def run(
        self,
        x: Tensor,
        recorder: Recorder | None = None,
        visit: Visitor | None = None,
        keep_graph: bool = False,
        closing: bool = False,
    ) -> Run:
        if self.spare + closing < 1:
            raise OutOfEvaluations
        parameters, self.latest = self.parameters, None
        parameters.load(x)
        parameters.clear_grad()
        self.calls += 1
        self._counts.closure_calls += 1
        watcher = Watcher(self, recorder, visit, keep_graph)
        with self._surroundings():
            with watcher:
                returned = self._closure()
            grad = watcher.compare_grad()
            assigned = any(p.grad is not None for p in parameters.tensors) and watcher.wrote_grad
            if watcher.grad is None and not assigned and isinstance(returned, Tensor) and returned.requires_grad:
                if returned.numel() != 1:
                    raise ValueError(f"The closure returned a tensor of shape {tuple(returned.shape)}, not one loss.")
                watcher.backward(Tensor.backward, (returned,), {})
                grad = watcher.compare_grad()
        reached = any(p.grad is not None for p in parameters.tensors)
        watcher.wrote_grad |= reached and watcher.grad is None
        skipped = watcher.grad is None and not watcher.wrote_grad
        reported = _number(returned)
        if watcher.losses and not (watcher.wrote_grad and len(watcher.losses) == 1 and reported is not None):
            loss = sum(watcher.losses)
        else:
            loss = (0.0 if self.may_skip else math.nan) if skipped else reported or 0.0
        after = parameters.read()
        edited = not torch.equal(after, x) and bool(x.isfinite().all())
        if self.calls == 1 and len(watcher.losses) > 1 and self.ranks.group is None:
            self._first = (after, len(watcher.losses))
        elif self._first is not None and len(watcher.losses) < self._first[1]:
            self._check_batches(after, len(watcher.losses))
        self.latest = Point.at(after if edited else x, loss, grad, edited=edited)
        return Run(self.latest, returned, skipped, watcher.wrote_grad, reached)

    def _check_batches(self, x: Tensor, count: int) -> None:
        """Fewer backward calls than in the first run are a branch of the loss, unless so at its point too."""
        assert self._first is not None
        (start, expected), self._first = self._first, None
        if not torch.equal(x, start):
            if self.spare < 2:
                return
            self._first = (start, expected)
            self.run(start)
            self._first = None
            self.run(x, closing=True)
            return
        raise RuntimeError(
            f"The closure called backward {expected} times, and then {count} times at the same point. It is called "
            "more than once a step, so it must start its loop over the batches afresh, not go on with one iterator."
        )

    @contextlib.contextmanager
    def as_caller(self) -> Iterator[None]:
        """The grad mode and autocast that `step` was called under."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.set_grad_enabled(self._grad_enabled))
            torch.clear_autocast_cache()  # it would keep casts of the parameters' old values
            if self._autocast is not None:
                stack.enter_context(torch.autocast(self.parameters.device.type, self._autocast))
            yield

    def _surroundings(self) -> contextlib.ExitStack:
        """The caller's autocast, gradients on, the step's random state, and eager code that can be watched."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.as_caller())
            stack.enter_context(torch.enable_grad())
            stack.enter_context(self.randomness.run())
            stack.enter_context(torch.compiler.set_stance("force_eager"))
            stack.enter_context(self.ranks.watching(self.parameters.tensors, self.let_ddp_reduce))
            return stack.pop_all()


def _number(returned: Any) -> float | None:
    if isinstance(returned, Tensor) and returned.numel() == 1 and not returned.is_complex():
        return float(returned.detach())
    return float(returned) if isinstance(returned, numbers.Real) else None
