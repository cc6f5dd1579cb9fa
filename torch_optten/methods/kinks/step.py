"""One step of Mehrotra's (1992) predictor and corrector. It factors one matrix, which has the size of x."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...cones import KinkedOracle, NewtonSystem
from ...protocol import Point, Product, dot, norm
from ..rounding import LOSS_UNITS
from .cone import Cone, Direction

EPS = torch.finfo(torch.float64).eps
TO_BOUNDARY = 0.99  # share of the way to the cones' edge that a step may go
BLOCKED = 0.1  # a predictor that gets no further says little of the whole step, so only that part is corrected for
REMAINDER_SHARE = 0.8  # of the step's decrement, by which the smooth part may lie above its tangent; a square's is 0.5
MAX_HALVINGS = 60
RELAX = 10.0  # the caution falls so many times after a step that needed no halving
FORCING = 1e-2  # a solve leaves at most this share of the dual residual,
SOLVED = 1e-12  # or this share of the terms that the residual sums
MAX_REFINEMENTS = 8
# Gondzio's (1996) correctors aim at a step that is longer by FURTHER, with products within SPREAD of their target.
FURTHER, SPREAD = 0.2, 10.0
SHORT = 0.7  # they are tried on steps below this length
MAX_CORRECTORS = 2


class Iterate(NamedTuple):
    point: Point  # of the smooth part
    cones: list[Cone]
    residual: Tensor  # the gradient of the Lagrangian
    gap: float
    misfit: float = 0.0  # of the smooth part's quadratic model, over the latest step
    caution: float = 0.0  # the curvature that would have made that step short enough

    @classmethod
    def at(cls, oracle: KinkedOracle, point: Point, cones: list[Cone], *rest: object) -> "Iterate":
        residual = point.grad + oracle.adjoint([cone.slope(cone.u) for cone in cones])
        return cls(point, cones, residual, mean(oracle, sum(cone.gap() for cone in cones)), *rest)  # type: ignore[arg-type]


class Prediction(NamedTuple):
    """Where a step that aims at no gap at all would end."""

    x: Tensor
    vanishing: list[Tensor]


class Step(NamedTuple):
    dx: Tensor
    aims: list[Tensor]
    directions: list[Direction]
    length: float  # the longest multiple that stays inside the cones, up to a little over 1
    right_side: Tensor


def mean(oracle: KinkedOracle, number: float) -> float:
    numbers = [own for (own,) in oracle.across(number)]
    return sum(numbers) / len(numbers)


def newton_step(
    oracle: KinkedOracle, at: Iterate, degree: float, least: float, sizes: Tensor
) -> tuple[Iterate, Tensor, Prediction]:
    """The next iterate, the full step in x, and what the predictor found. It aims at no gap below `least`."""
    cones, system = at.cones, oracle.system(at.point, [cone.scaling for cone in at.cones], at.caution)
    step = _solved(oracle, at, system, [cone.aim(0.0, None) for cone in cones])
    vanishing = [cone.vanishing(direction) for cone, direction in zip(cones, step.directions, strict=True)]
    t, prediction = min(step.length, 1.0), Prediction(at.point.x + step.dx, vanishing)
    second_order = mean(oracle, sum(dot(ds.reshape(-1), du.reshape(-1)) for ds, du in step.directions))
    guesses = step.directions if t >= BLOCKED else [Direction(t * ds, t * du) for ds, du in step.directions]
    left = min(max(1 - t + t * t * second_order / at.gap, 0.0), 1.0)
    # The gap must not run ahead of a smooth part that is still far from its model.
    mu = max(left**3 * at.gap, min(at.gap, max(at.misfit, least))) / degree
    step = _solved(oracle, at, system, [cone.aim(mu, guess) for cone, guess in zip(cones, guesses, strict=True)])
    del guesses  # on a million rows, each of these is large
    for _ in range(MAX_CORRECTORS):
        if step.length >= SHORT:
            break
        triples = zip(cones, step.aims, step.directions, strict=True)
        aims = [cone.recentred(aim, d, step.length + FURTHER, mu / SPREAD, mu * SPREAD) for cone, aim, d in triples]
        if not (other := _solved(oracle, at, system, aims)).length > step.length:
            break
        step = other
    step = _refined(oracle, at, system, step, sizes)
    return _moved(oracle, at, system, step, sizes), step.dx, prediction


def centring_step(oracle: KinkedOracle, at: Iterate, degree: float, sizes: Tensor) -> tuple[Iterate, Tensor]:
    """Off the central path, a norm leaves x wrong by the root of the gap. Newton's plain step squares that error."""
    system = oracle.system(at.point, [cone.scaling for cone in at.cones], at.caution)
    step = _solved(oracle, at, system, [cone.aim(at.gap / degree, None) for cone in at.cones])
    step = _refined(oracle, at, system, step, sizes)
    return _moved(oracle, at, system, step, sizes), step.dx


