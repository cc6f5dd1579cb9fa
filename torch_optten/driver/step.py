"""One call of `step`: an opening run of the closure, the iterations, and a closing run that confirms them."""

import contextlib
import gc
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..capture.closure import ClosureRunner
from ..capture.memory import out_of_memory
from ..capture.statistics import LaggingBuffers
from ..constraints import same_constraints
from ..engines.checks import agrees, tolerance
from ..engines.kinked import ConeOracle
from ..engines.memory import EngineMemory, Preferences
from ..engines.oracle import EngineOracle
from ..engines.recording import Recording
from ..engines.selection import EngineSelector
from ..methods.base import Method, Settings, Status
from ..methods.kinks.method import PrimalDualMethod
from ..methods.kinks.quasi_newton import QuasiNewtonMethod
from ..methods.rounding import LOSS_UNITS
from ..methods.verdict.finding import Finding
from ..protocol import EngineFailure, Level, Point
from .accumulation import Accumulation
from .continuity import LEAST_CALLS_OTHERWISE, LEAST_CALLS_TAPE, Continuity
from .solver import Solver
from .sweep import take_over

MAX_ATTEMPTS = 8  # more than there are leaner ways
MAX_MISMATCHES = 2  # a branch may flip once; a tape that is wrong twice in a row is given up
NOISE_SHARE = 1e-2  # of the root of its rounding, by which a gradient may differ between two runs at one point
UNREPEATABLE = (
    "the closure gave two different results at one point; it may draw from a generator of its own, such as "
    "numpy.random.default_rng, or from one that other threads may be using, or take a new batch in each call"
)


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
    accumulation: Accumulation
    publish: Callable[[], None]  # copies the solver's state to the optimizer's
    continuity: Continuity
    lagging: tuple[str, ...] = ()  # buffers that the closing run still moved

    def take(self, max_iter: int, leaner_ways: Iterator[Preferences]) -> Any:
        """Returns the closure's first result. If memory runs out, the step goes on in each leaner way in turn."""
        solver, runner = self.solver, self.runner
        self._results: list[Any] = []
        limit = solver.iterations + max_iter
        for _ in range(MAX_ATTEMPTS):
            try:
                self._attempt(limit)
                return self._results[0]
            except _Stop as stop:
                raise stop.error from stop.error.__cause__
            except (RuntimeError, MemoryError) as error:
                could_help = runner.ranks.group is None and runner.spare >= LEAST_CALLS_OTHERWISE
                if not (out_of_memory(error) and could_help and self.selector.holds_memory):
                    raise
                if (leaner := next(leaner_ways, None)) is None:
                    raise
            self.selector.go_leaner(leaner)
            if solver.status is Status.RUNNING and solver.method is not None:
                solver.test_again()  # which drops the preconditioner and the limited memory
            gc.collect()  # what the failed attempt built may lie in cycles
        raise AssertionError("there are fewer leaner ways than attempts")

    def _attempt(self, limit: int) -> None:
        """Whatever happens, the parameters end at an accepted point."""
        parameters, solver = self.runner.parameters, self.solver
        self._accepted: Point | None = None
        self._sought_clamps = False
        self._settled = False  # the parameters and .grad are as they should be left
        start, grads = parameters.read(), [p.grad for p in parameters.tensors]
        try:
            if self.continuity.is_likely_idle(start) and not self.accumulation.pending(grads):
                returned, loss = self.runner.run_unwatched()
                self._results.append(returned)
                if self.continuity.verdict_stands(parameters.read(), loss, parameters.read_grad()):
                    self._settled = True
                    return
            with contextlib.ExitStack() as stack:
                stack.callback(self.runner.free_graphs)
                stack.enter_context(torch.no_grad())
                stack.enter_context(self.runner.anomalies.own_work())
                if parameters.autocasting():  # the closure gets it back
                    stack.enter_context(torch.autocast(parameters.home.type, enabled=False))
                self._watched(start, grads, limit)
        finally:
            if self._accepted is not None:
                self._show()
                solver.release()
                self._accepted, self.continuity.same_parameters = None, True
            elif not self._settled:
                parameters.load(start)
                for p, grad in zip(parameters.tensors, grads, strict=True):
                    p.grad = grad

    def _watched(self, start: Tensor, grads: list[Tensor | None], limit: int) -> None:
        solver, runner = self.solver, self.runner
        box, start = self._recording.box, runner.ranks.from_first(start)
        opening = self._recording.open(start if box is None else box.project(start))
        self._results.append(opening.returned)
        if opening.skipped and opening.returned is None:
            return
        point = opening.point
        _check_start(point, opening.reached, self._recording.kinks.exposed)
        self.accumulation.check(runner.parameters, grads, opening)
        if self.continuity.verdict_stands(point.x, point.loss, point.grad, recorded=True):
            runner.parameters.load_grad(point.grad)
            self._settled = True
            return
        ended, before = self.continuity.ended_at(point.x), solver.iterations
        self.continuity.noisy = ended and self.continuity.near(point.loss, self._method.state.x_f.loss)
        if self.continuity.noisy:
            self.selector.forget_layouts()  # so slight a change of the data would pass the checks on a stale copy
        self._descend(point, limit)
        if ended and solver.iterations == before:
            solver.idle_steps += 1
        if solver.status is Status.STALLED:
            runner.ranks.together(self._raise_refusal, point.x.device)

    def _raise_refusal(self) -> None:
        """An error of the closure that the run could not get past is the user's to see."""
        if self.runner.refusal is not None:
            raise self.runner.refusal

    def _descend(self, confirmed: Point, limit: int) -> None:
        """Iterate, and go on from the best point that the closure confirmed whenever an engine proves wrong."""
        for attempt in range(len(Level) + MAX_MISMATCHES + 1):
            if (chosen := self.selector.choose(confirmed)) is None:
                return None if attempt else _check_start(confirmed, True, False)
            oracle, point = chosen
            self._check_engine(oracle)
            doubted = self._resume(oracle, point, fresh=attempt > 0)
            before = self.solver.iterations
            ending = self._iterate(oracle, limit - before)
            if doubted and not _same_loss(oracle, self._method.state.x_f, point):
                self._method.sequence.certified = False  # so the function had changed, and beta is another's
            closing, matches = self._close(oracle, confirmed)
            wrong_tape = not matches and oracle.engine.level < Level.AUTOGRAD
            if wrong_tape:
                limit += self.solver.iterations - before  # those iterations were on another function
                closing = self._after_wrong_tape(oracle, closing, confirmed)
            again = wrong_tape or isinstance(ending, EngineFailure)
            again |= self._finds_clamps(ending) or self._stalled_on_a_kink()
            if again:
                confirmed = self._reopen(oracle, closing or confirmed)
            elif closing is not None and self.solver.status is Status.RUNNING:
                self.selector.keep(oracle, closing)
            if isinstance(ending, _Stop):
                raise ending
            if not again or self.runner.spare < 1 or not (confirmed.finite or self._on_kink(confirmed)):
                return

    def _on_kink(self, point: Point) -> bool:
        return math.isfinite(point.loss) and self._recording.kinks.exposed

    def _stalled_on_a_kink(self) -> bool:
        stalled = self.solver.status is Status.STALLED
        kinked = stalled and self._method.reason in (Finding.KINK.value, Finding.NOT_YET.value)
        return kinked and self.selector.route.give_up_smoothness()

    def _finds_clamps(self, ending: object) -> bool:
        """A clamp that runs only when it is needed is not on the opening tape. Record the closure where it did run."""
        runner, recording, outside = self.runner, self._recording, self.runner.edited_at
        if outside is None or isinstance(ending, _Stop) or runner.ranks.group is not None or self._sought_clamps:
            return False
        if not recording.may_constrain or runner.spare < LEAST_CALLS_OTHERWISE:
            return False
        before, self._sought_clamps = recording.constraints, True
        recording.open(outside, may_move=False)
        return not same_constraints(before, recording.constraints)

    def _after_wrong_tape(self, oracle: EngineOracle, closing: Point | None, confirmed: Point) -> Point:
        """The point to go on from. `closing` is None if the closure alters its gradient, which may forbid the move."""
        memory = self.memory
        memory.mismatches += 1
        self.selector.forget_layouts()
        if closing is None:
            return confirmed
        if not (closing.finite or (isinstance(oracle, ConeOracle) and self._on_kink(closing))):
            memory.demote(EngineFailure(Level.AUTOGRAD, "the tape leads outside the closure's domain"))
            return confirmed
        if memory.mismatches >= MAX_MISMATCHES:
            memory.demote(EngineFailure(Level.AUTOGRAD, "the closure computes something else at other points"))
        gradient_alone = _same_loss(oracle, self._method.state.x_f, closing) and not closing.edited
        return closing if closing.loss <= confirmed.loss and not gradient_alone else confirmed

    def _reopen(self, oracle: EngineOracle, point: Point) -> Point:
        """Start a new sequence at `point`, and record the closure there if the calls allow it."""
        self._resume(oracle, point, fresh=True)
        if self.runner.spare >= 1 or (self.runner.spare == 0 and not self._was_last(point)):
            point = self._recording.open(point.x).point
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
            if solver.status is Status.RUNNING:
                self.runner.refusal = None  # the run has got past it
            try:
                if hooked:
                    ranks.together(hooks, x.device)
            except Exception as error:
                raise _Stop(error) from None

        try:
            if solver.status is Status.RUNNING:
                self.selector.precondition(oracle, self._method.state.x_f, solver.preconditioner)
            hooked = not ranks.all(not solver.hooks, x.device)
            solver.run(oracle, max_iter, announce)
        except EngineFailure as failure:
            self._method.status = Status.RUNNING if out_of_memory(failure.__cause__) else self._method.status
            self.selector.raise_if_out_of_memory(failure)
            self.selector.demote(failure)
            return failure
        except _Stop as stop:
            return stop
        except BaseException:
            self._method.status = Status.RUNNING  # nothing is claimed that the closure has not confirmed
            raise
        return None

    def _close(self, oracle: EngineOracle, opening: Point) -> tuple[Point | None, bool]:
        """The closure's own point at x_f, and whether the engine's agrees with it.

        Convergence always takes a run of its own, since one run cannot show that the closure repeats itself.
        """
        method, runner = self._method, self.runner
        x_f, status, on_tape = method.state.x_f, method.status, oracle.engine.level < Level.AUTOGRAD
        closing, matches, altered = opening if on_tape else x_f, True, False
        if status is Status.CONVERGED or not self._was_last(x_f):
            method.status = Status.RUNNING
            runner.buffers = buffers = LaggingBuffers()
            run = runner.run_everywhere(x_f.x)
            self.lagging = tuple(buffers.names())
            closing, altered = run.point, on_tape and self._recording.alters_gradient(run)
            matches = not (closing.edited or altered) and agrees(
                oracle, x_f, closing, probe=on_tape, rounding=self._recording.rounding
            )
            if not (on_tape or matches) and closing.finite:
                matches = self._differs_by_rounding(oracle, x_f, closing)
            if matches:
                self.memory.mismatches = 0
        method.status = status if matches else Status.RUNNING
        if not (matches or on_tape or closing.edited) and status is not Status.RUNNING:
            method.status, method.reason = Status.STALLED, UNREPEATABLE
        elif method.status is not Status.RUNNING:
            self.continuity.keep_verdict(closing)
        method.sequence.certified &= matches
        self.solver.report(oracle)
        return None if altered else closing, matches

    def _differs_by_rounding(self, oracle: EngineOracle, first: Point, second: Point) -> bool:
        """Of two runs at one point, as of a closure that shuffles its rows."""
        sequence, share = self._method.sequence, math.sqrt(oracle.accuracy) * NOISE_SHARE
        if abs(first.loss - second.loss) > tolerance(oracle.accuracy) * max(abs(first.loss), abs(sequence.start_loss)):
            return False
        return bool((first.grad - second.grad).abs().max().item() <= share * sequence.start_grad_norm)

    def _was_last(self, point: Point) -> bool:
        latest = self.runner.latest
        return self.runner.ranks.all(latest is not None and torch.equal(latest.point.x, point.x), point.x.device)

    def _resume(self, oracle: EngineOracle, point: Point, fresh: bool) -> bool:
        """Go on with the sequence if `point` is its x_f on the same function, to rounding. Otherwise start a new one.

        Returns whether a verdict is being tested again.
        """
        solver, method, settings, doubted = self.solver, self.solver.method, self.settings, False
        rough = self.selector.route.is_rough
        other_kind = rough != isinstance(method, QuasiNewtonMethod)
        if method is None or fresh or other_kind or not self.continuity.continues(oracle, method, point):
            counted = not fresh or bool(method and method.sequence.k)
            kinks = oracle if isinstance(oracle, ConeOracle) else None
            before = solver.preconditioner
            solver.start(
                QuasiNewtonMethod if rough else self.kind, settings, point, counted, self._recording.constraints, kinks
            )
            if method is not None and not fresh and self.continuity.is_unmoved(method, point.x):
                take_over(solver, method, before, oracle, self._recording.tape)
            self._method.sequence.certified &= not point.edited
        else:
            old = method.state.x_f
            if method.settings != settings:
                method.settings, method.status = settings, Status.RUNNING
            # A state that was saved before its closing run is held against the engine's bits instead.
            unchanged = solver.closing is None and old.loss == point.loss and torch.equal(old.grad, point.grad)
            if isinstance(method, PrimalDualMethod):  # the signature has shown that the function is the same
                point, unchanged = old, True
            if doubted := method.status is not Status.RUNNING and not unchanged:
                solver.test_again()
            method.state, solver.closing = method.state._replace(x_f=point), None
        self._accepted = point
        return doubted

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
    def _recording(self) -> Recording:
        return self.selector.recording

    @property
    def _method(self) -> Method:
        assert self.solver.method is not None
        return self.solver.method


def _same_loss(oracle: EngineOracle, a: Point, b: Point) -> bool:
    return abs(a.loss - b.loss) <= LOSS_UNITS * oracle.accuracy * abs(a.loss)


def _check_start(point: Point, reached: bool, may_be_kink: bool) -> None:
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
    if not (point.finite or may_be_kink):
        raise ValueError(
            "The gradient is not finite at the starting point, though the loss is. Start where the loss is "
            "differentiable; the parameters are unchanged."
        )
