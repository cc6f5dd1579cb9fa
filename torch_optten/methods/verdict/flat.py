"""The verdict along the directions that a factor took for flat, where the gradient's rounding hides any slope."""

import math

from torch import Tensor

from ...protocol import Oracle, Point, Preconditioner, Taylor, dot, norm
from ...subproblem.lanczos import Lanczos
from ..rounding import LOSS_UNITS, loss_noise, slope_noise
from .finding import Finding
from .newton import FLAT_PRODUCTS, MARGIN, flat_basis, is_closed_form, is_faint, purified, tolerance
from .no_minimum import FADED, foot_of_plateau, is_witness


def along_flat_directions(oracle: Oracle, taylor: Taylor, metric: Preconditioner) -> Finding:
    """No step follows such a direction. That is right if the loss ignores x's part along it, as it does with redundant
    columns. If not, there must be enough curvature to fix that part in spite of rounding.
    """
    point, flat = taylor.point, metric.flat
    if flat is None or not flat.any or not _matters(oracle, point, way := flat.part(point.x)):
        return Finding.MINIMUM
    if norm(part := flat.coordinates(way)) > 0:
        pure = purified(taylor, metric)
        krylov = flat_basis(taylor, pure, part)
        krylov.grow(lambda: False)
        unfixed = krylov.weak_part(slope_noise(oracle, point) / LOSS_UNITS / MARGIN / tolerance(oracle))
        way += pure.expand(unfixed) - flat.expand(part)
    if not _matters(oracle, point, way):
        return Finding.MINIMUM
    if is_closed_form(oracle):
        if _is_free_exchange(oracle, taylor, way):
            return Finding.MINIMUM
        return Finding.NO_MINIMUM if is_witness(oracle, point, way) else Finding.UNSETTLED
    back = point.x - way * (1 - LOSS_UNITS * oracle.eps)  # 0 may be out of the domain
    rise = rise if (rise := oracle.evaluate(back).loss - point.loss) < math.inf else abs(point.loss)
    if not rise > FADED * abs(point.loss) or rise <= tolerance(oracle) ** 2 * dot(back, taylor.hvp(back)):
        return Finding.MINIMUM  # the second holds for an exact fit, whose loss is no scale
    if rise <= MARGIN * dot(way, taylor.hvp(way)):  # so the loss is curved all the way
        return Finding.UNSETTLED if norm(part) > 0 else Finding.MINIMUM
    if (foot := foot_of_plateau(oracle, point, way, rise)) is None:
        return Finding.MINIMUM
    return Finding.NO_MINIMUM if is_witness(oracle, *foot) else Finding.UNSETTLED


def _is_free_exchange(oracle: Oracle, taylor: Taylor, way: Tensor) -> bool:
    """Whether it only passes weight between columns under an L1 penalty, and the loss cannot tell however much.

    Such columns are the same in every row whose loss is above rounding, as two words of one text may be.
    """
    point = taylor.point
    if _matters(oracle, point, oracle.unpenalised(way)):
        return False
    return abs(dot(point.grad, way)) + abs(dot(way, taylor.hvp(way))) <= MARGIN * loss_noise(oracle, point)


def pull_of_penalty(oracle: Oracle, taylor: Taylor, metric: Preconditioner) -> Tensor | None:
    """The flat step to the least L2 penalty. The gradient may be too coarse to lead there, but even so faint a penalty
    decides the weight of a group that has only one label.
    """
    point, flat, outputs, allowed = taylor.point, metric.flat, oracle.outputs, tolerance(oracle)
    if flat is None or outputs is None or not flat.any:
        return None
    if not norm(slope := flat.reduce(outputs.ridge * point.x)) > 0:
        return None
    if not is_faint(oracle, point, slope) and MARGIN * norm(flat.reduce(point.grad) - slope) > norm(slope):
        return None  # the data pull against it, so the direction is weak and not flat
    krylov = Lanczos(lambda c: flat.reduce(outputs.ridge * flat.expand(c)), slope, FLAT_PRODUCTS)
    krylov.grow(lambda: False)
    root = krylov.inverse_root(allowed * krylov.h_norm)  # less is the error of a direction that it misses
    s = -flat.expand(root @ slope @ root)
    s -= metric.solve(taylor.hvp(s) - outputs.ridge * s) if metric.solve and metric.whole else 0.0  # as in `purified`
    sound = _square(metric, s * allowed) <= _square(metric, point.x)  # else the penalty acts on a direction's error
    return s if sound and oracle.is_open(s) else None


def is_unopposed(oracle: Oracle, taylor: Taylor, pull: Tensor) -> bool:
    """Whether the data have less curvature along the penalty's pull than it has. Then nothing holds the point here."""
    assert oracle.outputs is not None
    return dot(pull, taylor.hvp(pull)) < 2 * dot(pull, oracle.outputs.ridge * pull)


def is_saturated(oracle: Oracle, point: Point, metric: Preconditioner) -> bool:
    """Whether the closure's gradient has lost the data's pull on some parameters that move the outputs far. torch
    rounds the slope of a logistic loss to zero beyond a margin of 17 in float32, which leaves only the penalty's.
    """
    if oracle.outputs is None or metric.diagonal is None:
        return False
    pull = oracle.outputs.ridge * point.x
    if not bool((v := point.x * ((point.grad - pull).abs() < FADED * pull.abs())).any()):
        return False
    return _square(metric, v) < math.sqrt(oracle.eps) * abs(point.loss) * oracle.outputs.move(point, v) ** 2


def _square(metric: Preconditioner, v: Tensor) -> float:
    """Under the Hessian's diagonal."""
    return dot(v, v if metric.diagonal is None else (metric.diagonal * v).to(v))


def _matters(oracle: Oracle, point: Point, v: Tensor) -> bool:
    """Whether v may move the outputs by more than the error of a flat direction would."""
    allowed = min(MARGIN**2 * tolerance(oracle), math.sqrt(FADED))
    return bool(v.any()) and (oracle.outputs is None or oracle.outputs.move(point, v) > allowed)
