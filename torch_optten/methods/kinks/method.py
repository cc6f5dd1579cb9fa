"""The method for kinks. It is not the paper's; docs/kinks.md describes it.

Its iterates lie inside the cones, and their loss need not fall. So x_f is the best point so far, and at the end the
solution. Each outer iteration takes Newton's steps until the duality gap has fallen by a fixed factor.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...cones import Kind, KinkedOracle, NoFactor, Unsolvable
from ...constraints import Box, Constraints
from ...protocol import Oracle, Point, dot, norm
from ..base import Iteration, Method, Settings, Status
from ..paper.ahpe import AHPEState
from ..rounding import LOSS_UNITS
from .cone import Cone
from .maximum import Hinge, Maximum, Positive
from .norm import Lorentz, Norm, SecondOrder
from .step import EPS, Iterate, Prediction, centring_step, mean, newton_step

CONES: dict[Kind, type[Cone]] = {
    Kind.HINGE: Hinge,
    Kind.MAX: Maximum,
    Kind.NORM: Norm,
    Kind.POSITIVE: Positive,
    Kind.LORENTZ: Lorentz,
}
ACCURACY = 1e-9  # of the gap beside the loss, and of the dual residual beside its terms
MARGIN = 10.0  # the docs promise so many times that, which does where rounding stops the steps sooner
LAST_MOVE = 1e-3  # of a smooth term's inputs. Where there is no minimum, each Newton step moves some by about 1.
FALL, MOST_STEPS = 30.0, 10  # an outer iteration ends when the gap has fallen so many times, or after so many steps
LEAST_AIM = 0.25  # of the gap that is wanted. Each further digit costs the factor one of its own.
MAX_IDLE = 3  # outer iterations in a row that may halve none of the errors
MOST_CENTRINGS, CENTRED = 4, 1e-6  # last steps at a fixed gap, until one moves x by no more than this share
NEARLY = 1e-6  # of the first gap. A run that stops above it, as one without a bound does, goes on by the smooth method.
ROUNDING = (
    "rounding errors stop the steps at a duality gap of {:.1g}, as they do when features are nearly collinear or of "
    "very different sizes, or the fit is nearly exact. Centre and scale the features"
)
MOVING = (
    "the loss is within the accuracy of its least value, but the predictions still move, as they do when the features "
    "separate some of the targets perfectly. Add a penalty on all the parameters"
)
DONE = "the duality gap and the dual residual are within the accuracy"


@dataclass
class Problem:
    """So that a change of it is seen. On a kink, the loss and the gradient may not show one."""

    signature: str = ""
    low: Tensor | None = None
    high: Tensor | None = None


@dataclass
class Interior:
    """Its tensors are in float64. Without them, the method starts again from x_f."""

    iterate: list[Tensor] = field(default_factory=list)  # x, and then the slacks and the multipliers of each block
    start: Tensor | None = None  # the first x
    degree: float = 0.0
    first_gap: float = 0.0
    gap: float = math.inf
    misfit: float = 0.0
    caution: float = 0.0
    least_errors: tuple[float, ...] = (math.inf,) * 3  # of the gap, the dual residual and the last move
    idle: int = 0


class PrimalDualMethod(Method):
    memory: Problem
    learnt: Interior
    kind_of_memory, kind_of_learnt = Problem, Interior

    def __init__(self, settings: Settings, start: Point, oracle: KinkedOracle | None = None) -> None:
        """Without an `oracle`, what it tells comes with a stored memory."""
        super().__init__(settings, start)
        self.sequence.certified = False
        if oracle is not None:
            sides = oracle.constraints.vectors()[:2] if oracle.constraints else (None, None)
            self.memory = Problem(oracle.signature, *sides)
        self._proposed = self.learnt

    @property
    def constraints(self) -> Constraints | None:
        low, high = self.memory.low, self.memory.high
        return None if low is None or high is None else Constraints(Box(low, high), None)

    @property
    def duality_gap(self) -> float:
        return self.learnt.gap

    @property
    def is_near(self) -> bool:
        return False

    def meets_tolerance_grad(self, oracle: Oracle) -> bool:
        """The dual residual may vanish long before the gap does."""
        return False

    def changed_little(self, old: Point) -> bool:
        tolerance = self.settings.tolerance_change
        return tolerance is not None and self.learnt.gap < tolerance

    def is_level(self, oracle: Oracle, old: Point, new: Point) -> tuple[bool, bool]:
        return False, False

    def commit(self, oracle: Oracle, iteration: Iteration) -> None:
        self.sequence.k += 1
        self.state, self.learnt = iteration.state, self._proposed
        self.status, self.reason = iteration.status, iteration.reason

    def iterate(self, oracle: Oracle) -> Iteration:
        oracle, state, best = cast(KinkedOracle, oracle), replace(self.learnt), self.state.x_f
        if state.iterate:
            first = self._restored(oracle)
        else:
            first, best = _start(oracle, best, state)
        reached = _newton_steps(oracle, first, best.loss, state)
        at, (x, loss, status, reason) = reached.at, _verdict(oracle, reached, state)
        end = oracle.lowered(x)
        loss = loss if end.dtype is x.dtype and end.equal(x[: len(end)]) else oracle.evaluate(end).loss
        # A start that is as low stays, if it has the solution's exact zeros.
        stays = not bool(best.x.any()) or (best.x.equal(self.sequence.x0) and not bool(best.x[end == 0].any()))
        if not (loss < best.loss or (status is Status.CONVERGED and not stays)):
            end, loss = best.x, best.loss
        state.iterate = [at.point.x, *(part for cone in at.cones for part in (cone.s, cone.u))]
        state.misfit, state.caution, self._proposed = at.misfit, at.caution, state
        x_f = Point.at(end, loss, at.residual[: len(end)].to(end.dtype))
        return Iteration(AHPEState(end, x_f), "interior", status, reason, inner_iterations=reached.steps)

    def _restored(self, oracle: KinkedOracle) -> Iterate:
        x, *parts = self.learnt.iterate
        triples = zip(oracle.rows, parts[::2], parts[1::2], strict=True)
        cones = [CONES[kind](weight, s, u) for (kind, weight), s, u in triples]
        return Iterate.at(oracle, oracle.smooth(x), cones, self.learnt.misfit, self.learnt.caution)


def _start(oracle: KinkedOracle, given: Point, state: Interior) -> tuple[Iterate, Point]:
    """From the given point or the origin, whichever is lower. The first gap is a guess at how far the loss can fall."""
    origin = oracle.evaluate(oracle.inside(torch.zeros_like(given.x))) if bool(given.x.any()) else given
    if not oracle.closed_form:
        oracle.check_convex(oracle.smooth(oracle.lifted(given.x)))
    lower = origin if origin.loss < given.loss else given
    edge = oracle.smooth(oracle.lifted(lower.x))
    gap = max(abs(lower.loss), _kinked_part(oracle, edge.x)) or abs(given.loss) or 1.0
    point = oracle.smooth(oracle.interior(edge.x, oracle.sizes(edge, None).nan_to_num_(0.0, 0.0, 0.0), gap))
    if not point.finite:
        raise Unsolvable("the gradient of its smooth terms is not finite at the start")
    gap = max(gap, abs(point.loss - edge.loss) + _kinked_part(oracle, point.x))
    blocks = [(CONES[kind], weight, z) for (kind, weight), z in zip(oracle.rows, oracle.values(point.x), strict=True)]
    state.degree, state.first_gap = mean(oracle, sum(kind.degree(z) for kind, _, z in blocks)), gap
    state.start = point.x
    cones = [kind.centred(weight, z, gap / state.degree) for kind, weight, z in blocks]
    return Iterate.at(oracle, point, cones), lower


class Reached(NamedTuple):
    at: Iterate
    dx: Tensor  # the last step, at its full length
    prediction: Prediction
    steps: int
    is_last: bool = False  # no further step can be taken


def _newton_steps(oracle: KinkedOracle, first: Iterate, loss: float, state: Interior) -> Reached:
    at, sizes = first._replace(cones=list(map(replace, first.cones))), _sizes(oracle, first)  # `first` keeps no caches
    goal = _tolerance(loss, first, sizes, state)
    step = lambda at: newton_step(oracle, at, state.degree, LEAST_AIM * goal, sizes)
    end = Reached(*step(at), steps=1)
    try:
        while end.at is not at and end.at.gap > max(first.gap / FALL, goal) and end.steps < MOST_STEPS:
            end = Reached(*step(at := end.at), end.steps + 1)
        for _ in range(MOST_CENTRINGS if end.at.gap <= goal and _norms_are_smooth(oracle, end) else 0):
            end = Reached(*centring_step(oracle, end.at, state.degree, sizes), end.prediction, end.steps + 1)
            if norm(end.dx * sizes) <= CENTRED * norm(end.at.point.x * sizes):
                break
    except NoFactor:
        return end._replace(is_last=True)
    return end


def _norms_are_smooth(oracle: KinkedOracle, end: Reached) -> bool:
    """Whether there are norms, and none is zero, as in a geometric median. Users then expect a smooth loss's digits."""
    pairs = zip(end.at.cones, end.prediction.vanishing, strict=True)
    zero = [bool(vanishing.any()) for cone, vanishing in pairs if isinstance(cone, SecondOrder)]
    return mean(oracle, len(zero)) > 0 and mean(oracle, sum(zero)) == 0


