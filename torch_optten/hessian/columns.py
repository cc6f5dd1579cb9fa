"""A layer's part of the Hessian on a working set, from the columns of that set alone."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..matrices import cost
from ..matrices.scaled import Columns
from ..structure.layer import Layer, RowCurvature
from . import gram
from .detail import Detail


def add_layer(layer: Layer, curvature: RowCurvature, places: Tensor, H: Tensor, single: bool) -> None:
    """Add it to H. `places` has each coordinate's place in H, or -1. With `single`, dense products are in float32."""
    table = layer.block.entries(places)
    table = table if layer.block.bias is not None else torch.nn.functional.pad(table, (1, 0), value=-1)
    wanted = table >= 0
    used = wanted[:, 1:].any(0).nonzero()[:, 0]
    picks = [row.nonzero()[:, 0] for row in torch.cat([wanted[:, :1], wanted[:, 1:][:, used]], 1)]
    matrix, own = layer.matrix, table[wanted]
    if not len(own):
        return
    stored = matrix.stored(used.repeat_interleave(wanted[:, 1:][:, used].sum(0)))
    rows, dense_cost = gram.sample(1, len(own), matrix.n, single, 2 * layer.pass_cost())
    if stored is not None and stored * cost.SPARSE_FLOP * (1 + stored / matrix.n) < 2 * dense_cost:  # it is exact too
        A = matrix.sparse_columns(used)
        parts = np.r_[np.ones(matrix.n), A.data], np.r_[np.arange(matrix.n), A.indices], np.r_[0, A.indptr + matrix.n]
        columns = scipy.sparse.csr_matrix(parts, (len(used) + 1, matrix.n))
        block = gram.sparse_statistics(columns, curvature, picks)
    else:
        block = gram.statistics(Detail.FULL, Columns(matrix, used), curvature, rows, single, picks)
    if torch.equal(own, torch.arange(len(H), device=H.device)):
        H += block[0]
    else:
        H.index_put_((own[:, None], own), block[0], accumulate=True)
