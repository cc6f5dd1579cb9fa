import inspect
import math

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_solved, data, fit, minimiser, zeros
from torch_optten.capture.closure import ClosureRunner
from torch_optten.capture.parameters import Parameters
from torch_optten.capture.recorder import Recorder
from torch_optten.protocol import Counts
from torch_optten.ranks import Ranks


def test_each_node_names_the_users_line():
    model, X, lines = torch.nn.Linear(3, 1), torch.ones(4, 3), []

    def closure():
        lines.append(inspect.currentframe().f_lineno)
        scores = model(X)
        return F.softplus(scores).sum()

    parameters = Parameters(model.parameters())
    recorder = Recorder(parameters, math.inf, print)
    ClosureRunner(closure, parameters, Ranks(), Counts(), None).run(parameters.read(), recorder)
    assert [node.source for node in recorder.finish().nodes] == [f"test_recorder.py:{lines[0] + i}" for i in (1, 2, 2)]


@pytest.mark.parametrize("square", [lambda t: t.pow_(2), lambda t: t.square_(), lambda t: t.__ipow__(2)])
def test_squaring_in_place_keeps_the_fast_path(square):
    (X, y), w = data(), zeros(5)
    opt = fit([w], lambda: square(X @ w - y).mean())
    assert_solved(opt, w, torch.linalg.lstsq(X, y[:, None]).solution[:, 0], "linear")


def test_an_operation_of_the_users_own_never_gets_stand_ins_for_the_products():
    seen = []

    @torch.library.custom_op("optten_tests::checked", mutates_args=())
    def checked(z: torch.Tensor) -> torch.Tensor:
        seen.append(bool(z.any()))
        return z.clone()

    checked.register_autograd(lambda _, grad: grad)
    (X, y), w = data(), torch.ones(5, requires_grad=True)
    assert fit([w], lambda: F.mse_loss(checked(X @ w), y)).converged and all(seen)


def test_one_parameter_that_is_broadcast_against_the_data_keeps_the_fast_path():
    (X, y), t = data(), torch.ones((), requires_grad=True)
    loss = lambda t: F.binary_cross_entropy_with_logits(X[:, 0] / t, y) + (t - 2).square()
    assert_solved(fit([t], lambda: loss(t)), t, minimiser(loss, torch.ones(())), "linear")
