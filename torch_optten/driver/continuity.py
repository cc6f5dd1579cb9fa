"""What a step takes over from the one before: its verdict, or its sequence, if the closure is the same function."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ..capture.closure import ClosureRunner, Run
from ..constraints import Constraints, same_constraints
from ..engines.checks import agrees, tolerance
from ..engines.kinked import ConeOracle
from ..engines.memory import EngineMemory
from ..engines.oracle import EngineOracle
from ..engines.recording import Recording
from ..methods.base import Method, Settings, Status
from ..methods.kinks.method import PrimalDualMethod
from ..protocol import Point
from ..ranks import distributed
from .solver import Closing, Solver

LEAST_CALLS_TAPE = 2  # the opening and the closing run
LEAST_CALLS_OTHERWISE = 4  # and one for a product, one for a trial point


@dataclass
class Continuity:
    solver: Solver
    settings: Settings
    runner: ClosureRunner
    recording: Recording
    memory: EngineMemory
    same_parameters: bool  # as in the previous step
    idle: bool = False  # the verdict of an earlier step stands
    noisy: bool = False  # at its point, the closure gave nearly the same loss, but not the same bits

    def is_likely_idle(self, start: Tensor) -> bool:
        """If the step is not idle after all, that costs one more call of the closure.

        A run with an L1 penalty is always watched: on the zeros, a new weight changes neither loss nor gradient.
        """
        closing = self.solver.closing
        if closing is None or not closing.plain or self.solver.changing or distributed():
            return False
        affordable = self.runner.spare >= LEAST_CALLS_OTHERWISE
        return affordable and self.ended_at(start)

    def ended_at(self, x: Tensor) -> bool:
        method = self.solver.method
        if method is None or method.status is Status.RUNNING:
            return False
        return method.settings == self.settings and self._same_constraints(method) and self.is_unmoved(method, x)

    def _same_constraints(self, method: Method) -> bool:
        """To the method for kinks, an L1 penalty is a kink like any other."""
        if isinstance(method, PrimalDualMethod):
            return same_constraints(method.constraints, self.recording.box and Constraints(self.recording.box, None))
        return same_constraints(method.constraints, self.recording.constraints)

    def verdict_stands(self, x: Tensor, loss: float | None, grad: Tensor, recorded: bool = False) -> bool:
        """Nearly the same numbers do not show the same function: in float32, rounding can hide a small penalty.

        The same bits do, unless a kink hides the change. So does the same tape, if it holds the whole closure.
        """
        solver, closing = self.solver, self.solver.closing
        if closing is not None and self.ended_at(x):
            self.idle = same_bits = closing.loss == loss and _same_entries(closing.grad, grad)
            if recorded:
                self.idle = self._same_function(same_bits, loss is not None and self.near(loss, closing.loss))
            solver.changing = not (self.idle and same_bits)
        if self.idle:
            solver.count_idle_step()
        return self.idle

    def _same_function(self, same_bits: bool, near: bool) -> bool:
        recording, ranks, stored = self.recording, self.runner.ranks, self.memory.signature
        if same_bits:
            same = not (stored and self._may_hide_changes) or recording.signature == stored
            return ranks.all(same, self.runner.parameters.device)
        alone = ranks.group is None
        return alone and near and bool(stored) and recording.tape_is_whole and recording.signature == stored

    @property
    def _may_hide_changes(self) -> bool:
        """A change of the loss can hide at a kink, which is also where a run stalls."""
        return self._method.status is Status.STALLED or self.recording.kinks.suspected

    def near(self, loss: float, other: float) -> bool:
        return abs(loss - other) <= tolerance(self.runner.parameters.eps) * abs(loss)

    def keep_verdict(self, closing: Point) -> None:
        """A signature costs a pass over the data, so one is taken only where the bits are likely to mislead.

        They also do where the closure sums in a new order in each call, as a GPU may.
        """
        hides, noisy = self._may_hide_changes, self.noisy or not closing.x.is_cpu
        self.memory.signature = self.recording.signature if hides or noisy else ""
        self.solver.closing = Closing(closing.loss, closing.grad, not hides and self._is_plain(self.runner.latest))

    def _is_plain(self, run: Run | None) -> bool:
        alone = self.runner.ranks.group is None
        simple = run is not None and run.returns_loss and not run.needs_watching
        return alone and simple and not self.runner.randomness.drawn

    def is_unmoved(self, method: Method, x: Tensor) -> bool:
        """Whether x is where the method left these same parameters."""
        old = method.state.x_f.x
        return self.same_parameters and old.dtype is x.dtype and old.device == x.device and torch.equal(old, x)

    def continues(self, oracle: EngineOracle, method: Method, point: Point) -> bool:
        """Whether `point` is the method's x_f on the same function, to rounding."""
        essence = lambda settings: dataclasses.replace(settings, tolerance_grad=None, tolerance_change=None)
        if essence(method.settings) != essence(self.settings):
            return False
        if not self._same_constraints(method) or isinstance(method, PrimalDualMethod) != isinstance(oracle, ConeOracle):
            return False
        signed = method.memory.signature if isinstance(method, PrimalDualMethod) else None
        if signed is not None and not self.runner.ranks.all(signed == self.recording.signature, point.x.device):
            return False
        return self.is_unmoved(method, point.x) and agrees(oracle, point, method.state.x_f, strict=True)

    @property
    def _method(self) -> Method:
        assert self.solver.method is not None
        return self.solver.method


def _same_entries(a: Tensor, b: Tensor) -> bool:
    """Autograd may give NaN on a kink."""
    return torch.equal(a, b) or torch.equal(a.nan_to_num(), b.nan_to_num())
