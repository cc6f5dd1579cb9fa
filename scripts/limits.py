"""Measures growth, memory, the distance from memory bandwidth, and losses off the fast path.

    python scripts/limits.py [growth] [parameters] [bandwidth] [general] [third_order] [streaming]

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

import problems
import torch
import torch.nn.functional as F
from race import Finished, closure_of, fastest

from torch_optten import OptimalTensorOptimizer, constants
from torch_optten.estimators import LogisticRegression
from torch_optten.matrices import layouts

MB = 1e6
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
    return f"| {shape} | {size / MB:.0f} | {seconds:.2f} | {found['memory'] / MB:.0f} | {fitted.n_iter_[0]} |"


def growth() -> None:
    print("| X | its MB | seconds | peak MB above it | iterations |")
    for n in (100_000, 1_000_000):
        print("dense", in_fresh_process(fit_measured, functools.partial(problems.correlated, n, 100, 2)))
    for n, d in ((100_000, 100_000), (1_000_000, 100_000), (100_000, 1_000_000), (1_000_000, 1_000_000)):
        print("sparse", in_fresh_process(fit_measured, functools.partial(problems.wide_sparse, n, d)))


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


def convolution() -> tuple[list[torch.Tensor], Callable[[], torch.Tensor]]:
    """Deconvolution in a smoothed maximum norm. It is convex."""
    torch.manual_seed(0)
    kernel = torch.signal.windows.gaussian(15, std=2.0, dtype=torch.float64).view(1, 1, -1)
    observed = F.conv1d(torch.randn(1, 1, 2000, dtype=torch.float64), kernel)
    x = torch.zeros(1, 1, 2000, dtype=torch.float64, requires_grad=True)

    def loss() -> torch.Tensor:
        residual = (F.conv1d(x, kernel) - observed).flatten()
        return torch.cat([residual, -residual]).mul(10).logsumexp(0) / 10 + 1e-5 * x.square().sum()

    return [x], loss


def physics() -> tuple[list[torch.Tensor], Callable[[], torch.Tensor]]:
    """u'' = -pi^2 sin(pi t) with u(0) = u(1) = 0, by a tanh network. It is not convex, and its infimum is 0."""
    torch.manual_seed(0)
    layers = [torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)]
    net, t = torch.nn.Sequential(*layers).double(), torch.linspace(0, 1, 100, dtype=torch.float64)[:, None]
    t.requires_grad_()

    def loss() -> torch.Tensor:
        u = second = net(t)
        for _ in range(2):
            second = torch.autograd.grad(second.sum(), t, create_graph=True)[0]
        return (second + math.pi**2 * (math.pi * t).sin()).square().mean() + u[[0, -1]].square().sum()

    return list(net.parameters()), loss


def general() -> None:
    weights, loss = convolution()
    opt = OptimalTensorOptimizer(weights, max_iter=300)
    opt.step(loss)
    for make, least, gaps in ((convolution, opt.last.loss, (1e-4, 1e-8)), (physics, 0.0, (1e-4, 1e-6, 1e-8))):
        for gap in gaps:
            target = least + gap * (make()[1]().item() - least)
            times = [fastest(functools.partial(until, make, target, history), 20.0) for history in (None, 10, 100)]
            print(f"| {make.__name__} | {gap:.0e} | ours {times[0]:.2f} s | LBFGS {min(times[1:]):.2f} s |")


def until(make: Callable[[], Any], target: float, history: int | None, allowed: float) -> float:
    """Seconds for LBFGS with this history, or for us, to get below `target`."""
    (weights, loss), start, reached = make(), time.perf_counter(), [math.inf]

    def watch(value: float) -> None:
        seconds = time.perf_counter() - start
        if value <= target or seconds > allowed:
            reached[0] = seconds if value <= target else math.inf
            raise Finished

    opt: Any = OptimalTensorOptimizer(weights, max_iter=10**5)
    if history is None:
        opt.register_iteration_hook(lambda record: watch(record.loss))
    else:
        opt = torch.optim.LBFGS(weights, 1, 10**5, None, 0, 0, history, "strong_wolfe")
    closure = closure_of(opt, loss)
    with contextlib.suppress(Finished):
        opt.step(closure if history is None else lambda: (watch((value := closure()).item()), value)[1])
    return reached[0]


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
        runpy.run_path(str(Path(__file__).parents[1] / "examples" / "streaming.py"))
    return f"{Path(file).stat().st_size / 1e9:.2f} GB: peak {found['memory'] / MB:.0f} MB"


def streaming() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print(in_fresh_process(stream_measured, f"{folder}/table.npy"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--data", type=Path, help="a folder with a9a, for third_order")
    arguments = parser.parse_args()
    parts: dict[str, Callable[[], None]] = {f.__name__: f for f in (growth, parameters, bandwidth, general, streaming)}
    parts["third_order"] = functools.partial(third_order, arguments.data)
    for name in arguments.parts or [name for name in parts if arguments.data or name != "third_order"]:
        print(f"\n{name}")
        parts[name]()


if __name__ == "__main__":
    main()
