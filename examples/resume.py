"""Stops after a few iterations and saves a checkpoint. Each further run goes on from it, with the same iterates."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits

from torch_optten import OptimalTensorOptimizer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkpoint", type=Path)
parser.add_argument("--iterations", type=int, default=5, help="in this run")
arguments = parser.parse_args()

X, y = (torch.from_numpy(array) for array in load_digits(return_X_y=True))
torch.manual_seed(0)
model = torch.nn.Linear(64, 10, dtype=torch.float64)
opt = OptimalTensorOptimizer(model.parameters())
if arguments.checkpoint.exists():
    saved = torch.load(arguments.checkpoint, weights_only=True)
    model.load_state_dict(saved["model"])
    opt.load_state_dict(saved["optimizer"])
opt.param_groups[0]["max_iter"] = arguments.iterations  # after loading, since a state dict holds the options too

try:
    opt.step(lambda: F.cross_entropy(model(X), y) + model.weight.square().sum() / (2 * len(y)))
finally:  # after Ctrl-C too, the parameters are at the last accepted point
    partial = arguments.checkpoint.with_name(arguments.checkpoint.name + ".partial")
    torch.save({"model": model.state_dict(), "optimizer": opt.state_dict()}, partial)
    partial.replace(arguments.checkpoint)
print(f"{opt.status.value} at iteration {opt.last.iteration}, loss {opt.last.loss!r}")
