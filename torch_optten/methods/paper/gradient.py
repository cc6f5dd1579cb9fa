"""Nesterov's accelerated gradient method, in the form that shares A-HPE's state and its bound R^2 / (2 beta)."""

from dataclasses import dataclass

from ...protocol import Oracle
from ..base import Iteration, Method, point_at
from ..line_search import LineSearch
from . import ahpe

MAX_DOUBLINGS = 200
OPTIMISM = 0.9  # an estimate of L_1 shrinks by this in each iteration, to follow the local curvature


@dataclass
class GradientMemory:
    lipschitz: float = 0.0


class AcceleratedGradientMethod(Method):
    memory: GradientMemory
    kind_of_memory = GradientMemory

    def iterate(self, oracle: Oracle) -> Iteration:
        state, given, start = self.state, self.settings.lipschitz, self.state.x_f
        if start.grad_norm == 0:
            return self.ended(oracle, "gradient", "")
        first = start.grad_norm * (start.grad_norm / abs(start.loss)) if start.loss else start.grad_norm
        L = given or OPTIMISM * self.memory.lipschitz or first
        for _ in range(1 if given else MAX_DOUBLINGS):
            problem = ahpe.plan(state, ahpe.eta_for(state.beta, 1 / L))
            center = point_at(oracle, state, problem.x_g)
            if center.finite:
                line = LineSearch(oracle, center)
                trial, decrease, _, slope, _ = line.to(center.x - center.grad / L)
                if trial.x.equal(start.x):
                    return self.ended(oracle, "gradient", "the steps are at rounding level")
                # The step must gain ||g||^2 / (2 L), which L >= L_1 ensures.
                descends = decrease >= -slope / 2 - line.noise
                if descends or (given and trial.finite and trial.loss <= self.sequence.start_loss):
                    self.sequence.certified &= descends
                    self.memory.lipschitz = L
                    moved = ahpe.advance(state, problem, center)._replace(x_f=trial)
                    return self.tested(oracle, Iteration(moved, "gradient", M=L))
            self.memory.lipschitz = L = 2 * L
        return self.ended(oracle, "gradient", "a gradient step does not lower the loss; lipschitz may be too small")
