"""Affine maps, ready to be applied: a linear layer where the form is one, and otherwise gathers from sources."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..matrices import cost
from ..matrices.dense import add_at
from ..matrices.matrix import Matrix
from ..matrices.scaled import Scaled
from ..matrices.sparse import Sparse, canonical
from .forms import Coef, Csr, Form, Part, Product, by_source, compact, selection_matrix
from .layer import Block, Layer, RowCurvature, Selection

LayOut = Callable[[list[Tensor], int], Matrix]  # (matrices to stack, number of outputs)


def strided(index: Tensor) -> Selection | None:
    """The view that picks these entries, if there is one and it picks none twice."""
    corners = [index[(0,) * index.dim()]]
    corners += [
        index[tuple(int(d == dim and size > 1) for d in range(index.dim()))] for dim, size in enumerate(index.shape)
    ]
    first, *others = torch.stack(corners).tolist()
    strides, reach = [other - first if size > 1 else 1 for other, size in zip(others, index.shape, strict=True)], 0
    for stride, size in sorted(zip(strides, index.shape, strict=True)):
        if size > 1 and stride <= reach:
            return None
        reach += stride * (size - 1)
    if index[(-1,) * index.dim()] != first + reach:
        return None
    view = torch.arange(first, first + reach + 1, device=index.device).as_strided(index.shape, strides)
    return Selection(first, tuple(index.shape), tuple(strides)) if torch.equal(view, index) else None


class Gather:
    """coef * source[index], and its adjoint."""

    def __init__(self, part: Part) -> None:
        index = compact(part.places)
        self.shape, self.view = index.shape, strided(index)
        self._index = None if self.view else index.reshape(-1)
        self.coef = compact(part.coef) if isinstance(part.coef, Tensor) else part.coef
        self.cost = cost.PART_CALLS + part.places.numel() * cost.ELEMENTWISE
        self.cost += 0 if self.view else index.numel() * cost.GATHER

    def add(self, source: Tensor, out: Tensor, first: bool) -> None:
        taken = self.view.of(source) if self.view else source.index_select(0, self._index).view(self.shape)  # type: ignore[arg-type]
        if first:
            torch.mul(taken.expand(out.shape), self.coef, out=out)
        elif isinstance(self.coef, Tensor):
            out.addcmul_(taken, self.coef)
        else:
            out.add_(taken, alpha=self.coef)

    def add_adjoint(self, u: Tensor, source: Tensor, power: int = 1) -> None:
        """With `power` 2, that of the gather whose coefficients are squared."""
        coef = self.coef if power == 1 else self.coef * self.coef
        u, alpha = (u * coef, 1.0) if isinstance(coef, Tensor) else (u, coef)
        u = u.sum_to_size(self.shape).to(source.dtype)
        if self.view:
            self.view.of(source).add_(u, alpha=alpha)
        else:
            add_at(source, self._index, u.reshape(-1) if alpha == 1 else u.reshape(-1) * alpha)  # type: ignore[arg-type]


class Found(NamedTuple):
    """A product whose weights are a view of x, with the bias that goes with it: a layer, before its layout."""

    X: Tensor
    block: Block
    gains: Tensor | None  # of the columns

    def layer(self, matrix: Matrix, offset: Tensor | None = None) -> Layer:
        return Layer(self.block, matrix if self.gains is None else Scaled(matrix, self.gains), offset)


class Source(NamedTuple):
    """A product, as a layer on x or on the outputs of an inner map."""

    product: Product
    layer: Layer
    inner: AffineMap | None
    is_block: bool  # the user's matrix meets a view of x
    gains: Tensor | None = None  # of that matrix's columns

    def apply(self, v: Tensor) -> Tensor:
        return self.layer.apply(v if self.inner is None else self.inner.apply(v).view(-1)).view(-1)

    def add_adjoint(self, u: Tensor, out: Tensor, power: int = 1) -> None:
        adjoint = self.layer.add_adjoint if power == 1 else self.layer.add_adjoint_squared
        u = u.view(self.layer.block.outputs, -1)
        if self.inner is None:
            adjoint(u, out)
        else:
            adjoint(u, weights := out.new_zeros(self.inner.size))
            self.inner.add_adjoint(weights.to(u.dtype), out, power)


class AffineMap:
    """z = A x + offset. It lays several forms end to end, and gives them as `rows` rows."""

    def __init__(self, forms: list[Form], offset: Tensor | None, x: Tensor, lay_out: LayOut, rows: int = 1) -> None:
        self.forms, self.offset, self.rows, self.width, self.device = forms, offset, rows, len(x), x.device
        self.shapes, self.sizes = [form.shape for form in forms], [form.size for form in forms]
        self.size = sum(self.sizes)
        products = [p for p in dict.fromkeys(part.source for form in forms for part in form.parts) if p is not None]
        found, remaining = _with_biases(products, forms, x)
        self.sources = [_source(p, found.get(p), x, lay_out) for p in products]
        self._parts = remaining
        number = {p: k for k, p in enumerate([None, *products])}
        self._gathers = [[(number[part.source], Gather(part)) for part in parts] for parts in remaining]
        self.layers = [source.layer for source in self.sources if source.is_block]
        # Whether each output is a multiple of one entry of x, or of one output of a layer:
        self.separable = all(len(parts) == 1 for parts in remaining) and len(self.layers) == len(products) <= 1
        self.gain = self._aligned_gain()
        self.is_aligned = self.gain is not None and bool(self.layers)

    @property
    def is_plain(self) -> bool:
        """Whether it only hands on views of the parameters."""
        return not self.sources and all(len(gathers) == 1 and gathers[0][1].view for gathers in self._gathers)

    @property
    def is_layer(self) -> bool:
        return self.separable and len(self.layers) == len(self.forms) == 1 and bool(self._gathers[0][0][1].view)

    @property
    def description(self) -> str:
        kinds = [source.layer.description if source.is_block else "a matrix" for source in self.sources]
        count = sum(not number for gathers in self._gathers for number, _ in gathers)
        kinds += [f"{count} selection{'s' * (count > 1)} of parameters"] * bool(count)
        return f"{self.size:,} affine values, from {' and '.join(kinds)}"

    def at(self, x: Tensor) -> Tensor:
        z = self.apply(x)
        return z if self.offset is None else z.add_(self.offset.view_as(z))

    def apply_within(self, v: Tensor, error: float) -> Tensor:
        return self.apply(v)

    def apply(self, v: Tensor) -> Tensor:
        """How z changes along v."""
        values = [v, *[source.apply(v) for source in self.sources]]
        if self.gain is not None:
            return (values[1] if self.gain == 1 else values[1].mul_(self.gain)).view(self.rows, -1)
        out = v.new_empty(self.size)
        for segment, gathers in zip(self.split(out), self._gathers, strict=True):
            for k, (number, gather) in enumerate(gathers):
                gather.add(values[number], segment, first=not k)
        return out.view(self.rows, -1)

    def add_adjoint(self, u: Tensor, out: Tensor, power: int = 1) -> None:
        """Add the adjoint of `apply` to `out`. With `power` 2, each entry of A is squared first."""
        for source, part in zip(self.sources, self._to_sources(u, out, power), strict=True):
            source.add_adjoint(part, out, power)

    def add_adjoint_squared(self, u: Tensor, out: Tensor) -> None:
        self.add_adjoint(u, out, power=2)

    def add_adjoint_bound(self, size: float, out: Tensor) -> None:
        """Add, to `out`, a bound on each sum of absolute values in `add_adjoint`, for any u of norm `size`."""
        squares = torch.zeros_like(out, dtype=torch.float64)
        self.add_adjoint(out.new_ones(self.size), squares, power=2)
        out.add_(squares.sqrt_().mul_(size))

    def layer_curvatures(self, curvature: RowCurvature, diagonal: Tensor) -> list[RowCurvature]:
        """The diagonal of the curvature in the outputs of each of `layers`. All the rest is added to `diagonal`."""
        found, aligned = [], self.is_aligned and self.rows == self.layers[0].block.outputs
        for source, part in zip(self.sources, self._to_sources(curvature.diagonal, diagonal, 2), strict=True):
            if source.is_block:
                found.append(RowCurvature(part.view(source.layer.block.outputs, -1)))
            else:
                source.add_adjoint(part, diagonal, power=2)
        if aligned and self.gain is not None and curvature.coupling is not None:
            return [RowCurvature(found[0].diagonal, curvature.coupling * self.gain, curvature.shift_free)]
        return found

    def layer_slopes(self, slope: Tensor) -> list[Tensor]:
        """The slope in the outputs of each of `layers`."""
        parts = zip(self.sources, self._to_sources(slope, slope.new_zeros(self.width), 1), strict=True)
        return [part.view(source.layer.block.outputs, -1) for source, part in parts if source.is_block]

    def pass_cost(self) -> float:
        total = 0.0 if self.gain is not None else sum(g.cost for gathers in self._gathers for _, g in gathers)
        return total + sum(s.layer.pass_cost() + (s.inner.pass_cost() if s.inner else 0.0) for s in self.sources)

    def selections(self) -> list[Csr | None]:
        """The gathers as sparse matrices: from x, and then from each source. None where there is none."""
        matrices = []
        for source in [None, *[source.product for source in self.sources]]:
            width = self.width if source is None else source.size
            own = [[part for part in parts if part.source is source] for parts in self._parts]
            rows = [
                selection_matrix(parts, width) if parts else scipy.sparse.csr_matrix((size, width))
                for parts, size in zip(own, self.sizes, strict=True)
            ]
            matrices.append(None if not any(own) else rows[0] if len(rows) == 1 else scipy.sparse.vstack(rows, "csr"))
        return matrices

    def split(self, z: Tensor) -> list[Tensor]:
        """z in the shapes of the forms."""
        parts = z.reshape(-1).split_with_sizes(self.sizes) if len(self.sizes) > 1 else [z]
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _to_sources(self, u: Tensor, out: Tensor, power: int) -> list[Tensor]:
        """The adjoint of the gathers: what reaches x is added to `out`."""
        if self.gain is not None:
            return [u if self.gain == 1 else u * self.gain**power]
        totals = [out, *[u.new_zeros(source.product.size) for source in self.sources]]
        for segment, gathers in zip(self.split(u), self._gathers, strict=True):
            for number, gather in gathers:
                gather.add_adjoint(segment, totals[number], power)
        return totals[1:]

    def _aligned_gain(self) -> float | None:
        """The number by which z is the one source's outputs, in their own order, if it is."""
        (number, gather), *others = itertools.chain(*self._gathers)
        aligned = not others and number and _is_whole(gather.view, self.size, self.sources[0].product.size)
        return gather.coef if aligned and not isinstance(gather.coef, Tensor) else None


