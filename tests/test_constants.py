import math

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.helpers import data
from torch_optten import constants


def test_the_constants_at_order_two_by_hand():
    assert constants.C_p(2, 1.0) == pytest.approx(6)  # 4 * 3 / (2 * 1 * 1)
    assert constants.C_p(2, 1.0, M=2.0, sigma=0.25) == pytest.approx(40 / 3)  # 4 * 4 * 5 / (2 * 3 * 1)
    assert constants.optimal_eta(2, 1.0, 2.0) == pytest.approx(4 * math.sqrt(2) / (49 * 6 * 2 * math.sqrt(3)))
    assert constants.D_p(2) == pytest.approx((3**1.5 * 343 * 4 * 3 / (16 * math.sqrt(2) * 2 * 3)) ** (2 / 7))
    assert constants.oracle_call_bound(2, 2.0, 4.0, 1.0) == pytest.approx(20 * constants.D_p(2) + 7)


@pytest.mark.parametrize("p", [2, 3, 4, 7, 50])
def test_d_p_is_the_count_that_eta_and_lemma_1_give(p):
    """R^2 / (2 beta) with Lemma 1's beta is 1 after this many iterations, at L = R = 1."""
    assert constants.D_p(p) == pytest.approx(((3 * p + 1) / (4 * constants.optimal_eta(p, 1, 1))) ** (2 / (3 * p + 1)))


def largest_derivative(X, order):
    """A lower bound on L_p, by search over points and directions."""
    w, u = torch.randn(400, X.shape[1]) * torch.rand(400, 1), torch.randn(400, X.shape[1])
    t = torch.zeros(400, 1, requires_grad=True)
    derivative = torch.nn.functional.softplus((w + t * u / u.norm(dim=1, keepdim=True)) @ X.T).mean(1)
    for _ in range(order + 1):
        (derivative,) = torch.autograd.grad(derivative.sum(), t, create_graph=True)
    return derivative.abs().max().item()


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_logistic_bound_is_above_every_derivative_and_tight_for_one_row(order):
    for seed in range(5):
        X = data(n=20, d=3, seed=seed)[0] * torch.tensor([1, 3, 0.1])
        assert largest_derivative(X, order) <= constants.logistic_lipschitz(X, order, intercept=False)
    row = torch.tensor([[2.0]])
    bound = constants.logistic_lipschitz(row, order, intercept=False)
    assert 0.99 * bound <= largest_derivative(row, order) <= bound


def test_the_logistic_bound_takes_any_matrix():
    X = data(n=20, d=3)[0].relu()
    expected = constants.logistic_lipschitz(np.c_[X.numpy(), np.ones(20)], intercept=False)
    for form in (X, X.to_sparse(), X.numpy(), scipy.sparse.csc_matrix(X.numpy()), X.tolist()):
        assert constants.logistic_lipschitz(form) == pytest.approx(expected)


def test_a_wide_matrix_gets_a_bound_on_its_eigenvalue(monkeypatch):
    X = scipy.sparse.random(200, 100, 0.05, random_state=0)
    exact = constants.logistic_lipschitz(X)
    monkeypatch.setattr(constants, "_EXACT_COLUMNS", 10)
    assert exact * (1 - 1e-12) <= constants.logistic_lipschitz(X) <= 1.01 * exact


@pytest.mark.parametrize(
    "call",
    [
        lambda: constants.logistic_lipschitz(np.array([[np.nan]])),
        lambda: constants.logistic_lipschitz(np.ones(3)),
        lambda: constants.logistic_lipschitz(np.ones((3, 1)), 4),
        lambda: constants.C_p(2, 2.0, M=1.0),
        lambda: constants.D_p(1),
        lambda: constants.oracle_call_bound(2, 1, 1, 0),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(ValueError, match="must"):
        call()
