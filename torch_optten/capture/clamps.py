"""Reads a closure's edits of its parameters as bounds, if that is what they amount to, however they are spelt."""

import math

import torch
from torch import Tensor

from ..constraints import Box
from ..protocol import probe_vector
from .parameters import Parameters
from .placement import placed
from .tape import Tape

PROBE_SIZES = (1e-9, 1e-6, 1e-3, 1.0, 1e3)  # distances from zero and from the bounds at which the edits are tried


def read_clamps(edits: list[Tape], parameters: Parameters) -> Box | None:
    """Each tape ends in an operation that writes to a parameter. They are replayed on copies, never the closure.

    The copies are on the CPU. It raises for a value that the closure would never hold, where a GPU may assert.
    """

    def edited(x: Tensor) -> Tensor:
        copies = [torch.empty_like(p, device=x.device) for p in parameters.tensors]
        for copy, part in zip(copies, parameters.split(x), strict=True):
            copy.copy_(part)
        for tape in edits:
            values = dict(enumerate(copies))
            for node in tape.nodes:
                values.update(zip(node.outputs, node.run(values), strict=False))
        return parameters.join(copies)

    if not edits or any(tape.gap() for tape in edits) or any(p.is_complex() for p in parameters.tensors):
        return None
    device, parameters = parameters.device, Parameters(parameters.tensors, device="cpu")
    edits = [placed(tape, parameters.device, math.inf) for tape in edits]
    far = parameters.zeros().fill_(torch.finfo(torch.float32).max)
    try:
        with torch.no_grad():
            low, high = edited(-far), edited(far)
            box = Box(low.masked_fill(low == -far, -math.inf), high.masked_fill(high == far, math.inf))
            centres = [parameters.zeros(), *(side.nan_to_num(0.0, 0.0, 0.0) for side in box)]
            for seed, size in enumerate(PROBE_SIZES):
                noise = probe_vector(far, seed) * size
                for x in (parameters.rounded(centre + sign * noise) for centre in centres for sign in (1, -1)):
                    if not torch.equal(edited(x), box.project(x)):
                        return None
    except (RuntimeError, IndexError, KeyError, ValueError, TypeError):  # the edit suits only the recorded point
        return None
    bounded = bool(box.low.isfinite().any()) or bool(box.high.isfinite().any())
    return Box(box.low.to(device), box.high.to(device)) if bounded else None
