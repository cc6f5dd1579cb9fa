"""The method for bounds and L1 penalties. It is this project's own; docs/constraints.md describes it.

Each iteration chooses a working set, builds a model on it, and takes proximal steps with that model. Once they have
gone as far as they should, the verdict and Newton's steps on the face finish the run.
"""

import contextlib
from dataclasses import dataclass, field
from typing import cast

import torch
from torch import Tensor

from ...constraints import Box, ConstrainedOracle, Constraints
from ...protocol import Oracle, OutOfEvaluations, Point
from ...subproblem.limited_memory import Pairs
from ..base import Iteration, Method, Settings, Status
from ..certificate import absorbed
from ..ending import Ending, Outcome, after_verdict, from_far_start, levels
from ..path import PenaltyPath
from ..quasi_newton import ENOUGH, descend
from ..verdict.finding import Finding
from ..verdict.no_minimum import FADED
from .face import judge_face, kinks_hold
from .proximal import ProximalSteps
from .working_set import working_set

FAST = 0.1  # a matrix is kept for as long as each step expects at most this share of the one before
ALL_HELD = "every parameter is held by a bound or by its L1 penalty"
OTHER_KINK = "the loss's kinks at zero are weaker than the L1 penalty that was read from the closure"


@dataclass
class Sides:
    """The problem's constraints, so that a change of them is seen."""

    low: Tensor | None = None
    high: Tensor | None = None
    l1: Tensor | None = None


@dataclass
class ProximalState:
    pairs: Pairs = field(default_factory=Pairs)
    ending: Ending = field(default_factory=Ending)
    work: int = 0  # of the latest iteration
    path: PenaltyPath = field(default_factory=PenaltyPath)
    same_face: bool = False  # Newton's latest step stayed on its face, and nothing pulls on the others
    index: Tensor | None = None  # the coordinates that the pairs have, in ascending order; None is all

    def move_pairs(self, index: Tensor | None, size: int) -> None:
        """To other coordinates. A step moved none outside its working set."""
        old, self.index = self.index, index
        if old is not index and self.pairs.steps is not None:
            every = torch.arange(size, device=self.pairs.steps.device) if old is None or index is None else old
            old, new = (every if given is None else given for given in (old, index))
            places = torch.searchsorted(old, new).clamp_(max=len(old) - 1)
            self.pairs.take(places, old[places] == new)


class BoundedMethod(Method):
    memory: Sides
    learnt: ProximalState
    kind_of_memory, kind_of_learnt = Sides, ProximalState

    def __init__(self, settings: Settings, start: Point, constraints: Constraints | None = None) -> None:
        """Without `constraints`, they come with a stored memory."""
        super().__init__(settings, start)
        self.memory = Sides() if constraints is None else Sides(*constraints.vectors())

    @property
    def constraints(self) -> Constraints:
        low, high = self.memory.low, self.memory.high
        return Constraints(None if low is None or high is None else Box(low, high), self.memory.l1)

    def stationarity(self, point: Point) -> Point:
        return self.constraints.reduced(point)

    def iterate(self, oracle: Oracle) -> Iteration:
        oracle, point, before, kind = cast(ConstrainedOracle, oracle), self.state.x_f, oracle.work, "proximal"
        outcome, near = None, False
        if self.sequence.k == 0:
            outcome = self.learnt.path.first_step(oracle, point, self.memory.l1) or from_far_start(oracle, point)
        if outcome is None and self.learnt.ending.near and self.learnt.same_face:
            outcome = Outcome(point)
        elif outcome is None:
            self.learnt.same_face = False
            end, near = self._proximal_steps(oracle, point)
            outcome = Outcome(end, point.loss - end.loss)
        if near or outcome.point is point or self.learnt.ending.near:
            with contextlib.suppress(OutOfEvaluations) if outcome.point is not point else contextlib.nullcontext():
                kind, outcome = "shortcut", self._on_face(oracle, outcome)
        else:
            self.learnt.ending.count(oracle, outcome.point, near=False)
        oracle.forget_model()
        self.learnt.work = oracle.work - before
        self.sequence.certified &= not outcome.indefinite
        state = absorbed(self, oracle, outcome.point)
        return self.with_tolerance(Iteration(state, kind, outcome.status, outcome.reason, outcome.decrease))

    def finding(self, oracle: Oracle, point: Point) -> Finding:
        found = judge_face(cast(ConstrainedOracle, oracle), point)
        finding = Finding.MINIMUM if found is None else found.verdict.finding
        return finding if kinks_hold(cast(ConstrainedOracle, oracle), point) else Finding.KINK

    def _proximal_steps(self, oracle: ConstrainedOracle, point: Point) -> tuple[Point, bool]:
        """Their end, and whether they have gone as far as they should."""
        constraints, pairs, reduced = self.constraints, self.learnt.pairs, self.stationarity(point)
        if reduced.grad_norm == 0:
            return point, True
        index, complete = working_set(constraints, point, reduced.grad)
        if not oracle.convex and not bool(point.grad.all()):  # a hook may freeze a coordinate by zeroing its gradient
            index = index[point.grad[index] != 0]
        model = oracle.model(point, index, self.learnt.work)
        confined = model.is_matrix or constraints.l1 is not None  # else a diagonal moves all the coordinates
        moved = index if confined and len(index) < len(point.x) else None
        if model.whole:
            pairs.forget_pairs()
        self.learnt.move_pairs(moved, len(point.x))
        part, start = (oracle, point) if moved is None else oracle.on_working_set(point, moved)
        if moved is not None and isinstance(model.curvature, Tensor):
            model = model._replace(curvature=model.curvature[moved])
        steps = ProximalSteps(part, start, model, pairs)
        least = levels(oracle, point, self.sequence, False, self._least_gain())  # slow steps call for a new matrix
        most = model.lifetime if complete else 2
        fast = FAST * (complete and model.whole and self.settings.tolerance_grad is None)
        end, near = descend(part, start, pairs, steps.propose, least, most, ENOUGH**2, fast)
        end = end if moved is None else end.memo
        near |= (
            self.learnt.ending.is_slow(gain := point.loss - end.loss)
            and model.whole
            and gain < FADED**2 * abs(end.loss)
        )
        left_out = constraints.residual(end.x, end.grad).index_fill(0, index, 0.0)
        return end, near and not (confined and bool(left_out.any()) and end is not point)

    def _least_gain(self) -> float | None:
        """That a proximal step is taken for, beyond rounding."""
        return self.settings.tolerance_change

    def _on_face(self, oracle: ConstrainedOracle, reached: Outcome) -> Outcome:
        """The verdict at the point that this iteration has `reached`, and Newton's step from there."""
        outcome = reached._replace(status=Status.CONVERGED, reason=ALL_HELD)
        if (found := judge_face(oracle, reached.point)) is not None:
            outcome = after_verdict(*found, self.learnt.ending, self.sequence, reached.decrease)
            end, pulls = outcome.point.memo, self.stationarity(outcome.point.memo).grad
            self.learnt.same_face = not (outcome.point.edited or bool(pulls[~self.constraints.inside(end.x)].any()))
            outcome = outcome._replace(point=end)
        if outcome.status is Status.CONVERGED and not kinks_hold(oracle, outcome.point):
            return outcome._replace(status=Status.STALLED, reason=OTHER_KINK)
        return outcome
