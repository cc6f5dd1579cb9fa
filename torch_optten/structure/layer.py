"""A linear layer: the place where a constant matrix meets some of the parameters."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..matrices.matrix import Matrix


class Selection(NamedTuple):
    """A strided view of the flat vector."""

    offset: int
    shape: tuple[int, ...]
    stride: tuple[int, ...]

    def of(self, x: Tensor) -> Tensor:
        return x.as_strided(self.shape, self.stride, x.storage_offset() + self.offset)


class Block(NamedTuple):
    """The coordinates of a layer: weights (K, d), and perhaps a bias (K, 1)."""

    weight: Selection
    bias: Selection | None

    @property
    def outputs(self) -> int:
        return self.weight.shape[0]

    @property
    def columns(self) -> int:
        return self.weight.shape[1]

    def entries(self, positions: Tensor) -> Tensor:
        """The block's entries of `positions`: one row for each output, with the bias first."""
        weight = self.weight.of(positions)
        return weight.contiguous() if self.bias is None else torch.cat([self.bias.of(positions), weight], 1)


class RowCurvature(NamedTuple):
    """The Hessian of a loss in the K outputs of each row. Both parts are (K, n)."""

    diagonal: Tensor
    coupling: Tensor | None = None  # c, where the entries off the diagonal are -c_j c_k
    shift_free: bool = False  # adding one number to all of a row's outputs changes nothing


@dataclass(eq=False)
class Layer:
    """z = W X^T + b + offset."""

    block: Block
    matrix: Matrix
    offset: Tensor | None = None
    separable: ClassVar[bool] = True
    is_aligned: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """A bias that lies next to its weights joins them, which saves calls on small problems."""
        (weight, bias), d = self.block, self.block.columns
        self._joined: tuple[Selection, Tensor, Tensor] | None = None
        if bias and weight.shape[0] == 1 and weight.stride[1] == 1 and bias.offset - weight.offset in (-1, d):
            transposed = self.matrix.with_ones(first=bias.offset < weight.offset)
            if transposed is not None:
                both = Selection(min(bias.offset, weight.offset), (1, d + 1), (d + 1, 1))
                self._joined = (both, transposed, transposed.T)

    def at(self, x: Tensor) -> Tensor:
        z = self.apply(x)
        return z if self.offset is None else z.add_(self.offset)

    def apply(self, v: Tensor) -> Tensor:
        """How z changes along v."""
        if self._joined is not None:
            return torch.mm(self._joined[0].of(v), self._joined[1])
        weight, bias = self.block
        z = self.matrix.forward(weight.of(v))
        return z if bias is None else z.add_(bias.of(v))

    def apply_within(self, v: Tensor, error: float) -> Tensor:
        """The same, in any precision that leaves no entry of the product off by more than `error`."""
        if self._joined is not None:
            return self.apply(v)
        weight, bias = self.block
        z = self.matrix.forward_within(weight.of(v), error)
        return z if bias is None else z.add_(bias.of(v).to(z.dtype))

    def add_adjoint(self, u: Tensor, out: Tensor) -> None:
        """Add the adjoint of `apply` to `out`."""
        if self._joined is not None:
            self._joined[0].of(out).addmm_(u, self._joined[2])
            return
        weight, bias = self.block
        weight.of(out).add_(self.matrix.backward(u))
        if bias is not None:
            bias.of(out).add_(u.sum(1, keepdim=True))

    def add_adjoint_bound(self, size: float, out: Tensor) -> None:
        """Add, to `out`, a bound on each sum of absolute values in `add_adjoint`, for any u of norm `size`."""
        weight, bias = self.block
        weight.of(out).add_(self.matrix.column_norms * size)
        if bias is not None:
            bias.of(out).add_(self.matrix.n**0.5 * size)

    def add_adjoint_squared(self, u: Tensor, out: Tensor) -> None:
        """As `add_adjoint`, with each entry of X squared. `out` is in float64."""
        weight, bias = self.block
        weight.of(out).add_(self.matrix.backward_squared(u))
        if bias is not None:
            bias.of(out).add_(u.sum(1, keepdim=True))

    def layer_curvatures(self, curvature: RowCurvature, diagonal: Tensor) -> list[RowCurvature]:
        """See `AffineMap`, of which a layer is the plainest and fastest case."""
        return [curvature]

    def pass_cost(self) -> float:
        return self.matrix.pass_cost(self.block.outputs)

    @property
    def layers(self) -> list["Layer"]:
        return [self]

    @property
    def size(self) -> int:
        return self.block.outputs * self.matrix.n

    @property
    def description(self) -> str:
        return f"a linear layer ({self.matrix.n:,} rows, {self.matrix.d:,} columns, {self.block.outputs:,} outputs)"

    @property
    def rows(self) -> int:
        return self.block.outputs
