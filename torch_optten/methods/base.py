"""What every method shares: its settings, its state, and the bookkeeping of a sequence."""

import abc
import contextlib
import enum
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..constraints import Constraints
from ..protocol import Oracle, OutOfEvaluations, Point, Preconditioner
from .paper.ahpe import AHPEState
from .rounding import loss_noise
from .verdict.finding import Finding
from .verdict.judge import judge
from .verdict.no_minimum import FADED, falls_without_bound
from .verdict.not_convex import below_saddle

FLAT = 10.0  # a gradient this many roots of a rounding unit below the first is worth a verdict
TEST_SPACING = 8  # a failed test waits an eighth more iterations, so that tests stay a small share of the work
FAR = 1e15  # a run that has gone this many times further out than it began may have a loss without a bound


class Status(enum.Enum):
    """Where a run stands."""

    RUNNING = "running"
    CONVERGED = "converged"
    STALLED = "stalled"
    UNBOUNDED = "unbounded"


@dataclass(frozen=True)
class Settings:
    """The paper's parameters, and the user's tolerances. None means not given."""

    order: int = 2
    lipschitz: float | None = None
    radius: float | None = None
    M: float | None = None
    sigma: float = 0.5
    eta: float | None = None
    tolerance_grad: float | None = None
    tolerance_change: float | None = None


class Iteration(NamedTuple):
    """The result of one outer iteration. `state` is the old state itself if nothing could be done."""

    state: AHPEState
    kind: str
    status: Status = Status.RUNNING
    reason: str = ""
    decrease: float | None = None  # where the method knows it better than the losses do
    M: float = 0.0
    schedule: float = 0.0
    inner_iterations: int = 0


@dataclass
class Sequence:
    """What is known of the run since its latest start."""

    x0: Tensor
    start_loss: float
    start_grad_norm: float
    k: int = 0  # outer iterations done
    progress: float = 0.0  # f(x0) - f(x_f)
    certified: bool = True  # nothing seen contradicts the assumptions behind the bound on the gap
    next_test: int = 0  # the first k at which the verdict may be asked for again


