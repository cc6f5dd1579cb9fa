"""A convex loss that no estimator offers: rank diabetes patients by how far the disease will progress.

The loss is the Plackett-Luce likelihood of the observed order, which is also Cox's partial likelihood.
"""

import torch
from sklearn.datasets import load_diabetes

from torch_optten import OptimalTensorOptimizer, ProgressBar

X, y = (torch.from_numpy(array) for array in load_diabetes(return_X_y=True, scaled=False))
X = X[y.argsort(stable=True)]  # the mildest case first
w = torch.zeros(X.shape[1], dtype=torch.float64, requires_grad=True)


def loss() -> torch.Tensor:  # a closure may just return the loss
    scores = X @ w
    return (scores.logcumsumexp(0) - scores).mean() + 1e-4 * w.square().sum()


opt = OptimalTensorOptimizer([w], max_iter=100)
with ProgressBar(opt):
    opt.step(loss)
scores = X @ w.detach()
in_order = (scores[:, None] > scores).tril().sum() / (len(X) * (len(X) - 1) / 2)
print(f"{opt.status.value} on the {opt.last.engine} engine: loss {opt.last.loss:.8f}, {in_order:.1%} of pairs in order")
