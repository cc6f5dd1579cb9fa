"""The base class of all the optimizers: options, `step`, state dict and hooks."""

import warnings
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT
from torch.utils.hooks import RemovableHandle

from ..capture.closure import Closure, ClosureRunner
from ..capture.internals import never_compiled
from ..capture.parameters import Parameters, check_parameter
from ..engines.memory import EngineMemory
from ..engines.selection import EngineSelector, Kept
from ..matrices.forks import one_thread_if_forked
from ..matrices.layouts import Layouts
from ..methods.base import Method, Status
from ..methods.default.method import DefaultMethod
from ..ranks import Ranks
from . import bounds, checkpoint, options
from .accumulation import Accumulation
from .continuity import Continuity
from .hessian import Hessian
from .leaner import leaner_ways
from .record import Record
from .report import report
from .solver import STAND_INS, Hook, Solver
from .step import LEAST_CALLS_OTHERWISE, Step

LAGGING = (
    "The running statistics in {} have not reached those of the data. They move a little in each call of the closure, "
    "and this optimizer calls it far less often than LBFGS does. After the fit, run the model in training mode until "
    "they settle."
)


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
        self._accumulation, self._structure = Accumulation(), tuple[str, ...]()
        self._kept, self._kinks = Kept(), tuple[str, ...]()
        self._options: options.Options | None = None
        self._warned_of_buffers = False

    def _method_for(self, chosen: dict[str, Any]) -> type[Method]:
        """Raises if the options do not suit it."""
        return self._methods[0]

    @never_compiled
    def step(self, closure: Closure | None = None) -> Any:
        """Take up to `max_iter` outer iterations. Returns what the closure returned before them.

        Afterwards the parameters hold x_f, and `.grad` holds the gradient there.
        """
        if not callable(closure):
            # That package steps without a closure, at a learning rate of 0, to see the shape of the state.
            probing = not self.state and all(group.get("lr") == 0 for group in self.param_groups)
            raise TypeError(
                f"{type(self).__name__}.step needs a closure that computes the loss, as torch.optim.LBFGS does: "
                f"step(closure). The parameters are unchanged. {checkpoint.DISTRIBUTED_CHECKPOINT * probing}".strip()
            )
        given = self._options = options.read(self.param_groups, self._options)
        kind = self._method_for(given.chosen)
        if kind is not DefaultMethod:
            _check_bounds(self.param_groups, kind)
        if self._started():
            return self._step(closure, kind, given, self._parameters)
        first = next(iter(self._params), None)
        if first is not None:
            self.state[first].update(checkpoint.counters(self._solver))  # a closure may read them
        try:
            return self._step(closure, kind, given, None)
        finally:
            if first is not None and "x_f" not in self.state.get(first, ()):
                self.state.pop(first, None)

    @one_thread_if_forked()
    def _step(self, closure: Closure, kind: type[Method], given: options.Options, previous: Parameters | None) -> Any:
        solver, tensors = self._solver, self._tensors()
        solver.tick(counted=False)
        building = any(is_lazy(p) and p.requires_grad for p in tensors)  # a lazy layer is built by its first call
        if building:
            solver.counts.closure_calls += 1
            with torch.enable_grad():
                closure()
        parameters = Parameters(tensors, device=self._engine_memory.device)
        runner = ClosureRunner(closure, parameters, self._ranks, solver.counts, given.chosen["max_eval"])
        runner.calls += building and runner.spare > LEAST_CALLS_OTHERWISE
        selector = EngineSelector(
            runner, solver.counts, self._engine_memory, self._layouts, given.preferences, self._kept
        )
        recording = selector.recording
        recording.box, recording.may_constrain = bounds.box(self.param_groups, parameters), kind is DefaultMethod

        def publish() -> None:
            self._parameters, self._engine_reason = parameters, selector.reason
            self._structure, self._kinks = selector.terms or self._structure, selector.route.unhandled_kinks
            first = self.state.get(parameters.tensors[0], {})  # programs hold on to this one, which LBFGS updates
            self.state.clear()
            self.state.update(checkpoint.visible(solver, parameters))
            first.update(self.state[parameters.tensors[0]])
            self.state[parameters.tensors[0]] = first

        kinds = (kind, *STAND_INS) if recording.may_constrain else (kind,)
        same = previous is not None and parameters.same_as(previous) and type(solver.method) in kinds
        memory, accumulation = self._engine_memory, self._accumulation
        continuity = Continuity(solver, given.settings, runner, recording, memory, same)
        step = Step(solver, kind, given.settings, runner, selector, memory, accumulation, publish, continuity)
        try:
            result = step.take(
                given.chosen["max_iter"], leaner_ways(given.preferences, parameters, given.settings.order)
            )
            if step.lagging and not self._warned_of_buffers:
                self._warned_of_buffers = True
                warnings.warn(LAGGING.format(", ".join(step.lagging)), stacklevel=2)
            return result
        finally:
            accumulation.step_ended(parameters)
            if continuity.idle:
                self.state[parameters.tensors[0]].update(checkpoint.counters(solver))
            elif not selector.reused:
                self._layouts.turn()

    @never_compiled
    def hessian(self, closure: Closure) -> Hessian:
        """The exact Hessian of the closure's loss at the present parameters.

        They, `.grad` and the run stay as they are. Its members are `product`, `solve`, `inverse_diagonal`, `dense`
        and `inverse`.
        """
        if not callable(closure):
            raise TypeError(f"hessian needs a closure that computes the loss, not a {type(closure).__name__}.")
        preferences = options.read(self.param_groups, None).preferences
        box = lambda parameters: bounds.box(self.param_groups, parameters)
        return Hessian(closure, self._tensors(), box, Ranks(self._ranks.group), preferences, self._accumulation)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._accumulation.cleared = True
        super().zero_grad(set_to_none)

    @property
    def _params(self) -> list[Tensor]:
        """LBFGS keeps its counters in `state[_params[0]]`, and programs read them there. Frozen tensors have none."""
        trainable = lambda p: p.requires_grad and (is_lazy(p) or p.numel() > 0)
        return [p for p in self._tensors() if trainable(p) or self.state.get(p)]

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

    def report(self) -> str:
        """For people: the status, the structure that was found and what stopped more, and where the work went."""
        return report(self._solver, self._engine_reason, self._structure, self._kinks)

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
            _check_bounds(self.param_groups, self._method_for(plain), first=len(self.param_groups) - 1)
            if "bounds" in param_group:
                param_group["bounds"] = bounds.plain(param_group["bounds"])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """Our part is added by a hook that runs before the user's, so that theirs see all of it."""

        def complete(_: Any, state: dict[str, Any]) -> dict[str, Any]:
            entries = {key: dict(entry) for key, entry in state["state"].items()}  # later steps update the originals
            return state | {"state": entries, checkpoint.KEY: self._dump()}

        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The checks follow the user's pre-hooks, and the loading is complete before their post-hooks."""
        restored, kept = [], list[dict[str, Any]]()

        def check(_: Any, state: dict[str, Any]) -> None:
            checkpoint.check(self._name, self._tensors(), state)
            # A state from before there were bounds leaves this optimizer's own in place.
            pairs = zip(self.param_groups, state["param_groups"], strict=False)
            kept[:] = [own | saved | {"params": own["params"]} for own, saved in pairs]
            _check_bounds(kept, self._method_for(options.joint(state["param_groups"])))
            restored.append(self._restored(state))

        def adopt(_: Any) -> None:
            for group, merged in zip(self.param_groups, kept, strict=True):
                group.update({"bounds": merged["bounds"]} if "bounds" in merged else {})
            restored[0][0].hooks = self._solver.hooks
            self._reset(*restored[0])

        if not isinstance(state_dict, dict):
            check(self, state_dict)
        with self.register_load_state_dict_pre_hook(check), self.register_load_state_dict_post_hook(adopt, True):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """Hooks are left behind, as in every torch optimizer."""
        return super().__getstate__() | {"_given_ranks": self._given_ranks, checkpoint.KEY: self._dump()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != checkpoint.KEY})
        if checkpoint.KEY in state:
            self._given_ranks = Ranks.unpickled(state["_given_ranks"])
            checkpoint.check(self._name, self._tensors(), state)
            self._reset(*self._restored(state))

    def _started(self) -> bool:
        """The user may clear the state to start afresh."""
        return any("x_f" in entry for entry in self.state.values())

    def _dump(self) -> Any:
        parameters = self._parameters if self._started() else None
        return checkpoint.dump(self._name, self._tensors(), self._solver, parameters, self._engine_memory)

    def _restored(self, state_dict: dict[str, Any]) -> tuple[Solver, Parameters | None, EngineMemory]:
        return checkpoint.restore(self._tensors(), state_dict, {kind.__name__: kind for kind in self._methods})

    def _tensors(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]


def _check_bounds(groups: list[dict[str, Any]], kind: type[Method], first: int = 0) -> None:
    for number, group in enumerate(groups[first:], first):
        if bounds.given(group) and kind is not DefaultMethod:
            raise ValueError(bounds.UNSUPPORTED)
        bounds.check(group, number)
