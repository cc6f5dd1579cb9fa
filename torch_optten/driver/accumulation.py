"""Notices gradients that were accumulated for a step. The step clears them, so it must say so."""

import warnings

import torch
from torch import Tensor

from ..capture.closure import Run
from ..capture.parameters import Parameters

SAME_SHARE = 1e-3  # a gradient this near to the closure's own is that of the same loss, so nothing is lost with it


class Accumulation:
    """A leftover gradient is ordinary. One that was cleared, built up, and kept by the closure was meant to count."""

    def __init__(self) -> None:
        self.cleared = False  # zero_grad was called since the latest step
        self._left: list[Tensor] = []  # the gradients after the latest step; a weak reference would stop Module.to
        self._warned = False

    def pending(self, grads: list[Tensor | None]) -> bool:
        """Whether these gradients were built up from nothing since the latest step."""
        if self._warned or all(grad is None for grad in grads):
            return False
        left = set(map(id, self._left))
        return self.cleared or (bool(left) and not any(grad is not None and id(grad) in left for grad in grads))

    def check(self, parameters: Parameters, grads: list[Tensor | None], opening: Run) -> None:
        if not (opening.accumulates and self.pending(grads)):
            return
        dropped, own = parameters.sum(grads), parameters.read_grad()
        if bool(dropped.any()) and torch.dist(dropped, own) > SAME_SHARE * own.norm():
            self._warned = True
            warnings.warn(
                "Gradients were accumulated before step(), and are dropped: the optimizer minimises only what the "
                "closure computes. Loop over all the batches inside the closure. In Lightning, pass the data as one "
                "batch and leave accumulate_grad_batches at 1.",
                stacklevel=2,
            )

    def step_ended(self, parameters: Parameters) -> None:
        self.cleared = False
        self._left = [grad for p in parameters.tensors if (grad := p.grad) is not None]
