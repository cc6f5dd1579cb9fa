"""One layer's part of a preconditioner: statistics in, a factor and its solve out."""

import torch
from torch import Tensor

from ..matrices.matrix import reciprocal
from ..protocol import Flat, Product
from .cholesky import FLAT_CURVATURE, revealing_cholesky
from .gram import Kind

Factor = dict[str, Tensor]  # plain tensors, so that it can go into a state dict
LEAST_CENTRED = 1e-3  # share of its raw size that a column's damping is based on, however little it varies
LEAST_CLASS = 1e-3  # and of the largest class, since rounding in one class's gradient reaches the others
CONSTANT = 1e-12  # a column whose variation is below this share is constant to rounding
SMALL = 128  # up to this size, an explicit inverse root is faster than triangular solves


def factorise(
    kind: Kind, statistics: Tensor, penalty: Tensor, damping: float, shift_free: bool, rounding: float | None = None
) -> Factor:
    """`penalty` is the rest of the Hessian's diagonal, (K, d + 1) with a bias and (K, d) without.

    With `shift_free`, the data say nothing about the mean over the outputs, so only the penalty acts on it.
    `rounding` is the relative error of the statistics, if it is less than `damping`, which also covers the gradient's.
    """
    K, size = penalty.shape
    if kind is Kind.DIAGONAL:
        first, raw = statistics
    else:
        raw = statistics.diagonal(dim1=1, dim2=2)
        raw = raw.reshape(K, -1) if kind is Kind.FULL else raw
        first = statistics[:, 0] if kind is not Kind.FULL else _own_first_rows(statistics[0], K)
    skip = raw.shape[1] - size  # without a bias, the column of ones goes
    centred = raw - (first * (first / first[:, :1])).nan_to_num_(0.0, 0.0, 0.0)
    base = torch.where(centred > CONSTANT * raw, torch.maximum(centred, LEAST_CENTRED * raw), raw).abs_()[:, skip:]
    factor: Factor = {}
    least = max(damping, FLAT_CURVATURE)
    if shift_free:
        base = base.clamp_(min=LEAST_CLASS * base.amax(0))
        size_of = base.mean(0)  # without a penalty nothing acts on the mean, and its noise must not be magnified
        factor["shift"] = reciprocal(torch.where(penalty[0] > 0, penalty[0] + least * size_of, size_of))
    if kind is Kind.SHARED:
        penalty = penalty.mean(0, keepdim=True)
    # A coordinate with no curvature at all has no scale; any positive number serves.
    penalty = penalty + (penalty + base <= 0)
    if kind is Kind.DIAGONAL:
        added = damping * base
        if not skip:  # a constant column repeats the bias
            added[:, 1:] += (centred <= CONSTANT * raw)[:, 1:] * base[:, 1:] * least
        return factor | _diagonal(first[:, skip:], raw[:, skip:] + penalty, added, has_bias=not skip)
    if skip:
        lines = len(statistics[0]) // (size + 1)
        statistics = statistics.view(-1, lines, size + 1, lines, size + 1)[:, :, 1:, :, 1:]
        statistics = statistics.reshape(-1, lines * size, lines * size)
    fallback = raw[:, skip:] + penalty
    if shift_free and kind is Kind.FULL:  # the solve takes the mean out, so it need not be found as a flat direction
        statistics.view(K, size, K, size).diagonal(dim1=1, dim2=3).add_(size_of / K)
    shape = statistics.shape[:2]
    rounding = rounding or damping
    if rounding < FLAT_CURVATURE:  # a product in float64 is not centred, so its errors go with the raw columns
        base = torch.maximum(base, raw[:, skip:])
    found = revealing_cholesky(statistics, rounding, damping, penalty.reshape(shape), base.reshape(shape))
    return factor | (found or {"inverse": (1 / fallback).nan_to_num_(1.0, 1.0, 1.0)})


