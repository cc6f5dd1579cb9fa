"""Statistics and solves against dense matrices."""

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_close, data, fit
from torch_optten.hessian import gram
from torch_optten.hessian.detail import BlockHessian, Detail, LayerBlock
from torch_optten.matrices.dense import Dense
from torch_optten.precondition.factor import block_factor
from torch_optten.structure.layer import RowCurvature


def softmax_hessian(n, d, K, bias=True):
    """Columns far from zero and of many sizes, as in a raw table."""
    X, p = (torch.randn(n, d) + 20) * torch.logspace(-3, 3, d), torch.randn(K, n).softmax(0)
    ones = torch.cat([torch.ones(n, int(bias)), X], 1)
    inner = torch.diag_embed(p.T) - p.T[:, :, None] * p.T[:, None]
    return X, RowCurvature(p * (1 - p), p, True), torch.einsum("nkl,ni,nj->kilj", inner, ones, ones)


def dense_solve(detail, X, curvature, penalty, shift_free=False, rows=torch.inf):
    if detail is Detail.DIAGONAL:
        statistics = gram.diagonal_statistics(Dense(X), curvature.diagonal)
    else:
        statistics = gram.statistics(detail, Dense(X), curvature, rows, X.shape[1] > 50)
    layer = LayerBlock(torch.arange(penalty.numel()).view_as(penalty), detail, statistics, shift_free)
    factor = block_factor(BlockHessian(penalty.flatten(), [layer], 1e-12), 1e-6)
    return torch.stack([factor.solve(v) for v in torch.eye(penalty.numel())])


def spectrum(inverse, H):
    root = torch.linalg.cholesky(H)
    return torch.linalg.eigvalsh(root.T @ inverse @ root)


@pytest.mark.parametrize(("d", "tolerance"), [(4, 1e-5), (90, 1e-2)], ids=["float64", "float32"])
@pytest.mark.parametrize("kind", [Detail.SHARED, Detail.BY_CLASS, Detail.FULL])
@pytest.mark.parametrize("bias", [True, False])
def test_each_kind_inverts_its_part_of_the_hessian(kind, d, tolerance, bias):
    X, curvature, H = softmax_hessian(600, d, 3, bias)
    blocks = [H[k, :, k] for k in range(3)]
    part = {Detail.SHARED: torch.block_diag(*[sum(blocks) / 2] * 3), Detail.BY_CLASS: torch.block_diag(*blocks)}
    penalty = (1e-3 * blocks[0].diagonal()).expand(3, -1)
    expected = part.get(kind, H.flatten(2).flatten(0, 1)) + penalty.flatten().diag()
    assert_close(spectrum(dense_solve(kind, X, curvature, penalty), expected), torch.ones(penalty.numel()), tolerance)


def test_the_diagonal_kind_is_exact_for_columns_that_are_orthogonal_once_centred():
    X = torch.tensor([[1.0, 1], [1, -1], [-1, 1], [-1, -1]]) * torch.tensor([1e-2, 50]) + torch.tensor([3, 2000])
    ones, penalty = F.pad(X, (1, 0), value=1), torch.tensor([[0.0, 0.1, 0.1]])
    inverse = dense_solve(Detail.DIAGONAL, X, RowCurvature(torch.ones(1, 4)), penalty)
    assert_close(spectrum(inverse, ones.T @ ones + penalty[0].diag()), torch.ones(3), 1e-6)


def test_only_the_penalty_acts_on_the_mean_over_the_classes():
    X, curvature, H = softmax_hessian(600, 4, 3)
    penalty = torch.tensor([0.0, 1, 1, 1, 1]).expand(3, -1)
    inverse, H = dense_solve(Detail.FULL, X, curvature, penalty, True), H.reshape(15, 15) + penalty.flatten().diag()
    v = torch.randn(3, 5)
    v[:, 0] -= v[:, 0].mean()
    assert_close(inverse @ (H @ v.flatten()), v.flatten(), 0.2)
    free = (penalty == 0).double().flatten()  # its curvature is zero, and it is scaled like an ordinary coordinate
    assert_close(inverse @ free, free / H.diagonal()[::5].mean(), 1e-9)


def test_a_sample_of_rows_sees_rare_features():
    X = torch.cat([torch.randn(60000, 40), torch.eye(60000, 40)], 1)
    D = torch.rand(1, 60000)
    assert gram.sample(1, 81, 60000, True, 2 * Dense(X).pass_cost(1))[0] < 60000
    inverse = dense_solve(Detail.BY_CLASS, X, RowCurvature(D), torch.zeros(1, 80), rows=2000)
    values = spectrum(inverse, X.T * D @ X)
    assert values[0] > 0.4 and values[-1] < 2.5


@pytest.mark.parametrize("loss", [F.cross_entropy, lambda z, y: F.cross_entropy(z, y, label_smoothing=0.1)])
def test_the_preconditioner_saves_products_and_keeps_the_minimum(loss):
    X, y = data(n=1000, d=20, classes=3)
    X, runs = (X + 3 * X[:, :1] + 5) * torch.logspace(-1, 2, 20), []
    for precondition in (True, False):
        model = torch.nn.Linear(20, 3)
        torch.nn.init.zeros_(model.weight)
        objective = lambda model=model: loss(model(X), y) + 1e-3 * model.weight.square().sum()
        runs.append(fit(model.parameters(), objective, precondition=precondition))
    assert all(opt.converged for opt in runs) and runs[0].last.loss == pytest.approx(runs[1].last.loss, rel=1e-13)
    assert runs[0].last.hvps < runs[1].last.hvps / 3
