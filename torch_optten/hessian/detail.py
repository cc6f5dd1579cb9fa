"""How much of the Hessian is built, and the forms that it comes in. All are in float64."""

import enum
from typing import NamedTuple

import torch
from torch import Tensor

from ..structure.forms import Csr


class Detail(enum.IntEnum):
    """From the cheapest to the richest. A layer has K outputs and d columns."""

    NONE = 0
    DIAGONAL = 1  # of the centred columns
    DIAGONAL_FEW_ROWS = 2  # that, and each output's most curved rows exactly
    DIAGONAL_MANY_ROWS = 3
    SHARED = 4  # one d x d matrix for all outputs, scaled for each
    FEW_ROWS = 5  # that, and the exact rows
    MANY_ROWS = 6
    BY_CLASS = 7  # K matrices of d x d
    FULL = 8  # one Kd x Kd matrix
    ASSEMBLED = 9  # all the terms, with their cross terms
    PROBED = 10  # the same, from one product for each coordinate


# With many classes, each one's curvature sits in a few hundred rows near its boundary. Their number is the dial of the
# cost, and the other rows go into a diagonal or into a shared matrix.
OVER_DIAGONAL = {Detail.DIAGONAL: 0, Detail.DIAGONAL_FEW_ROWS: 96, Detail.DIAGONAL_MANY_ROWS: 256}
OVER_SHARED = {Detail.SHARED: 0, Detail.FEW_ROWS: 96, Detail.MANY_ROWS: 256}
EXACT_ROWS = OVER_DIAGONAL | OVER_SHARED
WIDE = 1024  # columns. A boundary among more of them rests on more rows.


def rows_per_output(detail: Detail, columns: int) -> int:
    return int(EXACT_ROWS.get(detail, 0) * max(1.0, columns / WIDE) ** 0.5)


class ExactRows(NamedTuple):
    """The r most curved rows of each output."""

    table: Tensor  # (any, d + 1): every row that some output has, after a column of ones
    places: Tensor  # (K, r), in the table
    curvature: Tensor  # (K, r)


class LayerBlock(NamedTuple):
    coordinates: Tensor  # with one row for each output
    detail: Detail
    statistics: Tensor
    shift_free: bool  # the data say nothing about the mean over the outputs
    masses: Tensor | None = None  # (K,): for a shared matrix, each output's total curvature outside its exact rows
    rows: ExactRows | None = None


class BlockHessian(NamedTuple):
    diagonal: Tensor  # of all that the layers' statistics leave out
    layers: list[LayerBlock]
    rounding: float = 0.0  # the error of the statistics, relative to their diagonal
    dtype: torch.dtype = torch.float64  # of the parameters


class DenseHessian(NamedTuple):
    matrix: Tensor
    rounding: float


Hessian = BlockHessian | DenseHessian | Csr
