"""Recognises an L1 penalty: a weighted sum of the absolute values of single parameters."""

import torch
from torch import Tensor

from ..matrices.dense import add_at
from .affine import AffineSlots
from .families import Weight

PRODUCTS = ("mm", "mv", "bmm", "convolution")


def l1_weights(affine: AffineSlots, slot: int, weight: Weight) -> Tensor | None:
    """The l1 for which the weighted sum of the slot's entries is <l1, |x|>, if there is one."""
    node, x = affine.makers[slot], affine.x
    if node.name == "pow" and type(node.args[1]) in (int, float) and node.args[1] == 1:  # as in |w| ** p
        node = affine.makers.get(node.inputs[0], node)
    if node.name != "abs" or node.inputs[0] not in affine or affine.has_ancestor(node.inputs[0], PRODUCTS):
        return None
    form, offset = affine.form(node.inputs[0]), affine.offset(node.inputs[0])
    weights = torch.as_tensor(weight, dtype=torch.float64, device=x.device)
    if (offset is not None and bool(offset.any())) or not bool(((weights >= 0) & weights.isfinite()).all()):
        return None
    coefs = [torch.as_tensor(part.coef, dtype=torch.float64, device=x.device).abs() for part in form.parts]
    overlapping = len(coefs) > 1 and bool((torch.stack(torch.broadcast_tensors(*coefs)).count_nonzero(0) > 1).any())
    if overlapping or any(part.source is not None for part in form.parts):
        return None
    l1 = torch.zeros_like(x, dtype=torch.float64)
    for part, coef in zip(form.parts, coefs, strict=True):
        add_at(l1, part.places.reshape(-1), (weights * coef).expand(form.shape).reshape(-1))
    return l1.to(x.dtype)
