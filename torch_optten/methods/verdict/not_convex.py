"""What else can make Newton's step small, if the loss is not known to be smooth and convex: a kink, or a saddle."""

import math

import torch

from ...protocol import Oracle, Point, Preconditioner, Taylor, dot, norm, probe_vector
from ...subproblem.lanczos import Lanczos
from ..line_search import MAX_GROWTH, LineSearch
from ..rounding import clearly_indefinite
from .newton import MARGIN, tolerance

SADDLE_PRODUCTS = 20
SADDLE_LENGTHS = 10  # steps tried, from the size of x down to a millionth of it


def is_kink(oracle: Oracle, point: Point) -> bool:
    """Whether the curvature that made Newton's step small is gone within the promised accuracy.

    At a smooth minimum, a step of that length down the gradient meets a far steeper slope uphill.
    """
    if point.grad_norm == 0:
        return False
    far = oracle.evaluate(point.x - point.grad / point.grad.abs().max() * _promised(oracle, point))
    first, last = oracle.slopes(point, far)
    return far.finite and far.grad_norm > 0 and last - first < -MARGIN * first


def below_ridge(oracle: Oracle, point: Point) -> Point | None:
    """A lower point beside a concave kink, on which autograd gives neither a slope nor a curvature."""
    line = LineSearch(oracle, point)
    for side in (1, -1) if oracle.kinked else ():
        trial = line.to(point.x + side * _promised(oracle, point) * probe_vector(point.x, seed=0))
        if point.loss - trial.point.loss > MARGIN * (abs(trial.first) + line.noise):
            return trial.point
    return None


def _promised(oracle: Oracle, point: Point) -> float:
    return MARGIN * tolerance(oracle) * max(1.0, point.x.abs().max().item())


def below_saddle(oracle: Oracle, taylor: Taylor, metric: Preconditioner) -> Point | None:
    """A lower point along negative curvature outside the gradient's Krylov space."""
    point, limit = taylor.point, min(SADDLE_PRODUCTS, taylor.max_products(2) - 1)
    if limit < 1 or taylor.is_convex():
        return None
    krylov = Lanczos(taylor.hvp, torch.zeros_like(point.x), limit, metric.solve)
    krylov.grow(lambda: False)
    if not clearly_indefinite(krylov, taylor.accuracy, metric.damping):
        return None
    direction, line = krylov.step(krylov.minimise(-krylov.values[0])), LineSearch(oracle, point)
    direction *= math.copysign(max(1.0, norm(point.x)) / norm(direction), -dot(direction, point.grad))
    for shrinks in range(SADDLE_LENGTHS):
        trial = line.to(point.x + direction / MAX_GROWTH**shrinks)
        if trial.decrease > MARGIN * line.noise:
            return trial.point
    return None
