"""Repeats a closure's draws from torch's generator on the CPU without rewinding it, which other threads would feel.

In the first run, each random operation takes its numbers from a copy of the global generator, whose state is kept.
Later runs give the same states to the same operations.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from .internals import DispatchMode, arguments
from .source import called_from
from .tape import tensors_in

# The functions of torch that may draw.
DRAWS = {"rand", "randn", "randint", "randperm", "rand_like", "randn_like", "randint_like", "random", "uniform"}
DRAWS |= {"normal", "bernoulli", "binomial", "multinomial", "poisson", "cauchy", "exponential", "geometric"}
DRAWS |= {"log_normal", "_standard_gamma", "_sample_dirichlet", "gumbel_softmax", "rrelu", "kaiming_uniform"}
DRAWS |= {"dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout", "feature_dropout", "feature_alpha_dropout"}
DRAWS |= {"scaled_dot_product_attention", "multi_head_attention_forward", "lstm", "gru", "rnn_tanh", "rnn_relu"}
DRAWS |= {"fractional_max_pool2d", "fractional_max_pool3d"}
DRAWS |= {f"{name}_" for name in DRAWS}
REWINDS_ITSELF = "torch.utils.checkpoint"  # its backward draws again from the global generator, and must get the same


def device_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> torch.device:
    """Where a random operation draws."""
    if kwargs.get("device") is not None:
        return torch.device(kwargs["device"])
    first = next(tensors_in([*args, *kwargs.values()]), None)
    return torch.get_default_device() if first is None else first.device


class OwnDraws(DispatchMode):
    def __init__(self, states: list[Tensor], first: bool) -> None:
        """`states` has one entry for each draw so far. Only the `first` run advances the global generator."""
        super().__init__()
        self._states, self._first = states, first
        self.count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        seeded = _with_generator(func)
        if seeded is None or device_of(args, kwargs).type != "cpu" or called_from(REWINDS_ITSELF):
            return func(*args, **kwargs)
        if any(isinstance(item, torch.Generator) for item in (*args, *kwargs.values())):
            return func(*args, **kwargs)
        if self.count == len(self._states):
            self._states.append(torch.get_rng_state() if self._first else _unrelated_state(self.count))
        if self._first:
            func(*[item.clone() if isinstance(item, Tensor) else item for item in args], **kwargs)
        generator = torch.Generator().set_state(self._states[self.count])
        self.count += 1
        return seeded(*args, **kwargs | {"generator": generator})


def _unrelated_state(seed: int) -> Tensor:
    """For a draw that the first run did not make, as in another branch."""
    return torch.Generator().manual_seed(torch.initial_seed() ^ (seed + 1)).get_state()


@functools.cache
def _with_generator(func: Any) -> Any:
    """The overload that does the same with a given generator, if the operation is random and has one."""
    if torch.Tag.nondeterministic_seeded not in func.tags:
        return None
    packet, wanted = func.overloadpacket, arguments(func) | {"generator": "Optional[Generator]"}
    return next((other for name in packet.overloads() if arguments(other := getattr(packet, name)) == wanted), None)