class Method(abc.ABC):
    """An outer loop. `iterate` proposes and `commit` adopts, so an exception leaves the state whole.

    Two dataclasses hold whatever else decides the next iterate. The `memory` is part of the method's definition. What
    it has `learnt` only makes it faster, and may be dropped.
    """

    kind_of_memory: ClassVar[type[Any]] = type(None)
    kind_of_learnt: ClassVar[type[Any]] = type(None)

    def __init__(self, settings: Settings, start: Point) -> None:
        self.settings = settings
        self.state = AHPEState(start.x, start)
        self.sequence = Sequence(start.x, start.loss, start.grad_norm)
        self.status, self.reason = Status.RUNNING, ""
        self.memory: Any = self.kind_of_memory()
        self.learnt: Any = self.kind_of_learnt()

    @property
    def constraints(self) -> Constraints | None:
        return None

    def stationarity(self, point: Point) -> Point:
        """The point with a gradient that vanishes at the minimum."""
        return point

    @property
    def duality_gap(self) -> float:
        return math.inf

    @property
    def is_near(self) -> bool:
        """Whether the next iteration asks for the verdict."""
        return self.learnt is not None and bool(self.learnt.ending.near)

    def changed_little(self, old: Point) -> bool:
        """LBFGS's rule, from the `old` x_f. It ends the step and claims nothing."""
        new, tolerance = self.state.x_f, self.settings.tolerance_change
        if tolerance is None:
            return False
        return abs(new.loss - old.loss) < tolerance or (new.x - old.x).abs().max().item() <= tolerance

    @abc.abstractmethod
    def iterate(self, oracle: Oracle) -> Iteration: ...

    @staticmethod
    def bound(beta: float, radius: float, order: int) -> float:
        """The bound on f(x_f) - f* that a positive beta proves."""
        return radius * radius / (2 * beta)

    def commit(self, oracle: Oracle, iteration: Iteration) -> None:
        old, new, sequence = self.state, iteration.state, self.sequence
        status, reason = iteration.status, iteration.reason
        sequence.certified &= oracle.consistent and not new.x_f.edited
        if new is not old:
            sequence.k += 1
            sequence.progress += old.x_f.loss - new.x_f.loss if iteration.decrease is None else iteration.decrease
        if status is Status.STALLED or (new.x_f.loss < 0 and _far_out(new.x_f, sequence.x0)):
            with contextlib.suppress(OutOfEvaluations):
                if falls_without_bound(oracle, new.x_f):
                    status, reason, sequence.certified = Status.UNBOUNDED, "the loss falls without bound", False
        self.state, self.status, self.reason = new, status, reason

    def finding(self, oracle: Oracle, point: Point) -> Finding:
        """The verdict, for a method that has not asked for it in its own steps. It costs one oracle call."""
        return judge(oracle, point).finding

    def ended(self, oracle: Oracle, kind: str, reason: str) -> Iteration:
        """The method can go no further from here: at the minimum, or stalled. `reason` is its own."""
        finding = self.finding(oracle, self.state.x_f)
        status = Status.CONVERGED if finding is Finding.MINIMUM else Status.STALLED
        return Iteration(self.state, kind, status, reason if reason and finding is Finding.NOT_YET else finding.value)

    def is_level(self, oracle: Oracle, old: Point, new: Point) -> tuple[bool, bool]:
        """Two signs that a verdict is worth its cost: a flat gradient, and a step that the loss cannot see."""
        sequence = self.sequence
        flat = self.stationarity(new).grad_norm <= FLAT * math.sqrt(oracle.eps) * sequence.start_grad_norm
        noise = max(loss_noise(oracle, new), oracle.eps**2 * (sequence.start_loss - new.loss))
        return flat, abs(old.loss - new.loss) <= noise

    def tested(self, oracle: Oracle, iteration: Iteration) -> Iteration:
        """Mark an iteration as converged if it is."""
        sequence, point = self.sequence, iteration.state.x_f
        if sequence.k < sequence.next_test or not all(self.is_level(oracle, self.state.x_f, point)):
            return iteration
        sequence.next_test = sequence.k + 1 + sequence.k // TEST_SPACING
        if self.finding(oracle, point) is not Finding.MINIMUM:
            return iteration
        return iteration._replace(status=Status.CONVERGED, reason=Finding.MINIMUM.value)

    def meets_tolerance_grad(self, oracle: Oracle) -> bool:
        """The user's own test. It does not hold at a saddle that has a clearly lower point beside it."""
        point, tolerance = self.state.x_f, self.settings.tolerance_grad
        if tolerance is None or self.stationarity(point).grad.abs().max().item() > tolerance:
            return False
        lower = None if oracle.convex else below_saddle(oracle, oracle.expand(point), Preconditioner())
        return lower is None or point.loss - lower.loss <= FADED * abs(point.loss)

    def with_tolerance(self, done: Iteration) -> Iteration:
        """A positive `tolerance_grad` below the default stop keeps the run going for as long as the gradient falls."""
        tolerance = self.settings.tolerance_grad
        if done.status is not Status.CONVERGED or not tolerance:
            return done
        old, new = self.stationarity(self.state.x_f), self.stationarity(done.state.x_f)
        falling = new.grad_norm < old.grad_norm / 2 and new.grad.abs().max().item() > tolerance
        return done._replace(status=Status.RUNNING, reason="") if falling else done


def _far_out(point: Point, start: Tensor) -> bool:
    """Or so low that the squares of its slopes are about to overflow."""
    too_low = point.loss < -math.sqrt(torch.finfo(start.dtype).max)
    return too_low or point.x.abs().max().item() > FAR * max(1.0, start.abs().max().item())


def point_at(oracle: Oracle, state: AHPEState, x_g: Tensor) -> Point:
    """f at x_g. Until beta is positive and while x is x_f, that is x_f, which is known."""
    return state.x_f if x_g.equal(state.x_f.x) else oracle.evaluate(x_g)
