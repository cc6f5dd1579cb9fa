"""A step leaves the rest of the program as it found it."""

import contextlib
import os
import random
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
import torch
import torch.nn.functional as F
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils.checkpoint import checkpoint

from tests.helpers import assert_close, assert_solved, closure_of, data, fit, logistic, minimiser, zeros
from torch_optten import OptimalTensorOptimizer
from torch_optten.capture.internals import DispatchMode
from torch_optten.matrices.threads import one_lapack_thread

X, y = data()
f = logistic(X, y)
BEST = minimiser(f, torch.zeros(5))
bce = F.binary_cross_entropy_with_logits
DRAWS = {"numpy": np.random.random, "python": random.random, "torch": lambda: torch.rand(()).item()}
PATIENCE = 60  # seconds after which a thread that waits for another gives up


@contextlib.contextmanager
def other_thread(action):
    """Yields a function that has a second thread run `action` once, and waits for it. And the list of the results."""
    asked, answered, results, going = threading.Semaphore(0), threading.Semaphore(0), [], [True]

    def serve():
        while asked.acquire(timeout=PATIENCE) and going:
            try:
                results.append(action())
            finally:
                answered.release()

    (thread := threading.Thread(target=serve, daemon=True)).start()
    try:
        yield lambda: (asked.release(), answered.acquire(timeout=PATIENCE)), results
    finally:
        going.clear(), asked.release(), thread.join()


# Random numbers


@pytest.mark.parametrize("engine", ["linear", "autograd"])
@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_another_thread_gets_the_very_numbers_that_it_would_without_the_fit(draw, engine):
    seed, w = lambda: (np.random.seed(1), random.seed(1), torch.manual_seed(1)), zeros(5)
    seed()
    with other_thread(draw) as (let_it_draw, drawn):
        opt = fit([w], lambda: let_it_draw() and f(w), engine=engine)
        let_it_draw()
    seed()
    assert len(drawn) > 2 and drawn == [draw() for _ in drawn]
    assert_solved(opt, w, BEST, engine)


NOISY = {
    "inputs": lambda w: F.dropout(X, 0.3) @ w,
    "activations": lambda w: F.dropout(X * w, 0.3).sum(1),
    "noise": lambda w: X @ w + torch.randn(200) * torch.empty(200).uniform_(),
    "distribution": lambda w: (X * torch.distributions.Gamma(torch.ones(5), 1.0).sample((200,))) @ w,
    "rows": lambda w: X[torch.randperm(200)] @ w,
}


@pytest.mark.parametrize("noisy", NOISY.values(), ids=NOISY)
def test_a_closure_that_shares_torchs_generator_with_a_thread_is_still_one_function(noisy):
    def fixed(w):
        torch.manual_seed(1)
        return bce(noisy(w), y)

    expected, w = minimiser(fixed, torch.zeros(5)), zeros(5)
    torch.manual_seed(1)
    with other_thread(DRAWS["torch"]) as (let_it_draw, drawn):
        opt = fit([w], lambda: (bce(noisy(w), y), let_it_draw())[0], steps=1)
        let_it_draw()
    fixed(w)
    assert drawn == [DRAWS["torch"]() for _ in drawn]
    assert_solved(opt, w, expected)


def test_dropout_under_a_checkpoint_has_its_own_gradient_beside_a_thread():
    w, errors = zeros(5), []

    def closure():
        outputs = checkpoint(lambda v: F.dropout(v + 1, 0.5).square(), w, use_reentrant=False)
        outputs.sum().backward()
        errors.append(bool(((outputs == 0) & (w.grad.abs() > 1e-20)).any()))
        let_it_draw()

    with other_thread(lambda: None) as (let_it_draw, _):
        OptimalTensorOptimizer([w], max_iter=2).step(closure)
    assert len(errors) > 2 and not any(errors)


@pytest.mark.parametrize("source", ["numpy", "python"])
@pytest.mark.parametrize("from_call", [0, 1])
def test_a_generator_that_cannot_be_shared_is_left_to_the_other_thread(source, from_call):
    w, calls = zeros(5), []

    def loss():
        calls.append(DRAWS[source]())
        if len(calls) > from_call:
            let_it_draw()
        return f(w - calls[-1])

    with other_thread(DRAWS[source]) as (let_it_draw, drawn):
        opt = fit([w], loss, steps=2, max_iter=3)
    assert len(set(drawn)) == len(drawn) > 2 and not opt.converged


def test_numpys_generator_is_held_in_a_worker_for_which_the_program_waits():
    def work():
        time.sleep(0.05)  # for the main thread to reach its wait
        w = zeros(5)
        np.random.seed(0)
        return fit([w], lambda: f(w - np.random.rand()), steps=1), w

    with ThreadPoolExecutor(1) as pool:
        assert_solved(*pool.submit(work).result(), BEST + np.random.RandomState(0).rand())


