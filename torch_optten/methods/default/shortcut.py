"""The default method's shortcut: one adaptive cubic Newton step from x_f, in a preconditioner's norm."""

import math
from dataclasses import dataclass

from torch import Tensor

from ...protocol import Oracle, Point, Preconditioner, Product
from ..base import Sequence, Status
from ..line_search import LineSearch
from ..no_minimum import follow_fading
from .acceptance import MAX_TRIALS, attempt, newly_held
from .saddle import escape_saddle
from .stop import MAX_IDLE, NO_STEP, UNSETTLED, Doubts, finish, probed, separation
from .trial import Origin, Outcome, Trial, first_M, solve

MAX_HOLDS = 3  # times that a clamp may send one iteration back to the solve
MAX_SOLVES = MAX_HOLDS + 3  # and the first, one for a new metric, one for a new M
MISFIT = 1e3  # an eigenvalue that a preconditioner built from the curvature should never leave
SLOW_SOLVE = 40  # products after which a solve without a preconditioner makes the scaling suspect
UNKNOWN = 0.0
# A last resort is a gradient step whose slope would use up the loss, or a quarter of that, and so on:
GRADIENT_STEPS, GRADIENT_SHRINK, GRADIENT_GAIN = 5, 4.0, 0.01  # it must gain this share of its aim


@dataclass
class Softened:
    """A preconditioner whose flat directions have their true curvature."""

    solve: Product
    damping: float
    trusted: bool
    patience: int
    flat: Product | None


@dataclass
class ShortcutMemory(Doubts):
    """What one shortcut hands to the next. It is kept up to date, since `max_eval` may cut a shortcut short."""

    M: float = UNKNOWN
    products: int = 0  # of the latest solve
    scale: Tensor | None = None  # of the diagonal preconditioner, if one was needed
    scaling_wait: int = 0  # iterations until the scaling may be examined again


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
    metric = origin.taylor.preconditioner(memory.products, refresh=False)
    careful = memory.faded or memory.ceiling < math.inf  # old curvature could hide the parameters that are wrong
    if careful and metric is not None:
        metric = origin.taylor.preconditioner(0, refresh=True) or metric
    structured = metric is not None
    if metric is None and memory.scale is not None:
        metric = origin.taylor.scaling(memory.scale)
    old_metric, old_M, indefinite, free, holds = True, memory.M != UNKNOWN, False, None, 0

    def renew_metric() -> bool:
        nonlocal metric, old_metric, old_M
        better = _fitted_metric(origin, memory, structured) if old_metric else None
        old_metric = False
        if better is not None:
            metric, memory.M, old_M = better, UNKNOWN, False
        return better is not None

    for _ in range(MAX_SOLVES):
        outcome, trial = (
            Outcome(point),
            solve(origin, _softened(metric, memory.softness), free, memory.M, memory.ceiling),
        )
        memory.M, memory.products = trial.M, trial.krylov.size
        indefinite |= trial.indefinite(origin)
        final = trial.at_rounding_level()
        if _doubts_metric(origin, trial, memory, structured, final or memory.faded) and renew_metric():
            continue
        if final or memory.faded:
            trial.grow_until_tight()
            trial, memory.products = trial.with_M(trial.M), trial.krylov.size
        if trial.proves_minimum():
            outcome = _finish(origin, trial, memory)
            break
        if memory.faded and free is None and (probe := follow_fading(oracle, point, trial.s)) is not None:
            outcome, memory.faded = probed(origin, probe), False
            break
        found = _search(origin, trial, memory, may_hold=holds < MAX_HOLDS)
        if isinstance(found, Tensor):
            free, holds = found, holds + 1
            continue
        outcome, indefinite = found, indefinite or found.indefinite or trial.indefinite(origin)
        if outcome.status is Status.RUNNING:
            memory.count(origin, trial, outcome)
            memory.faded = outcome.faded
            if not memory.stagnant:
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


def _softened(metric: Preconditioner | None, softness: float) -> Preconditioner | None:
    if metric is None or metric.flat is None or not softness:
        return metric
    solve, flat = metric.solve, metric.flat
    return Softened(lambda v: solve(v) + softness * flat(v), metric.damping, metric.trusted, metric.patience, flat)


def _search(origin: Origin, trial: Trial, memory: ShortcutMemory, may_hold: bool) -> Outcome | Tensor:
    """Raise M on the same basis until a step is accepted. If a clamp holds more coordinates, the free ones instead."""
    for rejections in range(MAX_TRIALS):
        end = origin.oracle.evaluate(origin.point.x + trial.s)
        if end.edited and may_hold and (free := newly_held(origin.point, trial, end)) is not None:
            return free
        outcome, M = attempt(origin, trial, end, rejections)
        memory.M = M or memory.M
        if outcome is not None or not M:
            return outcome or Outcome(origin.point, Status.STALLED)
        trial = trial.with_M(M)
    return Outcome(origin.point, Status.STALLED)


def _doubts_metric(origin: Origin, trial: Trial, memory: ShortcutMemory, structured: bool, final: bool) -> bool:
    """Whether the solve suggests a metric that no longer fits, or is about to end the run on an unproven one."""
    krylov = trial.krylov
    if structured and trial.metric is not None:
        return (final and not trial.metric.trusted) or krylov.h_norm > MISFIT or krylov.broken
    if final:
        return True
    memory.scaling_wait -= 1
    ill_conditioned = abs(krylov.values[0]) < origin.oracle.eps ** (1 / 3) * krylov.h_norm
    return memory.scaling_wait <= 0 and (krylov.size >= SLOW_SOLVE or ill_conditioned)


def _fitted_metric(origin: Origin, memory: ShortcutMemory, structured: bool) -> Preconditioner | None:
    """A metric built at this point, or None if the present one is as good."""
    if structured:
        return origin.taylor.preconditioner(0, refresh=True)
    memory.scaling_wait = MAX_IDLE
    if (scale := origin.taylor.equilibrate(memory.scale)) is None:
        return None
    memory.scale = scale
    return origin.taylor.scaling(scale)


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
    elif not origin.oracle.convex and trial.free is None and (escape := escape_saddle(origin, trial)) is not None:
        memory.M, memory.idle, memory.window = UNKNOWN, 0, 0
        return escape
    elif trial.free is None and (descent := _gradient_step(origin)) is not None:
        memory.M, memory.scale, memory.idle, memory.window = UNKNOWN, None, 0, 0
        return descent
    rounding = origin.oracle.convex or memory.softness or memory.refinements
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
