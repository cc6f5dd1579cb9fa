"""Problems and reference solutions. Nothing here uses the package to find an expected value."""

import pickle
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
import torch.nn.functional as F

from torch_optten import OptimalTensorOptimizer


def data(n=200, d=5, classes=2, seed=0):
    """Overlapping classes. Binary targets are floats."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(n, d, generator=generator, dtype=torch.float64)
    scores = X @ torch.randn(d, classes, generator=generator, dtype=torch.float64) / d**0.5
    y = (scores + torch.randn(n, classes, generator=generator, dtype=torch.float64)).argmax(1)
    return X, y.double() if classes == 2 else y


def logistic(X, y, penalty=0.01):
    return lambda w: F.binary_cross_entropy_with_logits(X @ w, y) + penalty * w.square().sum()


def zeros(*shape, **options):
    return torch.zeros(*shape, requires_grad=True, **options)


def minimiser(f, start):
    """By SciPy's trust region on dense derivatives, then Newton's method to rounding level."""
    start = start.detach().double()
    flat = lambda x: f(x.view(start.shape))
    grad = lambda x: torch.autograd.functional.jacobian(flat, torch.as_tensor(x)).numpy()
    hess = lambda x: torch.autograd.functional.hessian(flat, torch.as_tensor(x)).numpy()
    value = lambda x: np.nan_to_num(flat(torch.as_tensor(x)).item(), nan=np.inf)
    x = scipy.optimize.minimize(value, start.flatten().numpy(), jac=grad, hess=hess, method="trust-exact").x
    for _ in range(3):
        x = x - np.linalg.lstsq(hess(x), grad(x), rcond=1e-13)[0]
    assert np.abs(grad(x)).max() < 1e-9
    return torch.from_numpy(x).view(start.shape)


def closure_of(opt, loss):
    """The closure that an LBFGS user writes."""

    def closure():
        opt.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def run(opt, closure, steps=10):
    """Step until the optimizer stops by itself."""
    for _ in range(steps):
        opt.step(closure)
        if opt.status.value != "running":
            break
    return opt


def fit(params, loss, kind=OptimalTensorOptimizer, steps=10, **options):
    opt = kind(params, **options)
    return run(opt, closure_of(opt, loss), steps)


def assert_close(actual, expected, tolerance=1e-7):
    torch.testing.assert_close(actual.detach().to(expected.dtype), expected.detach(), rtol=tolerance, atol=tolerance)


def assert_solved(opt, w, expected, engine=None, tolerance=1e-7):
    assert opt.converged, (opt.status, opt.reason, opt.last)
    assert_close(w, expected, tolerance)
    assert engine is None or opt.last.engine == engine, (opt.last.engine, opt.engine_reason)


def unpickled(name):
    """A stored file with arrays. NumPy 2 wrote them, under a name that NumPy learnt in 1.26.1."""

    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            too_old = np.lib.NumpyVersion(np.__version__) < "1.26.1"
            return super().find_class(module.replace("numpy._core", "numpy.core") if too_old else module, name)

    with (Path(__file__).parent / "stored" / name).open("rb") as file:
        return Unpickler(file).load()


def sklearn_logistic(C, **options):
    """scikit-learn's own estimator, with this inverse penalty in the words of the installed version."""
    from sklearn.linear_model import LogisticRegression

    if "alpha" in LogisticRegression().get_params():
        return LogisticRegression(alpha=1 / C, **options)
    return LogisticRegression(C=C, **options)
