"""The weights of an estimator's penalty."""

from typing import NamedTuple


class Penalty(NamedTuple):
    l1: float
    l2: float

    @classmethod
    def mixed(cls, strength: float, l1_ratio: float) -> "Penalty":
        return cls(strength * l1_ratio, strength * (1 - l1_ratio))
