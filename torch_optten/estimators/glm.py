"""An estimator's problem, set up for the default method and the fast path with no closure in between."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..driver.solver import Solver
from ..hessian.builder import SINGLE_ROUNDING
from ..matrices.precision import SINGLE_RANGE, product_eps
from ..matrices.sparse import canonical, shared_tensor
from ..methods.base import Status
from ..methods.path import PenaltyPath
from ..precondition.policy import PreconditionerMemory
from ..protocol import Point, dot
from ..structure.families import Binomial, Family, Poisson, Softmax
from ..structure.layer import Block, Layer, Selection
from ..structure.objective import Objective
from ..structure.terms import FitTerm
from ..subproblem.limited_memory import Pairs
from .least_norm import least_norm
from .minimise import EPS, Run, has_no_minimum
from .offsets import centred
from .penalty import Penalty
from .rough import Goal
from .rows import as_matrix
from .table import Table
from .tolerance import relative_bound

CERTAIN, LIKELY = 15.0, 3.0  # margins, in log-odds
SEPARATION_ITERATIONS = 100  # as many as a fit has by default
SPOILT = 1e-7  # change of the loss
LOGISTIC_CURVATURE = 0.25  # the most that a row's loss has
NEGLIGIBLE = 1e-8  # a penalty below this share of a column's curvature is too weak to place a redundant coefficient
TOO_WEAK_FOR_SINGLE = 1e-10  # and under one below this, as on raw columns, float32 only loses time


class LinearFit:
    """Minimises  weighted mean loss(X w + b) + penalty.l1 ||w||_1 + penalty.l2 ||w||^2 / 2  in float64.

    Coefficients are one table: a row for each output, with the intercept first if there is one. Rows of
    zero weight take no part, whatever finite values they hold. After `restart`, it fits the same data again with what
    it has learnt of them.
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
            X = X.to(device)
        rows = None
        if weight is not None and not weight.all():
            rows = np.flatnonzero(weight)
            target, weight = target[rows], weight[rows]
        self._intercept = width > columns
        self._X, self._offsets = centred(Table(X, rows)) if self._intercept else (Table(X, rows), None)
        self._curvature = float(np.average(target, weights=weight)) if family is Poisson else LOGISTIC_CURVATURE
        as_row = lambda array: shared_tensor(np.ascontiguousarray(array)).to(device).unsqueeze(0)
        self._family = family(as_row(target), 1 / len(target) if weight is None else as_row(weight / weight.sum()))
        bias = Selection(0, (outputs, 1), (width, 1)) if self._intercept else None
        block = Block(Selection(width - columns, (outputs, columns), (width, 1)), bias)
        self._layer = Layer(block, as_matrix(self._X, outputs, device))
        self._tol: float | None = None  # that the latest run stopped by
        self._path, self._preconditioner = PenaltyPath(strength=sum(penalty)), PreconditionerMemory()
        self._pairs = Pairs()
        self._begin(penalty, start)

    def restart(self, penalty: Penalty, start: np.ndarray) -> None:
        """Get ready for another run."""
        old = self._engine
        self._path.turn(self._x if self.solver.status is Status.CONVERGED else None, sum(penalty))
        self._begin(penalty, start)
        if old.l1 is None and self._engine.l1 is None:
            self._preconditioner.after_penalty(old.ridge, self._engine.ridge)
        else:
            self._preconditioner = self._preconditioner.under_constraints()

    def run(self, max_iter: int, tol: float | None, goal: Goal | None = None) -> None:
        """With a `goal`, the run is a rough one. Hooks run in the caller's autograd mode, so they may use autograd."""
        inference, grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

        def announce() -> None:
            if self.solver.hooks:
                with torch.inference_mode(inference), torch.set_grad_enabled(grad):
                    self.solver.call_hooks()

        guess = self._path.guess(self._engine.l1) if max_iter else None
        starts = [self._start] if guess is None else [self._start, guess]
        run = Run(self.solver, max_iter, tol, goal, announce, self._preconditioner, self._pairs)
        run.minimise(self._engine, starts, single := self._single_engine() if max_iter else None)
        if tol is not None and not self.solver.iterations and not self._warm:
            run.tol = relative_bound(tol, self._point().grad.abs().max().item())
            run.minimise(self._engine, starts, single)
        if goal is not None and self.solver.status is Status.CONVERGED and self._may_hide_gains():
            run.goal = None
            run.minimise(self._engine, [self._x])
        self._tol = run.tol

    def _begin(self, penalty: Penalty, start: np.ndarray) -> None:
        self.penalty, self._warm = penalty, bool(start[:, int(self._intercept) :].any())
        self._start = torch.tensor(self._shifted(start, 1).ravel(), device=self._layer.matrix.device)
        self._engine, self.solver = self._objective(self._family, self._start), Solver()
        self._tol = None

    def _objective(self, family: Family, like: Tensor) -> Objective:
        penalised = torch.zeros_like(like)
        self._layer.block.weight.of(penalised).fill_(1)
        l1, l2 = self.penalty
        return Objective([FitTerm(self._layer, family)], l2 * penalised, l1=l1 * penalised if l1 else None)

    def _single_engine(self) -> Objective | None:
        """The loss in float32, if X is. Only a smooth loss that surely has a minimum is approached that way."""
        matrix, family, like = self._layer.matrix, self._family, self._start.float()
        if not matrix.is_single or self.penalty.l1 or product_eps(like):
            return None
        sizes = [self.penalty.l2, matrix.column_norms.max().item()]
        if not all(1 / SINGLE_RANGE < size < SINGLE_RANGE for size in sizes):
            return None
        if len(self._unheld_columns(TOO_WEAK_FOR_SINGLE * self._curvature)):
            return None
        single = lambda part: part.float() if isinstance(part, Tensor) and part.is_floating_point() else part
        return self._objective(type(family)(single(family.target), single(family.weight)), like)

    @property
    def reason(self) -> str:
        assert self.solver.method is not None
        return self.solver.method.reason

    def table(self) -> np.ndarray:
        """The coefficients so far, of the centred columns.

        A softmax ignores their mean over the classes, and an L2 penalty is least where that is zero.
        """
        table = self._x.cpu().numpy().reshape(self._layer.block.outputs, -1).copy()
        shiftable = table[:, : int(self._intercept)] if self.penalty.l1 else table
        shiftable -= shiftable.mean(0) if len(table) > 1 else 0.0
        return table

    def least_norm(self) -> tuple[np.ndarray, bool]:
        """The `table` of least norm among those with the same outputs, and whether it was found."""
        table, first, columns = self.table(), int(self._intercept), self._unheld_columns(NEGLIGIBLE * self._curvature)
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
        exact, table = torch.from_numpy(table.ravel()).to(self._start.device), self._shifted(table, -1)
        if dtype == np.float32:
            with np.errstate(over="ignore", invalid="ignore"):
                single = table.astype(np.float32)
                x = torch.from_numpy(self._shifted(single.astype(np.float64), 1).ravel()).to(self._start.device)
            if self._is_sure_to_keep_loss(x - exact):
                return single
            point = self._point()
            loss = point.loss if point.x.dtype is torch.float64 else self._engine.evaluate(self._x).loss
            if abs(self._engine.evaluate(x).loss - loss) <= SPOILT * max(abs(loss), 1.0):
                return single
        return table

    def _is_sure_to_keep_loss(self, s: Tensor) -> bool:
        """By Taylor's bound, which takes no pass over X. No row's logistic loss has a curvature above 1."""
        point, layer, weight = self._point(), self._layer, self._family.weight
        if isinstance(self._family, Poisson) or point.x.dtype is not torch.float64:
            return False
        reach = torch.zeros_like(s)
        layer.add_adjoint_bound(math.sqrt(weight.max().item() if isinstance(weight, Tensor) else weight), reach)
        curved = layer.block.entries(reach * s.abs()).sum(1).square().sum().item() + self.penalty.l2 * dot(s, s)
        return abs(dot(point.grad, s)) + 2 * self.penalty.l1 * s.abs().sum().item() + curved <= SPOILT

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
        Run(solver, SEPARATION_ITERATIONS).minimise(self._engine, [torch.zeros_like(self._start)])
        return has_no_minimum(solver)

    def _may_hide_gains(self) -> bool:
        """Whether a rough run may have ended too soon.

        A factor overstates any curvature that is below its rounding, as between a year and its square, and so
        understates what a step can gain. The penalty rules that out unless it is as small. A logistic loss has no
        more curvature than its own size.
        """
        return len(self._unheld_columns(SINGLE_ROUNDING * min(self._curvature, self._point().loss))) > 0

    def _unheld_columns(self, curvature: float) -> np.ndarray:
        """Those on which the penalty is less than this curvature of each row's loss would be.

        It holds any flat direction that involves another column.
        """
        matrix = self._layer.matrix
        if self.penalty.l1 or not self.penalty.l2:
            return np.arange(0 if self.penalty.l1 else matrix.d)
        norms = matrix.column_norms.cpu().numpy()
        scales = norms * math.sqrt(curvature / matrix.n)
        columns = np.flatnonzero(scales > math.sqrt(self.penalty.l2))
        return columns if len(columns) > 1 else columns[:0]  # alone, only a constant is redundant, and that is centred

    def _shifted(self, table: np.ndarray, sign: int) -> np.ndarray:
        """From the given columns to the centred ones, or back with a `sign` of -1. Only the intercepts differ."""
        if self._offsets is None:
            return table
        return np.column_stack([table[:, 0] + sign * (table[:, 1:] @ self._offsets), table[:, 1:]])

    def _largest_margin(self) -> float:
        """How far any row's outputs are on the right side of its target, against any other class."""
        z, target = self._layer.at(self._x), self._family.target
        if isinstance(self._family, Softmax):
            return (z.gather(0, target) - z).max().item()
        return (z * (2 * target - 1) if isinstance(self._family, Binomial) else -z * (target == 0)).max().item()

    @property
    def _x(self) -> Tensor:
        return self._point().x.double()

    def _point(self) -> Point:
        assert self.solver.method is not None
        return self.solver.method.state.x_f
