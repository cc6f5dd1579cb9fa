"""The penalties that cross-validation tries, the choice among them, and the attributes that report both.

scikit-learn has changed their names and shapes twice. These follow the installed version.
"""

import inspect
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn import linear_model

from .arguments import UNSET
from .base import warn

THEIR_DEFAULTS = {
    name: p.default for name, p in inspect.signature(linear_model.LogisticRegressionCV).parameters.items()
}
HAS_ALPHAS = "alphas" in THEIR_DEFAULTS  # from 1.10, where the simpler shapes also become the default
DEFAULT_SIZE, WIDEST_POWER = 10, 4  # scikit-learn's grid has so many values of C, from 1e-4 to 1e4


class Choice(NamedTuple):
    C: float
    alpha: float
    l1_ratio: float
    table: np.ndarray  # the mean of the folds' coefficients, with any intercept last


class Grid(NamedTuple):
    Cs: np.ndarray
    alphas: np.ndarray  # 1 / Cs
    l1_ratios: np.ndarray
    by_alpha: bool  # the user gave the alphas, so those are what is averaged
    has_ratios: bool  # the user gave the l1_ratios, so the older shapes have an axis for them

    @classmethod
    def of(cls, estimator: Any) -> "Grid":
        Cs, alphas = estimator.Cs, estimator.alphas
        if not _is_default(Cs) and not _is_default(alphas):
            raise ValueError("Set either alphas or Cs, which are 1 / alphas, not both.")
        by_alpha = _is_default(Cs) and (HAS_ALPHAS or not _is_default(alphas))
        given = alphas if by_alpha else DEFAULT_SIZE if _is_default(Cs) else Cs
        if isinstance(given, Integral):
            first = WIDEST_POWER if by_alpha else -WIDEST_POWER
            given = np.logspace(first, -first, int(given))
        values = np.array(given, np.float64)
        with np.errstate(divide="ignore"):
            both = (1 / values, values) if by_alpha else (values, 1 / values)
        ratios, has_ratios = _l1_ratios(estimator.penalty, estimator.l1_ratios)
        return cls(*both, ratios, by_alpha, has_ratios)

    def choose(self, scores: np.ndarray, tables: np.ndarray, refit: bool) -> Choice:
        """From arrays that begin with (folds, l1_ratios, Cs). Of equal scores the first in `Cs` wins.

        A fold with no score at all has no vote. Any other NaN rules its penalty out.
        """
        voting = np.flatnonzero(~np.isnan(scores).all((1, 2)))
        votes = scores[voting].swapaxes(1, 2).reshape(len(voting), scores[0].size)
        votes = votes.sum(0, keepdims=True) if refit else votes
        if not len(voting) or np.isnan(votes).all():
            raise ValueError("The scores are NaN, so no penalty can be chosen. Check `scoring` and `cv`.")
        if len(voting) < len(scores):
            warn(f"{len(scores) - len(voting)} of {len(scores)} folds have only NaN scores, and are left out.")
        at_C, at_ratio = np.divmod(np.nanargmax(votes, axis=1), len(self.l1_ratios))
        with np.errstate(divide="ignore"):
            alpha = self.alphas[at_C].mean() if self.by_alpha else 1 / self.Cs[at_C].mean()
            C = 1 / alpha if self.by_alpha else self.Cs[at_C].mean()
        table = tables[voting, at_ratio, at_C].mean(0)
        return Choice(float(C), float(alpha), float(self.l1_ratios[at_ratio].mean()), table)

    def attributes(
        self, choice: Choice, paths: dict[str, np.ndarray], classes: np.ndarray, legacy: Any
    ) -> dict[str, Any]:
        """`paths` has `scores_`, `n_iter_` and `coefs_paths_` in the simpler shapes."""
        ratios = self.l1_ratios if self.has_ratios or HAS_ALPHAS else np.array([None])
        grids: dict[str, Any] = {"Cs_": self.Cs, "l1_ratios_": ratios}
        chosen: dict[str, Any] = {"C_": choice.C, "l1_ratio_": choice.l1_ratio}
        if HAS_ALPHAS:
            grids["alphas_"], chosen["alpha_"] = self.alphas, choice.alpha
        if not (not HAS_ALPHAS if isinstance(legacy, str) else legacy):
            return grids | chosen | paths
        labels = classes[1:] if len(classes) == 2 else classes
        older = {name: path.swapaxes(1, 2) if ratios[0] is not None else path[:, 0] for name, path in paths.items()}
        if ratios[0] is None:
            chosen["l1_ratio_"] = None
        return {
            **grids,
            **{name: np.full(len(labels), value) for name, value in chosen.items()},
            "scores_": {label: older["scores_"].copy() for label in labels},
            "coefs_paths_": {label: older["coefs_paths_"][..., k, :] for k, label in enumerate(labels)},
            "n_iter_": older["n_iter_"][None],
        }


def _is_default(size: Any) -> bool:
    return isinstance(size, str | Integral) and size in (DEFAULT_SIZE, UNSET)


def _l1_ratios(penalty: str | None, given: Any) -> tuple[np.ndarray, bool]:
    """And whether they were given. As in `LogisticRegression`, a named `penalty` overrides them."""
    has_ratios = not isinstance(given, str | None)
    ratios = np.array(given if has_ratios else [0.0], np.float64)
    if penalty is None:
        raise ValueError("penalty=None leaves nothing to choose. Use LogisticRegression, or put np.inf among the Cs.")
    if penalty == "elasticnet" and not has_ratios:
        raise ValueError("l1_ratios must be specified when penalty is elasticnet.")
    if penalty not in ("l1", "l2"):
        return ratios, has_ratios
    own = float(penalty == "l1")
    if ratios.tolist() not in ([0.0], [own]):
        warn(
            f"Inconsistent values: penalty={penalty!r} with l1_ratios={given}. The penalty is {penalty.upper()} alone."
        )
    return np.array([own]), has_ratios
