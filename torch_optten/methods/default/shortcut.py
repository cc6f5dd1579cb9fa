"""The default method's shortcut: one adaptive cubic Newton step from x_f, in a preconditioner's norm."""

from dataclasses import dataclass

from ...protocol import Oracle, Point
from ..accuracy import beyond_rounding
from ..base import Sequence, Status
from ..line_search import RESOLVED, LineSearch
from ..no_minimum import follow_fading
from ..rounding import loss_noise
from .acceptance import LATE, MAX_TRIALS, attempt
from .metric import Metric, MetricMemory
from .quasi_newton import descend, learn
from .saddle import escape_saddle
from .stop import NO_STEP, UNSETTLED, finish, probed, separation
from .trial import Origin, Outcome, Trial, first_M, solve

MAX_SOLVES = 8  # the first, two for a new metric, one for a softer one, one for a new M, and some to spare
UNKNOWN = 0.0
UNSETTLING = 1e4  # a step that gains this many times the rounding level shows that the end is not near after all
FIRST_CAP, PREDICTED = 1, 0.02  # products of the first solve, and the error within which a model predicted its step
RESTS = 3  # shortcuts of quasi-Newton steps alone, after a step that Newton's model did not predict
TAIL = 1e-10  # smaller gains, as a share of the loss, are left to Newton's steps: only they tell if a minimum is ahead
RITZ_SHARE = 0.7  # of the memory, at most, goes to the pairs of one solve
CANCELLING = 10.0  # a loss this many times noisier than its size suggests comes from large terms that cancel
# A last resort is a gradient step whose slope would use up the loss, or a quarter of that, and so on:
GRADIENT_STEPS, GRADIENT_SHRINK, GRADIENT_GAIN = 5, 4.0, 0.01  # it must gain this share of its aim


@dataclass
class ShortcutMemory(MetricMemory):
    """What one shortcut hands to the next. It is kept up to date, since `max_eval` may cut a shortcut short."""

    M: float = UNKNOWN
    cap: int = FIRST_CAP  # on the products of a solve, while the limited memory is in use
    rests: int = 0  # shortcuts that may still go without a solve


def take_shortcut(
    oracle: Oracle, point: Point, memory: ShortcutMemory, sequence: Sequence, tolerance: float
) -> Outcome:
    """Solve the model, and either stop or take its step. What the solve inherited gets the blame for a failure:
    first the metric, then M. Each is renewed once, and then the shortcut gives up.
    """
    line = LineSearch(oracle, point)
    origin = Origin(oracle, point, oracle.expand(point), line, sequence.progress, tolerance, sequence.x0)
    if (separated := separation(origin, memory)) is not None:
        return separated
    metric, old_M, indefinite = Metric(origin, memory), memory.M != UNKNOWN, False
    if (rested := _without_products(origin, metric, memory)) is not None:
        return rested
    may_soften = True

    def renew_metric(settle: bool = True) -> bool:
        nonlocal old_M
        if renewed := metric.renew(settle):
            memory.M, old_M = UNKNOWN, False
        return renewed

    for _ in range(MAX_SOLVES):
        outcome, trial = (
            Outcome(point),
            solve(
                origin,
                metric.preconditioner(),
                memory.M,
                memory.ceiling,
                memory.weakest,
                memory.cap if metric.learns else None,
            ),
        )
        memory.M, memory.products = trial.M, trial.krylov.size
        indefinite |= trial.indefinite(origin)
        final = trial.at_rounding_level()
        if metric.in_doubt(trial, final or memory.faded) and renew_metric(settle=final or memory.faded):
            continue
        if not final and may_soften and metric.soften(trial):
            memory.M, may_soften = UNKNOWN, False
            continue
        if final or memory.faded:
            trial.grow_until_tight()
            trial, memory.products = trial.with_M(trial.M), trial.krylov.size
        if trial.proves_minimum():
            outcome = _finish(origin, trial, memory)
            break
        if memory.faded and (probe := follow_fading(oracle, point, trial.s, True)) is not None:
            outcome, memory.faded, memory.jumped = probed(origin, probe), False, True
            break
        outcome = _search(origin, trial, memory)
        indefinite |= outcome.indefinite or trial.indefinite(origin)
        if outcome.status is Status.RUNNING:
            memory.count(origin, trial, outcome)
            memory.faded = outcome.faded
            if beyond_rounding(oracle, memory.softness) and outcome.decrease < RESOLVED * line.measure_noise():
                outcome = outcome._replace(status=Status.STALLED, reason=UNSETTLED)
                break
            if not memory.stagnant:
                learns = metric.learns and not outcome.point.edited
                late = UNSETTLING * max(outcome.noise, trial.test.level)
                memory.settling &= outcome.decrease <= max(late, oracle.eps**LATE * origin.size * metric.whole)
                outcome = _learn(origin, trial, outcome, metric, memory) if learns else outcome
                break
        if renew_metric():
            continue
        if old_M and outcome.decrease <= max(outcome.noise, trial.test.level):
            memory.M, old_M = UNKNOWN, False
            continue
        outcome = _give_up(origin, trial, memory, outcome)
        break
    else:
        outcome = _give_up(origin, trial, memory, Outcome(point))
    return outcome._replace(indefinite=indefinite or outcome.indefinite or trial.indefinite(origin))


