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
from ..ending import MAX_IDLE, Ending
from ..line_search import WOLFE, LineSearch
from ..paper.ahpe import AHPEState
from ..quasi_newton import BURST, straight

LEAST_PAIRS = 30  # whatever memory_budget is. Each kink that holds takes a pair to learn, and LBFGS keeps 100.
STUCK = "L-BFGS steps no longer lower the loss, which has a kink that is not handled"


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
        for _ in range(BURST):
            end = None
            with contextlib.suppress(OutOfEvaluations) if point is not start else contextlib.nullcontext():
                end = self._step(oracle, point)
            if end is None:
                break
            point = end
        self.learnt.ending.count(oracle, point, near=False)
        if point is start or self.learnt.ending.idle >= MAX_IDLE:
            return self.ended(oracle, "quasi-newton", STUCK)
        return Iteration(AHPEState(point.x, point), "quasi-newton")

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
