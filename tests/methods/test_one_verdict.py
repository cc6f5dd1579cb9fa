"""There is one verdict. It depends on the loss and the point alone, whatever is known of the loss's structure."""

import dataclasses

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests import generated_constraints, generated_problems
from tests.generated_problems import Verdict
from tests.helpers import assert_solved, data, fit, logistic, minimiser, zeros
from torch_optten import OptimalTensorOptimizer, Status, baselines
from torch_optten.hessian.summary import Summary

extended = pytest.mark.skipif(not generated_problems.EXTENDED, reason="NumPy has no extended precision here")
HARD = [100_036, 100_219, 100_388, 100_447, 100_473, 100_639, 101_041, 101_096, 101_668, 102_127, 102_944, 104_588]
HARDER = [105_900, 106_586, 110_193, 111_172, 113_515, 120_645, 130_053, 150_704, 151_360, 154_284]
TRUE = (Verdict.RIGHT, Verdict.NO_MINIMUM)
X, y = data()


@pytest.fixture
def no_structure(monkeypatch):
    monkeypatch.setattr(Summary, "agreed", lambda *_: None)


@pytest.mark.parametrize("seed", range(100_001, 100_025))
def test_a_new_optimizer_agrees_with_the_verdict(seed):
    problem = generated_problems.generate(seed)
    opt, end = generated_problems.fit(problem)
    again, moved = generated_problems.fit(dataclasses.replace(problem, start=end))
    assert again.status is opt.status and again.reason == opt.reason
    assert not opt.converged or (
        again.last.iteration <= 2 and again.last.loss == pytest.approx(opt.last.loss, abs=1e-5)
    )
    allowed = generated_problems.ACCURACY[problem.dtype] * (abs(end) + np.median(abs(end)))
    assert not opt.converged or (abs(moved - end) <= allowed).all()


@extended
@pytest.mark.parametrize("seed", HARD + HARDER)
def test_a_hard_generated_problem_gets_a_true_verdict(seed):
    problem = generated_problems.generate(seed)
    assert generated_problems.judge(problem, *generated_problems.fit(problem))[0] in TRUE


@extended
@pytest.mark.parametrize("seed", [120_172, 131_599, 153_496])
def test_a_problem_beyond_the_arithmetic_is_right_or_flagged(seed):
    problem = generated_problems.generate(seed)
    found = generated_problems.judge(problem, *generated_problems.fit(problem))[0]
    assert found in (Verdict.RIGHT, Verdict.FLAGGED, Verdict.WOLF)


@extended
@pytest.mark.parametrize("seed", [90_241, 90_258, 120_010])
def test_a_hard_constrained_problem_gets_a_true_verdict(seed):
    case = generated_constraints.generate(seed)
    assert generated_constraints.judge(case, *generated_constraints.fit(case))[0] in TRUE


@extended
@pytest.mark.parametrize("seed", [*range(12), 183, 194, 199, 212, 249, 371, 526])
def test_the_verdict_is_true_without_any_structure(seed, no_structure):
    problem = dataclasses.replace(generated_problems.generate(seed), options={"engine": "replay"})
    assert generated_problems.judge(problem, *generated_problems.fit(problem))[0] in TRUE


@pytest.mark.parametrize("structure", [True, False])
@pytest.mark.parametrize("start", [0.0, -900.0], ids=["from zero", "on the plateau"])
@pytest.mark.parametrize("penalty", [0.0, 1e-9])
def test_a_group_with_one_label_has_a_minimum_only_under_a_penalty(structure, start, penalty, request):
    if not structure:
        request.getfixturevalue("no_structure")
    group = (torch.arange(200) % 4 == 0).double()
    w = torch.tensor([start, 0, 0, 0, 0, 0], requires_grad=True)
    opt = fit([w], lambda: logistic(torch.cat([group[:, None], X], 1), y * (1 - group), penalty)(w))
    assert opt.converged if penalty else opt.status is Status.STALLED and "no minimum" in opt.reason
    others = minimiser(logistic(X[group == 0], y[group == 0], 0), torch.zeros(5))
    assert torch.allclose(w[1:], others, atol=1e-5)  # they have settled first


