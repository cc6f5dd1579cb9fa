"""The regularised quadratic model in an eigenbasis, in Python floats.

    minimise  sum(g_i y_i + d_i y_i^2 / 2) + c ||y||^(p+1) / (p+1)

The minimiser is y_i = -g_i / (d_i + shift), where shift = c ||y||^(p-1) >= max(0, -min d).
"""

import math
import sys
from collections.abc import Callable

EPS = sys.float_info.epsilon
TINY = 1e-290
MAX_ITERATIONS = 200  # bisection alone needs about 60
LAST_MOVE = 1e-9  # after so small a move, quadratic convergence puts the error below rounding


def minimise_diagonal(d: list[float], g: list[float], c: float, order: int = 2) -> tuple[list[float], float]:
    """The global minimiser and its shift. `d` is in ascending order and c > 0."""
    power = 1 / (order - 1)
    least = max(0.0, -d[0])
    gaps = [value + least for value in d]
    g_norm = math.hypot(*g)
    # The unknown is t = shift - least, which keeps its digits when the shift is close to -min d.
    high = c ** (1 / order) * g_norm ** (1 - 1 / order)
    low = max(EPS * EPS * least, TINY * max(1.0, g_norm))
    if least > 0:
        y = [-gi / (gap + low) for gi, gap in zip(g, gaps, strict=True)]
        length = (least / c) ** power
        if math.hypot(*y) <= length:  # the hard case: g has no part along the lowest eigenvector
            rest = min(math.hypot(*y[1:]) / length, 1.0) if length > 0 else 1.0
            y[0] = math.copysign(length * math.sqrt(1 - rest * rest), y[0])
            return y, least
    if g_norm == 0:
        return [0.0] * len(d), 0.0

    if d[0] > 0 and order == 2:  # no step is longer than Newton's, whose length is nearly right once c is small
        high = min(high, c * math.hypot(*[gi / di for gi, di in zip(g, d, strict=True)]))

    def measure(t: float) -> tuple[float, float]:
        y = [-gi / (gap + t) for gi, gap in zip(g, gaps, strict=True)]
        length = max(math.hypot(*y), TINY)
        return length, sum([(yi / length) ** 2 * (t / (gap + t)) for yi, gap in zip(y, gaps, strict=True)])

    t = find_shift(measure, low, high, least, c, order)
    return [-gi / (gap + t) for gi, gap in zip(g, gaps, strict=True)], least + t


def find_shift(
    measure: Callable[[float], tuple[float, float]], low: float, high: float, least: float, c: float, order: int
) -> float:
    """The t between `low` and `high` at which shift = least + t solves the equation above.

    `measure(t)` gives ||y|| and -d log ||y|| / d log t. This is Newton's method on
    log ||y|| - log (shift / c)^(1/(p-1)), which is nearly linear in log t.
    """
    power = 1 / (order - 1)
    t = high = max(high, low)
    for _ in range(MAX_ITERATIONS):
        length, slope = measure(t)
        error = math.log(length) - power * (math.log(least + t) - math.log(c))
        low, high = (t, high) if error > 0 else (low, t)
        if abs(error) <= 8 * EPS or high <= low * (1 + 4 * EPS):
            break
        move = error / max(slope + power * t / (least + t), TINY)
        if abs(move) <= LAST_MOVE:
            return t * math.exp(move)
        guess = t * math.exp(min(move, 700.0))
        t = guess if low < guess < high else math.sqrt(low) * math.sqrt(high)
    return t
