"""From a recorded run to an oracle: the fastest engine that reproduces it."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..capture.closure import ClosureRunner
from ..capture.memory import raise_if_out_of_memory
from ..cones import Unsolvable
from ..constraints import same_constraints
from ..hessian.summary import Summary
from ..matrices.layouts import Layouts, as_given
from ..precondition.policy import PreconditionerMemory
from ..protocol import Counts, EngineFailure, Level, Phase, Point, failing_to
from ..structure.discovery import Discovered, discover
from ..structure.maps import LayOut
from ..structure.objective import Objective, Source
from .checks import agrees
from .constrained import BoxOracle
from .kink_route import KinkRoute
from .kinked import ConeOracle
from .memory import EngineMemory, Preferences
from .oracle import Engine, EngineOracle
from .recording import Recording
from .replay import replay_engine
from .rerun import AutogradEngine, GradientEngine, StreamingEngine
from .surrogate import show, surrogate_from

SINGLE_EPS = torch.finfo(torch.float32).eps
CLOSURE_ENGINES = {engine.level: engine for engine in (AutogradEngine, StreamingEngine, GradientEngine)}


@dataclass
class Kept:
    """What a step built. It is not part of the state: the next step could build it again, bit for bit."""

    oracle: EngineOracle | None = None
    closing: Point | None = None  # the closure's own, where that step ended
    key: tuple[object, ...] = ()
    reason: str = ""

    def clear(self) -> None:
        self.oracle = self.closing = None


class EngineSelector:
    """The engines of one step."""

    def __init__(
        self,
        runner: ClosureRunner,
        counts: Counts,
        memory: EngineMemory,
        layouts: Layouts,
        preferences: Preferences,
        kept: Kept | None = None,
    ) -> None:
        self._runner, self._counts, self._memory, self._layouts = runner, counts, memory, layouts
        self._parameters, self._ranks, self._kept = runner.parameters, runner.ranks, kept or Kept()
        self.recording = Recording(runner, counts, memory, preferences)
        self.route = KinkRoute(self.recording, runner, counts, memory)
        self.reused = False  # the engine is the previous step's
        self.reason = memory.reason  # why no faster engine is in use
        self.terms: tuple[str, ...] = ()  # the structure that was found, in words

    @property
    def holds_memory(self) -> bool:
        """Whether a step that ran out of memory held more of it than the closure alone does."""
        return self.recording.holds_memory or not self._layouts.empty

    def go_leaner(self, preferences: Preferences) -> None:
        """Let go of all that was built."""
        self.reused = False
        self.recording.go_leaner(preferences)
        self._kept.clear()
        self.forget_layouts()

    def demote(self, failure: EngineFailure) -> None:
        if isinstance(failure, Unsolvable):
            self._memory.unsolvable = self.recording.signature, failure.reason
        else:
            self._memory.demote(failure)

    def choose(self, opening: Point) -> tuple[EngineOracle, Point] | None:
        """The fastest oracle that reproduces the closure's `opening` point, and its own version of that point.

        None if the gradient there is not finite, and the method for kinks cannot serve.
        """
        chosen = self._choose(opening)
        if self.recording.preferences.lean:
            self.reason = f"this step ran out of memory, so {self.recording.preferences.lean}"
        return chosen

    def raise_if_out_of_memory(self, failure: EngineFailure) -> None:
        """That is no fault of the engine's. Ranks must all do alike, so for them it still rules the engine out."""
        if self._ranks.group is None:
            raise_if_out_of_memory(failure.__cause__)

    def _choose(self, opening: Point) -> tuple[EngineOracle, Point] | None:
        recording = self.recording
        kept, closing = self._kept.oracle, self._kept.closing
        self._kept.clear()
        self.reused = (
            kept is not None and closing is not None and self._kept.key == self._key() and _same_bits(closing, opening)
        ) and not isinstance(kept, ConeOracle)
        self.reused &= same_constraints(
            kept.constraints if isinstance(kept, BoxOracle) else None, recording.constraints
        )
        if (cones := self._cones(opening, kept if self._kept.key == self._key() else None)) is not None:
            return cones
        if not opening.finite:
            return None
        if kept is not None and self.reused:
            self.reason, oracle = self._kept.reason, replace(kept)
            return oracle, oracle.evaluate(opening.x)
        for _ in range(2 * len(Level)):
            level = max(recording.level, Level(self._memory.level), recording.preferences.level)
            self.reason = recording.obstacle if level == recording.level else self._memory.reason
            if level > max(recording.level, self._memory.level):
                self.reason = "it was asked for"
            if level >= Level.AUTOGRAD:
                engine = CLOSURE_ENGINES[level](self._runner)
                return self._oracle(engine, recording.convex and level is Level.STREAMING), opening
            differs = False
            try:
                oracle, point = self._from_tape(level, opening.x)
                if agrees(oracle, point, opening, rounding=recording.rounding):
                    return oracle, point
                failure = EngineFailure(Level(oracle.engine.level + 1), "the tape does not reproduce the closure")
                differs = oracle.engine.level is Level.REPLAY
            except EngineFailure as raised:
                self.raise_if_out_of_memory(raised)
                failure = raised
            reused = not self._ranks.all(not self._layouts.reused, opening.x.device)
            self.forget_layouts()
            if reused:  # the data may have changed in place, and then fresh layouts will do
                continue
            if level is Level.LINEAR and failure.level is Level.REPLAY and self._memory.closed_forms:
                self._memory.closed_forms = False
                continue
            self._memory.demote(failure)
            self._memory.tape_agrees &= not differs
        raise AssertionError("every failure rules out an engine")

    def _cones(self, opening: Point, kept: EngineOracle | None) -> tuple[ConeOracle, Point] | None:
        try:
            found = self.route.served(opening, kept)
        except EngineFailure as failure:
            self.raise_if_out_of_memory(failure)
            self.demote(failure)
            return None
        if found is not None:
            self.terms, self.reason = found[0].model.terms, ""
        return found

    def keep(self, oracle: EngineOracle, closing: Point) -> None:
        """The next step takes this engine over if the closure then gives these same bits. It is checked as ever."""
        if oracle.engine.level < Level.AUTOGRAD and self._ranks.group is None:
            self._kept.oracle = oracle if isinstance(oracle, ConeOracle) else replace(oracle)
            self._kept.closing = closing
            self._kept.key, self._kept.reason = self._key(), self.reason

    def _key(self) -> tuple[object, ...]:
        recording = self.recording
        memory, tensors = self._memory, tuple(map(id, self._parameters.tensors))
        hidden = recording.signature if recording.kinks.suspected else ""  # kinks hide changes from the bits
        engine = recording.preferences, recording.level, recording.accuracy, memory.level, memory.closed_forms
        return *engine, tensors, hidden

    def precondition(self, oracle: EngineOracle, point: Point, memory: PreconditionerMemory) -> None:
        """Give the oracle what is known of the loss's structure.

        A tape that cannot stand in for the closure may still be a good surrogate for its curvature. Not if the
        closure alters the gradient: it may be keeping the steps in a subspace, which a preconditioner would leave.
        """
        recording = self.recording
        if isinstance(oracle, ConeOracle) or (oracle.preconditioning and oracle.preconditioning.memory is memory):
            return
        engine, runner, summary = oracle.engine, self._runner, Summary(recording.preferences.memory_budget)
        source: Source = lambda point, visit: None
        if not (self._memory.consistent and self._memory.tape_agrees):
            summary.usable = False
        elif isinstance(engine, Objective) and recording.preferences.level is not Level.REPLAY:
            with self._counts.profile(Phase.STRUCTURE):
                summary.add(engine, through_closure=False)
            source = lambda point, visit: visit(engine, point)
        elif recording.level is Level.STREAMING:
            summary, source = recording.batches.summary, recording.batches.show
        else:
            surrogate = surrogate_from(
                recording.tape, runner, point.x, self._lay_out, recording.preferences.memory_budget
            )
            if surrogate is not None:
                summary.add(surrogate, through_closure=True)
                self.terms = surrogate.describe()
            source = lambda point, visit: show(surrogate, runner, point.x, visit)
        agreed = summary.agreed(self._ranks, self._parameters)
        oracle.take_structure(agreed, source, memory, point, recording.preferences.precondition)

    @property
    def _lay_out(self) -> LayOut:
        return as_given if self.recording.preferences.lean else self._layouts.get

    def forget_layouts(self) -> None:
        self._layouts.turn(keep=False)

    def _from_tape(self, level: Level, x: Tensor) -> tuple[EngineOracle, Point]:
        recording = self.recording
        built: list[Objective] = []

        def first_point() -> Point:
            with self._runner.randomness.preserved() as drew:
                if level is Level.LINEAR:
                    with (
                        failing_to(Level.REPLAY, "its structure cannot be built"),
                        self._counts.profile(Phase.STRUCTURE),
                    ):
                        budget, closed_forms = recording.preferences.memory_budget, self._memory.closed_forms
                        join = not recording.preferences.lean
                        built.append(
                            discover(recording.tape, self._parameters, x, self._lay_out, budget, join, closed_forms)
                        )
                    self.terms = built[0].describe()
                if not built or built[0].level is not Level.LINEAR:
                    built[:] = [replay_engine(recording.tape, self._parameters)]
                point = built[0].evaluate(x)
                if not built[0].closed_form and drew():
                    raise EngineFailure(Level.AUTOGRAD, "the loss draws random numbers")
            return point

        self._counts.evaluations += 1
        point, engine = self._ranks.point(x, first_point), built[0]
        levels, closed = zip(*self._ranks.gather([engine.level, engine.closed_form], x.device), strict=True)
        engine.level = Level(int(max(levels)))
        if engine.level > level:
            self.reason = "the loss has no structure that can be used"
        return self._oracle(engine, all(closed)), point

    def _oracle(self, engine: Engine, convex: bool) -> EngineOracle:
        recording = self.recording
        runner, parameters = self._runner, self._parameters
        exact = (
            self._ranks.all(isinstance(engine, Discovered) and not engine.convolves, parameters.device)
            if recording.rounding
            else True
        )
        accuracy = recording.accuracy if exact else max(recording.accuracy, recording.rounding)
        kind = EngineOracle if recording.constraints is None else partial(BoxOracle, constraints=recording.constraints)
        return kind(
            engine,
            self._counts,
            eps=max(parameters.eps, min(accuracy, SINGLE_EPS)),
            accuracy=accuracy,
            convex=convex,
            consistent=self._memory.consistent,
            ranks=self._ranks,
            memory_budget=recording.preferences.memory_budget,
            spare=(lambda: runner.spare) if engine.level >= Level.AUTOGRAD else (lambda: math.inf),
            rounded=parameters.rounded,
            kinked=not self._ranks.all(not recording.kinks.suspected, parameters.device),
            gradient_cost=recording.cost,
            from_formulas=engine.level < Level.AUTOGRAD
            and self._ranks.all(not recording.tape.detaches(), parameters.device),
        )


def _same_bits(a: Point, b: Point) -> bool:
    alike = a.loss == b.loss and (a.x.dtype, a.x.device) == (b.x.dtype, b.x.device)
    return alike and torch.equal(a.x, b.x) and torch.equal(a.grad, b.grad)
