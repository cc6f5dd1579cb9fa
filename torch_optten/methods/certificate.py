"""Steps 1 and 2 of the default method: any move downhill becomes slack, and the slack becomes a larger beta.

They need only a subgradient, so the bounded method takes them too. docs/method.md has the proof.
"""

import math

from ..protocol import Oracle, Point, norm
from .base import Method
from .paper import ahpe
from .paper.ahpe import AHPEState
from .rounding import LOSS_UNITS, loss_noise


def absorbed(method: Method, oracle: Oracle, new: Point) -> AHPEState:
    """The state with x_f moved to `new`. Nothing is credited from a decrease that is rounding noise."""
    old = method.state
    if new is old.x_f:
        return old
    credit = max(old.x_f.loss - new.loss - loss_noise(oracle, old.x_f), 0.0)
    if credit == old.beta == 0 or not method.sequence.certified or not oracle.consistent:
        return old._replace(x_f=new)
    state = AHPEState(old.x, new, old.beta, old.slack + old.beta * credit)
    most = ceiling(method, oracle, new, credit)
    if state.beta == 0:  # with no slack yet, only the gradient at the old point is sure to raise beta
        state = ahpe.absorb(state, method.stationarity(old.x_f), credit, most)
    return ahpe.absorb(state, method.stationarity(new), 0.0, most - state.beta)


def ceiling(method: Method, oracle: Oracle, point: Point, decrease: float) -> float:
    """The beta at which the bound on the gap would claim more than the loss can resolve."""
    noise = LOSS_UNITS * oracle.eps * (abs(point.loss) + decrease)
    distance = max(method.settings.radius or 0.0, norm(point.x - method.sequence.x0))
    return distance * distance / (2 * noise) if noise > 0 else math.inf
