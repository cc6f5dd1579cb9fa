"""The Hessian of an estimator's summed loss at its coefficients, and the covariances that follow from it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..engines.oracle import DEFAULT_MEMORY_BUDGET, EngineOracle
from ..hessian.summary import Summary
from ..matrices.sparse import canonical
from ..precondition.policy import PreconditionerMemory
from ..protocol import Counts, Preconditioner, dot
from ..ranks import Ranks
from ..structure import layer
from ..structure.families import Family
from ..structure.forms import Csr
from ..structure.objective import Objective
from ..structure.terms import FitTerm
from ..uncertainty.inverse import Inverse
from ..uncertainty.operator import CHUNK_ENTRIES, DOUBLE_EPS, Block
from ..uncertainty.solvers import SOLVE_WORK
from ..uncertainty.structured import Structured
from .penalty import Penalty
from .rows import as_matrix
from .table import Table


class Information:
    """Of  sum(weight * loss) + penalty.  `table` has a row for each output, with any intercept first."""

    def __init__(
        self,
        X: Any,
        family: type[Family],
        target: np.ndarray,
        weight: np.ndarray | None,
        penalty: Penalty,
        table: np.ndarray,
        device: torch.device,
    ) -> None:
        (outputs, width), columns, rows = table.shape, X.shape[1], None
        if scipy.sparse.issparse(X):
            X = canonical(scipy.sparse.csr_matrix(X, dtype=np.float64))
        if weight is not None and not weight.all():
            rows = np.flatnonzero(weight)
            target, weight = target[rows], weight[rows]
        as_row = lambda array: torch.tensor(np.ascontiguousarray(array), device=device).view(1, -1)
        bias = layer.Selection(0, (outputs, 1), (width, 1)) if width > columns else None
        coordinates = layer.Block(layer.Selection(width - columns, (outputs, columns), (width, 1)), bias)
        self._layer = layer.Layer(coordinates, as_matrix(Table(X, rows), outputs, device))
        x, penalised = as_row(table)[0], torch.zeros_like(as_row(table)[0])
        coordinates.weight.of(penalised).fill_(1)
        term = FitTerm(self._layer, family(as_row(target), 1.0 if weight is None else as_row(weight)))
        self._objective = Objective([term], penalty.l2 * penalised, l1=penalty.l1 * penalised)
        self._point = self._objective.evaluate(x)
        if not self._point.finite:
            raise ValueError("The loss overflows at these coefficients. Pass the data that they were fitted to.")
        # A fit gives the classes' coefficients a mean of zero, except where an L1 penalty places them.
        self._centred = ((penalty.l1 * penalised == 0) & (outputs > 1))[:width].cpu()
        hessian = _Anchored.of(self._objective, x, Ranks(), DEFAULT_MEMORY_BUDGET)
        if outputs > 1:
            diagonal = self._objective.ridge.clone()
            self._layer.add_adjoint_squared(term.family.curvature(self._point.memo[0]).diagonal, diagonal)
            hessian.stiffness = diagonal.view(outputs, -1).mean(0) * self._centred.to(device)
        self._block = Block.of(hessian, self._preconditioner, (x != 0) | (penalty.l1 * penalised == 0))

    @property
    def undetermined(self) -> Tensor:
        return self._inverse.undetermined

    @property
    def distance(self) -> float:
        """From the coefficients to the minimum, in standard errors, as Newton's step has it."""
        gradient = self._point.grad.cpu()
        return math.sqrt(abs(dot(gradient, self._inverse.solve(gradient[None])[0])))

    def covariances(self, robust: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """A few rows of the covariance matrix at a time, with their positions. Those of held coefficients are zero."""
        block, solve = self._block, lambda V: self._without_mean(self._inverse.solve(self._without_mean(V)))
        for chunk in block.chunks(len(block)):
            rows = solve(block.spread(block.units(chunk)))
            yield block.index[chunk], solve(self._times_scores(rows)) if robust else rows

    @cached_property
    def _inverse(self) -> Inverse:
        return Inverse(self._block)

    def _without_mean(self, V: Tensor) -> Tensor:
        tables = V.view(len(V), -1, len(self._centred))
        return (tables - tables.mean(1, keepdim=True) * self._centred).view_as(V)

    def _times_scores(self, V: Tensor) -> Tensor:
        """V times the sum of g g^T over the rows' gradients g. The sum itself would lose the digits of raw columns."""
        slope, matrix, images = self._point.memo[0].slope, self._layer.matrix, []
        width, first = len(self._centred), len(self._centred) - matrix.d
        for part in V.split(max(1, CHUNK_ENTRIES // slope.numel())):
            W = part.to(slope.device).reshape(-1, width)
            z = matrix.forward(W[:, first:]).add_(W[:, :first].sum(1, keepdim=True)).view(-1, *slope.shape)
            u = (z.mul_(slope).sum(1, keepdim=True) * slope).view(len(W), -1)
            images.append(torch.cat([u.sum(1, keepdim=True)[:, :first], matrix.backward(u)], 1).view_as(part).cpu())
        return torch.cat(images)

    def _preconditioner(self) -> Preconditioner:
        objective, summary, memory = self._objective, Summary(DEFAULT_MEMORY_BUDGET), PreconditionerMemory()
        summary.add(objective, through_closure=False)
        oracle = EngineOracle(objective, Counts(), DOUBLE_EPS, DOUBLE_EPS, convex=True)
        oracle.take_structure(summary, lambda point, visit: visit(objective, point), memory, self._point, True)
        memory.spent = SOLVE_WORK
        return oracle.expand(self._point).sure_preconditioner()


@dataclass(eq=False)
class _Anchored(Structured):
    """A softmax ignores the mean of its classes' coefficients. Curvature there changes nothing in the other directions,
    and keeps the inverse finite.
    """

    stiffness: Tensor | None = field(default=None, kw_only=True)  # for each column

    def products(self, V: Tensor, stretch: float = 1.0) -> Tensor:
        images = super().products(V, stretch)
        if self.stiffness is not None:
            shape = (len(V), -1, len(self.stiffness))
            images.view(shape).addcmul_(V.view(shape).mean(1, keepdim=True), self.stiffness)
        return images

    def assembled(self, products: int) -> Tensor | Csr | None:
        matrix = super().assembled(products)
        if matrix is None or self.stiffness is None:
            return matrix
        classes = len(self.x) // len(self.stiffness)
        means = np.full((classes, classes), 1 / classes)
        added = scipy.sparse.kron(means, scipy.sparse.diags(self.stiffness.cpu().numpy()), "csr")
        return matrix + (torch.from_numpy(added.toarray()) if isinstance(matrix, Tensor) else added)
