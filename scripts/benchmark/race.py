"""Times the optimizer and its PyTorch peers to a target loss. The benchmarks of regressions and of models share it.

Our clock covers everything: building the optimizer, layouts, preconditioners, checks and the closing run, with
`max_iter` just large enough. To its own stop, `max_iter` is no limit. A peer's clock stops at its first evaluation
below the target.
"""

from __future__ import annotations

import contextlib
import functools
import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_optten import OptimalTensorOptimizer, Record

GAP = 1e-8
PEER_SECONDS = 120.0
MAX_ITERATIONS = 100_000
REPEAT_SECONDS, MAX_REPEATS = 2.0, 7
SETTLE_SECONDS = 0.15  # lets the idle threads of the previous run's BLAS go to sleep
BEHIND = 1.25  # a peer that has taken this many times as long as the best is cut off
PEERS = ("trust-ncg", "newton-cg", "LBFGS 100", "LBFGS 10")
NO_PEER = "none finished"
OWN_STOP = "ours, to its own stop"

Timed = Callable[[float], float]  # seconds allowed -> seconds taken, or infinity
Loss = Callable[..., Tensor]


class Finished(Exception):
    """Ends a run."""


def fastest(timed: Timed, allowed: float = PEER_SECONDS, repeat_seconds: float = REPEAT_SECONDS) -> float:
    """The best of as many runs as fit in a short time, and of at least two unless they are long."""
    time.sleep(SETTLE_SECONDS)
    times = [timed(allowed)]
    for _ in range(MAX_REPEATS - 1):
        if sum(times) > repeat_seconds * (3 if len(times) == 1 else 1):
            break
        times.append(timed(allowed))
    return min(times)


