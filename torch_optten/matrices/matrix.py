"""A constant matrix X of n rows and d columns, as the fast path uses it.

Outputs come first throughout: weights are (K, d) and a layer's outputs are (K, n). That order is
the faster one for the products and for a softmax.
"""

import abc
import contextlib
import platform
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

CHUNK = 1 << 17  # entries of a block that stays in cache through several operations
LONG_SUM = 1 << 15  # terms from which a plain sum in float32 loses more than a hundred rounding units


class Matrix(abc.ABC):
    n: int
    d: int
    device: torch.device
    is_single = False  # it is a dense table in float32

    @abc.abstractmethod
    def forward(self, W: Tensor) -> Tensor:
        """W X^T, as a new tensor."""

    def forward_within(self, W: Tensor, error: float) -> Tensor:
        """The same, in any precision that leaves no entry off by more than `error`."""
        return self.forward(W)

    @abc.abstractmethod
    def backward(self, U: Tensor) -> Tensor:
        """U X."""

    @abc.abstractmethod
    def backward_squared(self, U: Tensor) -> Tensor:
        """U (X * X), in float64."""

    @abc.abstractmethod
    def rows(self, index: Tensor | slice, scale: Tensor | None, dtype: torch.dtype) -> Tensor:
        """[1, X[index] * scale]^T. The caller may overwrite it if it gives a scale."""

    @abc.abstractmethod
    def columns(self, rows: Tensor | slice, index: Tensor) -> Tensor:
        """X[rows][:, index]^T, in float64."""

    def stored(self, index: Tensor) -> int | None:
        """The number of non-zeros in these columns, if `sparse_columns` has them at hand."""
        return None

    def sparse_columns(self, index: Tensor) -> Any:
        """X[:, index]^T, as a SciPy CSR matrix."""
        raise NotImplementedError

    @abc.abstractmethod
    def pass_cost(self, outputs: int) -> float: ...

    @property
    @abc.abstractmethod
    def column_norms(self) -> Tensor: ...

    @property
    @abc.abstractmethod
    def leverage(self) -> Tensor:
        """How much of the columns' spread each row holds. It is large in rows with a rare or outlying feature."""

    @property
    def bears_single(self) -> bool:
        """Whether a Gram matrix of its columns, as they are, keeps enough digits in float32."""
        return False

    def with_ones(self, first: bool) -> Tensor | None:
        """X^T with a row of ones before or after it, if that is at hand: a bias is then one more weight."""
        return None

    @cached_property
    def lottery(self) -> Tensor:
        """One fixed uniform number for each row, so that samples are repeatable."""
        generator = torch.Generator().manual_seed(0)
        return torch.rand(self.n, generator=generator, dtype=torch.float32, device="cpu").to(self.device)


def reciprocal(t: Tensor) -> Tensor:
    """With 0 for 1 / 0."""
    return t.reciprocal().nan_to_num_(0.0, 0.0, 0.0)


@cache
def mkl_on_amd() -> bool:
    """There, MKL's matrix-vector product runs several times below memory bandwidth, and other kernels do not."""
    description = platform.processor() if platform.system() == "Windows" else ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as info:
        description = info.read(256)
    return torch.backends.mkl.is_available() and "AuthenticAMD" in description
