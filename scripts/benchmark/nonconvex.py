"""Three programs that are not convex, and that people train with LBFGS. All their data are drawn with a fixed seed.

There is no minimum to race to. The target is the loss at which LBFGS ends, with a history of 100, the strong Wolfe
search, its default tolerances and at most `ITERATIONS` iterations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.nn.functional as F
from models import Model, zeros
from race import Race, closure_of
from torch import Tensor

ITERATIONS = 200
SLACK = 1e-6  # share of the whole decrease by which a loss may be above LBFGS's and still count


def network(generator: torch.Generator, dtype: torch.dtype, *widths: int) -> list[Tensor]:
    """The weights and biases of a perceptron, drawn as nn.Linear draws them."""
    shapes = [(shape, a) for a, b in zip(widths, widths[1:], strict=False) for shape in ((b, a), (b,))]
    return [(2 * torch.rand(shape, generator=generator, dtype=dtype) - 1) / math.sqrt(a) for shape, a in shapes]


def perceptron(x: Tensor, parameters: tuple[Tensor, ...]) -> Tensor:
    for weight, bias in zip(parameters[:-2:2], parameters[1:-2:2], strict=True):
        x = torch.tanh(F.linear(x, weight, bias))
    return F.linear(x, *parameters[-2:])


def gaussian_process(dtype: torch.dtype, seed: int = 0) -> Model:
    """The marginal likelihood of 400 points, with a length scale for each of six inputs."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(400, 6, generator=generator, dtype=dtype)
    y = torch.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + 0.3 * X[:, 3:].tanh().sum(1)
    y = y + 0.1 * torch.randn(400, generator=generator, dtype=dtype)

    def loss(log_lengths: Tensor, log_scale: Tensor, log_noise: Tensor) -> Tensor:
        Z = X / log_lengths.exp()
        squares = Z.square().sum(1)
        K = torch.exp(log_scale - (squares[:, None] + squares - 2 * Z @ Z.T) / 2)
        lower = torch.linalg.cholesky(K + (log_noise.exp() + 1e-6) * torch.eye(len(X), dtype=dtype))
        return (y @ torch.cholesky_solve(y[:, None], lower)[:, 0] / 2 + lower.diagonal().log().sum()) / len(y)

    return zeros(dtype, 6, (), ()), loss


def physics_informed(dtype: torch.dtype, seed: int = 0) -> Model:
    """A network that solves the heat equation. The loss differentiates it with torch.autograd.grad."""
    generator = torch.Generator().manual_seed(seed)
    inside, edge = torch.rand(500, 2, generator=generator, dtype=dtype), torch.linspace(0, 1, 40, dtype=dtype)
    sides = [(edge, 0 * edge), (0 * edge, edge), (0 * edge + 1, edge)]
    border = torch.cat([torch.stack(side, 1) for side in sides])
    known = torch.sin(math.pi * border[:, :1])

    @torch.enable_grad()
    def loss(*parameters: Tensor) -> Tensor:
        points = inside.clone().requires_grad_()
        slope = torch.autograd.grad(perceptron(points, parameters).sum(), points, create_graph=True)[0]
        bend = torch.autograd.grad(slope[:, 0].sum(), points, create_graph=True)[0][:, 0]
        return (slope[:, 1] - 0.2 * bend).square().mean() + F.mse_loss(perceptron(border, parameters), known)

    return network(generator, dtype, 2, 20, 20, 1), loss


def neural_ode(dtype: torch.dtype, seed: int = 0) -> Model:
    """A network as the vector field of a damped pendulum, through 20 steps of the midpoint rule."""
    generator = torch.Generator().manual_seed(seed)
    start = 3 * torch.rand(32, 2, generator=generator, dtype=dtype) - 1.5

    def path(field: Callable[[Tensor], Tensor]) -> Tensor:
        states = [start]
        for _ in range(20):
            states.append(states[-1] + 0.15 * field(states[-1] + 0.075 * field(states[-1])))
        return torch.stack(states)

    seen = path(lambda s: torch.stack([s[:, 1], -s[:, 0].sin() - 0.2 * s[:, 1]], 1))
    return network(generator, dtype, 2, 32, 2), lambda *p: F.mse_loss(path(lambda s: perceptron(s, p)), seen)


MODELS = {model.__name__: model for model in (gaussian_process, physics_informed, neural_ode)}


class Descent(Race):
    """Any loss below the target arrives."""

    def arrived(self, parameters: Iterable[Tensor]) -> bool:
        return self.value(parameters) <= self.target


def race_on(name: str, seed: int = 0, **options: Any) -> Race:
    start, loss = MODELS[name](torch.float64, seed)
    parameters = [p.clone().requires_grad_() for p in start]
    opt = torch.optim.LBFGS(parameters, max_iter=ITERATIONS, line_search_fn="strong_wolfe")
    opt.step(closure_of(opt, lambda: loss(*parameters)))
    return Descent(start, loss, loss(*parameters).item(), **options | {"gap": SLACK})
