"""An estimator's problem, set up for the default method and the fast path with no closure in between."""

from __future__ import annotations

import math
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
SEPARATION_SLACK = 1e-4  # share of the largest gain that a row may lose along a direction of separation
SEPARATION_STEPS = 3  # of the last ones are tried as such directions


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
        """Whether the fit ended on a ray along which no row's loss rises and some fall: then there is no minimum."""
        directions = [self._path[-1], *(b - a for a, b in zip(self._path, self._path[1:], strict=False))]
        for direction in directions:
            gains = self._gains(self._layer.lift(direction))
            best = gains.max().item()
            if math.isfinite(best) and best > math.sqrt(EPS) and gains.min().item() >= -SEPARATION_SLACK * best:
                return self._is_certain(gains > best / 2)
        return False

    def _gains(self, change: Tensor) -> Tensor:
        """Not negative where a row's loss never rises along a ray that changes its outputs by `change`."""
        target = self._family.target
        if isinstance(self._family, Softmax):
            return change.gather(0, target) - change
        if isinstance(self._family, Binomial):
            return change * (2 * target - 1)
        return torch.where(target > 0, -change.abs(), -change)

    def _is_certain(self, rows: Tensor) -> bool:
        """One outlying row can dwarf what the others lose along a ray. Its fit would not be near certainty."""
        z = self._layer.at(self._path[-1])
        return bool((self._gains(z)[rows] > 5).all())


def _matrix(X: Any, outputs: int, device: torch.device) -> Matrix:
    if scipy.sparse.issparse(X):
        return Sparse(canonical(scipy.sparse.csr_matrix(X, dtype=np.float64)), device)
    if min(X.strides) < 0 or any(stride % X.itemsize for stride in X.strides):
        X = np.ascontiguousarray(X)
    return fastest([shared_tensor(X).to(device, torch.float64)], outputs)
