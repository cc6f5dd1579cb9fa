"""What can be told from rounding error: in a loss, in a curvature, in a Taylor remainder."""

import math

from torch import Tensor

from ..protocol import Oracle, Point, Taylor, dot, norm, probe_vector
from ..subproblem.lanczos import Lanczos

LOSS_UNITS = 8.0  # a sum of many terms is good to about this many rounding units
GRADIENT_UNITS = 64.0
NOISE_PROBES, NOISE_MARGIN = 4, 4.0  # so few probes understate the noise by up to this factor
CURVATURE_UNITS = 30.0  # the error of an eigenvalue, before a damped preconditioner magnifies it
MOST_CANCELLED = 100.0  # times the loss, at most, that its terms are taken to be
EXACT_FIT = 1.25  # unless it is down to this power of a rounding unit, of its fall
MOST_DOUBT = 0.1  # a negative eigenvalue above this share of the largest is never put down to rounding


def loss_noise(oracle: Oracle, point: Point) -> float:
    """The rounding error of a loss that was summed without cancellation."""
    return LOSS_UNITS * oracle.eps * abs(point.loss)


def measured_loss_noise(oracle: Oracle, point: Point) -> float:
    """The rounding error of any loss, from its values a few rounding units away."""
    noise = loss_noise(oracle, point)
    for seed in range(NOISE_PROBES):
        near = oracle.evaluate(point.x * (1 + 4**seed * oracle.eps * probe_vector(point.x, seed)))
        if near.finite:
            s = near.x - point.x
            noise = max(
                noise, NOISE_MARGIN * outside_slopes(near.loss - point.loss, dot(point.grad, s), dot(near.grad, s))
            )
    return noise


def loss_scale(oracle: Oracle, point: Point, progress: float) -> float:
    """The size of the terms that the loss sums. Its fall so far tells that, unless the start was simply far off."""
    size = abs(point.loss)
    exact_fit = size < oracle.eps**EXACT_FIT * progress
    return max(size, progress if exact_fit else min(progress, MOST_CANCELLED * size))


def vanished(point: Point, progress: float, share: float) -> bool:
    """Whether the loss is down to `share` of its scale. Its rounding is then that of its terms, not its own."""
    return abs(point.loss) < share * min(progress, 1.0)


def outside_slopes(change: float, first: float, last: float) -> float:
    """How far a change in f lies outside the slopes at the two ends. Zero for convex f, kinks included."""
    return max(0.0, min(first, last) - change, change - max(first, last))


def clearly_indefinite(krylov: Lanczos, accuracy: float, damping: float = 1.0) -> bool:
    """Whether the lowest eigenvalue is too negative to be an error of the products."""
    doubt = max(math.sqrt(accuracy), min(MOST_DOUBT, CURVATURE_UNITS * accuracy / damping))
    return krylov.values[0] < -doubt * krylov.h_norm


def lipschitz_ratio(taylor: Taylor, end: Point, s: Tensor, taylor_grad: Tensor, order: int, h_norm: float) -> float:
    """p! ||grad f(z + s) - grad Phi^p(z + s; z)|| / ||s||^p, a lower bound on L_p. Zero if lost in rounding.

    `h_norm` estimates ||H||, which turns the rounding of x into an error in the gradient.
    """
    start, length = taylor.point, norm(s)
    noise = math.sqrt(taylor.accuracy) * (start.grad_norm + end.grad_norm)
    noise += GRADIENT_UNITS * taylor.accuracy * (h_norm * norm(end.x) + math.sqrt(h_norm * abs(end.loss)))
    remainder = norm(end.grad - taylor_grad) - noise
    volume = math.prod([length] * order)
    ratio = math.factorial(order) * remainder / volume if remainder > 0 and volume > 0 else 0.0
    return ratio if ratio < math.inf else 0.0
