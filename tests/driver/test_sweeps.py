"""One optimizer whose penalty changes between steps."""

import copy

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import data
from torch_optten import OptimalTensorOptimizer

PENALTIES = torch.logspace(-2, -3, 12, dtype=torch.float64).tolist()


class Probe:
    def __init__(self, power=2):
        self.X, self.y = data(n=300, d=40, classes=5)
        self.W, self.power, self.weight = torch.zeros(5, 40, dtype=torch.float64, requires_grad=True), power, 1.0
        self.opt = OptimalTensorOptimizer([self.W], max_iter=100)

    def fit(self, penalty):
        """Returns the work that it took."""
        counts, W = self.opt._solver.counts, self.W
        before, size = counts.evaluations + counts.hvps, W.abs if self.power == 1 else W.square
        self.opt.step(lambda: self.weight * F.cross_entropy(self.X @ W.T, self.y) + penalty * size().sum())
        assert self.opt.converged
        return counts.evaluations + counts.hvps - before


@pytest.mark.parametrize(("power", "share"), [(2, 0.5), (1, 0.8)])
def test_a_sweep_reaches_the_same_minimum_with_less_work(power, share):
    warm, cold = Probe(power), Probe(power)
    work = [warm.fit(penalty) for penalty in PENALTIES]
    assert max(work[-3:]) < share * cold.fit(PENALTIES[-1])
    torch.testing.assert_close(warm.W, cold.W, atol=1e-6, rtol=0)


@pytest.mark.parametrize("change", ["nothing", "last bit", "weight"])
def test_the_preconditioner_is_kept_only_if_nothing_but_the_penalty_has_changed(change):
    probe = Probe()
    for penalty in PENALTIES[:2]:
        probe.fit(penalty)
    kept = probe.opt._solver.preconditioner
    if change == "last bit":
        probe.X.numpy().view("int64")[17, 3] ^= 1
    probe.weight = 2.0 if change == "weight" else 1.0
    probe.fit(PENALTIES[2])
    assert (probe.opt._solver.preconditioner is kept) == (change == "nothing")


def test_no_verdict_rests_on_the_factor_of_a_far_stronger_penalty():
    warm, cold = Probe(), Probe()
    for probe in warm, cold:
        probe.X[:, 0] *= 1e-5  # this column moves no output, and the penalty is all its curvature
    for penalty in 2e-8, 1e-8, 1e-14:
        warm.fit(penalty)
    cold.fit(1e-14)
    torch.testing.assert_close(warm.W, cold.W, atol=1e-6, rtol=1e-5)


def test_a_sweep_resumes_bit_for_bit():
    whole, resumed = Probe(), Probe()
    for penalty in PENALTIES[:4]:
        whole.fit(penalty)
    resumed.W.data.copy_(whole.W)
    resumed.opt.load_state_dict(copy.deepcopy(whole.opt.state_dict()))
    assert whole.fit(PENALTIES[4]) == resumed.fit(PENALTIES[4]) and torch.equal(whole.W, resumed.W)
