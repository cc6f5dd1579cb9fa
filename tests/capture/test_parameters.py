import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_close, assert_solved, closure_of, data, fit, logistic, minimiser, run, zeros
from torch_optten import OptimalTensorOptimizer

X, y = data()
f = logistic(X, y)
BEST = minimiser(f, torch.zeros(5))
ENGINES = ["linear", "replay", "autograd", "streaming", "finite_differences"]


def test_groups_make_one_problem_and_may_be_empty():
    a, b = zeros(2), zeros(3)
    groups = [{"params": []}, {"params": [a], "lr": 0.1}, {"params": [b], "weight_decay": 0, "name": "head"}]
    assert_solved(fit(groups, lambda: f(torch.cat([a, b]))), torch.cat([a, b]), BEST)


@pytest.mark.parametrize(
    ("option", "message"),
    [({"max_iter": 5}, "max_iter is"), ({"order": 3}, "order is"), ({"weight_decay": 0.1}, "weight_decay")],
)
def test_an_option_that_would_be_ignored_is_an_error(option, message):
    a, b = zeros(2), zeros(3)
    with pytest.raises(ValueError, match=message):
        OptimalTensorOptimizer([{"params": [a]}, {"params": [b], **option}])
    opt = OptimalTensorOptimizer([{"params": [a]}])
    with pytest.raises(ValueError, match=message):
        opt.add_param_group({"params": [b], **option})
    opt.add_param_group({"params": [b]})
    opt.param_groups[1].update(option)
    with pytest.raises(ValueError, match=message):
        opt.step(lambda: f(torch.cat([a, b])))


def test_a_group_added_in_mid_run():
    a, b = zeros(2), zeros(3)
    opt = OptimalTensorOptimizer([a])
    closure = closure_of(opt, lambda: f(torch.cat([a, b])))
    assert run(opt, closure).converged and not b.any()
    opt.add_param_group({"params": [b]})
    assert_solved(run(opt, closure), torch.cat([a, b]), BEST)


@pytest.mark.parametrize("engine", ENGINES)
def test_frozen_and_unused_parameters_stay(engine):
    frozen, unused, w = torch.ones(5), torch.ones(3, requires_grad=True), zeros(5)
    opt = fit([frozen, unused, w], lambda: f(w + frozen), engine=engine)
    assert_solved(opt, w, BEST - 1, tolerance=1e-6)
    assert (frozen == 1).all() and (unused == 1).all() and unused.grad is None
    assert frozen not in opt.state and "beta" in opt.state[unused]


def test_a_parameter_thawed_in_mid_run():
    a, b = zeros(2), torch.zeros(3)
    opt = OptimalTensorOptimizer([a, b])
    closure = closure_of(opt, lambda: f(torch.cat([a, b])))
    run(opt, closure)
    b.requires_grad_()
    assert_solved(run(opt, closure), torch.cat([a, b]), BEST)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("same_object", [True, False])
def test_tied_parameters(engine, same_object):
    first, second = torch.nn.Linear(5, 1, bias=False), torch.nn.Linear(5, 1, bias=False)
    second.weight = first.weight if same_object else torch.nn.Parameter(first.weight.data)
    model = torch.nn.ModuleList([first, second])
    z = lambda: torch.cat([first(X[:80]), second(X[80:])])[:, 0]
    loss = lambda: F.binary_cross_entropy_with_logits(z(), y) + 0.01 * first.weight.square().sum()
    assert_solved(fit(model.parameters(), loss, engine=engine), second.weight[0], BEST, tolerance=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_parameter_that_is_not_contiguous(engine):
    features, labels = data(classes=3)
    W = torch.zeros(3, 5).T.requires_grad_()
    loss = lambda W: F.cross_entropy(features @ W, labels) + 0.01 * W.square().sum()
    opt = fit([W], lambda: loss(W), engine=engine)
    assert_solved(opt, W, minimiser(loss, torch.zeros(5, 3)), engine, 1e-6)
    assert W.stride() == (1, 5) and opt.state[W]["x"].shape == W.shape


@pytest.mark.parametrize("engine", ENGINES)
def test_complex_parameters(engine):
    A, b = torch.randn(20, 4, dtype=torch.complex128), torch.randn(20, dtype=torch.complex128)
    z = zeros(4, dtype=torch.complex128)
    opt = fit([z], lambda: (A @ z - b).abs().square().sum(), engine=engine)
    assert_solved(opt, z, torch.linalg.lstsq(A, b[:, None]).solution[:, 0], tolerance=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_float32_temperature_on_float64_logits(engine):
    logits, labels = 3 * X[:, :3], (X[:, :3] + X[:, 2:]).argmax(1)
    T, shift = torch.ones(1, dtype=torch.float32, requires_grad=True), zeros(3)
    opt = fit([T, shift], lambda: F.cross_entropy(logits / T + shift, labels) + shift.square().sum(), engine=engine)
    expected = minimiser(lambda v: F.cross_entropy(logits / v[0] + v[1:], labels) + v[1:].square().sum(), torch.ones(4))
    assert_solved(opt, torch.cat([T.double(), shift]), expected, tolerance=1e-3)
    assert T.dtype == T.grad.dtype == torch.float32


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        (torch.zeros(3, dtype=torch.float16), "float16"),
        (torch.zeros(3, dtype=torch.bfloat16), "bfloat16"),
        (torch.eye(3).to_sparse(), "Sparse parameters"),
    ],
)
def test_unsupported_parameters_are_refused(parameter, message):
    with pytest.raises(TypeError, match=message):
        OptimalTensorOptimizer([parameter.requires_grad_()])


def test_a_model_cast_between_steps():
    model = torch.nn.Linear(5, 1, bias=False, dtype=torch.float32)
    opt = OptimalTensorOptimizer(model.parameters())
    closure = lambda: logistic(X.to(model.weight), y.to(model.weight))(model.weight[0])
    run(opt, closure)
    model.double()
    assert_solved(run(opt, closure), model.weight[0], BEST, tolerance=1e-10)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("order", [2, 3])
def test_tensors_follow_the_parameters_and_not_the_default_device(engine, order):
    if order == 3 and engine == "finite_differences":
        order = 2
    features, labels = data(n=3000, d=80, classes=3)
    features = (features * (features > 1.5)).float()
    loss = lambda W: F.cross_entropy(features @ W, labels) + 0.01 * W.square().sum()
    plain, other = zeros(80, 3, dtype=torch.float32), zeros(80, 3, dtype=torch.float32)
    fit([plain], lambda: loss(plain), engine=engine, order=order)
    with torch.device("meta"):
        opt = fit([other], lambda: loss(other), engine=engine, order=order)
    assert opt.converged and opt.last.engine == engine
    assert_close(other, plain, 0)
    assert opt.state[other]["x"].dtype == torch.float32
