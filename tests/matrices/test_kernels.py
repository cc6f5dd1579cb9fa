"""Products through oneDNN and through torch's own kernel give the same numbers, to the rounding of their dtype."""

import pytest
import torch

from torch_optten.capture import internals
from torch_optten.matrices import dense, kernels

needs_onednn = pytest.mark.skipif(not internals.has_onednn_linear(), reason="this torch was built without oneDNN")
SINGLE = torch.float32


def assert_rounded(found, exact):
    """Within the rounding of the largest entry."""
    assert (found - exact).abs().max() <= 100 * torch.finfo(found.dtype).eps * exact.abs().max()


@pytest.fixture(params=[False, pytest.param(True, marks=needs_onednn)], ids=["torch", "onednn"])
def wide(request, monkeypatch):
    monkeypatch.setattr(kernels, "_suits_processor", lambda: request.param)
    return request.param


@pytest.fixture
def calls(monkeypatch):
    seen = []
    monkeypatch.setattr(kernels, "onednn_linear", lambda A, B: seen.append(A.shape) or internals.onednn_linear(A, B))
    return seen


@pytest.mark.parametrize("order", ["rows", "columns", "some columns"])
def test_a_table_multiplies_alike_in_any_order_of_memory(wide, calls, order):
    X = torch.randn(2001, 150, dtype=SINGLE)
    matrix = dense.Dense({"rows": X, "columns": X.T.contiguous().T, "some columns": X.repeat(1, 2)[:, :150]}[order])
    W, U = torch.randn(150, 7, dtype=SINGLE).T, torch.randn(7, 2001, dtype=SINGLE)
    assert_rounded(matrix.forward(W), W.double() @ X.double().T)
    assert_rounded(matrix.backward(U), U.double() @ X.double())
    assert (W.shape in calls) == (U.shape in calls) == (wide and order != "some columns")


@pytest.mark.parametrize("by_columns", [False, True])
def test_a_sum_over_very_many_rows_keeps_its_digits(wide, by_columns):
    X, U = torch.ones(1 << 18, 32, dtype=SINGLE), torch.full((4, 1 << 18), 0.1, dtype=SINGLE)
    found = dense.Dense(X.T.contiguous().T if by_columns else X).backward(U)
    assert (found.double() / U[0].double().sum() - 1).abs().max() < 200 * torch.finfo(SINGLE).eps


@pytest.mark.parametrize("dtype", [SINGLE, torch.float64])
@pytest.mark.parametrize("size", [5, 128, 301])
def test_symmetric_products_and_triangular_inverses(wide, dtype, size):
    B = torch.randn(900, size, dtype=dtype).T
    A = B * torch.rand(900, dtype=dtype)
    gram = A.double() @ B.double().T
    for right in (B, B.contiguous()):
        assert_rounded(kernels.outer(A, right), gram)
    batch = torch.stack([A, B])
    assert_rounded(kernels.row_products(batch), batch.double() @ batch.double().mT)
    lower = torch.linalg.cholesky(gram)
    assert_rounded(kernels.triangular_inverse(lower.to(dtype)), lower.inverse())


def test_the_cost_of_a_pass_follows_its_kernel(wide):
    single, double = (dense.Dense(torch.ones(2000, 150, dtype=dtype)) for dtype in (SINGLE, torch.float64))
    assert (single.pass_cost(7) < double.pass_cost(7)) == wide and single.pass_cost(1) == double.pass_cost(1)


@needs_onednn
def test_a_kernel_that_a_setting_makes_coarse_is_not_used(monkeypatch):
    monkeypatch.setattr(kernels, "_suits_processor", lambda: True)
    like = torch.ones(1, dtype=SINGLE)
    assert kernels.has_wide_kernel(like) and not kernels.has_wide_kernel(like.double())
    monkeypatch.setattr(kernels, "may_be_coarse", lambda: True)
    monkeypatch.setattr(kernels, "onednn_linear", lambda A, B: A.bfloat16().float() @ B.T)
    assert not kernels.has_wide_kernel(like)


def test_a_user_who_turns_onednn_off_gets_none_of_it(wide, calls, monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    kernels.times(torch.ones(8, 512, dtype=SINGLE), torch.ones(512, 512, dtype=SINGLE))
    assert not calls


def test_a_product_can_be_differentiated(wide):
    A = torch.ones(8, 512, dtype=SINGLE, requires_grad=True)
    kernels.times(A, torch.ones(512, 512, dtype=SINGLE)).sum().backward()
    assert (A.grad == 512).all()