def _solved(oracle: KinkedOracle, at: Iterate, system: NewtonSystem, aims: list[Tensor]) -> Step:
    pulls = oracle.adjoint([cone.pull(aim) for cone, aim in zip(at.cones, aims, strict=True)])
    right_side = pulls.add_(at.point.grad).neg_()
    dx = system.solve(right_side)
    triples = zip(at.cones, aims, oracle.changes(dx), strict=True)
    directions = [cone.direction(aim, dz) for cone, aim, dz in triples]
    return Step(dx, aims, directions, _length(oracle, at.cones, directions), right_side)


def _length(oracle: KinkedOracle, cones: list[Cone], directions: list[Direction]) -> float:
    """Zero if a number is lost."""
    own = [cone.overreach(direction) for cone, direction in zip(cones, directions, strict=True)]
    worst = max([TO_BOUNDARY, *own]) if all(map(math.isfinite, own)) else math.inf
    return 1 / max(value for (value,) in oracle.across(worst))


def _refined(oracle: KinkedOracle, at: Iterate, system: NewtonSystem, step: Step, sizes: Tensor) -> Step:
    """Rounding spoils the factor near the end, and on nearly collinear columns. Products with A keep more digits."""
    cones, units = at.cones, torch.where(sizes > 0, sizes.reciprocal(), 0.0)
    slopes = [cone.slope(direction.du) for cone, direction in zip(cones, step.directions, strict=True)]
    error = oracle.adjoint(slopes).add_(system.smooth(step.dx)).add_(at.residual).mul_(units)
    goal = max(FORCING * norm(at.residual * units), SOLVED)
    if not goal < norm(error) < math.inf:
        return step

    def times(v: Tensor) -> Tensor:
        slopes = [cone.times(dz) for cone, dz in zip(cones, oracle.changes(v), strict=True)]
        return oracle.adjoint(slopes).add_(system.smooth(v)).mul_(units)

    more = _least_residual(times, lambda v: system.solve(v * sizes), -error, goal)
    extras = [
        cone.direction(torch.zeros_like(cone.s), dz) for cone, dz in zip(cones, oracle.changes(more), strict=True)
    ]
    directions = [Direction(a.ds + b.ds, a.du + b.du) for a, b in zip(step.directions, extras, strict=True)]
    return step._replace(dx=step.dx + more, directions=directions, length=_length(oracle, cones, directions))


def _least_residual(times: Product, precondition: Product, residual: Tensor, goal: float) -> Tensor:
    """The generalised conjugate residual method, which needs no definite preconditioner."""
    x, basis = torch.zeros_like(residual), list[tuple[Tensor, Tensor]]()
    for _ in range(MAX_REFINEMENTS):
        image = times(v := precondition(residual))
        for old, old_image in basis:
            share = dot(image, old_image)
            v, image = v - share * old, image - share * old_image
        if not 0 < (size := norm(image)) < math.inf:
            break
        basis.append((v / size, image / size))
        share = dot(residual, image) / size**2
        x, residual = x + share * v, residual - share * image
        if norm(residual) <= goal:
            break
    return x


def _moved(oracle: KinkedOracle, at: Iterate, system: NewtonSystem, step: Step, sizes: Tensor) -> Iterate:
    """As far as the cones allow, and the smooth part stays near its model."""
    start, dx, t = at.point, step.dx, min(1.0, TO_BOUNDARY * step.length)
    slope, curvature, decrement = dot(start.grad, dx), dot(system.smooth(dx), dx), abs(dot(step.right_side, dx))
    noise = LOSS_UNITS * EPS * (abs(start.loss) + dot(sizes, start.x.abs() + dx.abs()))
    for halvings in range(MAX_HALVINGS if t > 0 and math.isfinite(decrement) else 0):
        end = oracle.smooth(start.x.add(dx, alpha=t))
        remainder = end.loss - start.loss - t * slope
        if end.finite and remainder <= REMAINDER_SHARE * t * max(decrement, curvature) + noise:
            cones = [cone.moved(direction, t) for cone, direction in zip(at.cones, step.directions, strict=True)]
            misfit, caution = remainder - t * t * curvature / 2, at.caution / RELAX
            if halvings or misfit > noise + t * decrement / RELAX:
                caution = at.caution + decrement / t / (oracle.spread(dx) or math.inf)
            return Iterate.at(oracle, end, cones, max(0.0, abs(misfit) - noise), caution)
        t /= 2
    return at