def _verdict(oracle: KinkedOracle, end: Reached, state: Interior) -> tuple[Tensor, float, Status, str]:
    """The point to offer, and its loss. The `state` learns the gap, and whether the run is still making progress."""
    at, dx, prediction, _, is_last = end
    x, sizes, loss = at.point.x, _sizes(oracle, at), oracle.loss(at.point.x)
    goal, state.gap = (
        _tolerance(loss, at, sizes, state),
        at.gap + _cost_of_residual(oracle, at, state.start, sizes),
    )
    residual = (at.residual / sizes).nan_to_num_(0.0).abs_().max().item()
    error, move = max(state.gap / goal, residual / ACCURACY), math.inf
    if error <= MARGIN:
        move = oracle.move(at.point, dx)
    errors = (max(state.gap, goal), max(residual, ACCURACY), move)
    progress = any(new < old / 2 for new, old in zip(errors, state.least_errors, strict=True))
    state.idle, state.least_errors = 0 if progress else state.idle + 1, tuple(map(min, errors, state.least_errors))
    if error <= (MARGIN if state.idle or is_last else 1) and move <= LAST_MOVE:
        _confirm(oracle, at, loss, goal, sizes)
        allowed = max(goal, oracle.eps * dot(sizes, x.abs()))  # what rounding the parameters will cost anyway
        for near in (x, prediction.x):  # zeros may move x off another kink, and the prediction is on them all
            exact = oracle.zeroed(near, prediction.vanishing)
            if (exact_loss := loss if exact.equal(x) else oracle.loss(exact)) <= loss + allowed:
                return exact, exact_loss, Status.CONVERGED, DONE
        return (x, loss, Status.CONVERGED, DONE) if state.idle or is_last else (x, loss, Status.RUNNING, "")
    if state.idle < MAX_IDLE and not is_last:
        return x, loss, Status.RUNNING, ""
    least_gap = state.least_errors[0]
    if not (oracle.closed_form and least_gap < NEARLY * state.first_gap):
        raise Unsolvable(f"its steps stopped at a duality gap of {least_gap:.1g}")
    return x, loss, Status.STALLED, MOVING if error <= MARGIN else ROUNDING.format(least_gap)


