"""Programs that read LBFGS's state."""

import copy

import pytest
import torch

from tests.helpers import closure_of, data, logistic, zeros
from torch_optten import OptimalTensorOptimizer

f = logistic(*data())


@pytest.mark.parametrize("kind", [torch.optim.LBFGS, OptimalTensorOptimizer])
def test_the_entry_of_the_first_parameter_follows_the_run(kind):
    w = zeros(5)
    opt = kind([w], max_iter=2)
    state = opt.state[opt._params[0]]  # taken once, before the first step
    for k in range(1, 31):
        opt.step(closure_of(opt, lambda: f(w)))
        assert state is opt.state[w] and (k > 1 or 1 <= state["n_iter"] <= 2 <= state["func_evals"])
    assert state["prev_loss"] == pytest.approx(f(w).item(), abs=1e-7) == opt.state_dict()["state"][0]["prev_loss"]


def test_the_counters_are_found_behind_a_frozen_parameter_and_in_a_copy():
    w = zeros(5)
    opt = OptimalTensorOptimizer([torch.zeros(2), w], max_iter=1)
    opt.step(lambda: f(w))
    saved, twin = opt.state_dict(), copy.deepcopy(opt)
    opt.step(lambda: f(w))
    assert opt.state[opt._params[0]]["prev_loss"] == opt.last.loss < twin.last.loss
    assert twin.state[twin._params[0]]["prev_loss"] == saved["state"][1]["prev_loss"] == twin.last.loss
