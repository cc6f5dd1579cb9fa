"""Makes a random closure one fixed function for the length of a step."""

import contextlib
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch


class Source(NamedTuple):
    get: Callable[[], Any]
    set: Callable[[Any], Any]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, torch.Tensor):
        return torch.equal(a, b)
    if isinstance(a, np.ndarray):
        return a.tobytes() == b.tobytes()  # type: ignore[no-any-return]
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_same(value, b[key]) for key, value in a.items())
    return bool(a == b)


class Randomness:
    """The global generators of torch, NumPy and Python, and any torch.Generator that the first run passes."""

    def __init__(self, device: torch.device) -> None:
        sources = [
            Source(torch.get_rng_state, torch.set_rng_state),
            Source(lambda: np.random.get_state(legacy=False), np.random.set_state),
            Source(random.getstate, random.setstate),
        ]
        if device.type not in ("cpu", "meta"):
            module = torch.get_device_module(device)
            sources.append(Source(lambda: module.get_rng_state(device), lambda s: module.set_rng_state(s, device)))
        self._starts = [(source, source.get()) for source in sources]
        self._generators: list[torch.Generator] = []
        self._settled = False

    @property
    def drawn(self) -> bool:
        """Whether the first run drew random numbers."""
        return bool(self._starts)

    def notice(self, generator: torch.Generator) -> None:
        if not self._settled and generator is not torch.default_generator and generator not in self._generators:
            self._generators.append(generator)
            self._starts.append((Source(generator.get_state, generator.set_state), generator.get_state()))

    @contextlib.contextmanager
    def run(self) -> Iterator[None]:
        """The first run draws as usual. Later ones draw the same numbers, and leave the state as they found it."""
        if self._settled:
            with self.preserved():
                for source, start in self._starts:
                    source.set(start)
                yield
        else:
            yield
            self._starts = [(source, start) for source, start in self._starts if not _same(start, source.get())]
            self._settled = True

    @contextlib.contextmanager
    def preserved(self) -> Iterator[Callable[[], bool]]:
        """Undo what the block draws. It is handed a function that says whether it drew anything."""
        states = [(source, source.get()) for source, _ in self._starts]
        try:
            yield lambda: not all(_same(state, source.get()) for source, state in states)
        finally:
            for source, state in states:
                source.set(state)
