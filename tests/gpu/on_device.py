"""The tests on the emulated GPU. test_emulated.py runs them, and so does `pytest tests/gpu/on_device.py`."""

import contextlib
import copy
import io
import itertools
import math
import re
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import nn

from tests.gpu.accelerator import GPU, atomics, counts, host_generator, scarce_memory, without_float64
from tests.helpers import assert_close, assert_solved, data, fit, logistic, minimiser, run, zeros
from tests.uncertainty import cases
from torch_optten import OptimalTensorOptimizer
from torch_optten.estimators import LogisticRegression, PoissonRegressor

ENGINES = ["linear", "replay", "autograd", "streaming", "finite_differences"]
X, y = data(n=60)
BEST = minimiser(logistic(X, y), torch.zeros(5))
bce = F.binary_cross_entropy_with_logits


@pytest.fixture(autouse=True)
def no_kernel_asserts():
    """After a device-side assert, a real process could not go on."""
    counts.clear()
    yield
    assert not counts["asserts"]


def on_gpu(*tensors):
    return [tensor.to(GPU) for tensor in tensors]


def moved():
    return counts["to_host"] + counts["to_device"]


# The cookbook, the engines and the estimators


class Making:
    """Stands for a module of torch's. What the named functions make is moved to the GPU."""

    def __init__(self, module, names):
        self._module, self._names = module, names

    def __getattr__(self, name):
        found = getattr(self._module, name)

        def make(*args, requires_grad=False, **kwargs):
            made = found(*args, **kwargs).to(GPU)
            return made.requires_grad_() if requires_grad else made

        return Making(found, {"Linear", "Embedding"}) if name == "nn" else make if name in self._names else found


COOKBOOK = (Path(__file__).parents[2] / "docs" / "cookbook.md").read_text(encoding="utf-8")
PREAMBLE, *RECIPES = re.findall(r"^#+ ([^\n]*)\n[^#]*?```python\n(.*?)```", COOKBOOK, re.DOTALL | re.MULTILINE)
FACTORIES = {"rand", "randn", "randint", "zeros", "ones", "empty", "full", "tensor", "linspace", "arange", "eye"}


@pytest.mark.parametrize("code", [code for _, code in RECIPES], ids=[title for title, _ in RECIPES])
def test_each_recipe_of_the_cookbook_passes_its_own_checks(code):
    torch.set_default_dtype(torch.float32)
    exec(PREAMBLE[1], namespace := {})
    exec(code, namespace | {"torch": Making(torch, FACTORIES)})
    assert counts["launches"] > 100


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("home", "there"), [(GPU, GPU), ("cpu", GPU), (GPU, "cpu")], ids=["gpu", "data", "weights"])
def test_every_engine_serves_parameters_and_data_on_any_devices(engine, home, there):
    f, w = logistic(X.to(there), y.to(there)), zeros(5, device=home)
    opt = fit([w], lambda: f(w.to(there)), engine=engine)
    assert_solved(opt, w.cpu(), BEST, engine, 1e-6)
    assert w.grad.device == w.device and opt.last.restarts == 0


@pytest.mark.parametrize("engine", cases.ENGINES)
@pytest.mark.parametrize(("home", "there"), [(GPU, GPU), ("cpu", GPU), (GPU, "cpu")], ids=["gpu", "data", "weights"])
def test_the_hessian_lies_beside_the_parameters(engine, home, there):
    A, w = torch.column_stack([X, X[:, 0]]), torch.full((6,), 0.1, device=home, requires_grad=True)
    closure, options = cases.needing(engine, A.to(there), y.to(there), w)
    (variances,) = cases.hessian_of([w], closure, **options).inverse_diagonal()
    assert variances.device == w.device and variances[::5].isinf().all()
    assert_close(variances.cpu()[1:5], cases.logistic_variances(A, w.cpu(), [5])[1:5])


@pytest.mark.parametrize("limit", ["no float64", "no factor", "bounds"])
def test_the_hessian_in_float32(limit):
    A, w = data(n=60, d=12)[0], torch.full((12,), 0.1, dtype=torch.float32, device=GPU, requires_grad=True)
    table, targets = on_gpu(A.float(), y.float())
    options = {"no factor": {"memory_budget": 4000}, "bounds": {"bounds": (0, 1)}}.get(limit, {})
    with without_float64() if limit == "no float64" else contextlib.nullcontext():
        (solution,) = cases.hessian_of([w], lambda: cases.nll(table @ w, targets), **options).solve([w])
    expected = cases.by_autograd(lambda w: cases.nll(A @ w, y), w.cpu())
    assert_close(solution.cpu(), torch.linalg.solve(expected, w.cpu().double()), 1e-5)


