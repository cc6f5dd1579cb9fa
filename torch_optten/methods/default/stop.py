"""How the default method ends: at the minimum, or because its steps have stopped paying."""

import math
from dataclasses import dataclass

from ...protocol import Point
from ..accuracy import barely_curved, beyond_rounding, gradient_cancels, hidden_descent, step_is_small, typical_size
from ..base import Status
from ..no_minimum import SEPARATED, Probe, follow_fading, looks_separated, scale_up
from ..rounding import vanished
from ..stopping import curvature_holds
from .plateau import on_plateau
from .saddle import escape_saddle
from .trial import Origin, Outcome, Trial

MAX_IDLE = 8  # iterations that move neither the loss nor the decrement before a run ends
FALLING = 0.8  # a decrement below this share of the least so far is progress
VANISHED_UNITS, VANISHED_GAIN = 32.0, 0.1  # a loss down to the rounding of its terms must fall by a tenth to count
# A run crawls, as along a kink, if a window of iterations gains these shares of the least decrement and of the loss:
WINDOW, CRAWL_OF_DECREMENT, CRAWL_OF_LOSS = 24, 1e-3, 1e-6
NO_STEP = (
    "no step lowers the loss, though Newton's model expects one to: it may have a kink here, or be noisy, as it is "
    "when features are nearly collinear"
)
UNSETTLED = (
    "rounding errors leave some parameters unsettled, as they do when features are nearly collinear or of very "
    "different sizes. Centre and scale the features, or use float64"
)
FINER, MAX_REFINEMENTS = 1e3, 8  # each time that a parameter is found wrong, the decrement must fall this much further
SCALING_SPACING = 3.0  # the loss must fall by this factor between two tests for complete separation


@dataclass
class Stagnation:
    """What the latest iterations have gained."""

    idle: int = 0
    least_decrement: float = math.inf
    window: int = 0  # iterations of the current window, what they gained, and their least decrement
    window_gain: float = 0.0
    window_decrement: float = math.inf

    def count(self, origin: Origin, trial: Trial, outcome: Outcome) -> None:
        oracle, point, progress = origin.oracle, origin.point, origin.progress
        decrement, faint = trial.test.read(trial.krylov)[0], max(outcome.noise, trial.test.level)
        if vanished(point, progress, VANISHED_UNITS * oracle.eps):
            faint = max(faint, VANISHED_GAIN * abs(point.loss))
        moving = outcome.decrease > faint or decrement < FALLING * self.least_decrement
        self.least_decrement = decrement if moving else min(decrement, self.least_decrement)
        self.idle = 0 if moving else self.idle + 1
        self.window += 1
        self.window_gain += point.loss - outcome.point.loss if oracle.consistent else outcome.decrease
        self.window_decrement = min(self.window_decrement, decrement)
        size = min(progress, abs(point.loss)) if oracle.consistent else progress
        slow = min(CRAWL_OF_DECREMENT * self.window_decrement, CRAWL_OF_LOSS * size)
        if self.window >= WINDOW and self.window_gain > slow:
            self.window, self.window_gain, self.window_decrement = 0, 0.0, math.inf

    @property
    def stagnant(self) -> bool:
        return self.window >= WINDOW or self.idle >= MAX_IDLE


@dataclass
class Doubts(Stagnation):
    """What the stop has found wanting so far."""

    ceiling: float = math.inf  # on the decrement, since some parameters were wrong at the rounding level of the loss
    refinements: int = 0  # times that it was lowered
    softness: float = 0.0  # the inverse of the true curvature in the directions that the preconditioner takes for flat
    probing: bool = False  # the Hessian is found whole, from products
    faded: bool = False  # as the latest step's outcome
    jumped: bool = False  # the latest shortcut followed a fading curvature, so the preconditioner may have far too much
    next_scaling: float = math.inf  # the loss from which the parameters may be scaled up again

    @property
    def careful(self) -> bool:
        """Whether curvature that is out of date could hide the parameters that are wrong."""
        return self.faded or self.refinements > 0


def probed(origin: Origin, probe: Probe) -> Outcome:
    status, reason = (Status.STALLED, SEPARATED) if probe.endless else (Status.RUNNING, "")
    return Outcome(probe.point, status, probe.decrease, origin.line.noise, reason=reason)


