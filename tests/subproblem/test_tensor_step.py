import math

import pytest
import torch

from tests.helpers import assert_close, data, minimiser
from tests.theory import Dense
from torch_optten.subproblem.tensor_step import TensorModel


@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize("seed", range(3))
def test_the_step_minimises_the_regularised_taylor_polynomial(order, seed):
    """For a sum of exponentials of linear forms, the polynomial has a closed form."""
    A, _ = data(n=12, d=4, seed=seed)
    z, linear, M = 0.2 * torch.randn(4), torch.randn(4), 300.0

    def model(s):
        taylor = (A @ z).exp() * sum((A @ s) ** i / math.factorial(i) for i in range(order + 1))
        regulariser = order * M / math.factorial(order + 1) * s.square().sum() ** ((order + 1) / 2)
        return taylor.sum() + linear @ s + 0.7 * s @ s / 2 + regulariser

    oracle = Dense(lambda x: (A @ x).exp().sum())
    step = TensorModel(oracle.expand(oracle.evaluate(z)), order, linear, 0.7).minimise(M)
    assert_close(step.s, minimiser(model, torch.full((4,), 0.01)), 1e-11)
    assert step.model_change == pytest.approx((model(step.s) - model(0 * z)).item(), rel=1e-10)
