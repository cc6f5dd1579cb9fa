"""Seconds for sweeps over penalties, each solver to its own stop with max_iter=1000.

    python scripts/benchmark sweeps
    python scripts/benchmark sweeps sentences --only paths

cv      LogisticRegressionCV(cv=5) beside scikit-learn's, which gets the better of one and two BLAS threads.
paths   50 penalties with one warm estimator or optimizer, beside 50 cold fits.
counts  An L1 penalty on generated word counts, beside liblinear with tol=1e-6.
"""

from __future__ import annotations

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import probes
import scipy.sparse
import torch.nn.functional as F
from options import check_names, on_threads
from race import fastest
from sklearn import linear_model
from threadpoolctl import threadpool_limits
from torch import Tensor

from torch_optten import OptimalTensorOptimizer, estimators

MAX_ITERATIONS, PENALTIES = 1000, 50
# The powers of ten between which C runs, with L2 and with L1. The L1 path begins about where the model is empty.
RANGES = {"sentences": {"L2": (-1, 3), "L1": (-1, 1)}, "digits": {"L2": (-3, 1), "L1": (-3, -1)}}
COUNTS = [(2000, 10_000, 1.0), (2000, 10_000, 10.0), (2000, 10_000, 100.0), (6000, 10_000, 10.0)]  # texts, words, C


def measured(work: Callable[[], Any]) -> tuple[float, Any, bool]:
    """The seconds, the result, and whether there was no warning but about the future."""
    results = []

    def timed(_: float) -> float:
        start = time.perf_counter()
        results.append(work())
        return time.perf_counter() - start

    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", FutureWarning)
        return fastest(timed, repeat_seconds=1.5), results[-1], not warned


def heading(*columns: str) -> None:
    print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")


def row(*cells: str, converged: bool) -> None:
    print("| " + " | ".join(cells) + ("" if converged else "; ours not converged") + " |", flush=True)


def cross_validation(names: list[str], threads: int) -> None:
    heading("cross-validation", "ours, s", "peer, s", "ratio", "our C", "the peer's C")
    ratios = []
    for name in names:
        X, y = (part.numpy() for part in getattr(probes, name)())
        fit = lambda module, X=X, y=y: module.LogisticRegressionCV(cv=5, max_iter=MAX_ITERATIONS).fit(X, y)
        (ours, model, converged), peers = measured(partial(fit, estimators)), []
        for count in range(1, threads + 1):
            with threadpool_limits(count, "blas"):
                peers.append(measured(partial(fit, linear_model)))
        theirs, peer, _ = min(peers, key=lambda result: result[0])
        ratios.append(theirs / ours)
        chosen = [f"{np.max(found.C_):.3g}" for found in (model, peer)]
        row(name, f"{ours:.3g}", f"{theirs:.3g}", f"{ratios[-1]:.2f}×", *chosen, converged=converged)
    print(f"\ngeometric mean {statistics.geometric_mean(ratios):.2f}×, worst {min(ratios):.2f}×")


def by_estimator(X: Tensor, y: Tensor, penalty: str, Cs: np.ndarray, warm: bool) -> bool:
    model = estimators.LogisticRegression(l1_ratio=float(penalty == "L1"), warm_start=warm, max_iter=MAX_ITERATIONS)
    for C in Cs:
        model.set_params(C=C).fit(X, y)
    return True  # or it has warned


def by_closure(X: Tensor, y: Tensor, penalty: str, Cs: np.ndarray, warm: bool) -> bool:
    classes, converged = int(y.max()) + 1, True

    def loss(W: Tensor, b: Tensor, C: float) -> Tensor:
        size = W.abs().sum() if penalty == "L1" else W.square().sum() / 2
        return F.cross_entropy(F.linear(X, W, b), y) + size / (C * len(y))

    for run in [Cs] if warm else Cs[:, None]:
        W, b = X.new_zeros(classes, X.shape[1], requires_grad=True), X.new_zeros(classes, requires_grad=True)
        opt = OptimalTensorOptimizer([W, b], max_iter=MAX_ITERATIONS)
        for C in run.tolist():
            opt.step(partial(loss, W, b, C))
            converged &= opt.converged
    return converged


def paths(names: list[str], _: int) -> None:
    heading(f"{PENALTIES} penalties", "penalty", "C", "through", "warm, s", "cold, s", "share")
    for name in names:
        X, y = getattr(probes, name)()
        for penalty, (low, high) in RANGES[name].items():
            for way, fit in {"the estimator": by_estimator, "a closure": by_closure}.items():
                path = partial(fit, X, y, penalty, np.logspace(low, high, PENALTIES))
                (warm, *first), (cold, *second) = (measured(partial(path, on)) for on in (True, False))
                cells = name, penalty, f"{10.0**low:g} to {10.0**high:g}", way, f"{warm:.3g}", f"{cold:.3g}"
                row(*cells, f"{warm / cold:.2f}", converged=all(first + second))


def word_counts(texts: int, words: int) -> tuple[Any, np.ndarray]:
    """Zipf's frequencies, in texts of about 70 words. One word in twenty is typical of the text's class."""
    random, y = np.random.default_rng(0), np.arange(texts) % 2
    text = np.repeat(np.arange(texts), 3 + random.lognormal(4, 0.7, texts).astype(int))
    frequencies = np.arange(1, words + 1) ** -1.05
    word = random.choice(words, len(text), p=frequencies / frequencies.sum())
    word = np.where(random.random(len(text)) < 0.05, (word + 50 + 97 * y[text]) % words, word)
    return scipy.sparse.csr_matrix((np.ones(len(text)), (text, word)), (texts, words)), y


def counts(*_: Any) -> None:
    heading("word counts", "C", "non-zeros", "ours, s", "liblinear, s", "ratio", "the peer's loss is higher by")
    older = {"penalty": "l1"} if linear_model.LogisticRegression().l1_ratio is None else {"l1_ratio": 1}
    for texts, words, C in COUNTS:
        (X, y), shared = word_counts(texts, words), {"C": C, "fit_intercept": False, "max_iter": MAX_ITERATIONS}
        model = estimators.LogisticRegression(l1_ratio=1, **shared)
        peer = linear_model.LogisticRegression(solver="liblinear", tol=1e-6, random_state=0, **older, **shared)
        (ours, _, converged), (theirs, _, _) = (measured(partial(each.fit, X, y)) for each in (model, peer))
        low, high = (
            C * np.logaddexp(0, (1 - 2 * y) * (X @ w)).sum() + abs(w).sum() for w in (*model.coef_, *peer.coef_)
        )
        cells = f"{texts:,} × {words:,}", f"{C:g}", f"{np.count_nonzero(model.coef_):,}", f"{ours:.3g}", f"{theirs:.3g}"
        row(*cells, f"{theirs / ours:.2f}×", f"{high / low - 1:.0e}", converged=converged)


TABLES: dict[str, Callable[[list[str], int], None]] = {"cv": cross_validation, "paths": paths, "counts": counts}


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("names", nargs="*", help=f"from {list(RANGES)}; by default both")
    parser.add_argument("--only", choices=TABLES)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args(argv)
    check_names(parser, arguments.names, RANGES)
    for table in [arguments.only] if arguments.only else TABLES:
        with on_threads(arguments.threads):
            TABLES[table](arguments.names or list(RANGES), arguments.threads)
