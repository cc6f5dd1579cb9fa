"""L-BFGS alone, for kinks that the interior-point method cannot serve.

Newton's model sees no curvature in a kink, while pairs of gradients do. With the weak Wolfe conditions they make
steady progress (Lewis and Overton, 2013), though they seldom reach the minimum.
"""

import contextlib
import math
from dataclasses import dataclass, field

from ...protocol import Oracle, OutOfEvaluations, Point, dot
from ...subproblem.limited_memory import Pairs
from ..base import Iteration, Method, Settings
from ..ending import Ending, after_verdict
from ..line_search import WOLFE, LineSearch
from ..paper.ahpe import AHPEState
from ..quasi_newton import BURST, straight
from ..verdict.judge import judge

LEAST_PAIRS = 30  # whatever memory_budget is. Each kink that holds takes a pair to learn, and LBFGS keeps 100.


@dataclass
class Descent:
    pairs: Pairs = field(default_factory=Pairs)
    ending: Ending = field(default_factory=Ending)


class QuasiNewtonMethod(Method):
    learnt: Descent
    kind_of_learnt = Descent

    def __init__(self, settings: Settings, start: Point) -> None:
        super().__init__(settings, start)
        self.sequence.certified = False

    def iterate(self, oracle: Oracle) -> Iteration:
        start = point = self.state.x_f
        for _ in range(0 if self.learnt.ending.near else BURST):
            end = None
            with contextlib.suppress(OutOfEvaluations) if point is not start else contextlib.nullcontext():
                end = self._step(oracle, point)
            if end is None:
                break
            point = end
        if point is not start:
            self.learnt.ending.count(oracle, point, near=False)
            return Iteration(AHPEState(point.x, point), "quasi-newton")
        # If no kink holds at the minimum, Newton's steps can finish the run.
        outcome = after_verdict(oracle, point, judge(oracle, point), self.learnt.ending, self.sequence)
        state = self.state if outcome.point is point else AHPEState(outcome.point.x, outcome.point)
        return Iteration(state, "quasi-newton", outcome.status, outcome.reason)

    def _step(self, oracle: Oracle, point: Point) -> Point | None:
        """Where the pairs lead nowhere, the gradient may."""
        pairs = self.learnt.pairs
        for _ in range(2 if point.grad_norm else 0):
            if pairs.added:
                direction = pairs.solver(None)(point.grad)
            else:
                direction = point.grad / point.grad_norm * ((abs(point.loss) or 1.0) / point.grad_norm)
            descends = 0 < dot(direction, point.grad) < math.inf
            if descends and (step := LineSearch(oracle, point).along(straight(point.x, -direction), WOLFE)):
                s, y = step.point.x - point.x, step.point.grad - point.grad
                if not step.point.edited and pairs.add_pair(s, y, max(LEAST_PAIRS, oracle.max_pairs(s))):
                    pairs.gamma = dot(s, y) / (dot(y, y) or math.inf)
                return step.point
            if not pairs.added:
                break
            pairs.forget_pairs()
        return None
