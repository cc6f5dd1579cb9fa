import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
import torch
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer, log_loss
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold
from sklearn.utils.estimator_checks import estimator_checks_generator

from tests.estimators.cases import SKLEARN, TARGETS, WEIGHTS, X, assert_same_fit, since, three
from torch_optten.estimators import LogisticRegression, LogisticRegressionCV

CS = [1.0, 0.01, 0.1]
SMALL = {"Cs": CS, "cv": 3, "scoring": "neg_log_loss"}
NAMES = np.array(["c", "a", "b"])[three]
ATTRIBUTES = [
    "C_",
    "Cs_",
    "alpha_",
    "alphas_",
    "l1_ratio_",
    "l1_ratios_",
    "scores_",
    "coefs_paths_",
    "coef_",
    "intercept_",
    "classes_",
]


def fold_scores(model):
    """As (folds, Cs), whatever the installed version makes of them."""
    scores = next(iter(model.scores_.values())) if isinstance(model.scores_, dict) else model.scores_
    return scores.reshape(len(scores), -1)


def by_hand(features, y, splits, scoring, Cs=CS, **options):
    fit = lambda C, train: LogisticRegression(C=C, **options).fit(features[train], y[train])
    return [[get_scorer(scoring)(fit(C, train), features[test], y[test]) for C in Cs] for train, test in splits]


def assert_alike(ours, theirs, name):
    assert type(ours) is type(theirs), name
    if isinstance(theirs, dict):
        assert list(ours) == list(theirs)
        ours, theirs = list(ours.values()), list(theirs.values())
    assert np.shape(ours) == np.shape(theirs), name
    if np.asarray(theirs).dtype.kind == "f":
        assert_allclose(ours, theirs, atol=1e-3 if name == "scores_" else 2e-2, rtol=1e-6, err_msg=name)
    else:
        assert np.array_equal(ours, theirs), name


@pytest.mark.parametrize(
    ("estimator", "check"),
    list(estimator_checks_generator(LogisticRegressionCV(Cs=[0.1, 10], cv=2))),
    ids=lambda v: getattr(v, "func", type(v)).__name__,
)
@pytest.mark.filterwarnings("ignore:Can't check dok sparse matrix", "ignore:The least populated class")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("y", [TARGETS["binary"], NAMES], ids=["binary", "multinomial"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"Cs": 3, "fit_intercept": False},
        {"refit": False, "l1_ratios": np.array([0.2, 0.5]), "solver": "saga", "Cs": [1.0, 0.3]},
        {"class_weight": "balanced"},
        {"l1_ratios": [0.2, 1.0], "solver": "saga", "Cs": [1.0, 0.3]},  # on an empty model, saga stops too soon
        pytest.param({"use_legacy_attributes": SKLEARN >= (1, 10)}, marks=since(1, 8)),
        pytest.param({"use_legacy_attributes": SKLEARN >= (1, 10), "l1_ratios": [0.0]}, marks=since(1, 8)),
        pytest.param({"Cs": "deprecated", "alphas": [30.0, 3.0, 0.0], "refit": False}, marks=since(1, 10)),
    ],
    ids=str,
)
def test_the_fitted_attributes_are_scikit_learns(y, options):
    options, weight = SMALL | {"solver": "newton-cg"} | options, None if "class_weight" in options else WEIGHTS + 0.5
    if SKLEARN < (1, 8) and "l1_ratios" in options:
        options |= {"penalty": "elasticnet", "solver": "saga", "l1_ratios": np.array(options["l1_ratios"])}
    ours = LogisticRegressionCV(**options).fit(X, y, weight)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        theirs = linear_model.LogisticRegressionCV(tol=1e-7, max_iter=5000, random_state=0, **options).fit(X, y, weight)
        expected = {name: getattr(theirs, name) for name in ATTRIBUTES if hasattr(theirs, name)}
        assert ours.score(X, y) == pytest.approx(theirs.score(X, y), abs=1e-3)
    assert [name for name in ATTRIBUTES if hasattr(ours, name)] == list(expected)
    assert ours.n_iter_.shape == theirs.n_iter_.shape
    for name, value in expected.items():
        assert_alike(getattr(ours, name), value, name)


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, scipy.sparse.csc_array, torch.tensor])
def test_the_final_fit_is_the_minimum_and_has_its_errors(form):
    model = pickle.loads(pickle.dumps(LogisticRegressionCV(l1_ratios=[0.5], **SMALL).fit(form(X), NAMES, WEIGHTS)))
    plain = LogisticRegression(C=np.max(model.C_), l1_ratio=0.5).fit(X, NAMES, WEIGHTS)
    assert_same_fit(model, plain)
    assert_allclose(model.std_errors(form(X), NAMES, WEIGHTS), plain.std_errors(X, NAMES, WEIGHTS), rtol=1e-6)
    exported = model.to_sklearn()
    assert type(exported) is linear_model.LogisticRegression and exported.n_iter_.shape == (1,)
    assert exported.get_params() == pytest.approx(plain.to_sklearn().get_params())
    assert_allclose(exported.predict_proba(X), plain.predict_proba(X), atol=1e-7)


