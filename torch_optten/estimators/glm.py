"""An estimator's problem, set up for the default method and the fast path with no closure in between."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..driver.solver import Solver
from ..engines.oracle import EngineOracle
from ..matrices.layouts import fastest
from ..matrices.matrix import Matrix
from ..matrices.sparse import Sparse, canonical, shared_tensor
from ..methods.base import Settings, Status
from ..methods.default.method import DefaultMethod
from ..methods.stopping import at_minimum
from ..precondition.blocks import LayerBlocks
from ..precondition.policy import Preconditioning
from ..protocol import Point
from ..structure.families import Binomial, Family, Softmax, Spread, Squared
from ..structure.layer import Block, Layer, Selection
from ..structure.objective import Objective
from ..structure.terms import FitTerm

EPS = torch.finfo(torch.float64).eps
CERTAIN, LIKELY = 15.0, 3.0  # margins, in log-odds
MOVING, SETTLED = 0.01, 1e-3  # share of a certain row's margin, and change of another's
REPRODUCE_ITERATIONS = 30
SPOILT = 1e-7  # change of the loss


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
        self._engine = Objective([FitTerm(self._layer, self._family)], ridge)
        self.solver = Solver()

    def run(self, max_iter: int, tol: float | None) -> None:
        minimise(self._engine, self._start, self.solver, max_iter, tol)

    def coefficients(self, dtype: Any) -> np.ndarray:
        """In `dtype`, unless its rounding would spoil the fit, as it does where large coefficients cancel."""
        point = self._point()
        if dtype == np.float32:
            change = self._engine.evaluate(point.x.float().double()).loss - point.loss
            dtype = dtype if abs(change) <= SPOILT * max(abs(point.loss), 1.0) else np.float64
        return point.x.view(self._layer.block.outputs, -1).cpu().numpy().astype(dtype)

    def is_separated(self, early: bool) -> bool:
        """Whether the loss has no minimum, because some targets can be predicted with certainty.

        So it is if some direction moves only rows that are certain already. After an `early` stop, rows are less
        certain than they would become, and the direction must also lower no row's margin.
        """
        x = self._point().x
        z = self._layer.at(x)
        margins = self._margins(z)
        if margins.min().item() >= 0 and margins.max().item() > 0:
            return True
        for threshold in (CERTAIN, LIKELY) if early else (CERTAIN,):
            certain = margins > threshold
            if bool(certain.any()):
                moved = self._margins(z - self._reproduced(z, ~certain))
                settled = not bool((moved[~certain].abs() > SETTLED).any())
                harmless = threshold == CERTAIN or moved.min().item() >= -SETTLED
                if settled and harmless and (moved / margins)[certain].abs().max().item() > MOVING:
                    return True
        return False

    def _reproduced(self, z: Tensor, kept: Tensor) -> Tensor:
        """The outputs of the smallest coefficients that give the `kept` margins of z."""
        weight = kept.to(z.dtype)
        family = Spread(z, weight) if isinstance(self._family, Softmax) else Squared(z, weight)
        zeros, solver = torch.zeros_like(self._start), Solver()
        minimise(Objective([FitTerm(self._layer, family)], zeros), zeros, solver, REPRODUCE_ITERATIONS, None)
        assert solver.method is not None
        return self._layer.at(solver.method.state.x_f.x)

    def _margins(self, z: Tensor) -> Tensor:
        """How far the outputs z are on the right side of each row's target, against each other class."""
        target = self._family.target
        if isinstance(self._family, Softmax):
            return z.gather(0, target) - z
        if isinstance(self._family, Binomial):
            return z * (2 * target - 1)
        return torch.where(target > 0, -z.abs(), -z)

    def _point(self) -> Point:
        assert self.solver.method is not None
        return self.solver.method.state.x_f


@torch.inference_mode()
def minimise(engine: Objective, start: Tensor, solver: Solver, max_iter: int, tol: float | None) -> None:
    oracle = EngineOracle(engine, solver.counts, EPS, EPS, convex=True)
    first = oracle.evaluate(start)
    if not first.finite:
        raise NotFinite("The loss or its gradient overflows at the start. Rescale X, or turn warm_start off.")
    solver.start(DefaultMethod, Settings(tolerance_grad=tol), first)
    blocks = LayerBlocks()
    blocks.add(engine, through_closure=False)
    source = lambda point, visit: visit(engine, point)
    oracle.preconditioning = Preconditioning(blocks, source, solver.preconditioner, oracle.ranks, True, EPS)
    solver.run(oracle, max_iter, solver.call_hooks)
    method = solver.method
    if method and method.status is Status.RUNNING and at_minimum(oracle, method.state.x_f, method.sequence.progress):
        method.status = Status.CONVERGED  # the budget was just enough


def _matrix(X: Any, outputs: int, device: torch.device) -> Matrix:
    if scipy.sparse.issparse(X):
        return Sparse(canonical(scipy.sparse.csr_matrix(X, dtype=np.float64)), device)
    if min(X.strides) < 0 or any(stride % X.itemsize for stride in X.strides):
        X = np.ascontiguousarray(X)
    return fastest([shared_tensor(X).to(device, torch.float64)], outputs)
