"""The boundary between the method for kinks and its problem.

The loss is  smooth(x) + the sum over rows of  weight * kink(z),  where each row's z is affine in x. A kink inside
another becomes one more entry of x, which a constraint keeps above it. Bounds are constraints too.
"""

from __future__ import annotations

import enum
from typing import NamedTuple, Protocol

from torch import Tensor

from .constraints import Constraints
from .protocol import EngineFailure, Level, Oracle, Point, Product


class Kind(enum.Enum):
    """What each row of K values z stands for."""

    HINGE = "hinges"  # max(z, 0), with K = 1
    MAX = "maxima"  # max(z_1, ..., z_K)
    NORM = "norms"  # ||z||
    POSITIVE = "linear constraints"  # z >= 0, with K = 1
    LORENTZ = "norms inside other kinks"  # z_1 >= ||(z_2, ..., z_K)||

    @property
    def couples(self) -> bool:
        """Whether its curvature has an outer product."""
        return self not in (Kind.HINGE, Kind.POSITIVE)

    @property
    def is_constraint(self) -> bool:
        return self in (Kind.POSITIVE, Kind.LORENTZ)


class Unsolvable(EngineFailure):
    """The method for kinks cannot serve this loss. Every engine still can."""

    def __init__(self, reason: str) -> None:
        super().__init__(Level.LINEAR, reason)


class NoFactor(Unsolvable):
    """Rounding has put an iterate on the edge of its cone."""


class Rows(NamedTuple):
    """Rows of one kind. Their values are (K, n) tensors in float64."""

    kind: Kind
    weight: Tensor  # (1, n), positive; ones for constraints


class Scaling(NamedTuple):
    """Each row's K x K curvature:  diag(diagonal) + sign * vector vector^T."""

    diagonal: Tensor
    vector: Tensor | None = None
    sign: int = -1
    shift_free: bool = False  # adding one number to all of a row's values changes nothing


class NewtonSystem(NamedTuple):
    solve: Product  # with the smooth Hessian plus A^T C A, as well as its factor allows
    smooth: Product  # the smooth Hessian alone


class KinkedOracle(Oracle, Protocol):
    """`evaluate` takes the parameters as they are, and gives the whole loss with no gradient. The other methods take
    the longer x, in float64. Points, adjoints and systems are means over the ranks, and rows are this rank's own.
    """

    constraints: Constraints | None
    signature: str  # of the loss
    closed_form: bool  # the smooth terms are known convex ones

    @property
    def rows(self) -> list[Rows]: ...

    @property
    def least_curvature(self) -> Tensor:
        """A diagonal that the smooth Hessian exceeds everywhere."""

    def loss(self, x: Tensor) -> float:
        """The whole loss as it is written, with no rounding of the parameters."""

    def lifted(self, parameters: Tensor) -> Tensor:
        """The x that has these parameters, and meets the constraints with no room to spare."""

    def interior(self, x: Tensor, sizes: Tensor, gap: float) -> Tensor:
        """A point strictly inside the constraints, whose loss is higher by about `gap`."""

    def lowered(self, x: Tensor) -> Tensor:
        """The parameters, in their own precision."""

    def smooth(self, x: Tensor) -> Point: ...

    def values(self, x: Tensor) -> list[Tensor]: ...

    def changes(self, dx: Tensor) -> list[Tensor]: ...

    def adjoint(self, slopes: list[Tensor]) -> Tensor: ...

    def sizes(self, point: Point, slopes: list[Tensor] | None) -> Tensor:
        """The size of the terms that each entry of the gradient sums. Constraints count with their `slopes`."""

    def system(self, point: Point, scalings: list[Scaling], caution: float) -> NewtonSystem:
        """`caution` is added to the curvature in each input of a smooth term that is not a square."""

    def spread(self, dx: Tensor) -> float:
        """The sum of the squared changes of those inputs."""

    def zeroed(self, x: Tensor, vanishing: list[Tensor]) -> Tensor:
        """x with these values exactly zero, where they depend on one entry alone."""

    def move(self, point: Point, dx: Tensor) -> float:
        """The most that dx moves an input of a smooth term, relative to its unit plus its size."""

    def check_convex(self, point: Point) -> None:
        """Raises Unsolvable if the smooth part lies below its tangent nearby."""

    def across(self, *numbers: float) -> list[list[float]]:
        """These numbers from every rank."""
