"""Logistic regression that chooses its penalty by cross-validation."""

from __future__ import annotations

import contextlib
import os
from typing import Any

import numpy as np
import sklearn
import torch
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import process_routing

from ..driver.solver import Solver
from ..matrices.arrays import as_array
from ..matrices.forks import one_thread_if_forked
from . import callbacks, curves
from .arguments import UNSET, WARN, check_arguments, only_if_in, sample_weights
from .base import unchanged_on_error, warn
from .classes import Targets, encoded
from .folds import Folds, checked
from .grid import DEFAULT_SIZE, HAS_ALPHAS, THEIR_DEFAULTS, Grid
from .logistic import LogisticRegression
from .tensors import like, stand_in

DEFAULT_RATIOS = (0.0,) if HAS_ALPHAS else None
DEFAULT_SHAPES = THEIR_DEFAULTS.get("use_legacy_attributes", WARN)


class _Plain:
    """Hides an inherited property, so that the name is that of an ordinary fitted attribute."""

    def __get__(self, estimator: Any, _: type | None = None) -> Any:
        if estimator is None:
            return self
        raise AttributeError(f"This {type(estimator).__name__} is not fitted yet.")


class LogisticRegressionCV(LogisticRegression, linear_model.LogisticRegressionCV):
    """`LogisticRegression` with the C and l1_ratio that score best over the folds of `cv`.

    The folds are fitted exactly enough to rank the penalties, and the final fit to the minimum. The arguments, methods
    and attributes are those of `sklearn.linear_model.LogisticRegressionCV`. `tol`, `solver` and `device` are as in
    `LogisticRegression`.

    Args:
        Cs, penalty: work with every scikit-learn. From 1.10 there are also `alphas`, which are 1 / Cs.
        n_jobs: the number of threads that fit folds at once.
        verbose: shows one progress bar for all the fits.
        log_dir: a folder or URL for the validation curve in TensorBoard. Later fits write to folders inside it.
    """

    alphas: Any = DEFAULT_SIZE  # an argument from scikit-learn 1.10
    use_legacy_attributes: Any = DEFAULT_SHAPES  # and one from 1.8
    warm_start = False
    C_, Cs_ = _Plain(), _Plain()  # 1.10 warns of these

    @only_if_in(linear_model.LogisticRegressionCV, "alphas", "multi_class", "use_legacy_attributes")
    def __init__(
        self,
        *,
        alphas: Any = DEFAULT_SIZE,
        Cs: Any = DEFAULT_SIZE,
        l1_ratios: Any = DEFAULT_RATIOS,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = UNSET,
        scoring: Any = None,
        solver: str = "lbfgs",
        tol: float | None = None,
        max_iter: int = 100,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        multi_class: str = UNSET,
        random_state: Any = None,
        use_legacy_attributes: bool | str = DEFAULT_SHAPES,
        device: str | torch.device | None = None,
        log_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.alphas, self.Cs, self.l1_ratios, self.penalty = alphas, Cs, l1_ratios, penalty
        self.cv, self.scoring, self.refit, self.use_legacy_attributes = cv, scoring, refit, use_legacy_attributes
        self.fit_intercept, self.intercept_scaling, self.class_weight = fit_intercept, intercept_scaling, class_weight
        self.dual, self.solver, self.tol, self.max_iter, self.multi_class = dual, solver, tol, max_iter, multi_class
        self.n_jobs, self.verbose, self.random_state = n_jobs, verbose, random_state
        self.device, self.log_dir = device, log_dir

    @callbacks.with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> LogisticRegressionCV:
        """Score every penalty on every fold, and fit all the rows with the best.

        With metadata routing on, `params` go to the splitter and the scorer, as `groups` does.
        """
        check_arguments(self)
        grid, scorer = Grid.of(self), self._get_scorer()
        with unchanged_on_error(self), one_thread_if_forked(), contextlib.ExitStack() as stack:
            table, labels, device = self._validated(X, y)
            self._check_finite(table)
            classes, codes = encoded(labels)
            given = sample_weights(sample_weight, len(codes))
            targets = Targets(codes, self._weights(classes, codes, given), len(classes), self.fit_intercept)
            self._check_classes(classes, targets.mass)
            # From 1.10, scikit-learn also weights the scores by `class_weight`.
            split_params, score_params = self._routed("fit", targets.weight if HAS_ALPHAS else given, params)
            splitter = check_cv(self.cv, labels, classifier=True)
            splits = checked(splitter.split(stand_in(table), labels, **split_params), len(codes))
            fits = len(splits) * len(grid.l1_ratios) * len(grid.Cs)
            write = stack.enter_context(curves.validation_curve(self.log_dir, grid))
            done = stack.enter_context(curves.progress(bool(self.verbose), type(self).__name__, fits + self.refit))
            folds = Folds(self, table, classes, codes, targets.weight, device, grid, scorer, score_params)
            scores, iterations, tables, finished = folds.results(splits, self.n_jobs, done)
            write(scores)
            if not finished.all():
                message = (
                    f"{np.sum(~finished)} of {fits} fits of the folds did not converge in max_iter={self.max_iter}"
                )
                warn(message + " iterations. Increase max_iter.", ConvergenceWarning)
            choice = grid.choose(scores, tables, self.refit)
            self.classes_, mean = like(y, classes), np.roll(choice.table, int(self.fit_intercept), axis=1)
            if self.refit:  # the folds' mean is hardly a better start than zero, and the result would depend on them
                penalty, metadata = (choice.alpha, choice.l1_ratio), callbacks.unrouted(given)
                self._fit(X, table, labels, targets, penalty, np.zeros_like(mean), device, metadata)
                done()
            else:
                self.coef_, self.intercept_ = (like(X, part) for part in self._split(mean))
            paths = {"scores_": scores, "n_iter_": iterations, "coefs_paths_": tables}
            self.__dict__.update(grid.attributes(choice, paths, classes, self.use_legacy_attributes))
            self._chosen = (choice.alpha, choice.l1_ratio)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None, **score_params: Any) -> float:
        """The score that `scoring` names, which is the accuracy by default."""
        _, params = self._routed("score", as_array(sample_weight), score_params)
        with sklearn.config_context(array_api_dispatch=False):
            return float(self._get_scorer()(self, X, as_array(y), **params))

    def to_sklearn(self) -> linear_model.LogisticRegression:
        """A copy of the fitted model as scikit-learn's own `LogisticRegression`, with the chosen penalty."""
        peer = super().to_sklearn()
        peer.n_iter_ = np.ravel(peer.n_iter_.max())
        return peer

    def _get_scorer(self) -> Any:
        return get_scorer("accuracy" if self.scoring in (None, WARN) else self.scoring)

    def _routed(self, method: str, weight: Any, params: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arguments for the splitter, and those for the scorer."""
        weights = {} if weight is None else {"sample_weight": weight}
        if sklearn.get_config()["enable_metadata_routing"]:
            routed = process_routing(self, method, **weights, **params)
            return routed["splitter"].get("split", {}), routed["scorer"]["score"]
        if params:
            raise ValueError(
                f"{method} got the extra arguments {sorted(params)}. Passing them on to the splitter or the scorer is "
                "only supported if enable_metadata_routing=True, which sklearn.set_config sets."
            )
        return {}, weights

    def _penalty(self) -> tuple[float, float]:
        return self._chosen

    def _watch(self, solver: Solver, stack: contextlib.ExitStack) -> None:
        """The bar and the logs are about the folds, so the final fit has none of its own."""
