import numpy as np
import pytest
import sklearn
import torch
from sklearn.metrics import log_loss

from tests.estimators.cases import SKLEARN, TARGETS, WEIGHTS, X, assert_same_fit, families, ours, since, three
from torch_optten.estimators import LogisticRegression


def after_each_iteration(action):
    """A callback that gives `action` the fit so far."""
    from sklearn.callback import FitCallback

    class Callback(FitCallback):
        def setup(self, estimator, context):
            pass

        teardown = on_fit_task_begin = setup

        def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
            return context.task_name == "iteration" and action(fitted_estimator)

    return Callback()


@since(1, 9)
@pytest.mark.parametrize("routing", [False, True])
def test_a_scoring_monitor_sees_each_iteration(routing):
    from sklearn.callback import ScoringMonitor

    monitor = ScoringMonitor(**{"scoring_train" if SKLEARN >= (1, 10) else "scoring": "neg_log_loss"})
    with sklearn.config_context(enable_metadata_routing=routing):
        fitted = LogisticRegression(solver="saga").set_callbacks(monitor).fit(X, three)
    log = monitor.get_logs()
    rows = [row for row in (log.train_scores if SKLEARN >= (1, 10) else log.data) if row["task_name"] == "iteration"]
    assert len(rows) == fitted.n_iter_[0]
    assert rows[-1]["neg_log_loss"] == pytest.approx(-log_loss(three, fitted.predict_proba(X)))


@since(1, 10)
def test_validation_data_are_routed_to_a_callback():
    from sklearn.callback import ScoringMonitor

    with sklearn.config_context(enable_metadata_routing=True):
        monitor = ScoringMonitor(scoring_val="neg_log_loss").set_on_fit_task_end_request(X_val=True, y_val=True)
        fitted = LogisticRegression().set_callbacks(monitor).fit(X[50:], three[50:], X_val=X[:50], y_val=three[:50])
    expected = -log_loss(three[:50], fitted.predict_proba(X[:50]))
    assert monitor.get_logs().val_scores[-1]["neg_log_loss"] == pytest.approx(expected)


def test_an_unknown_argument_of_fit_is_refused():
    with pytest.raises(TypeError, match="sample_weights"):
        LogisticRegression().fit(X, three, sample_weights=WEIGHTS)


@families
def test_a_weighted_fit_works_with_metadata_routing(family):
    with sklearn.config_context(enable_metadata_routing=True):
        fitted = ours(family).fit(X, TARGETS[family], sample_weight=WEIGHTS)
    assert_same_fit(fitted, ours(family).fit(X, TARGETS[family], WEIGHTS), 0)


@since(1, 9)
def test_a_callback_may_use_autograd():
    w = torch.ones(1, requires_grad=True)
    callback = after_each_iteration(lambda _: (w * torch.full((1,), 2.0)).sum().backward())
    fitted = LogisticRegression().set_callbacks(callback).fit(X, three)
    assert w.grad.item() == 2 * fitted.n_iter_[0] > 0


@since(1, 9)
def test_a_callback_ends_the_fit_at_the_coefficients_that_it_saw():
    seen = []
    callback = after_each_iteration(lambda so_far: seen.append(so_far) or len(seen) == 2)
    fitted = LogisticRegression().set_callbacks(callback).fit(X + np.array([1e6, 0, 0, 0, 0]), three)
    assert fitted.n_iter_[0] == 2
    assert_same_fit(fitted, seen[-1])


@pytest.mark.skipif(SKLEARN >= (1, 9), reason="this scikit-learn has callbacks")
def test_callbacks_say_which_scikit_learn_they_need():
    with pytest.raises(ImportError, match="1.9 or later"):
        LogisticRegression().set_callbacks()
