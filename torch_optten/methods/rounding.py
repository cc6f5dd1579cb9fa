"""What can be told from rounding error: in a loss, in a gradient, in a curvature, in a Taylor remainder."""

import math

from torch import Tensor

from ..protocol import Oracle, Point, Preconditioner, Taylor, dot, norm, probe_vector
from ..subproblem.lanczos import Lanczos, Noise

LOSS_UNITS = 8.0  # a sum of many terms is good to about this many rounding units
NOISE_PROBES = 4  # so few probes understate the noise by up to their number
CONDITION = 1e4  # the most that is expected under a preconditioner from the true curvature; its square under another
MOST_DOUBT = 0.1  # a negative eigenvalue above this share of the largest is never put down to rounding


def loss_noise(oracle: Oracle, point: Point) -> float:
    """The rounding error of a loss that was summed without cancellation."""
    return LOSS_UNITS * oracle.eps * abs(point.loss)


def slope_noise(oracle: Oracle, point: Point) -> float:
    """That of the slope along a direction of unit length under the Hessian's diagonal.

    The squares of the terms that a gradient sums, each over its curvature, add up to about the loss.
    """
    return LOSS_UNITS * oracle.eps * math.sqrt(abs(point.loss))


def nearby(oracle: Oracle, point: Point) -> list[Point]:
    """Points a few rounding units away."""
    jitters = (NOISE_PROBES**seed * oracle.eps * probe_vector(point.x, seed) for seed in range(NOISE_PROBES))
    return [near for jitter in jitters if (near := oracle.evaluate(point.x * (1 + jitter))).finite]


def measured_loss_noise(oracle: Oracle, point: Point) -> float:
    """The rounding error of any loss, from its values nearby."""
    errors = [
        outside_slopes(near.loss - point.loss, dot(point.grad, near.x - point.x), dot(near.grad, near.x - point.x))
        for near in nearby(oracle, point)
    ]
    return max(loss_noise(oracle, point), NOISE_PROBES * max(errors, default=0.0))


def outside_slopes(change: float, first: float, last: float) -> float:
    """How far a change in f lies outside the slopes at the two ends. Zero for convex f, kinks included."""
    return max(0.0, min(first, last) - change, change - max(first, last))


def krylov_basis(oracle: Oracle, taylor: Taylor, metric: Preconditioner, limit: int) -> Lanczos:
    """For Newton's step. It follows no direction that is flat, and whose slope is only the gradient's rounding."""
    slope = slope_noise(oracle, taylor.point) / math.sqrt(metric.damping)
    noise = Noise(1 / CONDITION, slope, 1.0) if metric.damping < 1 else Noise(math.sqrt(oracle.eps), slope)
    return Lanczos(taylor.hvp, taylor.point.grad, limit, metric.solve, noise)


def clearly_indefinite(krylov: Lanczos, accuracy: float, damping: float = 1.0) -> bool:
    """Whether the lowest eigenvalue is too negative to be an error of the products, which damping magnifies."""
    doubt = max(math.sqrt(accuracy), min(MOST_DOUBT, LOSS_UNITS**2 * accuracy / damping))
    return krylov.values[0] < -doubt * krylov.h_norm


def lipschitz_ratio(taylor: Taylor, end: Point, s: Tensor, taylor_grad: Tensor, order: int, h_norm: float) -> float:
    """p! ||grad f(z + s) - grad Phi^p(z + s; z)|| / ||s||^p, a lower bound on L_p. Zero if lost in rounding.

    `h_norm` estimates ||H||, which turns the rounding of x into an error in the gradient.
    """
    start, length = taylor.point, norm(s)
    noise = math.sqrt(taylor.accuracy) * (start.grad_norm + end.grad_norm)
    noise += LOSS_UNITS**2 * taylor.accuracy * (h_norm * norm(end.x) + math.sqrt(h_norm * abs(end.loss)))
    remainder = norm(end.grad - taylor_grad) - noise
    volume = math.prod([length] * order)
    ratio = math.factorial(order) * remainder / volume if remainder > 0 and volume > 0 else 0.0
    return ratio if ratio < math.inf else 0.0
