"""Algorithm 2, the near-optimal tensor method. At p = 2 it is Monteiro and Svaiter's A-NPE."""

import math
from dataclasses import dataclass

from ...protocol import Oracle, norm
from ...subproblem.tensor_step import TensorModel
from ..base import Iteration, Method, point_at
from ..rounding import clearly_indefinite, lipschitz_ratio
from . import ahpe

MAX_SEARCH = 100  # oracle calls for one lambda
MAX_JUMP = 1e4  # factor by which one trial may change lambda


@dataclass
class SearchMemory:
    lam: float = 0.0  # the previous lambda starts the next search


class NearOptimalMethod(Method):
    memory: SearchMemory
    kind_of_memory = SearchMemory

    def iterate(self, oracle: Oracle) -> Iteration:
        """Lines 5-6. The search ends when  upper / 2 <= lambda ||x_f - x_g||^(p-1) <= upper."""
        given, state, p = self.settings, self.state, self.settings.order
        assert given.lipschitz is not None
        if state.x_f.grad_norm == 0:
            return self.ended(oracle, "search", "")
        M = given.M or 2 * given.lipschitz
        upper = given.sigma * math.factorial(p) / (p * M + given.lipschitz)
        lam = self.memory.lam or upper ** (1 / p) * state.x_f.grad_norm ** (1 / p - 1)
        low, high = 0.0, math.inf
        for trials in range(1, MAX_SEARCH + 1):
            problem = ahpe.plan(state, ahpe.eta_for(state.beta, lam))
            center, share = point_at(oracle, state, problem.x_g), math.inf
            if center.finite:
                taylor = oracle.expand(center)
                model = TensorModel(taylor, p, offset=1 / lam)
                step = model.minimise(M)
                share = lam * math.prod([norm(step.s)] * (p - 1)) / upper
            if 1 / 2 <= share <= 1:
                x_f = oracle.evaluate(center.x + step.s)
                if not (x_f.finite and problem.solved_by(x_f, step.s, given.sigma)):
                    seen = x_f.finite and lipschitz_ratio(taylor, x_f, step.s, step.taylor_grad, p, model.krylov.h_norm)
                    why = "lipschitz is too small" if seen or not x_f.finite else "the steps are at rounding level"
                    return self.ended(oracle, "search", why)
                self.sequence.certified &= not clearly_indefinite(model.krylov, taylor.accuracy)
                self.memory.lam = lam
                moved = ahpe.advance(state, problem, x_f)  # line 6
                return self.tested(oracle, Iteration(moved, "search", M=M, inner_iterations=trials))
            low, high = (lam, high) if share < 1 / 2 else (low, lam)
            if share == 0 or high <= low * (1 + 1e-12):
                break
            # The share grows between lambda and lambda^p. Aim at the middle of the bracket.
            guess = lam * min(max((math.sqrt(1 / 2) / share) ** (2 / (p + 1)), 1 / MAX_JUMP), MAX_JUMP)
            lam = guess if low == 0 or high == math.inf else math.sqrt(low) * math.sqrt(high)
        return self.ended(oracle, "search", "no lambda fits the bracket")
