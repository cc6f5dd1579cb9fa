"""The oracle of a loss with kinks. It works in float64, whatever the parameters are."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..capture.parameters import Parameters
from ..capture.tape import Tape
from ..cones import Kind, NewtonSystem, NoFactor, Rows, Scaling, Unsolvable
from ..constraints import Constraints
from ..hessian.barrier import BarrierHessian
from ..precondition.barrier import RepeatedFactor, dense_solver
from ..precondition.sparse import LEAST_DAMPING, SparseFactor, analyse
from ..protocol import Level, Phase, Point, Polynomial, Product, dot, failing_to, probe_vector
from ..structure.families import Squared
from ..structure.forms import Csr, Unsupported
from ..structure.kinks.model import KinkedModel
from ..structure.outputs import StructureOutputs
from ..structure.terms import FitTerm
from .oracle import EngineOracle

NOT_CONVEX = "the rest of the loss is not convex"
INNER_SHARE = 0.25  # of its interval, at most, is put between a start and its bounds
TANGENT_STEPS = (1e-6, 1e-3, 1e-1)  # relative to x. A kink shows at the shortest, and a hill at the longest.
TANGENT_NOISE = 1e-12  # of the terms in that test


class WholeLoss:
    """The tape, replayed in float64. On a kink autograd's gradient means little, so it gives none."""

    level = Level.LINEAR

    def __init__(self, tape: Tape, parameters: Parameters) -> None:
        self._tape, self._parameters = tape, parameters

    def evaluate(self, x: Tensor) -> Point:
        wide, parameters = x.double(), self._parameters
        parts = (wide[span].view(p.shape) for span, p in zip(parameters.spans, parameters.tensors, strict=True))
        with failing_to(Level.AUTOGRAD, "the tape cannot be replayed"):
            try:
                loss = self._tape.replay(dict(enumerate(parts))).item() if self._tape.roots else 0.0
            except torch.linalg.LinAlgError:  # outside the domain
                loss = math.nan
        return Point(x, loss, torch.zeros_like(x), 0.0)

    def hessian(self, point: Point) -> Product:
        raise NotImplementedError("The method for kinks takes no products with the whole loss.")

    def polynomial(self, point: Point, s: Tensor, order: int) -> Polynomial:
        raise NotImplementedError("A kink has no Taylor polynomial.")