def _without_products(origin: Origin, metric: Metric, memory: ShortcutMemory) -> Outcome | None:
    """Quasi-Newton steps alone, while Newton's model is not worth a solve. It is again as soon as they falter."""
    if not (memory.rests and memory.added and metric.learns):
        return None
    point, memory.products = origin.point, 0
    end = _burst(origin, point, metric, memory, origin.tolerance)
    return None if end is point else Outcome(end, decrease=point.loss - end.loss, noise=origin.line.noise)


def _burst(origin: Origin, point: Point, metric: Metric, memory: ShortcutMemory, least: float) -> Point:
    """It ends when a new factor of the Hessian would have cost less. If it falters, such a factor goes on alone."""
    oracle, size = origin.oracle, min(abs(point.loss), origin.progress)
    before, least, late = oracle.work, max(least, TAIL * size), oracle.eps**LATE * size * metric.whole
    end, faltered = descend(oracle, point, memory, metric.below, least, late, metric.lifetime)
    memory.products += oracle.work - before
    memory.rests = 0 if faltered else max(memory.rests - 1, 0)
    memory.settling |= faltered and metric.whole
    return end


def _learn(origin: Origin, trial: Trial, outcome: Outcome, metric: Metric, memory: ShortcutMemory) -> Outcome:
    """Keep what the products and the step showed, and go on with steps that need no product.

    The next solve may be twice as long if the model predicted this step, and is cut to a quarter if it did not.
    """
    oracle, size = origin.oracle, trial.krylov.size
    capacity = oracle.max_pairs(trial.s)
    if not memory.added:
        memory.M = UNKNOWN  # the norm is about to change
    if size > 1:
        for s, y in zip(*trial.krylov.ritz_pairs(int(RITZ_SHARE * capacity)), strict=True):
            memory.add_pair(s, y, capacity)
    learn(oracle, memory, origin.point, outcome.point, metric.below)
    predicted = abs(outcome.decrease - trial.solution.decrease) <= PREDICTED * trial.solution.decrease
    end, memory.rests = outcome.point, 0
    if memory.added and not outcome.faded:
        memory.rests = 0 if predicted else 1 + RESTS
        end = _burst(origin, end, metric, memory, max(trial.test.level, origin.tolerance))
    memory.cap = max(memory.cap, 2 * size + 2) if predicted or end is outcome.point else max(FIRST_CAP, memory.cap // 4)
    return outcome._replace(point=end, decrease=outcome.decrease + outcome.point.loss - end.loss)


def _search(origin: Origin, trial: Trial, memory: ShortcutMemory) -> Outcome:
    """Raise M on the same basis until a step is accepted."""
    for rejections in range(MAX_TRIALS):
        end = origin.oracle.evaluate(origin.point.x + trial.s)
        outcome, M = attempt(origin, trial, end, rejections)
        memory.M = M or memory.M
        if outcome is not None or not M:
            return outcome or Outcome(origin.point, Status.STALLED)
        trial = trial.with_M(M)
    return Outcome(origin.point, Status.STALLED)


def _finish(origin: Origin, trial: Trial, memory: ShortcutMemory) -> Outcome:
    outcome, memory.faded = finish(origin, trial, memory), False
    if outcome.indefinite:  # it left a saddle
        memory.M = UNKNOWN
    elif outcome.status is Status.RUNNING:
        memory.idle += 1
    return outcome


def _give_up(origin: Origin, trial: Trial, memory: ShortcutMemory, outcome: Outcome) -> Outcome:
    """No progress is to be had. That is convergence only if the loss is too noisy to show the decrement."""
    trial.test.allow_for(origin.line.measure_noise())
    trial.grow_until_tight()
    memory.M, memory.products = first_M(origin, trial.krylov), trial.krylov.size
    trial = trial.with_M(memory.M)
    if trial.proves_minimum():
        refinements = memory.refinements
        outcome = _finish(origin, trial, memory)
        if outcome.status is not Status.RUNNING or outcome.decrease > origin.line.noise:
            return outcome
        if memory.refinements > refinements:
            memory.idle, memory.window = 0, 0
            return outcome
    elif not origin.oracle.convex and (escape := escape_saddle(origin, trial)) is not None:
        memory.M, memory.idle, memory.window = UNKNOWN, 0, 0
        return escape
    elif (descent := _gradient_step(origin)) is not None:
        memory.M, memory.scale, memory.idle, memory.window = UNKNOWN, None, 0, 0
        return descent
    cancels = origin.line.noise > CANCELLING * loss_noise(origin.oracle, origin.point)
    rounding = origin.oracle.convex or memory.softness or memory.refinements or cancels
    return outcome._replace(status=Status.STALLED, reason=UNSETTLED if rounding else NO_STEP)


def _gradient_step(origin: Origin) -> Outcome | None:
    """Newton's model is of no use on a kink, such as that of a norm at zero. The gradient may still lead off it."""
    oracle, point, _, line, *_ = origin
    for shrinks in range(GRADIENT_STEPS if oracle.consistent and point.grad_norm > 0 and point.loss else 0):
        aim = abs(point.loss) / GRADIENT_SHRINK**shrinks
        end = oracle.evaluate(point.x - point.grad / point.grad_norm * (aim / point.grad_norm))
        if end.finite and point.loss - end.loss > max(GRADIENT_GAIN * aim, line.noise):
            return Outcome(end, decrease=point.loss - end.loss, noise=line.noise)
    return None
