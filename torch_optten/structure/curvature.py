"""The curvature of a piece of tape in its inputs, found by probing it with products.

Most losses couple only a few entries at a time: one, or those of a row. Their Hessian is then block diagonal, and
as many products as a block has entries give all of it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..protocol import Product, probe_vector
from .layer import RowCurvature

MAX_BLOCK = 16  # past this many products, one averaged curvature for each input is the better buy
SECANT_SHARE = 1e-3  # of slope over size, which is the only scale that a loss has where it is linear
FLOOR = 1e-3  # share of the mean curvature that a preconditioner gives to rows that have none
AGREEMENT = 1e-3  # between the blocks and a product: a missed coupling shows far above it, rounding far below

ROUNDING_UNITS = 100.0  # of its diagonal, by which a singular block may seem indefinite


class Blocks(NamedTuple):
    """A block-diagonal matrix: `values[i, j, r]` lies in row `places[i, r]` and column `places[j, r]`."""

    places: Tensor
    values: Tensor


class Curvature(NamedTuple):
    """What a preconditioner is built from. With `blocks`, `rows` is only their diagonal."""

    rows: RowCurvature
    blocks: Blocks | None = None


def block_places(hvp: Product, shapes: list[tuple[int, ...]], like: Tensor) -> Tensor | None:
    """The entries of each block, as columns, or None if the blocks are large.

    A NaN in one entry spreads to all that the operations couple it with, even where the curvature is now zero.
    It is in the direction alone, in which a product is linear. The user's operations keep their true inputs.
    """
    sizes = [math.prod(shape) for shape in shapes]
    positions = torch.arange(sum(sizes), device=like.device)
    if len(positions) <= MAX_BLOCK:
        return positions[:, None]
    probe = torch.zeros_like(like)
    middle = probe.view(-1)[: sizes[0]].view(shapes[0])
    middle[tuple(size // 2 for size in shapes[0])] = math.nan
    reached, tables = hvp(probe).isnan().view(-1), []
    for mask, places, shape in zip(reached.split(sizes), positions.split(sizes), shapes, strict=True):
        where = mask.view(shape).nonzero()
        dims = [d for d in range(len(shape)) if len(where) and bool((where[:, d] != where[0, d]).any())]
        others = [d for d in range(len(shape)) if d not in dims]
        tables.append(places.view(shape).permute(dims + others).reshape(math.prod(shape[d] for d in dims), -1))
    if len({table.shape[1] for table in tables}) > 1 or sum(map(len, tables)) > MAX_BLOCK:
        return None
    return torch.cat(tables)


def probed_blocks(hvp: Product, places: Tensor, like: Tensor, in_order: bool) -> Blocks:
    """`in_order` says that `places` simply counts up, so that no index is needed."""
    columns = []
    for k, row in enumerate(places):
        probe = torch.zeros_like(like).view(-1)
        probe.view_as(places)[k].fill_(1) if in_order else probe.index_fill_(0, row, 1)
        image = hvp(probe.view_as(like))
        columns.append(image.view_as(places) if in_order else image.view(-1)[places])
    return Blocks(places, columns[0][None] if len(columns) == 1 else torch.stack(columns))


def reproduces(blocks: Blocks, hvp: Product, like: Tensor) -> bool:
    v = probe_vector(like, seed=0)
    terms = blocks.values * v.view(-1)[blocks.places]
    error = (terms.sum(1) - hvp(v).view(-1)[blocks.places]).nan_to_num_(0.0, 0.0, 0.0)
    return bool(error.norm() <= AGREEMENT * terms.nan_to_num(0.0, 0.0, 0.0).norm())


def is_semidefinite(blocks: Blocks) -> bool:
    """To rounding, relative to each block's own diagonal."""
    if len(blocks.values) == 1:
        return bool((blocks.values >= 0).all())
    matrices = blocks.values.permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
    diagonal, limits = matrices.diagonal(dim1=1, dim2=2), torch.finfo(matrices.dtype)
    diagonal += diagonal.abs().mul_(ROUNDING_UNITS * limits.eps).add_(limits.tiny)
    return not bool(torch.linalg.cholesky_ex(matrices).info.any())


def from_blocks(blocks: Blocks, z: Tensor, slope: Tensor) -> Curvature:
    values = blocks.values.nan_to_num(0.0, 0.0, 0.0)
    if len(values) == 1:
        return Curvature(RowCurvature(_floored(values.abs_().view_as(z), z, slope)))
    diagonal = torch.empty_like(z)
    diagonal.view(-1)[blocks.places] = values.diagonal().T.abs()
    return Curvature(RowCurvature(diagonal), Blocks(blocks.places, values))


def averaged(hvp: Product, sizes: list[int], z: Tensor, slope: Tensor, known: Tensor | None) -> Curvature:
    """For each input, the mean of the Hessian's diagonal. An estimate for each entry would be too noisy to help.

    `known` is a part of that diagonal which is exact, so that only the rest needs averaging.
    """
    signs = probe_vector(z, seed=0).sign_()
    estimate = (signs * hvp(signs)).nan_to_num_(0.0, 0.0, 0.0).view(-1)
    known = torch.zeros_like(z) if known is None else known.nan_to_num(0.0, 0.0, 0.0).abs_()
    parts = (t.reshape(-1).split(sizes) for t in (estimate, known, slope, z))
    for part, exact, slopes, values in zip(*parts, strict=True):
        part.copy_(_floored(exact + (part.mean().abs() - exact.mean()).clamp_(min=0), values, slopes.abs().mean()))
    return Curvature(RowCurvature(estimate.view_as(z)))


def _floored(curvature: Tensor, z: Tensor, slope: Tensor) -> Tensor:
    secant = slope.abs() * (SECANT_SHARE / max(z.abs().mean().item(), 1.0))
    curvature = torch.maximum(curvature, secant)
    return curvature.clamp_(min=FLOOR * curvature.mean().item())
