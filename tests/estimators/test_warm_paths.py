"""A fit with `warm_start` keeps what the one before has built, but only for the same data."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.base import clone

from tests.estimators.cases import TARGETS, WEIGHTS, X, assert_same_fit, families, ours
from torch_optten.estimators import LogisticRegression, glm
from torch_optten.matrices.fingerprint import fingerprint


@pytest.fixture
def layouts(monkeypatch):
    made, as_matrix = [], glm.as_matrix
    monkeypatch.setattr(glm, "as_matrix", lambda *arguments: made.append(1) or as_matrix(*arguments))
    return made


@families
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix])
def test_a_path_has_one_layout_and_the_results_of_cold_fits(family, form, layouts):
    y, warm = TARGETS[family], ours(family, warm_start=True)
    path = [{"alpha" if family == "poisson" else "C": value} for value in (0.01, 0.02, 0.04, 0.08, 1e3, 1e3, 0.1)]
    if family != "poisson":
        path += [{"l1_ratio": 1}, {"C": 0.2}, {"C": 0.4}, {"l1_ratio": 0.5}, {"l1_ratio": 0, "C": np.inf}, {"C": 1}]
    fits = [copy.deepcopy(warm.set_params(**step).fit(form(X), y, WEIGHTS)) for step in path]
    assert len(layouts) == 1
    for fitted in fits:
        assert_same_fit(fitted, clone(fitted).fit(X, y, WEIGHTS), 1e-6)


def test_a_path_takes_less_than_half_the_work_of_cold_fits():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, 100)) @ rng.normal(size=(100, 100)) / 10
    y = (features[:, :10] + rng.gumbel(size=(600, 10))).argmax(1)

    def work(model):
        counts = model.fit(features, y)._kept.fit.solver.counts
        return counts.evaluations + counts.hvps

    Cs, warm = np.logspace(0, 1, 14), LogisticRegression(warm_start=True)
    steps = [work(warm.set_params(C=C)) for C in Cs]
    assert 2 * np.mean(steps[-6:]) < work(LogisticRegression(C=Cs[-3], warm_start=True))


EDITS = {
    "an entry": lambda table, y, weight: table.__setitem__((7, 1), 30.0),
    "a column's sign": lambda table, y, weight: table.__setitem__((slice(None), 0), -table[:, 0]),
    "two rows change places": lambda table, y, weight: table.__setitem__([3, 100], table[[100, 3]]),
    "a target": lambda table, y, weight: y.__setitem__(3, 1 - min(y[3], 1)),
    "a weight": lambda table, y, weight: weight.__setitem__(3, 9.0),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("family", ["multinomial", "poisson"])
@pytest.mark.parametrize("form", [np.asarray, torch.from_numpy])
def test_an_edit_in_place_is_seen(edit, family, form):
    table, y, weight = X.copy(), TARGETS[family] * 1.0, WEIGHTS + 0.5
    warm = ours(family, warm_start=True).fit(given := form(table), y, weight)
    EDITS[edit](table, y, weight)
    assert_same_fit(warm.fit(given, y, weight), ours(family).fit(table, y, weight))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix])
def test_the_first_copy_of_the_data_may_be_overwritten(form):
    first, y = form(X), TARGETS["multinomial"]
    warm = LogisticRegression(warm_start=True).fit(first, y)
    (first if form is np.array else first.data)[:] *= 2
    assert_same_fit(warm.set_params(C=0.01).fit(form(X), y), LogisticRegression(C=0.01).fit(X, y))


def test_a_pickle_holds_no_data():
    sizes = [len(pickle.dumps(LogisticRegression(warm_start=on).fit(X, TARGETS["binary"]))) for on in (False, True)]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("view", [np.asarray, np.transpose, lambda a: a[:, ::2], lambda a: a[::-1]])
def test_a_fingerprint_changes_with_the_last_bit_of_any_entry(dtype, view):
    table = view(np.random.default_rng(0).normal(size=(301, 1001)).astype(dtype))
    marks = [fingerprint(table), fingerprint(table)]
    for place in (0, 0), (150, 150), (-1, -1):
        table[place] = np.nextafter(table[place], dtype(9))
        marks.append(fingerprint(table))
    assert marks[0] == marks[1] and len(set(marks)) == 4
