"""Terms with no closed form: torch.func gives their second derivatives, and the user's operations see nothing odd."""

import warnings
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import assert_close, assert_solved, data, fit, minimiser, zeros

X, labels = data(n=60, d=4, classes=3)
Y = F.one_hot(labels).double()
LOSSES = {  # of W (4, 3)
    "entrywise": lambda W: (X @ W - Y).cosh().log().mean(),
    "rows": lambda W: ((X @ W - Y).square().sum(1) + 1).sqrt().mean(),
    "all coupled": lambda W: ((X @ W - Y).square().sum() + 1).sqrt(),
    "no structure": lambda W: ((W - X[:4, :3]).square().sum() + 1).sqrt() + W.cosh().sum(),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("engine", ["auto", "replay"])
def test_a_run_takes_its_second_derivatives_from_torch_func(name, engine):
    """No other code builds a gradient that can be differentiated again."""
    W, expected = zeros(4, 3), minimiser(LOSSES[name], torch.zeros(4, 3))
    with (
        mock.patch("torch.func.vjp", wraps=torch.func.vjp) as vjp,
        mock.patch("torch.func.grad", wraps=torch.func.grad) as func_grad,
        mock.patch("torch.autograd.grad", wraps=torch.autograd.grad) as grad,
    ):
        opt = fit([W], lambda: LOSSES[name](W), engine=engine)
    assert_solved(opt, W, expected, "linear" if engine == "auto" else "replay")
    differentiable = sum(bool(call.kwargs.get("create_graph")) for call in grad.call_args_list)
    assert vjp.call_count == func_grad.call_count == differentiable > 0


def test_a_closed_form_needs_no_torch_func():
    W = zeros(4, 3)
    with mock.patch("torch.func.vjp") as vjp:
        opt = fit([W], lambda: F.cross_entropy(X @ W, labels) + W.square().sum())
    assert opt.converged and not vjp.called


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
@pytest.mark.parametrize("transposed", [False, True])
def test_a_compressed_sparse_matrix_inside_a_term_keeps_the_fast_path(transposed):
    dense = torch.rand(10, 60) * (torch.rand(10, 60) < 0.3)

    def loss(w, A):
        rates = (X @ w - Y[:, 0]).exp()
        return ((rates[None] @ A.t() if transposed else A @ rates) + 1).log().sum() + w @ w

    w, A = zeros(4), dense.to_sparse_csr()
    assert_solved(fit([w], lambda: loss(w, A)), w, minimiser(lambda w: loss(w, dense), torch.zeros(4)), "linear")


def test_a_whole_tape_takes_tied_unused_complex_and_single_precision_parameters():
    w, unused, c, single = zeros(3), zeros(2), zeros(2, dtype=torch.complex128), zeros(2, dtype=torch.float32)
    tied, target = w.detach().requires_grad_(), torch.tensor([1 + 2j, -1j])

    def loss():
        squares = torch.view_as_real(c - target).square().sum()
        return (w - 1).cosh().sum() + (tied - 3).cosh().sum() + squares + (single + 1).square().sum()

    opt = fit([w, unused, tied, c, single], loss, engine="replay")
    assert opt.converged and opt.last.engine == "replay" and not unused.any()
    for found, expected in ((w, torch.full((3,), 2.0)), (c, target), (single, -torch.ones(2))):
        assert_close(found, expected, 1e-3)


@pytest.mark.parametrize("name", [*LOSSES, "not convex", "barrier"])
def test_anomaly_detection_is_silent_on_a_sound_loss_and_changes_nothing(name):
    loss = {
        "not convex": lambda W: F.cross_entropy((X @ W).tanh() * W[0].exp().mean(), labels) + W.square().sum(),
        "barrier": lambda W: (100 * W - (W + 1).sqrt()).sum(),  # some trial points are outside its domain
        **LOSSES,
    }[name]
    W, plain = zeros(4, 3), zeros(4, 3)
    expected = fit([plain], lambda: loss(plain))
    with warnings.catch_warnings(record=True) as seen, torch.autograd.set_detect_anomaly(True):
        warnings.simplefilter("always")
        opt = fit([W], lambda: loss(W))
        assert torch.is_anomaly_enabled()
    assert not [warning for warning in seen if "Error detected" in str(warning.message)]
    assert opt.last.engine == expected.last.engine == "linear" and torch.equal(W, plain)


class Inputs(TorchDispatchMode):
    """Keeps the first argument of each call of one operation."""

    def __init__(self, operation):
        super().__init__()
        self.operation, self.seen = operation, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is self.operation:
            self.seen.append(args[0].clone())
        return func(*args, **(kwargs or {}))


def test_probing_gives_an_operation_that_checks_its_input_only_what_the_closure_could():
    """On the CPU a probability outside [0, 1] raises an error. On a GPU it trips an assert, which ends the process."""
    home, away = torch.rand(2, 100, 4)
    truth = torch.tensor([1.0, 2.0, 3.0, 4.0])
    won = torch.bernoulli(home @ truth / ((home + away) @ truth))

    def loss(w):
        chance = (torch.stack([home, away], 1) @ w).softmax(1)[:, 0]  # it couples entries, so its blocks are probed
        return F.binary_cross_entropy(chance, won) + 0.1 * w.square().sum()

    w, expected = zeros(4), minimiser(loss, torch.zeros(4))
    with Inputs(torch.ops.aten.binary_cross_entropy.default) as inputs:
        opt = fit([w], lambda: loss(w))
    assert_solved(opt, w, expected)
    assert opt.last.engine == "linear" and len(inputs.seen) > opt.last.closure_calls
    assert all(((chance > 0) & (chance < 1)).all() for chance in inputs.seen)
