"""Makes a random closure one fixed function for the length of a step, without repeating another thread's numbers.

A generator that the first run advanced is rewound for the later ones, unless another thread may be drawing from it.
Then torch's draws on the CPU are repeated by `draws.py`, and any others are left to differ.
"""

import contextlib
import random
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .draws import OwnDraws, device_of
from .threads import others_at_work, stood_still

CPU = torch.device("cpu")
UNSEEN = (np.random, random)  # no mode of torch's sees their draws, so no tape holds any


@dataclass(eq=False)
class Source:
    get: Callable[[], Any]
    set: Callable[[Any], Any]
    seen: bool = False  # the closure was seen to use it, which leaves less doubt of who advanced it

    def __post_init__(self) -> None:
        self.start = self.end = self.left = self.get()  # before and after the first run, and as this thread left it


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
        self._others = others_at_work()
        self._sources: dict[Any, Source] = {
            CPU: Source(torch.get_rng_state, torch.set_rng_state),
            np.random: Source(lambda: np.random.get_state(legacy=False), np.random.set_state),
            random: Source(random.getstate, random.setstate),
        }
        self._states: list[torch.Tensor] = []  # of `OwnDraws`
        self._own: OwnDraws | None = None
        self._settled = False
        self.drawn = False  # the first run drew random numbers, as far as can be told
        self._add_device(device)

    def notice(self, generator: torch.Generator) -> None:
        if not self._settled and generator is not torch.default_generator and generator not in self._sources:
            self._sources[generator] = Source(generator.get_state, generator.set_state, seen=True)

    @contextlib.contextmanager
    def drawing(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Iterator[None]:
        """For a call of a function that may draw. Its device need not be that of the parameters."""
        source = None if self._settled else self._add_device(device_of(args, kwargs))
        untouched = source is not None and _same(source.left, source.get())
        with self._own or contextlib.nullcontext():
            yield
        if source is not None and untouched:
            source.left = source.get()
            source.seen = not _same(source.start, source.left)

    @contextlib.contextmanager
    def run(self) -> Iterator[None]:
        """The first run draws as usual. Later ones draw the same numbers, and leave the state as they found it."""
        if not self._settled:
            self._own = OwnDraws(self._states, first=True) if self._others else None
            yield
            self._settle()
            return
        self._let_go(lambda source: source.left)
        self._own = OwnDraws(self._states, first=False) if self._repeats_draws else None
        if not self._sources:
            yield
            return
        with self._undone(list(self._sources)):
            for source in self._sources.values():
                source.set(source.start)
            yield
            self._let_go(lambda source: source.end)

    @contextlib.contextmanager
    def preserved(self) -> Iterator[Callable[[], bool]]:
        """Undo what a replay of the tape draws. The block is handed a function that says whether it drew anything."""
        shared = self._repeats_draws or bool(self._others)
        keys = [key for key, source in self._sources.items() if source.seen or not (shared or key in UNSEEN)]
        own = OwnDraws([], first=False)
        with own if shared and self._states else contextlib.nullcontext(), self._undone(keys) as drew:
            yield lambda: own.count > 0 or drew()

    @contextlib.contextmanager
    def lent(self) -> Iterator[None]:
        """For other code of the user's in this thread, such as a hook. What it draws stays drawn."""
        self._let_go(lambda source: source.left)
        try:
            yield
        finally:
            for source in self._sources.values():
                source.left = source.get()

    @property
    def _repeats_draws(self) -> bool:
        return bool(self._states) and CPU not in self._sources

    @contextlib.contextmanager
    def _undone(self, keys: list[Any]) -> Iterator[Callable[[], bool]]:
        states = {key: self._sources[key].get() for key in keys}
        try:
            yield lambda: not all(_same(state, self._sources[key].get()) for key, state in states.items())
        finally:
            for key in states.keys() & self._sources.keys():
                self._sources[key].set(states[key])

    def _settle(self) -> None:
        alone, self._others, self._settled = stood_still(self._others), {}, True
        for key, source in list(self._sources.items()):
            source.end = source.get()
            ours = alone or (source.seen and (isinstance(key, torch.Generator) or _same(source.left, source.end)))
            source.left = source.end
            if not ours or _same(source.start, source.end):
                del self._sources[key]
        self.drawn = bool(self._sources or self._states)

    def _let_go(self, expected: Callable[[Source], Any]) -> None:
        """A generator that is not where this thread would have left it has another user, and is not touched again."""
        if self._sources and threading.active_count() > 1:
            self._sources = {key: own for key, own in self._sources.items() if _same(expected(own), own.get())}

    def _add_device(self, device: torch.device) -> Source | None:
        if device.type in ("cpu", "meta"):
            return None
        device = device if device.index is not None else torch.empty(0, device=device).device
        if device not in self._sources:
            module = torch.get_device_module(device)
            get, put = lambda: module.get_rng_state(device), lambda state: module.set_rng_state(state, device)
            self._sources[device] = Source(get, put)
        return self._sources[device]
