"""Runs the user's closure as written, on the real parameters, and reports what it did."""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..protocol import Counts, OutOfEvaluations, Phase, Point
from ..ranks import Ranks, distributed
from .anomalies import Anomalies
from .eager import Eagerly
from .graphs import free, leads_to
from .memory import out_of_memory
from .parameters import Parameters
from .randomness import Randomness
from .recorder import Recorder
from .statistics import LaggingBuffers
from .watcher import Visitor, Watcher

Closure = Callable[[], Any]
# What a closure raises outside its domain. A subclass of these is a signal of the user's own, and passes through.
DOMAIN_ERRORS = {ValueError, AssertionError, RuntimeError, FloatingPointError, OverflowError, ZeroDivisionError}
DOMAIN_ERRORS |= {torch.linalg.LinAlgError, np.linalg.LinAlgError}  # type: ignore[attr-defined]
NOTHING = contextlib.nullcontext()
DOMAIN_CALLS = 2  # that tell such an error from a fault: one at its point, and one where the step began


@dataclass
class Run:
    point: Point
    returned: Any = None
    skipped: bool = False  # no loss and no gradient
    wrote_grad: bool = False  # the gradient is not just what backward left
    reached: bool = False  # some parameter has a gradient
    hooked: bool = False  # a hook masks the gradient
    accumulates: bool = False  # it calls backward without clearing .grad, so LBFGS would add to what was there
    returns_loss: bool = False  # what it returns is the objective
    needs_watching: bool = False  # its running statistics are averaged over batches


