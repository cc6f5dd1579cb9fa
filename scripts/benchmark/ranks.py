"""Seconds, messages and bytes to a relative gap of 1e-8 on flights under DistributedDataParallel, beside LBFGS.

    torchrun --standalone --nproc-per-node 1 scripts/benchmark ranks
    torchrun --standalone --nproc-per-node 2 scripts/benchmark ranks

Each rank has one thread. A message is one collective call, and its bytes are one rank's contribution.
"""

from __future__ import annotations

import argparse
import contextlib
import time
from collections.abc import Callable
from typing import Any

import problems
import torch
import torch.distributed as dist
import torch.nn.functional as F
from race import GAP, OWN_STOP, Finished, closure_of
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel

from torch_optten import OptimalTensorOptimizer

REPEATS = 5
MAX_ITERATIONS = 60  # several times what a run needs to its own stop
sent: list[int] = []


def counted(collective: Callable[..., Any]) -> Callable[..., Any]:
    def call(tensor: torch.Tensor, *arguments: Any, **options: Any) -> Any:
        sent.append(tensor.nbytes)
        return collective(tensor, *arguments, **options)

    return call


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.parse_args(argv)
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    dist.all_reduce, dist.broadcast = counted(dist.all_reduce), counted(dist.broadcast)
    rank, ranks, problem = dist.get_rank(), dist.get_world_size(), problems.load("flights")
    X, y = (tensor[rank::ranks].clone() for tensor in problem.tensors())

    def fit(make: Callable[[Any], torch.optim.Optimizer], target: float | None = None) -> tuple[float, Any, float]:
        """With a target, every rank needs the mean loss for LBFGS's line search, or they part ways and hang."""
        linear = problem.zero_model()
        model = DistributedDataParallel(linear)
        model.register_comm_hook(None, allreduce_hook)  # the usual reduction, where it can be counted

        def loss() -> torch.Tensor:
            total = F.binary_cross_entropy_with_logits(model(X)[:, 0], y, reduction="sum")
            return (ranks * total + linear.weight.square().sum() / 2) / len(problem.y)

        def shared() -> torch.Tensor:
            dist.all_reduce(value := closure().detach() / ranks)
            if value.item() <= (target or 0.0):
                raise Finished
            return value

        dist.barrier()
        sent.clear()
        start = time.perf_counter()
        opt = make(model.parameters())
        closure = closure_of(opt, loss)
        with contextlib.suppress(Finished):
            opt.step(closure if target is None else shared)
        return time.perf_counter() - start, opt, problem.value_at(linear)

    def report(name: str, seconds: float, value: float) -> None:
        if rank == 0:
            gap = (value - least) / (problem.start_value - least)
            print(
                f"{name}, {ranks} ranks: {seconds:.2f} s, {len(sent)} messages, {sum(sent) / 1e3:.0f} kB, gap {gap:.0e}"
            )

    least = fit(OptimalTensorOptimizer)[2]
    target = least + GAP * (problem.start_value - least)
    ours = lambda k: fit(lambda weights: OptimalTensorOptimizer(weights, max_iter=k))
    needed = next(k for k in range(1, MAX_ITERATIONS) if ours(k)[2] <= target)
    for name, iterations in (("ours", needed), (OWN_STOP, MAX_ITERATIONS)):
        seconds, _, value = min((ours(iterations) for _ in range(REPEATS)), key=lambda result: result[0])
        report(name, seconds, value)
    seconds, _, value = fit(
        lambda weights: torch.optim.LBFGS(weights, 1, 5000, None, 0, 0, 100, "strong_wolfe"), target
    )
    report("LBFGS", seconds, value)
    dist.destroy_process_group()
