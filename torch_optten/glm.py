"""An estimator's problem, set up for the default method and the fast path with no closure in between."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .methods.base import Settings, Status
from .methods.default import DefaultMethod
from .methods.stopping import at_minimum
from .oracle.linear.families import Binomial, Family, Softmax
from .oracle.linear.layer import Block, Layer, Selection
from .oracle.linear.layouts import fastest
from .oracle.linear.matrix import Matrix
from .oracle.linear.sparse import Sparse, canonical, shared_tensor
from .oracle.oracle import EngineOracle
from .oracle.preconditioner import Preconditioning
from .oracle.replay import SumEngine
from .oracle.survey import Survey
from .oracle.terms import FitTerm
from .solver import Solver

EPS = torch.finfo(torch.float64).eps
SEPARATION_STEPS = 6  # the last ones, which are examined for separation
CERTAIN = 10.0  # a margin, in log-odds
MOVING, SETTLED = 0.01, 1e-4  # share of a certain row's margin, and change of another's


class NotFinite(ValueError):
    """The first gradient shows any NaN or infinity in X, which saves a pass to look for them."""


class LinearFit:
    """Minimises  weighted mean loss(X w + b) + penalty ||w||^2 / 2  in float64.

    Coefficients are one table: a row for each output, with the intercept first if there is one.
    """

    def __init__(
        self,
        X: Any,
        family: type[Family],
        target: np.ndarray,
        weight: np.ndarray | None,
        penalty: float,
        start: np.ndarray,
        device: torch.device,
    ) -> None:
        (outputs, width), columns = start.shape, X.shape[1]
        as_row = lambda array: shared_tensor(np.ascontiguousarray(array)).to(device).unsqueeze(0)
        self._family = family(as_row(target), 1 / len(target) if weight is None else as_row(weight / weight.sum()))
        bias = Selection(0, (outputs, 1), (width, 1)) if width > columns else None
        block = Block(Selection(width - columns, (outputs, columns), (width, 1)), bias)
        self._layer = Layer(block, _matrix(X, outputs, device))
        self._start = as_row(start.ravel())[0]
        ridge = torch.zeros_like(self._start)
        block.weight.of(ridge).fill_(penalty)
        self._engine = SumEngine([FitTerm(self._layer, self._family)], ridge)
        self._path = [self._start]
        self.solver = Solver()

    @torch.inference_mode()
    def run(self, max_iter: int, tol: float | None) -> None:
        solver = self.solver
        oracle = EngineOracle(self._engine, solver.counts, EPS, EPS, convex=True)
        first = oracle.evaluate(self._start)
        if not first.finite:
            raise NotFinite("The loss or its gradient overflows at the start. Rescale X, or turn warm_start off.")
        solver.start(DefaultMethod, Settings(tolerance_grad=tol), first)
        survey = Survey()
        survey.add(self._engine, through_closure=False)
        source = lambda point, visit: visit(self._engine, point)
        oracle.preconditioning = Preconditioning(survey, source, solver.preconditioner, oracle.ranks, True, EPS)

        def announce() -> None:
            assert solver.method is not None
            self._path = [*self._path[-SEPARATION_STEPS:], solver.method.state.x_f.x]
            solver.call_hooks()

        solver.run(oracle, max_iter, announce)
        method = solver.method
        if (
            method
            and method.status is Status.RUNNING
            and at_minimum(oracle, method.state.x_f, method.sequence.progress)
        ):
            method.status = Status.CONVERGED  # the budget was just enough

    def coefficients(self) -> np.ndarray:
        return self._path[-1].view(self._layer.block.outputs, -1).cpu().numpy().copy()

    def is_separated(self) -> bool:
        """Whether the loss has no minimum, because some targets can be predicted with certainty.

        Either every row is on its right side, or the last steps moved only rows that were certain already.
        """
        margins = self._gains(self._layer.at(self._path[-1]))
        if margins.min().item() >= 0 and margins.max().item() > 0:
            return True
        certain = margins > CERTAIN
        for earlier in self._path[:-1] if bool(certain.any()) else []:
            moved = self._gains(self._layer.lift(self._path[-1] - earlier)).abs_()
            if (moved / margins)[certain].max().item() > MOVING and not bool((moved[~certain] > SETTLED).any()):
                return True
        return False

    def _gains(self, z: Tensor) -> Tensor:
        """How far the outputs z are on the right side of each row's target, against each other class."""
        target = self._family.target
        if isinstance(self._family, Softmax):
            return z.gather(0, target) - z
        if isinstance(self._family, Binomial):
            return z * (2 * target - 1)
        return torch.where(target > 0, -z.abs(), -z)


def _matrix(X: Any, outputs: int, device: torch.device) -> Matrix:
    if scipy.sparse.issparse(X):
        return Sparse(canonical(scipy.sparse.csr_matrix(X, dtype=np.float64)), device)
    if min(X.strides) < 0 or any(stride % X.itemsize for stride in X.strides):
        X = np.ascontiguousarray(X)
    return fastest([shared_tensor(X).to(device, torch.float64)], outputs)
