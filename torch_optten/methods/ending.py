"""How the default and the bounded method end. Near the minimum each iteration asks for the verdict, and takes Newton's
step if that is not final. The run's history decides only when to ask, and when to give up.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..protocol import Oracle, Point, dot
from .base import Sequence, Status
from .cubic import cubic_path, first_M
from .line_search import VISIBLE, LineSearch, Step
from .quasi_newton import SLOW, Levels, straight
from .rounding import LOSS_UNITS, loss_noise, slope_noise
from .verdict.finding import Finding
from .verdict.judge import Verdict
from .verdict.newton import is_closed_form
from .verdict.no_minimum import FADED

CRAWL = 1e-8  # iterations that together gain less than this share of a loss that may have kinks are idle,
FALLING = 0.8  # unless Newton's decrement is below this share of the least so far
MAX_IDLE = 10  # such iterations in a row, before a run gives up. After half of them it asks for the verdict.
FAR = 10.0  # a start is far off if its loss is this many times that of x = 0


class Outcome(NamedTuple):
    point: Point
    decrease: float = 0.0
    status: Status = Status.RUNNING
    reason: str = ""
    finding: Finding | None = None  # that ended the run
    indefinite: bool = False  # f was seen not to be convex
    ratio: float = 0.0  # a lower bound on L_2


@dataclass
class Ending:
    near: bool = False  # the next iteration asks for the verdict
    gain: float = math.inf  # of the latest cheap steps
    idle: int = 0
    lowest: float = math.inf  # the loss after the latest iteration that was not idle
    least_decrement: float = math.inf
    noise: float = 0.0  # of the loss, as Newton's steps have found it

    def is_slow(self, gain: float) -> bool:
        """Under the whole Hessian, slow steps suggest a direction that its factor wrongly took for flat."""
        slow, self.gain = gain > SLOW * self.gain, gain
        return slow

    def count(self, oracle: Oracle, end: Point, near: bool, decrement: float = math.inf) -> None:
        least = max(loss_noise(oracle, end), self.noise, 0.0 if is_closed_form(oracle) else CRAWL * abs(end.loss))
        moving = end.loss < self.lowest - least
        self.idle = 0 if moving or decrement < FALLING * self.least_decrement else self.idle + 1
        self.lowest = end.loss if moving else self.lowest
        self.least_decrement = math.inf if moving else min(decrement, self.least_decrement)
        self.near = near or 2 * self.idle >= MAX_IDLE


def levels(oracle: Oracle, point: Point, sequence: Sequence, whole: bool, tolerance: float | None) -> Levels:
    """Cheap steps go on to the rounding of the loss. Slow ones end sooner under the `whole` Hessian, or on a loss that
    has vanished, since they are then likely to follow a fading curvature.
    """
    faint, unit = _faint(oracle, point, sequence), max(oracle.eps, oracle.accuracy**2)
    least = max(LOSS_UNITS * unit * max(abs(point.loss), faint), tolerance or 0.0)
    return Levels(least, faint if whole or abs(point.loss) <= faint else 0.0)


def from_far_start(oracle: Oracle, point: Point) -> Outcome | None:
    """A layer's random weights on raw columns are a far worse start than none, and no part of them is worth keeping.

    Only a loss that is known to be convex is tried there, since the origin is a saddle of any network.
    """
    outputs = oracle.outputs
    if outputs is None or not 2 * dot(point.grad, point.x) > point.loss > 0:
        return None
    if not (outputs.closed_form or oracle.expand(point).is_convex()):
        return None
    origin = oracle.evaluate(oracle.inside(point.x * (point.grad == 0)))
    far = origin.finite and FAR * abs(origin.loss) < point.loss
    return Outcome(origin, point.loss - origin.loss) if far else None


def after_verdict(
    oracle: Oracle, point: Point, verdict: Verdict, ending: Ending, sequence: Sequence, gained: float = 0.0
) -> Outcome:
    """End the run, or take Newton's step. This iteration has `gained` so much already.

    A run that starts at the minimum does not move.
    """
    finding, newton, end, indefinite, unsettled = verdict
    if end is not None or (newton.size <= 1 and finding not in (Finding.NOT_YET, Finding.KINK)):
        moves = end is not None and (
            sequence.k or gained or finding is Finding.NOT_YET or newton.decrement > loss_noise(oracle, point)
        )
        end = end if end is not None and moves else point
        outcome = Outcome(end, gained + point.loss - end.loss, indefinite=indefinite)
        ending.count(oracle, outcome.point, not indefinite, newton.decrement)
        return outcome if finding is Finding.NOT_YET and ending.idle < MAX_IDLE else _ended(oracle, outcome, finding)
    line, decrement, path = LineSearch(oracle, point), newton.decrement, None
    if unsettled is not None and decrement <= slope_noise(oracle, point) ** 2:  # the rest of the step is only noise
        decrement, path = abs(dot(point.grad, unsettled)), straight(point.x, unsettled)
    elif finding is not Finding.KINK:
        path = cubic_path(point.x, newton.krylov, first_M(oracle, point, newton.krylov, shift=oracle.eps**2))
    step = path and line.along(path)
    faint = _faint(oracle, point, sequence)
    if not oracle.convex and (step is None or step.decrease <= line.noise) and line.measure_noise() <= faint:
        step = _down_the_gradient(point, line) or step
    outcome = Outcome(step.point if step else point, gained + (step.decrease if step else 0.0), indefinite=indefinite)
    near = outcome.decrease <= faint
    if not (near or is_closed_form(oracle)) and outcome.decrease <= FADED * abs(point.loss):
        near = outcome.decrease <= VISIBLE * line.measure_noise()  # cheap steps would only follow that noise
    ending.noise = max(line.noise, ending.noise * near)
    ending.count(oracle, outcome.point, near, decrement)
    if (step or gained > line.noise) and ending.idle < MAX_IDLE and not (near and finding is Finding.NO_MINIMUM):
        return outcome
    return _ended(oracle, outcome, finding)


def _ended(oracle: Oracle, outcome: Outcome, finding: Finding) -> Outcome:
    """Only rounding can stop the steps on a loss that has a closed form."""
    finding = Finding.UNSETTLED if finding is Finding.NOT_YET and is_closed_form(oracle) else finding
    status = Status.CONVERGED if finding is Finding.MINIMUM else Status.STALLED
    return outcome._replace(status=status, reason=finding.value, finding=finding)


def _faint(oracle: Oracle, point: Point, sequence: Sequence) -> float:
    """A gain that is late in any run. A loss that tends to zero has no scale of its own, and a far start sets none."""
    return math.sqrt(oracle.eps) * max(abs(point.loss), min(sequence.start_loss - point.loss, 1.0))


def _down_the_gradient(point: Point, line: LineSearch) -> Step | None:
    """Newton's model is of no use on a kink, such as that of a norm at zero. The gradient may still lead off it."""
    if point.grad_norm == 0:
        return None
    step = line.along(straight(point.x, point.grad / point.grad_norm * (-abs(point.loss) / point.grad_norm)))
    return step if step is not None and step.decrease > line.noise else None
