"""The base class of all the optimizers: options, `step`, state dict and hooks."""

import contextlib
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.utils.hooks import RemovableHandle

from ..capture.closure import Closure, ClosureRunner
from ..capture.parameters import Parameters, check_parameter
from ..engines.selection import EngineMemory, EngineSelector
from ..matrices.layouts import Layouts
from ..methods.base import Method, Status
from ..ranks import Ranks
from . import checkpoint, options
from .record import Record
from .solver import Hook, Solver
from .step import Step


class ClosureOptimizer(torch.optim.Optimizer):
    """A subclass names its methods, and picks one from the options."""

    _name: ClassVar[str]  # in state dicts, so that a user's subclass reads them too
    _methods: ClassVar[tuple[type[Method], ...]]

    def __init__(self, params: ParamsT, defaults: dict[str, Any], process_group: Any) -> None:
        if process_group is not None and not (dist.is_available() and isinstance(process_group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group must be a group of torch.distributed that holds this rank, not {process_group!r}."
            )
        self._method_for(plain := options.checked(defaults))
        self._given_ranks = Ranks(process_group)
        self._reset(Solver(), None, EngineMemory())
        super().__init__(params, defaults | plain)

    def _reset(self, solver: Solver, parameters: Parameters | None, engines: EngineMemory) -> None:
        self._solver, self._parameters, self._engine_memory = solver, parameters, engines
        self._layouts, self._ranks, self._engine_reason = Layouts(), Ranks(self._given_ranks.group), engines.reason

    def _method_for(self, chosen: dict[str, Any]) -> type[Method]:
        """Raises if the options do not suit it."""
        return self._methods[0]

    def step(self, closure: Closure | None = None) -> Any:
        """Take up to `max_iter` outer iterations. Returns what the closure returned before them.

        Afterwards the parameters hold x_f, and `.grad` holds the gradient there.
        """
        if not callable(closure):
            raise TypeError(
                f"{type(self).__name__}.step needs a closure that computes the loss, as torch.optim.LBFGS does: "
                "step(closure). The parameters are unchanged."
            )
        chosen, solver, previous = options.joint(self.param_groups), self._solver, self._parameters
        kind, parameters = self._method_for(chosen), Parameters(self._tensors())
        if solver.method is not None and not self.state:  # the user cleared the state to start afresh
            previous = None
        solver.tick(counted=False)
        runner = ClosureRunner(closure, parameters, self._ranks, solver.counts, chosen["max_eval"])
        selector = EngineSelector(
            runner, solver.counts, self._engine_memory, self._layouts, options.preferences(chosen)
        )

        def publish() -> None:
            self._parameters, self._engine_reason = parameters, selector.reason
            self.state.clear()
            self.state.update(checkpoint.visible(solver, parameters))

        same = previous is not None and parameters.same_as(previous) and type(solver.method) is kind
        step = Step(solver, kind, options.settings(chosen), runner, selector, self._engine_memory, publish, same)
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.no_grad())
            if torch.is_autocast_enabled(parameters.device.type):  # the closure gets it back
                stack.enter_context(torch.autocast(parameters.device.type, enabled=False))
            stack.callback(self._layouts.turn)
            return step.take(chosen["max_iter"])

    @property
    def status(self) -> Status:
        """Running, converged, stalled or unbounded."""
        return self._solver.status

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def reason(self) -> str:
        """Why the run ended, in words. Empty while it is running."""
        method = self._solver.method
        return "" if method is None or method.status is Status.RUNNING else method.reason

    @property
    def engine_reason(self) -> str:
        """Why `last.engine` is not a faster one, in words."""
        return self._engine_reason

    @property
    def last(self) -> Record | None:
        """The latest record. None before the first step."""
        return self._solver.last

    def gap_bound(self, radius: float) -> float:
        """A bound on f(x_f) - f* for convex f, if a minimiser lies within `radius` of the latest start.

        It is infinite where the run has seen its assumptions fail.
        """
        return self._solver.gap_bound(radius)

    def register_iteration_hook(self, hook: Hook) -> RemovableHandle:
        """Call `hook(record)` after each outer iteration, with the parameters at x_f. It may raise to stop the run."""
        return self._solver.register_iteration_hook(hook)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The group joins the one problem, which starts a new sequence."""
        if isinstance(param_group, dict):
            self._method_for(plain := options.joint([self.defaults | param_group, *self.param_groups]))
            param_group.update(plain)
        super().add_param_group(param_group)
        try:
            for p in self.param_groups[-1]["params"]:
                if p.requires_grad:
                    check_parameter(p)
        except TypeError:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {checkpoint.KEY: self._dump()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        checkpoint.check(self._name, self._tensors(), state_dict)
        self._method_for(options.joint(state_dict["param_groups"]))
        restored = self._restored(state_dict)
        super().load_state_dict(state_dict)
        restored[0].hooks = self._solver.hooks
        self._reset(*restored)

    def __getstate__(self) -> dict[str, Any]:
        """Hooks are left behind, as in every torch optimizer."""
        return super().__getstate__() | {"_given_ranks": self._given_ranks, checkpoint.KEY: self._dump()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != checkpoint.KEY})
        if checkpoint.KEY in state:
            self._given_ranks = Ranks.unpickled(state["_given_ranks"])
            checkpoint.check(self._name, self._tensors(), state)
            self._reset(*self._restored(state))

    def _dump(self) -> Any:
        parameters = self._parameters if self.state else None
        return checkpoint.dump(self._name, self._tensors(), self._solver, parameters, self._engine_memory)

    def _restored(self, state_dict: dict[str, Any]) -> tuple[Solver, Parameters | None, EngineMemory]:
        return checkpoint.restore(self._tensors(), state_dict, {kind.__name__: kind for kind in self._methods})

    def _tensors(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]
