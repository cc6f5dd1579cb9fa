"""Dense layouts."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from . import cost
from .kernels import takes_wide_kernel, times
from .matrix import CHUNK, LONG_SUM, Matrix, mkl_on_amd, reciprocal
from .precision import SINGLE_RANGE, product_eps

BANDS = 8  # a tall product is a batch of this many, which BLAS runs on all threads
SHORT_BAND = 1024  # rows of a band, where a long sum in float32 is taken in two stages to keep its digits
WIDE_BAND = 8192  # the same under oneDNN, whose calls take longer
SAMPLE_ROWS = 256
FEW_EXTREME = 0.1  # share of the columns that may be copied to float64, such as the dead ones of an encoder
FARTHEST = 30.0  # spreads from zero. In float32, such a column leaves a Gram matrix three digits for its variation.
LEAST_RUNNING_SUM = 128  # a smaller triangle is as fast as a plain matrix


class Dense(Matrix):
    """The user's own memory."""

    def __init__(self, X: Tensor) -> None:
        by_rows = X.stride(1) == 1 and X.stride(0) >= X.shape[1]  # BLAS takes some columns of a table as they lie
        self._X = X if by_rows or X.T.is_contiguous() else X.contiguous()
        self._transposed = self._X.T
        (self.n, self.d), self.device = X.shape, X.device
        self.is_single = X.dtype is torch.float32
        self._whole = self.n // BANDS * BANDS
        self._tall = X.is_cpu and X.numel() > CHUNK and self.n >= BANDS * self.d
        large = X.is_cpu and X.numel() > CHUNK and self.n >= 8 * BANDS
        self._banded_vectors = large and self._X.stride(1) == 1 and mkl_on_amd()  # bands of columns would be copied
        self._bands = self._X[: self._whole].unflatten(0, (BANDS, self.n // BANDS))
        self._wide_bands = self._X.split(WIDE_BAND) if self.n > WIDE_BAND else (self._X,)

    def forward(self, W: Tensor) -> Tensor:
        if not self._banded_vectors or W.shape[0] > 1:
            return times(W, self._transposed)
        out, whole = W.new_empty(1, self.n), self._whole
        torch.bmm(W.expand(BANDS, -1, -1), self._bands.mT, out=out[0, :whole].view(BANDS, 1, -1))
        if whole < self.n:
            out[:, whole:] = W @ self._transposed[:, whole:]
        return out

    def backward(self, U: Tensor) -> Tensor:
        K, bands = U.shape[0], self._bands
        if takes_wide_kernel(K, self._wide_bands[0]):
            return self._backward_by_wide_bands(U)
        if U.dtype is torch.float32 and self.n >= LONG_SUM:
            rows = min(max(SHORT_BAND, BANDS * K), self.n // BANDS)  # the partial sums stay far smaller than X
            bands = self._X[: self.n // rows * rows].unflatten(0, (-1, rows))
        elif not (self._banded_vectors if K == 1 else self._tall):
            return torch.mm(U, self._X)
        whole = bands.shape[0] * bands.shape[1]
        total = torch.bmm(U[:, :whole].unflatten(1, bands.shape[:2]).transpose(0, 1), bands).sum(0)
        return total.addmm_(U[:, whole:], self._X[whole:]) if whole < self.n else total

    def _backward_by_wide_bands(self, U: Tensor) -> Tensor:
        if self.n <= WIDE_BAND:
            return times(U, self._X)
        pairs = zip(U.split(WIDE_BAND, 1), self._wide_bands, strict=True)
        return sum((times(*pair) for pair in pairs), U.new_zeros(len(U), self.d, dtype=torch.float64)).to(U.dtype)

    def backward_squared(self, U: Tensor) -> Tensor:
        total = U.new_zeros(len(U), self.d, dtype=torch.float64)
        if U.dtype is torch.float32 and self._single_norms is not None:
            for rows, squares in self._single_squares():
                total += times(U[:, rows], squares)
            if len(extreme := self._single_norms[1]):
                total[:, extreme] = U.double() @ self._X[:, extreme].double().square_()
            return total
        for rows, block, room in self._blocks():
            total.addmm_(U[:, rows].double(), torch.square(block, out=room))
        return total

    def rows(self, index: Tensor | slice, scale: Tensor | None, dtype: torch.dtype) -> Tensor:
        rows = self._X[index] if isinstance(index, slice) else self._X.index_select(0, index)
        out = rows.new_empty(len(rows), self.d + 1, dtype=dtype)
        out[:, 0] = 1
        if scale is None:
            out[:, 1:] = rows
        else:
            torch.mul(rows, scale.clamp(max=torch.finfo(rows.dtype).max).to(rows.dtype), out=out[:, 1:])
        return out.T

    def columns(self, rows: Tensor | slice, index: Tensor) -> Tensor:
        if not isinstance(rows, slice):
            return self._X.index_select(0, rows).index_select(1, index).T.double()
        if self._transposed.stride(1) == 1:
            return self._transposed[:, rows].index_select(0, index).double()
        return self._X[rows].index_select(1, index).T.double()

    def pass_cost(self, outputs: int) -> float:
        share = cost.WIDE_SHARE if takes_wide_kernel(outputs, self._wide_bands[0]) else 1.0
        return share * cost.dense_pass(self.n * self.d, outputs)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """A rough centre of the columns, and the sums of squared deviations from it."""
        centre = strided_rows(self._X).double().mean(0)
        return centre, torch.stack([squares.sum(0) for squares in self._deviations(centre)]).sum(0)

    @cached_property
    def column_norms(self) -> Tensor:
        """Within a small factor, which is all that a scale needs."""
        if self._single_norms is not None:
            return self._single_norms[0]
        centre, second = self._moments
        return torch.addcmul(second, centre, centre, value=self.n).sqrt_()

    @cached_property
    def leverage(self) -> Tensor:
        centre, second = self._moments
        inverse = reciprocal(second)
        return torch.cat([squares @ inverse for squares in self._deviations(centre)]).float()

    @cached_property
    def bears_single(self) -> bool:
        if not self.is_single or self._X.numel() <= CHUNK:
            return False
        variance, mean = torch.var_mean(strided_rows(self._X), 0)
        return bool(((variance == 0) | (mean.abs() <= FARTHEST * variance.sqrt())).all())

    @cached_property
    def _single_norms(self) -> tuple[Tensor, Tensor] | None:
        """If X is a large table in float32: the columns' norms, and the few columns whose squares need float64."""
        X = self._X
        if not self.is_single or not X.is_cpu or X.numel() <= cost.SMALL or product_eps(X):
            return None
        norms = torch.stack([squares.sum(0) for _, squares in self._single_squares()]).sum(0).double().sqrt_()
        extreme = ((norms > 1 / SINGLE_RANGE) & (norms < SINGLE_RANGE)).logical_not_().nonzero()[:, 0]
        if len(extreme) > FEW_EXTREME * self.d:
            return None
        return norms.index_copy_(0, extreme, torch.linalg.vector_norm(X[:, extreme], dim=0, dtype=norms.dtype)), extreme

    def _single_squares(self) -> Iterator[tuple[slice, Tensor]]:
        step = max(16, 4 * CHUNK // self.d)
        room = self._X.new_empty(min(step, self.n), self.d)
        for start in range(0, self.n, step):
            block = self._X[start : start + step]
            yield slice(start, start + step), torch.mul(block, block, out=room[: len(block)])

    def _deviations(self, centre: Tensor) -> Iterator[Tensor]:
        """Their squares, a block of rows at a time."""
        return (torch.sub(block, centre, out=room).square_() for _, block, room in self._blocks())

    def _room(self, entries: int) -> Tensor:
        return torch.empty_like(self._X[: max(16, entries // self.d)], dtype=torch.float64)

    def _blocks(self, buffer: Tensor | None = None) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Rows in float64, and room for them, where they may lie. All share that room, so that it stays in cache."""
        buffer = self._room(CHUNK if self._X.is_cpu else 2 * CHUNK) if buffer is None else buffer
        step = max(1, len(buffer))
        for start in range(0, self.n, step):
            block = self._X[start : start + step]
            room = buffer if len(block) == step else buffer[: len(block)]
            yield slice(start, start + step), block if block.dtype is room.dtype else room.copy_(block), room


class Compact(Dense):
    """A small or narrow matrix, with a transposed copy between two rows of ones."""

    def __init__(self, X: Tensor) -> None:
        super().__init__(X)
        self._banded_vectors = False  # in cache and along the long side, one thread is as fast as the bands on two
        self._padded = X.new_empty(self.d + 2, self.n)
        self._padded[:: self.d + 1] = 1
        self._transposed = self._padded[1:-1].copy_(X.T)

    @cached_property
    def column_norms(self) -> Tensor:
        return torch.linalg.vector_norm(self._transposed, dim=1, dtype=torch.float64)

    def with_ones(self, first: bool) -> Tensor | None:
        return self._padded[:-1] if first else self._padded[1:]

    def rows(self, index: Tensor | slice, scale: Tensor | None, dtype: torch.dtype) -> Tensor:
        if not isinstance(index, slice):
            return super().rows(index, scale, dtype)
        rows = self._padded[:-1, index]
        return (rows if scale is None else rows * torch.cat([scale.new_ones(1), scale])[:, None]).to(dtype)


class RunningSum(Dense):
    """The lower triangle of ones. Its products are cumulative sums."""

    @staticmethod
    def describes(X: Tensor) -> bool:
        if not LEAST_RUNNING_SUM <= len(X) == X.shape[1] or X[-2, -2:].tolist() != [1, 0]:
            return False
        return bool((torch.ones_like(X, dtype=torch.bool).tril_() == X).all())

    def forward(self, W: Tensor) -> Tensor:
        return W.cumsum(1)

    def backward(self, U: Tensor) -> Tensor:
        return U.flip(1).cumsum(1).flip(1)

    def backward_squared(self, U: Tensor) -> Tensor:
        return self.backward(U.double())

    def pass_cost(self, outputs: int) -> float:
        return cost.GATHER * self.n * outputs


def add_at(out: Tensor, index: Tensor, values: Tensor) -> None:
    """out[index] += values, on vectors, with repeats. A GPU's scatter_add_ sums in another order in each call."""
    if out.is_cpu:
        out.scatter_add_(0, index, values)
    else:
        out.index_put_((index,), values, accumulate=True)


def strided_rows(X: Tensor) -> Tensor:
    return X[:: len(X) // SAMPLE_ROWS | 1]
