"""The escape from a saddle, where the gradient shows no way down."""

import math

import torch

from ...protocol import dot, norm
from ...subproblem.lanczos import Lanczos
from ..rounding import clearly_indefinite
from .trial import Origin, Outcome, Trial

PRODUCTS = 20
LENGTHS, SHRINK = 10, 4  # steps tried, from the size of x down to a millionth of it
CLEAR = 10.0  # times the noise by which an escape must lower the loss


def escape_saddle(origin: Origin, trial: Trial) -> Outcome | None:
    """Look for negative curvature outside the gradient's Krylov space, and follow it."""
    oracle, point, taylor, line, *_ = origin
    limit = min(PRODUCTS, taylor.max_products(2) - 1)
    trial.krylov.release()  # two bases would exceed the memory budget
    if limit < 1 or taylor.is_convex():
        return None
    krylov = Lanczos(taylor.hvp, torch.zeros_like(point.x), limit, trial.metric.solve if trial.metric else None)
    krylov.grow(lambda: False)
    if not clearly_indefinite(krylov, taylor.accuracy, trial.test.damping):
        return None
    direction = krylov.step(krylov.minimise(-krylov.values[0]))
    direction *= math.copysign(max(1.0, norm(point.x)) / norm(direction), -dot(direction, point.grad))
    for shrinks in range(LENGTHS):
        end = oracle.evaluate(point.x + direction / SHRINK**shrinks)
        decrease = line.decrease(end, *line.slopes(end))
        if decrease > CLEAR * max(line.noise, trial.test.level):
            return Outcome(end, decrease=decrease, noise=line.noise, indefinite=True)
    return None
