"""The method for bounds and L1 penalties. It is this project's own; docs/constraints.md describes it.

Proximal Newton steps find the face of the minimum, and the default method's shortcuts finish on that face. The run has
converged when their stop says so, and the gradient pulls no held coordinate off its bound or kink.
"""

from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from ...constraints import Box, ConstrainedOracle, Constraints, Face
from ...protocol import Oracle, Point, norm
from ...subproblem.limited_memory import Pairs
from .. import ahpe
from ..ahpe import AHPEState
from ..base import Iteration, Method, Settings, Status
from ..default.stop import NO_STEP, UNSETTLED
from ..default.trial import Outcome
from ..line_search import VISIBLE
from ..no_minimum import SEPARATED
from ..rounding import LOSS_UNITS, loss_noise
from ..stopping import at_minimum
from .models import DiagonalModel, MatrixModel
from .proximal import Descent, Subspace, descend
from .settle import OTHER_KINK, kinks_hold, shortcut_on, snapped
from .working_set import working_set

FIRST_ALLOWANCE, SPENT_SHARE = 40.0, 0.5  # products that a step with a matrix may cost: these, and this share of all
MAX_DOUBLINGS = 5
FIRST_BURST, MOST_BURST = 5, 30  # steps with one diagonal model; each iteration takes one more
ESTIMATE_STEPS, MOST_REUSE = 3, 8  # steps with one matrix: at least so many if it is an estimate, and at most so many
SCALING_SPACING = 50  # gradients at least, between two probes of the scales of a loss without structure
NEAR = 1e-4  # a step on a steady face that gains this share of the loss is near the end
STEADY = 10  # and so many steps without a matrix on one face have found it
PATIENCE = 4  # steps that the loss cannot resolve, and that change the face, before a shortcut is tried all the same
MAX_IDLE, CRAWL = 30, 1e-9  # changes of face that gain less than this share of the loss, before a run ends


