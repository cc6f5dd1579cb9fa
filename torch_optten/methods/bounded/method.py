"""The method for bounds and L1 penalties. It is this project's own; docs/constraints.md describes it.

Proximal Newton steps find the face of the minimum, and the default method's shortcuts finish on that face. The run has
converged when their stop says so, and the gradient pulls no held coordinate off its bound or kink.
"""

import contextlib
import dataclasses
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from ...constraints import Box, ConstrainedOracle, Constraints
from ...protocol import Oracle, OutOfEvaluations, Point, norm
from .. import ahpe
from ..ahpe import AHPEState
from ..base import Iteration, Method, Settings, Status
from ..default.stop import NO_STEP, UNSETTLED
from ..default.trial import Outcome
from ..no_minimum import SEPARATED
from ..rounding import LOSS_UNITS, loss_noise
from ..stopping import at_minimum
from .approach import ApproachMemory, approach, reference_loss
from .settle import OTHER_KINK, kinks_hold, pull_outside, shortcut_on, snapped

PRESSING = 3.0  # a pull on the held coordinates this many times that on the free ones calls for another face
SHORTCUTS_IN_A_ROW = 10  # then proximal steps have a turn: only they can follow a flat slope all the way to a kink
MAX_IDLE = 30  # changes of face that gain nothing, before a run ends


@dataclass
class BoundedMemory(ApproachMemory):
    low: Tensor | None = None  # with `l1`, the problem's constraints, so that a change of them is seen
    high: Tensor | None = None
    settling: bool = False  # the face seems to be found
    pulled: bool = False  # its minimum was, but the gradient pulled on held coordinates, so they join it
    shortcuts: int = 0
    face: dict[str, Any] = field(default_factory=dict)  # what the shortcuts on it have learnt


