"""Algorithm 4, the optimal tensor method, exactly as printed."""

from ...protocol import Oracle
from ..base import Iteration, Method, point_at
from . import ahpe, schedule
from .extragradient import Ending, tensor_extragradient


class OptimalMethod(Method):
    def iterate(self, oracle: Oracle) -> Iteration:
        """One pass of the loop on lines 4-17."""
        given, state, k = self.settings, self.state, self.sequence.k
        assert given.lipschitz is not None
        p, M, sigma = given.order, given.M or given.lipschitz, given.sigma
        eta = given.eta or schedule.optimal_eta(p, given.lipschitz, given.radius or 0.0, M, sigma)

        eta_k = schedule.eta_k(eta, p, k)  # line 5
        problem = ahpe.plan(state, eta_k)  # lines 6-7
        inner = tensor_extragradient(oracle, problem, point_at(oracle, state, problem.x_g), p, M, sigma)  # lines 8-14
        self.sequence.certified &= not inner.indefinite
        if inner.ending is not Ending.SOLVED:
            return self.ended(oracle, "extragradient", inner.ending.value)
        state = ahpe.advance(state, problem, inner.point)  # lines 15-16

        done = Iteration(state, "extragradient", M=M, schedule=state.beta, inner_iterations=inner.iterations)
        return self.tested(oracle, done)