@dataclass
class BoundedMemory(Pairs):
    low: Tensor | None = None  # the problem's constraints, so that a change of them is seen
    high: Tensor | None = None
    l1: Tensor | None = None
    settling: bool = False  # the face seems to be found
    face: dict[str, Any] = field(default_factory=dict)  # what the shortcuts on it have learnt
    spent: float = 0.0  # gradients and products so far
    scale: Tensor | None = None  # of the coordinates, from products
    next_scaling: float = 0.0
    idle: int = 0
    idle_gain: float = 0.0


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
        before, kind, outcome = oracle.work, "proximal", Outcome(point)
        for _ in range(MAX_IDLE):
            if memory.settling:
                kind, outcome = "shortcut", self._settle(oracle, point)
            else:
                kind, outcome = "proximal", self._descend(oracle, point)
            if outcome.point is not point or outcome.status is not Status.RUNNING:
                break
        memory.spent += oracle.work - before
        self.sequence.certified &= not outcome.indefinite
        status, reason = outcome.status, outcome.reason
        if status is Status.RUNNING and (outcome.point is point or memory.idle >= MAX_IDLE):
            status, reason = Status.STALLED, UNSETTLED if oracle.convex else NO_STEP
        return self._with_tolerance(Iteration(self._absorb(oracle, outcome), kind, status, reason, outcome.decrease))

    def ended(self, oracle: Oracle, kind: str, reason: str) -> Iteration:
        oracle, point, sequence = cast(ConstrainedOracle, oracle), self.state.x_f, self.sequence
        face = self.constraints.face(point.x, point.grad)
        smooth, start = oracle.on_face(point, face, self._allowance)
        solved = not len(face.free) or at_minimum(smooth, start, max(sequence.progress, 0.0), sequence.x0[face.free])
        if solved and kinks_hold(oracle, point):
            return Iteration(self.state, kind, Status.CONVERGED, "Newton's decrement is at rounding level")
        return Iteration(self.state, kind, Status.STALLED, reason)

    @property
    def _allowance(self) -> float:
        """It doubles with each idle iteration, since the cheaper models have then had their turn."""
        return (FIRST_ALLOWANCE + SPENT_SHARE * self.memory.spent) * 2 ** min(self.memory.idle, MAX_DOUBLINGS)

    def _descend(self, oracle: ConstrainedOracle, point: Point) -> Outcome:
        """Proximal steps with one model: a matrix on the working set if that is affordable, and else a diagonal."""
        memory, constraints, reduced = self.memory, self.constraints, self.stationarity(point)
        found, steady = Descent(point), 1
        if reduced.grad_norm > 0:
            index = working_set(constraints, point, reduced.grad)
            if not oracle.convex:  # a hook may freeze a coordinate by zeroing its gradient
                index = index[point.grad[index] != 0]
            matrix = oracle.submatrix(point, index, self._allowance)
            if matrix is None:
                found, steady = self._with_diagonal(oracle, point, reduced), STEADY
            else:
                space = Subspace(oracle, index, constraints.take(index))
                model = MatrixModel(
                    matrix, space.constraints, _least_curvature(point.x, reduced.grad[index]), oracle.eps
                )
                steps = min(MOST_REUSE, 1 + int(matrix.price / (2 * (2 + matrix.factor_price))))
                steps = steps if matrix.exact else max(steps, ESTIMATE_STEPS)
                found = descend(space, point, model, Pairs(), steps, matrix.exact)
        size = max(abs(found.point.loss), self.sequence.progress + found.decrease)
        noise = loss_noise(oracle, point)
        unresolved = found.latest <= noise
        near = found.steady >= (1 if unresolved else steady) and found.latest <= NEAR * size
        memory.settling = near or not found.latest or (unresolved and memory.idle % PATIENCE == PATIENCE - 1)
        memory.idle, memory.idle_gain = memory.idle + 1, memory.idle_gain + found.decrease
        if memory.idle_gain > max(CRAWL * min(size, abs(point.loss)), VISIBLE * noise):
            memory.idle, memory.idle_gain = 0, 0.0
        return Outcome(found.point, decrease=found.decrease, noise=noise)

    def _with_diagonal(self, oracle: ConstrainedOracle, point: Point, reduced: Point) -> Descent:
        memory, diagonal = self.memory, oracle.diagonal(point)
        if diagonal is None and (memory.spent >= memory.next_scaling or memory.idle):
            memory.next_scaling = 2 * memory.spent + SCALING_SPACING
            if (scale := oracle.expand(point).equilibrate(memory.scale)) is not None:
                memory.forget_pairs()
                memory.scale = scale
        if diagonal is None and memory.scale is not None:
            diagonal = memory.scale**-2
        elif diagonal is None:
            diagonal = torch.ones_like(point.x)
            if not memory.added:  # the first step is one whose slope would use up a tenth of the loss
                memory.gamma = (abs(point.loss) or reduced.grad_norm) / 10 / reduced.grad_norm / reduced.grad_norm
        usable = (diagonal > 0) & diagonal.isfinite() & diagonal.reciprocal().isfinite()
        diagonal = torch.where(usable, diagonal, _least_curvature(point.x, reduced.grad))
        steps = min(FIRST_BURST + self.sequence.k, MOST_BURST)
        model, space = DiagonalModel(diagonal, self.constraints), Subspace(oracle, None, self.constraints)
        return descend(space, point, model, memory, steps, exact=False)

    def _settle(self, oracle: ConstrainedOracle, point: Point) -> Outcome:
        """A shortcut on the face of `point`. Its verdict stands only if the face does."""
        memory, constraints = self.memory, self.constraints
        face, tolerance = constraints.face(point.x, point.grad), self.settings.tolerance_change or 0.0
        outcome = shortcut_on(oracle, point, face, memory.face, self.sequence, self._allowance, tolerance)
        end = outcome.point
        after = face if end is point else constraints.face(end.x, end.grad)
        running = outcome._replace(status=Status.RUNNING, reason="")
        if outcome.status is Status.CONVERGED:
            if not _contains(face, after):
                memory.idle += 1
                return running
            if not kinks_hold(oracle, end):
                return outcome._replace(status=Status.STALLED, reason=OTHER_KINK)
            return outcome._replace(point=snapped(oracle, end, after, max(abs(end.loss), self.sequence.progress)))
        memory.idle_gain += outcome.decrease
        if not face.same_as(after) and outcome.reason != SEPARATED:
            memory.settling = False
            return running
        return outcome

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
        ceiling = distance * distance / (2 * LOSS_UNITS * oracle.eps * (abs(new.loss) + credit))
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


def _least_curvature(x: Tensor, residual: Tensor) -> Tensor:
    """For a coordinate that shows none: that which moves it by the size of the largest parameter."""
    least = residual.abs().div_(max(x.abs().max().item(), 1.0))
    return least.masked_fill_(least < torch.finfo(x.dtype).tiny ** 0.5, 1.0)


def _contains(face: Face, other: Face) -> bool:
    if face.same_as(other) or not len(other.free):
        return True
    places = torch.searchsorted(face.free, other.free).clamp_(max=len(face.free) - 1)
    return len(face.free) > 0 and other.same_as(face._replace(free=face.free[places], slope=face.slope[places]))
