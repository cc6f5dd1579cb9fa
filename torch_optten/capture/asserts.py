"""Operations that refuse some values. The CPU raises for those, but a GPU's kernel asserts, which ends the process.

The optimizer chooses its trial points, so it must keep such values from the kernels.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

CROSS_ENTROPY = ("binary_cross_entropy", "binary_cross_entropy()")  # its first argument must lie in [0, 1]
# These assert on an index that is out of range. They are named without their underscores.
INDEXING = {"getitem", "setitem", "index_select", "gather", "take", "take_along_dim", "embedding", "one_hot"}
INDEXING |= {"index_add", "index_put", "index_copy", "scatter", "scatter_add", "nll_loss", "cross_entropy"}


def raise_as_the_cpu_does(func: Any, args: tuple[Any, ...]) -> None:
    """For a call that the closure makes. It costs one wait."""
    if func is F.binary_cross_entropy and not args[0].is_cpu and not bool(_is_probability(args[0]).all()):
        raise RuntimeError("all elements of input should be between 0 and 1")


def guarded(func: Any, probabilities: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """For a replay, which leaves out any checks that the closure makes in Python. Outside the domain it gives NaN."""
    if probabilities.is_cpu:
        return func(probabilities, *args, **kwargs)
    inside = _is_probability(probabilities)
    loss = func(torch.where(inside, probabilities, 0.5), *args, **kwargs)
    return loss + torch.where(inside.all(), 0.0, math.nan).to(loss.dtype)


def _is_probability(values: Tensor) -> Tensor:
    return (values >= 0) & (values <= 1)
