"""Prints the launches and the waits of fits on the emulated GPU, beside LBFGS's: python -m tests.gpu.traffic

Each optimizer runs one step, with the fewest iterations that close all but GAP of the loss's gap to its minimum.
"""

import torch
import torch.nn.functional as F

from tests.gpu.accelerator import GPU, counts
from torch_optten import OptimalTensorOptimizer

GAP, MOST_ITERATIONS = 1e-6, 1024


def problems():
    generator = torch.Generator().manual_seed(0)
    randn = lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)
    X = randn(2000, 50)
    skewed = ((X + randn(2000, 1)) * torch.logspace(-1, 1, 50)).to(GPU)
    labels = (X @ randn(50, 10) / 4 + randn(2000, 10)).argmax(1).to(GPU)
    X, odd = X.to(GPU), (labels % 2).double()
    winner, loser = torch.randint(200, (2, 5000), generator=generator).to(GPU)
    logistic = lambda A: lambda w: F.binary_cross_entropy_with_logits(A @ w, odd) + 1e-4 * w.square().sum()
    return {
        "logistic, independent columns": ((50,), logistic(X)),
        "logistic, correlated and unscaled columns": ((50,), logistic(skewed)),
        "softmax of ten classes": ((50, 10), lambda W: F.cross_entropy(X @ W, labels) + 1e-4 * W.square().sum()),
        "ratings": ((200,), lambda r: -F.logsigmoid(r[winner] - r[loser]).sum() + 0.05 * r.square().sum()),
    }


def traffic(kind, shape, loss, iterations):
    """The loss after a step, and the step's launches and waits."""
    w = torch.zeros(shape, dtype=torch.float64, device=GPU, requires_grad=True)
    options = {"history_size": 10, "tolerance_grad": 0, "tolerance_change": 0, "max_eval": 10 * MOST_ITERATIONS}
    opt = kind([w], max_iter=iterations, line_search_fn="strong_wolfe", **options if kind is torch.optim.LBFGS else {})

    def closure():
        opt.zero_grad()
        (value := loss(w)).backward()
        return value

    counts.clear()
    opt.step(closure)
    launches, waits = counts["launches"], counts["syncs"]
    return loss(w).item(), launches, waits


def least_traffic(kind, shape, loss, target):
    too_few, enough = 0, 1
    while traffic(kind, shape, loss, enough)[0] > target:
        if enough >= MOST_ITERATIONS:
            return "not reached | not reached"
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (middle, enough) if traffic(kind, shape, loss, middle)[0] > target else (too_few, middle)
    return "{:,} | {:,}".format(*traffic(kind, shape, loss, enough)[1:])


if __name__ == "__main__":
    print("| model | launches | waits | LBFGS's launches | LBFGS's waits |\n|---|---|---|---|---|")
    for name, (shape, loss) in problems().items():
        start, least = (traffic(OptimalTensorOptimizer, shape, loss, iterations)[0] for iterations in (0, 100))
        kinds, target = (OptimalTensorOptimizer, torch.optim.LBFGS), least + GAP * (start - least)
        print("|", name, "|", " | ".join(least_traffic(kind, shape, loss, target) for kind in kinds), "|")
