"""What a run reports of itself."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Record:
    """The state after an outer iteration, in Python numbers. Counts are running totals."""

    iteration: int  # outer iterations done
    loss: float
    grad_norm: float  # Euclidean
    beta: float
    oracle_calls: int  # points at which second or higher derivatives were taken
    hvps: int  # Hessian-vector products
    closure_calls: int
    evaluations: int  # losses and gradients that the method asked its engine for
    restarts: int
    engine: str
    kind: str = "start"  # of the latest iteration
    schedule: float = 0.0  # B_k, or 0 while its constants are unknown
    M: float = 0.0
    step_length: float = 0.0
    inner_iterations: int = 0  # T^k
    duality_gap: float = math.inf  # of a loss with kinks
