"""The coordinates that a proximal step may move."""

import torch
from torch import Tensor

from ...constraints import Constraints
from ...protocol import Point

FEW = 64  # so many coordinates cost no more than fewer. So many zeros may join at once, or as many as double the set.
NEARLY = 0.9  # share of its kink from which a slope may well release a zero once the others have moved


def working_set(constraints: Constraints, point: Point, residual: Tensor) -> tuple[Tensor, bool]:
    """Those that are inside or are pulled off a bound, and the zeros whose slopes are largest beside their kinks.

    Also whether there was room for all such zeros. Of few coordinates, it holds all.
    """
    x, l1 = point.x, constraints.l1
    if len(x) <= FEW:
        return torch.arange(len(x), device=x.device), True
    chosen = constraints.inside(x)
    if l1 is None:
        return chosen.logical_or_(residual != 0).nonzero()[:, 0], True
    on_kink = (x == 0) & (l1 > 0)
    chosen.logical_or_((residual != 0) & ~on_kink)
    candidates = on_kink.logical_and_(constraints.residual(x, point.grad / NEARLY) != 0).nonzero()[:, 0]
    room = max(FEW, int(chosen.count_nonzero()))
    if not (complete := len(candidates) <= room):
        candidates = candidates[(point.grad[candidates].abs() / l1[candidates]).topk(room, sorted=False).indices]
    return chosen.index_fill_(0, candidates, True).nonzero()[:, 0], complete
