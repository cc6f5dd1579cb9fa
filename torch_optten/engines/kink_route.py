"""Which method a loss with kinks goes to: their own, the smooth one for as long as it gets on, or L-BFGS steps."""

from typing import Any

from torch import Tensor

from ..capture.closure import ClosureRunner
from ..cones import Unsolvable
from ..constraints import Constraints, same_constraints
from ..protocol import Counts, Level, Phase, Point
from .checks import agrees
from .cone_selection import find_cones
from .kinked import ConeOracle
from .memory import EngineMemory
from .oracle import EngineOracle
from .recording import Recording


class KinkRoute:
    def __init__(self, recording: Recording, runner: ClosureRunner, counts: Counts, memory: EngineMemory) -> None:
        self._recording, self._runner, self._counts, self._memory = recording, runner, counts, memory
        self._parameters, self._ranks = runner.parameters, runner.ranks
        self._served = False  # the kinks have their own method
        self._waits = False  # they will have, if the smooth method stalls

    @property
    def unhandled_kinks(self) -> tuple[str, ...]:
        """In words."""
        recording = self._recording
        signature, reason = self._memory.unsolvable
        if self._served:
            return ()
        if recording.kinks.exposed and recording.level is Level.STREAMING:
            reason = "it takes no streamed batches, so memory_budget must hold them all"
        elif not (reason and recording.kinks.exposed and signature == recording.signature):
            reason = ""
        return (f"The method for kinks cannot serve this loss: {reason}.",) * bool(reason) + recording.kinks.others

    @property
    def is_rough(self) -> bool:
        """Whether the loss has kinks that only quasi-Newton steps can serve."""
        recording = self._recording
        if not recording.may_constrain or self._served or self._waits or recording.constraints is not None:
            return False
        stalled = bool(self._memory.stalled_on) and self._memory.stalled_on == recording.signature
        return not self._ranks.all(not (recording.kinks.rough or stalled), self._parameters.device)

    def has_recognised_kinks(self, x: Tensor) -> bool:
        """Other than an L1 penalty, on any rank."""
        if self._recording.level is not Level.LINEAR or self._ranks.all(not self._recording.kinks.exposed, x.device):
            return False
        try:
            return self._cone_oracle(x, None, may_wait=False) is not None
        except Unsolvable:
            return True

    def give_up_smoothness(self) -> bool:
        """After a stall. Returns whether another method is then left to try."""
        recording = self._recording
        may_change = recording.may_constrain and not self._served
        if not may_change or self._ranks.all(not recording.kinks.exposed, self._parameters.device):
            return False
        before = self.is_rough
        self._memory.stalled_on = recording.signature
        return self._waits or self.is_rough != before

    def served(self, opening: Point, kept: EngineOracle | None) -> tuple[ConeOracle, Point] | None:
        """The oracle for kinks, if there are any and it reproduces the closure's loss. Failures are raised."""
        recording = self._recording
        memory, ranks, x, self._served, self._waits = self._memory, self._ranks, opening.x, False, False
        preferences = recording.preferences
        whole = max(recording.level, memory.level, preferences.level) == Level.LINEAR and not preferences.lean
        usable = recording.may_constrain and whole and memory.consistent
        if not usable or ranks.all(not recording.kinks.exposed, x.device):
            return None
        if ranks.all(memory.unsolvable[0] == recording.signature, x.device):
            return None
        constraints = recording.box and Constraints(recording.box, None)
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
        if not agrees(oracle, point, opening, rounding=recording.rounding):
            raise Unsolvable("the tape does not reproduce the closure")
        self._served = True
        return oracle, point

    def _cone_oracle(self, x: Tensor, constraints: Constraints | None, may_wait: bool) -> ConeOracle | None:
        recording = self._recording
        parameters, ranks, budget = self._parameters, self._ranks, recording.preferences.memory_budget
        with self._runner.randomness.preserved(), self._counts.profile(Phase.STRUCTURE):
            found = find_cones(recording.tape, parameters, x, recording.box, ranks, budget)
        if found is None:
            return None
        if may_wait and found.can_wait and not ranks.all(self._memory.stalled_on == recording.signature, x.device):
            self._waits = True
            return None
        general: dict[str, Any] = dict(eps=parameters.eps, accuracy=recording.accuracy, convex=True, from_formulas=True)
        general.update(ranks=ranks, memory_budget=budget, rounded=parameters.rounded)
        own: dict[str, Any] = dict(model=found.model, hessian=found.hessian, closed_form=found.closed_form)
        own.update(parameters=parameters, constraints=constraints, signature=recording.signature)
        return ConeOracle(found.loss, self._counts, **general, **own)
