"""At a kink, another function may give the same loss and gradient. The verdict does not pass to it."""

import copy

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_close, data, minimiser, zeros
from torch_optten import OptimalTensorOptimizer
from torch_optten.capture.signature import SAMPLE, signature
from torch_optten.capture.tape import Node, Tape

X, y = data(d=6)
fit_of = lambda w, rows=slice(None): F.mse_loss(X[rows] @ w, y[rows])
PENALTIES = {
    "norm": lambda w, strength: strength * w.norm(),
    "groups": lambda w, strength: w.view(2, 3).norm(dim=1) @ torch.full((2,), strength),
    "inside": lambda w, strength: torch.linalg.vector_norm((strength * torch.eye(6)) @ w),
    "distance": lambda w, strength: strength * torch.cdist(w[None], torch.zeros(1, 6)).sum(),
}


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("how", ["one step each", "resumed", "streamed"])
def test_a_path_of_penalties_leaves_zero(name, how):
    w, options = zeros(6), {"max_iter": 30} | ({"memory_budget": 1e4} if how == "streamed" else {})
    opt, penalty = OptimalTensorOptimizer([w], **options), PENALTIES[name]

    def closure(strength):
        (fit_of(w, slice(100)) / 2 + penalty(w, strength)).backward()
        (fit_of(w, slice(100, None)) / 2).backward()

    opt.step(lambda: closure(100.0))
    assert w.abs().max() < 1e-9
    if how == "resumed":
        state, opt = copy.deepcopy(opt.state_dict()), OptimalTensorOptimizer([w], **options)
        opt.load_state_dict(state)
    opt.step(lambda: closure(0.01))
    same = PENALTIES["groups" if name == "groups" else "norm"]  # cdist has no second derivative
    assert_close(w, minimiser(lambda v: fit_of(v) + same(v, 0.01), torch.ones(6)), 1e-5)


def test_the_same_function_at_a_kink_is_still_idle():
    w = zeros(6)
    opt, loss = OptimalTensorOptimizer([w], max_iter=30), lambda: fit_of(w) + 100 * w.norm()
    opt.step(loss)
    before = opt.last
    opt.step(loss), opt.step(loss)
    assert (opt.last.evaluations, opt.last.closure_calls) == (before.evaluations, before.closure_calls + 2)


@pytest.mark.parametrize("layout", [lambda t: t, torch.t, torch.Tensor.to_sparse, torch.Tensor.numpy, lambda t: t * 1j])
def test_a_signature_sees_the_last_bit_of_any_entry(layout):
    of = lambda t: signature(Tape([Node("mul", torch.mul, (layout(t),), {}, [], [1], t.shape)], [(1, 1.0)]))
    table = torch.randn(SAMPLE, 5)
    changed = table.clone()
    changed[500, 1] = torch.nextafter(table[500, 1], torch.tensor(9.0))
    assert of(table) == of(table.clone()) and len({of(table), of(changed), of(table.flip(0))}) == 3
