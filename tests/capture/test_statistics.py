"""Modules with buffers end with the statistics of the data, or a warning says that they do not."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim.swa_utils import update_bn

from tests.helpers import assert_close, data, fit, run, zeros
from torch_optten import OptimalTensorOptimizer

Z, y = data(classes=3)
X = 0.2 * Z + 2 * torch.arange(5)


def loss_of(model, rows=slice(None)):
    return F.cross_entropy(model(X[rows]), y[rows]) + 0.01 * sum(p.square().sum() for p in model.parameters())


@pytest.mark.parametrize("engine", ["linear", "replay", "autograd", "streaming", "finite_differences"])
@pytest.mark.parametrize("momentum", [0.1, None])
def test_a_probe_behind_batch_norm_predicts_in_eval_mode_as_it_did_in_training(engine, momentum):
    model = nn.Sequential(nn.BatchNorm1d(5, affine=False, momentum=momentum), nn.Linear(5, 3))
    assert fit(model.parameters(), lambda: loss_of(model), engine=engine).converged
    assert_close(model[0].running_mean, X.mean(0)), assert_close(model[0].running_var, X.var(0))
    assert_close(copy.deepcopy(model).eval()(X), model(X), 0.01)


@pytest.mark.parametrize("engine", ["auto", "autograd"])
@pytest.mark.parametrize("momentum", [0.1, None])
def test_statistics_above_the_parameters_are_those_of_the_final_point(engine, momentum):
    model = nn.Sequential(nn.Linear(5, 3), nn.BatchNorm1d(3, momentum=momentum))
    model[1].running_var.fill_(torch.inf)
    fit(model.parameters(), lambda: loss_of(model), steps=1, max_iter=2, engine=engine)
    assert_close(model[1].running_mean, model[0](X).mean(0)), assert_close(model[1].running_var, model[0](X).var(0))


def test_batches_count_alike_also_after_idle_steps():
    model = nn.Sequential(nn.BatchNorm1d(5, affine=False), nn.Linear(5, 3))
    expected, loss = copy.deepcopy(model), lambda: sum(loss_of(model, slice(k, k + 50)) for k in range(0, 200, 50))
    update_bn(X.split(50), expected)
    opt = fit(model.parameters(), loss)
    opt.step(loss), opt.step(loss)
    assert_close(model[0].running_mean, X.mean(0)), assert_close(model[0].running_var, expected[0].running_var)


@pytest.mark.parametrize("spelling", ["instance", "functional", "torch"])
def test_other_spellings_get_the_statistics_of_the_data(spelling):
    signal, gain = X.view(20, 10, 5).mT, torch.ones(5, 1, requires_grad=True)
    norm = nn.InstanceNorm1d(5, track_running_stats=True)
    mean, var = norm.running_mean, norm.running_var
    normalised = {
        "instance": norm,
        "functional": lambda t: F.batch_norm(t, mean, var, training=True),
        "torch": lambda t: torch.batch_norm(t, None, None, mean, var, True, 0.1, 1e-5, False),
    }[spelling]
    loss = lambda: normalised(signal + gain).square().mean() + (gain - 3).square().sum()
    fit([gain], loss, steps=1, max_iter=3)
    assert_close(mean, X.mean(0) + gain[:, 0])


@pytest.mark.parametrize("frozen_by", ["eval", "momentum"])
def test_frozen_statistics_stay(frozen_by):
    model = nn.Sequential(nn.BatchNorm1d(5, momentum=0.0 if frozen_by == "momentum" else 0.1), nn.Linear(5, 3))
    fit(model[1].parameters(), lambda: loss_of(model.train(frozen_by != "eval")))
    assert not model[0].running_mean.any() and (model[0].running_var == 1).all()


class Centred(nn.Module):
    def __init__(self, update):
        super().__init__()
        self.register_buffer("centre", torch.zeros(5))
        self.update = update

    def forward(self, rows):
        mean = rows.mean(0).detach()
        self.update(self, mean)
        return rows - mean


AVERAGES = {
    "in place": lambda module, mean: module.centre.lerp_(mean, 0.1),
    "through data": lambda module, mean: module.centre.data.mul_(0.9).add_(0.1 * mean),
    "assigned": lambda module, mean: setattr(module, "centre", 0.9 * module.centre + 0.1 * mean),
    "copied": lambda module, mean: module.centre.copy_(torch.lerp(module.centre, mean, 0.1)),
}
LATEST = {
    "copied": lambda module, mean: module.centre.copy_(mean),
    "through data": lambda module, mean: module.centre.data.copy_(mean.to(module.centre.dtype)),
    "assigned": lambda module, mean: setattr(module, "centre", mean),
    "only read": lambda module, mean: module.centre + mean,
}


@pytest.mark.parametrize("update", AVERAGES.values(), ids=AVERAGES)
def test_a_moving_average_of_the_users_own_is_named_once(update):
    model = nn.Sequential(Centred(update), nn.Linear(5, 3))
    with pytest.warns(UserWarning, match=r"statistics in Centred\.centre") as seen:
        assert fit(model.parameters(), lambda: loss_of(model), max_iter=1, steps=20).last.iteration > 1
    assert len(seen) == 1


@pytest.mark.parametrize("update", LATEST.values(), ids=LATEST)
def test_a_buffer_without_a_memory_is_no_cause_for_a_warning(update):
    module, w = Centred(update), zeros(5)
    assert run(OptimalTensorOptimizer([w]), lambda: module(X * w).square().mean() + (w - 1).square().sum()).converged


def test_modules_with_buffers_may_run_under_vmap():
    members = [nn.Sequential(nn.BatchNorm1d(5), Centred(LATEST["only read"])) for _ in range(2)]
    state, w = torch.func.stack_module_state(members), zeros(5)
    features = lambda: torch.vmap(lambda own: torch.func.functional_call(members[0], own, X))(state).mean(0).detach()
    assert fit([w], lambda: F.mse_loss(features() @ w, y.double())).converged
