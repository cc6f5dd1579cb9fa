"""Logistic regression on a memory-mapped .npy file, a batch at a time. Its last column holds the labels, 0 or 1.

If the file does not exist, it is filled with synthetic data.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

from torch_optten import OptimalTensorOptimizer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path)
parser.add_argument("--rows", type=int, default=1_000_000, help="of a new file")
parser.add_argument("--columns", type=int, default=100, help="of a new file")
parser.add_argument("--batch", type=int, default=20_000)
parser.add_argument("--memory-budget", type=float, default=2**28, help="bytes of batches that may be kept")
arguments = parser.parse_args()

if not arguments.file.exists():
    rng, d = np.random.default_rng(0), arguments.columns
    truth, sizes = rng.normal(size=d) / d**0.5, np.logspace(-1, 2, d)
    table = np.lib.format.open_memmap(arguments.file, "w+", np.float64, (arguments.rows, d + 1))
    for start in range(0, len(table), arguments.batch):
        part = table[start : start + arguments.batch]
        features = rng.normal(size=(len(part), d)) + rng.normal(size=(len(part), 1))
        part[:, :d], part[:, d] = features * sizes, features @ truth > rng.logistic(size=len(part))
    table.flush()

table = np.load(arguments.file, mmap_mode="r")
n, starts = len(table), range(0, len(table), arguments.batch)
read = lambda start: torch.tensor(table[start : start + arguments.batch], dtype=torch.float64)
loader = DataLoader(starts, batch_size=None, collate_fn=read)
model = torch.nn.Linear(table.shape[1] - 1, 1, dtype=torch.float64)
torch.nn.init.zeros_(model.weight)
opt = OptimalTensorOptimizer(model.parameters(), max_iter=100, memory_budget=arguments.memory_budget)


def closure() -> float:
    opt.zero_grad()
    total = 0.0
    for batch in loader:  # one backward for each batch, so that its graph is freed
        loss = F.binary_cross_entropy_with_logits(model(batch[:, :-1])[:, 0], batch[:, -1], reduction="sum") / n
        loss.backward()
        total += loss.item()
    return total


opt.step(closure)
last = opt.last
print(f"{opt.status.value} on the {last.engine} engine in {last.closure_calls} passes, loss {last.loss:.12f}")
