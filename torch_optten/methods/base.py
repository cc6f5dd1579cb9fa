"""What every method shares: its settings, its state, and the bookkeeping of a sequence."""

import abc
import contextlib
import enum
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..constraints import Constraints
from ..protocol import Oracle, OutOfEvaluations, Point, norm
from .ahpe import AHPEState
from .no_minimum import falls_on, still_falling
from .rounding import loss_noise
from .stopping import at_minimum, looks_unbounded, overflowing

FLAT = 10.0  # a gradient this many roots of a rounding unit below the first is worth a test for convergence
TEST_SPACING = 8  # a failed test waits an eighth more iterations, so that tests stay a small share of the work
SCALE_POWER = 0.8  # keeps a loss's scale far enough below overflow that a fall past it can be seen
UNBOUNDED = "the loss falls without bound"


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
    loss_scale: float = 0.0
    x_scale: float = 0.0
    certified: bool = True  # nothing seen contradicts the assumptions behind the bound on the gap
    next_test: int = 0  # the first k at which `at_minimum` may be asked again


class Method(abc.ABC):
    """An outer loop. `iterate` proposes and `commit` adopts, so an exception leaves the state whole."""

    def __init__(self, settings: Settings, start: Point) -> None:
        self.settings = settings
        self.state = AHPEState(start.x, start)
        self.sequence = Sequence(start.x, start.loss, start.grad_norm)
        self.status, self.reason = Status.RUNNING, ""
        self.memory: Any = self.new_memory()

    def new_memory(self) -> Any:
        """A dataclass of whatever else decides the next iterate: Python numbers and tensors."""
        return None

    @property
    def constraints(self) -> Constraints | None:
        return None

    def stationarity(self, point: Point) -> Point:
        """The point with a gradient that vanishes at the minimum."""
        return point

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
            if sequence.x_scale == 0:
                sequence.loss_scale = max(
                    abs(sequence.start_loss), min(sequence.progress, overflowing(new.x) ** SCALE_POWER)
                )
                sequence.x_scale = max(1.0, norm(sequence.x0), norm(new.x_f.x - sequence.x0))
            if looks_unbounded(new.x_f, sequence.x0, sequence.loss_scale, sequence.progress, sequence.x_scale):
                status, reason, sequence.certified = Status.UNBOUNDED, UNBOUNDED, False
        reduced = self.stationarity(new.x_f)
        if status is not Status.UNBOUNDED and still_falling(oracle, reduced, sequence.x0, sequence.progress):
            if status is Status.CONVERGED:  # the loss is so low that its rounding hides the slope
                status, reason = Status.STALLED, "the loss is still falling, but by less than its rounding"
            with contextlib.suppress(OutOfEvaluations):
                if falls_on(oracle, new.x_f, sequence.x0, sequence.progress, status is Status.STALLED):
                    status, reason, sequence.certified = Status.UNBOUNDED, UNBOUNDED, False
        self.state, self.status, self.reason = new, status, reason

    def ended(self, oracle: Oracle, kind: str, reason: str) -> Iteration:
        """The method can go no further from here: at the minimum, or stalled for `reason`."""
        if at_minimum(oracle, self.state.x_f, max(self.sequence.progress, 0.0), self.sequence.x0):
            return Iteration(self.state, kind, Status.CONVERGED, "Newton's decrement is at rounding level")
        return Iteration(self.state, kind, Status.STALLED, reason)

    def tested(self, oracle: Oracle, iteration: Iteration) -> Iteration:
        """Mark an iteration as converged if it is. The test costs an oracle call, so it waits for rounding level."""
        sequence, point = self.sequence, iteration.state.x_f
        progress = max(sequence.start_loss - point.loss, 0.0)
        noise = max(loss_noise(oracle, point), oracle.eps**2 * progress)
        flat = point.grad_norm <= FLAT * math.sqrt(oracle.eps) * sequence.start_grad_norm
        if not flat or abs(self.state.x_f.loss - point.loss) > noise or sequence.k < sequence.next_test:
            return iteration
        sequence.next_test = sequence.k + 1 + sequence.k // TEST_SPACING
        if not at_minimum(oracle, point, progress, sequence.x0):
            return iteration
        return iteration._replace(status=Status.CONVERGED, reason="Newton's decrement is at rounding level")


def point_at(oracle: Oracle, state: AHPEState, x_g: Tensor) -> Point:
    """f at x_g. Until beta is positive and while x is x_f, that is x_f, which is known."""
    return state.x_f if x_g.equal(state.x_f.x) else oracle.evaluate(x_g)
