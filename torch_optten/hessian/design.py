"""An affine map A as explicit matrices, and A^T C A for a term's curvature C.

A is a sum of pieces  S (I_K kron X) G.  G makes the weights from x, X is dense, and the sparse S picks the outputs.
One piece has no X, and holds all that is sparse. The algebra is SciPy's, in float64 on the CPU.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..matrices import cost
from ..matrices.dense import Dense
from ..matrices.matrix import Matrix
from ..matrices.sparse import Sparse, canonical
from ..structure.curvature import Curvature
from ..structure.forms import (
    STORED_BYTES,
    Budget,
    Csr,
    as_matrix,
    constant_matrix,
    multiplied,
    product_matrix,
    repeated,
)
from ..structure.layer import Layer, RowCurvature
from ..structure.maps import AffineMap, Source
from . import gram
from .detail import Detail

DENSE_SHARE, DENSE_ROW = 0.1, 8  # a sparse matrix with this share of non-zeros, and so many in a row, goes to BLAS
WIDEST = 4096  # columns beyond which a user's sparse matrix stays sparse here


class Entries(NamedTuple):
    """A dense or sparse block of the Hessian. Unless its rows are its columns, its transpose is one too."""

    rows: np.ndarray
    columns: np.ndarray
    values: Any


@dataclass(eq=False)
class Piece:
    S: Csr | None  # None is the identity
    matrix: Matrix | None  # X, after a column of ones
    K: int
    G: Csr | None  # on `columns` of x; None is the identity
    columns: np.ndarray

    @cached_property
    def transposed(self) -> Csr:
        return self.S.T.tocsr()  # type: ignore[union-attr]

    @cached_property
    def picks_one(self) -> bool:
        return self.S is None or bool((np.diff(self.S.indptr) <= 1).all())

    @cached_property
    def X(self) -> Tensor:
        assert self.matrix is not None
        return self.matrix.rows(slice(None), None, torch.float64).T.contiguous()  # on its own device

    @property
    def width(self) -> int:
        return len(self.columns) if self.matrix is None else self.K * (self.matrix.d + 1)

    def times_X(self, M: Any) -> Any:
        """M (I_K kron X), for a dense or sparse M."""
        if self.matrix is None:
            return M
        n = self.matrix.n
        if not scipy.sparse.issparse(M):
            return (torch.from_numpy(M).to(self.X.device).reshape(-1, n) @ self.X).reshape(len(M), -1).cpu().numpy()
        M = M.tocsr()
        if self.K > 1:
            rows = np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)) * self.K + M.indices // n
            M = scipy.sparse.csr_matrix((M.data, (rows, M.indices % n)), (M.shape[0] * self.K, n))
        if not self.X.is_cpu:
            return Sparse(canonical(M), self.X.device).forward(self.X.T).T.reshape(-1, self.width).cpu().numpy()
        return (M @ self.X.numpy()).reshape(-1, self.width)

    def times_G(self, M: Any) -> Any:
        return M if self.G is None else M @ self.G


class Design:
    """Raises Unsupported if the matrices would take more than `limit` bytes."""

    def __init__(self, affine_map: Layer | AffineMap, size: int, limit: float) -> None:
        self.rows, self.pieces = affine_map.size, list[Piece]()
        if isinstance(affine_map, Layer):
            short = has_short_rows(affine_map.matrix)
            A = _layer_matrix(affine_map, _stored_rows(affine_map.matrix, limit), size, limit) if short else None
            self.pieces.append(_dense_piece(None, affine_map, None, size) if A is None else _sparse_piece(A, limit))
            return
        sparse, picks = [], affine_map.selections()
        for source, S in zip([None, *affine_map.sources], picks, strict=True):
            if S is None or source is None:
                sparse += [] if S is None else [S]
            elif _stays_dense(source.product.X, source.layer):
                G = None if source.is_block else as_matrix(source.product.W, size, limit)
                self.pieces.append(_dense_piece(None if affine_map.gain == 1 else S, source.layer, G, size))
            else:
                sparse.append(multiplied(S, _source_matrix(source, size, limit), limit))
        if sparse:
            self.pieces.append(_sparse_piece(sum(sparse[1:], sparse[0]), limit))
        Budget(limit).check(sum(8 * p.matrix.n * p.matrix.d for p in self.pieces[1:] + self.pieces[:-1] if p.matrix))

    @property
    def is_layer(self) -> bool:
        return len(self.pieces) == 1 and self.pieces[0].S is None

    def work(self, block_size: int, softmax: bool) -> tuple[float, float, float]:
        """The cost of `hessian`, and its dense and sparse entries, if the curvature couples so many entries."""
        coupled = 1 if softmax else block_size  # a softmax is a diagonal, and an outer product for each of its rows
        total, dense, sparse = 0.0, 0.0, 0.0
        for k, left in enumerate(self.pieces):
            for right in self.pieces[k:]:
                total += cost.SCIPY_CALLS + self.rows * (coupled + 2 * softmax) * cost.SPARSE_FLOP
                outer = 2 * self.rows / block_size * left.width * right.width * cost.FLOP_64 if softmax else 0.0
                if left.matrix is None:
                    lengths = np.diff(left.S.indptr).astype(float)  # type: ignore[union-attr]
                    pairs = float(np.square(lengths).sum())  # a dot product would start NumPy's threads
                    total += (coupled * pairs * cost.SPARSE_FLOP) + min(outer, block_size * pairs * cost.SPARSE_FLOP)
                    sparse = min(block_size * pairs, float(left.width) ** 2)
                    dense += sparse if softmax and block_size * lengths.mean() >= DENSE_SHARE * left.width else 0.0
                elif right.matrix is None:
                    total += outer + right.S.nnz * coupled * left.matrix.d * cost.ELEMENTWISE  # type: ignore[union-attr]
                    dense += left.width * min(right.width, right.S.nnz * block_size)  # type: ignore[union-attr]
                else:
                    own = left is right and left.picks_one and coupled == 1  # a symmetric block for each output
                    flops = left.matrix.n * left.width * (right.matrix.d + 1) * (1 if own else 2 * right.K)
                    total += outer + flops * cost.FLOP_64
                    dense += left.width * right.width / (right.K if own and not softmax else 1)
        return total + dense * 4 * cost.ELEMENTWISE, dense, sparse

    def hessian(self, curvature: Curvature) -> Iterator[Entries]:
        diagonal, coupling, shift_free = curvature.rows
        c = diagonal.cpu().double().reshape(-1).numpy()
        if coupling is not None and shift_free and self.is_layer and len(coupling) == self.pieces[0].K:
            yield self._own(self.pieces[0], curvature.rows, Detail.FULL)
            return
        roots = None if coupling is None else coupling.cpu().double().numpy()
        C = None if curvature.blocks is None else _block_matrix(curvature, len(c))
        c = c if roots is None else c + np.square(roots).ravel()
        outer = [None if roots is None else _by_rows(roots, piece) for piece in self.pieces]
        for k, left in enumerate(self.pieces):
            for right, other in zip(self.pieces[k:], outer[k:], strict=True):
                values = self._between(left, right, c, C)
                if other is not None:
                    values = _minus(values, _transposed_times(outer[k], other))
                yield Entries(left.columns, right.columns, values)

    def _between(self, left: Piece, right: Piece, c: np.ndarray, C: Csr | None) -> Any:
        if left is right and C is None and left.picks_one:
            if left.S is not None:
                c = np.bincount(left.S.indices, np.square(left.S.data) * _by_entry(c, left.S), left.S.shape[1])
                c = c.astype(np.float64, copy=False)  # that of no entries is an integer
            if left.matrix is None:
                return scipy.sparse.diags(c, format="csr")
            D = torch.from_numpy(c).to(left.matrix.device).view(left.K, -1)
            return self._own(left, RowCurvature(D), Detail.BY_CLASS).values
        if C is not None:
            M = C if left.S is None else C @ left.S
        elif left.S is None:
            M = scipy.sparse.diags(c, format="csr")
        else:
            M = scipy.sparse.csr_matrix(
                (left.S.data * _by_entry(c, left.S), left.S.indices, left.S.indptr), left.S.shape
            )
        M = M if right.S is None else right.transposed @ M
        if not M.nnz:
            return scipy.sparse.csr_matrix((len(left.columns), len(right.columns)))
        if (local := _within_rows(left, right, M)) is not None:
            return right.times_G(left.times_G(local).T)
        return right.times_G(right.times_X(left.times_G(left.times_X(M)).T))

    def _own(self, piece: Piece, curvature: RowCurvature, detail: Detail) -> Entries:
        """Exact and in float64: beside exact cross terms, an estimate could make the whole indefinite."""
        assert piece.matrix is not None
        blocks = gram.statistics(detail, piece.matrix, curvature, torch.inf, single=False).cpu().numpy()
        steps = np.arange(len(blocks) + 1)
        values = blocks[0] if len(blocks) == 1 else scipy.sparse.bsr_matrix((blocks, steps[:-1], steps)).tocsr()
        return Entries(piece.columns, piece.columns, piece.times_G(piece.times_G(values).T))


def _within_rows(left: Piece, right: Piece, M: Csr) -> np.ndarray | None:
    """(I kron X_right)^T M (I kron X_left) by dense products, if M couples only the outputs of one row of data."""
    if left.matrix is None or right.matrix is None or (n := left.matrix.n) != right.matrix.n:
        return None
    if M.nnz < DENSE_SHARE * left.K * right.K * n:
        return None
    M = M.tocoo()
    if not (M.row % n == M.col % n).all():
        return None
    weights = torch.from_numpy(np.bincount(M.row * np.int64(left.K) + M.col // n, M.data, right.K * n * left.K))
    out = left.X.new_empty(right.K, right.matrix.d + 1, left.K, left.matrix.d + 1)
    for k, shares in enumerate(weights.to(out.device).view(right.K, n, left.K)):
        for j in range(left.K):
            mirrored = left is right and j < k
            out[k, :, j] = out[j, :, k].T if mirrored else right.X.to(out.device).T @ (left.X * shares[:, j, None])
    return out.view(right.width, left.width).cpu().numpy()


def _source_matrix(source: Source, size: int, limit: float) -> Csr:
    """A source, with the bias and the gains that its layer took over, as a sparse matrix on x."""
    if not source.is_block:
        return product_matrix(source.product, size, limit)
    if has_short_rows(source.layer.matrix):
        return _layer_matrix(source.layer, _stored_rows(source.layer.matrix, limit), size, limit)
    rows = constant_matrix(source.product.X, limit)
    if source.gains is not None:
        rows = rows @ scipy.sparse.diags(source.gains.cpu().double().numpy())
    return _layer_matrix(source.layer, rows, size, limit)


def _layer_matrix(layer: Layer, rows: Csr, size: int, limit: float) -> Csr:
    """A layer whose matrix has these rows, as a sparse matrix on x."""
    K, ones = layer.block.outputs, scipy.sparse.csr_matrix(np.ones((rows.shape[0], 1)))
    Budget(limit).check(STORED_BYTES * K * (rows.nnz + ones.nnz))
    return multiplied(repeated(scipy.sparse.hstack([ones, rows], "csr"), K), _weights_matrix(layer, None, size), limit)


def _stored_rows(matrix: Matrix, limit: float) -> Csr:
    every = torch.arange(matrix.d, device="cpu")
    Budget(limit).check(STORED_BYTES * (matrix.stored(every) or 0))
    return matrix.sparse_columns(every).T.tocsr().astype(np.float64, copy=False)


def has_short_rows(matrix: Matrix) -> bool:
    """Whether it is like a matrix of differences, however the user stores it: so sparse that its Gram matrix is too."""
    stored = matrix.stored(torch.arange(matrix.d, device="cpu"))
    return stored is not None and stored < min(DENSE_ROW, DENSE_SHARE * matrix.d) * matrix.n


def _stays_dense(X: Any, layer: Layer) -> bool:
    (n, d), K = X.shape, layer.block.outputs
    if has_short_rows(layer.matrix):
        return False
    return isinstance(X, Tensor) and n >= K and (X.layout is torch.strided or (d <= WIDEST and n >= DENSE_ROW * d))


def _weights_matrix(layer: Layer, G: Csr | None, size: int) -> Csr:
    """From x to each output's bias and weights, in a row."""
    (K, d), bias = layer.block.weight.shape, layer.block.bias
    places = np.arange(K * (d + 1)).reshape(K, d + 1)[:, int(bias is None) :].ravel()
    columns = (
        np.arange(K * d) if G is not None else layer.block.entries(torch.arange(size, device="cpu")).numpy().ravel()
    )
    spread = scipy.sparse.csr_matrix(
        (np.ones(len(places)), (places, columns)), (K * (d + 1), size if G is None else K * d)
    )
    return spread if G is None else spread @ G


