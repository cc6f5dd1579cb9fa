"""Algorithm 3, the tensor extragradient method: lines 8-15 of Algorithm 4."""

import enum
import math
from typing import NamedTuple

import torch

from ...protocol import Oracle, Point, norm
from ...subproblem.tensor_step import TensorModel
from ..rounding import clearly_indefinite, lipschitz_ratio
from .ahpe import ProximalProblem

MAX_INNER_ITERATIONS = 1000  # Theorem 4 gives two on average with the paper's eta
MAX_DOUBLINGS = 60
LEEWAY = 0.25  # share of the Monteiro-Svaiter tolerance that an inexact solve may use up
NOISY = 4.0  # a gradient this many times its bound in exact arithmetic is rounding noise


class Ending(enum.Enum):
    SOLVED = "the Monteiro-Svaiter condition holds"
    NOT_FINITE = "the loss or gradient is not finite at a trial point"
    ROUNDING = "the steps are at rounding level"
    CAP = "the inner loop did not end; lipschitz may be too small, or eta too large"
    LARGER_L = "a step showed a larger Lipschitz constant"


class InnerLoop(NamedTuple):
    ending: Ending
    point: Point  # x_f^{k+1}, if solved
    iterations: int  # T^k
    lipschitz: float = 0.0  # with LARGER_L, the new estimate
    indefinite: bool = False  # a Hessian on the way was clearly indefinite


def tensor_extragradient(
    oracle: Oracle,
    problem: ProximalProblem,
    center: Point,
    order: int,
    M: float,
    sigma: float,
    estimate: float | None = None,
    cap: int = MAX_INNER_ITERATIONS,
) -> InnerLoop:
    """Find a point that meets the Monteiro-Svaiter condition. `center` is f at x_g.

    `estimate` is the default method's guess at L_p when the user gave none. Subproblems are then
    solved only as far as the condition needs, and the loop ends early if the guess proves too low.

    Points are kept as offsets from x_g, which can be far below the rounding of x_g itself.
    """
    leeway = 0.0 if estimate is None else LEEWAY * sigma / problem.lam
    point, offset = center, torch.zeros_like(center.x)  # line 8
    indefinite = False
    for t in range(cap):  # lines 9-10
        if not point.finite:
            return InnerLoop(Ending.NOT_FINITE, point, t, indefinite=indefinite)
        taylor = oracle.expand(point)
        model = TensorModel(taylor, order, offset / problem.lam, 1 / problem.lam)
        step = model.minimise(M, leeway)  # line 11
        indefinite |= clearly_indefinite(model.krylov, taylor.accuracy)
        half = oracle.evaluate(problem.x_g + (offset + step.s))
        if not half.finite or half.edited:
            return InnerLoop(Ending.NOT_FINITE, half, t + 1, indefinite=indefinite)
        if problem.solved_by(half, offset + step.s, sigma):  # line 13
            return InnerLoop(Ending.SOLVED, half, t + 1, indefinite=indefinite)  # lines 14-15

        ratio = lipschitz_ratio(taylor, half, step.s, step.taylor_grad, order, model.krylov.h_norm)
        if estimate is not None and ratio > estimate:
            larger = _fit_estimate(oracle, model, point, order, max(2 * estimate, ratio), M, leeway)
            return InnerLoop(Ending.LARGER_L, half, t + 1, larger, indefinite)
        if estimate is not None and model.krylov.full and not model.krylov.invariant:
            return InnerLoop(Ending.CAP, half, t + 1, indefinite=indefinite)  # the budget cut the solve short
        gradient = problem.gradient(half, offset + step.s)
        length = norm(step.s)
        weight = M * length ** (order - 1) / math.factorial(order - 1)
        # In exact arithmetic ||gradient|| <= (1 + 1/p) weight ||s||. Noise above that would be magnified in line 12.
        if weight == 0 or (ratio == 0 and norm(gradient) > NOISY * (weight + leeway) * length):
            return InnerLoop(Ending.ROUNDING, half, t + 1, indefinite=indefinite)
        offset = offset - gradient / weight  # line 12
        point = oracle.evaluate(problem.x_g + offset)
    return InnerLoop(Ending.CAP, point, cap, indefinite=indefinite)


def _fit_estimate(
    oracle: Oracle, model: TensorModel, point: Point, order: int, estimate: float, M: float, leeway: float
) -> float:
    """Solve again on the same Hessian, raising the estimate until the step bears it out."""
    for _ in range(MAX_DOUBLINGS):
        step = model.minimise(max(M, estimate), leeway)
        trial = oracle.evaluate(point.x + step.s)
        if not trial.finite:
            estimate *= 2
            continue
        ratio = lipschitz_ratio(oracle.expand(point), trial, step.s, step.taylor_grad, order, model.krylov.h_norm)
        if ratio <= estimate:
            break
        estimate = max(2 * estimate, ratio)
    return estimate
