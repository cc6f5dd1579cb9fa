"""What the inverse needs of a Hessian, and its block on some of the coordinates."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import scipy.sparse
import torch
from torch import Tensor

from ..matrices import cost
from ..protocol import Preconditioner, norm, probe_vector
from ..structure.forms import Csr

DOUBLE_EPS = torch.finfo(torch.float64).eps
CHUNK_ENTRIES = 1 << 21  # of the vectors that are multiplied in one go: 16 MiB, which repays a pass over the batches
ASSEMBLY_ERROR = 1e-10  # far above the rounding of a Gram matrix, and far below what a standard error can show
NOT_FINITE = "The Hessian is not finite at these parameters. The loss may have no second derivative here."


class Operator(abc.ABC):
    """The Hessian of the mean of the ranks' losses. Its vectors are on the device of x."""

    x: Tensor
    eps: float  # the rounding unit of the loss
    accuracy: float  # the relative error of a product, if nothing cancels in it
    budget: float

    @abc.abstractmethod
    def products(self, V: Tensor, stretch: float = 1.0) -> Tensor:
        """V H. Another `stretch`, near 1, gives the same products with other errors."""

    def assembled(self, products: int) -> Tensor | Csr | None:
        """The whole matrix, if the loss's structure gives it within the budget and for less than so many products."""
        return None

    def at_limit(self) -> tuple[Operator, Tensor] | None:
        """If some rows are predicted with near certainty: the Hessian without them, and where no penalty holds x."""
        return None


@dataclass(eq=False)
class Block:
    """The Hessian in the coordinates x[index] / unit. Its vectors are on the CPU."""

    whole: Operator
    precondition: Callable[[], Preconditioner]  # for the whole
    index: Tensor
    unit: Tensor

    @classmethod
    def of(cls, whole: Operator, precondition: Callable[[], Preconditioner], mask: Tensor) -> Block:
        index = mask.cpu().nonzero()[:, 0]
        return cls(whole, precondition, index, torch.ones_like(index, dtype=torch.float64))

    def __len__(self) -> int:
        return len(self.index)

    def take(self, mask: Tensor) -> Block:
        return replace(self, index=self.index[mask], unit=self.unit[mask])

    def scaled_to(self, diagonal: Tensor) -> Block:
        """In the units that turn this diagonal into ones."""
        return replace(self, unit=self.unit * torch.where(diagonal != 0, diagonal.abs().rsqrt(), 1.0))

    def probes(self, count: int) -> Tensor:
        return probe_vector(self.unit.expand(count, -1), seed=count)

    def units(self, positions: Tensor) -> Tensor:
        return self.unit.new_zeros(len(positions), len(self)).scatter_(1, positions[:, None], 1.0)

    def chunks(self, count: int) -> Iterator[Tensor]:
        """The numbers up to `count`, in groups of as many vectors as may be held at once."""
        entries = min(CHUNK_ENTRIES, self.whole.budget / cost.BYTES_PER_ENTRY)
        step = max(1, int(entries // len(self.whole.x)))
        return (torch.arange(start, min(start + step, count), device="cpu") for start in range(0, count, step))

    def spread(self, V: Tensor) -> Tensor:
        """With zeros in the other coordinates."""
        return V.new_zeros(len(V), len(self.whole.x)).index_copy_(1, self.index, V)

    def products(self, V: Tensor, stretch: float = 1.0) -> Tensor:
        images = torch.empty_like(V)
        for rows in self.chunks(len(V)):
            spread = self.spread(V[rows] * self.unit).to(self.whole.x.device)
            images[rows] = self.whole.products(spread, stretch).cpu()[:, self.index] * self.unit
        if not bool(images.isfinite().all()):
            raise ValueError(NOT_FINITE)
        return images

    def matrix(self) -> Tensor | Csr | None:
        """In the units of x. It is sparse if it was assembled so, and None if it would not fit in the budget."""
        index, whole = self.index.numpy(), self.whole.assembled(len(self))
        if whole is not None:
            matrix = whole[index][:, index]
            if self._is_given_by(matrix):
                return matrix
        if cost.cholesky(len(self), self.whole.budget) == torch.inf:
            return None
        matrix = self.unit.new_empty(len(self), len(self))
        for rows in self.chunks(len(self)):
            matrix[rows] = self.products(self.units(rows))
        return (matrix + matrix.T) / 2

    def _is_given_by(self, matrix: Tensor | Csr) -> bool:
        """An assembled matrix rests on a guess of which entries a term couples, and products do not."""
        scaled, probe = self.scaled_to(diagonal_of(matrix)), self.probes(1)
        image, v = scaled.products(probe)[0], probe[0] * scaled.unit
        claimed = matrix @ v if isinstance(matrix, Tensor) else torch.from_numpy(matrix @ v.numpy())
        return norm(claimed * scaled.unit - image) <= ASSEMBLY_ERROR * (norm(image) + norm(probe))


def diagonal_of(matrix: Tensor | Csr) -> Tensor:
    return torch.tensor(matrix.diagonal(), device="cpu") if scipy.sparse.issparse(matrix) else matrix.diagonal()


def as_dense(matrix: Tensor | Csr) -> Tensor:
    return matrix if isinstance(matrix, Tensor) else torch.from_numpy(matrix.toarray())