@pytest.mark.parametrize("classes", [2, 3])
def test_standard_errors_from_a_table_on_the_device(classes):
    labels = data(n=60, classes=classes)[1]
    model = LogisticRegression().fit(X.to(GPU), labels)
    found = model.std_errors(X.to(GPU), labels, robust=True)
    np.testing.assert_allclose(found, model.std_errors(X.numpy(), labels, robust=True), rtol=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_device_without_float64_is_served(engine):
    with without_float64():
        f, w = logistic(*on_gpu(X.float(), y.float())), zeros(5, dtype=torch.float32, device=GPU)
        with pytest.raises(TypeError, match="float64"):
            w.double()
        first, opt = (OptimalTensorOptimizer([w], engine=engine, max_iter=2) for _ in range(2))
        first.step(lambda: f(w))
        opt.load_state_dict(first.state_dict())
        run(opt, lambda: f(w)).step(lambda: f(w))
    assert_solved(opt, w.cpu(), BEST, engine, 1e-3)
    assert opt.last.restarts == 0 and w.grad.device == GPU


@pytest.mark.parametrize("home", [GPU, "cpu"], ids=["gpu", "cpu"])
@pytest.mark.parametrize("how", ["bounds", "clamp", "l1"])
def test_bounds_and_l1_give_exact_zeros(how, home):
    A, b, w = *on_gpu(X, y - 0.5), zeros(5, device=home)

    def loss():
        if how == "clamp":
            w.data.clamp_(min=0)
        return (A @ w.to(GPU) - b).square().sum() / 2 + (3 * w.abs().sum() if how == "l1" else 0)

    opt = fit([w], loss, **{"bounds": (0, None)} if how == "bounds" else {})
    found, slope = w.detach().cpu(), X.T @ (X @ w.detach().cpu() - y + 0.5)
    assert opt.converged and opt.last.engine == "linear" and 0 < found.count_nonzero() < 5
    if how == "l1":
        assert_close(slope[found != 0], -3 * found[found != 0].sign())
        assert slope[found == 0].abs().max() <= 3
    else:
        assert_close(found, torch.from_numpy(scipy.optimize.nnls(X.numpy(), y.numpy() - 0.5)[0]))


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize(
    ("estimator", "classes"),
    [(LogisticRegression(), 3), (LogisticRegression(l1_ratio=1.0, C=0.1), 2), (PoissonRegressor(), 3)],
    ids=["softmax", "l1", "poisson"],
)
def test_the_estimators_give_what_they_give_on_the_cpu(estimator, classes, layout):
    features, labels = (t.numpy() for t in data(n=80, classes=classes))
    expected = copy.deepcopy(estimator).fit(layout(features), labels).coef_
    found = copy.deepcopy(estimator).set_params(device=GPU).fit(layout(features), labels).coef_
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert counts["launches"] > 100


@pytest.mark.parametrize("C", [1.0, np.inf])
def test_a_large_float32_table_is_fitted_on_the_device(C):
    features, labels = data(n=7000, d=80, classes=3)
    expected = LogisticRegression(C=C).fit(features.float(), labels).coef_
    found = LogisticRegression(C=C).fit(features.float().to(GPU), labels).coef_
    np.testing.assert_allclose(found, expected, atol=1e-6)


# No kernel gets values that the closure would not give it


@pytest.mark.parametrize("engine", ["auto", "autograd"])
def test_a_ratio_of_products_is_never_taken_of_zeros(engine):
    home, away = torch.rand(2, 100, 3)
    won = torch.bernoulli(home.sum(1) / (home + away).sum(1))
    f = lambda w, a, b, won: F.binary_cross_entropy(a @ w.exp() / ((a + b) @ w.exp()), won) + 0.01 * w.square().sum()
    w, tables = zeros(3, device=GPU), on_gpu(home, away, won)
    opt = fit([w], lambda: f(w, *tables), engine=engine)
    assert_solved(opt, w.cpu(), minimiser(lambda v: f(v, home, away, won), torch.zeros(3)), tolerance=1e-6)


@pytest.mark.parametrize("engine", ["linear", "replay", "autograd"])
@pytest.mark.parametrize("checked", [True, False])
def test_a_trial_point_outside_the_domain_reaches_no_kernel(engine, checked):
    """Newton's step from 0.5 ends far beyond 1."""
    p, hits = torch.full((1,), 0.5, device=GPU, requires_grad=True), (torch.arange(50) > 0).double().to(GPU)

    def loss():
        if checked and not 0 < p.item() < 1:
            raise ValueError("not a probability")
        return F.binary_cross_entropy(p.expand(50), hits) - 5 * p.sum()

    best = scipy.optimize.brentq(lambda q: 0.02 / (1 - q) - 0.98 / q - 5, 0.5, 1 - 1e-9)
    assert_solved(fit([p], loss, engine=engine), p.cpu(), torch.tensor([best]))


def test_an_index_that_the_closure_checks_is_not_replayed():
    table, w = torch.zeros(4, device=GPU), zeros(1, device=GPU)

    def loss():
        index = w.detach().abs().long()
        if index.max() >= len(table):
            raise ValueError("off the table")
        return (w.exp() - 20 * w + table[index]).sum()  # Newton's step from 0 ends at 19

    assert_solved(fit([w], loss), w.cpu(), torch.tensor([math.log(20)]))


def test_the_search_for_an_l1_penalty_gives_a_custom_function_its_own_value():
    class Sigmoid(torch.autograd.Function):
        @staticmethod
        def forward(ctx, z):
            ctx.save_for_backward(z)
            return z.sigmoid()

        @staticmethod
        def backward(ctx, grad):
            return grad * ctx.saved_tensors[0].sigmoid() * ctx.saved_tensors[0].neg().sigmoid()

    (A, b), w = on_gpu(X, y), torch.full((5,), -0.5, device=GPU, requires_grad=True)
    opt = fit([w], lambda: F.binary_cross_entropy(Sigmoid.apply(A @ w), b) + w.abs().sum())
    assert opt.converged and not w.any()


# TF32


@contextlib.contextmanager
def tf32_products():
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("loss", [F.mse_loss, lambda z, t: (z - t).cosh().log().mean()], ids=["squares", "log cosh"])
def test_a_convolution_in_tf32_keeps_the_fast_path_and_the_accuracy_of_float32(loss):
    images, target, layer = torch.randn(3, 8, 40), 0.3 * torch.randn(3, 2, 38), nn.Conv1d(8, 2, 3, bias=False)
    best = minimiser(lambda kernel: loss(F.conv1d(images, kernel), target), layer.weight)
    images, target, layer = (item.to(GPU, torch.float32) for item in (images, target, layer))
    exact = F.conv1d(images.cpu(), layer.weight.cpu())
    assert (layer(images).cpu() - exact).abs().max() > 1e-4
    assert_solved(
        fit(layer.parameters(), lambda: loss(layer(images), target)), layer.weight.cpu(), best, "linear", 2e-5
    )


def test_a_convolution_of_the_parameters_in_tf32_keeps_the_fast_path():
    kernel, seen = torch.randn(8, 8, 3) / 5, torch.randn(1, 8, 6)
    f = lambda u, kernel, seen: (F.conv1d(u, kernel, padding=1) - seen).square().sum() + u.square().sum()
    u, constants = zeros(1, 8, 6, dtype=torch.float32, device=GPU), on_gpu(kernel.float(), seen.float())
    opt = fit([u], lambda: f(u, *constants))
    assert_solved(opt, u.cpu(), minimiser(lambda v: f(v, kernel, seen), torch.zeros(1, 8, 6)), "linear", 1e-4)


def test_tf32_products_keep_the_fast_path():
    features, labels = data(classes=3)
    f = lambda W, features, labels: F.cross_entropy(features @ W, labels) + 0.01 * W.square().sum()
    W, constants = zeros(5, 3, dtype=torch.float32, device=GPU), on_gpu(features.float(), labels)
    with tf32_products():
        opt = fit([W], lambda: f(W, *constants))
    assert_solved(opt, W.cpu(), minimiser(lambda V: f(V, features, labels), torch.zeros(5, 3)), "linear", 1e-2)


def test_allowing_tf32_costs_a_float64_fit_nothing():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(6000, 200))
    features = factors @ (np.linalg.qr(rng.normal(size=(200, 200)))[0] * np.logspace(0, -4, 200)).T
    labels = factors[:, ::10].sum(1) + 3 * rng.normal(size=6000) > 0
    with tf32_products():
        model = LogisticRegression(C=np.inf, max_iter=10, device=GPU).fit(features, labels)
    assert np.abs(factors.T @ (model.predict_proba(features)[:, 1] - labels)).max() < 1e-7 * len(labels)


