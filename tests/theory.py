"""Problems with known L_p, R and f*, and short dense versions of the paper's algorithms to compare with."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch

from tests.helpers import data, logistic, minimiser, zeros
from torch_optten.protocol import Point
from torch_optten.structure.graph import Graph

# max |l^(p+1)| for l(t) = log(1 + e^t); the last is 0.12768...
LOGISTIC = {1: 1 / 4, 2: 1 / (6 * math.sqrt(3)), 3: 1 / 8, 4: 0.1277}


@dataclass
class Known:
    f: object
    order: int
    L: float
    solution: torch.Tensor  # the start is zero

    @property
    def R(self):
        return self.solution.norm().item()

    def gap(self, x):
        return (self.f(x) - self.f(self.solution)).item()


@functools.cache
def known(name, p):
    if name == "chain":  # Nesterov's hard function: the minimiser is (d, ..., 1), and L_p <= 2^(p+1) p!
        d = 4
        f = lambda x: torch.cat([x[:-1] - x[1:], x[-1:]]).abs().pow(p + 1).sum() / (p + 1) - x[0]
        return Known(f, p, 2 ** (p + 1) * math.factorial(p), torch.arange(d, 0, -1, dtype=torch.float64))
    X, y = data(n=30, d=3)
    f = logistic(X, y, 1e-3)
    return Known(f, p, LOGISTIC[p] * X.norm(dim=1).pow(p + 1).mean().item(), minimiser(f, torch.zeros(3)))


def trace(kind, problem, iterations, start=None, **options):
    """The start and each iteration of an optimizer, as (x, x_f, record), through the public interface."""
    w = zeros(len(problem.solution)) if start is None else start.clone().requires_grad_()
    opt, rows = kind([w], max_iter=iterations, **options), [(w.detach().clone(), w.detach().clone(), None)]
    opt.register_iteration_hook(lambda record: rows.append((opt.state[w]["x"], opt.state[w]["x_f"], record)))
    opt.step(lambda: problem.f(w))
    return opt, rows


def gradient(f, x):
    return torch.func.grad(f)(x)


def tensor_step(f, z, p, M):
    """argmin of the regularised model, from dense derivative tensors and damped Newton steps."""
    tensors, derivative = [], f
    for _ in range(p):
        derivative = torch.func.jacrev(derivative)
        tensors.append(derivative(z).numpy())
    c, eye = M / math.factorial(p - 1), np.eye(len(z))
    applied = lambda T, s, times: functools.reduce(np.dot, [s] * times, T)

    def value(s):
        taylor = sum(applied(T, s, i) / math.factorial(i) for i, T in enumerate(tensors, 1))
        return taylor + c * np.linalg.norm(s) ** (p + 1) / (p + 1)

    s = -tensors[0] / np.linalg.norm(tensors[0]) * min(1e-3, np.linalg.norm(tensors[0]))
    for _ in range(100):
        r = np.linalg.norm(s)
        g = sum(applied(T, s, i) / math.factorial(i) for i, T in enumerate(tensors)) + c * r ** (p - 1) * s
        H = sum(applied(T, s, i) / math.factorial(i) for i, T in enumerate(tensors[1:]))
        d = -np.linalg.solve(H + c * r ** (p - 1) * (eye + (p - 1) * np.outer(s, s) / r**2), g)
        if np.linalg.norm(d) < 1e-14 * r:
            break
        s = s + next(d / 2**i for i in range(200) if value(s + d / 2**i) <= value(s) + 1e-12 * abs(value(s)))
    return z + torch.from_numpy(s)


def algorithm_4(f, x, p, M, eta, K, sigma=0.5):
    """As printed. Yields x, x_f, beta and T^k."""
    x_f, beta = x, 0.0
    for k in range(K):
        eta_k = eta * (1 + k) ** ((3 * p - 1) / 2)
        beta += eta_k
        lam, alpha = eta_k**2 / beta, eta_k / beta
        z = x_g = alpha * x + (1 - alpha) * x_f
        A = lambda u, x_g=x_g, lam=lam: f(u) + (u - x_g).square().sum() / (2 * lam)
        for T in range(1, 1000):  # noqa: B007
            x_f = tensor_step(A, z, p, M)
            z = z - gradient(A, x_f) * math.factorial(p - 1) / (M * (x_f - z).norm() ** (p - 1))
            if gradient(A, x_f).norm() <= sigma / lam * (x_f - x_g).norm():
                break
        x = x - eta_k * gradient(f, x_f)
        yield x, x_f, beta, T


class Dense:
    """The oracle protocol for a plain function, with no closure or engine behind it."""

    eps = accuracy = torch.finfo(torch.float64).eps

    def __init__(self, f):
        self.f = f

    def evaluate(self, x):
        return Point.at(x, self.f(x).item(), gradient(self.f, x))

    def expand(self, point):
        x = point.x.clone().requires_grad_()
        graph = Graph(self.f(x), [x], lambda v: [v], lambda parts: parts[0])
        self.point, self.hvp, self.polynomial = point, graph.hvp, graph.polynomial
        return self

    def max_products(self, vectors_each):
        return 1000
