"""Newton's step, with no cubic term and from a tight solve, and its size beside the accuracy that is promised."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...protocol import Flat, Oracle, Point, Preconditioner, Taylor, dot, norm
from ...subproblem.lanczos import Lanczos
from ..cubic import in_range
from ..rounding import CONDITION, LOSS_UNITS, clearly_indefinite, krylov_basis, loss_noise, slope_noise

ACCURACY_DOUBLE, ACCURACY_SINGLE = 1e-5, 1e-2  # that docs/status.md promises
MARGIN = 10.0  # the last step must be this many times smaller, since rounding may shorten it by chance
LEAST_TYPICAL = 1e-3  # share of the mean parameter that counts as typical where most are zero
ROUNDS = 6  # times that a solve may be made tighter, as its step turns out longer
FLAT_PRODUCTS = 32  # to find the true curvature of the directions that a factor took for flat


class NewtonStep(NamedTuple):
    s: Tensor
    size: float  # 1 is the tolerance. It is infinite if the solve is not tight enough to tell.
    decrement: float
    krylov: Lanczos
    metric: Preconditioner  # as it was built,
    used: Preconditioner  # and with the true curvature of any weak directions, which then count as determined


def tolerance(oracle: Oracle) -> float:
    """On the last step. Products that are coarser than float32 cost as many digits as they lack, up to all."""
    if oracle.eps <= torch.finfo(torch.float64).eps:
        return ACCURACY_DOUBLE / MARGIN
    return min(max(ACCURACY_SINGLE / MARGIN, MARGIN**2 * oracle.accuracy), 1 / MARGIN)


def is_closed_form(oracle: Oracle) -> bool:
    return oracle.outputs is not None and oracle.outputs.closed_form


def parameter_move(oracle: Oracle, x: Tensor, s: Tensor) -> float:
    """The most that s moves a parameter, relative to its own size plus a typical one."""
    sizes = x.abs()
    typical = max(sizes.median().item(), LEAST_TYPICAL * sizes.mean().item(), oracle.eps)
    return s.abs().div_(sizes.add_(typical)).max().nan_to_num(math.inf).item()


def step_size(oracle: Oracle, taylor: Taylor, metric: Preconditioner, s: Tensor, gain: float, outputs: bool) -> float:
    """In tolerances: the move of the parameters that the data determine, and with `outputs` that of the outputs.

    The outputs are the stricter test, so the parameters need only the promised accuracy.
    """
    point, allowed, known = taylor.point, tolerance(oracle), oracle.outputs
    move = parameter_move(oracle, point.x, s)
    if move > allowed and metric.flat is not None:
        move = min(move, parameter_move(oracle, point.x, s - metric.flat.part(s)))
    if move > allowed and gain <= slope_noise(oracle, point) ** 2 and outputs:  # at x = 0 no step is small beside x
        move *= abs(dot(point.x, taylor.hvp(point.x))) > allowed * abs(point.loss)
    move /= MARGIN
    if not is_closed_form(oracle) and move <= allowed and s.abs().max().item() > allowed * oracle.eps:
        move = max(move, _move_in_loss(taylor, metric, s, gain, allowed))
    return max(move, known.move(point, s) if known and outputs and move <= allowed else 0.0) / allowed


def _move_in_loss(taylor: Taylor, metric: Preconditioner, s: Tensor, gain: float, allowed: float) -> float:
    """Where the outputs have no known unit, the loss gives one, or the curvature along x if that is more. Far out
    along a flat direction, that curvature is all rounding.

    A parameter that gives most of the gain by growing must also be right beside its own size, however small that is.
    """
    x, grad, size = taylor.point.x, taylor.point.grad, abs(taylor.point.loss)
    if gain > allowed * allowed * size:
        curved = x if metric.flat is None else x - metric.flat.part(x)
        terms = 0.0 if metric.diagonal is None else dot(metric.diagonal, curved.double().square())
        size = max(size, abs(dot(curved, taylor.hvp(curved))) - LOSS_UNITS**2 * torch.finfo(x.dtype).eps * terms)
    growth = (s / x).nan_to_num_(0.0, 0.0, 0.0).mul_(-grad * s >= gain)
    return max(math.sqrt(gain / size) if size else math.inf, math.sqrt(allowed) * (growth * (growth < 1)).max().item())


def newton_step(oracle: Oracle, taylor: Taylor, work: int) -> NewtonStep:
    """A direction that the factor took for flat is excused from the step only if the data's slope may be rounding."""
    built, point = taylor.sure_preconditioner(work), taylor.point
    of_data = point.grad if oracle.outputs is None else point.grad - oracle.outputs.ridge * point.x
    sloped = built.flat is not None and built.flat.any and not is_faint(oracle, point, built.flat.reduce(of_data))
    step = _solved(oracle, taylor, built._replace(flat=None) if sloped else built)._replace(metric=built)
    if clearly_indefinite(step.krylov, taylor.accuracy, step.metric.damping):
        return step
    amended = _with_weak_directions(oracle, taylor, step)
    return step if amended is None else _solved(oracle, taylor, amended, least_size=1.0)._replace(metric=step.metric)


