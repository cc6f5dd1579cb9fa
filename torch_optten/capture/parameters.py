"""An optimizer's trainable tensors, seen as one flat real vector."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .memory import out_of_memory

SUPPORTED = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def check_parameter(p: Tensor) -> None:
    if p.layout is not torch.strided:
        raise TypeError("Sparse parameters are not supported. Make the parameter dense; the data may stay sparse.")
    if p.dtype not in SUPPORTED:
        raise TypeError(
            f"A parameter has dtype {p.dtype}, which is too coarse for a second-order method. Use float32 or float64."
        )
    if hasattr(p, "placements"):
        raise TypeError("Sharded (DTensor) parameters are not supported. Shard the data and replicate the model.")


def can_work_on(device: torch.device | str) -> bool:
    """Whether this process has such a device, with float64."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError, AssertionError, ImportError) as error:
        return out_of_memory(error)
    return True


def _real(t: Tensor) -> Tensor:
    return torch.view_as_real(t.resolve_conj()) if t.is_complex() else t


class Parameters:
    """Tensors that are the same memory (tied weights) share their coordinates, and their gradients add up.

    `home` is the tensors' device, and `device` that of the flat vectors. That is the data's device if the data is
    elsewhere, and the CPU in the place of a device without float64.
    """

    def __init__(self, tensors: Iterable[Tensor], frozen_too: bool = False, device: str | None = None) -> None:
        wanted = (p for p in tensors if (p.requires_grad or frozen_too) and not is_lazy(p) and p.numel())
        self.tensors = list({id(p): p for p in wanted}.values())
        if not self.tensors:
            raise ValueError("No parameter requires a gradient, so there is nothing to optimize.")
        spans: dict[tuple[object, ...], slice] = {}
        self.spans: list[slice] = []
        self.size = 0
        for p in self.tensors:
            check_parameter(p)
            key = (p.data_ptr(), p.shape, p.stride(), p.dtype)
            if key not in spans:
                spans[key] = slice(self.size, self.size + p.numel() * (1 + p.is_complex()))
                self.size = spans[key].stop
            self.spans.append(spans[key])
        devices = {p.device for p in self.tensors}
        if len(devices) > 1:
            raise ValueError(f"The parameters are on several devices, {sorted(map(str, devices))}. Move them to one.")
        dtypes = {p.dtype.to_real() for p in self.tensors}
        self.home, self.dtype = devices.pop(), functools.reduce(torch.promote_types, dtypes)
        usable = (torch.device(choice) for choice in (device, self.home) if choice and can_work_on(choice))
        self.work_on(self.home if self.home.type == "cpu" and not device else next(usable, torch.device("cpu")))
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self._mixed = len(dtypes) > 1
        # The flat vector is then the tensors end to end, which one call builds:
        self._plain = len(spans) == len(self.tensors) and all(p.dtype is self.dtype for p in self.tensors)

    def work_on(self, device: torch.device) -> None:
        self.device, self.offloaded = device, device != self.home

    def same_as(self, other: Parameters) -> bool:
        return self.spans == other.spans and all(a is b for a, b in zip(self.tensors, other.tensors, strict=True))

    def is_fed_by(self, node: Any) -> bool:
        """Whether a node of autograd's graph accumulates into one of the tensors."""
        variable = getattr(node, "variable", None)
        return variable is not None and any(variable is p for p in self.tensors)

    def autocasting(self) -> bool:
        kind = self.home.type
        return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)  # type: ignore[attr-defined]

    def zeros(self) -> Tensor:
        return torch.zeros(self.size, dtype=self.dtype, device=self.device)

    def read(self) -> Tensor:
        return self.join([p.detach() for p in self.tensors])

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of `split`."""
        if self._plain:
            flat = torch.cat([part.ravel() for part in parts])
            return flat if flat.dtype is self.dtype and flat.device == self.device else flat.to(self.device, self.dtype)
        x = self.zeros()
        for part, span in zip(parts, self.spans, strict=True):
            x[span] = _real(part).reshape(-1)
        return x

    def split(self, x: Tensor) -> list[Tensor]:
        """x in the shapes and dtypes of the parameters: differentiable, and views of x where they can be."""
        parts = []
        for p, span in zip(self.tensors, self.spans, strict=True):
            part = (torch.complex(x[span][::2], x[span][1::2]) if p.is_complex() else x[span]).view(p.shape)
            parts.append(part if part.dtype is p.dtype else part.to(p.dtype))
        return parts

    def split_on_device(self, x: Tensor) -> list[Tensor]:
        """As `split`, beside the tensors themselves."""
        return self.split(x if x.device == self.home else x.to(self.home))

    def sum(self, grads: Sequence[Tensor | None]) -> Tensor:
        """The flat gradient, from one gradient for each tensor."""
        total = self.zeros()
        for position, grad in enumerate(grads):
            if grad is not None:
                self.add(position, grad, total)
        return total

    def add(self, position: int, grad: Tensor, total: Tensor) -> None:
        """Add the gradient of one tensor to a flat one."""
        flat = _real(grad.detach().to_dense()).reshape(-1)
        total[self.spans[position]].add_(flat.to(total.device) if self.offloaded else flat)

    def rounded(self, x: Tensor) -> Tensor:
        """The nearest point that the parameters can hold."""
        return self.join(self.split(x)) if self._mixed else x

    def load(self, x: Tensor) -> None:
        """Values that are already in place are left alone, so that graphs which use them stay valid."""
        with torch.no_grad():
            for p, part in zip(self.tensors, self.split_on_device(x), strict=True):
                if not torch.equal(p, part):
                    p.copy_(part)

    def read_grad(self) -> Tensor:
        grads = [p.grad for p in self.tensors]
        dense = [
            grad.detach() if grad.requires_grad else grad
            for grad in grads
            if grad is not None and grad.layout is torch.strided
        ]
        return self.join(dense) if self._plain and len(dense) == len(grads) else self.sum(grads)

    def load_grad(self, grad: Tensor) -> None:
        """An unused parameter keeps its None."""
        for p, part in zip(self.tensors, self.split(grad), strict=True):
            if p.grad is not None or bool(part.any()):
                p.grad = torch.empty_like(p).copy_(part)

    def clear_grad(self) -> None:
        for p in self.tensors:
            p.grad = None