def as_layer(form: Form, x: Tensor) -> Found | None:
    """The layer whose (K, n) outputs are the form's entries, in their order."""
    products = [source for source in by_source(form) if source is not None]
    found, (parts,) = _with_biases(products, [form], x)
    if len(parts) != 1 or not found or isinstance(parts[0].coef, Tensor) or parts[0].coef != 1:
        return None
    return found[products[0]] if _is_whole(strided(compact(parts[0].places)), form.size, products[0].size) else None


def _is_whole(view: Selection | None, size: int, source_size: int) -> bool:
    if view is None or not math.prod(view.shape) == size == source_size:
        return False
    return all(
        n == 1 or stride == math.prod(view.shape[d + 1 :]) for d, (n, stride) in enumerate(zip(*view[1:], strict=True))
    )


def _with_biases(
    products: list[Product], forms: list[Form], x: Tensor
) -> tuple[dict[Product, Found], list[list[Part]]]:
    """The products that are layers, and each form's parts without those that became their biases."""
    found, remaining = {}, [list(form.parts) for form in forms]
    for source in products:
        (origin, index, coef), *others = source.W.parts
        by_column = not isinstance(coef, Tensor) or len(compact(coef)) == 1
        weight = (
            strided(index) if isinstance(source.X, Tensor) and origin is None and by_column and not others else None
        )
        if weight is None:
            continue
        gains = coef[0] if isinstance(coef, Tensor) else None
        found[source] = Found(source.X, Block(weight, None), gains)
        uses = [(parts, k) for parts in remaining for k, part in enumerate(parts) if part.source is source]
        parts, k = uses[0]
        for j, other in enumerate(parts if len(uses) == 1 else []):
            ratio = _ratio(parts[k].coef, other.coef) if other.source is None else None
            if ratio is not None and (bias := _bias(parts[k].places, other.places, source, weight)) is not None:
                if ratio != 1:
                    gains = x.new_full(index.shape[1:], ratio) if gains is None else gains * ratio
                found[source] = Found(source.X, Block(weight, bias), gains)
                parts[k] = parts[k]._replace(coef=other.coef)
                del parts[j]
                break
    return found, remaining


