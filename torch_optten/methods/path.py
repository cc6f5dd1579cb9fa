"""The minimisers under the latest penalties, and a guess of the next. A guess is used only if its loss is lower."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from ..protocol import Oracle, Point, norm
from .ending import Outcome

KEPT = 7  # minimisers. A polynomial through more would magnify their own errors beyond what it gains.


@dataclass
class PenaltyPath:
    """A minimiser is a smooth function of the logarithm of the penalty, until an L1 penalty changes its zeros."""

    knots: list[float] = field(default_factory=list)  # those logarithms, with the latest first
    points: list[Tensor] = field(default_factory=list)
    strength: float = 0.0  # of the present penalty, in any fixed unit

    def turn(self, minimiser: Tensor | None, strength: float) -> None:
        """From the present penalty, whose `minimiser` may have been found, to another."""
        if minimiser is not None and 0 < self.strength < math.inf:
            t = math.log(self.strength)
            others = [k for k, knot in enumerate(self.knots) if knot != t][: KEPT - 1]
            self.knots, self.points = (
                [t, *(self.knots[k] for k in others)],
                [minimiser, *(self.points[k] for k in others)],
            )
        self.strength = strength

    def guess(self, l1: Tensor | None) -> Tensor | None:
        """By Newton's form of the polynomial through them, for as long as its terms get smaller.

        A coordinate with a weight in `l1` keeps the sign that it had last, or becomes zero.
        """
        knots, differences = self.knots, self.points
        if len(knots) < 2 or not 0 < self.strength < math.inf or (t := math.log(self.strength)) == knots[0]:
            return None
        latest = guess = differences[0]
        weight, size = 1.0, math.inf
        for degree in range(1, len(knots)):
            spans = [near - far for near, far in zip(knots, knots[degree:], strict=False)]
            differences = [(a - b) / span for a, b, span in zip(differences, differences[1:], spans, strict=False)]
            weight *= t - knots[degree - 1]
            term = weight * differences[0]
            if not norm(term) < size:
                break
            guess, size = guess + term, norm(term)
        return guess if l1 is None else guess.masked_fill((guess * latest <= 0) & (l1 > 0), 0.0)

    def first_step(self, oracle: Oracle, start: Point, l1: Tensor | None = None) -> Outcome | None:
        if (guess := self.guess(l1)) is None:
            return None
        end = oracle.evaluate(oracle.inside(guess))
        return Outcome(end, start.loss - end.loss) if end.finite and end.loss < start.loss else None
