"""A short text that changes with any bit of some data, however the edit was made.

A tensor's version counter misses edits through NumPy or `.data`, and a sum in floating point misses small ones. So each
row's 32-bit words are summed exactly, modulo 2^64, with random weights. An edit that does not know those weights leaves
such a sum alone with a chance of at most 2^-32, and the sums are then hashed in their order.
"""

import hashlib
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .arrays import as_tensor
from .matrix import CHUNK

WIDTH = 1024  # words in a row of data that lie in one piece
_WEIGHTS_SEED = 0


def fingerprint(*parts: Any) -> str:
    """Of tensors, arrays, CSR matrices, and plain values that their `repr` describes, in one pass."""
    digest = hashlib.sha256()
    for part in parts:
        if scipy.sparse.issparse(part):
            part = part.shape, fingerprint(part.indptr, part.indices, part.data)
        elif isinstance(part, Tensor) and part.layout is torch.sparse_csr:
            part = part.shape, fingerprint(part.crow_indices(), part.col_indices(), part.values())
        elif isinstance(part, Tensor) and part.layout is not torch.strided:
            entries = part.detach().to_sparse_coo().coalesce()
            part = part.shape, fingerprint(entries.indices(), entries.values())
        elif isinstance(part, np.ndarray | Tensor):
            table = part.detach().resolve_conj().resolve_neg() if isinstance(part, Tensor) else as_tensor(part)
            for sums in _sums(table):
                digest.update(sums.cpu().numpy().tobytes())
            part = table.shape, table.stride(), table.dtype
        digest.update(repr(part).encode())
    return digest.hexdigest()


def _sums(table: Tensor) -> list[Tensor]:
    table = table.T if table.dim() == 2 and table.stride(0) < table.stride(1) else table
    if table.dim() == 2 and not table.is_contiguous():  # a block at a time, so that the whole is never copied
        return [sums for block in table.split(max(1, CHUNK // table.shape[1])) for sums in _sums(block.contiguous())]
    flat = table.contiguous().view(-1)
    flat = flat.as_strided(flat.shape, (1,))  # a single entry counts as contiguous with any stride
    words = flat.view(torch.int32) if flat.element_size() >= 4 else flat.view(torch.uint8)
    generator = torch.Generator().manual_seed(_WEIGHTS_SEED)
    weights = torch.randint(-(2**63), 2**63 - 1, (WIDTH,), generator=generator, device="cpu").to(table.device)
    whole = len(words) // WIDTH * WIDTH
    blocks = words[:whole].view(-1, WIDTH).split(CHUNK // WIDTH)
    return [torch.cat([*(block.long().mul_(weights).sum(1) for block in blocks), words[whole:].long()])]
