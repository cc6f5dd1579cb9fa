"""Real gloo processes on loopback, with unequal shards."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_close, fit, minimiser, zeros
from tests.ranks.rank_worker import BOUNDS, GROUPS, L1, X, labels, objective
from tests.uncertainty.cases import assert_relative, by_autograd

pytestmark = pytest.mark.xdist_group("ranks")

BEST = minimiser(lambda W: objective(X @ W.T, labels, W), torch.zeros(3, 8))
ENGINES = {  # scenarios that reach the minimum, and the engine that every rank must end on
    "group": "linear",
    "float32": "linear",
    "third_order": "linear",
    "baseline": "linear",
    "ddp": "linear",
    "ddp_forward": None,
    "ddp_static": None,
    "ddp_clipped": "finite_differences",
    "ddp_batches": "streaming",
    "ddp_no_sync": "linear",
    "ddp_buffers_and_an_empty_shard": "replay",
    "one_has_a_domain": "autograd",
    "sparse_shard": "linear",
    "empty_shard": "replay",
    "one_needs_differences": "finite_differences",
    "one_has_a_wrong_tape": "linear",
    "one_sees_nan": "autograd",
    "logs": "linear",
    "copied": "linear",
}
CONSTRAINED = ["bounds_and_l1", "bounds_and_l1_streaming", "clamp_and_l1"]
HESSIANS = ["hessian", "hessian_in_float32_under_ddp", "hessian_by_lanczos", "hessian_with_an_opaque_rank"]
OTHERS = ["different_options", "nan_at_the_start", "independent", "raises", "hook_raises"]
KINKED = {  # the loss on all the data, and the bounds
    "kinks": (lambda W: F.multi_margin_loss(X @ W.T, labels) + GROUPS * W.norm(dim=0).sum(), BOUNDS),
    "kinks_on_one_rank": (lambda W: objective(X @ W.T, labels, W) + GROUPS * W.norm(dim=0).sum(), None),
    "kinks_and_an_empty_shard": (lambda W: (X @ W.T - labels[:, None]).abs().mean(), None),
}
OTHERS += [*KINKED, *HESSIANS, "hessian_with_a_kinked_rank"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    for size, own in ((2, "save"), (3, "resume")):
        command = [sys.executable, "-m", "tests.ranks.rank_worker"]
        ranks = [
            subprocess.Popen(
                [*command, str(rank), str(size), folder, *ENGINES, *CONSTRAINED, *OTHERS, own, "killed"],
                cwd=Path(__file__).parents[2],
                env=os.environ | loopback,
            )
            for rank in range(size)
        ]
        try:
            assert [rank.wait(200) for rank in ranks] == [0, -9, 0][:size]
        finally:
            for rank in ranks:
                rank.kill()
    return folder


def results(folder, name, size, ranks=None):
    return [torch.load(folder / f"{name}-{size}-{rank}.pt") for rank in ranks or range(size)]


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("name", ENGINES)
def test_ranks_reach_the_one_process_minimum_with_the_same_bits(folder, name, size):
    first, *others = results(folder, name, size)
    assert (first["error"], first["status"]) == ("", "converged")
    assert ENGINES[name] in (None, first["last"]["engine"])
    assert_close(first["weight"], BEST, 1e-3 if name == "float32" else 1e-6)
    for other in others:
        assert torch.equal(other["weight"], first["weight"]) and other["last"] == first["last"]


@pytest.mark.parametrize("size", [2, 3])
def test_a_nan_on_one_rank_at_the_start_is_an_error_on_all(folder, size):
    for result in results(folder, "nan_at_the_start", size):
        assert "loss is nan" in result["error"] and not result["weight"].any()


def test_options_that_differ_between_the_ranks_are_an_error_on_all(folder):
    assert all("different options" in result["error"] for result in results(folder, "different_options", 3))


def test_independent_fits_never_communicate(folder):
    assert_close(results(folder, "independent", 2)[0]["weight"], BEST)


@pytest.mark.parametrize("size", [2, 3])
def test_an_exception_on_one_rank_ends_all_at_the_last_accepted_point(folder, size):
    for rank, result in enumerate(results(folder, "raises", size)):
        assert ("ZeroDivisionError" if rank == 1 else "Another rank raised") in result["error"]
        assert torch.equal(result["weight"], result["accepted"][-1])
    for rank, result in enumerate(results(folder, "hook_raises", size)):
        assert ("ZeroDivisionError" if rank == 0 else "Another rank raised") in result["error"]
        assert result["last"]["iteration"] == 2


@pytest.mark.parametrize(("size", "survivors"), [(2, [0]), (3, [0, 2])])
def test_the_death_of_a_rank_ends_the_others_at_the_last_accepted_point(folder, size, survivors):
    for result in results(folder, "killed", size, survivors):
        assert "Error" in result["error"] and torch.equal(result["weight"], result["accepted"][-1])


def test_a_checkpoint_of_two_ranks_goes_on_with_three(folder):
    for result in results(folder, "resume", 3):
        assert (result["status"], result["last"]["restarts"]) == ("converged", 0)
        assert_close(result["weight"], BEST)


def test_only_rank_0_writes_logs(folder):
    assert [path.name for path in folder.glob("events-*")] == ["events-0"]


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("name", CONSTRAINED)
def test_the_ranks_meet_the_optimality_conditions_of_bounds_and_l1(folder, name, size):
    ranks = [torch.load(folder / f"{name}-{size}-{rank}.pt") for rank in range(size)]
    W = ranks[0]["weight"]
    assert all(rank["status"] == "converged" and torch.equal(rank["weight"], W) for rank in ranks)
    moved = W - torch.func.grad(lambda W: objective(X @ W.T, labels, W))(W)
    assert_close(W, torch.nn.functional.softshrink(moved, L1).clamp(*BOUNDS), 1e-9)
    assert all((value == W).any() for value in (0, *BOUNDS))


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("name", HESSIANS)
def test_the_hessian_is_that_of_the_mean_loss(folder, name, size):
    first, *others = results(folder, name, size)
    assert first["error"] == "" and all(torch.equal(other["accepted"], first["accepted"]) for other in others)
    expected = by_autograd(lambda W: objective(X @ W.T, labels, W), first["weight"]).inverse().diagonal()
    assert_relative(first["accepted"].flatten(), expected, 1e-6)


@pytest.mark.parametrize("name", KINKED)
@pytest.mark.parametrize("size", [2, 3])
def test_kinks_end_where_one_process_ends(folder, name, size):
    (loss, bounds), W, found = KINKED[name], zeros(3, 8), results(folder, name, size)
    assert fit([W], lambda: loss(W), bounds=bounds).converged
    for result in found:
        assert not result["error"] and (result["status"], result["last"]["kind"]) == ("converged", "interior")
        assert torch.equal(result["weight"], found[0]["weight"]) and torch.equal(result["weight"] == 0, W == 0)
        assert loss(result["weight"]).item() == pytest.approx(loss(W).item(), rel=1e-8)


def test_a_kink_on_one_rank_refuses_the_hessian_on_all(folder):
    assert all("nothing of a kink" in result["error"] for result in results(folder, "hessian_with_a_kinked_rank", 3))
