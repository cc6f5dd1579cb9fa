"""The fits of cross-validation. Each fold is set up once, and follows its penalties from the strongest down."""

import copy
import inspect
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sklearn
import torch
from joblib import effective_n_jobs

from ..matrices import cost
from ..matrices.arrays import as_array
from ..matrices.forks import own_threads
from ..methods.base import Status
from .classes import Targets
from .glm import LinearFit
from .grid import Grid
from .logistic import LogisticRegression
from .rough import Goal
from .table import Table
from .tolerance import gradient_bound

# A fold's fit ends once a step expects this share of the loss. On linear probes, the mean scores are then off by less
# than a tenth of their spread over the folds.
SHARE = 1e-5
SHARE_IF_SMALL = 1e-8  # on a small table the calls are the cost, and more digits take hardly any more of them
Split = tuple[np.ndarray, np.ndarray]  # the rows to fit, and those to score


class Results(NamedTuple):
    """Each array has an entry for each C."""

    scores: np.ndarray
    iterations: np.ndarray
    tables: np.ndarray  # with any intercept last
    finished: np.ndarray  # within max_iter


@dataclass
class Folds:
    """What all folds share: the validated data, with the classes' weights in `weight`, and the way to score a model."""

    estimator: LogisticRegression
    X: Any
    classes: np.ndarray
    codes: np.ndarray
    weight: np.ndarray | None
    device: torch.device
    grid: Grid
    scorer: Any
    score_params: dict[str, Any]

    def results(self, splits: list[Split], n_jobs: int | None, done: Callable[[], Any]) -> Results:
        """Its arrays begin with (folds, l1_ratios, Cs). `done` is called after each fit.

        Jobs are threads, which share X, and divide torch's threads among them.
        """
        jobs, threads = min(effective_n_jobs(n_jobs), len(splits)), torch.get_num_threads()
        config = sklearn.get_config() | {"array_api_dispatch": False}  # the labels are not tensors

        def fold(split: Split) -> Results:
            with sklearn.config_context(**config), own_threads(max(1, threads // jobs), threads):
                return self._fold(*split, done)

        if jobs == 1:
            return _stacked([fold(split) for split in splits])
        with ThreadPoolExecutor(jobs) as pool:
            return _stacked(list(pool.map(fold, splits)))

    def _fold(self, train: np.ndarray, test: np.ndarray, done: Callable[[], Any]) -> Results:
        estimator, grid, intercept = self.estimator, self.grid, bool(self.estimator.fit_intercept)
        weight = None if self.weight is None else self.weight[train]
        targets, columns = Targets(self.codes[train], weight, len(self.classes), intercept), self.X.shape[1]
        if not targets.mass.any():
            raise ValueError("A fold of `cv` has no row of any weight to fit.")
        small = len(train) * columns * targets.outputs <= cost.SMALL
        goal = Goal(SHARE_IF_SMALL if small else SHARE, targets.featureless_loss)
        score, fit, paths = self._scoring(test), None, []
        for l1_ratio in grid.l1_ratios:
            start, path = targets.cold_start(columns), {}
            start = start if targets.is_trivial else targets.fitted_part(start)
            for k in np.argsort(grid.Cs, kind="stable"):
                if targets.is_trivial:
                    model, iterations, finished = targets.trivial_model(columns, start.dtype), 0, True
                else:
                    penalty = targets.penalty(grid.alphas[k], l1_ratio)
                    if fit is None:
                        rows = Table(self.X).take(train)
                        fit = LinearFit(rows, targets.family, targets.values, weight, penalty, start, self.device)
                    fit.restart(penalty, start)
                    fit.run(estimator.max_iter, gradient_bound(estimator.tol, estimator.solver, penalty.l1), goal)
                    start = fit.rounded(fit.table(), np.float64)
                    model = targets.model(fit, *estimator._split(start))
                    iterations, finished = fit.solver.iterations, fit.solver.status is not Status.RUNNING
                table = np.column_stack(model) if intercept else model[0]
                path[k] = (score(grid.Cs[k], l1_ratio, *model), np.int32(iterations), table, finished)
                done()
            paths.append(_stacked([path[k] for k in range(len(path))]))
        return _stacked(paths)

    def _scoring(self, test: np.ndarray) -> Callable[[float, float, np.ndarray, np.ndarray], float]:
        X, y, rows = Table(self.X).take(test), self.classes[self.codes[test]], len(self.codes)
        scorer = _for_classes(self.scorer, self.classes)
        params = {name: _of_rows(as_array(value), test, rows) for name, value in self.score_params.items()}

        def score(C: float, l1_ratio: float, coef: np.ndarray, intercept: np.ndarray) -> float:
            model = LogisticRegression(C=C, l1_ratio=l1_ratio, fit_intercept=self.estimator.fit_intercept)
            vars(model).update(coef_=coef, intercept_=intercept, classes_=self.classes, n_features_in_=X.shape[1])
            return float(scorer(model, X, y, **params))

        return score


def checked(splits: Any, rows: int) -> list[Split]:
    """As arrays of positions. A splitter may also give masks or lists."""
    positions = np.arange(rows)
    found = [(positions[train], positions[test]) for train, test in splits]
    if not found or not all(len(train) and len(test) for train, test in found):
        raise ValueError("`cv` must give at least one fold, and each needs rows to fit and rows to score.")
    return found


def _stacked(parts: list[Any]) -> Results:
    return Results(*map(np.stack, zip(*parts, strict=True)))


def _of_rows(value: Any, index: np.ndarray, rows: int) -> Any:
    """That part of a value that has an entry for each of the `rows`. Any other value as it is."""
    if isinstance(value, list | tuple):
        return [value[row] for row in index] if len(value) == rows else value
    return getattr(value, "iloc", value)[index] if tuple(getattr(value, "shape", ()))[:1] == (rows,) else value


def _for_classes(scorer: Any, classes: np.ndarray) -> Any:
    """A fold may lack a class, so a metric that takes `labels` gets them all. Of two, the last is the positive one."""
    if not hasattr(scorer, "_score_func") or not hasattr(scorer, "_kwargs"):
        return scorer
    known = {"labels": classes} | ({"pos_label": classes[-1]} if len(classes) == 2 else {})
    taken, scorer = inspect.signature(scorer._score_func).parameters, copy.copy(scorer)
    scorer._kwargs = {name: value for name, value in known.items() if name in taken} | scorer._kwargs
    return scorer
