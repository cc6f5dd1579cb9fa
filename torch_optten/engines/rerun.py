"""The engines that run the closure itself: double backward on its graph, batch by batch, or gradients alone."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from ..capture.closure import ClosureRunner
from ..capture.watcher import Visitor
from ..protocol import EngineFailure, Level, Point, Polynomial, Product, failing_to
from ..structure.graph import Graph

TWICE = "autograd cannot differentiate the closure twice"


class GradientEngine:
    """Loss and gradient only. The oracle takes products as differences of them."""

    level = Level.FINITE_DIFFERENCES

    def __init__(self, runner: ClosureRunner) -> None:
        self._runner, self._parameters = runner, runner.parameters

    def evaluate(self, x: Tensor) -> Point:
        if not bool(x.isfinite().all()):
            return Point.undefined(x)
        point = self._run(x)
        if point.edited and bool(point.x.isfinite().all()):  # the closure may have edited after it took the loss
            point = self._run(point.x)
            point.edited = True
        return point

    def hessian(self, point: Point) -> Product:
        raise EngineFailure(Level.FINITE_DIFFERENCES, TWICE)

    def polynomial(self, point: Point, s: Tensor, order: int) -> Polynomial:
        raise EngineFailure(Level.FINITE_DIFFERENCES, TWICE)

    def _run(self, x: Tensor, visit: Visitor | None = None, keep_graph: bool = False) -> Point:
        run = self._runner.run(x, visit=visit, keep_graph=keep_graph)
        if run.wrote_grad and not self._runner.let_ddp_reduce:
            raise EngineFailure(Level.FINITE_DIFFERENCES, "the closure writes .grad itself", consistent=False)
        return run.point

    def _graph(self, loss: Tensor) -> Graph:
        return Graph(loss, self._parameters.tensors, self._parameters.split_on_device, self._parameters.sum)


class AutogradEngine(GradientEngine):
    """Keeps the graph of the latest run. It holds the real parameters, so a later run spoils it."""

    level = Level.AUTOGRAD

    def __init__(self, runner: ClosureRunner) -> None:
        super().__init__(runner)
        self._losses: list[Tensor] = []
        self._kept: Point | None = None
        self._twice: Graph | None = None

    def hessian(self, point: Point) -> Product:
        return self._on_graph(point, lambda graph: graph.hvp)

    def polynomial(self, point: Point, s: Tensor, order: int) -> Polynomial:
        graph = self._graph_at(point)
        with self._guard():
            first = graph.polynomial(s, order)
        again = lambda other: (first if other is graph else other.polynomial(s, order)).hvp
        return Polynomial(first.terms, self._on_graph(point, again))

    def _on_graph(self, point: Point, product_of: Callable[[Graph], Product]) -> Product:
        def product(v: Tensor) -> Tensor:
            graph = self._graph_at(point)
            with self._guard():
                return product_of(graph)(v)

        return product

    def _run(self, x: Tensor, visit: Visitor | None = None, keep_graph: bool = True) -> Point:
        self._losses, self._kept, self._twice = [], None, None
        self._kept = super()._run(x, self._losses.append, keep_graph)
        return self._kept

    def _graph_at(self, point: Point) -> Graph:
        latest = self._runner.latest
        if latest is None or self._kept is not latest.point or latest.point.x is not point.x:
            self._run(point.x).x = point.x
        if self._twice is None:
            with self._guard(), torch.enable_grad():
                self._twice = self._graph(sum(self._losses, point.x.new_zeros((), device=self._parameters.home)))
        return self._twice

    def _guard(self) -> contextlib.AbstractContextManager[None]:
        """Batches that share a buffer spoil each other's graphs, but can still be taken one at a time."""
        return failing_to(Level.STREAMING if len(self._losses) > 1 else Level.FINITE_DIFFERENCES, TWICE)


class StreamingEngine(GradientEngine):
    """One run of the closure for each product. Only one batch's graph is alive at a time."""

    level = Level.STREAMING

    def hessian(self, point: Point) -> Product:
        return lambda v: self._summed(point, 1, lambda graph: [graph.hvp(v)])[0]

    def polynomial(self, point: Point, s: Tensor, order: int) -> Polynomial:
        terms = self._summed(point, order - 1, lambda graph: graph.polynomial(s, order).terms)
        return Polynomial(terms, lambda v: self._summed(point, 1, lambda graph: [graph.polynomial(s, order).hvp(v)])[0])

    def _summed(self, point: Point, count: int, of_batch: Callable[[Graph], list[Tensor]]) -> list[Tensor]:
        totals = [torch.zeros_like(point.x) for _ in range(count)]
        failures: list[EngineFailure] = []  # held back, so that they do not pass through the user's code

        def visit(loss: Tensor) -> None:
            try:
                with failing_to(Level.FINITE_DIFFERENCES, TWICE):
                    for total, part in zip(totals, [] if failures else of_batch(self._graph(loss)), strict=False):
                        total += part
            except EngineFailure as failure:
                failures.append(failure)

        self._run(point.x, visit)
        if failures:
            raise failures[0]
        return totals
