"""From a closure to its exact Hessian: by its tape in float64 if that reproduces it, and otherwise by its engine."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..capture.closure import Closure, ClosureRunner
from ..capture.double import in_double, twins_of
from ..capture.memory import raise_if_out_of_memory
from ..capture.parameters import Parameters
from ..capture.recorder import Recorder
from ..capture.tape import Tape
from ..constraints import Box, Constraints
from ..engines.checks import agrees
from ..engines.memory import EngineMemory, Preferences
from ..engines.oracle import EngineOracle
from ..engines.replay import replay_engine
from ..engines.selection import EngineSelector
from ..matrices.layouts import Layouts, as_given
from ..precondition.policy import PreconditionerMemory
from ..protocol import Counts, EngineFailure, Level, Point, Preconditioner, failing_to
from ..ranks import Ranks
from ..structure.discovery import discover
from ..structure.objective import Objective, Visit
from .operator import DOUBLE_EPS, Operator
from .secants import Differenced, Secants
from .solvers import SOLVE_WORK
from .structured import Structured

KINKED = "A Hessian says nothing of a kink, and only bounds and an L1 penalty are allowed for. {}"
RANDOM = (
    "The closure gave two different results at one point, so it has no one Hessian. Switch off dropout with "
    "model.eval(), and give it the same data in each call."
)
NOT_CONFIRMED = (
    "No Hessian predicts how the loss and its gradient change near these parameters. The loss has a kink here, or the "
    "closure's gradient is not that of its loss, as with detach(), clipping or a hook that masks it. Or "
    "rounding swamps it, and the features should be centred."
)
NARROW = "the tape does not run in float64"
CHANGED = "The closure's data or settings have changed since hessian() was called. Call it again."


class AtPoint:
    """The closure at the present parameters. It shares no state with a run. Use it within `visiting`."""

    operator: Operator
    free: Tensor  # the coordinates that no bound or L1 penalty holds

    def __init__(self, closure: Closure, parameters: Parameters, ranks: Ranks, preferences: Preferences) -> None:
        self._new_runner = lambda: ClosureRunner(closure, parameters, ranks, Counts(), None)
        self._runner, self._memory = self._new_runner(), EngineMemory()
        self._parameters, self._ranks, self._budget = parameters, ranks, preferences.memory_budget
        most_exact = preferences._replace(level=Level.LINEAR)  # a slower engine that was asked for has fewer digits
        self._selector = EngineSelector(self._runner, Counts(), self._memory, Layouts(), most_exact)

    @contextlib.contextmanager
    def visiting(self) -> Iterator[None]:
        """The closure may be run at any point inside. Afterwards the parameters and the random state are as before."""
        parameters, runner = self._parameters, self._runner
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.no_grad())
            start = parameters.read()
            stack.callback(parameters.load, start)
            stack.callback(runner.free_graphs)
            stack.enter_context(self._new_runner().randomness.preserved())
            stack.enter_context(runner.anomalies.own_work())
            if parameters.autocasting():
                stack.enter_context(torch.autocast(parameters.home.type, enabled=False))
            yield

    def open(self, box: Box | None) -> None:
        """Raises if the loss has no Hessian here."""
        selector, x = self._selector, self._parameters.read()
        if box is not None and box.project(x) is not x:
            raise ValueError("Some parameters lie outside their bounds. Take a step first.")
        selector.recording.box, selector.recording.may_constrain = box, True
        run = selector.recording.open(x)
        opening, self._constraints = run.point, selector.recording.constraints
        selector.recording.may_constrain = False  # the engine is to give the loss itself, and no method's view of it
        if not self._ranks.all(not (kinks := selector.recording.kinks.others), opening.x.device):
            raise ValueError(KINKED.format(" ".join(kinks) or "Another rank's part of it has one."))
        if selector.route.has_recognised_kinks(opening.x):
            raise ValueError(KINKED.format("A choice by a comparison, or a root of squares, makes one."))
        _check(opening, run.reached, x)
        if not self._ranks.all(not run.hooked, opening.x.device):
            raise ValueError(NOT_CONFIRMED)
        self.free = _free(self._constraints, opening)
        for _ in Level:
            try:
                return self._choose(opening)
            except EngineFailure as failure:
                raise_if_out_of_memory(failure.__cause__)
                self._memory.demote(failure)
        raise AssertionError("every failure rules out an engine")

    def check_unchanged(self) -> None:
        """Products read the closure's data where it lies, so they would follow a change of it."""
        if not agrees(self._oracle, self._point, self._oracle.evaluate(self._point.x.clone()), strict=True):
            raise RuntimeError(CHANGED)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        oracle, point = self._chosen
        self._selector.precondition(oracle, point, memory := PreconditionerMemory())
        memory.spent = SOLVE_WORK
        return oracle.expand(point).sure_preconditioner()

    def _choose(self, opening: Point) -> None:
        chosen = self._selector.choose(opening)
        assert chosen is not None  # the gradient is finite
        oracle, point = self._chosen = chosen
        again = self._new_runner().run_everywhere(point.x).point  # with other random numbers
        if not agrees(oracle, point, again, rounding=self._selector.recording.rounding):
            raise ValueError(RANDOM)
        structured = self._structured(oracle, point)
        self._oracle, self._point = oracle, point
        if structured is not None:
            self._oracle = self._as_oracle(structured)
            self._point = self._oracle.evaluate(structured.x)
        secants = Secants(self._oracle.evaluate, self._point, self._oracle.accuracy, self._constraints)
        by_differences = oracle.engine.level is Level.FINITE_DIFFERENCES
        self.operator = structured or (Differenced(secants, self._budget) if by_differences else _Own(oracle, point))
        if not (oracle.convex or secants.confirm(self.operator, self.free)):
            if by_differences:
                raise ValueError(NOT_CONFIRMED)
            raise EngineFailure(Level.FINITE_DIFFERENCES, "its second derivative disagrees with a difference")

    def _structured(self, oracle: EngineOracle, point: Point) -> Structured | None:
        engine, x = oracle.engine, point.x.double()
        if isinstance(engine, Objective) and oracle.accuracy <= DOUBLE_EPS:
            return Structured.of(engine, x, self._ranks, self._budget)
        if engine.level in (Level.AUTOGRAD, Level.FINITE_DIFFERENCES):
            return None
        twins, tape, ranks = twins_of(self._parameters, point.x), self._selector.recording.tape, self._ranks
        closure, built = Point.at(x, point.loss, point.grad.double()), list[Structured]()

        def whole() -> None:
            with failing_to(Level.AUTOGRAD, NARROW):
                built.append(Structured.of(self._objective(tape, twins, x, engine.level), x, ranks, self._budget))

        def by_batches() -> None:
            built.append(Structured(lambda at, visit: self._show(twins, at, visit), x, ranks, self._budget))

        ways = [by_batches] if engine.level is Level.STREAMING else [whole]
        if engine.level is not Level.STREAMING and not ranks.all(len(tape.roots) <= 1, x.device):
            ways.append(by_batches)  # the batches may fit in the budget, and their copies not
        for build in ways:
            with contextlib.suppress(EngineFailure):
                ranks.together(build, x.device)
                precise = self._as_oracle(built[-1])
                if agrees(precise, precise.evaluate(x), closure, rounding=oracle.accuracy):
                    return built[-1]
        return None

    def _as_oracle(self, structured: Structured) -> EngineOracle:
        return EngineOracle(structured, Counts(), DOUBLE_EPS, DOUBLE_EPS, convex=False, ranks=self._ranks)

    def _objective(self, tape: Tape, twins: Parameters, x: Tensor, level: Level) -> Objective:
        """A single batch is widened whatever its size, as it is recorded whatever its size."""
        budget = math.inf if level is Level.STREAMING else self._budget
        with torch.no_grad(), self._runner.randomness.preserved():
            if (double := in_double(tape, twins, budget)) is None:
                raise EngineFailure(Level.AUTOGRAD, NARROW)
            if level is Level.REPLAY or not double.roots:
                return replay_engine(double, twins)
            return discover(double, twins, x, as_given, self._budget, False, self._memory.closed_forms)

    def _show(self, twins: Parameters, x: Tensor, visit: Visit) -> None:
        """One run of the closure, whose batches are widened one at a time."""
        failures: list[EngineFailure] = []  # held back, so that they do not pass through the user's code

        def look(tape: Tape) -> None:
            try:
                with failing_to(Level.AUTOGRAD, NARROW), torch.no_grad():
                    objective = self._objective(tape, twins, x, Level.STREAMING)
                    visit(objective, objective.evaluate(x))
            except EngineFailure as failure:
                failures.append(failure)

        recorder = Recorder(self._parameters, 0, look)
        self._runner.run(self._chosen[1].x, recorder)
        look(recorder.finish())
        if failures:
            raise failures[0]


