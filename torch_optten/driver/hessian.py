"""What `opt.hessian` returns: the Hessian in the parameters' own shapes."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..capture.closure import Closure
from ..capture.parameters import Parameters
from ..constraints import Box
from ..engines.memory import Preferences
from ..matrices import cost
from ..matrices.forks import one_thread_if_forked
from ..ranks import Ranks
from ..uncertainty.inverse import Inverse, with_infinities
from ..uncertainty.of_closure import AtPoint
from ..uncertainty.operator import Block, as_dense
from .accumulation import Accumulation

NO_SOLUTION = (
    "The Hessian is singular, and these vectors have a part along a direction in which the loss is flat, so there is "
    "no solution. inverse_diagonal() is infinite for the parameters that the loss does not determine."
)
COARSE = (
    "The Hessian is singular as far as float32 can tell, and this closure could not be repeated in float64. If its "
    "features are only nearly collinear, the finite variances may be too small. Use float64, or centre the features."
)


class Hessian:
    """The exact Hessian of a closure's loss, at the parameters as they were when `opt.hessian` was called.

    Parameters that a bound or an L1 penalty holds count as fixed: their rows and columns are zero in every member.
    With a process group, all ranks must call the same members in the same order, with the same vectors.
    """

    def __init__(
        self,
        closure: Closure,
        tensors: list[Tensor],
        box: Callable[[Parameters], Box | None],
        ranks: Ranks,
        preferences: Preferences,
        accumulation: Accumulation,
    ) -> None:
        if any(is_lazy(p) and p.requires_grad for p in tensors):
            raise ValueError("A lazy module has not been built yet. Take a step first.")
        self._tensors, self._accumulation, self._budget = tensors, accumulation, preferences.memory_budget
        self._trainable = list({id(p): p for p in tensors if p.requires_grad}.values())
        self._parameters = parameters = Parameters(tensors)
        if len({span.start for span in parameters.spans}) < len(parameters.spans):
            raise ValueError("Two parameters share their memory. Use one Parameter object in both places.")
        with torch.inference_mode(False):
            self._at = at = AtPoint(closure, parameters, ranks, preferences)
        with self._visiting(check=False):
            at.open(box(parameters))
            self._block = Block.of(at.operator, lambda: at.preconditioner, at.free)

    def product(self, vectors: Iterable[Tensor]) -> list[Tensor]:
        """The Hessian times `vectors`, which has one tensor for each trainable parameter."""
        v, block = self._joined(vectors), self._block
        with self._visiting():
            return self._split(block.spread(block.products(v[None, block.index]))[0])

    def solve(self, vectors: Iterable[Tensor]) -> list[Tensor]:
        """The inverse times `vectors`. If the Hessian is singular, the solution of least norm, or an error."""
        v = self._joined(vectors)
        with self._visiting():
            if (solution := self._inverse.solve_exactly(v, self._parameters.eps)) is None:
                raise ValueError(NO_SOLUTION)
            return self._split(solution)

    def inverse_diagonal(self) -> list[Tensor]:
        """The variances, if the loss is a summed negative log-likelihood. That of an undetermined parameter is inf."""
        with self._visiting():
            return self._split(self._inverse.diagonal.masked_fill(self._inverse.undetermined, math.inf))

    def dense(self) -> Tensor:
        """The matrix over the trainable parameters, flattened in order."""
        matrix, block = self._empty_matrix("dense()", "product()"), self._block
        with self._visiting():
            own = block.matrix()
            assert own is not None
            matrix[block.index[:, None], block.index] = as_dense(own)
            return self._beside_parameters(matrix)

    def inverse(self) -> Tensor:
        """The inverse of `dense`. An undetermined parameter has inf on the diagonal, and NaN in its row and column."""
        matrix, block = self._empty_matrix("inverse()", "inverse_diagonal() or solve()"), self._block
        with self._visiting():
            for chunk in block.chunks(len(block)):
                matrix[block.index[chunk]] = self._inverse.rows(block.index[chunk])
            return self._beside_parameters(with_infinities(matrix, self._inverse.undetermined))

    @cached_property
    def _inverse(self) -> Inverse:
        inverse = Inverse(self._block)
        if inverse.may_hide_curvature:
            warnings.warn(COARSE, stacklevel=4)
        return inverse

    @contextlib.contextmanager
    def _visiting(self, check: bool = True) -> Iterator[None]:
        """Undoes what the closure does to the gradients, and what its `zero_grad` tells the optimizer."""
        grads, cleared = [p.grad for p in self._tensors], self._accumulation.cleared
        try:
            for p in self._tensors:
                p.grad = None
            with one_thread_if_forked(), torch.inference_mode(False), self._at.visiting():
                if check:
                    self._at.check_unchanged()
                yield
        finally:
            self._accumulation.cleared = cleared
            for p, grad in zip(self._tensors, grads, strict=True):
                p.grad = grad

    def _empty_matrix(self, member: str, cheaper: str) -> Tensor:
        size = self._parameters.size
        if cost.cholesky(size, self._budget) == math.inf:
            raise ValueError(
                f"{member} needs {cost.BYTES_PER_ENTRY * size * size:,} bytes for {size:,} parameters, and "
                f"memory_budget is {self._budget:,.0f}. Use {cheaper}, or raise memory_budget."
            )
        with torch.inference_mode(False):
            return torch.zeros(size, size, dtype=torch.float64, device="cpu")

    def _joined(self, vectors: Iterable[Tensor]) -> Tensor:
        given = [vectors] if isinstance(vectors, Tensor) else list(vectors)
        shapes = [tuple(v.shape) if isinstance(v, Tensor) else type(v).__name__ for v in given]
        if shapes != (wanted := [tuple(p.shape) for p in self._trainable]):
            raise ValueError(f"Pass one tensor for each trainable parameter, of shapes {wanted}. These are {shapes}.")
        parts = []
        for v, p in zip(given, self._trainable, strict=True):
            if v.is_complex() and not p.is_complex():
                raise TypeError("A vector is complex, and its parameter is real.")
            part = v.detach().to_dense().cpu().to(torch.complex128 if p.is_complex() else torch.float64)
            parts.append((torch.view_as_real(part.resolve_conj()) if p.is_complex() else part).reshape(-1))
        flat = torch.cat(parts)
        if not bool(flat.isfinite().all()):
            raise ValueError("The vectors hold NaN or an infinity.")
        return flat

    def _split(self, flat: Tensor) -> list[Tensor]:
        parts = iter(self._parameters.split(self._beside_parameters(flat)))
        return [next(parts).clone() if p.numel() else torch.empty_like(p) for p in self._trainable]

    def _beside_parameters(self, values: Tensor) -> Tensor:
        return values.to(self._parameters.dtype).to(self._parameters.home)
