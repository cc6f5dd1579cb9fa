"""Each rank holds a shard of the digits, of its own size:  torchrun --standalone --nproc-per-node 2 distributed.py"""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch.nn.parallel import DistributedDataParallel

from torch_optten import OptimalTensorOptimizer

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()
X, y = (torch.from_numpy(array) for array in load_digits(return_X_y=True))
n = len(y)
mine = slice(n * rank**2 // ranks**2, n * (rank + 1) ** 2 // ranks**2)
X, y = X[mine], y[mine]

linear = torch.nn.Linear(64, 10, dtype=torch.float64)
model = DistributedDataParallel(linear)
opt = OptimalTensorOptimizer(model.parameters(), max_iter=100)  # it finds the wrapper's process group


def closure() -> torch.Tensor:
    opt.zero_grad()
    # The objective is the mean over the ranks, so ranks / n gives every row the same weight.
    loss = F.cross_entropy(model(X), y, reduction="sum") * ranks / n + linear.weight.square().sum() / (2 * n)
    loss.backward()
    return loss


opt.step(closure)
if rank == 0:
    print(f"{opt.status.value} on {ranks} ranks after {opt.last.iteration} iterations, loss {opt.last.loss:.12f}")
dist.destroy_process_group()