# Several devices


@pytest.mark.parametrize("move", [torch.Tensor.cpu, lambda t: t.to("cpu", torch.float64), lambda t: t.to(y)])
def test_outputs_that_are_moved_to_the_cpu_keep_the_fast_path(move):
    A, w = X.to(GPU), zeros(5, device=GPU)
    assert_solved(fit([w], lambda: bce(move(A @ w), y) + 0.01 * w.square().sum()), w.cpu(), BEST, "linear")


@pytest.mark.parametrize("case", ["ordinal", "weights on the cpu", "table on the cpu", "batches", "lasso"])
def test_a_table_stays_on_its_device(case):
    table = torch.randn(4000, 60)
    above = (table[:, :1] + torch.randn(4000, 1) > torch.tensor([-1.0, 0.0, 1.0])).double()
    there = "cpu" if case == "table on the cpu" else GPU
    home = "cpu" if case in ("weights on the cpu", "batches") else GPU
    table, above, w, cuts = table.to(there), above.to(there), zeros(60, device=home), zeros(3, device=home)

    def closure():
        for rows, labels in zip(
            table.chunk(2 if case == "batches" else 1), above.chunk(2 if case == "batches" else 1), strict=True
        ):
            loss = bce((rows @ w.to(there))[:, None] - cuts.to(there), labels)
            (loss + 0.01 * w.abs().sum() if case == "lasso" else loss).backward()

    counts.clear()
    opt = run(OptimalTensorOptimizer([w, cuts], **{"memory_budget": 1e6} if case == "batches" else {}), closure)
    assert opt.converged and max(counts["to_host"], counts["to_device"]) < table.nbytes


