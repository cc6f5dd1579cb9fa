"""From a closure to an oracle: run it as written, and take the fastest engine that reproduces it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .checks import agrees
from .closure import ClosureRunner, Run
from .engine import Counts, Engine, EngineFailure, Level, failing_to
from .linear.layouts import Layouts, as_given
from .oracle import EngineOracle
from .preconditioner import PreconditionerMemory, Preconditioning, Source, Visit
from .protocol import Point
from .recorder import Recorder
from .replay import LayOut, SumEngine, linear_engine, replay_engine
from .rerun import AutogradEngine, GradientEngine, StreamingEngine
from .survey import Survey
from .tape import Tape

SINGLE_EPS = torch.finfo(torch.float32).eps
CLOSURE_ENGINES = {engine.level: engine for engine in (AutogradEngine, StreamingEngine, GradientEngine)}


@dataclass
class LadderMemory:
    """What the failures so far have shown. A failed engine is not tried again."""

    level: int = 0
    reason: str = ""
    consistent: bool = True
    guided: bool = True  # the tape's gradient was never seen to differ from the closure's
    mismatches: int = 0  # closing runs in a row that contradicted a tape

    def demote(self, failure: EngineFailure) -> None:
        self.level, self.reason = max(self.level, int(failure.level)), failure.reason
        self.consistent &= failure.consistent


class Preferences(NamedTuple):
    level: Level  # the fastest engine that the user allows
    memory_budget: float
    precondition: bool


class Ladder:
    """The engines of one step."""

    def __init__(
        self, runner: ClosureRunner, counts: Counts, memory: LadderMemory, layouts: Layouts, wishes: Preferences
    ) -> None:
        self._runner, self._counts, self._memory, self._layouts, self._wishes = runner, counts, memory, layouts, wishes
        self._parameters, self._ranks = runner.parameters, runner.ranks
        self.reason = ""  # why no faster engine is in use

    def open(self, x: Tensor) -> Run:
        """Run the closure under the recorder. The run's point is that of all ranks."""
        runner = self._runner
        runner.let_ddp_reduce = not self._memory.consistent
        self._streamed = Survey()
        recorder = Recorder(self._parameters, self._wishes.memory_budget, self._survey_batch(x))
        run = runner.run_everywhere(x, recorder)
        self._tape = recorder.finish()
        level, self._obstacle = self._first_level(run, recorder)
        facts = [level, run.wrote_grad, run.point.edited, recorder.eps, run.skipped, run.reached]
        levels, wrote, edited, eps, skipped, reached = zip(*self._ranks.gather(facts, x.device), strict=True)
        self._level, self._accuracy = Level(int(max(levels))), max(self._parameters.eps, *eps)
        self._spilled = self._level is Level.STREAMING  # on any rank, so that all call their closures alike
        if self._spilled and not recorder.spilled:
            self._survey_batch(x)(self._tape)
        self._obstacle = self._obstacle if level == self._level else "another rank's closure needs this engine"
        runner.may_skip, run.skipped, run.reached = run.skipped, all(skipped), any(reached)
        if any(wrote) and self._memory.consistent:
            self._memory.demote(EngineFailure(Level.FINITE_DIFFERENCES, "the closure writes .grad itself", False))
            runner.let_ddp_reduce = True
        if (any(edited) or (any(wrote) and self._ranks.size > 1)) and runner.spare > 0 and run.point.finite:
            run.point = runner.run_everywhere(run.point.x).point
            run.point.edited = any(edited)
        return run

    def choose(self, opening: Point) -> tuple[EngineOracle, Point]:
        """The fastest oracle that reproduces the closure's `opening` point, and its own version of that point."""
        for _ in range(2 * len(Level)):
            level = max(self._level, Level(self._memory.level), self._wishes.level)
            self.reason = self._obstacle if level == self._level else self._memory.reason
            if level > max(self._level, self._memory.level):
                self.reason = "it was asked for"
            if level >= Level.AUTOGRAD:
                engine = CLOSURE_ENGINES[level](self._runner)
                return self._oracle(engine, False), opening
            differs = False
            try:
                oracle, point = self._from_tape(level, opening.x)
                if agrees(oracle, point, opening):
                    return oracle, point
                failure = EngineFailure(Level(oracle.engine.level + 1), "the tape does not reproduce the closure")
                differs = oracle.engine.level is Level.REPLAY
            except EngineFailure as raised:
                failure = raised
            reused = any(row[0] for row in self._ranks.gather([self._layouts.reused], opening.x.device))
            self.forget_layouts()
            if not reused:  # else the data changed in place, and fresh layouts will do
                self._memory.demote(failure)
                self._memory.guided &= not differs
        raise AssertionError("every failure moves down the ladder")

    def precondition(self, oracle: EngineOracle, x: Tensor, memory: PreconditionerMemory) -> None:
        """Give the oracle a preconditioner, if the loss has linear layers.

        A tape that cannot stand in for the closure may still be a good guide to its curvature. Not if the
        closure alters the gradient: it may be keeping the steps in a subspace, which a preconditioner would leave.
        """
        if not (self._wishes.precondition and self._memory.consistent and self._memory.guided):
            return
        engine, survey = oracle.engine, self._streamed if self._spilled else Survey()
        source: Source = self._batches
        if isinstance(engine, SumEngine):
            survey.add(engine, through_closure=False)
            source = lambda point, visit: visit(engine, point)
        elif not self._spilled:
            guide = self._guide(self._tape, x, self._layouts.get)
            if guide is not None:
                survey.add(guide, through_closure=True)
                source = lambda point, visit: self._show(guide, point.x, visit)
        agreed = survey.agreed(self._ranks, self._parameters)
        if agreed is not None:
            oracle.preconditioning = Preconditioning(agreed, source, memory, self._ranks, oracle.convex, oracle.eps)

    def forget_layouts(self) -> None:
        self._layouts.turn(keep=False)

    def _first_level(self, run: Run, recorder: Recorder) -> tuple[Level, str]:
        if recorder.spilled:
            return Level.STREAMING, "the batches do not fit in memory_budget"
        if run.point.edited:
            return Level.AUTOGRAD, "the closure changes the parameters"
        obstacle = recorder.doubt or self._tape.gap()
        return (Level.AUTOGRAD, obstacle) if obstacle else (Level.LINEAR, "")

    def _from_tape(self, level: Level, x: Tensor) -> tuple[EngineOracle, Point]:
        built: list[SumEngine] = []

        def first_point() -> Point:
            with self._runner.randomness.preserved() as drew:
                if level is Level.LINEAR:
                    with failing_to(Level.REPLAY, "the tape's linear layers cannot be laid out"):
                        built.append(linear_engine(self._tape, self._parameters, x, self._layouts.get))
                if not built or built[0].level is not Level.LINEAR:
                    built[:] = [replay_engine(self._tape, self._parameters)]
                point = built[0].evaluate(x)
                if not built[0].closed_form and drew():
                    raise EngineFailure(Level.AUTOGRAD, "the loss draws random numbers")
            return point

        self._counts.evaluations += 1
        point, engine = self._ranks.point(x, first_point), built[0]
        levels, closed = zip(*self._ranks.gather([engine.level, engine.closed_form], x.device), strict=True)
        engine.level = Level(int(max(levels)))
        if engine.level > level:
            self.reason = "no constant matrix meets a parameter"
        return self._oracle(engine, all(closed)), point

    def _oracle(self, engine: Engine, convex: bool) -> EngineOracle:
        runner, parameters = self._runner, self._parameters
        return EngineOracle(
            engine,
            self._counts,
            eps=max(parameters.eps, min(self._accuracy, SINGLE_EPS)),
            accuracy=self._accuracy,
            convex=convex,
            consistent=self._memory.consistent,
            ranks=self._ranks,
            memory_budget=self._wishes.memory_budget,
            spare=(lambda: runner.spare) if engine.level >= Level.AUTOGRAD else (lambda: math.inf),
            rounded=parameters.rounded,
        )

    def _guide(self, tape: Tape, x: Tensor, lay_out: LayOut) -> SumEngine | None:
        with contextlib.suppress(EngineFailure), failing_to(Level.AUTOGRAD, "no guide"), torch.no_grad():
            return None if tape.gap() else linear_engine(tape, self._parameters, x, lay_out)
        return None

    def _survey_batch(self, x: Tensor) -> Callable[[Tape], None]:
        def survey(tape: Tape) -> None:
            guide = self._guide(tape, x, as_given) if self._wishes.precondition else None
            if guide is not None:
                self._streamed.add(guide, through_closure=True)

        return survey

    def _batches(self, point: Point, visit: Visit) -> None:
        """One run of the closure, with each batch's tape shown and then dropped."""

        def show(tape: Tape) -> None:
            guide = self._guide(tape, point.x, as_given)
            if guide is not None:
                self._show(guide, point.x, visit)

        recorder = Recorder(self._parameters, 0, show)
        self._runner.run(point.x, recorder)
        show(recorder.finish())

    def _show(self, guide: SumEngine, x: Tensor, visit: Visit) -> None:
        """A guide that fails only makes the preconditioner worse."""
        with contextlib.suppress(EngineFailure), torch.no_grad(), self._runner.randomness.preserved():
            visit(guide, guide.evaluate(x))
