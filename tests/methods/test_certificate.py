"""Steps 1 and 2 claim no more than they can prove. On a linear loss, convexity leaves them no room to spare."""

import pytest
import torch

from torch_optten.constraints import Constraints
from torch_optten.methods.base import Settings
from torch_optten.methods.bounded.method import BoundedMethod
from torch_optten.methods.certificate import absorbed
from torch_optten.methods.default.method import DefaultMethod
from torch_optten.protocol import Point

SLOPE = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)


class Linear:
    eps, consistent = torch.finfo(torch.float64).eps, True

    def evaluate(self, x):
        return Point.at(x, (SLOPE @ x).item(), SLOPE)


@pytest.mark.parametrize("bounded", [False, True])
def test_the_invariant_holds_with_equality_on_a_linear_loss(bounded):
    oracle, x0 = Linear(), torch.randn(3)
    start = oracle.evaluate(x0)
    method = (
        BoundedMethod(Settings(), start, Constraints(None, 0 * x0)) if bounded else DefaultMethod(Settings(), start)
    )
    for _ in range(6):
        method.state = absorbed(method, oracle, oracle.evaluate(method.state.x_f.x - torch.rand(3) * SLOPE))
        (x, x_f, beta, slack), u = method.state, torch.randn(3)
        left = beta * (x_f.loss - SLOPE @ u) + (x - u).square().sum() / 2 + slack
        assert beta > 0 and slack >= 0 and left.item() == pytest.approx((x0 - u).square().sum().item() / 2, rel=1e-9)
