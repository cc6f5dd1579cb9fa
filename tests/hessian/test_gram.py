"""The shapes of the products that a Gram matrix is built from."""

import math

import pytest
import torch

from torch_optten.hessian import gram
from torch_optten.hessian.detail import Detail
from torch_optten.matrices.dense import Dense
from torch_optten.structure.layer import RowCurvature


@pytest.mark.parametrize("rows", [math.inf, 3000], ids=["all rows", "a sample"])
def test_tables_of_like_width_sum_over_blocks_of_the_same_lengths(rows, monkeypatch):
    """oneDNN compiles a kernel for each new shape, and a working set changes its width in every iteration."""
    X, lengths, outer = torch.randn(4000, 410), [], gram.outer
    monkeypatch.setattr(gram, "outer", lambda A, B: lengths[-1].append(A.shape[1]) or outer(A, B))
    for width in (400, 410):
        lengths.append([])
        gram.statistics(Detail.FULL, Dense(X[:, :width]), RowCurvature(torch.ones(1, 4000)), rows, single=False)
    assert lengths[0] == lengths[1] and len(lengths[0]) > 1