def _ratio(a: Coef, b: Coef) -> float | None:
    if isinstance(a, Tensor) or isinstance(b, Tensor):
        return 1.0 if isinstance(a, Tensor) and isinstance(b, Tensor) and torch.equal(a, b) else None
    return a / b if b else None


def _bias(outputs: Tensor, index: Tensor, source: Product, weight: Selection) -> Selection | None:
    """The view of x with one entry for each output, if `index` picks that of the output which `outputs` picks."""
    K, n, small = source.W.shape[0], source.X.shape[0], compact(index)
    if small.numel() != K and (K == 1 or small.numel() != outputs.numel()):
        return None
    table = small.reshape(1) if K == 1 else index.new_zeros(K)
    if K > 1:
        which = outputs // n
        table.scatter_(0, which.reshape(-1), index.reshape(-1))
        if not torch.equal(table[which], index):
            return None
    bias = strided(table[:, None])
    span = weight.offset + sum((size - 1) * stride for size, stride in zip(*weight[1:], strict=True))
    inside = bias is not None and weight.offset <= bias.offset + (K - 1) * bias.stride[0] and bias.offset <= span
    return None if inside and bool(torch.isin(table, source.W.parts[0].places).any()) else bias


def _source(product: Product, found: Found | None, x: Tensor, lay_out: LayOut) -> Source:
    X, (K, d) = product.X, product.W.shape
    if isinstance(X, Tensor):
        matrix = lay_out([X], K)
    else:
        matrix = Sparse(
            canonical(X).astype(np.float32 if x.dtype is torch.float32 else np.float64, copy=False), x.device
        )
    if found is not None:
        return Source(product, found.layer(matrix), None, True, found.gains)
    (origin, index, coef), *others = product.W.parts
    view = None if origin or others or isinstance(coef, Tensor) else strided(index)
    layer = Layer(Block(view or Selection(0, (K, d), (d, 1)), None), matrix)
    return Source(product, layer, None if view else AffineMap([product.W], None, x, lay_out), is_block=False)
