"""Dense products by the fastest kernel that the processor has, at the full precision of their dtype.

On AMD processors MKL, which serves `torch.mm`, leaves the 512-bit registers unused. oneDNN, which torch also ships,
uses them, and takes a float32 product two to three times as fast. Everywhere else these functions are torch's own.
"""

from functools import cache

import torch
from torch import Tensor

from ..capture.internals import has_onednn_linear, onednn_linear
from .matrix import mkl_on_amd
from .memory import large_empty
from .precision import FINE, SIDE, may_be_coarse

LEAST_WORK = 1 << 20  # multiplications. A call of oneDNN takes as long as a third of them, and more for a new shape.
PANEL = 128  # rows of a symmetric or triangular matrix that are worth a call of their own


def has_wide_kernel(like: Tensor) -> bool:
    """Whether large products of such tensors go through oneDNN."""
    if like.dtype is not torch.float32 or not like.is_cpu or not (torch.backends.mkldnn.enabled and _suits_processor()):
        return False
    return _keeps_precision() if may_be_coarse() else _keeps_precision_by_default()


def takes_wide_kernel(rows: int, B: Tensor) -> bool:
    """Whether so many rows times B do. oneDNN has fast code only for a B without gaps, and no derivatives."""
    if rows < 2 or rows * B.numel() < LEAST_WORK or B.requires_grad:
        return False
    return has_wide_kernel(B) and (B.is_contiguous() or B.T.is_contiguous())


def times(A: Tensor, B: Tensor) -> Tensor:
    """A B, as a new tensor."""
    plain = A.dtype is B.dtype and not A.requires_grad
    return onednn_linear(A, B.T) if plain and takes_wide_kernel(A.shape[0], B) else torch.mm(A, B)


def outer(A: Tensor, B: Tensor) -> Tensor:
    """A B^T, which is known to be symmetric."""
    size, rows = A.shape
    if size >= PANEL:
        return _outer_by_panels(A.contiguous(), B) if has_wide_kernel(A) else _outer_by_halves(A, B)
    if rows < PANEL * max(size, PANEL // 2) / 2:
        return torch.mm(A, B.T)
    whole = rows // 2 * 2  # BLAS would leave so small a result to one thread
    left, right = (M[:, :whole].unflatten(1, (2, -1)).transpose(0, 1) for M in (A, B))
    return torch.bmm(left, right.mT).sum(0).addmm_(A[:, whole:], B[:, whole:].T)


def _outer_by_halves(A: Tensor, B: Tensor) -> Tensor:
    out, half = large_empty((len(A), len(A)), A), len(A) // 2
    out[:half], out[half:, half:] = A[:half] @ B.T, outer(A[half:], B[half:])
    out[half:, :half] = out[:half, half:].T
    return out


def _outer_by_panels(A: Tensor, B: Tensor) -> Tensor:
    """oneDNN compiles a kernel for each new shape. Here all but the last panel have the same ones at any size."""
    out = large_empty((len(A), len(A)), A)
    for start in range(0, len(A), PANEL):
        own, end = B[start : start + PANEL], start + PANEL
        out[:end, start:end] = panel = times(A[:end], own.T if own.is_contiguous() else own.T.contiguous())
        out[start:end, :start] = panel[:start].T
    return out


def row_products(batch: Tensor) -> Tensor:
    """M M^T for each matrix M of the batch."""
    if not takes_wide_kernel(batch.shape[1], batch[0]):
        return batch @ batch.mT
    return torch.stack([onednn_linear(M, M) for M in batch])


def cholesky(batch: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.cholesky_ex`, for symmetric matrices. Their transposes already lie as LAPACK wants them."""
    lower, failed = large_empty(batch.shape, batch).mT, batch.new_empty(batch.shape[:-2], dtype=torch.int32)
    torch.linalg.cholesky_ex(batch.mT, out=(lower, failed))
    return lower, failed


def triangular_inverse(lower: Tensor) -> Tensor:
    """By halves, so that nearly all the work is in products, and little of it on zeros."""
    size, half = len(lower), len(lower) // 2
    if size <= PANEL:
        identity = torch.eye(size, dtype=lower.dtype, device=lower.device)
        return torch.linalg.solve_triangular(lower, identity, upper=False)
    out = large_empty((size, size), lower).zero_()
    out[:half, :half] = first = triangular_inverse(lower[:half, :half])
    out[half:, half:] = second = triangular_inverse(lower[half:, half:])
    out[half:, :half] = times(times(second, lower[half:, :half].clone()), first).neg_()
    return out


@cache
def _suits_processor() -> bool:
    return mkl_on_amd() and torch.backends.cpu.get_cpu_capability() == "AVX512" and has_onednn_linear()


def _keeps_precision() -> bool:
    """torch's settings and oneDNN's environment variables can allow it to round the inputs. A product shows that."""
    ones = torch.ones(SIDE, SIDE, dtype=torch.float32, device="cpu")
    return onednn_linear(ones * FINE, ones)[0, 0].item() == SIDE * FINE


_keeps_precision_by_default = cache(_keeps_precision)
