"""Raw columns, closures that need each engine, and variances that do not come from the package."""

import numpy as np
import torch
import torch.nn.functional as F

from torch_optten import OptimalTensorOptimizer

ENGINES = ["linear", "autograd", "streaming", "finite_differences"]


def survey(n=400, seed=0):
    """Years, a covariate that follows their cube, the levels of a factor, and a binary outcome."""
    generator = torch.Generator().manual_seed(seed)
    year = torch.randint(1990, 2021, (n,), generator=generator).double()
    z = torch.randn(n, generator=generator, dtype=torch.float64) + (year - 2005) ** 3 / 2000
    levels = F.one_hot(torch.randint(3, (n,), generator=generator)).double()
    chance = torch.sigmoid(0.03 * (year - 2005) - 0.002 * (year - 2005) ** 2 + 0.5 * z)
    return year, z, levels, torch.bernoulli(chance, generator=generator)


def powers(year, degree):
    return torch.stack([year**k for k in range(degree + 1)], 1)


def nll(z, y):
    return F.binary_cross_entropy_with_logits(z, y, reduction="sum")


def logistic_variances(X, w, without=()):
    """By QR, which does not square the columns' condition. Those `without` get NaN."""
    X, kept = X.double().numpy(), np.setdiff1d(np.arange(X.shape[1]), without)
    p = 1 / (1 + np.exp(-X @ w.detach().double().numpy()))
    A = X[:, kept] * np.sqrt(p * (1 - p))[:, None]
    norms, variances = np.linalg.norm(A, axis=0), np.full(X.shape[1], np.nan)
    variances[kept] = np.square(np.linalg.inv(np.linalg.qr(A / norms, mode="r"))).sum(1) / norms**2
    return torch.from_numpy(variances)


class Opaque(torch.autograd.Function):
    """The identity, which no tape can follow."""

    forward = staticmethod(lambda ctx, z: z.clone())
    backward = staticmethod(lambda ctx, grad: grad)


def needing(engine, X, y, w):
    """A closure for the summed logistic loss that only this engine serves, and the options that go with it."""

    def in_batches():
        for rows, targets in zip(X.chunk(2), y.chunk(2), strict=True):
            nll(rows @ w.to(X.device), targets).backward()

    def by_hand():
        with torch.no_grad():
            w.grad = (X.T @ (torch.sigmoid(z()) - y)).to(w.device)
            return nll(z(), y)

    z = lambda: X @ w.to(X.device)
    closures = {"linear": lambda: nll(z(), y), "autograd": lambda: nll(Opaque.apply(z()), y)}
    closure = (closures | {"streaming": in_batches, "finite_differences": by_hand})[engine]
    return closure, {"memory_budget": 5000} if engine == "streaming" else {}


def hessian_of(params, loss, **options):
    return OptimalTensorOptimizer(params, **options).hessian(loss)


def by_autograd(loss, *params):
    """The dense Hessian of loss(*params), in float64."""
    sizes = [p.numel() for p in params]
    flat = lambda x: loss(*(part.view(p.shape) for part, p in zip(x.split(sizes), params, strict=True)))
    return torch.autograd.functional.hessian(flat, joined(params).double(), vectorize=True)


def joined(tensors):
    return torch.cat([t.detach().flatten() for t in tensors])


def assert_relative(actual, expected, tolerance):
    torch.testing.assert_close(actual.double(), expected.double(), rtol=tolerance, atol=0)
