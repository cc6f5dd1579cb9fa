"""How much of the Hessian is built, and the forms that it comes in. All are in float64."""

import enum
from typing import NamedTuple

from torch import Tensor

from ..structure.forms import Csr


class Detail(enum.IntEnum):
    """From the cheapest to the richest. A layer has K outputs and d columns."""

    NONE = 0
    DIAGONAL = 1  # of the centred columns
    SHARED = 2  # one d x d matrix for all outputs
    BY_CLASS = 3  # K of them
    FULL = 4  # one Kd x Kd matrix
    ASSEMBLED = 5  # all the terms, with their cross terms
    PROBED = 6  # the same, from one product for each coordinate


class LayerBlock(NamedTuple):
    coordinates: Tensor  # with one row for each output
    detail: Detail
    statistics: Tensor
    shift_free: bool  # the data say nothing about the mean over the outputs


class BlockHessian(NamedTuple):
    diagonal: Tensor  # of all that the layers' statistics leave out
    layers: list[LayerBlock]
    rounding: float = 0.0  # the error of the statistics, relative to their diagonal


class DenseHessian(NamedTuple):
    matrix: Tensor
    rounding: float


Hessian = BlockHessian | DenseHessian | Csr
