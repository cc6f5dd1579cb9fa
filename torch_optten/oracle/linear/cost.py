"""The cost model. It counts operations, weighted in rough nanoseconds of a two-core CPU; it never reads a clock.

Only ratios of these weights matter, and a wrong one costs time, never accuracy.
"""

from __future__ import annotations

CALLS = 80_000.0  # dispatch and bookkeeping of one Lanczos step
BUILD_CALLS = 250_000.0  # and of one preconditioner
ELEMENTWISE = 1.0  # one number through one vector operation
FLOP_64 = 0.022  # in a large matrix product
FLOP_32 = 0.008
FLOP_CHOLESKY = 0.04
SCAN = 1.5  # looking at a dense entry for the conversion to CSR
STORE = 15.0  # placing a non-zero in the CSR and in its transpose
DENSEST_CSR = 1 / 3  # above this, the two sparse copies are larger than the matrix


def dense_pass(entries: float, outputs: int) -> float:
    """One multiplication of a dense matrix by `outputs` vectors."""
    return entries * (0.25 + 0.09 * outputs)


def sparse_pass(entries: float, rows: float, outputs: int) -> float:
    return entries * (0.35 + 0.18 * outputs) + rows * outputs * ELEMENTWISE


def worth_compressing(rows: int, columns: int, density: float, outputs: int) -> bool:
    """Whether a dense matrix repays its conversion to CSR within the passes of a usual fit."""
    entries, passes = rows * columns, 60 if outputs == 1 else 200
    saved = dense_pass(entries, outputs) - sparse_pass(density * entries, rows, outputs)
    return density <= DENSEST_CSR and passes * saved > entries * (SCAN + STORE * density) + 4 * BUILD_CALLS
