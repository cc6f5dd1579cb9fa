"""An estimator's problem, set up for the default method and the fast path with no closure in between."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch

from ..driver.solver import Solver
from ..matrices.sparse import canonical, shared_tensor
from ..methods.base import Status
from ..protocol import Point
from ..structure.families import Binomial, Family, Poisson, Softmax
from ..structure.layer import Block, Layer, Selection
from ..structure.objective import Objective
from ..structure.terms import FitTerm
from .least_norm import least_norm
from .minimise import EPS, has_no_minimum, minimise
from .offsets import centred
from .rows import as_matrix
from .table import Table
from .tolerance import relative_bound

CERTAIN, LIKELY = 15.0, 3.0  # margins, in log-odds
SEPARATION_ITERATIONS = 100  # as many as a fit has by default
SPOILT = 1e-7  # change of the loss
LOGISTIC_CURVATURE = 0.25  # the most that a row's loss has
NEGLIGIBLE = 1e-8  # a penalty below this share of a column's curvature is too weak to place a redundant coefficient


class Penalty(NamedTuple):
    l1: float
    l2: float

    @classmethod
    def mixed(cls, strength: float, l1_ratio: float) -> "Penalty":
        return cls(strength * l1_ratio, strength * (1 - l1_ratio))


class LinearFit:
    """Minimises  weighted mean loss(X w + b) + penalty.l1 ||w||_1 + penalty.l2 ||w||^2 / 2  in float64.

    Coefficients are one table: a row for each output, with the intercept first if there is one. Rows of
    zero weight take no part, whatever finite values they hold.
    """

    def __init__(
        self,
        X: Any,
        family: type[Family],
        target: np.ndarray,
        weight: np.ndarray | None,
        penalty: Penalty,
        start: np.ndarray,
        device: torch.device,
    ) -> None:
        (outputs, width), columns = start.shape, X.shape[1]
        if scipy.sparse.issparse(X):
            X = canonical(scipy.sparse.csr_matrix(X, dtype=np.float64))
        elif isinstance(X, torch.Tensor):
            X = X.to(device, torch.float64)
        rows = None
        if weight is not None and not weight.all():
            rows = np.flatnonzero(weight)
            target, weight = target[rows], weight[rows]
        self._intercept, self.penalty, self._warm = width > columns, penalty, bool(start[:, -columns:].any())
        self._X, self._offsets = centred(Table(X, rows)) if self._intercept else (Table(X, rows), None)
        self._curvature = float(np.average(target, weights=weight)) if family is Poisson else LOGISTIC_CURVATURE
        as_row = lambda array: shared_tensor(np.ascontiguousarray(array)).to(device).unsqueeze(0)
        self._family = family(as_row(target), 1 / len(target) if weight is None else as_row(weight / weight.sum()))
        bias = Selection(0, (outputs, 1), (width, 1)) if self._intercept else None
        block = Block(Selection(width - columns, (outputs, columns), (width, 1)), bias)
        self._layer = Layer(block, as_matrix(self._X, outputs, device))
        self._start = as_row(self._shifted(start, 1).ravel())[0]
        ridge = torch.zeros_like(self._start)
        block.weight.of(ridge).fill_(penalty.l2)
        l1 = torch.zeros_like(ridge) if penalty.l1 else None
        if l1 is not None:
            block.weight.of(l1).fill_(penalty.l1)
        self._engine = Objective([FitTerm(self._layer, self._family)], ridge, l1=l1)
        self.solver = Solver()
        self._tol: float | None = None

    def run(self, max_iter: int, tol: float | None) -> None:
        """Hooks run in the caller's autograd mode, not in the fit's, so they may use autograd."""
        inference, grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

        def announce() -> None:
            if self.solver.hooks:
                with torch.inference_mode(inference), torch.set_grad_enabled(grad):
                    self.solver.call_hooks()

        minimise(self._engine, self._start, self.solver, max_iter, tol, announce)
        if tol is not None and not self.solver.iterations and not self._warm:
            tol = relative_bound(tol, self._point().grad.abs().max().item())
            minimise(self._engine, self._start, self.solver, max_iter, tol, announce)
        self._tol = tol

    @property
    def reason(self) -> str:
        assert self.solver.method is not None
        return self.solver.method.reason

    def table(self) -> np.ndarray:
        """The coefficients so far, of the centred columns.

        A softmax ignores their mean over the classes, and an L2 penalty is least where that is zero.
        """
        table = self._point().x.cpu().numpy().reshape(self._layer.block.outputs, -1).copy()
        shiftable = table[:, : int(self._intercept)] if self.penalty.l1 else table
        shiftable -= shiftable.mean(0) if len(table) > 1 else 0.0
        return table

    def least_norm(self) -> tuple[np.ndarray, bool]:
        """The `table` of least norm among those with the same outputs, and whether it was found."""
        table, first, columns = self.table(), int(self._intercept), self._unheld_columns()
        if not len(columns):
            return table, True
        found = least_norm(self._X, table[:, first:], columns, self._intercept)
        if found is not None:
            table[:, first:], shift = found
            table[:, 0] += shift
        return table, found is not None

    def rounded(self, table: np.ndarray, dtype: Any) -> np.ndarray:
        """The `table` for the columns as they were given.

        It is in `dtype`, unless that rounding would spoil the fit, as it does where large coefficients cancel.
        """
        table = self._shifted(table, -1)
        if dtype == np.float32:
            with np.errstate(over="ignore", invalid="ignore"):
                single = table.astype(np.float32)
                x = torch.from_numpy(self._shifted(single.astype(np.float64), 1).ravel()).to(self._start.device)
            loss = self._point().loss
            if abs(self._engine.evaluate(x).loss - loss) <= SPOILT * max(abs(loss), 1.0):
                return single
        return table

    def columns_with_rounding_above(self, error: float) -> list[int]:
        """The columns whose offset puts such an error into X w + b. The fit avoids it, but predictions cannot."""
        if self._offsets is None:
            return []
        return np.flatnonzero(EPS * np.abs(self.table()[:, 1:] * self._offsets).max(0) > error).tolist()

    def least_top_output(self) -> float:
        """The least, over the rows, of a row's largest output, with the intercepts summing to zero as in `table`."""
        x = torch.from_numpy(self.table().ravel()).to(self._start.device)
        return self._layer.at(x).amax(0).min().item()

    def hides_separation(self) -> bool:
        """Whether the loss has no minimum, though this run could not tell.

        It could not if it stopped early, or began where some rows' losses had vanished already. If it predicts any
        row that surely, a whole run from a cold start decides.
        """
        early = self._tol is not None or self.solver.status is not Status.CONVERGED
        if not early and not self._warm:
            return False
        if self._largest_margin() <= (LIKELY if early else CERTAIN):
            return False
        solver = Solver()
        minimise(self._engine, torch.zeros_like(self._start), solver, SEPARATION_ITERATIONS, None, lambda: None)
        return has_no_minimum(solver)

    def _unheld_columns(self) -> np.ndarray:
        """Those on which the penalty is negligible. It holds any flat direction that involves another column."""
        matrix = self._layer.matrix
        if self.penalty.l1 or not self.penalty.l2:
            return np.arange(0 if self.penalty.l1 else matrix.d)
        norms = matrix.column_norms.cpu().numpy()
        scales = norms * math.sqrt(NEGLIGIBLE * self._curvature / matrix.n)
        columns = np.flatnonzero(scales > math.sqrt(self.penalty.l2))
        return columns if len(columns) > 1 else columns[:0]  # alone, only a constant is redundant, and that is centred

    def _shifted(self, table: np.ndarray, sign: int) -> np.ndarray:
        """From the given columns to the centred ones, or back with a `sign` of -1. Only the intercepts differ."""
        if self._offsets is None:
            return table
        return np.column_stack([table[:, 0] + sign * (table[:, 1:] @ self._offsets), table[:, 1:]])

    def _largest_margin(self) -> float:
        """How far any row's outputs are on the right side of its target, against any other class."""
        z, target = self._layer.at(self._point().x), self._family.target
        if isinstance(self._family, Softmax):
            return (z.gather(0, target) - z).max().item()
        return (z * (2 * target - 1) if isinstance(self._family, Binomial) else -z * (target == 0)).max().item()

    def _point(self) -> Point:
        assert self.solver.method is not None
        return self.solver.method.state.x_f
