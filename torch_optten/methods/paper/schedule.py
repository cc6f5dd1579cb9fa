"""The paper's constants and its schedule for beta."""

import math

EXACT_TERMS = 64  # past these, Euler-Maclaurin gives the sum to rounding in constant time


def C_p(order: int, lipschitz: float, M: float, sigma: float) -> float:
    """The constant of Theorem 2."""
    p, ratio = order, lipschitz / M  # M is divided out, so that no power of it can overflow
    return p**p * M * (1 + 1 / sigma) / (math.factorial(p) * (p - ratio) ** (p / 2) * (p + ratio) ** (p / 2 - 1))


def optimal_eta(order: int, lipschitz: float, radius: float, M: float, sigma: float) -> float:
    """The eta for which Theorem 4 gives at most 2K + 1 inner iterations in K outer ones."""
    p = order
    factor = (3 * p + 1) ** p / (2**p * math.sqrt(p)) * ((1 + sigma) / (1 - sigma)) ** ((p - 1) / 2)
    inverse = factor * C_p(p, lipschitz, M, sigma) * math.prod([radius] * (p - 1))
    return 1 / inverse if inverse > 0 else math.inf


def eta_k(eta: float, order: int, k: int) -> float:
    """Algorithm 4, line 5."""
    return eta * (1 + k) ** ((3 * order - 1) / 2)


def scheduled_beta(eta: float, order: int, k: int) -> float:
    """B_k = eta_0 + ... + eta_k, which is beta_k in Algorithm 4."""
    q = (3 * order - 1) / 2
    total = sum([n**q for n in range(1, min(k + 1, EXACT_TERMS) + 1)])
    if k + 1 > EXACT_TERMS:
        total += _power_sum(k + 1, q) - _power_sum(EXACT_TERMS, q)
    return eta * total


def _power_sum(n: int, q: float) -> float:
    """1^q + ... + n^q, up to a constant."""
    third = q * (q - 1) * (q - 2)
    fifth = third * (q - 3) * (q - 4)
    return n**q * (n / (q + 1) + 1 / 2 + q / (12 * n) - third / (720 * n**3) + fifth / (30240 * n**5))