@dataclass(eq=False, kw_only=True)
class ConeOracle(EngineOracle):
    model: KinkedModel
    hessian: BarrierHessian
    parameters: Parameters
    constraints: Constraints | None  # the bounds alone
    signature: str
    closed_form: bool  # of the smooth terms, on every rank
    _convex: list[Tensor | Csr] = field(default_factory=list)  # the latest smooth Hessian that was seen to be so

    @property
    def rows(self) -> list[Rows]:
        return [block.rows for block in self.model.blocks]

    @cached_property
    def least_curvature(self) -> Tensor:
        total = self.model.smooth.ridge.clone()
        for term in self.model.smooth.terms:
            if not (isinstance(term, FitTerm) and isinstance(term.family, Squared)):
                continue
            if term.layer.separable and not term.layer.layers:
                term.layer.add_adjoint_squared(torch.full_like(term.family.target, 2.0) * term.family.weight, total)
        return self.mean(lambda: total * self.closed_form, total)

    def inside(self, x: Tensor) -> Tensor:
        return x if self.constraints is None else self.constraints.project(x)

    def loss(self, x: Tensor) -> float:
        with self.counts.profile(Phase.GRADIENTS):
            own = x[: self.parameters.size]
            return self.ranks.point(own, lambda: self.engine.evaluate(own)).loss

    def terms_of_loss(self, parameters: Tensor) -> float:
        """Roughly what is summed to give the loss. Its rounding is relative to that."""
        point = self.smooth(self.lifted(parameters))
        rows = max(count for (count,) in self.across(sum(block.rows.weight.numel() for block in self.model.blocks)))
        return abs(point.loss) + math.sqrt(rows) * dot(self.sizes(point, None).nan_to_num_(0.0), point.x.abs())

    def lifted(self, parameters: Tensor) -> Tensor:
        x = torch.nn.functional.pad(parameters.double(), (0, self.model.size - len(parameters)))
        return self._above_floors(x, torch.zeros_like(x))

    def interior(self, x: Tensor, sizes: Tensor, gap: float) -> Tensor:
        count, x = self.parameters.size, x.clone()
        room = torch.where(sizes > 0, gap / len(x) / sizes, 1 + x.abs()).clamp_(min=math.sqrt(math.ulp(1.0)) * x.abs())
        if self._sides is not None:
            low, high = self._sides
            margin = room[:count].minimum(INNER_SHARE * (high - low)).nan_to_num_(0.0)
            x[:count] = x[:count].clamp(low + margin, high - margin)
        return self._above_floors(x, room)

    def lowered(self, x: Tensor) -> Tensor:
        return self.inside(self.rounded(x[: self.parameters.size].to(self.parameters.dtype, copy=True)))

    def smooth(self, x: Tensor) -> Point:
        self.counts.evaluations += 1
        with self.counts.profile(Phase.GRADIENTS):
            point = self.ranks.point(x, lambda: self.model.smooth.evaluate(x))
        return point if self._held is None else Point.at(x, point.loss, self._free(point.grad), point.memo)

    def values(self, x: Tensor) -> list[Tensor]:
        return [block.layer.at(x) for block in self.model.blocks]

    def changes(self, dx: Tensor) -> list[Tensor]:
        self.counts.hvps += 1
        with self.counts.profile(Phase.PRODUCTS):
            return [block.layer.apply(dx) for block in self.model.blocks]

    def adjoint(self, slopes: list[Tensor]) -> Tensor:
        total = self.model.smooth.ridge.new_zeros(self.model.size)
        with self.counts.profile(Phase.PRODUCTS):
            for block, slope in zip(self.model.blocks, slopes, strict=True):
                block.layer.add_adjoint(slope, total)
            return self._free(self.mean(lambda: total, total))

    def sizes(self, point: Point, slopes: list[Tensor] | None) -> Tensor:
        squares = self.model.smooth.gradient_scale(point).square_().add_(self._squares)
        for block, slope in zip(self.model.blocks, slopes or (), strict=False):
            if block.rows.kind.is_constraint:
                block.layer.add_adjoint_squared(slope.square(), squares)
        for span, _, layer in reversed(self.model.floors):  # its multipliers add up to its variable's slope
            layer.add_adjoint_squared((squares[span] / layer.rows).expand(layer.rows, -1).contiguous(), squares)
        return self.mean(squares.sqrt_, squares)

    def system(self, point: Point, scalings: list[Scaling], caution: float) -> NewtonSystem:
        self.counts.oracle_calls += 1
        with self.counts.profile(Phase.PRECONDITIONER):
            try:
                smooth = self.hessian.smooth(point)
                self._check_semidefinite(smooth)
                smooth = self.hessian.cautious(smooth, caution)
                solve = self._dense(smooth, scalings) if self.hessian.is_dense else self._sparse(smooth, scalings)
            except Unsupported as error:
                raise Unsolvable(str(error)) from error
        if solve is None:
            raise NoFactor("rounding errors leave its Newton system without a factor")
        own, added = self.model.smooth.hessian(point), self._caution_product if caution else None

        def times(v: Tensor) -> Tensor:
            """The terms' own product keeps digits that the matrix has lost."""
            return self._free(self.mean(lambda: own(v) if added is None else own(v).add_(added(v), alpha=caution), v))

        return NewtonSystem(lambda v: self._free(solve(v.cpu()).to(v.device)), times)

    def spread(self, dx: Tensor) -> float:
        return dot(self.mean(lambda: self._caution_product(dx), dx), dx)

    def zeroed(self, x: Tensor, vanishing: list[Tensor]) -> Tensor:
        totals = x.new_zeros(2, len(x))
        for block, chosen in zip(self.model.blocks, vanishing, strict=True):
            if block.matrix is None or block.layer.offset is None:
                continue
            rows = np.flatnonzero(chosen.reshape(-1).cpu().numpy() & (np.diff(block.matrix.indptr) == 1))
            entries = block.matrix.indptr[rows]
            values = -block.layer.offset.reshape(-1).cpu().numpy()[rows] / block.matrix.data[entries] + 0.0
            places, first = np.unique(block.matrix.indices[entries], return_index=True)
            totals[0, index := torch.from_numpy(places).long().to(x.device)] = 1.0
            totals[1, index] = torch.from_numpy(values[first]).to(x.device)
        share, value = self.mean(lambda: totals.view(-1), x, 2).view(2, -1)
        return self._within_bounds(torch.where(share > 0, value / share, x))

    def _within_bounds(self, x: Tensor) -> Tensor:
        if self._sides is None:
            return x
        return torch.cat([x[: self.parameters.size].clamp(*self._sides), x[self.parameters.size :]])

    def move(self, point: Point, dx: Tensor) -> float:
        source = lambda there, visit: visit(self.model.smooth, there)
        return StructureOutputs(source, self.ranks, self.closed_form, point).move(point, dx)

    def check_convex(self, point: Point) -> None:
        for seed, share in enumerate(() if self.closed_form else TANGENT_STEPS):
            step = probe_vector(point.x, seed) * (share * (point.x.abs() + (point.x.abs().mean().item() or 1.0)))
            for near in (self.smooth(self._within_bounds(point.x + side * self._free(step))) for side in (1, -1)):
                rise = dot(point.grad, near.x - point.x)
                terms = abs(point.loss) + abs(near.loss) + dot(self.sizes(point, None), point.x.abs())
                if near.finite and near.loss - point.loss - rise < -TANGENT_NOISE * terms:
                    raise Unsolvable(NOT_CONVEX)

    def across(self, *numbers: float) -> list[list[float]]:
        return self.ranks.gather(numbers, self.model.smooth.ridge.device)

    def _check_semidefinite(self, own: Tensor | Csr) -> None:
        """Terms that are not convex alone may be so together, as in w^T S w."""
        if self.closed_form:
            return
        H = own if self.ranks.group is None else self._of_all_ranks(own.diag() if own.dim() == 1 else own)
        if not any(_same(H, known) for known in self._convex) and not _is_semidefinite(H, self.memory_budget):
            raise Unsolvable(NOT_CONVEX)
        self._convex[:] = [H]

    def _of_all_ranks(self, H: Tensor) -> Tensor:
        if self.ranks.group is None:
            return H
        like = self.model.smooth.ridge
        return self.mean(lambda: H.reshape(-1).to(like.device), like, len(H)).view_as(H).cpu()

    def _dense(self, smooth: Tensor, scalings: list[Scaling]) -> Product | None:
        H = self.hessian.dense(scalings)
        (H.diagonal() if smooth.dim() == 1 else H).add_(smooth)
        return dense_solver(self._of_all_ranks(H), None if self._held is None else self._held.cpu())

    def _sparse(self, smooth: Tensor | Csr, scalings: list[Scaling]) -> Product | None:
        ordering = self._factor.load(*self.hessian.sparse(smooth, scalings))
        if ordering.cost == math.inf:
            raise Unsupported("its factor would not fit in memory_budget")
        if ordering.is_dense:
            return self._dense(smooth if isinstance(smooth, Tensor) else torch.from_numpy(smooth.toarray()), scalings)
        solve = self._factor.solver()
        return solve and (lambda v: torch.from_numpy(solve(v.numpy())))

    def _above_floors(self, x: Tensor, room: Tensor) -> Tensor:
        for span, kind, layer in self.model.floors:
            z = layer.at(x)
            x[span] += room[span] + (-z.amin(0) if kind is Kind.POSITIVE else z[1:].norm(dim=0) - z[0])
        return x

    def _free(self, v: Tensor) -> Tensor:
        return v if self._held is None else v.masked_fill(self._held, 0.0)

    @cached_property
    def _caution_product(self) -> Product:
        squares, point = self.hessian.caution
        return squares.hessian(point)

    @cached_property
    def _factor(self) -> RepeatedFactor:
        return RepeatedFactor(self.model.size, self.memory_budget, None if self._held is None else self._held.cpu())

    @cached_property
    def _sides(self) -> tuple[Tensor, Tensor] | None:
        box = self.constraints and self.constraints.box
        return (box.low.double(), box.high.double()) if box else None

    @cached_property
    def _held(self) -> Tensor | None:
        """The entries whose bounds leave no room."""
        if self._sides is None or not bool((held := self._sides[0] >= self._sides[1]).any()):
            return None
        return torch.cat([held, held.new_zeros(self.model.size - len(held))])

    @cached_property
    def _squares(self) -> Tensor:
        total = torch.zeros_like(self.model.smooth.ridge)
        for rows, layer, _ in self.model.blocks:
            if not rows.kind.is_constraint:
                layer.add_adjoint_squared(rows.weight.square().expand(layer.rows, -1).contiguous(), total)
        return total


def _same(a: Tensor | Csr, b: Tensor | Csr) -> bool:
    return torch.equal(a, b) if isinstance(a, Tensor) else not (a != b).nnz


def _is_semidefinite(H: Tensor | Csr, budget: float) -> bool:
    if isinstance(H, Tensor) and H.dim() == 1:
        return bool((H >= 0).all())
    diagonal = H.diagonal()
    added = LEAST_DAMPING * abs(diagonal) + (diagonal == 0) * (LEAST_DAMPING * abs(H).max() or 1.0)
    if isinstance(H, Tensor):
        return not torch.linalg.cholesky_ex(H + added.diag()).info
    H = H + scipy.sparse.diags(added)
    return SparseFactor.of(H, analyse(H, budget)).solver is not None