def test_what_a_hook_draws_neither_repeats_nor_frees_the_closures_generator():
    w, drawn, done = zeros(5), [], threading.Event()
    opt = OptimalTensorOptimizer([w], engine="autograd")
    opt.register_iteration_hook(lambda _: drawn.append(np.random.rand()))
    threading.Thread(target=done.wait, args=(PATIENCE,), daemon=True).start()  # as a library's idle thread
    opt.step(lambda: f(w - np.random.rand()))
    done.set()
    assert opt.converged and len(set(drawn)) == len(drawn) > 1


def test_fits_with_dropout_in_several_threads_all_converge():
    def work(_):
        w = zeros(5)
        together.wait()
        return fit([w], lambda: bce(F.dropout(X * w, 0.3).sum(1), y), steps=1).converged

    together = threading.Barrier(3, timeout=PATIENCE)
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(work, range(3)))


# Settings of the whole process


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")  # torch's own
def test_another_thread_compiles_and_sees_torchs_own_modules_while_a_closure_runs():
    graphs, w, forward = [], zeros(5), nn.MultiheadAttention.forward
    backend = lambda graph, _: graphs.append(graph) or graph
    attention, tokens = nn.MultiheadAttention(4, 2), torch.ones(3, 4)
    theirs = torch.compile(lambda t: attention(t, t, t)[0], backend=backend, fullgraph=True)
    ours = torch.compile(lambda v: f(v), backend=backend, fullgraph=True)
    with other_thread(lambda: (theirs(tokens), nn.MultiheadAttention.forward)) as (let_it_run, results):
        assert_solved(fit([w], lambda: let_it_run() and ours(w)), w, BEST, "linear")
    assert graphs and all("binary_cross" not in graph.code for graph in graphs)
    assert [seen for _, seen in results] == [forward] * 2 and vars(nn.MultiheadAttention)["forward"] is forward


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # torch's own imports
def test_what_the_program_sets_during_a_closure_is_not_undone(monkeypatch):
    w, mine = zeros(5), lambda *_: None
    monkeypatch.setattr(nn.TransformerEncoder, "forward", nn.TransformerEncoder.forward)

    def loss():
        nn.TransformerEncoder.forward = mine
        torch.compiler.set_stance("force_eager")
        return f(w)

    with torch.compiler.set_stance("default"):
        fit([w], loss)
        assert nn.TransformerEncoder.forward is mine
        assert torch.compile(lambda t: t + 1, backend=lambda *_: 1 / 0)(w).shape == w.shape


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # torch's own imports
def test_dispatch_modes_that_end_out_of_order_leave_torch_compile_on():
    mode, graphs = DispatchMode(), []
    actions = iter([mode.__enter__, mode.__exit__])
    with other_thread(lambda: next(actions)()) as (advance, _):
        with DispatchMode():
            advance()
        advance()
    torch.compile(lambda t: t.cos() + 1, backend=lambda graph, _: graphs.append(graph) or graph)(torch.ones(2))
    assert graphs


def test_blas_is_limited_only_while_no_other_thread_works():
    blas = threadpoolctl.ThreadpoolController().select(internal_api="openblas")
    threads = lambda: [library["num_threads"] for library in blas.info() if "py.libs" in library["filepath"]]
    if not threads():
        pytest.skip("NumPy and SciPy have no OpenBLAS of their own here")
    with blas.limit(limits=2):
        with one_lapack_thread(), one_lapack_thread():
            assert set(threads()) == {1}
        with other_thread(threads) as (look, seen):
            look()
            with one_lapack_thread():
                look()
        assert {*threads(), *seen[1]} == {2}


def test_a_sparse_fit_does_not_make_the_programs_warnings_repeat():
    rows = (X * (X > 1)).to_sparse()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("default")
        for _ in range(2):
            warnings.warn("once", stacklevel=1)
            w = zeros(5, 1)
            assert fit([w], lambda w=w: bce(torch.sparse.mm(rows, w)[:, 0], y)).last.engine == "linear"
    assert [str(warning.message) for warning in seen] == ["once"]


IMPORT_AND_FIT = """
import os, random, sys, threading, warnings
import numpy, scipy.linalg, scipy.sparse.linalg, torch

def settings():
    generators = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate()
    tables = [dict(vars(kind)) for kind in (torch.Tensor, torch.nn.Module, torch.nn.TransformerEncoder)]
    allowed = {item for item in torch.serialization.get_safe_globals() if "torch_optten" not in repr(item)}
    lists = warnings.filters[:], sys.meta_path[:], threading.enumerate(), allowed
    return dict(os.environ), torch.get_num_threads(), numpy.geterr(), generators, tables, lists

u, signal = torch.zeros(3000, requires_grad=True), torch.randn(3000)
torch.optim.LBFGS([u])
before = settings()
import torch_optten
assert settings() == before
torch_optten.OptimalTensorOptimizer([u]).step(lambda: (u - signal).cosh().sum() + 1e3 * u.diff(n=2).square().sum())
assert "threadpoolctl" in sys.modules and settings() == before
"""