def separation(origin: Origin, doubts: Doubts) -> Outcome | None:
    """End at once if the parameters classify every row rightly, and only their size is left to grow."""
    oracle, point = origin.oracle, origin.point
    if point.loss > doubts.next_scaling or not oracle.consistent or not looks_separated(point):
        return None
    probe = scale_up(oracle, point, origin.progress)
    doubts.next_scaling = point.loss / SCALING_SPACING
    return probe and probed(origin, probe)


def finish(origin: Origin, trial: Trial, doubts: Doubts) -> Outcome:
    """The decrement is at rounding level. Take the last step, and rule out all else that makes a decrement small."""
    oracle, point, taylor, line, progress, *_ = origin
    done = Outcome(point, Status.CONVERGED, noise=line.noise, reason="Newton's decrement is at rounding level")
    if trial.solution.curvature > 0 and trial.krylov.g_norm > 0:
        end = oracle.evaluate(point.x + trial.s)
        first, last = line.slopes(end)
        rise = end.loss - point.loss if oracle.consistent else 0.0
        stepped = done
        if end.finite and rise <= line.noise and first + last < 0:
            stepped = done._replace(point=end, decrease=-(first + last) / 2)
        doubtful = not oracle.convex and (not last > first / 2 or taylor.accuracy > oracle.eps)
        if doubtful and (kink := _kink(origin, trial, doubts.idle)) is not None:
            return kink
        if (unsettled := _unsettled(origin, trial, doubts, stepped, end)) is not None:
            return unsettled
        done = stepped if progress > 0 else done
    if (hidden := hidden_descent(oracle, taylor, trial.metric, done.point, origin.size)) is not None:
        lower, curvature = hidden
        doubts.softness = max(doubts.softness, 1 / curvature)
        return Outcome(lower, decrease=point.loss - lower.loss, noise=line.noise)
    if beyond_rounding(oracle, doubts.softness) or (doubts.probing and barely_curved(oracle, taylor, trial.metric)):
        return done._replace(status=Status.STALLED, reason=UNSETTLED)
    trial.krylov.release()  # two bases would exceed the memory budget
    if on_plateau(origin, trial):
        return done._replace(status=Status.STALLED, reason=SEPARATED)
    return done if oracle.convex else escape_saddle(origin, trial) or done


def _kink(origin: Origin, trial: Trial, idle: int) -> Outcome | None:
    """What to do if the curvature does not last beyond the step."""
    oracle, point, taylor, line, *_ = origin
    holds, far = curvature_holds(oracle, taylor, trial.s, trial.solution.curvature, trial.test.level)
    if holds:
        return None
    slopes = line.slopes(far)
    if (decrease := line.decrease(far, *slopes)) > 0 and idle < 2 * MAX_IDLE:
        far, decrease, _ = line.refine(far, decrease, *slopes)
        return Outcome(far, decrease=decrease, noise=line.noise)
    return Outcome(point, Status.STALLED, reason="the curvature here does not last: the loss may have a kink")


def _unsettled(origin: Origin, trial: Trial, doubts: Doubts, stepped: Outcome, end: Point) -> Outcome | None:
    """What to do if the loss is right but some parameter is not: go on, to a smaller decrement."""
    oracle, point, taylor, *_ = origin
    value = trial.test.read(trial.krylov)[0]
    if trial.test.nothing_to_gain(value):
        return None
    typical = typical_size(point.x, origin.start)
    small = step_is_small(oracle, point.x, trial.s, typical)
    settled = small and gradient_cancels(oracle, taylor, (end if end.finite else point).grad, typical)
    if not (settled and oracle.convex) and (probe := follow_fading(oracle, point, trial.s)) is not None:
        stepped, settled = probed(origin, probe), False
        if probe.endless:
            return stepped
    if settled:
        return None
    if doubts.refinements >= MAX_REFINEMENTS or (doubts.stagnant and value > doubts.ceiling):
        return stepped._replace(status=Status.STALLED, reason=UNSETTLED)
    doubts.ceiling, doubts.refinements = min(doubts.ceiling, value) / FINER, doubts.refinements + 1
    return stepped._replace(status=Status.RUNNING, reason="")