def _dense_piece(S: Csr | None, layer: Layer, G: Csr | None, size: int) -> Piece:
    G, columns = _on_used_columns(_weights_matrix(layer, G, size))
    return Piece(S, layer.matrix, layer.block.outputs, G, columns)


def _sparse_piece(A: Csr, limit: float) -> Piece:
    A, columns = _on_used_columns(A)
    rows, width = A.shape
    if A.nnz < max(DENSE_SHARE * width, DENSE_ROW) * rows or 16 * rows * width > limit:
        return Piece(A, None, 1, None, columns)
    return Piece(
        None, Dense(torch.from_numpy(A.toarray())), 1, scipy.sparse.eye(width + 1, width, -1, format="csr"), columns
    )


def _on_used_columns(A: Csr) -> tuple[Csr, np.ndarray]:
    used = np.bincount(A.indices, minlength=A.shape[1]) > 0
    if not used.all():
        renumbered = (used.cumsum() - 1).astype(A.indices.dtype)[A.indices]
        A = scipy.sparse.csr_matrix((A.data, renumbered, A.indptr), (A.shape[0], int(used.sum())))
    return A, np.flatnonzero(used)


def _by_entry(c: np.ndarray, S: Csr) -> np.ndarray:
    """For each stored entry of S, the number in `c` for its row."""
    lengths = np.diff(S.indptr)
    return c if S.nnz == len(c) and lengths.all() else np.repeat(c, lengths)


