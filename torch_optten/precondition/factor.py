"""A factor of the Hessian on the flat vector: blocks of the three kinds, and a diagonal for the rest."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..hessian.detail import BlockHessian, DenseHessian
from ..matrices.memory import large_empty
from ..protocol import Flat
from .dense import Cholesky, revealing_cholesky
from .layers import Centred, layer_factor
from .sparse import SparseFactor


@dataclass
class Part:
    index: Tensor  # its coordinates, with a row for each output of a layer
    factor: Cholesky | Centred | SparseFactor
    shift: Tensor | None = None  # P^-1 for the mean over the rows, if the factor leaves that out

    def solve(self, V: Tensor) -> Tensor:
        if self.shift is None:
            return self.factor.solve(V)
        mean = V.mean(0)
        Y = self.factor.solve(V - mean)
        return Y.sub_(Y.mean(0).addcmul_(mean, self.shift, value=-1))

    def without_shift(self, V: Tensor) -> Tensor:
        return V if self.shift is None else V - V.mean(0)


@dataclass
class Factor:
    """It computes in float64."""

    parts: list[Part]
    diagonal: Tensor  # of the Hessian

    def solve(self, v: Tensor) -> Tensor:
        double, (rest, places) = v.double(), self._layout
        out = torch.empty_like(double) if rest is None else double * rest
        for part, index in zip(self.parts, places, strict=True):
            out.index_copy_(0, index, part.solve(double.index_select(0, index).view_as(part.index)).view(-1))
        return out.to(v.dtype)

    @cached_property
    def _layout(self) -> tuple[Tensor | None, list[Tensor]]:
        """P^-1 outside the parts, if anything is, and the flat coordinates of each part."""
        places = [part.index.view(-1) for part in self.parts]
        covered = sum(map(len, places)) == len(self.diagonal)
        return None if covered else torch.where(self.diagonal > 0, 1 / self.diagonal, 1.0), places

    @cached_property
    def flat(self) -> Flat:
        """Those of its bases; the shifts; and the coordinates that have no curvature at all."""
        dense = [(part, part.factor) for part in self.parts if isinstance(part.factor, Cholesky)]
        widths = [part.index.numel() // own.basis.shape[1] * own.basis.shape[2] for part, own in dense]

        def reduce(v: Tensor, scaled: bool = False) -> Tensor:
            found = [v.new_zeros(0)]
            for part, own in dense:
                V = part.without_shift(v[part.index].double()).view(len(own.basis), -1, own.basis.shape[1])
                found.append(((V * own.scale[:, None] if scaled else V) @ own.basis).flatten().to(v.dtype))
            return torch.cat(found)

        def expand(c: Tensor) -> Tensor:
            out = c.new_zeros(len(self.diagonal))
            for (part, own), piece, width in zip(dense, c.split_with_sizes(widths), widths, strict=True):
                if width:
                    V = piece.double().view(len(own.basis), -1, own.basis.shape[2]) @ own.basis.mT
                    out[part.index] = part.without_shift(V.view_as(part.index)).to(c.dtype)
            return out

        def project(v: Tensor) -> Tensor:
            out = expand(reduce(v, scaled=True))
            for part in self.parts:
                if part.shift is not None:
                    out[part.index] += v[part.index].mean(0)
            return torch.where(self.diagonal == 0, v, out)

        return Flat(reduce, expand, lambda v: reduce(v, scaled=True), project, any(widths) or not self.diagonal.all())


def block_factor(hessian: BlockHessian, damping: float) -> Factor:
    parts, diagonal = [], hessian.diagonal.clone()
    for layer in hessian.layers:
        factor, shift, diagonal[layer.coordinates] = layer_factor(
            layer, diagonal[layer.coordinates], hessian.rounding, damping, hessian.dtype
        )
        parts.append(Part(layer.coordinates, factor, shift))
    return Factor(parts, diagonal)


def dense_factor(hessian: DenseHessian, ridge: Tensor, damping: float) -> Factor | None:
    """The `ridge` is kept apart, so that a direction counts as flat if the data leave it free."""
    diagonal = hessian.matrix.diagonal().clone()
    data = large_empty(hessian.matrix.shape, diagonal).copy_(hessian.matrix)
    data.diagonal().sub_(ridge)
    factor = revealing_cholesky(data[None], hessian.rounding, damping, ridge[None], diagonal.abs()[None])
    return None if factor is None else whole_factor(factor, diagonal)


def whole_factor(factor: Cholesky | SparseFactor, diagonal: Tensor) -> Factor:
    return Factor([Part(torch.arange(len(diagonal), device=diagonal.device)[None], factor)], diagonal)
