"""Weak L1 penalties, whose faces are large and nearly singular. Each device for them is also switched off."""

import math

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit
from sklearn.datasets import load_digits

from torch_optten.estimators import LogisticRegression
from torch_optten.matrices import cost
from torch_optten.methods.bounded import method, proximal
from torch_optten.methods.verdict import flat
from torch_optten.precondition import policy


def words(seed, texts=1000, vocabulary=4000):
    rng, y = np.random.default_rng(seed), np.arange(texts) % 2
    text = np.repeat(np.arange(texts), 3 + rng.lognormal(3.5, 0.7, texts).astype(int))
    frequencies = 1 / np.arange(1, vocabulary + 1)
    word = rng.choice(vocabulary, len(text), p=frequencies / frequencies.sum())
    word = np.where(rng.random(len(text)) < 0.05, (word + 50 + 97 * y[text]) % vocabulary, word)
    return scipy.sparse.csr_matrix((np.ones(len(text)), (text, word)), (texts, vocabulary)), y


def lasso(C, **options):
    return LogisticRegression(C=C, l1_ratio=1, max_iter=500, warm_start=True, **options)


def work(model):
    counts = model._kept.fit.solver.counts
    return counts.evaluations + counts.hvps


@pytest.mark.parametrize("C", [10, 100, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_word_counts_meet_the_conditions_of_a_minimum_without_a_warning(seed, C):
    X, y = words(seed)
    w = lasso(C, fit_intercept=False).fit(X, y).coef_[0]
    slopes = C * (X.T @ ((1 - 2 * y) * expit((1 - 2 * y) * (X @ w))))
    assert np.where(w != 0, abs(slopes + np.sign(w)), abs(slopes) - 1).max() < 1e-6


def test_words_that_differ_only_in_certain_texts_count_as_redundant(monkeypatch):
    found, original = [], flat._is_free_exchange
    monkeypatch.setattr(flat, "_is_free_exchange", lambda *given: found.append(original(*given)) or found[-1])
    for seed in range(4):
        lasso(1000, fit_intercept=False).fit(*words(seed))
    assert any(found)


@pytest.mark.parametrize("seed", range(2))
def test_a_rare_word_is_not_thrown_to_zero_at_every_step(seed, monkeypatch):
    (X, y), works = words(seed), []
    for reach in (proximal.REACH, math.inf):
        monkeypatch.setattr(proximal, "REACH", reach)
        with pytest.warns(UserWarning, match="did not converge"):
            model = lasso(100, fit_intercept=False).set_params(max_iter=11).fit(X, y)
        works.append(model._kept.fit.solver.last.evaluations)
    assert works[0] < 0.8 * works[1]


@pytest.mark.parametrize(("module", "name"), [(method, "FAST"), (policy, "DENSE_SOLVES")])
def test_each_device_for_correlated_columns_saves_models(module, name, monkeypatch):
    """Factors are priced as on a table of several times the width."""
    monkeypatch.setattr(cost, "FLOP_CHOLESKY", 10 * cost.FLOP_CHOLESKY)
    X, y = load_digits(return_X_y=True)
    on = lasso(1).fit(X, y)
    monkeypatch.setattr(module, name, 0)
    off = lasso(1).fit(X, y)
    np.testing.assert_allclose(on.predict_proba(X), off.predict_proba(X), atol=1e-6)
    assert on.n_iter_ < off.n_iter_


def test_a_warm_fit_inherits_the_right_to_a_matrix(monkeypatch):
    X, y = words(0, 2000, 8000)

    def later_work():
        model = lasso(3).fit(X, y)
        return sum(work(model.set_params(C=C).fit(X, y)) for C in (3.3, 3.6, 4))

    inherited = later_work()
    monkeypatch.setattr(policy.PreconditionerMemory, "under_constraints", lambda _: policy.PreconditionerMemory())
    assert 2 * inherited < later_work()


@pytest.mark.parametrize("table", ["words", "classes"])
def test_a_large_matrix_is_not_priced_as_if_each_face_needed_a_factor(table, monkeypatch):
    rng = np.random.default_rng(0)
    X, y = words(0, 2000, 8000) if table == "words" else (rng.normal(size=(400, 120)), rng.integers(12, size=400))
    sooner = work(lasso(30).fit(X, y))
    monkeypatch.setattr(policy, "FACES_COST", math.inf)
    assert sooner < 0.85 * work(lasso(30).fit(X, y))
