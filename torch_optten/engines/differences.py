"""Hessian-vector products from differences of gradients, with a step that follows the problem's own scales."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..protocol import Point, dot, norm

MAX_RETRIES = 3
LATITUDE = 30.0  # a step within this factor of the ideal one is kept
MAX_GROWTH = 1e3


class Differences:
    """Forward differences at one point.

    The ideal step changes the quadratic model by a rounding unit of the loss, and is well above the rounding of x.
    """

    def __init__(
        self, evaluate: Callable[[Tensor], Point], point: Point, eps: float, spare: Callable[[], float]
    ) -> None:
        self._evaluate, self._point, self._eps, self._spare = evaluate, point, eps, spare
        self._h = 0.0  # Lanczos vectors have like curvatures, so the latest step is the best guess

    def hvp(self, v: Tensor) -> Tensor:
        if not bool(v.any()):
            return torch.zeros_like(v)
        h, end = self.along(v)
        return (end.grad - self._point.grad) / h

    def along(self, v: Tensor) -> tuple[float, Point]:
        """A good step h, and the point x + h v."""
        start, root, length = self._point, math.sqrt(self._eps), norm(v)
        size = max(1.0, norm(start.x))
        least = root * dot(start.x.abs(), v.abs() / length) / length
        most = math.sqrt(root) * size / length
        target = 16 * self._eps * abs(start.loss)
        h = min(max(self._h or root * size / length, least), most)
        for retry in range(MAX_RETRIES + 1):
            end = self._evaluate(torch.add(start.x, v, alpha=h))
            if retry == MAX_RETRIES or (end.finite and self._spare() < 3):
                break
            if not end.finite:  # the edge of the domain
                h = -h if retry == 0 else h / MAX_GROWTH
                continue
            energy = dot((end.grad - start.grad).abs(), v.abs()) * abs(h)
            ideal = abs(h) * min(math.sqrt(target / energy) if energy else MAX_GROWTH, MAX_GROWTH)
            ideal = min(max(ideal, least), most) if target or least else abs(h)
            self._h = ideal
            if abs(h) / LATITUDE <= ideal <= abs(h) * LATITUDE:
                break
            h = math.copysign(ideal, h)
        return h, end
