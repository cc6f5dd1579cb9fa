"""The minimisers of the latest penalties on one set of data, and a guess of the next."""

import math
from typing import NamedTuple

from torch import Tensor

from ..protocol import norm

KEPT = 7  # minimisers. A polynomial through more would magnify their own errors beyond what it gains.


class Penalty(NamedTuple):
    l1: float
    l2: float

    @classmethod
    def mixed(cls, strength: float, l1_ratio: float) -> "Penalty":
        return cls(strength * l1_ratio, strength * (1 - l1_ratio))


class Path:
    """A minimiser is a smooth function of the logarithm of the penalty, until an L1 penalty changes its zeros."""

    def __init__(self) -> None:
        self._points: dict[float, Tensor] = {}  # by that logarithm, with the latest at the end

    def add(self, penalty: Penalty, x: Tensor) -> None:
        if sum(penalty) > 0:
            t = math.log(sum(penalty))
            self._points = dict([*((s, old) for s, old in self._points.items() if s != t), (t, x)][-KEPT:])

    def guess(self, penalty: Penalty, l1: Tensor | None) -> Tensor | None:
        """By Newton's form of the polynomial through them, for as long as its terms get smaller.

        A coordinate with a weight in `l1` keeps the sign that it had last, or becomes zero.
        """
        if len(self._points) < 2 or not sum(penalty) > 0:
            return None
        t, knots, differences = math.log(sum(penalty)), list(self._points)[::-1], list(self._points.values())[::-1]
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