def test_neither_the_import_nor_a_fit_changes_a_setting():
    environment = {name: value for name, value in os.environ.items() if not name.startswith("KMP_")}
    command, root = [sys.executable, "-c", IMPORT_AND_FIT], Path(__file__).parents[1]
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


# Anomaly detection


@pytest.mark.filterwarnings("ignore:Anomaly Detection has been enabled")
@pytest.mark.parametrize("engine", ["linear", "replay", "autograd", "streaming"])
@pytest.mark.parametrize(
    "loss",
    [lambda w: bce(X @ w, y) + 0.01 * w.norm() ** 2, lambda w: (X * w).square().sum(1).add(1).sqrt().mean() + f(w)],
)
def test_anomaly_detection_watches_the_closure_and_raises_no_false_alarm(loss, engine):
    w, switches = zeros(5), []
    opt = OptimalTensorOptimizer([w], engine=engine)
    opt.register_iteration_hook(lambda _: switches.append(torch.is_anomaly_enabled()))
    with torch.autograd.detect_anomaly():
        opt.step(lambda: switches.append(torch.is_anomaly_enabled()) or loss(w))
        assert torch.is_anomaly_enabled() and torch.is_anomaly_check_nan_enabled() and all(switches)
    assert_solved(opt, w, minimiser(loss, torch.ones(5)), engine)


def test_anomaly_detection_that_the_closure_turns_on_stays_on_also_for_other_threads():
    w = zeros(5)
    with torch.autograd.set_detect_anomaly(False):
        assert fit([w], lambda: torch.autograd.set_detect_anomaly(True) and f(w)).converged
        assert torch.is_anomaly_enabled()
        with other_thread(torch.is_anomaly_enabled) as (look, seen):
            look()

            class Looking(torch.overrides.TorchFunctionMode):
                def __torch_function__(self, func, types, args=(), kwargs=None):
                    func is torch.dot and look()  # which only the optimizer calls
                    return func(*args, **(kwargs or {}))

            with Looking():
                fit([v := zeros(5)], lambda: f(v))
    assert len(seen) > 1 and all(seen)


# The user's tensors


@pytest.mark.parametrize("kept", ["loss", "part", "batches", "error"])
def test_a_loss_that_the_user_keeps_does_not_keep_its_activations(kept):
    w, history, activations = zeros(5), [], []

    def closure():
        for rows, labels in zip(*(t.chunk(2 if kept == "batches" else 1) for t in (X, y)), strict=True):
            hidden = F.dropout(rows * w, 0.1).tanh()
            activations.append(StorageWeakRef(hidden.untyped_storage()))
            part = bce(hidden.sum(1), labels)
            (loss := part + w.square().sum()).backward()
            history.append(part if kept == "part" else loss)
        del hidden
        if kept == "error" and len(history) == 3:
            raise KeyboardInterrupt

    opt = OptimalTensorOptimizer([w])
    with contextlib.suppress(KeyboardInterrupt):
        opt.step(closure)
    assert len(activations) >= 3 and all(reference.expired() for reference in activations)


def test_a_graph_that_the_user_retains_can_be_used_after_the_step():
    w, losses = zeros(5), []

    def closure():
        losses.append(f(w))
        losses[-1].backward(retain_graph=True)

    OptimalTensorOptimizer([w], engine="autograd", max_iter=1).step(closure)
    assert_close(torch.autograd.grad(losses[-1], w)[0], w.grad)


@pytest.mark.parametrize("engine", ["linear", "replay", "autograd"])
@pytest.mark.parametrize("max_iter", [1, 50])
def test_a_module_can_be_converted_and_loaded_by_swapping_between_steps(engine, max_iter):
    model = nn.Sequential(nn.Linear(5, 4), nn.Linear(4, 3).requires_grad_(False), nn.Softplus(), nn.Linear(3, 1))
    model[3].requires_grad_(False)
    opt = OptimalTensorOptimizer(model.parameters(), engine=engine, max_iter=max_iter)
    loss = lambda: (
        model(X.to(model[0].bias)).square().mean() + model[0].weight.square().sum() + model[0].bias.square().sum()
    )
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        first = opt.step(closure_of(opt, loss)).item()
        model.load_state_dict({name: value.clone() for name, value in model.state_dict().items()})
        model.float()
        assert opt.step(closure_of(opt, loss)).item() < first and model[0].weight.grad.dtype is torch.float32
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)
