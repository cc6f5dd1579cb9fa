"""Proximal Newton steps. They find the face that the minimum lies on, and come close to it.

Each step minimises a model under the bounds and kinks. Unless the model is the Hessian at that very point, a limited
memory then corrects the step on the coordinates that the model left free.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints import Box, ConstrainedOracle, Constraints
from ...protocol import OutOfEvaluations, Point, dot
from ...subproblem.limited_memory import Pairs
from ..line_search import MAX_EXTENSIONS, MAX_GROWTH, OVERREACH, RESOLVED, VISIBLE, LineSearch, interpolated
from .models import Block, Model

ACCEPT = 0.01  # share of the first slope that a step must gain
MAX_TRIALS, LEAST_KEPT, MOST_KEPT = 40, 0.1, 0.5  # a rejected step shrinks to between these shares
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


def descend(space: Subspace, point: Point, model: Model, pairs: Pairs, steps: int, exact: bool) -> Descent:
    """Up to so many steps with one model, which is `exact` for the first of them or not."""
    done, constraints, capacity = Descent(point), space.constraints, space.oracle.max_pairs(space.of(point)[0])
    for count in range(steps):
        start, (x, grad) = done.point, space.of(done.point)
        g = constraints.smooth_gradient(x, grad)
        y = model.minimiser(x, g, pairs.gamma)
        if y is None:
            return done._replace(latest=0.0)
        free, edges = constraints.inside(y), _edges(constraints, y)
        block = model.block(free) if steps > 1 or pairs.added else None
        targets = [y] if block is None or not pairs.added else [_corrected(x, y, free, block, pairs), y]
        line, found = LineSearch(space.oracle, start), None
        with contextlib.suppress(OutOfEvaluations) if count else contextlib.nullcontext():
            for target in targets:
                path = _path(x, y, target, free, edges)
                short = SHORT_NEWTON if exact and not count else SHORT_SECANT
                if (found := _search(space, start, line, path, short)) is not None:
                    break
        if found is None:
            return done._replace(latest=0.0)
        (end, decrease), (z, grad_z) = found, space.of(found[0])
        steady = torch.equal(constraints.inside(x), constraints.inside(z)) and torch.equal(free, constraints.inside(z))
        done = Descent(end, done.decrease + decrease, decrease, (done.steady + 1) * steady)
        if decrease <= line.noise:
            break
        if block is not None:
            _learn(pairs, z - x, constraints.smooth_gradient(z, grad_z) - g, block, capacity)
    return done


def _edges(constraints: Constraints, y: Tensor) -> Box:
    return constraints.orthant(y if constraints.l1 is None else y.sign())


def _corrected(x: Tensor, y: Tensor, free: Tensor, block: Block, pairs: Pairs) -> Tensor:
    pull = block.times(y - x).div_(pairs.gamma)
    return torch.where(free, pairs.solver(block.solve)(pull).add_(x), y)


def _learn(pairs: Pairs, s: Tensor, change: Tensor, block: Block, capacity: int) -> None:
    """The gradient of a held coordinate changes too, but that says nothing of the curvature on the face."""
    change = change.masked_fill_(s == 0, 0.0)
    if pairs.add_pair(s, change, capacity) and 0 < (square := dot(change, block.solve(change))) < math.inf:
        pairs.gamma = dot(s, change) / square


def _path(x: Tensor, y: Tensor, target: Tensor, free: Tensor, edges: Box) -> Callable[[float], Tensor]:
    """From x through `target`, bent at the edges of the face of y. `lerp` is exact at both ends."""
    low, high = torch.where(free, edges.low, y).minimum(x), torch.where(free, edges.high, y).maximum(x)
    return lambda t: torch.lerp(x, target, t).clamp_(low, high)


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
    for _ in range(MAX_EXTENSIONS if space.oracle.consistent and decrease > RESOLVED * line.noise else 0):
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
