"""From a closure to an oracle: run it as written, and take the fastest engine that reproduces it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..capture.clamps import read_clamps
from ..capture.closure import ClosureRunner, Run
from ..capture.memory import raise_if_out_of_memory
from ..capture.recorder import Recorder
from ..capture.signature import signature
from ..capture.tape import Tape
from ..cones import Unsolvable
from ..constraints import Box, Constraints, same_constraints
from ..hessian.summary import Summary
from ..matrices.layouts import Layouts, as_given
from ..matrices.precision import convolution_eps, product_eps
from ..precondition.policy import PreconditionerMemory
from ..protocol import Counts, EngineFailure, Level, Phase, Point, failing_to
from ..ranks import distributed
from ..structure.discovery import Discovered, discover
from ..structure.kinks.suspects import Kinks, find_kinks
from ..structure.maps import LayOut
from ..structure.objective import Objective, Source
from .checks import agrees
from .cone_selection import find_cones
from .constrained import BoxOracle
from .kinked import ConeOracle
from .oracle import Engine, EngineOracle
from .replay import replay_engine
from .rerun import AutogradEngine, GradientEngine, StreamingEngine
from .surrogate import Batches, show, surrogate_from

SINGLE_EPS = torch.finfo(torch.float32).eps
MOVE_CALLS = 4  # that must be spare for the opening run to be repeated on the data's device
CLOSURE_ENGINES = {engine.level: engine for engine in (AutogradEngine, StreamingEngine, GradientEngine)}


@dataclass
class EngineMemory:
    """What the failures so far have shown. A failed engine is not tried again."""

    level: int = 0
    reason: str = ""
    consistent: bool = True
    tape_agrees: bool = True  # the tape's gradient was never seen to differ from the closure's
    closed_forms: bool = True  # none was seen to differ from its spelling, as where torch clamps a logarithm
    mismatches: int = 0  # closing runs in a row that contradicted a tape
    device: str = ""  # where the work is done, if that is beside the data and not beside the parameters
    signature: str = ""  # of the tape that earned the verdict, if one was taken
    unsolvable: tuple[str, str] = ("", "")  # the signature of a tape whose kinks could not be served, and why
    stalled_on: str = ""  # the signature of one whose kinks were taken for smooth in vain

    def demote(self, failure: EngineFailure) -> None:
        self.level, self.reason = max(self.level, int(failure.level)), failure.reason
        self.consistent &= failure.consistent


class Preferences(NamedTuple):
    level: Level  # the fastest engine that the user allows
    memory_budget: float
    precondition: bool
    signature: int = 0  # of all the options, which must be the same on every rank
    lean: str = ""  # what is given up, in words, because the step ran out of memory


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
        self._preferences, self._kept = preferences, kept or Kept()
        self.reused = False  # the engine is the previous step's
        self._parameters, self._ranks = runner.parameters, runner.ranks
        self.reason = memory.reason  # why no faster engine is in use
        self.terms: tuple[str, ...] = ()  # the structure that was found, in words
        self.kinks = Kinks()
        self.box: Box | None = None  # the user's bounds, and those that the closure's clamps amount to
        self.may_constrain = False  # the optimizer has a method for bounds and L1
        self.rounding = 0.0  # of the closure's convolutions, which an engine's own products need not share
        self._recorder: Recorder | None = None  # of a run that has not ended
        self._opened = False
        self._signature = ""
        self._served = False  # the kinks have their own method
        self._waits = False  # they will have, if the smooth method stalls

    @property
    def holds_memory(self) -> bool:
        """Whether a step that ran out of memory held more of it than the closure alone does."""
        return self._opened or not self._layouts.empty or (self._recorder is not None and self._recorder.holds_batches)

    def go_leaner(self, preferences: Preferences) -> None:
        """Let go of all that was built."""
        self._preferences, self._recorder, self.reused = preferences, None, False
        self._tape, self._batches = Tape([], []), Batches(self._runner, self._parameters.zeros()[:0], 0)
        self._kept.clear()
        self.forget_layouts()

    @property
    def signature(self) -> str:
        """Of the latest recorded run."""
        self._signature = self._signature or signature(self._tape, self._batches.signature)
        return self._signature

    @property
    def tape_is_whole(self) -> bool:
        """Whether the signature tells all that the loss and the gradient depend on."""
        memory = self._memory
        altered = self._runner.randomness.drawn or not (memory.tape_agrees and memory.consistent)
        return self._level is Level.LINEAR and not altered

    @property
    def constraints(self) -> Constraints | None:
        """Those of the latest recorded run. The weights of a penalty say nothing of a gradient that was edited."""
        l1 = self.kinks.l1 if self._memory.consistent else None
        return Constraints(self.box, l1) if self.may_constrain and (self.box or l1 is not None) else None

    @property
    def unhandled_kinks(self) -> tuple[str, ...]:
        """In words."""
        signature, reason = self._memory.unsolvable
        if self._served:
            return ()
        if self.kinks.exposed and self._level is Level.STREAMING:
            reason = "it takes no streamed batches, so memory_budget must hold them all"
        elif not (reason and self.kinks.exposed and signature == self.signature):
            reason = ""
        return (f"The method for kinks cannot serve this loss: {reason}.",) * bool(reason) + self.kinks.others

    def demote(self, failure: EngineFailure) -> None:
        if isinstance(failure, Unsolvable):
            self._memory.unsolvable = self.signature, failure.reason
        else:
            self._memory.demote(failure)

    @property
    def is_rough(self) -> bool:
        """Whether the loss has kinks that only quasi-Newton steps can serve."""
        if not self.may_constrain or self._served or self._waits or self.constraints is not None:
            return False
        stalled = bool(self._memory.stalled_on) and self._memory.stalled_on == self.signature
        return not self._ranks.all(not (self.kinks.rough or stalled), self._parameters.device)

    def has_recognised_kinks(self, x: Tensor) -> bool:
        """Other than an L1 penalty, on any rank."""
        if self._level is not Level.LINEAR or self._ranks.all(not self.kinks.exposed, x.device):
            return False
        try:
            return self._cone_oracle(x, None, may_wait=False) is not None
        except Unsolvable:
            return True

    def give_up_smoothness(self) -> bool:
        """After a stall. Returns whether another method is then left to try."""
        if not self.may_constrain or self._served or self._ranks.all(not self.kinks.exposed, self._parameters.device):
            return False
        before = self.is_rough
        self._memory.stalled_on = self.signature
        return self._waits or self.is_rough != before

    def open(self, x: Tensor, may_move: bool = True) -> Run:
        """Run the closure under the recorder. The run's point is that of all ranks, and lies within its clamps."""
        runner = self._runner
        runner.let_ddp_reduce = not self._memory.consistent
        run, recorder = self._record(x, first=not self._opened)
        x = x.to(self._parameters.device)
        clamped = self._read_clamps(recorder, x)
        if clamped and may_move and runner.spare > 0 and self.box and (inside := self.box.project(x)) is not x:
            return self.open(inside, may_move=False)
        if recorder.edits_in_place and not clamped:
            recorder.doubt = "the closure changes the parameters in place"
        level, self._obstacle = self._first_level(run, recorder)
        coarsest = max(recorder.eps, product_eps(x))
        rounding = max((convolution_eps(*kind) for kind in recorder.convolutions.values()), default=0.0)
        facts = [level, run.wrote_grad, run.point.edited, coarsest, run.skipped, run.reached, run.hooked, recorder.cost]
        table = self._ranks.gather([*facts, rounding, self._preferences.signature], x.device)
        levels, wrote, edited, eps, skipped, reached, hooked, costs, roundings, signatures = zip(*table, strict=True)
        if len(set(signatures)) > 1:
            raise ValueError(
                "The ranks' optimizers have different options. They must decide alike, so give them the same."
            )
        self._level, self._accuracy = Level(int(max(levels))), max(self._parameters.eps, *eps)
        self._obstacle = self._obstacle if level == self._level else "another rank's closure needs this engine"
        self._convex, self._cost, self.rounding = False, max(costs), max(roundings)
        if self._level is Level.STREAMING:  # on any rank, so that all call their closures alike
            if not recorder.spilled:
                self._batches.add(self._tape)
            grad = self._parameters.read_grad()
            known = not recorder.doubt and self._batches.prove_convex(grad, max(self._accuracy, self.rounding))
            self._convex = self._ranks.all(known, x.device) and not any(edited) and not any(hooked)
        self._find_kinks(x, recorder.spilled or self._level is Level.STREAMING)
        runner.may_skip, run.skipped, run.reached = run.skipped, all(skipped), any(reached)
        self._heed(any(wrote), any(hooked))
        if (any(edited) or (any(wrote) and self._ranks.size > 1)) and runner.spare > 0 and run.point.finite:
            run.point = runner.run_everywhere(run.point.x).point
            run.point.edited = any(edited)
        return run

    def _record(self, x: Tensor, first: bool) -> tuple[Run, Recorder]:
        """The first run of a step may show that the data is on another device. The work then goes there."""
        runner, parameters, preferences = self._runner, self._parameters, self._preferences
        self._batches = Batches(runner, x, preferences.memory_budget)
        one_batch = preferences.lean and preferences.level >= Level.STREAMING
        recorder = self._recorder = Recorder(
            parameters, 0 if one_batch else preferences.memory_budget, self._batches.add
        )
        recorder.may_move = first and runner.spare > MOVE_CALLS and not distributed()
        recorder.copy_budget = preferences.memory_budget
        run = runner.run_everywhere(x, recorder)
        self._recorder, self._opened = None, True
        if recorder.wants_to_move:
            runner.work_on(device := recorder.device)
            self._memory.device = str(device) if parameters.offloaded else ""
            self.box = self.box and Box(self.box.low.to(device), self.box.high.to(device))
            return self._record(x.to(device), first=False)
        self._tape, self._signature = recorder.finish(), ""
        return run, recorder

    def _read_clamps(self, recorder: Recorder, x: Tensor) -> bool:
        """Whether the closure's edits of the parameters are bounds, and the same on every rank. They join the box."""
        if not self.may_constrain or self._ranks.all(not recorder.edits, x.device):
            return False
        with self._runner.randomness.preserved():
            clamps = read_clamps(recorder.edits, self._parameters)
        box = clamps and clamps.within(self.box)
        if not (self._ranks.all(box is not None and bool((box.low <= box.high).all()), x.device) and box):
            return False
        self._ranks.mean(lambda: x[:0], 0, x.device, same=torch.cat(box))
        self.box = box
        return True

    def _find_kinks(self, x: Tensor, in_batches: bool) -> None:
        """The L1 penalty is the mean of the ranks'."""
        self.kinks = self._batches.kinks
        if not in_batches:
            with self._runner.randomness.preserved(), self._counts.profile(Phase.STRUCTURE):
                self.kinks = find_kinks(self._tape, self._parameters, x, self._preferences.memory_budget)
        if not self._ranks.all(self.kinks.l1 is None, x.device):
            own = torch.zeros_like(x) if self.kinks.l1 is None else self.kinks.l1
            self.kinks = self.kinks._replace(l1=self._ranks.mean(lambda: own, len(x), x.device))

    def alters_gradient(self, run: Run) -> bool:
        """Whether a later run, on any rank, shows a hook or a write of .grad that no tape has. It rules them out."""
        wrote, hooked = map(
            any, zip(*self._ranks.gather([run.wrote_grad, run.hooked], run.point.x.device), strict=True)
        )
        self._heed(wrote, hooked)
        return wrote or hooked

    def _heed(self, wrote_grad: bool, hooked: bool) -> None:
        if hooked and self._memory.tape_agrees:
            self._memory.demote(EngineFailure(Level.AUTOGRAD, "a hook masks the gradient"))
            self._memory.tape_agrees = False
        if wrote_grad and self._memory.consistent:
            self._memory.demote(EngineFailure(Level.FINITE_DIFFERENCES, "the closure writes .grad itself", False))
            self._runner.let_ddp_reduce = True

    def choose(self, opening: Point) -> tuple[EngineOracle, Point] | None:
        """The fastest oracle that reproduces the closure's `opening` point, and its own version of that point.

        None if the gradient there is not finite, and the method for kinks cannot serve.
        """
        chosen = self._choose(opening)
        if self._preferences.lean:
            self.reason = f"this step ran out of memory, so {self._preferences.lean}"
        return chosen

    def raise_if_out_of_memory(self, failure: EngineFailure) -> None:
        """That is no fault of the engine's. Ranks must all do alike, so for them it still rules the engine out."""
        if self._ranks.group is None:
            raise_if_out_of_memory(failure.__cause__)

    def _choose(self, opening: Point) -> tuple[EngineOracle, Point] | None:
        kept, closing = self._kept.oracle, self._kept.closing
        self._kept.clear()
        self.reused = (
            kept is not None and closing is not None and self._kept.key == self._key() and _same_bits(closing, opening)
        ) and not isinstance(kept, ConeOracle)
        self.reused &= same_constraints(kept.constraints if isinstance(kept, BoxOracle) else None, self.constraints)
        if (cones := self._cones(opening, kept if self._kept.key == self._key() else None)) is not None:
            return cones
        if not opening.finite:
            return None
        if kept is not None and self.reused:
            self.reason, oracle = self._kept.reason, replace(kept)
            return oracle, oracle.evaluate(opening.x)
        for _ in range(2 * len(Level)):
            level = max(self._level, Level(self._memory.level), self._preferences.level)
            self.reason = self._obstacle if level == self._level else self._memory.reason
            if level > max(self._level, self._memory.level):
                self.reason = "it was asked for"
            if level >= Level.AUTOGRAD:
                engine = CLOSURE_ENGINES[level](self._runner)
                return self._oracle(engine, self._convex and level is Level.STREAMING), opening
            differs = False
            try:
                oracle, point = self._from_tape(level, opening.x)
                if agrees(oracle, point, opening, rounding=self.rounding):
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
        """The oracle for kinks, if there are any and it reproduces the closure's loss."""
        memory, ranks, x, self._served, self._waits = self._memory, self._ranks, opening.x, False, False
        whole = max(self._level, memory.level, self._preferences.level) == Level.LINEAR and not self._preferences.lean
        if not (self.may_constrain and whole and memory.consistent) or ranks.all(not self.kinks.exposed, x.device):
            return None
        if ranks.all(memory.unsolvable[0] == self.signature, x.device):
            return None
        constraints = self.box and Constraints(self.box, None)
        try:
            if isinstance(kept, ConeOracle) and same_constraints(kept.constraints, constraints):
                oracle: ConeOracle | None = kept
            else:
                oracle = self._cone_oracle(x, constraints, may_wait=opening.finite)
            if oracle is None:
                return None
            with self._runner.randomness.preserved() as drew:
                point = Point.at(x, oracle.evaluate(x).loss, opening.grad.nan_to_num(0.0, 0.0, 0.0))
                if not ranks.all(not drew(), x.device):
                    raise Unsolvable("the loss draws random numbers")
            if not agrees(oracle, point, opening, rounding=self.rounding):
                raise Unsolvable("the tape does not reproduce the closure")
        except EngineFailure as failure:
            self.raise_if_out_of_memory(failure)
            self.demote(failure)
            return None
        self.terms, self.reason, self._served = oracle.model.terms, "", True
        return oracle, point

    def _cone_oracle(self, x: Tensor, constraints: Constraints | None, may_wait: bool) -> ConeOracle | None:
        parameters, ranks, budget = self._parameters, self._ranks, self._preferences.memory_budget
        with self._runner.randomness.preserved(), self._counts.profile(Phase.STRUCTURE):
            found = find_cones(self._tape, parameters, x, self.box, ranks, budget)
        if found is None:
            return None
        if may_wait and found.can_wait and not ranks.all(self._memory.stalled_on == self.signature, x.device):
            self._waits = True
            return None
        general: dict[str, Any] = dict(eps=parameters.eps, accuracy=self._accuracy, convex=True, from_formulas=True)
        general.update(ranks=ranks, memory_budget=budget, rounded=parameters.rounded)
        own: dict[str, Any] = dict(model=found.model, hessian=found.hessian, closed_form=found.closed_form)
        own.update(parameters=parameters, constraints=constraints, signature=self.signature)
        return ConeOracle(found.loss, self._counts, **general, **own)

    def keep(self, oracle: EngineOracle, closing: Point) -> None:
        """The next step takes this engine over if the closure then gives these same bits. It is checked as ever."""
        if oracle.engine.level < Level.AUTOGRAD and self._ranks.group is None:
            self._kept.oracle, self._kept.closing = oracle if self._served else replace(oracle), closing
            self._kept.key, self._kept.reason = self._key(), self.reason

    def _key(self) -> tuple[object, ...]:
        memory, tensors = self._memory, tuple(map(id, self._parameters.tensors))
        hidden = self.signature if self.kinks.suspected else ""  # at a kink, another function may give the same bits
        return self._preferences, self._level, self._accuracy, memory.level, memory.closed_forms, tensors, hidden

    def precondition(self, oracle: EngineOracle, point: Point, memory: PreconditionerMemory) -> None:
        """Give the oracle what is known of the loss's structure.

        A tape that cannot stand in for the closure may still be a good surrogate for its curvature. Not if the
        closure alters the gradient: it may be keeping the steps in a subspace, which a preconditioner would leave.
        """
        if isinstance(oracle, ConeOracle) or (oracle.preconditioning and oracle.preconditioning.memory is memory):
            return
        engine, runner, summary = oracle.engine, self._runner, Summary(self._preferences.memory_budget)
        source: Source = lambda point, visit: None
        if not (self._memory.consistent and self._memory.tape_agrees):
            summary.usable = False
        elif isinstance(engine, Objective) and self._preferences.level is not Level.REPLAY:
            with self._counts.profile(Phase.STRUCTURE):
                summary.add(engine, through_closure=False)
            source = lambda point, visit: visit(engine, point)
        elif self._level is Level.STREAMING:
            summary, source = self._batches.summary, self._batches.show
        else:
            surrogate = surrogate_from(self._tape, runner, point.x, self._lay_out, self._preferences.memory_budget)
            if surrogate is not None:
                summary.add(surrogate, through_closure=True)
                self.terms = surrogate.describe()
            source = lambda point, visit: show(surrogate, runner, point.x, visit)
        agreed = summary.agreed(self._ranks, self._parameters)
        oracle.take_structure(agreed, source, memory, point, self._preferences.precondition)

    @property
    def tape(self) -> Tape:
        """Of the latest recorded run."""
        return self._tape

    @property
    def _lay_out(self) -> LayOut:
        return as_given if self._preferences.lean else self._layouts.get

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
        built: list[Objective] = []

        def first_point() -> Point:
            with self._runner.randomness.preserved() as drew:
                if level is Level.LINEAR:
                    with (
                        failing_to(Level.REPLAY, "its structure cannot be built"),
                        self._counts.profile(Phase.STRUCTURE),
                    ):
                        budget, closed_forms = self._preferences.memory_budget, self._memory.closed_forms
                        join = not self._preferences.lean
                        built.append(
                            discover(self._tape, self._parameters, x, self._lay_out, budget, join, closed_forms)
                        )
                    self.terms = built[0].describe()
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
            self.reason = "the loss has no structure that can be used"
        return self._oracle(engine, all(closed)), point

    def _oracle(self, engine: Engine, convex: bool) -> EngineOracle:
        runner, parameters = self._runner, self._parameters
        exact = (
            self._ranks.all(isinstance(engine, Discovered) and not engine.convolves, parameters.device)
            if self.rounding
            else True
        )
        accuracy = self._accuracy if exact else max(self._accuracy, self.rounding)
        kind = EngineOracle if self.constraints is None else partial(BoxOracle, constraints=self.constraints)
        return kind(
            engine,
            self._counts,
            eps=max(parameters.eps, min(accuracy, SINGLE_EPS)),
            accuracy=accuracy,
            convex=convex,
            consistent=self._memory.consistent,
            ranks=self._ranks,
            memory_budget=self._preferences.memory_budget,
            spare=(lambda: runner.spare) if engine.level >= Level.AUTOGRAD else (lambda: math.inf),
            rounded=parameters.rounded,
            kinked=not self._ranks.all(not self.kinks.suspected, parameters.device),
            gradient_cost=self._cost,
            from_formulas=engine.level < Level.AUTOGRAD
            and self._ranks.all(not self._tape.detaches(), parameters.device),
        )


def _same_bits(a: Point, b: Point) -> bool:
    alike = a.loss == b.loss and (a.x.dtype, a.x.device) == (b.x.dtype, b.x.device)
    return alike and torch.equal(a.x, b.x) and torch.equal(a.grad, b.grad)
