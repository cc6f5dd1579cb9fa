"""A short text that two tapes share only if they are the same function.

The loss and the gradient at one point cannot always tell: at a kink, a new weight may change neither.
"""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tape import Tape, mapped

SAMPLE = 1024  # entries of a constant that count with their places; the rest count through an exact sum of their bits
INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def signature(tape: Tape, earlier: str = "") -> str:
    """`earlier` is the signature of the batches before this one. It costs one pass over the constants."""
    numbers: dict[int, int] = {}
    sums: list[Tensor] = []

    def stand_in(item: Any) -> Any:
        if isinstance(item, slice):
            return mapped([item.start, item.stop, item.step], stand_in)
        if isinstance(item, np.ndarray):  # its repr leaves entries out
            return item.shape, hashlib.blake2b(item.tobytes()).digest()
        if not isinstance(item, Tensor):
            return item
        if id(item) not in numbers:
            numbers[id(item)] = len(numbers)
            sums.extend(_checksums(item))
        return numbers[id(item)], item.shape, item.dtype

    nodes = [(node.name, node.func and mapped([node.args, list(node.kwargs.items())], stand_in)) for node in tape.nodes]
    digest = hashlib.blake2b(repr((earlier, nodes, tape.roots)).encode(), digest_size=16)
    for device in dict.fromkeys(part.device for part in sums):  # one wait for each
        digest.update(torch.cat([part for part in sums if part.device == device]).cpu().numpy().tobytes())
    return digest.hexdigest()


def _checksums(tensor: Tensor) -> list[Tensor]:
    tensor = tensor.detach()
    if tensor.layout is not torch.strided:
        by_rows = tensor.layout is torch.sparse_csr
        tensor = tensor if by_rows else tensor.to_sparse_coo().coalesce()
        places = [tensor.crow_indices(), tensor.col_indices()] if by_rows else [tensor.indices()]
        return [part for dense in (*places, tensor.values()) for part in _checksums(dense)]
    tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor.resolve_neg()
    bits = tensor.view(INTEGERS[tensor.element_size()])
    if bits.numel() <= SAMPLE:
        return [bits.reshape(-1).long()]
    sample = bits.take(torch.arange(0, bits.numel(), bits.numel() // SAMPLE | 1, device=bits.device))
    return [sample.long(), bits.sum(dtype=bits.dtype).view(1).long()]
