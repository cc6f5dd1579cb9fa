"""The way to the face of the minimum: which model the proximal steps use, for how long, and when they have arrived."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints import ConstrainedOracle, Submatrix
from ...protocol import Point, norm
from ...subproblem.limited_memory import Pairs
from ..default.acceptance import LATE
from ..line_search import VISIBLE
from ..rounding import loss_noise, vanished
from .models import DiagonalModel, MatrixModel
from .proximal import FAST, Descent, Plan, Subspace, descend
from .working_set import FEW, working_set

# Products that a step with a matrix may cost. Diagonal steps do well in a box, and badly among many kinks.
FIRST_IN_BOX, FIRST_WITH_L1 = 20.0, 40.0
SPENT_SHARE = 0.4  # and this share of all so far
SLOW, SLOW_WEIGHT = 0.4, 4  # those of an iteration that gains this share of the one before count so many times
MAX_DOUBLINGS = 5  # of that allowance, while iterations are idle
FIRST_BURST, MOST_BURST = 5, 30  # steps with one rough model; each iteration takes one more
SAMPLED_STEPS, MOST_REUSE = 4, 8  # steps with one matrix: at least so many if it is sampled, and at most so many
GROWING_STEPS = 2  # or so many, while the working set has no room for all that would join it
MOST_LEARNT = 800  # coordinates up to which an estimated matrix covers them all, so that it can keep what it learns
SCALING_SPACING = 50  # gradients at least, between two probes of the scales of a loss without structure
FIRST_AIM = 0.1  # share of the loss that the slope of the very first step would use up, if no curvature is known
CLOSE = 3e-3  # once a step gains less than this share of the loss, the Hessian hardly changes any more
NEAR = 1e-4  # a step on a steady face that gains this share of the loss is near the end,
LEFT_OUT = 1e-3  # if no more than this share of the gradient pulls on held coordinates
CHEAP = 6.0  # products; with a matrix at this price, proximal steps go on to the end
QUADRATIC = 0.3  # after a Newton step that gains this share of the root of a rounding unit, the next gains nothing
STEADY = 10  # steps with a rough model on one face, after which it counts as steady
FADING = 0.02  # a late step that still gains this share of the one before may be following a fading curvature
PATIENCE = 4  # steps that the loss cannot resolve, and that change the face, from one shortcut to the next
CRAWL = 1e-9  # iterations that together gain less than this share of the loss are idle


@dataclass
class ApproachMemory(Pairs):
    spent: float = 0.0  # gradients and products so far
    gain: float = math.inf  # of the latest iteration
    scale: Tensor | None = None  # of the coordinates, from products
    next_scaling: float = 0.0
    idle: int = 0
    idle_gain: float = 0.0
    l1: Tensor | None = None

    def count(self, work: int, gain: float) -> None:
        self.spent += work * (SLOW_WEIGHT if gain > SLOW * self.gain else 1)
        self.gain = gain

    @property
    def allowance(self) -> float:
        """It doubles with each idle iteration, since the cheaper models have then had their turn."""
        first = FIRST_IN_BOX if self.l1 is None else FIRST_WITH_L1
        return (first + SPENT_SHARE * self.spent) * 2 ** min(self.idle, MAX_DOUBLINGS)


class Approach(NamedTuple):
    point: Point
    decrease: float
    arrived: bool  # the face seems to be found
    finished: bool  # so does the minimum on it, and the latest matrix is as good as new


def approach(
    oracle: ConstrainedOracle, point: Point, reduced: Point, memory: ApproachMemory, k: int, progress: float
) -> Approach:
    """Proximal steps with one model: a matrix on the working set if that is affordable, and else a diagonal.

    `reduced` is the point with its subgradient of least norm, and k counts the iterations so far.
    """
    constraints, noise, burst = oracle.constraints, loss_noise(oracle, point), min(FIRST_BURST + k, MOST_BURST)
    close = CLOSE * reference_loss(point, progress)
    found, matrix, warm = Descent(point), None, k == 0  # if the first step gains little, one matrix may do
    if reduced.grad_norm > 0:
        by_matrix = _with_matrix(oracle, point, reduced, memory, burst, close if warm else 0.0)
        found, matrix = by_matrix or (_with_diagonal(oracle, point, reduced, memory, burst), None)
    whole = matrix is not None and matrix.whole
    size, unresolved = reference_loss(found.point, progress + found.decrease), found.latest <= noise
    near = found.steady >= (1 if whole or unresolved else STEADY) and found.latest <= NEAR * size
    exhausted = found.exhausted
    if near and not exhausted and matrix is not None and whole and matrix.price <= CHEAP:
        exhausted = not matrix.sampled and found.latest <= QUADRATIC * math.sqrt(oracle.eps) * size
        near = exhausted or found.latest > FAST * memory.gain  # while they converge fast, they cost less than shortcuts
    if near and not unresolved:  # the working set may have left some out
        left = constraints.reduced(found.point)
        near = norm(left.grad.masked_fill(constraints.inside(left.x), 0.0)) <= LEFT_OUT * left.grad_norm
    gone = vanished(found.point, progress, oracle.eps)  # the data are fitted exactly, or separated
    # Only a shortcut can tell a loss with no minimum, and only before the slope that leads there has faded away.
    fading = found.steady > 0 and FADING * memory.gain < found.latest <= oracle.eps**LATE * size
    arrived = near or gone or fading or not found.latest or (unresolved and memory.idle % PATIENCE == 0)
    memory.idle, memory.idle_gain = memory.idle + 1, memory.idle_gain + found.decrease
    if memory.idle_gain > max(CRAWL * min(size, abs(point.loss)), VISIBLE * noise):
        memory.idle, memory.idle_gain = 0, 0.0
    # A loss that is not known to be convex has a costly stop, which a budget of iterations should be able to leave out.
    finished = arrived and whole and exhausted and found.decrease <= close and (oracle.convex or warm)
    return Approach(found.point, found.decrease, arrived, finished)


def reference_loss(point: Point, progress: float) -> float:
    """The scale of the loss. One that tends to zero has none of its own, and a wild start must not set one."""
    return max(abs(point.loss), min(progress, 1.0))


def _with_matrix(
    oracle: ConstrainedOracle, point: Point, reduced: Point, memory: ApproachMemory, burst: int, close: float
) -> tuple[Descent, Submatrix] | None:
    """The steps and their matrix, or None if it costs too much."""
    constraints = oracle.constraints
    index, complete = working_set(constraints, point, reduced.grad, MOST_LEARNT if oracle.averages else FEW)
    if not oracle.convex and not bool(point.grad.all()):  # a hook may freeze a coordinate by zeroing its gradient
        index = index[point.grad[index] != 0]
    matrix = oracle.submatrix(point, index, memory.allowance)
    if matrix is None:
        return None
    space = Subspace(oracle, None, constraints)
    if len(index) < len(point.x):
        space = Subspace(oracle, index, constraints.take(index))
    model = MatrixModel(matrix, space.constraints, lambda: _least_curvature(point.x, reduced.grad[index]), oracle.eps)
    if matrix.whole:
        steps = min(MOST_REUSE, 1 + int(matrix.price / (2 * (2 + matrix.factor_price))))
        plan = Plan(max(steps, SAMPLED_STEPS) if matrix.sampled else steps, not matrix.sampled)
        plan = plan._replace(most=MOST_REUSE, close=close) if close else plan
    else:
        plan = Plan(burst)
        if space.places is None:
            model.remember(memory, oracle.max_pairs(point.x))
    plan = plan if complete else Plan(min(plan.steps, GROWING_STEPS), plan.exact)
    return descend(space, point, model, plan), matrix


def _with_diagonal(
    oracle: ConstrainedOracle, point: Point, reduced: Point, memory: ApproachMemory, burst: int
) -> Descent:
    diagonal = oracle.diagonal(point)
    if diagonal is None and (memory.spent >= memory.next_scaling or memory.idle):
        memory.next_scaling = 2 * memory.spent + SCALING_SPACING
        if (scale := oracle.expand(point).equilibrate(memory.scale)) is not None:
            memory.forget_pairs()
            memory.scale = scale
    if diagonal is None and memory.scale is not None:
        diagonal = memory.scale**-2
    elif diagonal is None:
        diagonal = torch.ones_like(point.x)
        if not memory.added:
            memory.gamma = FIRST_AIM * (abs(point.loss) or reduced.grad_norm) / reduced.grad_norm / reduced.grad_norm
    usable = (diagonal > 0) & diagonal.isfinite() & diagonal.reciprocal().isfinite()
    if not bool(usable.all()):
        diagonal = torch.where(usable, diagonal, _least_curvature(point.x, reduced.grad))
    model = DiagonalModel(diagonal, oracle.constraints, memory, oracle.max_pairs(point.x))
    return descend(Subspace(oracle, None, oracle.constraints), point, model, Plan(burst))


def _least_curvature(x: Tensor, residual: Tensor) -> Tensor:
    """For a coordinate that shows none: that which moves it by the size of the largest parameter."""
    least = residual.abs().div_(max(x.abs().max().item(), 1.0))
    return least.masked_fill_(least < torch.finfo(x.dtype).tiny ** 0.5, 1.0)