class BoundedMethod(Method):
    memory: BoundedMemory

    def __init__(self, settings: Settings, start: Point, constraints: Constraints | None = None) -> None:
        """Without `constraints`, they come with a stored memory."""
        super().__init__(settings, start)
        if constraints is not None:
            self.memory.low, self.memory.high, self.memory.l1 = constraints.vectors()
        self._reduced: tuple[Tensor, Point] | None = None  # the latest gradient, and its point of least norm

    def new_memory(self) -> BoundedMemory:
        old = getattr(self, "memory", None)
        return BoundedMemory() if old is None else BoundedMemory(low=old.low, high=old.high, l1=old.l1)

    @property
    def constraints(self) -> Constraints:
        memory = self.memory
        return Constraints(
            None if memory.low is None or memory.high is None else Box(memory.low, memory.high), memory.l1
        )

    def stationarity(self, point: Point) -> Point:
        if self._reduced is None or self._reduced[0] is not point.grad:
            self._reduced = (point.grad, self.constraints.reduced(point))
        return self._reduced[1]

    def iterate(self, oracle: Oracle) -> Iteration:
        oracle, memory, point = cast(ConstrainedOracle, oracle), self.memory, self.state.x_f
        before, kind, outcome, recent = oracle.work, "proximal", Outcome(point), False
        for _ in range(MAX_IDLE):
            here, gained = outcome.point, outcome.decrease
            if memory.settling:
                with contextlib.suppress(OutOfEvaluations) if recent else contextlib.nullcontext():
                    kind, outcome = "shortcut", self._settle(oracle, here, gained, recent)
                recent = False
            else:
                reduced, sequence = self.stationarity(here), self.sequence
                found = approach(oracle, here, reduced, memory, sequence.k, sequence.progress)
                kind, outcome = (
                    "proximal",
                    Outcome(found.point, decrease=found.decrease, noise=loss_noise(oracle, here)),
                )
                memory.pulled &= memory.idle > 0
                memory.settling, recent = found.arrived, found.finished and not self.settings.tolerance_grad
            if not recent and (outcome.point is not point or outcome.status is not Status.RUNNING):
                break
        memory.count(oracle.work - before, outcome.decrease)
        self.sequence.certified &= not outcome.indefinite
        status, reason = outcome.status, outcome.reason
        if status is Status.RUNNING and (outcome.point is point or memory.idle >= MAX_IDLE):
            status, reason = Status.STALLED, UNSETTLED if oracle.convex else NO_STEP
        return self._with_tolerance(Iteration(self._absorb(oracle, outcome), kind, status, reason, outcome.decrease))

    def ended(self, oracle: Oracle, kind: str, reason: str) -> Iteration:
        oracle, point, sequence = cast(ConstrainedOracle, oracle), self.state.x_f, self.sequence
        face = self.constraints.face(point.x, point.grad)
        smooth, start = oracle.on_face(point, face, self.memory.allowance)
        solved = not len(face.free) or at_minimum(smooth, start, max(sequence.progress, 0.0), sequence.x0[face.free])
        if solved and kinks_hold(oracle, point):
            return Iteration(self.state, kind, Status.CONVERGED, "Newton's decrement is at rounding level")
        return Iteration(self.state, kind, Status.STALLED, reason)

    def _settle(self, oracle: ConstrainedOracle, point: Point, gained: float, recent: bool) -> Outcome:
        """A shortcut on the face of `point`, which this iteration has `gained` so much to reach.

        Its verdict stands only if the face does.
        """
        memory, constraints, tolerance = self.memory, self.constraints, self.settings.tolerance_change or 0.0
        face = constraints.face(point.x, point.grad if memory.pulled else None)
        sequence = dataclasses.replace(self.sequence, progress=self.sequence.progress + gained)
        outcome = shortcut_on(oracle, point, face, memory.face, sequence, memory.allowance, tolerance, recent)
        memory.idle_gain += outcome.decrease
        end, outcome = outcome.point, outcome._replace(decrease=outcome.decrease + gained)
        if outcome.reason == SEPARATED:
            return outcome
        residual, inside = self.stationarity(end).grad, constraints.inside(end.x)
        pull = pull_outside(oracle, residual.masked_fill(inside, 0.0), face)
        pressing = pull > PRESSING * norm(residual * inside)
        running = outcome._replace(status=Status.RUNNING, reason="")
        if outcome.status is not Status.CONVERGED:
            same = not pressing and torch.equal(inside, constraints.inside(point.x))
            memory.shortcuts += 1
            memory.settling, memory.pulled = same and memory.shortcuts % SHORTCUTS_IN_A_ROW > 0, same and memory.pulled
            return outcome if same else running
        if bool((constraints.inside(point.x) & ~inside).any()):  # the last step was cut short
            memory.idle, memory.settling = memory.idle + 1, False
            return running
        if pull:
            memory.idle, memory.settling, memory.pulled = memory.idle + 1, memory.pulled or not pressing, True
            return running
        if not kinks_hold(oracle, end):
            return outcome._replace(status=Status.STALLED, reason=OTHER_KINK)
        return outcome._replace(point=snapped(oracle, end, face, reference_loss(end, sequence.progress)))

    def _absorb(self, oracle: Oracle, outcome: Outcome) -> AHPEState:
        """Steps 1 and 2 of the default method need only a subgradient, so `gap_bound` stays true."""
        old, new = self.state, outcome.point
        if new is old.x_f:
            return old
        credit = max(old.x_f.loss - new.loss - outcome.noise, 0.0)
        if not (credit > 0 and self.sequence.certified and oracle.consistent):
            return old._replace(x_f=new)
        state = AHPEState(old.x, new, old.beta, old.slack + old.beta * credit)
        distance = norm(new.x - self.sequence.x0)
        noise = LOSS_UNITS * oracle.eps * (abs(new.loss) + credit)
        ceiling = distance * distance / (2 * noise) if noise > 0 else 0.0
        if state.beta == 0:
            state = ahpe.absorb(state, self.stationarity(old.x_f), credit, ceiling)
        return ahpe.absorb(state, self.stationarity(new), 0.0, ceiling - state.beta)

    def _with_tolerance(self, done: Iteration) -> Iteration:
        """A positive `tolerance_grad` below the default stop keeps the run going for as long as the gradient falls."""
        tolerance = self.settings.tolerance_grad
        if done.status is not Status.CONVERGED or not tolerance:
            return done
        old, new = self.stationarity(self.state.x_f), self.stationarity(done.state.x_f)
        falling = new.grad_norm < old.grad_norm / 2 and new.grad.abs().max().item() > tolerance
        return done._replace(status=Status.RUNNING, reason="") if falling else done