def flat_part(factors: list[Factor], indices: list[Tensor], size: int) -> Flat | None:
    """The directions in which the factors saw no curvature, if there are any, in a flat vector of this size."""
    parts = [(index, f["flat"], "shift" in f) for index, f in zip(indices, factors, strict=True) if "flat" in f]
    widths = [index.numel() // basis.shape[1] * basis.shape[2] for index, basis, _ in parts]

    def reduce(v: Tensor) -> Tensor:
        found = []
        for index, basis, shift_free in parts:
            V = v[index].to(basis.dtype)
            found.append(((V - V.mean(0) if shift_free else V).view(len(basis), -1, basis.shape[1]) @ basis).flatten())
        return torch.cat(found).to(v.dtype)

    def expand(c: Tensor) -> Tensor:
        out = c.new_zeros(size)
        for (index, basis, shift_free), part in zip(parts, c.split_with_sizes(widths), strict=True):
            V = (part.to(basis.dtype).view(len(basis), -1, basis.shape[2]) @ basis.mT).view(index.shape)
            out[index] = (V - V.mean(0) if shift_free else V).to(c.dtype)
        return out

    return Flat(reduce, expand) if parts else None


def solver(factors: list[Factor], indices: list[Tensor], rest: Tensor | None) -> Product:
    """v -> P^-1 v on the flat vector, in float64. `indices` are each layer's coordinates; `rest` scales the others."""
    size = indices[0].numel()
    if rest is None and len(factors) == 1 and size <= SMALL and len(indices[0]) == 1 and "lower" in factors[0]:
        lower = factors[0]["lower"][0]  # so small that the number of calls is all that counts
        unit = torch.eye(size, dtype=lower.dtype, device=lower.device)[indices[0][0]]
        root = torch.linalg.solve_triangular(lower, unit, upper=False)
        transposed = root.T
        return lambda v: torch.mv(transposed, torch.mv(root, v))
    parts = [(index.view(-1), index.shape, _solver(f)) for index, f in zip(indices, factors, strict=True)]

    def solve(v: Tensor) -> Tensor:
        out = torch.empty_like(v) if rest is None else v * rest
        for index, shape, part in parts:
            out.index_copy_(0, index, part(v.index_select(0, index).view(shape)).view(-1))
        return out

    return solve


def _solver(factor: Factor) -> Product:
    """V -> P^-1 V, on the layer's coordinates as (K, size)."""
    if "lower" in factor:
        solve = _triangular(factor["lower"])
    elif "mean" in factor:
        solve = _centred(factor["inverse"], factor["mean"])
    else:
        solve = factor["inverse"].mul
    if "shift" not in factor:
        return solve
    shift = factor["shift"]

    def projected(V: Tensor) -> Tensor:
        mean = V.mean(0)
        Y = solve(V - mean)
        return Y.sub_(Y.mean(0).addcmul_(mean, shift, value=-1))

    return projected


def _own_first_rows(full: Tensor, K: int) -> Tensor:
    size = len(full) // K
    return full.view(K, size, K, size)[:, 0].diagonal(dim1=0, dim2=1).T


def _diagonal(first: Tensor, diagonal: Tensor, damping: Tensor, has_bias: bool) -> Factor:
    """With a bias, the diagonal of the Schur complement: that of the centred columns."""
    if not has_bias:
        return {"inverse": 1 / (diagonal + damping)}
    mean = first / (diagonal[:, :1] + damping[:, :1])
    mean[:, 0] = 0
    return {"inverse": 1 / ((diagonal - mean * first).clamp_(min=0) + damping), "mean": mean}


def _centred(inverse: Tensor, mean: Tensor) -> Product:
    def solve(V: Tensor) -> Tensor:
        Y = torch.addcmul(V, mean, V[:, :1], value=-1).mul_(inverse)
        Y[:, 0].sub_(torch.linalg.vecdot(mean, Y))
        return Y

    return solve


def _triangular(lower: Tensor) -> Product:
    count, size, _ = lower.shape
    upper = lower.mT

    def solve(V: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, V.view(count, -1, size).mT, upper=False)
        return torch.linalg.solve_triangular(upper, half, upper=True).mT.reshape(V.shape)

    return solve
