"""A sweep over penalties: each run takes over the preconditioner and the minimisers of the runs before."""

from typing import Any

import numpy as np
from torch import Tensor

from ..capture.tape import Tape, mapped
from ..engines.checks import agrees
from ..engines.oracle import EngineOracle
from ..matrices.fingerprint import fingerprint
from ..methods.base import Method, Status
from ..methods.bounded.method import BoundedMethod
from ..methods.default.method import DefaultMethod
from ..precondition.policy import PreconditionerMemory
from ..protocol import Point, dot
from ..structure.objective import Objective
from .solver import Solver


def take_over(solver: Solver, old: Method, memory: PreconditionerMemory, oracle: EngineOracle, tape: Tape) -> None:
    """The solver's new run starts on another function, just where the `old` one with this `memory` had stopped."""
    new, engine = solver.method, oracle.engine
    if not (isinstance(engine, Objective) and engine.closed_form) or oracle.ranks.group is not None:
        return
    if type(new) is not type(old) or not isinstance(new, DefaultMethod | BoundedMethod):
        return
    strength = sum(weights.sum().item() for weights in (engine.ridge, engine.l1) if weights is not None)
    new.learnt.path = old.learnt.path
    new.learnt.path.turn(old.state.x_f.x if old.status is Status.CONVERGED else None, strength)
    if new.constraints is not None:
        solver.preconditioner = memory.under_constraints()
    else:
        solver.preconditioner = _inherited(memory, old.state.x_f, new.state.x_f, oracle, engine.ridge, _of_data(tape))


def _inherited(
    memory: PreconditionerMemory, old: Point, new: Point, oracle: EngineOracle, ridge: Tensor, data: str
) -> PreconditionerMemory:
    """The data must have the same bits, and the new penalty must explain all the change of the loss and its gradient.

    A fingerprint costs a pass over the data, so the first is taken only once the function has changed.
    """
    if memory.ridge is not None and memory.data == data:
        pull = (ridge - memory.ridge) * old.x
        if agrees(oracle, new, Point.at(old.x, old.loss + dot(pull, old.x) / 2, old.grad + pull), probe=False):
            memory.after_penalty(memory.ridge, ridge)
            memory.ridge = ridge
            return memory
    return PreconditionerMemory(data=data, ridge=ridge)


def _of_data(tape: Tape) -> str:
    """Of the operations, and of every constant that is more than one number."""
    tables: dict[int, Any] = {}

    def collect(item: Any) -> None:
        if isinstance(item, Tensor | np.ndarray) and np.prod(item.shape) > 1:
            tables[id(item)] = item

    for node in tape.nodes:
        if node.func:
            mapped([node.args, list(node.kwargs.values())], collect)
    return fingerprint([node.name for node in tape.nodes], *tables.values())
