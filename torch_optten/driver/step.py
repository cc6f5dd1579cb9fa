"""One call of `step`: an opening run of the closure, the iterations, and a closing run that confirms them."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from ..capture.closure import ClosureRunner
from ..engines.checks import agrees
from ..engines.oracle import EngineOracle
from ..engines.selection import EngineMemory, EngineSelector
from ..methods.base import Method, Settings, Status
from ..protocol import EngineFailure, Level, Point
from .solver import Solver

MAX_MISMATCHES = 2  # a branch may flip once; a tape that is wrong twice in a row is given up
NOISE_SHARE = 1e-2  # of the root of its rounding, by which a gradient may differ between two runs at one point
LEAST_CALLS_TAPE = 2  # the opening and the closing run
LEAST_CALLS_OTHERWISE = 4  # and one for a product, one for a trial point


class _Stop(Exception):
    """Carries a hook's exception past the closing run."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


@dataclass
class Step:
    solver: Solver
    kind: type[Method]
    settings: Settings
    runner: ClosureRunner
    selector: EngineSelector
    memory: EngineMemory
    publish: Callable[[], None]  # copies the solver's state to the optimizer's
    same_parameters: bool  # as in the previous step

    def take(self, max_iter: int) -> Any:
        """Whatever happens, the parameters end at an accepted point."""
        parameters = self.runner.parameters
        self._accepted: Point | None = None
        start, grads = parameters.read(), [p.grad for p in parameters.tensors]
        try:
            opening = self.selector.open(self.runner.ranks.from_first(start))
            if opening.skipped and opening.returned is None:
                return None
            _check_start(opening.point, opening.reached)
            self._descend(opening.point, self.solver.iterations + max_iter)
            return opening.returned
        except _Stop as stop:
            raise stop.error from stop.error.__cause__
        finally:
            if self._accepted is None:
                parameters.load(start)
                for p, grad in zip(parameters.tensors, grads, strict=True):
                    p.grad = grad
            else:
                self._show()
                self.solver.release()

    def _descend(self, confirmed: Point, limit: int) -> None:
        """Iterate, and go on from the best point that the closure confirmed whenever an engine proves wrong."""
        for attempt in range(len(Level) + MAX_MISMATCHES + 1):
            oracle, point = self.selector.choose(confirmed)
            self._check_engine(oracle)
            self._resume(oracle, point, fresh=attempt > 0)
            before = self.solver.iterations
            ending = self._iterate(oracle, limit - before)
            closing, matches = self._close(oracle, confirmed)
            wrong_tape = not matches and oracle.engine.level < Level.AUTOGRAD
            if wrong_tape:
                self._count_mismatch()
                limit += self.solver.iterations - before  # those iterations were on another function
                closing = closing if closing.finite and closing.loss <= confirmed.loss else confirmed
            again = wrong_tape or isinstance(ending, EngineFailure)
            if again:
                confirmed = self._reopen(oracle, closing)
            if isinstance(ending, _Stop):
                raise ending
            if not again or self.runner.spare < 1 or not confirmed.finite:
                return

    def _reopen(self, oracle: EngineOracle, point: Point) -> Point:
        """Start a new sequence at `point`, and record the closure there if the calls allow it."""
        self._resume(oracle, point, fresh=True)
        if self.runner.spare >= 1 or (self.runner.spare == 0 and not self._was_last(point)):
            point = self.selector.open(point.x).point
        self.solver.report(oracle)
        return point

    def _iterate(self, oracle: EngineOracle, max_iter: int) -> EngineFailure | _Stop | None:
        """Run the method. Returns what cut it short, if the closing run must still follow."""
        solver, ranks, x = self.solver, self.runner.ranks, self._method.state.x

        def hooks() -> None:
            self._show()
            with self.runner.as_caller():
                solver.call_hooks()

        def announce() -> None:
            try:
                if hooked:
                    ranks.together(hooks, x.device)
            except Exception as error:
                raise _Stop(error) from None

        try:
            if solver.status is Status.RUNNING:
                self.selector.precondition(oracle, x, solver.preconditioner)
            hooked = not ranks.all(not solver.hooks, x.device)
            solver.run(oracle, max_iter, announce)
        except EngineFailure as failure:
            self.memory.demote(failure)
            return failure
        except _Stop as stop:
            return stop
        except BaseException:
            self._method.status = Status.RUNNING  # nothing is claimed that the closure has not confirmed
            raise
        return None

    def _close(self, oracle: EngineOracle, opening: Point) -> tuple[Point, bool]:
        """The closure's own point at x_f, and whether the engine's agrees with it."""
        method, runner = self._method, self.runner
        x_f, status, on_tape = method.state.x_f, method.status, oracle.engine.level < Level.AUTOGRAD
        closing, matches = opening if on_tape else x_f, True
        if not self._was_last(x_f):
            method.status = Status.RUNNING
            closing = runner.run_everywhere(x_f.x).point
            matches = not closing.edited and agrees(oracle, x_f, closing, probe=on_tape)
            if not (on_tape or matches) and closing.finite:  # a closure that is noisy only in its rounding
                change = (closing.grad - x_f.grad).abs().max().item()
                matches = change <= math.sqrt(oracle.accuracy) * NOISE_SHARE * method.sequence.start_grad_norm
            if matches:
                self.memory.mismatches = 0
        method.status = status if matches else Status.RUNNING
        method.sequence.certified &= matches
        self.solver.report(oracle)
        return closing, matches

    def _was_last(self, point: Point) -> bool:
        latest = self.runner.latest
        return latest is not None and torch.equal(latest.x, point.x)

    def _resume(self, oracle: EngineOracle, point: Point, fresh: bool) -> None:
        """Go on with the sequence if `point` is its x_f on the same function. Otherwise start a new one."""
        solver, method, settings = self.solver, self.solver.method, self.settings
        if method is None or fresh or not self._continues(oracle, method, point):
            solver.start(self.kind, settings, point, counted=not fresh or bool(method and method.sequence.k))
            self._method.sequence.certified &= not point.edited
        else:
            if method.settings != settings:
                method.settings, method.status = settings, Status.RUNNING
            method.state = method.state._replace(x_f=point)
        self._accepted = point

    def _continues(self, oracle: EngineOracle, method: Method, point: Point) -> bool:
        old = method.state.x_f
        essence = lambda settings: dataclasses.replace(settings, tolerance_grad=None, tolerance_change=None)
        if essence(method.settings) != essence(self.settings):
            return False
        if not self.same_parameters or (old.x.dtype, old.x.device) != (point.x.dtype, point.x.device):
            return False
        return torch.equal(old.x, point.x) and agrees(oracle, point, old, strict=True)

    def _count_mismatch(self) -> None:
        self.memory.mismatches += 1
        self.selector.forget_layouts()
        if self.memory.mismatches >= MAX_MISMATCHES:
            self.memory.demote(EngineFailure(Level.AUTOGRAD, "the closure computes something else at other points"))

    def _check_engine(self, oracle: EngineOracle) -> None:
        level, reason, order = oracle.engine.level, self.selector.reason, self.settings.order
        if order > 2 and level is Level.FINITE_DIFFERENCES:
            raise ValueError(
                f"order={order} needs a loss that torch can differentiate {order} times, but only finite differences "
                f"serve this closure ({reason}). Use order=2."
            )
        least = LEAST_CALLS_TAPE if level < Level.AUTOGRAD else LEAST_CALLS_OTHERWISE
        if self.runner.max_eval < least:
            raise ValueError(
                f"max_eval={self.runner.max_eval} is too small for one iteration: the {level.label} engine needs "
                f"at least {least} closure calls a step."
            )

    def _show(self) -> None:
        """Put x_f into the parameters, its gradient into .grad, and the state into the optimizer's."""
        x_f, parameters = self._method.state.x_f, self.runner.parameters
        parameters.load(x_f.x)
        parameters.load_grad(x_f.grad)
        self.publish()

    @property
    def _method(self) -> Method:
        assert self.solver.method is not None
        return self.solver.method


def _check_start(point: Point, reached: bool) -> None:
    if not math.isfinite(point.loss):
        raise ValueError(
            f"The loss is {point.loss} at the starting point. Check the data for missing values, and that the start "
            "is inside the loss's domain; the parameters are unchanged."
        )
    if not reached:
        raise ValueError(
            "The closure gave none of this optimizer's parameters a gradient. It must call backward() on a loss that "
            "depends on them, or return that loss; the parameters are unchanged."
        )
    if not point.finite:
        raise ValueError(
            "The gradient is not finite at the starting point, though the loss is. Start where the loss is "
            "differentiable; the parameters are unchanged."
        )
