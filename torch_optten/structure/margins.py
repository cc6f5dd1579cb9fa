"""Torch's operations that hide kinks, written in simpler ones while a tape is lowered."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten
Call = Callable[..., Any]  # records one operation, and runs it
NONE, MEAN = 0, 1  # torch's codes for reductions


def reduced(call: Call, each: Tensor, reduction: int) -> Tensor:
    return each if reduction == NONE else call(aten.mean.default if reduction == MEAN else aten.sum.default, each)


def _multi_margin(
    call: Call, z: Tensor, target: Tensor, p: int = 1, margin: float = 1, weight: Any = None, reduction: int = MEAN
) -> Tensor | None:
    if z.dim() != 2 or not z.numel():
        return None
    own = target.view(-1, 1)
    excess = call(aten.add.Tensor, call(aten.sub.Tensor, z, call(aten.gather.default, z, 1, own)), margin)
    shares = torch.full_like(z, 1 / z.shape[1]).scatter_(1, own, 0.0)
    hinges = call(aten.relu.default, excess)
    hinges = hinges if p == 1 else call(aten.pow.Tensor_Scalar, hinges, p)
    hinges = call(aten.mul.Tensor, hinges, shares if weight is None else shares * weight[own])
    return reduced(call, call(aten.sum.dim_IntList, hinges, [1]), reduction)


def _multilabel_margin(call: Call, z: Tensor, target: Tensor, reduction: int) -> tuple[Tensor, Tensor] | None:
    """Each row of `target` lists labels up to its first -1. Each of them is compared with each class that is none."""
    if z.dim() != 2 or not z.numel():
        return None
    listed = (target >= 0).cumprod(1).bool()
    is_label = torch.zeros_like(z).scatter_add_(1, target * listed, listed.to(z.dtype)) > 0
    rows, places = listed.nonzero().unbind(1)
    if not len(rows):
        return None
    own = call(aten.index.Tensor, z, [rows[:, None], target[rows, places][:, None]])
    excess = call(aten.add.Tensor, call(aten.sub.Tensor, call(aten.index_select.default, z, 0, rows), own), 1)
    hinges = call(aten.mul.Tensor, call(aten.relu.default, excess), (~is_label[rows]).to(z.dtype) / z.shape[1])
    each = call(aten.index_add.default, z.new_zeros(len(z)), 0, rows, call(aten.sum.dim_IntList, hinges, [1]))
    return reduced(call, each, reduction), is_label.to(z.dtype)


def _norm(
    call: Call, z: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> Tensor | None:
    if p not in (1, math.inf) or z.is_complex() or not z.numel() or dtype not in (None, z.dtype):
        return None
    reduce = aten.sum.dim_IntList if p == 1 else aten.amax.default
    return call(reduce, call(aten.abs.default, z), list(dim or range(z.dim())), keepdim)


def _any_norm(call: Call, z: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    plain = dtype in (None, z.dtype)
    return call(aten.linalg_vector_norm.default, z, 2 if p is None else p, dim or None, keepdim) if plain else None


def _distances(call: Call, a: Tensor, b: Tensor, p: float = 2, _: Any = None) -> Tensor | None:
    """Only to a few points, since all the differences are formed."""
    if p not in (1, 2, math.inf) or min(a.shape[-2], b.shape[-2]) > 1:
        return None
    differences = call(aten.sub.Tensor, call(aten.unsqueeze.default, a, -2), call(aten.unsqueeze.default, b, -3))
    return _any_norm(call, differences, p, [-1])


# Each returns None for arguments that it does not cover.
EXPANSIONS: dict[str, Callable[..., Any]] = {
    "multi_margin_loss": _multi_margin,
    "multilabel_margin_loss_forward": _multilabel_margin,
    "linalg_vector_norm": _norm,
    "norm": _any_norm,
    "dist": lambda call, a, b, p=2: _any_norm(call, call(aten.sub.Tensor, a, b), p),
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
}
