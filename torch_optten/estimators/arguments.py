"""Checks of the estimators' arguments. They accept any value that a supported scikit-learn does."""

import functools
import inspect
import math
import os
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn import __version__
from sklearn.utils import check_array

from ..matrices.arrays import as_array

UNSET = "deprecated"  # scikit-learn's default for an argument that it is retiring
WARN = "warn"  # and for one whose default it is changing
SOLVERS = "auto lbfgs liblinear newton-cd newton-cd-gram newton-cg newton-cholesky sag saga"


class Rule(NamedTuple):
    """An argument may be one of the `words`, or whatever `accepts` says."""

    description: str
    accepts: Callable[[Any], Any]
    words: tuple[str | None, ...] = ()


def _one_of(*words: str | None) -> Rule:
    return Rule("one of " + ", ".join(repr(word) for word in words if word != UNSET), lambda _: False, words)


def _numbers(accepts: Callable[[np.ndarray], np.ndarray], or_count: bool) -> Callable[[Any], bool]:
    """A test for a sequence of such numbers, or perhaps for how many there shall be."""

    def test(value: Any) -> bool:
        if isinstance(value, Integral):
            return or_count and int(value) > 0
        try:
            array = np.asarray(value)
        except ValueError:  # it is ragged
            return False
        return array.dtype.kind in "iuf" and array.ndim == 1 and len(array) > 0 and bool(accepts(array).all())

    return test


_FLAG = Rule("True or False", lambda v: isinstance(v, bool | np.bool_))
_COUNT = Rule("an integer, 0 or more", lambda v: isinstance(v, Integral | np.bool_) and int(v) >= 0)
_SIZE = Rule("a finite number, 0 or more", lambda v: isinstance(v, Real) and 0 <= float(v) < math.inf)
_POSITIVE = Rule("a positive number", lambda v: isinstance(v, Real) and float(v) > 0, (UNSET,))
RULES = {
    "alpha": _SIZE,
    "alphas": Rule("a count, or finite numbers from 0", _numbers(lambda v: (v >= 0) & (v < math.inf), True)),
    "C": _POSITIVE,
    "Cs": Rule("a count, or positive numbers", _numbers(lambda v: v > 0, True), (UNSET,)),
    "class_weight": Rule("a dict, 'balanced' or None", lambda v: isinstance(v, dict), ("balanced", None)),
    "device": Rule("a torch device, its name or None", lambda v: isinstance(v, str | torch.device), (None,)),
    "dual": _FLAG._replace(words=(UNSET,)),
    "fit_intercept": _FLAG,
    "intercept_scaling": _POSITIVE,
    "l1_ratio": Rule("a number from 0 to 1", lambda v: isinstance(v, Real) and 0 <= float(v) <= 1, (None,)),
    "l1_ratios": Rule("numbers from 0 to 1", _numbers(lambda v: (v >= 0) & (v <= 1), False), (None, WARN)),
    "log_dir": Rule("a folder, a URL or None", lambda v: isinstance(v, str | os.PathLike), (None,)),
    "max_iter": _COUNT,
    "multi_class": _one_of("auto", "multinomial", "ovr", UNSET),
    "n_jobs": Rule("an integer or None", lambda v: isinstance(v, Integral), (None,)),
    "penalty": _one_of("l2", "l1", "elasticnet", None, UNSET),
    "random_state": Rule(
        "a seed, a RandomState or None", lambda v: isinstance(v, Integral | np.random.RandomState), (None,)
    ),
    "refit": _FLAG,
    "scoring": Rule("the name of a scorer, a callable or None", lambda v: isinstance(v, str) or callable(v), (None,)),
    "solver": _one_of(*SOLVERS.split()),
    "tol": _SIZE._replace(words=(None,)),
    "use_legacy_attributes": _FLAG._replace(words=(UNSET, WARN)),
    "verbose": _COUNT,
    "warm_start": _FLAG,
}


def only_if_in(parent: type, *names: str) -> Callable[[Any], Any]:
    """Decorates `__init__`: these arguments exist only if the installed scikit-learn's class has them.

    So `get_params` can be handed to that class. Without the argument, a class attribute holds its default.
    """
    absent = set(names) - set(inspect.signature(parent).parameters)

    def decorate(init: Any) -> Any:
        @functools.wraps(init)
        def narrowed(self: Any, *args: Any, **kwargs: Any) -> None:
            for name in absent:
                if name in kwargs:
                    raise TypeError(f"{parent.__name__} has no argument {name!r} in scikit-learn {__version__}.")
            init(self, *args, **kwargs)
            for name in absent:
                delattr(self, name)

        signature = inspect.signature(init)
        kept = [parameter for name, parameter in signature.parameters.items() if name not in absent]
        narrowed.__signature__ = signature.replace(parameters=kept)  # type: ignore[attr-defined]
        return narrowed

    return decorate


def check_arguments(estimator: Any) -> None:
    for name, value in vars(estimator).items():
        rule = RULES.get(name)
        if rule and not ((isinstance(value, str | None) and value in rule.words) or rule.accepts(value)):
            raise ValueError(
                f"The {name!r} parameter of {type(estimator).__name__} must be {rule.description}, not {value!r}."
            )


def sample_weights(weight: Any, rows: int) -> np.ndarray | None:
    if weight is None:
        return None
    weight = np.full(rows, weight) if isinstance(weight, Real) else as_array(weight)
    weight = check_array(weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weight.shape != (rows,):
        raise ValueError(f"sample_weight needs one number for each of {rows} rows, but its shape is {weight.shape}.")
    if weight.min() < 0:
        raise ValueError(f"Negative values in sample_weight, down to {weight.min()}, are not allowed.")
    if not weight.any():
        raise ValueError("Every sample weight is zero. At least one must be positive.")
    return weight
