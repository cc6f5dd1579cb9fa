"""On random chains of affine operations under random losses, the structure has the loss's own derivatives."""

import pytest
import torch

from tests.generated_models import chain
from tests.helpers import assert_close, fit
from torch_optten.capture.parameters import Parameters
from torch_optten.capture.recorder import Recorder
from torch_optten.hessian.assembly import Assembly
from torch_optten.matrices.layouts import fastest
from torch_optten.structure.discovery import discover


def objective_of(loss, tensors, budget=2**28, closed_forms=True):
    class Recording(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            return recorder.call(func, args, kwargs or {})

    parameters = Parameters(tensors)
    recorder = Recorder(parameters, budget, None)
    with Recording():
        value = loss(*tensors)
    recorder.root(value, 1.0)
    with torch.no_grad():
        found = discover(recorder.finish(), parameters, parameters.read(), fastest, budget, True, closed_forms)
    return found, lambda x: loss(*parameters.split(x)), parameters.read()


def check_derivatives(seed, **options):
    words, shapes, loss = chain(seed)
    objective, f, x = objective_of(loss, [torch.randn(shape).div(4).requires_grad_() for shape in shapes], **options)
    assert "reproduce" not in "".join(term.description for term in objective.terms), words
    x, v = x + torch.randn_like(x) / 8, torch.randn_like(x)
    H = torch.autograd.functional.hessian(f, x)
    with torch.no_grad():
        point = objective.evaluate(x)
        assert point.loss == pytest.approx(f(x).item(), rel=1e-10, abs=1e-10), words
        assert_close(point.grad, torch.autograd.functional.jacobian(f, x), 1e-9)
        assert_close(objective.hessian(point)(v), H @ v, 1e-9)
        point.grad = torch.zeros_like(x)  # a preconditioner has a floor that vanishes with the gradient
        assembly, dense = Assembly(2**28), torch.zeros_like(H)
        assembly.size = len(x)
        assembly.add(objective)
        assembly.add_dense(objective, point, dense)
        assert_close(torch.from_numpy(assembly.sparse(objective, point).toarray()), dense, 1e-9)
    if assembly.exact and "huber" not in words:  # but for the floors that keep a preconditioner definite
        assert (dense - H).norm() <= 0.05 * H.norm(), words


def check_minimum(seed):
    words, shapes, loss = chain(seed)
    tensors = [torch.zeros(shape, requires_grad=True) for shape in shapes]
    opt = fit(tensors, lambda: loss(*tensors))
    assert opt.converged, (words, opt.reason)
    assert max(grad.abs().max() for grad in torch.autograd.grad(loss(*tensors), tensors)) < 1e-6, words


@pytest.mark.parametrize("seed", range(60))
def test_the_structure_has_the_dense_derivatives(seed):
    check_derivatives(seed, closed_forms=seed % 4 > 0)


@pytest.mark.parametrize("seed", range(100, 115))
def test_what_does_not_fit_the_budget_stays_an_operation(seed):
    check_derivatives(seed, budget=600)


@pytest.mark.parametrize("seed", range(200, 215))
def test_the_fit_reaches_a_zero_gradient(seed):
    check_minimum(seed)
