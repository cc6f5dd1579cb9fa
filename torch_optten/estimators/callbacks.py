"""scikit-learn's callbacks, which it has had since 1.9. The estimators work without them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import sklearn
from sklearn.utils.metadata_routing import MetadataRouter, process_routing

from ..driver.record import Record
from ..driver.solver import Solver

try:
    from sklearn import callback as _api
except ImportError:
    _api = None


class Stopped(Exception):
    """A callback asked for the fit to end."""


def with_callbacks(fit: Any) -> Any:
    """Decorates `fit`, so that the callbacks are torn down however it ends."""
    return fit if _api is None else _api.with_callbacks(fit)


def set_callbacks(estimator: Any, callbacks: tuple[Any, ...]) -> None:
    if _api is None:
        raise ImportError(f"Callbacks need scikit-learn 1.9 or later, and this is {sklearn.__version__}.")
    _api.CallbackSupportMixin.set_callbacks(estimator, *callbacks)


def routed(estimator: Any, weight: Any, params: dict[str, Any]) -> tuple[Any, Any]:
    """The metadata for the beginning and for the end of a task. From 1.10, `fit` routes it to the callbacks."""
    if sklearn.get_config()["enable_metadata_routing"] and isinstance(estimator.get_metadata_routing(), MetadataRouter):
        hooks = process_routing(estimator, "fit", sample_weight=weight, **params).callback
        return hooks.on_fit_task_begin, hooks.on_fit_task_end
    if params:
        raise TypeError(
            f"fit got the unexpected arguments {sorted(params)}. Passing them on to callbacks needs scikit-learn 1.10 "
            "or later, and sklearn.set_config(enable_metadata_routing=True)."
        )
    return unrouted(weight)


def unrouted(weight: Any) -> tuple[Any, Any]:
    metadata = None if weight is None else {"sample_weight": weight}
    return metadata, metadata


@contextlib.contextmanager
def reporting(
    estimator: Any, solver: Solver, X: Any, y: Any, metadata: tuple[Any, Any], attributes: Callable[[], dict[str, Any]]
) -> Iterator[None]:
    """Tell the estimator's callbacks about the fit and each iteration. `attributes` gives the fit so far."""
    if not getattr(estimator, "_skl_callbacks", None):
        yield
        return
    context = estimator._init_callback_context(max_subtasks=max(estimator.max_iter, 1))
    begin, end = ({"estimator": estimator, "X": X, "y": y, "metadata": part} for part in metadata)

    def iteration(_: Record) -> None:
        task, state = context.subcontext(task_name="iteration"), attributes()
        task.call_on_fit_task_begin(**begin, reconstruction_attributes=state)
        if task.call_on_fit_task_end(**end, reconstruction_attributes=state):
            raise Stopped

    solver.register_iteration_hook(iteration)
    context.call_on_fit_task_begin(**begin)
    yield
    context.call_on_fit_task_end(**end, reconstruction_attributes={})