class _Own(Operator):
    """An engine's own products, in the parameters' precision."""

    def __init__(self, oracle: EngineOracle, point: Point) -> None:
        self._oracle, self._point = oracle, point
        self.x, self.budget = point.x, oracle.memory_budget
        self.eps = self.accuracy = oracle.accuracy

    def products(self, V: Tensor, stretch: float = 1.0) -> Tensor:
        oracle, sizes = self._oracle, V.abs().amax(1, keepdim=True)
        sizes = torch.where(sizes > 0, sizes, 1.0) / stretch  # which keeps float32 in range

        def local() -> Tensor:
            product = oracle.engine.hessian(self._point)
            return torch.cat([product(v) for v in (V / sizes).to(self.x.dtype)])

        return oracle.mean(local, self.x, len(V)).view(V.shape) * sizes


def _check(opening: Point, reached: bool, x: Tensor) -> None:
    if not reached:
        raise ValueError("The closure gave none of this optimizer's parameters a gradient.")
    if not opening.finite:
        raise ValueError(
            f"The loss is {opening.loss} at these parameters, and the norm of its gradient is {opening.grad_norm}. "
            "A Hessian needs both to be finite."
        )
    if opening.edited or not torch.equal(opening.x.to(x.device), x):
        raise ValueError("The closure changes the parameters, so its loss has no Hessian at the present ones.")


def _free(constraints: Constraints | None, point: Point) -> Tensor:
    """A bound holds a coordinate only if the loss pushes against it. An unused one may lie there by chance."""
    if constraints is None:
        return torch.ones_like(point.x, dtype=torch.bool)
    x, grad = point.x, point.grad
    low, high = constraints.orthant(x.sign())
    return constraints.inside(x) | (constraints.residual(x, grad) != 0) | ((grad == 0) & (low < high))
