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
    SHARED = 2  # one d x d matrix for all outputs, scaled for each
    FEW_ROWS = 3  # that, and each output's most curved rows exactly
    MANY_ROWS = 4
    BY_CLASS = 5  # K matrices of d x d
    FULL = 6  # one Kd x Kd matrix
    ASSEMBLED = 7  # all the terms, with their cross terms
    PROBED = 8  # the same, from one product for each coordinate


# The dial of the shared kind. With many classes, each one's curvature sits in a few hundred rows near its boundary.
EXACT_ROWS = {Detail.SHARED: 0, Detail.FEW_ROWS: 96, Detail.MANY_ROWS: 256}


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
