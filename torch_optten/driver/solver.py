"""The loop that runs a method on an oracle. The optimizers and the estimators share it."""

import contextlib
import dataclasses
import math
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from ..cones import KinkedOracle
from ..constraints import Constraints
from ..engines.checks import audit
from ..engines.constrained import BoxOracle
from ..engines.oracle import EngineOracle
from ..methods.base import Iteration, Method, Settings, Status
from ..methods.bounded.method import BoundedMethod
from ..methods.kinks.method import PrimalDualMethod
from ..methods.kinks.quasi_newton import QuasiNewtonMethod
from ..precondition.policy import PreconditionerMemory
from ..protocol import Counts, EngineFailure, Level, OutOfEvaluations, Phase, Point, norm
from .record import Record

Hook = Callable[[Record], Any]
STAND_INS = (BoundedMethod, PrimalDualMethod, QuasiNewtonMethod)  # for the default method, where it cannot serve
AUDIT_FLOOR = 10.0  # a loss that has vanished to this many times the root of its rounding is too noisy to audit
LAST_STEPS = 2  # of Newton, that a run may take towards its verdict after `tolerance_change` would have ended the step
FIRST_REPEAT_AUDIT = 4  # then at every doubling of the iterations, so that audits stay a small share of the work


class Closing(NamedTuple):
    """What the closure gave at x_f when the run ended. The verdict holds for as long as it gives the same bits."""

    loss: float
    grad: Tensor
    plain: bool  # it returned that loss and drew no random numbers, so a run needs no watching to be compared


