"""Algorithm 1, the A-HPE framework. Algorithms 2 and 4 and the default method all step through it.

Its state keeps, for convex f and every point u,

    beta (f(x_f) - f(u)) + ||x - u||^2 / 2 + slack  <=  ||x^0 - u||^2 / 2.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...protocol import Point, dot, norm


class AHPEState(NamedTuple):
    x: Tensor
    x_f: Point
    beta: float = 0.0
    slack: float = 0.0  # zero in the paper's methods


class ProximalProblem(NamedTuple):
    """A_lambda(x; x_g) = f(x) + ||x - x_g||^2 / (2 lambda)."""

    x_g: Tensor
    lam: float
    eta_k: float

    def gradient(self, point: Point, offset: Tensor) -> Tensor:
        """The gradient of A_lambda at point.x = x_g + offset."""
        return point.grad + offset / self.lam

    def solved_by(self, point: Point, offset: Tensor, sigma: float) -> bool:
        """The Monteiro-Svaiter condition: Algorithm 1, line 5, and Algorithm 4, line 13."""
        return norm(self.gradient(point, offset)) <= sigma / self.lam * norm(offset)


def plan(state: AHPEState, eta_k: float) -> ProximalProblem:
    """Algorithm 4, lines 6-7: the proximal problem that raises beta by eta_k."""
    beta_k = state.beta + eta_k
    alpha_k = eta_k / beta_k
    x_g = torch.lerp(state.x_f.x, state.x, alpha_k)
    return ProximalProblem(x_g, lam=eta_k * alpha_k, eta_k=eta_k)


def eta_for(beta: float, lam: float) -> float:
    """The eta_k that Algorithm 1 pairs with lambda: the root of (beta + eta_k) lambda = eta_k^2."""
    return lam / 2 + math.sqrt(lam) * math.sqrt(lam / 4 + beta)


def advance(state: AHPEState, problem: ProximalProblem, x_f: Point) -> AHPEState:
    """Algorithm 1, line 6, and Algorithm 4, lines 15-16."""
    x = state.x - problem.eta_k * x_f.grad
    return AHPEState(x, x_f, state.beta + problem.eta_k, state.slack)


def absorb(state: AHPEState, source: Point, height: float, most: float) -> AHPEState:
    """Raise beta, by at most `most`, with the linear lower bound on f at `source`. Not in the paper.

    `source` lies at least `height` above f(x_f). The invariant survives x -= a g, beta += a, while
    slack + a b - a^2 ||g||^2 / 2 >= 0. Half the positive root leaves slack for later iterations.
    """
    g_norm = source.grad_norm
    if g_norm == 0 or not most > 0:
        return state
    b = (dot(source.grad, state.x - source.x) + height) / g_norm
    root = math.sqrt(b * b + 2 * state.slack)
    distance = min((b + root) / 2 if b >= 0 else state.slack / (root - b), most * g_norm)  # a ||g||
    a = distance / g_norm
    if not 0 < a < torch.finfo(state.x.dtype).max:
        return state
    slack = max(0.0, state.slack + distance * (b - distance / 2))
    return AHPEState(torch.add(state.x, source.grad, alpha=-a), state.x_f, state.beta + a, slack)
