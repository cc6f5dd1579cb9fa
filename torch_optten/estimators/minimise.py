"""Runs the default method on an estimator's objective, with no closure in between."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..constraints import Constraints
from ..driver.solver import Solver
from ..engines.constrained import BoxOracle
from ..engines.oracle import DEFAULT_MEMORY_BUDGET, EngineOracle
from ..hessian.summary import Summary
from ..methods.base import Settings, Status
from ..methods.default.method import DefaultMethod
from ..methods.verdict.finding import Finding
from ..structure.objective import Objective

EPS = torch.finfo(torch.float64).eps


class NotFinite(ValueError):
    """The first gradient shows any NaN or infinity in X, which saves a pass to look for them."""


@torch.inference_mode()
def minimise(
    engine: Objective, start: Tensor, solver: Solver, max_iter: int, tol: float | None, announce: Callable[[], None]
) -> None:
    constraints = None if engine.l1 is None else Constraints(None, engine.l1)
    kind = EngineOracle if constraints is None else partial(BoxOracle, constraints=constraints)
    oracle = kind(engine, solver.counts, EPS, EPS, convex=True)
    first = oracle.evaluate(start)
    if not first.finite:
        raise NotFinite("The loss or its gradient overflows at the start. Rescale X, or turn warm_start off.")
    solver.start(DefaultMethod, Settings(tolerance_grad=tol), first, constraints=constraints)
    summary = Summary(DEFAULT_MEMORY_BUDGET)
    summary.add(engine, through_closure=False)
    source = lambda point, visit: visit(engine, point)
    oracle.take_structure(summary, source, solver.preconditioner, first, precondition=True)
    solver.run(oracle, max_iter, announce)
    method = solver.method
    if method and method.status is Status.RUNNING and method.ended(oracle, "", "").status is Status.CONVERGED:
        method.status = Status.CONVERGED  # the budget was just enough


def has_no_minimum(solver: Solver) -> bool:
    return solver.method is not None and solver.method.reason == Finding.NO_MINIMUM.value