class ClosureRunner:
    """All the closure calls of one step."""

    def __init__(
        self, closure: Closure, parameters: Parameters, ranks: Ranks, counts: Counts, max_eval: int | None
    ) -> None:
        self._closure, self._counts = closure, counts
        self.parameters, self.ranks = parameters, ranks
        self.calls = 0
        self.max_eval = math.inf if max_eval is None else max_eval
        self.latest: Run | None = None  # this rank's, if it ended normally
        self.let_ddp_reduce = False  # a closure that edits the gradient must see the one of all ranks
        self.may_skip = True  # giving no loss means an empty shard; after a first run that gave one, no value
        self.refusal: Exception | None = None  # what the closure raised at the latest point outside its domain
        self.edited_at: Tensor | None = None  # the latest point that the closure moved
        self._refuses_with: set[type] = set()
        self._origin: Tensor | None = None  # the first run's point
        self._batches = 0  # and its backward calls, until they are checked
        self._unseen: set[Any] = set()  # graph nodes that the recorded run used, and was not seen to make
        self._retained: list[Any] = []  # the latest run's graphs, if they were kept for products
        self.anomalies = Anomalies()
        self.buffers: LaggingBuffers | None = None  # if it is set, the next run reports to it
        kind, self._grad_enabled = parameters.home.type, torch.is_grad_enabled()
        self._autocast = torch.get_autocast_dtype(kind) if parameters.autocasting() else None

    @functools.cached_property
    def randomness(self) -> Randomness:
        return Randomness(self.parameters.home)

    @property
    def spare(self) -> float:
        """The calls left, with the closing run set aside."""
        return self.max_eval - self.calls - 1

    def run_unwatched(self) -> tuple[Any, float | None]:
        """Where the parameters are, and under the caller's own autocast. Returns the result, and its value."""
        tensors = self.parameters.tensors
        self.parameters.clear_grad()
        self._count()
        if self._autocast is not None:
            torch.clear_autocast_cache()
        with Eagerly(), torch.enable_grad():
            returned = self._closure()
            if all(p.grad is None for p in tensors) and self._is_loss(returned, check=True) and returned.numel() == 1:
                returned.backward()
        return returned, _number(returned)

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
        """Outside the closure's domain, the run's point is undefined."""
        if self.spare + closing < 1:
            raise OutOfEvaluations
        first = self._origin is None
        self._count()
        try:
            with self._counts.profile(Phase.CLOSURE):
                run, batches = self._watched(x, recorder, visit, keep_graph)
        except Exception as error:
            if not self._outside_domain(x, error, closing):
                raise
            self.refusal, self.latest = error, None
            return Run(Point.undefined(x))
        if first:
            self._origin, self._batches = run.point.x, batches if self.ranks.group is None else 0
        elif self._batches > 1 and batches < self._batches:
            self._check_batches(run.point.x, batches)
        self.latest = run
        return run

    def work_on(self, device: torch.device) -> None:
        """From now on the flat vectors are on that device."""
        self.parameters.work_on(device)
        self._origin = None if self._origin is None else self._origin.to(device)
        self.latest = self.edited_at = None

    def free_graphs(self) -> None:
        """Otherwise a loss that the user keeps would keep all its activations."""
        if self._retained:
            free(self._retained)
            self._retained = []

    def _count(self) -> None:
        self.calls += 1
        self._counts.closure_calls += 1

    def _watched(
        self, x: Tensor, recorder: Recorder | None = None, visit: Visitor | None = None, keep_graph: bool = False
    ) -> tuple[Run, int]:
        """The run, and how many losses it backwarded."""
        parameters, self.latest = self.parameters, None
        self.free_graphs()
        parameters.load(x)
        parameters.clear_grad()
        origin = None if self.let_ddp_reduce else self._origin
        buffers, self.buffers = self.buffers, None
        visit = visit and functools.partial(self._visit, visit)
        watcher = Watcher(parameters, self.randomness, recorder, visit, keep_graph, origin, self._unseen, buffers)
        self._retained = watcher.retained
        with self._surroundings():
            with watcher:
                returned = self._closure()
            watcher.look_for_writes()
            accumulates = watcher.backwarded and not watcher.clears
            if not (watcher.backwarded or watcher.wrote_grad) and self._is_loss(returned, bool(watcher.unrelated)):
                if returned.numel() != 1:
                    raise ValueError(f"The closure returned a tensor of shape {tuple(returned.shape)}, not one loss.")
                watcher.backward(Tensor.backward, (returned,), {})
        self._unseen = set() if recorder is None else recorder.unseen
        reached = any(p.grad is not None for p in parameters.tensors)
        wrote_grad = watcher.wrote_grad or (reached and not watcher.backwarded)
        losses, reported = watcher.losses or ([] if wrote_grad else watcher.unrelated), _number(returned)
        skipped = not (watcher.backwarded or losses or wrote_grad)
        if losses and not (wrote_grad and len(losses) == 1 and reported is not None):
            loss = sum(losses)
        else:
            loss = (0.0 if self.may_skip else math.nan) if skipped else reported or 0.0
        after = parameters.read()
        edited = not torch.equal(after, x) and bool(x.isfinite().all())
        self.edited_at = x if edited else self.edited_at
        point = Point.at(after if edited else x, loss, parameters.read_grad(), edited=edited)
        run = Run(point, returned, skipped, wrote_grad, reached, watcher.hooks.masks, accumulates, reported == loss)
        run.needs_watching = watcher.statistics.in_batches
        return run, len(watcher.losses)

    def _visit(self, visit: Visitor, loss: Tensor) -> None:
        with self.anomalies.own_work():
            visit(loss)

    def _is_loss(self, returned: Any, check: bool) -> bool:
        """Whether it can be backwarded; with `check`, to the parameters."""
        if not (isinstance(returned, Tensor) and returned.requires_grad):
            return False
        return not check or leads_to(returned.grad_fn, self.parameters.is_fed_by, set())

    def _outside_domain(self, x: Tensor, error: Exception, closing: bool) -> bool:
        """Whether the error belongs to the point: the closure raises it there again, and not where the step began."""
        kind, origin = type(error), self._origin
        if out_of_memory(error):
            return False
        if kind not in DOMAIN_ERRORS or origin is None or torch.equal(x, origin) or self.ranks.ddp_reduces:
            return False
        if kind not in self._refuses_with:
            if self.spare + closing < DOMAIN_CALLS or self._raised_at(x) is not kind or self._raised_at(origin):
                return False
            self._refuses_with.add(kind)
        return True

    def _raised_at(self, x: Tensor) -> type | None:
        if self.ranks.group is None:  # the ranks' counts must stay alike, for they decide on them
            self._count()
        try:
            self._watched(x)
        except Exception as error:
            return type(error)
        finally:
            self.latest = None
        return None

    def _check_batches(self, x: Tensor, count: int) -> None:
        """Fewer backward calls than in the first run are a branch of the loss, unless so at its point too."""
        assert self._origin is not None
        if torch.equal(x, self._origin):
            raise RuntimeError(
                f"The closure called backward {self._batches} times, and then {count} times at the same point. It is "
                "called more than once a step, so it must start its loop over the batches afresh, not go on with one "
                "iterator."
            )
        if self.spare >= 2:
            self.run(self._origin)
            self._batches = 0
            self.run(x, closing=True)
        self._batches = 0

    @contextlib.contextmanager
    def as_caller(self) -> Iterator[None]:
        """For the user's hooks, which run as the code around `step` does."""
        with self._as_caller(grad_enabled=False), self.randomness.lent():
            yield

    @contextlib.contextmanager
    def _as_caller(self, grad_enabled: bool) -> Iterator[None]:
        """The autocast and anomaly detection that `step` was called under, and its grad mode unless `grad_enabled`."""
        torch.clear_autocast_cache()  # it would keep casts of the parameters' old values
        with torch.set_grad_enabled(grad_enabled or self._grad_enabled), self.anomalies.users_code():
            if self._autocast is None:
                yield
            else:
                with torch.autocast(self.parameters.home.type, self._autocast):
                    yield

    @contextlib.contextmanager
    def _surroundings(self) -> Iterator[None]:
        """The caller's autocast, gradients on, the step's random state, and eager code that can be watched."""
        ddp = self.ranks.watching(self.parameters.tensors, self.let_ddp_reduce) if distributed() else NOTHING
        with self._as_caller(grad_enabled=True), self.randomness.run(), Eagerly(), ddp:
            yield


def _number(returned: Any) -> float | None:
    if isinstance(returned, Tensor) and returned.numel() == 1 and not returned.is_complex():
        return float(returned.item())
    return float(returned) if isinstance(returned, numbers.Real) else None
