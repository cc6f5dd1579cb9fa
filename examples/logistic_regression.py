"""Logistic regression beside LBFGS, with curves for TensorBoard.

By default the data are the Wisconsin breast cancer measurements that scikit-learn ships, unscaled.
"""

import argparse
import shlex
import sys
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from sklearn import datasets

from torch_optten import OptimalTensorOptimizer, TensorBoardMonitor

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("libsvm", nargs="?", help="a LIBSVM file of class labels to use instead")
parser.add_argument("--log-dir", type=Path, default=Path("runs"))
arguments = parser.parse_args()

try:
    if arguments.libsvm is None:
        features, labels = datasets.load_breast_cancer(return_X_y=True)
        X = torch.from_numpy(features)
    else:
        features, labels = datasets.load_svmlight_file(arguments.libsvm)
        entries = features.tocoo()
        places = np.vstack([entries.row, entries.col])
        X = torch.sparse_coo_tensor(places, entries.data, entries.shape, check_invariants=True)
    classes, y = torch.from_numpy(labels).unique(return_inverse=True)
    if len(classes) < 2 or not np.isfinite(features.sum() + labels.sum()) or (labels % 1).any():
        raise ValueError("it needs finite values, and whole numbers as the labels of at least two classes")
except (OSError, ValueError) as error:
    parser.error(f"cannot use {arguments.libsvm} as a LIBSVM file of plain ASCII lines: {error}")


def train(opt: torch.optim.Optimizer) -> None:
    W, b = opt.param_groups[0]["params"]

    def loss() -> torch.Tensor:
        z = X @ W + b
        fit = F.cross_entropy(z, y) if len(b) > 1 else F.binary_cross_entropy_with_logits(z[:, 0], y.double())
        return fit + W.square().sum() / (2 * len(y))

    def closure() -> torch.Tensor:
        opt.zero_grad()
        value = loss()
        value.backward()
        return value

    start = time.perf_counter()
    opt.step(closure)
    seconds, final = time.perf_counter() - start, closure().item()
    gradient = max(W.grad.abs().max(), b.grad.abs().max())
    print(f"{type(opt).__name__:>22}: loss {final:.12f}, largest gradient entry {gradient:.0e}, {seconds:.3f} s")


def zeros() -> list[torch.Tensor]:
    outputs = len(classes) if len(classes) > 2 else 1
    return [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in ((X.shape[1], outputs), outputs)]


print(f"{X.shape[0]} rows, {X.shape[1]} features, {len(classes)} classes")
train(torch.optim.LBFGS(zeros(), max_iter=1000, line_search_fn="strong_wolfe"))
ours = OptimalTensorOptimizer(zeros(), max_iter=1000, line_search_fn="strong_wolfe")
with TensorBoardMonitor(ours, arguments.log_dir / time.strftime("%Y-%m-%d_%H-%M-%S")):
    train(ours)
print(f"It {ours.status.value} after {ours.last.iteration} iterations; its time includes the logging. For the curves:")
print("   ", shlex.join([str(Path(sys.executable).with_name("tensorboard")), "--logdir", str(arguments.log_dir)]))