@pytest.mark.parametrize("structure", [True, False])
@pytest.mark.parametrize("kind", ["bound", "l1"])
def test_a_bound_or_a_kink_ends_a_separating_direction(structure, kind, request):
    if not structure:
        request.getfixturevalue("no_structure")
    w, labels = zeros(1), (X[:, 0] > 0).double()
    loss = lambda: logistic(X[:, :1].sign(), labels, 0)(w) + (1e-12 * w.abs().sum() if kind == "l1" else 0)
    opt = fit([w], loss, bounds=(None, 30.0 if kind == "bound" else None))
    assert opt.converged and w.item() == pytest.approx(30 if kind == "bound" else np.log(1e12), rel=1e-4)


@pytest.mark.parametrize("kind", [baselines.TensorMethod, OptimalTensorOptimizer])
@pytest.mark.parametrize("tolerance_change", [None, 1e-3, 1e-9])
def test_no_method_or_tolerance_calls_a_hidden_group_converged_too_soon(kind, tolerance_change):
    """The second rate has no share in the loss that its rounding could show."""
    w, rates = zeros(2), torch.tensor([1e3, 1e-16])
    loss = lambda: (rates * (w.exp() - torch.tensor([1.0, 5.0]) * w)).sum()
    opt = fit([w], loss, kind, steps=30, tolerance_change=tolerance_change)
    assert kind is not OptimalTensorOptimizer or opt.converged
    assert not opt.converged or w[1].item() == pytest.approx(np.log(5), rel=1e-5)


def test_the_outputs_show_what_the_size_of_a_parameter_hides():
    """The weight of a huge column is tiny beside the median, and its few rows are a tiny part of the loss."""
    features, labels = torch.block_diag(X, torch.full((4, 1), 1e12)), torch.cat([y, torch.tensor([1.0, 1, 1, 0])])
    weight, w = torch.cat([torch.ones(200), torch.full((4,), 1e-20)]), zeros(6)
    opt = fit([w], lambda: F.binary_cross_entropy_with_logits(features @ w, labels, weight))
    assert_solved(opt, 1e12 * w[5], torch.tensor(3.0).log(), tolerance=1e-6)


def test_a_step_that_is_tiny_only_because_of_a_kink_is_not_converged():
    w = torch.tensor([1.0, 1e-30, 1e-30], requires_grad=True)
    opt = fit([w], lambda: (w[0] - 1) ** 2 + w[1:].norm() + (w[1:] - torch.tensor([3.0, -3.0])).square().sum())
    assert_solved(opt, w, torch.tensor([1, 3 - 8**-0.5, 8**-0.5 - 3]), tolerance=1e-6)


@pytest.mark.parametrize("engine", ["autograd", "finite_differences"])
@pytest.mark.parametrize("options", [{}, {"bounds": (-1e30, None)}], ids=["free", "bounded"])
def test_no_trial_is_far_beyond_every_point_that_was_accepted(engine, options):
    """The curvature is 1e-26 of the slope at the start, so Newton's step is enormous."""
    w, seen = torch.tensor([-60.0, 1.0], requires_grad=True), []

    def loss():
        seen.append(w.abs().max().item())
        return torch.logaddexp(w, -w).sum() + 1e12

    assert fit([w], loss, engine=engine, **options).last.loss < 1e12 + 2
    assert max(seen) <= 11 * 60


def test_a_warm_start_is_not_taken_for_a_far_one():
    """The loss is far above the least, and rises along w, but it is lower than at zero."""
    target, w, seen = torch.tensor([3.0, 4.0]), torch.tensor([3.3, 4.4], requires_grad=True), []
    opt = OptimalTensorOptimizer([w])
    opt.register_iteration_hook(lambda record: seen.append(record.loss))
    opt.step(lambda: (torch.eye(2) @ w - target).square().sum())
    assert opt.converged and max(seen) < 0.25


def test_a_far_start_costs_little_and_leaves_unused_parameters_alone():
    counts, works = torch.poisson(X[:, 0].exp()), []
    for size in (0.0, 30.0):
        w = torch.full((6,), size, requires_grad=True)
        opt = fit([w], lambda w=w: F.poisson_nll_loss(X @ w[:5], counts))
        works.append(opt.last.evaluations + opt.last.hvps)
        assert opt.converged and w[5] == size
    assert works[1] <= works[0] + 3
