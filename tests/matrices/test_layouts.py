import mmap

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.helpers import assert_close
from torch_optten.matrices import dense, layouts, sparse, widened

LAYOUTS = {
    "dense": dense.Dense,
    "by columns": lambda X: dense.Dense(X.T.contiguous().T),
    "strided": lambda X: dense.Dense(X.repeat(1, 2)[:, : X.shape[1]]),
    "compact": dense.Compact,
    "compressed": lambda X: sparse.Sparse(sparse.compressed(X), X.device),
    "coo": lambda X: layouts.as_given([X.to_sparse()], 1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("amd", [False, True])
@pytest.mark.parametrize("shape", [(7, 3), (30011, 20)])
def test_every_layout_multiplies_like_the_matrix(monkeypatch, layout, amd, shape):
    for module in (dense, sparse):
        monkeypatch.setattr(module, "mkl_on_amd", lambda: amd)
    X = torch.randn(shape) * (torch.rand(shape) < 0.2)
    X[:, 1], X[-1] = 0, 0
    matrix, scale = LAYOUTS[layout](X), torch.rand(shape[1])
    for K in (1, 3):
        W, U = torch.randn(K, shape[1]), torch.randn(K, shape[0])
        assert_close(matrix.forward(W), W @ X.T, 1e-11)
        assert_close(matrix.backward(U), U @ X, 1e-11)
        assert_close(matrix.backward_squared(U), U @ X.square(), 1e-11)
    for index in (slice(2, 6), torch.tensor([5, 0, 6])):
        expected = torch.cat([torch.ones(len(X[index]), 1), X[index] * scale], 1).T
        assert_close(matrix.rows(index, scale, torch.float32), expected, 1e-6)


@pytest.mark.parametrize(
    ("shape", "density", "expected"),
    [((500, 30), 0.05, dense.Compact), ((20000, 100), 0.05, sparse.Sparse), ((20000, 100), 0.9, dense.Dense)],
)
def test_the_layout_follows_shape_and_density(shape, density, expected):
    assert type(layouts.fastest([(torch.rand(shape) < density).double()], 1)) is expected


def test_a_matrix_denser_than_its_sample_stays_dense():
    X = torch.ones(20000, 100)
    dense.strided_rows(X).zero_()
    assert type(layouts.fastest([X], 1)) is dense.Dense


def test_duplicate_entries_are_summed_in_a_copy():
    given = scipy.sparse.csr_matrix(([1.0, 2.0], [0, 0], [0, 2]), (1, 2))
    assert sparse.canonical(given).data.tolist() == [3] and given.data.tolist() == [1, 2]


def test_an_array_that_ends_at_a_page_boundary_is_given_room():
    at_the_edge = np.frombuffer(mmap.mmap(-1, mmap.PAGESIZE), np.int32)
    at_the_edge[:] = 7
    moved = sparse._guarded(at_the_edge)
    assert (moved == at_the_edge).all() and moved.base.nbytes >= moved.nbytes + 64
    assert np.shares_memory(sparse._guarded(at_the_edge[:100]), at_the_edge)


@pytest.mark.parametrize("scale", [1.0, 1e-25, 1e25])
def test_the_squares_of_a_float32_table_are_right_at_any_scale(scale):
    X = torch.randn(7000, 80, dtype=torch.float32) + 2
    X[:, 3] *= scale
    X[:, 5] = 0
    matrix, U = dense.Dense(X), torch.rand(3, 7000, dtype=torch.float32)
    exact = X.double().square()
    torch.testing.assert_close(matrix.backward_squared(U), U.double() @ exact, rtol=1e-4, atol=0)
    torch.testing.assert_close(matrix.column_norms, exact.sum(0).sqrt(), rtol=0.1, atol=0)


@pytest.mark.parametrize(("size", "dtype"), [(1e-8, torch.float32), (1.0, torch.float64), (1e45, torch.float64)])
def test_a_rough_product_is_in_float32_only_within_its_error(size, dtype):
    X, W = torch.randn(7000, 80, dtype=torch.float32), size * torch.randn(3, 80)
    found = widened.Widened(X).forward_within(W, 1e-9)
    assert found.dtype is dtype
    torch.testing.assert_close(found.double(), W @ X.double().T, rtol=1e-9, atol=1e-9)


def test_a_product_of_sparse_matrices_is_the_same_without_mkl(monkeypatch):
    A, B = (scipy.sparse.random(rows, 50, 0.1, "csr", random_state=rows) for rows in (20, 30))
    expected = torch.from_numpy((A @ B.T).toarray())
    assert_close(sparse.dense_product(A, B), expected, 1e-12)
    assert not sparse.dense_product(A, scipy.sparse.csr_matrix((4, 50))).any()
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: False)
    assert_close(sparse.dense_product(A, B), expected, 1e-12)
