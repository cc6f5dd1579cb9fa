"""The cost model. It counts operations, weighted in rough nanoseconds of a two-core CPU; it never reads a clock.

Only ratios of these weights matter, and a wrong one costs time, never accuracy.
"""

import math

CALLS = 120_000.0  # dispatch and bookkeeping of one Lanczos step
BUILD_CALLS = 300_000.0  # and of one preconditioner
ELEMENTWISE = 1.0  # one number through one vector operation
PART_CALLS = 10_000.0  # dispatch for one part of an affine map
GATHER = 2.0  # one number read from, or added to, a place that an index names
FLOP_64 = 0.022  # in a large matrix product
FLOP_32 = 0.01
WIDE_SHARE = 0.5  # of a pass over a table is left under the wide kernel of kernels.py, as measured on Zen 5
SINGLE_SHARE = 0.5  # and of a pass in float64 is left in float32
FLOP_CHOLESKY = 0.04
FLOP_BANDED, FLOP_SPARSE_FACTOR = 0.07, 1.0  # in a banded and in a general sparse factorisation
SPARSE_FLOP = 6.0  # one multiplication in a product of two sparse matrices, with its bookkeeping
SCIPY_CALLS = 500_000.0  # the calls for one block of an assembled Hessian
SOLVES_PER_FACTOR = 8  # before a factor is rebuilt, in a usual fit
SCAN = 1.5  # looking at a dense entry for the conversion to CSR
STORE = 15.0  # placing a non-zero in the CSR and in its transpose
SMALL, NARROW = 1 << 19, 64  # entries, and columns
DENSEST_CSR = 1 / 3  # above this, the two sparse copies are larger than the matrix
SMALL_FACTOR = 96  # up to this size, the number of calls is all that a dense solve costs
BYTES_PER_ENTRY = 32  # of a dense factor: its matrix, itself and their temporaries, in float64


def cholesky(size: int, budget: float = math.inf) -> float:
    """A dense factorisation with its copies, or infinity if it does not fit in `budget` bytes."""
    fits = BYTES_PER_ENTRY * size * size <= budget
    return size * size * (size / 3 * FLOP_CHOLESKY + 8 * ELEMENTWISE) if fits else math.inf


def exact_rows(rows: int, size: int) -> float:
    """Gathering so many rows of this size, and making them orthonormal."""
    return rows * (rows * (4 * size + 2 * rows) * FLOP_32 + 5 * size * ELEMENTWISE)


def dense_pass(entries: float, outputs: int) -> float:
    """One multiplication of a dense matrix by `outputs` vectors."""
    return entries * (0.3 + 0.03 * outputs)


def sparse_pass(entries: float, rows: float, outputs: int) -> float:
    return entries * (0.6 + 0.1 * outputs) + rows * (2 + outputs) * ELEMENTWISE


def worth_compressing(rows: int, columns: int, density: float, outputs: int, share: float = 1.0) -> bool:
    """Whether a dense matrix repays its conversion to CSR within the passes of a usual fit.

    The dense one may need only a `share` of its usual time.
    """
    entries, passes = rows * columns, 60 if outputs == 1 else 200
    saved = share * dense_pass(entries, outputs) - sparse_pass(density * entries, rows, outputs)
    return density <= DENSEST_CSR and passes * saved > entries * (SCAN + STORE * density) + 4 * BUILD_CALLS


def worth_transposing(rows: int, columns: int, outputs: int) -> bool:
    """A copy repays its cost where it stays in cache, and where BLAS meets several outputs on short rows."""
    return rows * columns <= SMALL or (outputs > 1 and columns <= NARROW and rows * columns <= 16 * SMALL)
