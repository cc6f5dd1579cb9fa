"""The default method's shortcut: one adaptive cubic Newton step from x_f, and L-BFGS steps from where it ends."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from ...protocol import Oracle, Point, Preconditioner, Taylor, dot, norm
from ...subproblem.lanczos import Lanczos
from ...subproblem.limited_memory import Pairs
from ..base import Sequence
from ..cubic import M_for, cubic_path, first_M, in_range
from ..ending import Ending, Outcome, after_verdict, from_far_start, levels
from ..line_search import LineSearch, Step
from ..path import PenaltyPath
from ..quasi_newton import Levels, Proposal, descend, learn, straight
from ..rounding import clearly_indefinite, krylov_basis, lipschitz_ratio
from ..verdict.judge import judge

FORCING = 0.1  # the loosest relative residual of a solve
RELAX = 16.0  # M is divided by this after a success, and by its square if the model predicted the step
PREDICTED = 0.02  # the error within which a model predicted its step
RESTS = 3  # shortcuts of L-BFGS steps alone, after a step that Newton's model did not predict


@dataclass
class ModelState:
    M: float = 0.0  # 0 while it is unknown
    cap: int = 1  # on the products of a solve, since the limited memory carries it over to the next
    rests: int = 0  # shortcuts that may still go without a solve
    work: int = 0  # of the latest shortcut


@dataclass
class ShortcutState:
    """What one shortcut hands to the next. It is kept up to date, since `max_eval` may cut a shortcut short."""

    model: ModelState = field(default_factory=ModelState)
    pairs: Pairs = field(default_factory=Pairs)
    ending: Ending = field(default_factory=Ending)
    path: PenaltyPath = field(default_factory=PenaltyPath)


def take_shortcut(
    oracle: Oracle, point: Point, state: ShortcutState, sequence: Sequence, tolerance: float | None
) -> Outcome:
    """Cheap steps for as long as they pay, and then the verdict."""
    if (
        sequence.k == 0
        and (nearer := state.path.first_step(oracle, point) or from_far_start(oracle, point)) is not None
    ):
        return nearer
    if not state.ending.near:
        outcome = cheap_steps(oracle, point, state, sequence, tolerance)
        if outcome.point is not point:
            return outcome
    before, verdict = oracle.work, judge(oracle, point, state.model.work)
    state.model.M, state.model.work = 0.0, oracle.work - before
    return after_verdict(oracle, point, verdict, state.ending, sequence)


def cheap_steps(
    oracle: Oracle, point: Point, state: ShortcutState, sequence: Sequence, tolerance: float | None
) -> Outcome:
    """Those of one iteration. If they move the point, `state.ending` tells whether it is time for the verdict."""
    taylor = oracle.expand(point)
    metric, before = taylor.preconditioner(state.model.work), oracle.work
    if metric.current:
        state.pairs.forget_pairs()
    least = levels(oracle, point, sequence, metric.whole, tolerance)
    outcome, near = _cheap_steps(oracle, taylor, metric, state, least)
    state.model.work = oracle.work - before
    if outcome.point is not point:
        slow = state.ending.is_slow(outcome.decrease) and metric.whole and metric.flat is not None and metric.flat.any
        state.ending.count(oracle, outcome.point, near or slow)
    return outcome


def _cheap_steps(
    oracle: Oracle, taylor: Taylor, metric: Preconditioner, state: ShortcutState, least: Levels
) -> tuple[Outcome, bool]:
    """And whether they have gone as far as they should.

    The next solve may be twice as long if the model predicted this step. If it did not, the next is cut short, and
    L-BFGS steps have a few turns alone.
    """
    point, model, pairs = taylor.point, state.model, state.pairs

    def propose(here: Point) -> Proposal:
        direction = pairs.solver(metric.solve)(here.grad)
        return Proposal(
            straight(here.x, -direction), dot(direction, here.grad) / 2, metric.solve, lambda end: end.grad - here.grad
        )

    if model.rests and pairs.added:
        end, near = descend(oracle, point, pairs, propose, least, metric.lifetime)
        model.rests = 0 if end is point else model.rests - 1
        if end is not point or near:
            return Outcome(end, point.loss - end.loss), near
    learns = oracle.consistent and oracle.max_pairs(point.x) > 2  # a budget for fewer is better spent on the basis
    krylov = _solve(oracle, taylor, metric, state, least.least, learns)
    if krylov.newton(oracle.eps * krylov.h_norm)[0] <= least.least:
        return Outcome(point), True
    M = model.M or first_M(oracle, point, krylov)

    def path(t: float) -> Tensor:
        model.M = M_for(krylov, M, t)  # at once, since `max_eval` may end the search
        return cubic_path(point.x, krylov, M)(t)

    if (step := LineSearch(oracle, point).along(path)) is None:
        return Outcome(point), True
    outcome, expected = _measured(taylor, metric, krylov, M, step), krylov.minimise(M).decrease
    predicted = abs(step.decrease - expected) <= PREDICTED * expected
    model.M = M_for(krylov, M, step.t) if step.t < 1 else in_range(M / (RELAX**2 if predicted else RELAX))
    if not learns:
        return outcome, False
    model.M *= pairs.added > 0  # the first pairs change the norm
    end, near = step.point, False
    if learn(oracle, pairs, point, step, end.grad - point.grad, metric.solve):
        end, near = descend(oracle, end, pairs, propose, least, metric.lifetime)
    predicted |= end is step.point
    model.cap, model.rests = (max(model.cap, 2 * krylov.size + 2), 0) if predicted else (max(1, model.cap // 4), RESTS)
    return outcome._replace(point=end, decrease=step.decrease + step.point.loss - end.loss), near


def _solve(
    oracle: Oracle, taylor: Taylor, metric: Preconditioner, state: ShortcutState, least: float, learns: bool
) -> Lanczos:
    """Grow a basis until the model's minimiser in it is good enough for this stage of the run.

    The residual falls as the square root of the gradient, but no further than it takes to bring the gain to `least`.
    """
    point, model, limit = taylor.point, state.model, taylor.max_products(2 if metric.solve or learns else 1)
    if state.pairs.added:
        metric = metric._replace(solve=state.pairs.solver(metric.solve))
    krylov = krylov_basis(oracle, taylor, metric, min(model.cap, limit // 2) if learns else limit)

    def enough() -> bool:
        decrement = krylov.newton(oracle.eps * krylov.h_norm)[0]
        if decrement <= least:
            return True
        forcing = max(math.sqrt(math.sqrt(decrement / (abs(point.loss) or 1.0))), math.sqrt(least / decrement) / 2)
        residual = krylov.minimise(model.M or first_M(oracle, point, krylov)).residual
        return residual <= min(FORCING, forcing) * krylov.g_norm

    krylov.grow(enough)
    return krylov


def _measured(taylor: Taylor, metric: Preconditioner, krylov: Lanczos, M: float, step: Step) -> Outcome:
    """What the step shows of f: negative curvature, and how fast the Hessian changes."""
    point, ratio = taylor.point, 0.0
    s = step.point.x - point.x
    if not step.point.edited and norm(s) > 0:
        image = krylov.image(krylov.minimise(M_for(krylov, M, step.t))).mul_(max(step.t, 1.0))
        ratio = lipschitz_ratio(taylor, step.point, s, image + point.grad, 2, norm(image) / norm(s))
    concave = step.decrease > math.sqrt(taylor.accuracy) * abs(point.loss) and step.last < (1 + PREDICTED) * step.first
    indefinite = concave or clearly_indefinite(krylov, taylor.accuracy, metric.damping)
    return Outcome(step.point, step.decrease, indefinite=indefinite, ratio=ratio)
