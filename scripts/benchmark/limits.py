"""Measures growth, memory, the distance from memory bandwidth, and the fixed costs of a step.

    python scripts/benchmark limits [growth] [parameters] [bandwidth] [steps] [third_order] [streaming]

Memory is the peak of a fresh process's anonymous pages, which leaves out mapped files. It needs Linux.
"""

from __future__ import annotations

import argparse
import contextlib
import ctypes
import functools
import math
import multiprocessing
import runpy
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import models
import problems
import torch
from race import closure_of, fastest

from torch_optten import OptimalTensorOptimizer, constants
from torch_optten.estimators import LogisticRegression
from torch_optten.matrices import layouts

MB = 1e6
STEPS = 40
MAX_SAMPLES = 10**6


def resident() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("RssAnon")) * 1024


@contextlib.contextmanager
def measured() -> Iterator[dict[str, float]]:
    """The block's seconds, and its peak memory above that at its start."""
    done, base, found = threading.Event(), resident(), {"memory": 0.0}

    def sample() -> None:
        for _ in range(MAX_SAMPLES):
            found["memory"] = max(found["memory"], resident() - base)
            if done.wait(0.004):
                return

    threading.Thread(target=sample, daemon=True).start()
    start = time.perf_counter()
    yield found
    found["seconds"] = time.perf_counter() - start
    done.set()


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(1800)


def fit_measured(make: Callable[[], problems.Problem]) -> str:
    small = problems.wide_sparse(2000, 500)
    LogisticRegression().fit(small.X, small.y)  # the imports are not counted
    problem = make()
    ctypes.CDLL("libc.so.6").malloc_trim(0)  # so that the fit cannot hide in pages that making the data left behind
    X = problem.X
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if hasattr(X, "indptr") else X.nbytes
    with measured() as found:
        fitted = LogisticRegression().fit(X, problem.y)
    with measured() as again:
        LogisticRegression().fit(X, problem.y)
    seconds, shape = min(found["seconds"], again["seconds"]), f"{X.shape[0]:,} × {X.shape[1]:,}"
    kind = "sparse" if hasattr(X, "indptr") else "dense"
    return f"| {kind}, {shape} | {size / MB:.0f} | {seconds:.2f} | {found['memory'] / MB:.0f} | {fitted.n_iter_[0]} |"


def growth() -> None:
    print("| X | its MB | seconds | peak MB above it | iterations |\n" + "|---" * 5 + "|")
    for n in (100_000, 1_000_000):
        print(in_fresh_process(fit_measured, functools.partial(problems.correlated, n, 100, 2)))
    for n, d in ((100_000, 100_000), (1_000_000, 100_000), (100_000, 1_000_000), (1_000_000, 1_000_000)):
        print(in_fresh_process(fit_measured, functools.partial(problems.wide_sparse, n, d)))


def many_parameters(budget: float) -> str:
    size = 10_000_000
    w, curvatures = torch.zeros(size, requires_grad=True), torch.logspace(0, 3, size)
    opt = OptimalTensorOptimizer([w], max_iter=6, memory_budget=budget)
    with measured() as found:
        opt.step(lambda: (curvatures * (w - 1).square()).sum())
    return f"budget {budget / MB:.0f} MB: peak {found['memory'] / MB:.0f} MB, {opt.last.hvps} products"


def parameters() -> None:
    """Ten million float32 parameters. A budget of one vector shows what is needed apart from the basis."""
    for budget in (4e7, 2**29):
        print(in_fresh_process(many_parameters, budget))


def seconds_of(action: Callable[[], Any]) -> float:
    def timed(_: float) -> float:
        start = time.perf_counter()
        action()
        return time.perf_counter() - start

    return fastest(timed)