def test_tables_on_two_devices_that_are_too_large_to_copy_are_left_where_they_are():
    big, labels = data(n=4000)
    near, far, w = logistic(big[:1500], labels[:1500]), logistic(*on_gpu(big[1500:], labels[1500:])), zeros(5)
    best = minimiser(lambda v: near(v) + logistic(big[1500:], labels[1500:])(v), w)
    for budget, engine in [(1e8, "linear"), (2e4, "autograd")]:
        nn.init.zeros_(w), counts.clear()
        assert_solved(fit([w], lambda: near(w) + far(w.to(GPU)).cpu(), memory_budget=budget), w, best, engine)
    assert moved() < big[:1500].nbytes


def test_a_dense_matrix_of_differences_is_seen_to_be_sparse():
    signal, A = torch.randn(1200).cumsum(0), torch.eye(1200).diff(n=2, dim=0)
    expected = torch.linalg.solve(torch.eye(1200) + 1e4 * A.T @ A, signal)
    signal, A, u = *on_gpu(signal, A), zeros(1200, device=GPU)
    counts.clear()
    opt = fit([u], lambda: (u - signal).square().sum() + 1e4 * (A @ u).square().sum(), steps=1, max_iter=4)
    assert opt.last.hvps <= 20 and moved() < A.nbytes / 4
    assert_solved(opt, u.cpu(), expected, tolerance=1e-6)


@pytest.mark.parametrize("home", [GPU, "cpu"], ids=["gpu", "cpu"])
def test_dropout_on_the_gpu_is_one_function_beside_a_busy_thread(home):
    (A, b), w, masks, done = on_gpu(X, y), zeros(5, device=home), set(), threading.Event()

    def loss():
        mask = F.dropout(torch.ones_like(b), 0.2)
        masks.add(tuple(mask.tolist()))
        return bce(mask * (A @ w.to(GPU)), b)

    def busy():
        while not done.wait(0.001):
            with host_generator:
                torch.rand(1)

    (other := threading.Thread(target=busy)).start()
    try:
        assert fit([w], loss, steps=1).converged and len(masks) == 1
    finally:
        done.set(), other.join()


# Sums in a new order in each call


@pytest.mark.parametrize("home", [GPU, "cpu"], ids=["gpu", "cpu"])
def test_a_resumed_run_is_exact_if_the_closure_is(home):
    winner, loser = torch.randint(30, (2, 500)).to(GPU)
    f = lambda r: -F.logsigmoid(r[winner] - r[loser]).sum() + 0.05 * r[winner].square().sum()
    with atomics():
        r, file = zeros(30, device=home), io.BytesIO()
        opt = fit([r], lambda: f(r.to(GPU)), steps=1, max_iter=1)
        resumed = OptimalTensorOptimizer([again := r.detach().clone().requires_grad_()])
        torch.save(opt.state_dict(), file)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), map_location="cpu"))
        opt.step(lambda: f(r.to(GPU))), resumed.step(lambda: f(again.to(GPU)))
    assert torch.equal(r, again) and resumed.last.iteration == 2 and resumed.last.restarts == 0


