"""A run of the closure under the recorder: its tape, clamps and kinks, and the fastest engine that it allows."""

import torch
from torch import Tensor

from ..capture.clamps import read_clamps
from ..capture.closure import ClosureRunner, Run
from ..capture.recorder import Recorder
from ..capture.signature import signature
from ..capture.tape import Tape
from ..constraints import Box, Constraints
from ..matrices.precision import convolution_eps, product_eps
from ..protocol import Counts, EngineFailure, Level, Phase
from ..ranks import distributed
from ..structure.kinks.suspects import Kinks, find_kinks
from .memory import EngineMemory, Preferences
from .surrogate import Batches

MOVE_CALLS = 4  # that must be spare for the opening run to be repeated on the data's device


class Recording:
    """That of one step. All but its `box` describes the latest run that was `open`ed."""

    def __init__(self, runner: ClosureRunner, counts: Counts, memory: EngineMemory, preferences: Preferences) -> None:
        self._runner, self._counts, self._memory, self.preferences = runner, counts, memory, preferences
        self._parameters, self._ranks = runner.parameters, runner.ranks
        self.kinks = Kinks()
        self.box: Box | None = None  # the user's bounds, and those that the closure's clamps amount to
        self.may_constrain = False  # the optimizer has a method for bounds and L1
        self.rounding = 0.0  # of the closure's convolutions, which an engine's own products need not share
        self._recorder: Recorder | None = None  # of a run that has not ended
        self._opened = False
        self._signature = ""

    @property
    def holds_memory(self) -> bool:
        return self._opened or (self._recorder is not None and self._recorder.holds_batches)

    def go_leaner(self, preferences: Preferences) -> None:
        self.preferences, self._recorder = preferences, None
        self.tape, self.batches = Tape([], []), Batches(self._runner, self._parameters.zeros()[:0], 0)

    @property
    def signature(self) -> str:
        self._signature = self._signature or signature(self.tape, self.batches.signature)
        return self._signature

    @property
    def tape_is_whole(self) -> bool:
        """Whether the signature tells all that the loss and the gradient depend on."""
        memory = self._memory
        altered = self._runner.randomness.drawn or not (memory.tape_agrees and memory.consistent)
        return self.level is Level.LINEAR and not altered

    @property
    def constraints(self) -> Constraints | None:
        """The weights of a penalty say nothing of a gradient that was edited."""
        l1 = self.kinks.l1 if self._memory.consistent else None
        return Constraints(self.box, l1) if self.may_constrain and (self.box or l1 is not None) else None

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
        level, self.obstacle = self._first_level(run, recorder)
        coarsest = max(recorder.eps, product_eps(x))
        rounding = max((convolution_eps(*kind) for kind in recorder.convolutions.values()), default=0.0)
        facts = [level, run.wrote_grad, run.point.edited, coarsest, run.skipped, run.reached, run.hooked, recorder.cost]
        table = self._ranks.gather([*facts, rounding, self.preferences.signature], x.device)
        levels, wrote, edited, eps, skipped, reached, hooked, costs, roundings, signatures = zip(*table, strict=True)
        if len(set(signatures)) > 1:
            raise ValueError(
                "The ranks' optimizers have different options. They must decide alike, so give them the same."
            )
        self.level, self.accuracy = Level(int(max(levels))), max(self._parameters.eps, *eps)
        self.obstacle = self.obstacle if level == self.level else "another rank's closure needs this engine"
        self.convex, self.cost, self.rounding = False, max(costs), max(roundings)
        if self.level is Level.STREAMING:  # on any rank, so that all call their closures alike
            if not recorder.spilled:
                self.batches.add(self.tape)
            grad = self._parameters.read_grad()
            known = not recorder.doubt and self.batches.prove_convex(grad, max(self.accuracy, self.rounding))
            self.convex = self._ranks.all(known, x.device) and not any(edited) and not any(hooked)
        self._find_kinks(x, recorder.spilled or self.level is Level.STREAMING)
        runner.may_skip, run.skipped, run.reached = run.skipped, all(skipped), any(reached)
        self._heed(any(wrote), any(hooked))
        if (any(edited) or (any(wrote) and self._ranks.size > 1)) and runner.spare > 0 and run.point.finite:
            run.point = runner.run_everywhere(run.point.x).point
            run.point.edited = any(edited)
        return run

    def alters_gradient(self, run: Run) -> bool:
        """Whether a later run, on any rank, shows a hook or a write of .grad that no tape has. It rules them out."""
        wrote, hooked = map(
            any, zip(*self._ranks.gather([run.wrote_grad, run.hooked], run.point.x.device), strict=True)
        )
        self._heed(wrote, hooked)
        return wrote or hooked

    def _record(self, x: Tensor, first: bool) -> tuple[Run, Recorder]:
        """The first run of a step may show that the data is on another device. The work then goes there."""
        runner, parameters, preferences = self._runner, self._parameters, self.preferences
        self.batches = Batches(runner, x, preferences.memory_budget)
        one_batch = preferences.lean and preferences.level >= Level.STREAMING
        recorder = self._recorder = Recorder(
            parameters, 0 if one_batch else preferences.memory_budget, self.batches.add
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
        self.tape, self._signature = recorder.finish(), ""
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

    def _first_level(self, run: Run, recorder: Recorder) -> tuple[Level, str]:
        if recorder.spilled:
            return Level.STREAMING, "the batches do not fit in memory_budget"
        if run.point.edited:
            return Level.AUTOGRAD, "the closure changes the parameters"
        obstacle = recorder.doubt or self.tape.gap()
        return (Level.AUTOGRAD, obstacle) if obstacle else (Level.LINEAR, "")

    def _find_kinks(self, x: Tensor, in_batches: bool) -> None:
        """The L1 penalty is the mean of the ranks'."""
        self.kinks = self.batches.kinks
        if not in_batches:
            with self._runner.randomness.preserved(), self._counts.profile(Phase.STRUCTURE):
                self.kinks = find_kinks(self.tape, self._parameters, x, self.preferences.memory_budget)
        if not self._ranks.all(self.kinks.l1 is None, x.device):
            own = torch.zeros_like(x) if self.kinks.l1 is None else self.kinks.l1
            self.kinks = self.kinks._replace(l1=self._ranks.mean(lambda: own, len(x), x.device))

    def _heed(self, wrote_grad: bool, hooked: bool) -> None:
        if hooked and self._memory.tape_agrees:
            self._memory.demote(EngineFailure(Level.AUTOGRAD, "a hook masks the gradient"))
            self._memory.tape_agrees = False
        if wrote_grad and self._memory.consistent:
            self._memory.demote(EngineFailure(Level.FINITE_DIFFERENCES, "the closure writes .grad itself", False))
            self._runner.let_ddp_reduce = True
