"""The basic tensor method, which is cubic Newton at p = 2, and Nesterov's (2021) acceleration of it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...protocol import Oracle, Point, norm
from ...subproblem.tensor_step import TensorModel
from ..base import Iteration, Method, point_at
from ..cubic import in_range
from ..line_search import LineSearch
from ..rounding import clearly_indefinite
from .ahpe import AHPEState

MAX_DOUBLINGS = 200
TOO_SMALL = "the tensor step does not lower the loss; lipschitz or M may be too small"


@dataclass
class TensorMemory:
    M: float = 0.0


class BasicTensorMethod(Method):
    """x^{k+1} minimises the regularised model at x^k. It keeps no beta, so it gives no bound on the gap.

    Without `M` or `lipschitz`, M doubles until the model lies above f at the step, and halves afterwards.
    """

    memory: TensorMemory
    kind_of_memory = TensorMemory

    def iterate(self, oracle: Oracle) -> Iteration:
        point, order, fixed = self.state.x_f, self.settings.order, self.settings.M or self.settings.lipschitz
        if point.grad_norm == 0:
            return self.ended(oracle, "tensor", "")
        model, line = TensorModel(oracle.expand(point), order), LineSearch(oracle, point)
        M = fixed or self.memory.M or _first_M(point, order)
        for _ in range(1 if fixed else MAX_DOUBLINGS):
            step = model.minimise(M)
            trial, decrease, *_ = line.to(point.x + step.s)
            if trial.x.equal(point.x):
                return self.ended(oracle, "tensor", "the steps are at rounding level")
            if decrease > 0 and (fixed or decrease >= -step.model_change - line.noise):
                self.memory.M = in_range(M / 2)
                return self.tested(oracle, Iteration(AHPEState(trial.x, trial), "tensor", decrease=decrease, M=M))
            self.memory.M = M = 2 * M
        return self.ended(oracle, "tensor", TOO_SMALL)


def _first_M(point: Point, order: int) -> float:
    """The M whose regulariser alone stops the step where the slope has used up the loss."""
    length = abs(point.loss) / point.grad_norm or 1.0
    return in_range(math.factorial(order - 1) * point.grad_norm / math.prod([length] * order))


@dataclass
class AcceleratedMemory:
    S: Tensor | None = None  # the weighted sum of the gradients


class AcceleratedTensorMethod(Method):
    """The state's x is the estimate sequence's minimiser v_k, and its beta is A_k."""

    memory: AcceleratedMemory
    kind_of_memory = AcceleratedMemory

    @staticmethod
    def bound(beta: float, radius: float, order: int) -> float:
        return math.prod([radius] * (order + 1)) / ((order + 1) * beta)

    def iterate(self, oracle: Oracle) -> Iteration:
        given, state, p = self.settings, self.state, self.settings.order
        assert given.lipschitz is not None
        M = given.M or given.lipschitz
        A = weight_sum(p, given.lipschitz, M, self.sequence.k + 1)
        a = A - state.beta
        y = point_at(oracle, state, torch.lerp(state.x_f.x, state.x, a / A))
        if not y.finite:
            return self.ended(oracle, "tensor", "the loss or gradient is not finite at a trial point")
        taylor = oracle.expand(y)
        model, line = TensorModel(taylor, p), LineSearch(oracle, y)
        step = model.minimise(M)
        new, decrease, *_ = line.to(y.x + step.s)
        if new.x.equal(state.x_f.x):
            return self.ended(oracle, "tensor", "the steps are at rounding level")
        if decrease < -line.noise and decrease < -line.measure_noise():
            return self.ended(oracle, "tensor", TOO_SMALL)
        below_model = decrease >= -step.model_change / 2 - line.noise
        self.sequence.certified &= below_model and not clearly_indefinite(model.krylov, taylor.accuracy)
        S = a * new.grad if self.memory.S is None else self.memory.S + a * new.grad
        v = self.sequence.x0 - S / (norm(S) ** ((p - 1) / p) or 1.0)
        done = self.tested(oracle, Iteration(AHPEState(v, new, A), "tensor", M=M, schedule=A))
        self.memory.S = S  # last, so that an exception leaves it in step with the state
        return done


def weight_sum(p: int, lipschitz: float, M: float, k: int) -> float:
    """A_k."""
    H, ratio = p * M / math.factorial(p), lipschitz / (p * M)
    c = p * H ** (-1 / p) * (p + 1) ** (-(p + 1) / (2 * p)) * ((1 - ratio * ratio) / (p - 1)) ** ((p - 1) / (2 * p))
    return 2 ** (1 - p) * ((p + 1) * c / p) ** p * (k / (p + 1)) ** (p + 1)