def _block_matrix(curvature: Curvature, size: int) -> Csr:
    assert curvature.blocks is not None
    places, values = (part.cpu() for part in curvature.blocks)
    order, K = torch.empty(size, dtype=torch.int64, device="cpu"), len(places)
    order[places.reshape(-1)] = torch.arange(size, device="cpu")
    columns = places.T.repeat(K, 1)[order].numpy().ravel()
    data = values.double().transpose(1, 2).reshape(size, K)[order].numpy().ravel()
    matrix = scipy.sparse.csr_matrix((data, columns, np.arange(0, size * K + 1, K)), (size, size))
    matrix.eliminate_zeros()
    return matrix


def _by_rows(roots: np.ndarray, piece: Piece) -> Any:
    """R A, where row i of R holds roots[:, i]. A softmax's curvature is its diagonal part less R^T R."""
    K, n = roots.shape
    columns = np.arange(K * n, dtype=np.int32).reshape(K, n).T.ravel()
    R = scipy.sparse.csr_matrix((roots.T.ravel(), columns, np.arange(0, K * n + 1, K)), (n, K * n))
    return piece.times_G(piece.times_X(R if piece.S is None else R @ piece.S))


def _transposed_times(A: Any, B: Any) -> Any:
    dense = lambda M: M.toarray() if scipy.sparse.issparse(M) and M.nnz >= DENSE_SHARE * M.shape[0] * M.shape[1] else M
    A, B = (dense(A),) * 2 if A is B else (dense(A), dense(B))
    if scipy.sparse.issparse(A) or scipy.sparse.issparse(B):
        return A.T @ B
    return (torch.from_numpy(A).T @ torch.from_numpy(B)).numpy()  # NumPy's BLAS would start threads of its own


def _minus(A: Any, B: Any) -> Any:
    difference = A - B
    return difference if scipy.sparse.issparse(difference) else np.asarray(difference)