def closure_of(opt: torch.optim.Optimizer, loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        opt.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


class Race:
    """The optimizers on one loss. `exact` is that loss in float64, and has the last word on every result.

    The other keywords go to our optimizer.
    """

    repeat_seconds = REPEAT_SECONDS

    def __init__(
        self,
        start: Sequence[Tensor],
        loss: Loss,
        least: float,
        *,
        exact: Callable[..., Any] | None = None,
        gap: float = GAP,
        allowed: float = PEER_SECONDS,
        **options: Any,
    ) -> None:
        self.start, self.loss, self.exact, self.allowed, self.options = start, loss, exact or loss, allowed, options
        self.least, self.tolerance = least, gap * (self.value(start) - least)
        self.target = least + self.tolerance
        self.last: Record | None = None  # of our latest run

    def value(self, parameters: Iterable[Tensor]) -> float:
        with torch.no_grad():
            return float(self.exact(*(p.detach().double() for p in parameters)))

    def arrived(self, parameters: Iterable[Tensor]) -> bool:
        """A loss well below the least does not count: the point is outside the model's domain, or `least` is wrong."""
        return abs(self.value(parameters) - self.least) <= self.tolerance

    def parameters(self) -> list[Tensor]:
        return [p.detach().clone().requires_grad_() for p in self.start]

    def optimizer(self, parameters: list[Tensor], iterations: int) -> OptimalTensorOptimizer:
        return OptimalTensorOptimizer(parameters, max_iter=iterations, **self.options)

    def ours(self, iterations: int) -> float:
        parameters = self.parameters()
        start = time.perf_counter()
        opt = self.optimizer(parameters, iterations)
        opt.step(closure_of(opt, lambda: self.loss(*parameters)))
        seconds, self.last = time.perf_counter() - start, opt.last
        return seconds if self.arrived(parameters) else math.inf

    def iterations_needed(self, to_own_stop: bool = False) -> int | None:
        """None if our run ends short of the target, or uses up the time allowed first."""
        opt = self.optimizer(parameters := self.parameters(), MAX_ITERATIONS)
        deadline = time.perf_counter() + self.allowed  # after the first optimizer has made torch import much of itself

        def watch(_: Record) -> None:
            if time.perf_counter() > deadline or (not to_own_stop and self.arrived(parameters)):
                raise Finished

        opt.register_iteration_hook(watch)
        needed: int | None = MAX_ITERATIONS  # where the run ends by itself
        try:
            opt.step(closure_of(opt, lambda: self.loss(*parameters)))
        except Finished:
            needed = None if to_own_stop else opt.last.iteration
        self.last = opt.last
        return needed if self.arrived(parameters) else None

    def our_time(self, to_own_stop: bool = False) -> float:
        needed = self.iterations_needed(to_own_stop)
        return math.inf if needed is None else fastest(lambda _: self.ours(needed), repeat_seconds=self.repeat_seconds)

    def our_times(self) -> dict[str, float]:
        """To the target and to the run's own stop. `last` is then the record of a run to the target."""
        whole = self.our_time(to_own_stop=True)
        return {"ours": self.our_time(), OWN_STOP: whole}

    def peers(self, order: Sequence[str] = PEERS) -> dict[str, float]:
        """If none finishes, the time allowed stands in for the best."""
        times: dict[str, float] = {}
        for name in order:
            method, _, history = name.partition(" ")
            timed = functools.partial(self.lbfgs, int(history)) if history else functools.partial(self.torchmin, method)
            times[name] = fastest(timed, min([self.allowed, *(BEHIND * seconds for seconds in times.values())]))
        return times if min(times.values()) < math.inf else times | {NO_PEER: self.allowed}

    def lbfgs(self, history: int, allowed: float) -> float:
        parameters = self.parameters()
        options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
        opt = torch.optim.LBFGS(parameters, max_iter=MAX_ITERATIONS, history_size=history, **options)
        return self.until_target(lambda loss: opt.step(closure_of(opt, lambda: loss(*parameters))), allowed)

    def torchmin(self, method: str, allowed: float) -> float:
        import torchmin

        start, sizes = torch.cat([p.detach().flatten() for p in self.start]), [p.numel() for p in self.start]

        def solve(loss: Loss) -> None:
            flat = lambda x: loss(*(part.view(p.shape) for part, p in zip(x.split(sizes), self.start, strict=True)))
            torchmin.minimize(flat, start, method, max_iter=MAX_ITERATIONS, tol=1e-30)

        return self.until_target(solve, allowed)

    def until_target(self, solve: Callable[[Loss], Any], allowed: float) -> float:
        start, reached = time.perf_counter(), math.inf

        def loss(*parameters: Tensor) -> Tensor:
            nonlocal start, reached
            value = self.loss(*parameters)
            seconds = time.perf_counter() - start
            # A loss that is within its own rounding of the target may be below it in float64.
            if value.item() <= self.target + torch.finfo(value.dtype).eps * abs(self.target):
                if self.arrived(parameters):
                    reached = seconds
                start = time.perf_counter() - seconds  # the check is not on the peer's clock
            if reached < math.inf or seconds > allowed:
                raise Finished
            return value

        # A peer that breaks down has not finished. torch.distributions answers a nan with a ValueError.
        with contextlib.suppress(Finished, RuntimeError, ValueError):
            solve(loss)
        return reached


def best_peer(times: dict[str, float]) -> str:
    return min((name for name in times if not name.startswith("ours")), key=times.__getitem__)


def ratio(times: dict[str, float], ours: str = "ours") -> float:
    """The best peer's time over ours. A peer that never finished counts as having taken the time allowed."""
    return min(times[best_peer(times)], PEER_SECONDS) / times[ours]


def summary(table: dict[str, dict[str, float]], ours: str = "ours") -> str:
    ratios = {name: ratio(times, ours) for name, times in table.items()}
    finished, worst = [value for value in ratios.values() if value > 0], min(ratios, key=ratios.__getitem__)
    mean = f"geometric mean {statistics.geometric_mean(finished) if finished else 0:.2f}×"
    if len(finished) < len(ratios):
        mean += f" over the {len(finished)} of {len(ratios)} that reached the target"
    return f"{mean}, worst {ratios[worst]:.2f}× ({worst})"


def summaries(table: dict[str, dict[str, float]]) -> str:
    return "\n".join(f"{ours}: {summary(table, ours)}" for ours in ("ours", OWN_STOP))
