import weakref

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import assert_solved, data, logistic, minimiser, run, zeros
from torch_optten import OptimalTensorOptimizer
from torch_optten.subproblem.lanczos import Lanczos

X, y = data(n=2000, d=20)
SIZES = torch.logspace(-2, 2, 20, dtype=torch.float64)
MIXED = (X + 3 * X[:, :1]) * SIZES  # correlated and badly scaled


def over(batches, w, seen=None):
    def closure():
        for rows, targets in batches():
            if seen is not None:
                seen.append(weakref.ref(rows))
                closure.most = max(closure.most, sum(reference() is not None for reference in seen))
            (F.binary_cross_entropy_with_logits(rows @ w, targets, reduction="sum") / 2000).backward()
        (0.01 * w.square().sum()).backward()

    closure.most = 0
    return closure


@pytest.mark.parametrize(("budget", "engine", "most_alive"), [(2**30, "linear", 40), (60_000, "streaming", 5)])
def test_batches_are_kept_only_within_the_budget(budget, engine, most_alive):
    w = zeros(20)
    closure = over(lambda: ((MIXED[i : i + 100].clone(), y[i : i + 100]) for i in range(0, 2000, 100)), w, [])
    opt = run(OptimalTensorOptimizer([w], memory_budget=budget), closure)
    assert_solved(opt, w, minimiser(logistic(MIXED, y), w), engine)
    assert closure.most <= most_alive


def test_the_preconditioner_accumulates_over_batches_and_saves_passes():
    calls = {}
    for precondition in (True, False):
        w = zeros(20)
        closure = over(lambda: zip(MIXED.split(500), y.split(500), strict=True), w)
        opt = run(OptimalTensorOptimizer([w], memory_budget=60_000, precondition=precondition), closure)
        assert opt.converged and opt.last.engine == "streaming"
        calls[precondition] = opt.last.closure_calls
    assert calls[True] < min(40, calls[False] / 2)


@pytest.mark.parametrize("budget", [2**30, 60_000])
def test_a_shuffled_data_loader_is_one_function_from_step_to_step(budget):
    w, loader = zeros(20), DataLoader(TensorDataset(X, y), batch_size=700, shuffle=True)
    opt = run(OptimalTensorOptimizer([w], max_iter=3, memory_budget=budget), over(lambda: loader, w))
    assert_solved(opt, w, minimiser(logistic(X, y), w))
    assert opt.last.restarts == 0


def test_the_lanczos_basis_stays_within_the_budget(monkeypatch):
    w, curvatures, sizes, grow = zeros(1000), torch.logspace(0, 3, 1000), [], Lanczos.grow
    opt = OptimalTensorOptimizer([w], max_iter=3, memory_budget=10 * 8000, engine="replay", precondition=False)
    monkeypatch.setattr(Lanczos, "grow", lambda self, enough: grow(self, enough) or sizes.append(self.size))
    opt.step(lambda: (curvatures * (w - 1).square()).sum())
    assert max(sizes) == 10


@pytest.mark.parametrize("budget", [2**30, 60_000])
def test_an_iterator_that_runs_dry_is_an_error(budget):
    w, once = zeros(20), zip(X.split(500), y.split(500), strict=True)
    opt = OptimalTensorOptimizer([w], memory_budget=budget)
    with pytest.raises(RuntimeError, match="5 times, and then 1 times at the same point"):
        opt.step(over(lambda: once, w))
    assert not opt.converged


def test_a_backward_call_that_is_skipped_at_other_points_is_no_error():
    w = zeros(20)

    def closure():
        logistic(X, y)(w).backward()
        if w.square().sum() < 1e-4:
            ((1e-4 - w.square().sum()) ** 3).backward()

    assert_solved(run(OptimalTensorOptimizer([w]), closure), w, minimiser(logistic(X, y), w))