def test_a_verdict_outlives_the_order_of_sums_but_not_the_least_change():
    (winner, loser), r, penalty = torch.randint(30, (2, 500)).to(GPU), zeros(30, device=GPU), [0.05]
    loss = lambda: -F.logsigmoid(r.index_select(0, winner) - r.index_select(0, loser)).sum() + penalty[0] * r @ r
    with atomics():
        opt = fit([r], loss)
        end, last = r.detach().clone(), opt.last
        for _ in range(4):
            opt.step(loss)
        assert opt.converged and torch.equal(r, end) and opt.last.evaluations == last.evaluations
        penalty[0] *= 1 + 1e-11
        opt.step(loss)
    assert opt.converged and opt.last.evaluations > last.evaluations


# Scarce memory


def test_a_table_that_cannot_be_copied_keeps_the_fast_path_and_later_steps_are_not_lean():
    features, labels = data(n=10_000, d=50)
    A, b, w, penalty = *on_gpu(features, labels), zeros(50, device=GPU), [0.01]
    opt, loss = OptimalTensorOptimizer([w]), lambda: logistic(A, b, penalty[0])(w)
    with scarce_memory(lambda size: size > 0.75 * features.nbytes):
        assert opt.step(loss).item() == pytest.approx(math.log(2))
    assert opt.converged and opt.last.engine == "linear" and torch.autograd.grad(loss(), w)[0].norm() < 1e-8
    assert counts["refusals"] and "ran out of memory" in opt.engine_reason
    penalty[0] = 0.1
    assert run(opt, loss).converged and (opt.last.engine, opt.engine_reason) == ("linear", "")


@pytest.mark.parametrize(
    "penalty", [lambda w: 0.01 * w.square().sum(), lambda w: 0.05 * w.abs().sum()], ids=["l2", "l1"]
)
def test_one_failed_allocation_anywhere_is_not_taken_for_a_broken_engine(penalty):
    A, b = on_gpu(X, 2 * y - 1)

    def solve(refuses):
        w, calls = zeros(5, device=GPU), itertools.count()
        opt = OptimalTensorOptimizer([w])
        with scarce_memory(lambda _: refuses(next(calls))):
            opt.step(lambda: -torch.special.log_ndtr(b * (A @ w)).mean() + penalty(w))
        return opt, w.cpu(), next(calls)

    _, expected, allocations = solve(lambda _: False)
    for failing in np.geomspace(50, allocations - 20, 3).astype(int):
        opt, w, _ = solve(failing.__eq__)
        assert_solved(opt, w, expected, "linear", 1e-6)
        assert torch.equal(w == 0, expected == 0)
    assert counts["refusals"] == 3


TALL, CLASSES = data(n=700, d=8, classes=3)
KINKS = {
    "margins": lambda W, A, c: F.multi_margin_loss(A @ W, c) + 0.01 * W.abs().sum(),
    "worst class": lambda W, A, c: (
        (A @ W - (A @ W).gather(1, c[:, None]) + (c[:, None] != c[:3])).amax(1).mean() + W.norm()
    ),
    "nested": lambda W, A, c: (A @ W - c[:, None]).norm(dim=1).mean() + F.relu(W.norm(dim=1).max() - 0.01),
    "choice": lambda W, A, c: torch.where((e := A @ W - c[:, None]) > 0, 0.25 * e, -0.75 * e).mean(),
    "tail": lambda W, A, c: (A @ W - c[:, None]).topk(50, dim=0).values.mean() + W.square().sum(),
}


@pytest.mark.parametrize("name", KINKS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_kinks_end_where_they_do_on_the_cpu(name, dtype):
    losses = []
    for device in ("cpu", GPU):
        W, A, c = zeros(8, 3, device=device, dtype=dtype), TALL.to(dtype).to(device), CLASSES.to(device)
        opt = fit([W], lambda W=W, A=A, c=c: KINKS[name](W, A, c), steps=1, bounds=(-0.5, 0.5))
        assert opt.converged and opt.last.kind == "interior", opt.report()
        losses.append(opt.last.loss)
    assert losses[0] == pytest.approx(losses[1], rel=1e-8 if dtype is torch.float64 else 1e-6)


def test_a_closure_that_does_not_fit_by_itself_raises_at_once():
    w, calls = zeros(5, device=GPU), []
    with scarce_memory(lambda size: size > 1000), pytest.raises(torch.OutOfMemoryError):
        OptimalTensorOptimizer([w]).step(lambda: calls.append(1) or (w * torch.ones(100, 5, device=GPU)).sum())
    assert len(calls) == 1 and not w.any()