def _solved(oracle: Oracle, taylor: Taylor, metric: Preconditioner, least_size: float = 0.0) -> NewtonStep:
    """A residual r can hide a decrement of r^2 / (least eigenvalue). The solve is tight when that is no more than the
    decrement of a step as large as the tolerance. If the step is larger anyway, it need only be a good one.
    """
    krylov, size = krylov_basis(oracle, taylor, metric, taylor.max_products(2)), 0.0

    def enough() -> bool:
        decrement, residual = krylov.newton(oracle.eps * krylov.h_norm)
        unit = krylov.h_norm if metric.solve is None else min(krylov.h_norm, 1.0)
        condition = CONDITION if metric.trusted or size > 1 else CONDITION**2
        seen = krylov.values[0] / math.sqrt(CONDITION) if krylov.values[0] > 0 and size <= 1 else math.inf
        finest = unit * min(LOSS_UNITS * oracle.eps / metric.damping, CONDITION**-0.5)  # below it, all is rounding
        least = max(min(unit / condition, seen), finest)
        tight = residual * min(max(size, least_size), 1.0) <= math.sqrt(least) * math.sqrt(decrement)
        return tight or clearly_indefinite(krylov, taylor.accuracy, metric.damping)

    for _ in range(ROUNDS):
        krylov.grow(enough)
        s, decrement = _newton(krylov), krylov.newton(oracle.eps * krylov.h_norm)[0]
        size = step_size(oracle, taylor, metric, s, decrement, outputs=False)
        if enough() or krylov.full:
            size = step_size(oracle, taylor, metric, s, decrement, outputs=True)
            if enough() or krylov.full:
                break
    drowned = metric.solve is not None and oracle.eps * krylov.h_norm > 1  # rounding hides the metric's own scale
    drowned |= metric.trusted and krylov.h_norm > CONDITION**2  # or the factor has lost some of the curvature
    indefinite = clearly_indefinite(krylov, taylor.accuracy, metric.damping)
    sound = enough() and decrement < math.inf and not (krylov.broken or drowned or indefinite)
    return NewtonStep(s, size if sound or krylov.g_norm == 0 else math.inf, decrement, krylov, metric, metric)


def newton_M(krylov: Lanczos) -> float:
    """So small that it acts only where there is no curvature."""
    scale = torch.finfo(torch.float64).eps * krylov.h_norm
    return in_range(scale / krylov.g_norm * scale) if krylov.g_norm else 1.0


def _newton(krylov: Lanczos) -> Tensor:
    return krylov.step(krylov.minimise(newton_M(krylov))) * (krylov.g_norm > 0)


