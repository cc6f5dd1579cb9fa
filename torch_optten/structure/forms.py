"""Affine forms: a tensor that is linear in the parameters, as a short sum of  coef * source[places].

A source is the flat vector x, or the product of a constant matrix with another form. `places` and a tensor `coef`
have the form's shape, and stay broadcast views where they can.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..matrices.sparse import to_scipy

Coef = float | Tensor
Csr = Any  # a SciPy CSR matrix in float64
STORED_BYTES = 32  # for each non-zero: a value and an index, in a matrix, its transpose and a temporary


class Unsupported(Exception):
    """This tensor is affine, but no form is built for it. The message says why."""


@dataclass
class Budget:
    """The bytes left for what is built."""

    left: float

    def check(self, size: float) -> None:
        if size > self.left:
            raise Unsupported("its matrix would not fit in memory_budget")

    def spend(self, size: float) -> None:
        self.check(size)
        self.left -= size


@dataclass(eq=False)
class Product:
    """The source W X^T, of shape (K, n). X (n, d) is the user's tensor, or a SciPy matrix that a rule built."""

    X: Any
    W: Form

    @property
    def size(self) -> int:
        return self.W.shape[0] * self.X.shape[0]


class Part(NamedTuple):
    source: Product | None  # None is x
    places: Tensor
    coef: Coef = 1.0


@dataclass
class Form:
    shape: tuple[int, ...]
    parts: list[Part]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def moved(self, move: Callable[[Tensor], Tensor]) -> Form:
        """After an operation that only selects or rearranges entries."""
        parts = [Part(s, move(i), move(c) if isinstance(c, Tensor) else c) for s, i, c in self.parts]
        return Form(tuple(parts[0].places.shape), parts)

    def reshape(self, *shape: int) -> Form:
        return self.moved(lambda t: t.reshape(shape))

    def expand(self, shape: tuple[int, ...]) -> Form:
        return self if self.shape == tuple(shape) else self.moved(lambda t: t.expand(shape))

    def scaled(self, factor: Coef) -> Form:
        """A tensor `factor` broadcasts to the shape."""
        return Form(self.shape, [Part(s, i, _times(c, factor, self.shape)) for s, i, c in self.parts])


def source_form(source: Product | None, start: int, shape: tuple[int, ...], device: torch.device) -> Form:
    return Form(tuple(shape), [Part(source, torch.arange(start, start + math.prod(shape), device=device).view(shape))])


def product(X: Any, W: Form) -> Form:
    """W X^T. A factor that all of W shares is moved outside, so that W stays a plain view of the parameters."""
    factor, first = 1.0, W.parts[0]
    if len(W.parts) == 1 and not isinstance(first.coef, Tensor):
        factor, W = first.coef, Form(W.shape, [first._replace(coef=1.0)])
    return source_form(Product(X, W), 0, (W.shape[0], X.shape[0]), first.places.device).scaled(factor)


def through(matrix: Csr, form: Form, shape: tuple[int, ...], size: int, budget: Budget) -> Form:
    """A sparse matrix times the flattened form. A chain of such matrices on x, of `size` entries, becomes one."""
    if all(part.source is None or scipy.sparse.issparse(part.source.X) for part in form.parts):
        matrix = multiplied(matrix, as_matrix(form, size, budget.left), budget.left)
        form = source_form(None, 0, (size,), form.parts[0].places.device)
    budget.spend(STORED_BYTES * matrix.nnz)
    return product(matrix, form.reshape(1, -1)).reshape(*shape)


def compact(t: Tensor) -> Tensor:
    """A broadcast view, with each repeated dimension of size 1."""
    if 0 not in t.stride():
        return t
    return t[tuple(slice(None) if stride else slice(1) for stride in t.stride())]


def selection_matrix(parts: list[Part], width: int) -> Csr:
    """The sum of parts that have one source, as a matrix on that source."""
    rows, count = parts[0].places.numel(), len(parts)
    kind = np.int32 if max(rows * count, width) < 2**31 else np.int64
    index, values = np.empty((*parts[0].places.shape, count), kind), np.empty((*parts[0].places.shape, count))
    for k, (_, where, coef) in enumerate(parts):
        index[..., k] = where.cpu().numpy()
        values[..., k] = coef.cpu().numpy() if isinstance(coef, Tensor) else coef
    ends = np.arange(0, index.size + 1, count, dtype=kind)
    matrix = scipy.sparse.csr_matrix((values.ravel(), index.ravel(), ends), (rows, width))
    if any(isinstance(part.coef, Tensor) for part in parts):
        matrix.eliminate_zeros()
    return matrix


def by_source(form: Form) -> dict[Product | None, list[Part]]:
    groups: dict[Product | None, list[Part]] = {}
    for part in form.parts:
        groups.setdefault(part.source, []).append(part)
    return groups


def as_matrix(form: Form, size: int, limit: float) -> Csr:
    """The whole form as a sparse matrix on x, which has `size` entries, in at most `limit` bytes."""
    Budget(limit).check(STORED_BYTES * form.size * len(form.parts))
    matrices = [
        selection_matrix(parts, size)
        if source is None
        else multiplied(selection_matrix(parts, source.size), product_matrix(source, size, limit), limit)
        for source, parts in by_source(form).items()
    ]
    return sum(matrices[1:], matrices[0])


def product_matrix(source: Product, size: int, limit: float) -> Csr:
    X, outputs = constant_matrix(source.X, limit), source.W.shape[0]
    Budget(limit).check(STORED_BYTES * X.nnz * outputs)
    return multiplied(repeated(X, outputs), as_matrix(source.W, size, limit), limit)


def repeated(A: Csr, count: int) -> Csr:
    """The block-diagonal matrix with `count` copies of A."""
    if count == 1:
        return A
    (rows, width), copies = A.shape, np.arange(count)[:, None]
    ends = np.append(A.indptr[:-1] + copies * A.nnz, count * A.nnz)
    parts = np.tile(A.data, count), (A.indices + copies * width).ravel(), ends
    return scipy.sparse.csr_matrix(parts, (count * rows, count * width))


def constant_matrix(X: Any, limit: float) -> Csr:
    if isinstance(X, Tensor) and X.layout is torch.strided:
        Budget(limit).check(STORED_BYTES * X.count_nonzero().item())
        if X.is_cpu:
            return scipy.sparse.csr_matrix(X.numpy(), dtype=np.float64)
    return to_scipy(X).astype(np.float64, copy=False) if isinstance(X, Tensor) else X


def multiplied(A: Csr, B: Csr, limit: float) -> Csr:
    """A B, unless it could take more than `limit` bytes."""
    if _is_identity(A) or _is_identity(B):
        return B if _is_identity(A) else A
    work = np.diff(B.indptr)[A.indices].sum(dtype=np.int64)
    Budget(limit).check(STORED_BYTES * min(int(work), A.shape[0] * B.shape[1]))
    return A @ B


def _is_identity(A: Csr) -> bool:
    if not A.nnz == A.shape[0] == A.shape[1]:
        return False
    steps = np.arange(A.nnz)
    return bool((A.indices == steps).all() and (A.indptr[:-1] == steps).all() and (A.data == 1).all())


def _times(a: Coef, b: Coef, shape: tuple[int, ...]) -> Coef:
    if not isinstance(a, Tensor):
        a, b = b, a
    if not isinstance(a, Tensor):
        return a * b
    if isinstance(b, Tensor):
        return (compact(a) * compact(b)).expand(shape)
    return (a if b == 1 else compact(a) * b).expand(shape)
