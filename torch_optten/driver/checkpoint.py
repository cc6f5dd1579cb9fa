"""The state dict's format.

`state` holds x and x_f for each parameter, and a few Python numbers with the first. torch casts what is
there to the parameters' dtypes, so all else that decides the next iterate is under the top-level KEY.
"""

import copy
import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..capture.parameters import Parameters
from ..engines.memory import EngineMemory
from ..methods.base import Method, Sequence, Settings, Status
from ..methods.paper.ahpe import AHPEState
from ..protocol import Counts, Point
from . import learnt
from .migrations import migrated
from .record import Record
from .solver import Closing, Solver

KEY = "torch_optten"
FORMAT_VERSION = 3
SOLVER_FIELDS = ("iterations", "restarts", "next_audit", "idle_steps", "changing")
DISTRIBUTED_CHECKPOINT = (
    "torch.distributed.checkpoint cannot rebuild this optimizer's state from its parts: give it the bytes of "
    "torch.save(optimizer.state_dict()) instead."
)


def counters(solver: Solver) -> dict[str, float]:
    """LBFGS's own. An idle step of LBFGS adds 1 or 0 to n_iter, and loops wait for either, so ours add each in turn."""
    counts = {"n_iter": solver.iterations + (solver.idle_steps + 1) // 2, "func_evals": solver.counts.closure_calls}
    return counts | ({} if solver.method is None else {"prev_loss": solver.method.state.x_f.loss})


def visible(solver: Solver, parameters: Parameters) -> dict[Tensor, dict[str, Any]]:
    """`optimizer.state`. Its tensors are views of vectors that are never modified."""
    assert solver.method is not None
    x, x_f, beta, _ = solver.method.state
    parts = zip(parameters.tensors, parameters.split(x), parameters.split(x_f.x), strict=True)
    state: dict[Tensor, dict[str, Any]] = {p: {"x": a, "x_f": b} for p, a, b in parts}
    state[parameters.tensors[0]].update(counters(solver), beta=beta, format_version=FORMAT_VERSION)
    return state


def dump(name: str, tensors: list[Tensor], solver: Solver, parameters: Parameters | None, engines: EngineMemory) -> Any:
    saved: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "optimizer": name,
        "shapes": _shapes(tensors),
        "counts": solver.counts.totals(),
        "engines": _fields(engines),
        "learnt": learnt.dump(solver),
        "last": _fields(solver.last),
        "solver": {key: getattr(solver, key) for key in SOLVER_FIELDS},
        "closing": solver.closing and solver.closing._asdict(),
        "seconds": solver.seconds,
        "method": None,
    }
    method = solver.method
    if method is not None and parameters is not None:
        x, x_f, _, slack = method.state
        rounded = parameters.rounded(x)
        saved["method"] = {
            "name": type(method).__name__,
            "x_rest": None if rounded is x else x - rounded,  # what parameters of mixed dtypes cannot hold
            "loss": x_f.loss,
            "grad": x_f.grad,
            "slack": slack,
            "status": method.status.value,
            "reason": method.reason,
            "settings": _fields(method.settings),
            "sequence": _fields(method.sequence),
            "memory": _fields(method.memory),
        }
    return saved


def check(name: str, tensors: list[Tensor], state_dict: dict[str, Any]) -> None:
    """Refuse, before anything changes, what this optimizer cannot go on from."""
    saved = state_dict.get(KEY) if isinstance(state_dict, dict) else None
    if not isinstance(saved, dict) or not {"state", "param_groups"} <= state_dict.keys():
        raise ValueError(
            f"This is not the state dict of a {name}: it has no '{KEY}' entry. Nothing was loaded. "
            f"{DISTRIBUTED_CHECKPOINT}"
        )
    entries = state_dict["state"]
    newest = max(entry.get("format_version", 0) for entry in (saved, *entries.values()))
    if newest > FORMAT_VERSION:
        raise ValueError(
            f"The state dict has format version {newest}, and this torch-optten reads up to {FORMAT_VERSION}. "
            "Upgrade it. Nothing was loaded."
        )
    if saved.get("optimizer") != name:
        raise ValueError(f"The state dict is from a {saved.get('optimizer')}, not a {name}. Nothing was loaded.")
    shapes = _shapes(tensors)
    if saved.get("shapes") != shapes:
        raise ValueError(
            f"The state dict is for parameters of shapes {saved.get('shapes')}, not {shapes}. Nothing was loaded."
        )


def restore(
    tensors: list[Tensor], state_dict: dict[str, Any], kinds: dict[str, type[Method]]
) -> tuple[Solver, Parameters | None, EngineMemory]:
    """What `dump` and `visible` saved, sharing no memory with the state dict."""
    try:
        return _restore(tensors, state_dict, kinds)
    except (KeyError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise ValueError(f"The state dict is damaged or of another shape ({error!r}). Nothing was loaded.") from error


def _restore(
    tensors: list[Tensor], state_dict: dict[str, Any], kinds: dict[str, type[Method]]
) -> tuple[Solver, Parameters | None, EngineMemory]:
    saved, solver, parameters = migrated(copy.deepcopy(state_dict[KEY])), Solver(), None
    vars(solver).update(saved["solver"], seconds=saved["seconds"], counts=Counts(**saved["counts"]))
    solver.last = saved["last"] and Record(**saved["last"])
    kept = saved["method"]
    if kept is not None:
        keys = [key for group in state_dict["param_groups"] for key in group["params"]]
        state = state_dict["state"]  # reading a frozen parameter's state leaves an empty entry
        entries = {p: state[key] for p, key in zip(tensors, keys, strict=True) if "x_f" in state.get(key, ())}
        parameters = Parameters(entries, frozen_too=True, device=saved["engines"].get("device"))
        if any(entry[key].shape != p.shape for p, entry in entries.items() for key in ("x", "x_f")):
            raise RuntimeError("x or x_f does not have its parameter's shape")
        x, x_f = (parameters.join([entries[p][key] for p in parameters.tensors]) for key in ("x", "x_f"))

        def moved(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: v.to(x_f).view_as(x_f) if isinstance(v, Tensor) else v for k, v in fields.items()}

        kept = moved(kept)
        point = Point.at(x_f, kept["loss"], kept["grad"])
        method = solver.method = kinds[kept["name"]](Settings(**kept["settings"]), point)
        x = x if kept["x_rest"] is None else torch.add(x, kept["x_rest"])
        method.state = AHPEState(x, point, float(entries[parameters.tensors[0]]["beta"]), kept["slack"])
        method.status, method.reason = Status(kept["status"]), kept["reason"]
        method.sequence = Sequence(**moved(kept["sequence"]))
        method.memory = kept["memory"] and dataclasses.replace(method.memory, **moved(kept["memory"]))
        solver.closing = saved["closing"] and Closing(**moved(saved["closing"]))
    learnt.restore(solver, saved["learnt"])
    return solver, parameters, EngineMemory(**saved["engines"])


def _shapes(tensors: list[Tensor]) -> list[list[int] | None]:
    return [None if is_lazy(p) else list(p.shape) for p in tensors]


def _fields(item: Any) -> dict[str, Any] | None:
    return None if item is None else dict(vars(item))
