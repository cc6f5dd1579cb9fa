import ast
import inspect
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.base import clone
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.estimators.cases import SKLEARN, TARGETS, X, assert_same_fit, families, ours, since, theirs, three
from torch_optten import estimators
from torch_optten.estimators import LogisticRegression, PoissonRegressor

kinds = pytest.mark.parametrize("kind", [LogisticRegression, PoissonRegressor])


@kinds
def test_the_arguments_are_those_of_the_installed_scikit_learn(kind):
    places = lambda cls: {name: p.kind for name, p in inspect.signature(cls).parameters.items()}
    mine, original = places(kind), places(getattr(linear_model, kind.__name__))
    retired = {"penalty", "n_jobs"} if kind is LogisticRegression and SKLEARN >= (1, 10) else set()
    assert original.items() <= mine.items()
    assert mine.keys() - original.keys() == {"device", "log_dir"} | retired


@kinds
def test_scikit_learns_defaults_give_the_fit_of_ours(kind):
    defaults = getattr(linear_model, kind.__name__)().get_params() | {"tol": None}
    assert_same_fit(kind(**defaults).fit(X, three), kind().fit(X, three), 0)


def test_no_private_name_is_imported_from_scikit_learn():
    paths = Path(estimators.__file__).parent.glob("*.py")
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
    imports = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    names = [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for node in imports for alias in node.names]
    names = {name for name in names if name.startswith("sklearn")} - {"sklearn.__version__"}
    assert names and not [name for name in names if "._" in name]


@kinds
def test_a_bad_value_of_any_argument_is_refused_by_name(kind):
    for name in kind().get_params():
        for value in [-1.5, np.nan, [1], *([] if name in ("device", "log_dir") else ["L1"])]:
            with pytest.raises(ValueError, match=f"'{name}' parameter"):
                kind(**{name: value}).fit(X, three)


@pytest.mark.parametrize(
    ("given", "meant", "message"),
    [
        ({"penalty": None, "C": 0.01}, {"C": np.inf}, "will ignore"),
        ({"penalty": None, "l1_ratio": 0.5}, {"C": np.inf}, "will ignore"),
        ({"penalty": "l2", "l1_ratio": 1.0}, {}, "Inconsistent"),
        ({"penalty": "l2", "l1_ratio": 0.5}, {}, "Inconsistent"),
    ],
)
def test_contradictory_penalty_arguments_are_named(given, meant, message):
    with pytest.warns(UserWarning, match=message) as caught:
        fitted = LogisticRegression(**given).fit(X, three)
    assert [warning.filename for warning in caught] == [__file__]
    assert_same_fit(fitted, LogisticRegression(**meant).fit(X, three), 0)


@pytest.mark.parametrize(
    ("given", "C"),
    [
        ({"penalty": None}, np.inf),
        ({"penalty": None, "C": np.inf}, np.inf),
        ({"penalty": "l2", "l1_ratio": None, "C": 2}, 2),
        ({"penalty": "elasticnet", "l1_ratio": 0}, 1),
        ({"l1_ratio": 1, "C": np.inf}, np.inf),
        pytest.param({"alpha": 4}, 0.25, marks=since(1, 10)),
        pytest.param({"alpha": 0, "C": "deprecated"}, np.inf, marks=since(1, 10)),
    ],
)
def test_consistent_penalty_arguments_are_silent(given, C):
    assert_same_fit(clone(LogisticRegression(**given)).fit(X, three), theirs(LogisticRegression(C=C)).fit(X, three))


@since(1, 10)
def test_the_new_arguments_refuse_what_they_cannot_do():
    with pytest.raises(ValueError, match="not both"):
        LogisticRegression(alpha=2, C=3).fit(X, three)


def test_an_argument_of_another_scikit_learn_is_refused():
    with pytest.raises(TypeError, match="has no argument"):
        LogisticRegression(**{"alpha": 2} if SKLEARN < (1, 10) else {"multi_class": "auto"})


@pytest.mark.parametrize("alpha", [0, 4])
def test_a_pickle_with_alpha_keeps_its_penalty_on_every_scikit_learn(alpha):
    written = LogisticRegression()
    written.alpha = alpha
    expected = theirs(LogisticRegression(C=1 / alpha if alpha else np.inf)).fit(X, three)
    assert_same_fit(clone(pickle.loads(pickle.dumps(written))).fit(X, three), expected)


@pytest.mark.skipif(SKLEARN >= (1, 8), reason="multi_class is gone")
def test_multi_class_is_refused_where_it_means_another_model():
    for name, same, other in [("ovr", three > 0, three), ("multinomial", three, three > 0)]:
        assert_same_fit(LogisticRegression(multi_class=name).fit(X, same), LogisticRegression().fit(X, same), 0)
        with pytest.raises(ValueError, match="multi_class"):
            LogisticRegression(multi_class=name).fit(X, other)


def test_the_solver_changes_no_probability():
    expected = theirs(LogisticRegression()).fit(X, three).predict_proba(X)
    assert_allclose(LogisticRegression(solver="liblinear").fit(X, three).predict_proba(X), expected, atol=1e-8)


@families
def test_a_device_without_float64_is_a_clear_error(family):
    class Mps(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if (kwargs or {}).get("device") == "mps":
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
            return func(*args, **kwargs or {})

    with Mps(), pytest.raises(ValueError, match="no float64.*fit on the CPU"):
        ours(family, device="mps").fit(X, TARGETS[family])


@families
def test_sparse_products_do_not_read_uninitialised_memory(family):
    class WithoutMkl(TorchDispatchMode):
        """There, torch's CSR kernel multiplies the output by beta even if that is 0."""

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            kwargs = kwargs or {}
            if func in (torch.ops.aten.addmm.out, torch.ops.aten.addmv.out) and args[1].layout is torch.sparse_csr:
                return kwargs["out"].copy_(args[0]).mul_(kwargs.get("beta", 1)).add_(args[1] @ args[2])
            result = func(*args, **kwargs)
            if func is torch.ops.aten.new_empty.default and result.is_floating_point():
                result.fill_(torch.nan)
            return result

    features, y = scipy.sparse.random(200, 20, 0.2, format="csr", random_state=0), TARGETS[family]
    with WithoutMkl():
        fitted = ours(family).fit(features, y)
    assert_same_fit(fitted, theirs(fitted).fit(features.toarray(), y))
