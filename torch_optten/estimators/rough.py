"""The methods without their verdict. They end where their cheap steps expect little more, and prove nothing.

That is enough to rank penalties, or to bring a start near the minimum for a run that does prove it.
"""

from typing import NamedTuple

from ..constraints import ConstrainedOracle
from ..methods.base import Status
from ..methods.bounded.method import BoundedMethod
from ..methods.default.method import DefaultMethod
from ..methods.default.shortcut import cheap_steps
from ..methods.ending import Outcome
from ..protocol import Oracle

NEAR = "the steps expect little more"


class Goal(NamedTuple):
    """A run ends once a step expects less than this share of the loss, and of what the features have gained.

    Under a strong penalty they gain very little, and yet they decide the order of the predictions.
    """

    share: float = 0.0  # 0 goes on until the loss cannot show a step
    featureless: float = 0.0  # the least loss with zero coefficients

    def least_gain(self, loss: float) -> float:
        return self.share * max(min(loss, self.featureless - loss), 0.0)


class RoughDefault(DefaultMethod):
    goal = Goal()

    def _shortcut(self, oracle: Oracle) -> Outcome:
        point = self.state.x_f
        outcome = cheap_steps(oracle, point, self.learnt, self.sequence, self.goal.least_gain(point.loss))
        return _ended(outcome) if outcome.point is point or self.learnt.ending.near else outcome


class RoughBounded(BoundedMethod):
    goal = Goal()

    def _least_gain(self) -> float:
        return self.goal.least_gain(self.state.x_f.loss)

    def _on_face(self, oracle: ConstrainedOracle, reached: Outcome) -> Outcome:
        return _ended(reached)


def _ended(outcome: Outcome) -> Outcome:
    return outcome._replace(status=Status.CONVERGED, reason=NEAR)