def bandwidth() -> None:
    large = torch.ones(125_000_000, dtype=torch.float64)
    rate = 1e9 / seconds_of(large.sum)
    print(f"reading 1 GB: {rate / 1e9:.1f} GB/s\n| X | MB as multiplied | product, ms | reading once, ms | ratio |")
    print("|---" * 5 + "|")
    for name in ("tall", "embeddings", "flights", "insteval"):
        problem = problems.load(name)
        X = problem.tensors()[0]
        matrix = layouts.fastest([X], problem.outputs)
        W, D = X.new_ones(problem.outputs, matrix.d, layout=torch.strided), torch.ones(len(X), dtype=X.dtype)
        sparse = isinstance(matrix, layouts.Sparse)
        size = 12 * (problem.X != 0).sum() + 4 * len(X) if sparse else 8 * X.numel()
        once = size / rate
        product = seconds_of(lambda m=matrix, W=W, D=D: m.backward(m.forward(W).mul_(D)))
        print(f"| {name} | {size / MB:.0f} | {product * 1e3:.1f} | {once * 1e3:.1f} | {product / once:.1f} |")


def steps() -> None:
    """The cost of an idle step, and of many short steps. A closure call counts for what it costs on its own."""
    print("| model | idle step over LBFGS's | iterations | 40 steps of 1, ms | 1 step of 40, ms | ratio |")
    print("|---" * 6 + "|")
    for model in (models.cox, models.ordinal, models.bradley_terry, models.transport, models.deblur):
        start, loss = model(torch.float64)

        def stepper(kind: Any, start: Any = start, loss: Any = loss, **options: Any) -> tuple[Any, Callable[[], Any]]:
            parameters = [p.detach().clone().requires_grad_() for p in start]
            return (opt := kind(parameters, **options)), closure_of(opt, lambda: loss(*parameters))

        def repeated(opt: Any, closure: Callable[[], Any], count: int) -> Any:
            for _ in range(count):
                opt.step(closure)
            return opt

        whole, closure = stepper(OptimalTensorOptimizer, max_iter=500)
        whole.step(closure)
        lbfgs = stepper(torch.optim.LBFGS, whole.param_groups[0]["params"], tolerance_grad=math.inf)
        idle = [seconds_of(functools.partial(repeated, *pair, 20)) for pair in ((whole, closure), lbfgs)]
        call, times = seconds_of(closure), []
        for count in (STEPS, 1):
            run = lambda count=count: repeated(*stepper(OptimalTensorOptimizer, max_iter=STEPS // count), count)
            times.append(1e3 * (seconds_of(run) - call * run().last.closure_calls))
        cells = f"{idle[0] / idle[1]:.2f}× | {whole.last.iteration} | {times[0]:.0f} | {times[1]:.0f}"
        print(f"| {model.__name__} | {cells} | {times[0] / times[1]:.2f}× |", flush=True)


def third_order(data: Path | None) -> None:
    problem = problems.load("a9a", data)
    model, tensors = problem.zero_model(), problem.tensors()
    L = constants.logistic_lipschitz(problem.X, 3)
    opt = OptimalTensorOptimizer(model.parameters(), max_iter=100, order=3, shortcuts=False, lipschitz=L, radius=7.0)
    times = [time.perf_counter()]
    opt.register_iteration_hook(lambda _: times.append(time.perf_counter()))
    opt.step(lambda: problem.loss(model.weight, model.bias, *tensors))
    mean, worst = (times[-1] - times[0]) / opt.last.oracle_calls, max(map(float.__sub__, times[1:], times))
    print(f"a9a: {opt.last.oracle_calls} oracle calls, {mean:.2f} s each, slowest iteration {worst:.2f} s")


def stream_measured(file: str) -> str:
    OptimalTensorOptimizer([torch.zeros(1, requires_grad=True)])  # torch imports much of itself here
    sys.argv = ["streaming.py", file, "--rows", "5000000", "--memory-budget", str(2**29)]
    with measured() as found:
        runpy.run_path(str(Path(__file__).parents[2] / "examples" / "streaming.py"))
    return f"{Path(file).stat().st_size / 1e9:.2f} GB: peak {found['memory'] / MB:.0f} MB"


def streaming() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print(in_fresh_process(stream_measured, f"{folder}/table.npy"))


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--data", type=Path, help="a folder with a9a, for third_order")
    arguments = parser.parse_args(argv)
    parts: dict[str, Callable[[], None]] = {f.__name__: f for f in (growth, parameters, bandwidth, steps, streaming)}
    parts["third_order"] = functools.partial(third_order, arguments.data)
    for name in arguments.parts or [name for name in parts if arguments.data or name != "third_order"]:
        print(f"\n{name}")
        parts[name]()
