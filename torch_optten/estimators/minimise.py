"""Runs the default method on an estimator's objective, with no closure in between.

On float32 data most of the work is done in float32, which is several times faster. That only finds a start: the loss
and the gradient that decide the result are in float64, and so is the verdict.
"""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraints
from ..driver.solver import Solver
from ..engines.constrained import BoxOracle
from ..engines.oracle import DEFAULT_MEMORY_BUDGET, EngineOracle
from ..hessian.summary import Summary
from ..methods.base import Method, Settings, Status
from ..methods.default.method import DefaultMethod
from ..methods.verdict.finding import Finding
from ..precondition.policy import DAMPING_DOUBLE, PreconditionerMemory
from ..protocol import Point
from ..structure.objective import Objective
from ..subproblem.limited_memory import Pairs
from .refinement import Refinement
from .rough import NEAR, Goal, RoughBounded, RoughDefault

EPS = torch.finfo(torch.float64).eps


class NotFinite(ValueError):
    """The first gradient shows any NaN or infinity in X, which saves a pass to look for them."""


@dataclass
class Run:
    """One minimisation. With a `goal` it is only a rough one."""

    solver: Solver
    max_iter: int
    tol: float | None = None
    goal: Goal | None = None
    announce: Callable[[], None] = lambda: None
    preconditioner: PreconditionerMemory = field(default_factory=PreconditionerMemory)
    pairs: Pairs = field(default_factory=Pairs)  # those in float32

    @torch.inference_mode()
    def minimise(self, engine: Objective, starts: list[Tensor], single: Objective | None = None) -> None:
        """From the lowest of the `starts`. `single` is the same loss in float32."""
        oracle, solver, near, refining = self._oracle(engine), self.solver, False, 0
        with without_autocast(starts[0].device.type):
            if single is None or (fast := self._approach(single, starts)) is None:
                first = _lowest(oracle, starts)
            elif self.goal is not None and solver.status is Status.CONVERGED:
                return
            else:
                first = rough = self._method.state.x_f
                if kept := [x for x in starts if torch.equal(x.float(), rough.x)]:
                    first = oracle.evaluate(kept[0])  # a start that it could not improve has more digits than float32
                if self._method.reason == NEAR and self.tol is None:
                    before, refinement = oracle.work, Refinement(oracle, fast, rough, self.pairs)
                    (first, near), refining = refinement.run(first), oracle.work - before
                elif first is rough:
                    first = oracle.evaluate(rough.x.double())
            if not first.finite:
                raise NotFinite("The loss or its gradient overflows at the start. Rescale X, or turn warm_start off.")
            method = self._start(oracle, first, self.goal)
            method.learnt.ending.near = near
            solver.run(oracle, self.max_iter - solver.iterations, self.announce)
            self.preconditioner.spent += refining  # only now: a richer factor helps the next fit, and not this verdict
            unsure = method.status is Status.RUNNING and self.goal is None
            if unsure and method.ended(oracle, "", "").status is Status.CONVERGED:
                method.status = Status.CONVERGED  # the budget was just enough

    def _approach(self, single: Objective, starts: list[Tensor]) -> EngineOracle | None:
        """A rough run in float32, if the loss is finite there. Half of the iterations are left for what follows."""
        oracle = self._oracle(single)
        if not (first := _lowest(oracle, [start.float() for start in starts])).finite:
            return None
        self._start(oracle, first, self.goal or Goal()).learnt.pairs = self.pairs
        self.solver.run(oracle, self.max_iter // 2, self.announce)
        return oracle

    def _oracle(self, engine: Objective) -> EngineOracle:
        eps = torch.finfo(engine.ridge.dtype).eps
        kind = EngineOracle if engine.l1 is None else partial(BoxOracle, constraints=Constraints(None, engine.l1))
        return kind(engine, self.solver.counts, eps, eps, convex=True)

    def _start(self, oracle: EngineOracle, first: Point, goal: Goal | None) -> Method:
        solver, engine, settings = self.solver, oracle.engine, Settings(tolerance_grad=self.tol)
        assert isinstance(engine, Objective)
        constraints = oracle.constraints if isinstance(oracle, BoxOracle) else None
        solver.start(DefaultMethod, settings, first, counted=False, constraints=constraints)
        if goal is not None:
            rough = RoughDefault(settings, first) if constraints is None else RoughBounded(settings, first, constraints)
            solver.method, rough.goal, rough.sequence.certified = rough, goal, False
        solver.preconditioner = self.preconditioner
        solver.next_audit = sys.maxsize  # an audit looks for faults of a closure
        summary = Summary(DEFAULT_MEMORY_BUDGET)
        summary.add(engine, through_closure=False)
        source = lambda point, visit: visit(engine, point)
        oracle.take_structure(summary, source, self.preconditioner, first, precondition=True)
        assert oracle.preconditioning is not None
        oracle.preconditioning.damping = DAMPING_DOUBLE  # a factor that is built in float32 goes on to serve in float64
        return self._method

    @property
    def _method(self) -> Method:
        assert self.solver.method is not None
        return self.solver.method


def without_autocast(kind: str) -> contextlib.AbstractContextManager[Any]:
    on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)  # type: ignore[attr-defined]
    return torch.autocast(kind, enabled=False) if on else contextlib.nullcontext()


def _lowest(oracle: EngineOracle, starts: list[Tensor]) -> Point:
    return min(map(oracle.evaluate, starts), key=lambda point: (not point.finite, point.loss))


def has_no_minimum(solver: Solver) -> bool:
    return solver.method is not None and solver.method.reason == Finding.NO_MINIMUM.value
