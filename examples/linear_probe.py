"""A linear probe on a pretrained sentence encoder, with a sweep of its penalty.

Which SciPy module does a docstring come from? Cross-validation chooses C, and the same probe is then fitted through a
closure, beside LBFGS. It needs the `probe` and `estimators` extras, and downloads the model on its first run.
"""

import argparse
import importlib
import inspect
import time

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.model_selection import StratifiedKFold
from transformers import AutoModel, AutoTokenizer

from torch_optten import OptimalTensorOptimizer
from torch_optten.estimators import LogisticRegressionCV

MODULES = ["linalg", "signal", "stats", "special", "optimize", "ndimage", "interpolate", "sparse"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--per-class", type=int, default=200)
parser.add_argument("--log-dir", help="also write the validation curve here, for TensorBoard")
arguments = parser.parse_args()

texts, labels = [], []
for label, name in enumerate(MODULES):
    members = inspect.getmembers(importlib.import_module(f"scipy.{name}"), callable)
    summaries = sorted({(inspect.getdoc(member) or "").split("\n\n")[0] for _, member in members} - {""})
    texts += summaries[: arguments.per_class]
    labels += [label] * len(summaries[: arguments.per_class])

tokenizer, encoder = AutoTokenizer.from_pretrained(arguments.model), AutoModel.from_pretrained(arguments.model)
parts = []
with torch.no_grad():
    for start in range(0, len(texts), 64):
        batch = tokenizer(texts[start : start + 64], padding=True, truncation=True, max_length=48, return_tensors="pt")
        mask = batch["attention_mask"].unsqueeze(2)
        parts.append((encoder(**batch).last_hidden_state * mask).sum(1) / mask.sum(1))
X, y = torch.cat(parts), torch.tensor(labels)
held_out = torch.arange(len(y)) % 5 == 0
features, targets = X[~held_out], y[~held_out]

start = time.perf_counter()
folds = StratifiedKFold(5, shuffle=True, random_state=0)
sweep = LogisticRegressionCV(Cs=np.logspace(-3, 3, 13), cv=folds, scoring="neg_log_loss", log_dir=arguments.log_dir)
sweep.fit(features, targets)
print(f"13 penalties on 5 folds, and the final fit: {time.perf_counter() - start:.2f} s\n")

# Before 1.10, scikit-learn repeats the scores for each class.
scores = sweep.scores_[0] if isinstance(sweep.scores_, dict) else sweep.scores_[:, 0]
curve, best = -scores.mean(0), float(np.max(sweep.C_))
print("       C  cross-entropy on the folds")
for C, mean, spread in zip(sweep.Cs_, curve, scores.std(0), strict=True):
    print(f"{C:8.3g}  {mean:.3f} +- {spread:.3f}  {'#' * round(40 * mean / curve.max())}{' best' if best == C else ''}")
print()


def probe(kind: type[torch.optim.Optimizer]) -> None:
    torch.manual_seed(0)
    model = torch.nn.Linear(X.shape[1], len(MODULES))
    opt = kind(model.parameters(), max_iter=1000, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        opt.zero_grad()
        loss = F.cross_entropy(model(features), targets) + model.weight.square().sum() / (2 * best * len(targets))
        loss.backward()
        return loss

    start = time.perf_counter()
    opt.step(closure)
    seconds, accuracy = time.perf_counter() - start, (model(X[held_out]).argmax(1) == y[held_out]).float().mean()
    print(f"{kind.__name__:>22}: loss {closure().item():.6f}, held-out accuracy {accuracy:.3f}, {seconds:.3f} s")


probe(torch.optim.LBFGS)
probe(OptimalTensorOptimizer)
