"""Tapes that do not stand in for the closure, but tell a preconditioner of its linear layers."""

from __future__ import annotations

import contextlib

import torch
from torch import Tensor

from .checks import tolerance
from .closure import ClosureRunner
from .engine import EngineFailure, Level, failing_to
from .linear.layouts import as_given
from .preconditioner import Visit
from .protocol import Point
from .recorder import Recorder
from .replay import LayOut, SumEngine, linear_engine
from .survey import Survey
from .tape import Tape


def guide_from(tape: Tape, runner: ClosureRunner, x: Tensor, lay_out: LayOut) -> SumEngine | None:
    with contextlib.suppress(EngineFailure), failing_to(Level.AUTOGRAD, "no guide"), torch.no_grad():
        return None if tape.gap() else linear_engine(tape, runner.parameters, x, lay_out, join=lay_out is not as_given)
    return None


def show(guide: SumEngine | None, runner: ClosureRunner, x: Tensor, visit: Visit) -> None:
    """A guide that fails only makes the preconditioner worse."""
    if guide is not None:
        with contextlib.suppress(EngineFailure), torch.no_grad(), runner.randomness.preserved():
            visit(guide, guide.evaluate(x))


class Batches:
    """The tapes of a closure whose batches cannot all be kept. Each is looked at and dropped."""

    def __init__(self, runner: ClosureRunner, x: Tensor) -> None:
        self._runner, self._x = runner, x
        self.survey = Survey()
        self._sums: Tensor | None = None  # of the batches' gradients at x, and of their scales

    def add(self, tape: Tape) -> None:
        """A tape of the opening run."""
        guide = guide_from(tape, self._runner, self._x, as_given)
        if guide is None:
            self.survey.closed_form = False
            return
        self.survey.add(guide, through_closure=True)
        if self.survey.closed_form:
            with torch.no_grad():
                point = guide.evaluate(self._x)
                sums = torch.stack([point.grad, guide.gradient_scale(point)])
            self._sums = sums if self._sums is None else self._sums + sums

    def prove_convex(self, grad: Tensor, accuracy: float) -> bool:
        """Whether they are all known convex losses, and add up to the closure's own gradient."""
        if not self.survey.closed_form or self._sums is None:
            return False
        return bool(((self._sums[0] - grad).abs() <= tolerance(accuracy) * self._sums[1]).all())

    def show(self, point: Point, visit: Visit) -> None:
        """One more run of the closure."""
        runner, x = self._runner, point.x
        look = lambda tape: show(guide_from(tape, runner, x, as_given), runner, x, visit)
        recorder = Recorder(runner.parameters, 0, look)
        runner.run(x, recorder)
        look(recorder.finish())