def _with_weak_directions(oracle: Oracle, taylor: Taylor, step: NewtonStep) -> Preconditioner | None:
    """The metric with the true curvature of its flat directions, if a slope is left along them.

    Columns that are nearly collinear look as flat in a factor as those that are exactly so. Products tell them apart.
    A long step along them may still be the gradient's rounding error, so the loss must bear it out.
    """
    point, solve, faint = taylor.point, step.metric.solve, slope_noise(oracle, taylor.point) / LOSS_UNITS
    if solve is None or step.metric.flat is None:
        return None
    residual = point.grad + step.krylov.image(step.krylov.minimise(newton_M(step.krylov)))
    if not norm(step.metric.flat.reduce(residual)) > faint:
        return None
    flat = purified(taylor, step.metric)
    slope = flat.reduce(residual)
    least, krylov = (LOSS_UNITS * oracle.eps) ** 2, flat_basis(taylor, flat, slope)
    krylov.grow(lambda: krylov.newton(least)[1] <= faint)
    # What a direction has of the others promises no more than they do, and Lanczos' own rounding mixes the directions.
    root = krylov.inverse_root(
        max(least, math.sqrt(least) * krylov.h_norm),
        max(faint, norm(slope) / CONDITION),
        step.decrement / (CONDITION if step.size < math.inf else 1),
    )
    weak = lambda c: flat.expand(root @ c @ root)
    d = -weak(slope)
    if not (first := dot(point.grad, d)) < 0:
        return None
    if (
        is_faint(oracle, point, slope)
        and oracle.outputs
        and oracle.outputs.move(point, d) <= tolerance(oracle) / MARGIN
    ):
        return None  # the columns are redundant
    if parameter_move(oracle, point.x, d) > 1 / MARGIN:
        end = oracle.evaluate(point.x + d * min(1.0, abs(point.loss) / MARGIN / -first or 1.0))
        if not point.loss - end.loss > max(-dot(point.grad, end.x - point.x) / MARGIN, loss_noise(oracle, point)):
            return None
    return step.metric._replace(solve=lambda v: solve(v) + weak(flat.reduce(v)), flat=None, trusted=False)


def is_faint(oracle: Oracle, point: Point, slope: Tensor) -> bool:
    """Whether these slopes along the flat directions may well be rounding."""
    return norm(slope) <= MARGIN * slope_noise(oracle, point)


def purified(taylor: Taylor, metric: Preconditioner) -> Flat:
    """The flat directions, less what rounding has mixed in of the others, whose curvature would hide theirs."""
    flat, solve = metric.flat, metric.solve
    assert flat is not None and solve is not None
    if not metric.whole:
        return flat
    expand = lambda c: (v := flat.expand(c)) - solve(taylor.hvp(v))
    return flat._replace(reduce=lambda v: flat.reduce(v - taylor.hvp(solve(v))), expand=expand)


def flat_basis(taylor: Taylor, flat: Flat, start: Tensor) -> Lanczos:
    """For the Hessian on the flat directions, in their coordinates."""
    limit = min(FLAT_PRODUCTS, taylor.max_products(1) // 2)
    return Lanczos(lambda c: flat.reduce(taylor.hvp(flat.expand(c))), start, limit)


def step_left(oracle: Oracle, taylor: Taylor, step: NewtonStep, end: Point) -> float:
    """The size of the step that the gradient at the `end` of Newton's would still ask for: a second sample of its
    rounding. Each parameter must also be right on its own, since a solve spreads one's rounding over the others.
    """
    metric = step.used
    if metric.solve is None or metric.diagonal is None:
        return 0.0
    left = metric.solve(end.grad) / max(step.krylov.h_norm, 1.0)
    alone = (end.grad / metric.diagonal).nan_to_num_(0.0, 0.0, 0.0).mul_(end.x.abs() > MARGIN * left.abs())
    size = step_size(oracle, taylor, metric, left, abs(dot(left, end.grad)) / 2, outputs=True)
    return max(size, parameter_move(oracle, end.x, alone) / tolerance(oracle) / (MARGIN / 2))
