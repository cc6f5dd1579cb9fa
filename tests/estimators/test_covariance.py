"""covariance_matrix and std_errors, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from sklearn.exceptions import NotFittedError

from tests.uncertainty.cases import by_autograd, logistic_variances, powers, survey
from torch_optten.estimators import LogisticRegression, PoissonRegressor

year, z, levels, binary = (t.numpy() for t in survey())
generator = np.random.default_rng(0)
income = np.exp(10 + generator.normal(size=len(z)))
X = np.column_stack([year, income, z])
labels = (np.outer(z, [0, 0.5, -0.5]) + generator.gumbel(size=(len(z), 3))).argmax(1)
counts, weight = generator.poisson(np.exp(0.3 * z)), generator.integers(0, 4, len(z))
unpenalised = lambda **options: LogisticRegression(penalty=None, **options)
MODELS = {
    "binary": (unpenalised, binary, sm.Logit),
    "poisson": (lambda **options: PoissonRegressor(alpha=0, **options), counts, sm.Poisson),
    "multinomial": (unpenalised, labels, sm.MNLogit),
}


def assert_same(found, expected, tolerance=1e-7):
    """Each covariance is judged beside its two standard errors."""
    errors = np.sqrt(expected.diagonal())
    assert found.shape == expected.shape and (np.abs(found - expected) <= tolerance * np.outer(errors, errors)).all()


def against_the_first_class(covariance, classes):
    contrast = np.kron(np.eye(classes)[1:] - np.eye(classes)[0], np.eye(len(covariance) // classes))
    return contrast @ covariance @ contrast.T


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("form", ["dense", "sparse", "float32", "no intercept"])
def test_they_match_statsmodels_on_raw_columns(name, robust, form):
    (make, y, peer), intercept = MODELS[name], form != "no intercept"
    table = X.astype(np.float32 if form == "float32" else np.float64)
    given = scipy.sparse.csc_matrix(table) if form == "sparse" else table
    design = sm.add_constant(table.astype(np.float64)) if intercept else table
    start = np.zeros(design.shape[1] * (1 + (name == "multinomial")))
    expected = peer(y, design).fit(start, disp=0, tol=1e-10, cov_type="HC0" if robust else "nonrobust").cov_params()
    model = make(fit_intercept=intercept).fit(given, y)
    found, errors = model.covariance_matrix(given, y, robust=robust), model.std_errors(given, y, robust=robust)
    assert errors.shape == ((3,) if name == "multinomial" else ()) + (3 + intercept,)
    np.testing.assert_allclose(errors.ravel() ** 2, found.diagonal(), rtol=1e-12)
    if name == "multinomial":
        assert np.abs(found.reshape(3, -1, len(found)).sum(0)).max() < 1e-12 * found.max()  # as coef_ sums to zero
        found = against_the_first_class(found, 3)
    assert_same(found, expected, 1e-5 if form == "float32" else 1e-7)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_raw_cubic_has_the_errors_of_a_centred_one(name, robust):
    make, y, _ = MODELS[name]
    tables = [np.column_stack([t, t**2, t**3, z]) for t in (year, year - 2005)]
    raw, centred = (make().fit(table, y).std_errors(table, y, robust=robust) for table in tables)
    np.testing.assert_allclose(raw[..., 3:], centred[..., 3:], rtol=1e-6)


def test_a_raw_cubic_has_the_errors_that_qr_gives():
    design = torch.column_stack([powers(torch.from_numpy(year), 3), torch.from_numpy(z)])
    model = unpenalised().fit(design[:, 1:], binary)
    expected = logistic_variances(design, torch.from_numpy(np.append(model.intercept_, model.coef_)))
    np.testing.assert_allclose(model.std_errors(design[:, 1:], binary) ** 2, expected, rtol=1e-6)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("name", ["binary", "poisson"])
def test_weights_are_those_of_statsmodels(name, robust):
    make, y, _ = MODELS[name]
    family, kept = sm.families.Binomial() if name == "binary" else sm.families.Poisson(), weight > 0
    peer = sm.GLM(y[kept], sm.add_constant(X[kept]), family, var_weights=weight[kept])
    expected = peer.fit(tol=1e-13, cov_type="HC0" if robust else "nonrobust").cov_params()
    assert_same(make().fit(X, y, weight).covariance_matrix(X, y, weight, robust), expected, 1e-6)


def test_class_weights_count_as_sample_weights_and_an_absent_class_is_undetermined():
    names, shares = np.array(["a", "b", "c"])[labels], np.array([2.0, 0.0, 0.5])[labels]
    model = unpenalised(class_weight={"a": 2, "b": 0, "c": 0.5}).fit(X, names)
    errors, kept = model.std_errors(X, names, robust=True), shares > 0
    two = unpenalised().fit(X[kept], names[kept], shares[kept])
    assert np.isinf(errors[1]).all()
    np.testing.assert_allclose(2 * errors[[0, 2]], [two.std_errors(X[kept], names[kept], shares[kept], True)] * 2, 1e-6)
    assert np.isinf(unpenalised().fit(X, binary, binary).std_errors(X, binary, binary)).all()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("robust", [False, True])
def test_redundant_columns_are_undetermined_and_the_others_keep_their_errors(name, robust):
    make, y, _ = MODELS[name]
    full, reduced = np.column_stack([X, levels, z, np.full(len(z), 5.0)]), np.column_stack([X, levels[:, 1:]])
    found, expected = (make().fit(table, y).std_errors(table, y, robust=robust) for table in (full, reduced))
    assert np.isinf(np.delete(found, [1, 2], -1)).all()
    np.testing.assert_allclose(found[..., 1:3], expected[..., 1:3], rtol=1e-7)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("robust", [False, True])
def test_a_separating_column_is_undetermined(name, robust):
    make, y, _ = MODELS[name]
    rare = (y == 0) & (np.arange(len(y)) < 30)
    with pytest.warns(UserWarning, match="Perfect separation"):
        model = make().fit(table := np.column_stack([X, rare]), y)
    found = model.std_errors(table, y, robust=robust)
    expected = make().fit(X[~rare], y[~rare]).std_errors(X[~rare], y[~rare], robust=robust)
    assert np.isinf(found[..., -1]).all()
    np.testing.assert_allclose(found[..., :-1], expected, rtol=1e-5)


def test_counts_that_are_all_zero_do_not_determine_the_intercept():
    assert PoissonRegressor().fit(X, 0 * counts).std_errors(X, 0 * counts)[0] == np.inf


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("share", [0.0, 0.9])
def test_a_penalty_adds_its_curvature_and_holds_the_zeros(name, share):
    y, table = MODELS[name][1], np.column_stack([z, np.random.default_rng(1).normal(size=(len(z), 3))])
    if name == "poisson":
        model = PoissonRegressor(alpha=10 / len(y))
        model.l1_ratio = share
    else:
        model = LogisticRegression("elasticnet", C=0.1, l1_ratio=share)
    model.fit(table, y)
    A, targets = torch.from_numpy(sm.add_constant(table)), torch.from_numpy(y)
    W = torch.from_numpy(np.column_stack([np.atleast_1d(model.intercept_), np.atleast_2d(model.coef_)]))
    losses = {"binary": lambda z: F.softplus(z).sum(), "poisson": lambda z: z.exp().sum()}
    loss = losses.get(name, lambda z: F.cross_entropy(z, targets, reduction="sum"))
    H = by_autograd(lambda W: loss(A @ W.T) + 5 * (1 - share) * W[:, 1:].square().sum(), W).numpy()
    free, expected = W.flatten().numpy() != 0, np.zeros_like(H)
    expected[np.ix_(free, free)] = np.linalg.pinv(H[np.ix_(free, free)], 1e-12)
    if name == "multinomial" and not share:
        centre = np.kron(np.eye(3) - 1 / 3, np.eye(5))
        expected = centre @ expected @ centre
    assert free.all() == (share == 0)
    assert_same(model.covariance_matrix(table, y), expected)


def test_a_wide_sparse_table_has_errors_but_no_matrix():
    d = 4200
    column = np.arange(3 * d) % d
    table, y = scipy.sparse.csr_matrix((np.ones(3 * d), (np.arange(3 * d), column))), 1.0 + column % 5
    model = PoissonRegressor(alpha=0, fit_intercept=False).fit(table, y)
    np.testing.assert_allclose(model.std_errors(table, y), (3 * y[:d]) ** -0.5, rtol=1e-6)
    with pytest.raises(ValueError, match="Use std_errors"):
        model.covariance_matrix(table, y)


def test_bad_input_gets_a_clear_error_and_leaves_the_fit():
    frame = pd.DataFrame(X, columns=["year", "income", "z"])
    with pytest.raises(NotFittedError):
        unpenalised().std_errors(frame, binary)
    model = unpenalised().fit(frame, binary)
    before = model.std_errors(frame, binary)
    for arguments, kind, words in [
        ((frame.iloc[:, ::-1], binary), ValueError, "feature names"),
        ((frame, binary[1:]), ValueError, "inconsistent numbers"),
        ((frame, binary + 1), ValueError, "not in classes_, such as 2"),
        ((frame.where(frame.z > 0), binary), ValueError, "NaN"),
        ((frame, binary, -weight), ValueError, "Negative"),
        ((frame, binary, None, "HC1"), TypeError, "HC0"),
    ]:
        with pytest.raises(kind, match=words):
            model.std_errors(*arguments)
    assert np.array_equal(model.std_errors(frame, binary), before) and model.n_features_in_ == 3
    with pytest.raises(ValueError, match="counts or rates"):
        PoissonRegressor().fit(X, counts).std_errors(X, -counts)


def test_other_data_than_the_fits_get_a_warning():
    model = unpenalised().fit(X, binary, 1 + 5 * binary)
    with pytest.warns(UserWarning, match="not the minimum for these data") as caught:
        model.std_errors(X, binary)
    assert caught[0].filename == __file__
