"""What the tests of kinks share."""

import cvxpy as cp
import pytest
import torch

from torch_optten import OptimalTensorOptimizer


def fitted(start, loss, steps=1, **options):
    parameters = [p.clone().requires_grad_() for p in start]
    opt = OptimalTensorOptimizer(parameters, **options)
    for _ in range(steps):
        opt.step(lambda: loss(*parameters))
    return opt, parameters


def minimum(form, constraints=()):
    for variable in form.variables():  # CVXPY would start from an earlier solution, and may fail there
        variable.value = None
    return cp.Problem(cp.Minimize(form), list(constraints)).solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)


def assert_solved(opt, parameters, loss, form, constraints=()):
    assert opt.converged and opt.last.kind == "interior", opt.report()
    with torch.no_grad():
        assert loss(*parameters).item() == pytest.approx(minimum(form, constraints), rel=1e-8)
