"""Surrogates: tapes that do not stand in for the closure, but give a preconditioner its curvature."""

import contextlib

import torch
from torch import Tensor

from ..capture.closure import ClosureRunner
from ..capture.recorder import Recorder
from ..capture.signature import signature
from ..capture.tape import Tape
from ..hessian.summary import Summary
from ..matrices.layouts import as_given
from ..protocol import EngineFailure, Level, Point, failing_to
from ..structure.discovery import discover
from ..structure.kinks.suspects import Kinks, find_kinks
from ..structure.maps import LayOut
from ..structure.objective import Objective, Visit
from .checks import tolerance


def surrogate_from(tape: Tape, runner: ClosureRunner, x: Tensor, lay_out: LayOut, budget: float) -> Objective | None:
    with contextlib.suppress(EngineFailure), failing_to(Level.AUTOGRAD, "no surrogate"), torch.no_grad():
        if tape.gap():
            return None
        with runner.randomness.preserved():
            return discover(
                tape, runner.parameters, x, lay_out, budget, join=lay_out is not as_given, closed_forms=True
            )
    return None


def show(surrogate: Objective | None, runner: ClosureRunner, x: Tensor, visit: Visit) -> None:
    """A surrogate that fails only makes the preconditioner worse."""
    if surrogate is not None:
        with contextlib.suppress(EngineFailure), torch.no_grad(), runner.randomness.preserved():
            visit(surrogate, surrogate.evaluate(x))


class Batches:
    """The tapes of a closure whose batches cannot all be kept. Each is looked at and dropped."""

    def __init__(self, runner: ClosureRunner, x: Tensor, budget: float) -> None:
        self._runner, self._x, self._budget = runner, x, budget
        self.summary, self.kinks = Summary(budget), Kinks()
        self.signature = ""  # of all of them
        self._sums: Tensor | None = None  # of the batches' gradients at x, and of their scales

    def add(self, tape: Tape) -> None:
        """A tape of the opening run."""
        self.signature = signature(tape, self.signature)
        with self._runner.randomness.preserved():
            self.kinks = self.kinks.plus(find_kinks(tape, self._runner.parameters, self._x, self._budget))
        surrogate = surrogate_from(tape, self._runner, self._x, as_given, self._budget)
        if surrogate is None:
            self.summary.closed_form = False
            return
        self.summary.add(surrogate, through_closure=True)
        if self.summary.closed_form:
            with torch.no_grad():
                point = surrogate.evaluate(self._x)
                sums = torch.stack([point.grad, surrogate.gradient_scale(point)])
            self._sums = sums if self._sums is None else self._sums + sums

    def prove_convex(self, grad: Tensor, accuracy: float) -> bool:
        """Whether they are all known convex losses, and add up to the closure's own gradient."""
        if not self.summary.closed_form or self._sums is None:
            return False
        return bool(((self._sums[0] - grad).abs() <= tolerance(accuracy) * self._sums[1]).all())

    def show(self, point: Point, visit: Visit) -> None:
        """One more run of the closure."""
        runner, x = self._runner, point.x
        look = lambda tape: show(surrogate_from(tape, runner, x, as_given, self._budget), runner, x, visit)
        recorder = Recorder(runner.parameters, 0, look)
        runner.run(x, recorder)
        look(recorder.finish())
