"""The `bounds` of the parameter groups, checked and laid out as one box."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..capture.parameters import Parameters
from ..constraints import Box

Side = float | Tensor | None
Bounds = tuple[Side, Side]
UNSUPPORTED = (
    "bounds need OptimalTensorOptimizer with shortcuts=True. The paper's steps, and those of the baselines, assume a "
    "function that is smooth on all of space."
)


def plain(bounds: Any) -> Bounds | None:
    """As Python numbers and tensors, which any state dict can hold. The user's tensors stay the user's."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            f"bounds must be one pair (low, high) or None, not {_brief(bounds)}. For bounds that differ between the "
            "entries, make each side a tensor; for bounds that differ between parameters, use parameter groups."
        )
    return _side(bounds[0]), _side(bounds[1])


def check(group: dict[str, Any], number: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Each parameter of a group with bounds, and its low and high bounds in its own dtype."""
    bounds, found = plain(group.get("bounds")), []
    if bounds is None or (bounds[0] is None and bounds[1] is None):
        return []
    for position, p in enumerate(group["params"]):
        if is_lazy(p):
            continue
        name = f"'{group['param_names'][position]}'" if "param_names" in group else position
        where = f"parameter {name} of group {number}, of shape {tuple(p.shape)}"
        if p.is_complex():
            raise ValueError(f"Complex numbers have no order, so there can be no bounds on {where}.")
        if p.is_floating_point():
            low, high = _fitted(bounds[0], -math.inf, p, where), _fitted(bounds[1], math.inf, p, where)
            if bool(((low > high) | (low == math.inf) | (high == -math.inf)).any()):
                raise ValueError(f"The bounds leave no value for {where}: low is above high, or both are infinite.")
            found.append((p, low, high))
    return found


def box(groups: Sequence[dict[str, Any]], parameters: Parameters) -> Box | None:
    """None if every side is open. Tied parameters get the bounds of all their names."""
    given = [item for number, group in enumerate(groups) for item in check(group, number)]
    if not given:
        return None
    spans = {id(p): span for p, span in zip(parameters.tensors, parameters.spans, strict=True)}
    whole = Box(parameters.zeros().fill_(-math.inf), parameters.zeros().fill_(math.inf))
    for p, low, high in given:
        if id(p) in spans:
            whole.low[spans[id(p)]].view(p.shape).clamp_(min=low.to(whole.low))
            whole.high[spans[id(p)]].view(p.shape).clamp_(max=high.to(whole.high))
    if bool((whole.low > whole.high).any()):
        raise ValueError("Tied parameters have bounds with no value in common. The parameters are unchanged.")
    return whole if bool(whole.low.isfinite().any()) or bool(whole.high.isfinite().any()) else None


def given(group: dict[str, Any]) -> bool:
    return any(side is not None for side in plain(group.get("bounds")) or ())


def _side(side: Any) -> Side:
    if isinstance(side, np.ndarray) and side.dtype.kind in "fiu":
        side = torch.tensor(side.copy())
    if isinstance(side, Tensor) and not side.is_complex() and side.layout is torch.strided:
        return side
    if side is None or (isinstance(side, numbers.Real) and not isinstance(side, bool)):
        return side if side is None else float(side)
    raise TypeError(f"Each side of bounds must be a real number, a real tensor or None, not {_brief(side)}.")


def _fitted(side: Side, open_end: float, p: Tensor, where: str) -> Tensor:
    """A bound that is too small for the dtype keeps its sign, so that a logarithm stays safe."""
    exact = side.detach() if isinstance(side, Tensor) else torch.tensor(side or 0.0, dtype=torch.float64, device="cpu")
    exact = exact if side is not None else exact.fill_(open_end)
    if exact.dim() > p.dim() or any(a not in (1, b) for a, b in zip(exact.shape[::-1], p.shape[::-1], strict=False)):
        raise ValueError(f"A bound of shape {tuple(exact.shape)} does not broadcast to {where}.")
    if bool(exact.isnan().any()):
        raise ValueError(f"A bound is NaN for {where}. Use None or an infinity for an open side.")
    rounded = exact.to(p.dtype)
    return torch.where(rounded == 0, exact.sign().to(p.dtype) * torch.finfo(p.dtype).tiny, rounded).cpu()


def _brief(item: Any) -> str:
    return f"a {type(item).__name__} of length {len(item)}" if isinstance(item, tuple | list) else repr(item)[:60]
