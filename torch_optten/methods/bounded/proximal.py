"""Proximal Newton steps. They find the face that the minimum lies on, and come close to it.

Each step minimises a quadratic model under the bounds and kinks, and searches along the way there.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints import ConstrainedOracle, Constraints
from ...protocol import OutOfEvaluations, Point
from ..default.acceptance import LATE
from ..line_search import MAX_EXTENSIONS, MAX_GROWTH, OVERREACH, RESOLVED, VISIBLE, LineSearch, interpolated
from ..rounding import LOSS_UNITS
from .models import Model

ACCEPT = 0.01  # share of the first slope that a step must gain
MAX_TRIALS, LEAST_KEPT, MOST_KEPT = 40, 0.1, 0.5  # a rejected step shrinks to between these shares
FAST = 0.05  # share of the previous step's gain, up to which a model converges as fast as a new one would pay for
SHORT_NEWTON, SHORT_SECANT = 0.2, 0.7  # a step that leaves this share of its slope is worth lengthening


class Subspace(NamedTuple):
    """The coordinates that the steps may move; None is all of them."""

    oracle: ConstrainedOracle
    places: Tensor | None
    constraints: Constraints

    def of(self, point: Point) -> tuple[Tensor, Tensor]:
        return (point.x, point.grad) if self.places is None else (point.x[self.places], point.grad[self.places])

    def evaluate(self, start: Point, z: Tensor) -> Point:
        return self.oracle.evaluate(z if self.places is None else start.x.index_copy(0, self.places, z))


class Descent(NamedTuple):
    point: Point
    decrease: float = 0.0
    latest: float = 0.0  # what the last step gained, or 0 if it failed
    steady: int = 0  # steps in a row, up to the last, that stayed on one face
    exhausted: bool = False  # the next step would gain less than the loss can show


class Plan(NamedTuple):
    """How long one model is used."""

    steps: int
    exact: bool = False  # it is the Hessian at the first of them
    most: int = 0  # steps, for as long as they converge fast and have gained no more than `close` in all
    close: float = 0.0


def descend(space: Subspace, point: Point, model: Model, plan: Plan) -> Descent:
    done, constraints = Descent(point), space.constraints
    x, grad = space.of(point)
    g, inside = constraints.smooth_gradient(x, grad), constraints.inside(x)
    for count in range(max(plan.steps, plan.most)):
        proposal, line, found = model.propose(x, g), LineSearch(space.oracle, done.point), None
        short = SHORT_NEWTON if plan.exact and not count else SHORT_SECANT
        with contextlib.suppress(OutOfEvaluations) if count else contextlib.nullcontext():
            for target in [target for target in reversed(proposal or ()) if target is not None]:
                assert proposal is not None
                path = _path(constraints, x, proposal.minimiser, target)
                if (found := _search(space, done.point, line, path, short)) is not None:
                    break
        if found is None:
            return done._replace(latest=0.0, exhausted=True)
        (end, decrease), (z, grad) = found, space.of(found[0])
        before, inside = inside, constraints.inside(z)
        steady, rate = (done.steady + 1) * torch.equal(before, inside), decrease / done.latest if count else 0.0
        exhausted = decrease <= line.noise or (
            bool(plan.most) and steady > 1 and rate * decrease <= line.noise / LOSS_UNITS
        )
        done = Descent(end, done.decrease + decrease, decrease, steady, exhausted)
        if exhausted or (count + 1 >= plan.steps and (done.decrease > plan.close or rate > FAST)):
            break
        model.learn(z - x, (new := constraints.smooth_gradient(z, grad)) - g)
        x, g = z, new
    return done


def _path(constraints: Constraints, x: Tensor, y: Tensor, target: Tensor) -> Callable[[float], Tensor]:
    """From x through `target`, bent at the edges of the face of y. `lerp` is exact at both ends."""

    def at(t: float) -> Tensor:
        if t == 1 and target is y:
            return y
        free, (low, high) = constraints.inside(y), constraints.orthant(y)
        return torch.lerp(x, target, t).clamp_(
            torch.where(free, low, y).minimum(x), torch.where(free, high, y).maximum(x)
        )

    return at


def _search(
    space: Subspace, start: Point, line: LineSearch, path: Callable[[float], Tensor], short: float
) -> tuple[Point, float] | None:
    """A lower point on the path, and how much lower it is."""
    t, (x, grad), constraints = 1.0, space.of(start), space.constraints
    for _ in range(MAX_TRIALS):
        z = path(t)
        first = constraints.slopes(x, grad, z)
        if first == 0:
            return None
        if not -math.inf < first < 0:  # the bends have spoilt the direction
            t *= MOST_KEPT
            continue
        end = space.evaluate(start, z)
        last = constraints.slopes(x, grad, *space.of(end))
        decrease = line.decrease(end, first, last)
        if decrease >= -ACCEPT * first:
            return (end, decrease) if t < 1 else _extended(space, start, line, path, end, decrease, last / first, short)
        if -first <= VISIBLE * line.noise and t < 1:
            return None
        t *= min(max(interpolated(decrease, first, last), LEAST_KEPT), MOST_KEPT)
    return None


def _extended(
    space: Subspace,
    start: Point,
    line: LineSearch,
    path: Callable[[float], Tensor],
    end: Point,
    decrease: float,
    share: float,
    short: float,
) -> tuple[Point, float]:
    """Lengthen a step that left this `share` of its slope, as one does wherever the curvature fades along it."""
    t, (x, grad) = 1.0, space.of(start)
    early = decrease > max(RESOLVED * line.noise, space.oracle.eps**LATE * abs(start.loss))
    for _ in range(MAX_EXTENSIONS if space.oracle.consistent and early else 0):
        if share < short or end.edited:
            break
        t *= min(MAX_GROWTH, 1 + OVERREACH * share / (1 - share)) if share < 1 else MAX_GROWTH
        z = path(t)
        first = space.constraints.slopes(x, grad, z)
        if not first < 0 or torch.equal(z, space.of(end)[0]):
            break
        try:
            further = space.evaluate(start, z)
        except OutOfEvaluations:
            break
        if not (further.finite and further.loss < end.loss):
            break
        end, decrease = further, start.loss - further.loss
        share = space.constraints.slopes(x, grad, *space.of(end)) / first
    return end, decrease