def _kinked_part(oracle: KinkedOracle, x: Tensor) -> float:
    """Roughly. A candidate that a large constant masks out of a maximum does not count."""
    total = 0.0
    for (kind, weight), z in zip(oracle.rows, oracle.values(x), strict=True):
        total += 0.0 if kind.is_constraint else dot(weight[0], z.amax(0).abs() if kind is Kind.MAX else z.norm(dim=0))
    return mean(oracle, total)


def _cost_of_residual(oracle: KinkedOracle, at: Iterate, start: Tensor | None, sizes: Tensor) -> float:
    """What the dual residual adds to the gap. It is exact where there is curvature, and elsewhere what one more move
    like all so far could gain. That shows a direction too weak for the factor, in which the steps only creep.
    """
    assert start is not None
    r, curvature, moved = at.residual, oracle.least_curvature, at.point.x - start
    curved = r.abs() < curvature * moved.abs()
    flat = abs(dot(r.masked_fill(curved, 0.0), moved)) - LOSS_UNITS * EPS * dot(sizes, moved.abs())
    return max(flat, 0.0) + dot(torch.where(curved, r / curvature, 0.0), r) / 2


def _sizes(oracle: KinkedOracle, at: Iterate) -> Tensor:
    return oracle.sizes(at.point, [cone.slope(cone.u) for cone in at.cones])


def _tolerance(loss: float, at: Iterate, sizes: Tensor, state: Interior) -> float:
    """For the gap. A loss that tends to zero is known only to the rounding of its terms, or of the first ones."""
    return max(ACCURACY * abs(loss), EPS * dot(sizes, at.point.x.abs()), EPS * state.first_gap)


def _confirm(oracle: KinkedOracle, at: Iterate, loss: float, goal: float, sizes: Tensor) -> None:
    """The loss as it is written must lie within the gap of the Lagrangian, which is from the recognised kinks."""
    parts = [cone.slope(cone.u) * z for cone, z in zip(at.cones, oracle.values(at.point.x), strict=True)]
    lagrangian = at.point.loss + mean(oracle, sum(part.sum().item() for part in parts))
    terms = abs(at.point.loss) + mean(oracle, sum(part.abs().sum().item() for part in parts))
    terms += math.sqrt(mean(oracle, sum(part.numel() for part in parts))) * dot(sizes, at.point.x.abs())
    if not abs(loss - lagrangian) <= MARGIN * goal + LOSS_UNITS * EPS * terms:
        raise Unsolvable("the recognised kinks do not add up to the loss")
    oracle.check_convex(at.point)
