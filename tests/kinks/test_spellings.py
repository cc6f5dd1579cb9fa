"""Each spelling of a kink is recognised, and leads to the minimum that CVXPY finds."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.kinks.cases import assert_solved, fitted

rng = np.random.default_rng(0)
A, targets = rng.normal(size=(60, 6)), rng.normal(size=60)
signs, labels = np.sign(A[:, 0] + targets), rng.integers(3, size=60)
own, v, V = np.eye(3)[labels], cp.Variable(6), cp.Variable((6, 3))
X, y, s, c, one_hot = map(torch.tensor, (A, targets, signs, labels, own))
e, pairs, scores = targets - A @ v, cp.reshape(v, (3, 2), order="C"), A @ V
against = scores - cp.reshape(cp.sum(cp.multiply(own, scores), axis=1), (60, 1), order="C") @ np.ones((1, 3))


def masked(z):
    z[z < 0] = 0
    return z


def written_into(z):
    margins = (z - z[torch.arange(60), c][:, None] + 1).clamp(min=0)
    margins[torch.arange(60), c] = 0
    return margins.sum()


OF_OUTPUTS = {
    "hinge": (
        cp.sum(cp.pos(1 - cp.multiply(signs, A @ v))),
        lambda z: F.relu(1 - s * z, inplace=True).sum(),
        lambda z: torch.clip(1 - s * z, 0, None).sum(),
        lambda z: torch.clamp(1 - s * z, 0, math.inf).sum(),
        lambda z: torch.maximum(1 - s * z, torch.tensor(0.0)).sum(),
        lambda z: -torch.min(s * z - 1, torch.zeros(60)).sum(),
        lambda z: F.threshold(1 - s * z, 0.0, 0.0).sum(),
        lambda z: masked(1 - s * z).sum(),
        lambda z: (m := 1 - s * z)[m > 0].sum(),
        lambda z: (m := 1 - s * z).masked_fill(m <= 0, 0).sum(),
        lambda z: torch.where(s * z < 1, 1 - s * z, 0.0).sum(),
        lambda z: ((m := 1 - s * z) + m.abs()).sum() / 2,
        lambda z: F.hinge_embedding_loss(s * z, -torch.ones(60), reduction="sum"),
        lambda z: F.margin_ranking_loss(z, torch.zeros(60), s, margin=1, reduction="sum"),
        lambda z: sum(F.relu(1 - s[i] * z[i]) for i in range(60)),
        lambda z: F.relu(1 - s * z).norm(1),
    ),
    "pinball": (
        cp.sum(cp.maximum(0.75 * e, -0.25 * e)),
        lambda z: torch.max(0.75 * (y - z), -0.25 * (y - z)).sum(),
        lambda z: ((0.75 - ((y - z).detach() < 0).float()) * (y - z)).sum(),
        lambda z: (torch.abs(0.75 - ((r := y - z) <= 0).double()) * r.abs()).sum(),
        lambda z: torch.where((r := y - z) > 0, 0.75 * r.abs(), 0.25 * r.abs()).sum(),
        lambda z: (torch.where(y >= z, 0.75, -0.25) * (y - z)).sum(),
        lambda z: 0.75 * F.leaky_relu(y - z, -1 / 3).sum(),
        lambda z: (0.75 * (r := y - z) * (r > 0) - 0.25 * r * (r < 0)).sum(),
        lambda z: (0.25 * (r := y - z) + 0.5 * r * r.sign()).sum(),
        lambda z: torch.cat([0.75 * (y - z)[:, None], 0.25 * (z - y)[:, None]], 1).amax(1).sum(),
    ),
    "tube": (
        cp.sum(cp.pos(cp.abs(e) - 0.5)),
        lambda z: torch.where((r := (y - z).abs()) < 0.5, 0.0, r - 0.5).sum(),
        lambda z: (F.l1_loss(z, y, reduction="none") - 0.5).relu().sum(),
        lambda z: torch.max((y - z).abs(), torch.full_like(y, 0.5)).sum() - 30,
    ),
    "absolute": (
        cp.norm1(e),
        lambda z: F.smooth_l1_loss(z, y, beta=0, reduction="sum"),
        lambda z: torch.linalg.norm(y - z, ord=1),
        lambda z: torch.cdist(z[None], y[None], p=1).sum(),
    ),
    "range": (cp.max(e) - cp.min(e), lambda z: (y - z).max() - (y - z).min()),
    "largest": (
        cp.sum_largest(e, 20),
        lambda z: (y - z).topk(20)[0].sum(),
        lambda z: -(z - y).topk(20, largest=False)[0].sum(),
    ),
}
OF_WEIGHTS = {
    "groups": (
        cp.sum(cp.norm(pairs, 2, axis=1)),
        lambda w: torch.stack([g.norm() for g in w.chunk(3)]).sum(),
        lambda w: sum(torch.sqrt(g @ g) for g in w.split(2)),
        lambda w: ((w * w).view(3, 2).sum(1) ** 0.5).sum(),
        lambda w: torch.hypot(w[::2], w[1::2]).sum(),
        lambda w: (w.view(3, 2).pow(2).mean(1) * 2).sqrt().sum(),
        lambda w: (w.square()[::2] + w.abs().square()[1::2]).sqrt().sum(),
        lambda w: F.pairwise_distance(w.view(3, 2), torch.zeros(3, 2), eps=0).sum(),
        lambda w: torch.cdist(w.view(3, 2), torch.zeros(1, 2)).sum(),
        lambda w: torch.linalg.matrix_norm(w.view(3, 1, 2)).sum(),
        lambda w: w.view(3, 2).norm(dim=1).norm(1),
        lambda w: torch.zeros(3).index_add(0, torch.arange(6) // 2, w**2).sqrt().sum(),
        lambda w: (torch.eye(3).repeat_interleave(2, 1) @ w.square()).sqrt().sum(),
    ),
    "guarded groups": (
        cp.sum(cp.norm(cp.hstack([pairs, np.full((3, 1), 1e-5)]), 2, axis=1)),
        lambda w: (w.view(3, 2).square().sum(1) + 1e-10).sqrt().sum(),
    ),
    "clamped groups": (
        cp.sum(cp.maximum(cp.norm(pairs, 2, axis=1), 1e-5)),
        lambda w: w.view(3, 2).square().sum(1).clamp(min=1e-10).sqrt().sum(),
    ),
    "largest row": (cp.max(cp.sum(cp.abs(pairs), axis=1)), lambda w: torch.linalg.matrix_norm(w.view(3, 2), math.inf)),
    "positive part": (cp.norm2(cp.pos(v - 0.01)), lambda w: F.relu(w - 0.01).norm()),
    "sorted": (
        sum((cp.sum_largest(cp.abs(v), k) for k in range(1, 6)), cp.norm1(v)) / 6,
        lambda w: w.abs().sort(descending=True).values @ torch.arange(6.0, 0, -1) / 6,
    ),
}
OF_SCORES = {
    "squares beside a maximum": (
        cp.sum(cp.multiply(1 - own, cp.square(cp.pos(1 + against)))) + cp.max(scores),
        lambda z: 3 * F.multi_margin_loss(z, c, p=2, reduction="sum") + z.max(),
    ),
    "every class": (
        cp.sum(cp.multiply(1 - own, cp.pos(1 + against))),
        written_into,
        lambda z: 3 * F.multi_margin_loss(z, c, reduction="sum"),
        lambda z: 3 * F.multilabel_margin_loss(z, F.pad(c[:, None], (0, 2), value=-1), reduction="none").sum(),
        lambda z: F.relu(1 + z - z.gather(1, c[:, None])).sum() - 60,
    ),
    "worst class": (
        cp.sum(cp.max(1 - own + against, axis=1)),
        lambda z: ((z + 1 - one_hot).max(dim=1)[0] - (z * one_hot).sum(1)).sum(),
        lambda z: F.relu(1 + (z - 1e9 * one_hot).amax(1) - z[range(60), c]).sum(),
        lambda z: F.relu(1 + z.masked_fill(one_hot > 0, -math.inf).max(1).values - z[range(60), c]).sum(),
        lambda z: (1 - one_hot + z - z.gather(1, c[:, None])).relu().amax(1).sum(),
    ),
}


def cases(table):
    each = [(name, k, form, one) for name, (form, *ones) in table.items() for k, one in enumerate(ones)]
    return pytest.mark.parametrize(
        ("form", "spelling"), [pytest.param(*case[2:], id=f"{case[0]} {case[1]}") for case in each]
    )


@cases(OF_OUTPUTS)
def test_a_loss_of_one_output(form, spelling):
    loss = lambda w: spelling(X @ w) + w.square().sum()
    assert_solved(*fitted([torch.zeros(6)], loss), loss, form + cp.sum_squares(v))


@cases(OF_WEIGHTS)
def test_a_penalty(form, spelling):
    loss = lambda w: (X @ w - y).square().sum() + 20 * spelling(w)
    assert_solved(*fitted([torch.zeros(6)], loss), loss, cp.sum_squares(e) + 20 * form)


@cases(OF_SCORES)
def test_a_loss_of_several_classes(form, spelling):
    loss = lambda W: spelling(X @ W) + W.square().sum()
    assert_solved(*fitted([torch.zeros(6, 3)], loss), loss, form + cp.sum_squares(V))