@pytest.mark.parametrize("scoring", ["neg_log_loss", "roc_auc"])
@pytest.mark.parametrize("scale", [1.0, 1e-4])
def test_the_scores_are_those_of_exact_fits_on_raw_columns(scoring, scale):
    """On the small columns every penalty is strong, and the order of the predictions rests on tiny coefficients."""
    raw, y = datasets.load_breast_cancer(return_X_y=True)
    Cs, splits = [1e-4, 1e-2, 1.0, 100.0], list(StratifiedKFold(3).split(raw, y))
    model = LogisticRegressionCV(Cs=Cs, cv=splits, scoring=scoring).fit(raw * scale, y)
    assert_allclose(fold_scores(model), by_hand(raw * scale, y, splits, scoring, Cs), atol=1e-3)


def test_the_scores_of_a_large_float32_table():
    rng = np.random.default_rng(0)
    features = (rng.normal(size=(5000, 160)) + 3).astype(np.float32)
    y, splits = (features[:, :3] + rng.gumbel(size=(5000, 3))).argmax(1), [(np.arange(4000), np.arange(4000, 5000))]
    model = LogisticRegressionCV(**SMALL | {"cv": splits}).fit(features, y)
    assert_allclose(fold_scores(model), by_hand(features, y, splits, "neg_log_loss"), atol=5e-4)
    assert_same_fit(model, LogisticRegression(C=np.max(model.C_)).fit(features.astype(float), y), 2e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_scores_of_nearly_collinear_columns(dtype):
    rng = np.random.default_rng(0)
    years, noise = rng.uniform(1990, 2020, 45000), rng.normal(size=(45000, 14))
    features = np.c_[years, years**2, noise].astype(dtype)
    y = np.digitize((years - 2005) ** 2 / 100 + noise[:, 0] + rng.logistic(size=45000), [0, 1, 2])
    splits = [(np.arange(35000), np.arange(35000, 45000))]
    model = LogisticRegressionCV(**SMALL | {"cv": splits, "refit": False}).fit(features, y)
    assert_allclose(fold_scores(model), by_hand(features, y, splits, "neg_log_loss"), atol=1e-5)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_class_may_be_missing_from_either_side_of_a_fold(classes):
    y = np.where(np.arange(200) < 3, "rare", np.where(TARGETS["binary"] | (classes == 2), "a", "b"))
    model = LogisticRegressionCV(**SMALL | {"cv": KFold(3)}).fit(X, y)
    assert np.isfinite(fold_scores(model)).all()
    assert_same_fit(model, LogisticRegression(C=np.max(model.C_)).fit(X, y))


def test_a_fold_without_scores_has_no_vote():
    def scorer(model, features, y):
        return np.nan if (features[0] == X[0]).all() else -abs(np.log10(model.C) + 1)

    with pytest.warns(UserWarning, match="1 of 3 folds"):
        assert np.max(LogisticRegressionCV(Cs=CS, cv=KFold(3), scoring=scorer).fit(X, three).C_) == 0.1
    with pytest.raises(ValueError, match="scores are NaN"):
        LogisticRegressionCV(Cs=CS, cv=2, scoring=lambda *_: np.nan).fit(X, three)


def test_groups_and_weights_are_routed():
    groups, weight = np.arange(200) % 7, WEIGHTS + 0.5
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        LogisticRegressionCV(cv=GroupKFold(3)).fit(X, three, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = get_scorer("neg_log_loss").set_score_request(sample_weight=True)
        model = LogisticRegressionCV(Cs=CS, cv=GroupKFold(3), scoring=scorer).fit(X, three, weight, groups=groups)
        score = model.score(X, three, sample_weight=weight)
    expected = LogisticRegressionCV(**SMALL | {"cv": list(GroupKFold(3).split(X, three, groups))}).fit(X, three, weight)
    assert (fold_scores(model) == fold_scores(expected)).all()
    assert score == pytest.approx(-log_loss(three, model.predict_proba(X), sample_weight=weight))


def test_jobs_change_no_score_and_show_one_bar(capsys):
    threads = torch.get_num_threads()
    together = LogisticRegressionCV(n_jobs=2, verbose=1, **SMALL).fit(X, three)
    bar = capsys.readouterr().err
    assert "10/10" in bar and bar.count("\n") == 1 and torch.get_num_threads() == threads
    assert_allclose(fold_scores(together), fold_scores(LogisticRegressionCV(**SMALL).fit(X, three)), rtol=1e-9)


def test_the_validation_curve_is_logged(tmp_path):
    accumulator = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    model = LogisticRegressionCV(log_dir=tmp_path, **SMALL).fit(X, three)
    curve = lambda tag: [event.value for event in accumulator.EventAccumulator(str(tmp_path)).Reload().Scalars(tag)]
    assert curve("validation/log10_C") == [-2, -1, 0]
    assert_allclose(curve("validation/score"), fold_scores(model).mean(0)[np.argsort(CS)], rtol=1e-6)


def test_folds_that_run_out_of_iterations_give_one_warning():
    with pytest.warns(ConvergenceWarning, match="of 9 fits") as seen:
        LogisticRegressionCV(max_iter=0, refit=False, **SMALL).fit(X, three)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Cs": 0}, "'Cs' parameter"),
        ({"Cs": [1, -1]}, "'Cs' parameter"),
        ({"Cs": 0.5}, "'Cs' parameter"),
        ({"l1_ratios": [2]}, "'l1_ratios' parameter"),
        ({"l1_ratios": None, "penalty": "elasticnet"}, "must be specified"),
        ({"penalty": None}, "nothing to choose"),
        ({"scoring": "nonsense"}, "nonsense"),
        ({"cv": []}, "at least one fold"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        LogisticRegressionCV(**options).fit(X, three)