class Solver:
    def __init__(self) -> None:
        self.method: Method | None = None
        self.counts = Counts()
        self.preconditioner = PreconditionerMemory()
        self.iterations = 0
        self.restarts = 0
        self.next_audit = 0
        self.closing: Closing | None = None
        self.changing = False  # the function was found changed when a verdict was last looked at
        self.idle_steps = 0
        self.last: Record | None = None
        self.seconds = 0.0  # for monitors only: no decision depends on it
        self.hooks: OrderedDict[int, Hook] = OrderedDict()
        self._clock = time.perf_counter()

    @property
    def status(self) -> Status:
        return Status.RUNNING if self.method is None else self.method.status

    def register_iteration_hook(self, hook: Hook) -> RemovableHandle:
        if not callable(hook):
            raise TypeError(f"An iteration hook must be callable, not {type(hook).__name__}.")
        handle = RemovableHandle(self.hooks)
        self.hooks[handle.id] = hook
        return handle

    def gap_bound(self, radius: float) -> float:
        if not radius >= 0:
            raise ValueError(f"radius bounds the distance from the start to a minimiser, so it cannot be {radius}.")
        method = self.method
        if method is None or not method.sequence.certified or method.state.beta == 0:
            return math.inf
        return method.bound(method.state.beta, radius, method.settings.order)

    def start(
        self,
        kind: type[Method],
        settings: Settings,
        point: Point,
        counted: bool = True,
        constraints: Constraints | None = None,
        kinks: KinkedOracle | None = None,
    ) -> None:
        """Begin a new sequence at `point`. With kinks or constraints, their own method takes the place of `kind`."""
        if counted and self.method is not None:
            self.restarts += 1
        if kinks is not None:
            self.method = PrimalDualMethod(settings, point, kinks)
        else:
            self.method = kind(settings, point) if constraints is None else BoundedMethod(settings, point, constraints)
        self.preconditioner, self.next_audit, self.closing = PreconditionerMemory(), 0, None

    def test_again(self) -> None:
        """Drop the verdict, and what was learnt of a function that may have changed. The sequence goes on."""
        method = self.method
        assert method is not None
        method.status, method.learnt, method.sequence.next_test = Status.RUNNING, method.kind_of_learnt(), 0
        self.preconditioner, self.closing = PreconditionerMemory(), None

    def count_idle_step(self) -> None:
        assert self.last is not None
        self.idle_steps += 1
        self.last = Record(**vars(self.last) | self.counts.totals())
        self.tick()

    def run(self, oracle: EngineOracle, max_iter: int, announce: Callable[[], None]) -> None:
        """At most `max_iter` iterations. `announce` is called after each, once `last` describes it."""
        method = self.method
        assert method is not None
        method.sequence.certified &= oracle.consistent
        self.report(oracle)
        little = 0
        with contextlib.suppress(OutOfEvaluations), self.counts.profile(Phase.METHOD):
            for _ in range(max_iter):
                if self._finished(method, oracle):
                    return
                at_the_end = oracle.from_formulas and method.settings.order == 2  # no error is likely, so once will do
                if method.sequence.k >= self.next_audit and not at_the_end:
                    _audit(oracle, method)
                    self.next_audit = max(FIRST_REPEAT_AUDIT, 2 * method.sequence.k)
                old, iteration = method.state, method.iterate(oracle)
                method.commit(oracle, iteration)
                if method.state is not old:
                    self.iterations += 1
                    self._finished(method, oracle)
                    self.report(oracle, iteration, norm(method.state.x_f.x - old.x_f.x))
                    announce()
                if method.status is Status.STALLED or (at_the_end and method.status is Status.CONVERGED):
                    _audit(oracle, method)
                little += method.changed_little(old.x_f)
                if little > (LAST_STEPS if method.is_near else 0):
                    _test_if_level(oracle, method, old.x_f)
                    return

    def report(self, oracle: EngineOracle, iteration: Iteration | None = None, step_length: float = 0.0) -> None:
        """Bring `last` up to date. Without an iteration, what it says of the latest one stays."""
        assert self.method is not None
        state = self.method.state
        fields = {} if self.last is None else vars(self.last).copy()
        fields.update(self.counts.totals(), iteration=self.iterations, restarts=self.restarts, beta=state.beta)
        fields.update(loss=state.x_f.loss, grad_norm=self.method.stationarity(state.x_f).grad_norm)
        fields.update(engine=oracle.engine.level.label, duality_gap=self.method.duality_gap)
        if iteration is not None:
            fields.update(kind=iteration.kind, schedule=iteration.schedule, M=iteration.M, step_length=step_length)
            fields.update(inner_iterations=iteration.inner_iterations)
        self.last = Record(**fields)
        self.tick()

    def call_hooks(self) -> None:
        assert self.last is not None
        with self.counts.profile(None):
            for hook in list(self.hooks.values()):
                hook(self.last)
        self.tick(counted=False)

    def tick(self, counted: bool = True) -> None:
        now = time.perf_counter()
        self.seconds += now - self._clock if counted else 0.0
        self._clock = now

    def release(self) -> None:
        """Drop what the engine keeps at x_f."""
        if self.method is not None:
            state = self.method.state
            self.method.state = state._replace(x_f=dataclasses.replace(state.x_f, memo=None))

    @staticmethod
    def _finished(method: Method, oracle: EngineOracle) -> bool:
        if method.status in (Status.RUNNING, Status.STALLED) and method.meets_tolerance_grad(oracle):
            method.status, method.reason = Status.CONVERGED, "no entry of the gradient exceeds tolerance_grad"
        return method.status is not Status.RUNNING


def _audit(oracle: EngineOracle, method: Method) -> None:
    """A loss that is not quite the gradient's still decides on the steps, for as long as that makes progress."""
    point = method.state.x_f
    if abs(point.loss) < AUDIT_FLOOR * math.sqrt(oracle.accuracy) * min(method.sequence.progress, 1.0):
        return
    before = oracle.counts.hvps
    if isinstance(oracle, BoxOracle) and not oracle.convex:  # only on a face is the loss smooth
        face = oracle.constraints.face(point.x, method.stationarity(point).grad)
        sound = not len(face.free) or audit(*oracle.on_face(point, face), order=2)
    else:
        sound = audit(oracle, point, method.settings.order)
    oracle.counts.profile.products["checking the engine"] += oracle.counts.hvps - before
    if not sound:
        method.sequence.certified = False
        if method.status is Status.STALLED:
            raise EngineFailure(Level.FINITE_DIFFERENCES, "the gradient is not that of the loss", consistent=False)


def _test_if_level(oracle: EngineOracle, method: Method, old: Point) -> None:
    """A step that `tolerance_change` ends at rounding level may have ended at the minimum."""
    if method.status is Status.RUNNING and any(method.is_level(oracle, old, method.state.x_f)):
        verdict = method.ended(oracle, "", "")
        if verdict.status is Status.CONVERGED:
            method.commit(oracle, verdict)
