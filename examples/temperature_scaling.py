"""Calibrates an overconfident classifier of handwritten digits with one number, the temperature."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits

from torch_optten import OptimalTensorOptimizer

X, y = (torch.from_numpy(array) for array in load_digits(return_X_y=True))
torch.manual_seed(0)
model = torch.nn.Linear(64, 10, dtype=torch.float64)
training = OptimalTensorOptimizer(model.parameters(), max_iter=100)
training.step(lambda: F.cross_entropy(model(X[:900]), y[:900]) + 1e-6 * model.weight.square().sum())

logits, labels = model(X[900:]).detach(), y[900:]
temperature = torch.nn.Parameter(torch.tensor(1.5))
opt = OptimalTensorOptimizer([temperature], lr=0.01, max_iter=50)  # the line that named LBFGS


def closure() -> torch.Tensor:
    opt.zero_grad()
    loss = F.cross_entropy(logits / temperature, labels)
    loss.backward()
    return loss


opt.step(closure)
print(f"{opt.status.value} at temperature {temperature.item():.3f}")
print(f"held-out cross entropy: {F.cross_entropy(logits, labels):.4f} before, {opt.last.loss:.4f} after")
