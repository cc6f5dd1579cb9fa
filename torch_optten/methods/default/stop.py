"""How the default method ends: at the minimum, or because its steps have stopped paying."""

import math
from dataclasses import dataclass

from ..base import Status
from ..rounding import vanished
from ..stopping import curvature_holds
from .saddle import escape_saddle
from .trial import Origin, Outcome, Trial

MAX_IDLE = 8  # iterations that move neither the loss nor the decrement before a run ends
FALLING = 0.8  # a decrement below this share of the least so far is progress
VANISHED_UNITS, VANISHED_GAIN = 32.0, 0.1  # a loss down to the rounding of its terms must fall by a tenth to count
# A run crawls, as along a kink, if a window of iterations gains these shares of the least decrement and of the loss:
WINDOW, CRAWL_OF_DECREMENT, CRAWL_OF_LOSS = 24, 1e-3, 1e-6
NO_STEP = "no step lowers the loss, though Newton's model expects one to: it may have a kink here, or be noisy"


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


def finish(origin: Origin, trial: Trial, idle: int) -> Outcome:
    """The decrement is at rounding level. Take the last step, and rule out a saddle and a fading curvature."""
    oracle, point, taylor, line, progress, _ = origin
    if trial.free is not None:
        return Outcome(point, Status.STALLED, reason="the closure's clamp is active; constraints are not supported")
    done = Outcome(point, Status.CONVERGED, noise=line.noise, reason="Newton's decrement is at rounding level")
    if trial.solution.curvature > 0 and trial.krylov.g_norm > 0:
        end = oracle.evaluate(point.x + trial.s)
        first, last = line.slopes(end)
        rise = end.loss - point.loss if oracle.consistent else 0.0
        if end.finite and progress > 0 and rise <= line.noise and first + last < 0:
            done = done._replace(point=end, decrease=-(first + last) / 2)
        if not oracle.convex and (not last > first / 2 or taylor.accuracy > oracle.eps):
            holds, far = curvature_holds(oracle, taylor, trial.s, trial.solution.curvature, trial.test.level)
            if not holds:
                slopes = line.slopes(far)
                if (decrease := line.decrease(far, *slopes)) > 0 and idle < 2 * MAX_IDLE:
                    far, decrease, _ = line.refine(far, decrease, *slopes)
                    return Outcome(far, decrease=decrease, noise=line.noise)
                reason = "the curvature here does not last: the loss may have a kink"
                return Outcome(point, Status.STALLED, reason=reason)
    return done if oracle.convex else escape_saddle(origin, trial) or done
