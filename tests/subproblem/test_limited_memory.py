"""The compact form against the BFGS update, written out on dense matrices."""

import pytest
import torch

from tests.helpers import assert_close
from torch_optten.subproblem.limited_memory import Pairs


@pytest.mark.parametrize(("count", "capacity"), [(1, 5), (5, 5), (13, 5), (40, 100), (40, 20)])
def test_the_solve_is_that_of_bfgs_on_the_latest_pairs(count, capacity):
    A, below, pairs, kept = torch.randn(50, 50), 1 + torch.rand(50), Pairs(gamma=0.3), []
    for s in torch.randn(count, 50):
        kept.append((s, y := A @ A.T @ s / 50 + s + 0.1 * torch.randn(50)))
        assert pairs.add_pair(s, y, capacity)
    inverse = 0.3 * below.diag()
    for s, y in kept[-capacity:]:
        left = torch.eye(50) - torch.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + torch.outer(s, s) / (s @ y)
    v = torch.randn(50)
    assert_close(pairs.solver(below.mul)(v), inverse @ v, 1e-10)
    assert len(pairs.steps) <= capacity


@pytest.mark.parametrize("factor", [-1.0, 0.0, torch.nan, torch.inf])
def test_a_pair_without_positive_curvature_is_left_out(factor):
    pairs, s = Pairs(), torch.randn(4)
    assert not pairs.add_pair(s, factor * s, 5) and torch.equal(pairs.solver(None)(s), s)
