"""Every engine's products against dense Hessians, for the ways in which people write a linear model."""

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_close, data
from torch_optten.capture.closure import ClosureRunner
from torch_optten.capture.parameters import Parameters
from torch_optten.engines.memory import EngineMemory, Preferences
from torch_optten.engines.selection import EngineSelector
from torch_optten.matrices.layouts import Layouts
from torch_optten.protocol import Counts, Level
from torch_optten.ranks import Ranks

X, labels = data(n=30, d=4, classes=3)
y, c = (labels > 0).double(), X[:, 0].abs()
soft, classes = X[:, :3].softmax(1), torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64)
bce, ce = F.binary_cross_entropy_with_logits, F.cross_entropy

CLOSED = {  # losses of W (3, 4) and b (3) that must be recognised in closed form
    "linear": lambda W, b: ce(F.linear(X, W, b), labels) + W.square().sum() / 60,
    "matmul": lambda W, b: 3 * ce(X @ W.T + b, labels, reduction="sum") + 0.1 * (W**2).mean() + b @ b - 2,
    "addmm": lambda W, b: F.nll_loss(torch.addmm(b, X, W.t()).log_softmax(1), labels) + W.norm() ** 2,
    "transposed": lambda W, b: ce((W @ X.T + b[:, None]).T, labels),
    "class weights": lambda W, b: ce(F.linear(X, W, b), labels, weight=classes, ignore_index=1),
    "row weights": lambda W, b: (c * ce(F.linear(X, W), labels, reduction="none")).mean() + (W * W).sum(),
    "sparse": lambda W, b: ce(torch.sparse.mm(X.to_sparse(), W.T) + b, labels),
    "slices": lambda W, b: bce(X.mv(W[1]) + b[2], y) + sum(p.pow(2).sum() for p in (W, b)),
    "pos_weight": lambda W, b: bce((X @ W[:1].T)[:, 0], y, c, pos_weight=classes[1]),
    "many labels": lambda W, b: bce(F.linear(X, W, b), (soft > 0.3).double()),
    "exposure": lambda W, b: F.poisson_nll_loss(X @ W[0] + c + b[0], labels.double()),
    "squares": lambda W, b: F.mse_loss(F.linear(X, W, b), soft) + (y - X @ W[2]).square().sum() / 7,
    "residual norm": lambda W, b: torch.linalg.norm(X @ W[0] - y) ** 2 + (classes * b**2).sum(),
    "sequences": lambda W, b: ce(F.linear(X.view(5, 6, 4), W, b).view(-1, 3), labels),
    "batches": lambda W, b: torch.stack([ce(X[i : i + 16] @ W.T, labels[i : i + 16]) for i in (0, 16)]).mean(),
    "soft labels": lambda W, b: ce(F.linear(X, W, b), soft) + bce(X @ W[0], soft[:, 0]),
    "by hand": lambda W, b: F.softplus(-(2 * y - 1) * (X @ W[0] + b[0])).mean() + 0.1 * W.square().sum(),
    "broadcast": lambda W, b: (X @ W[:1].T - y).square().mean(),
    "softmax down the rows": lambda W, b: F.nll_loss((X @ W.T).log_softmax(0), labels),
    "reshuffled": lambda W, b: ce((X @ W.T).view(3, 30).T, labels),
    "in place": lambda W, b: (X @ W.T).add_(b).mul_(0.5).exp().mean(),
    "sigmoid": lambda W, b: F.binary_cross_entropy(torch.sigmoid(X @ W[:1].T + b[0]).squeeze(), y),
    "the formula": lambda W, b: -(y * (p := 1 / (1 + (-X @ W[0]).exp())).log() + (1 - y) * (1 - p).log()).mean(),
    "log1p": lambda W, b: (torch.log1p((X @ W[0]).exp()) - y * (X @ W[0])).sum(),
    "picked": lambda W, b: -(0.5 * F.linear(X, W, b)).log_softmax(1)[torch.arange(30), labels].mean(),
    "einsum": lambda W, b: ce(torch.einsum("nd,kd->nk", X, W / classes[:, None]) + b, labels),
    "summed": lambda W, b: ce((X[:, None] * W).sum(2) + b, labels),
    "cox": lambda W, b: ((X @ W[0]).exp().cumsum(0).log() - X @ W[0])[y > 0].sum(),
}
OPEN = {  # and those that must not
    "smoothing": lambda W, b: ce(F.linear(X, W, b), labels, label_smoothing=0.1) + (W.square() + 1).sqrt().sum(),
    "concave": lambda W, b: ce(X @ W.T, labels) - 0.1 * W.square().sum(),
    "spectral": lambda W, b: ce(X @ W.T, labels) + torch.linalg.norm(W, 2) ** 2,
    "scaled": lambda W, b: ce(F.linear(X, W, b) * b.exp(), labels),
    "network": lambda W, b: bce(torch.tanh(X @ W.T) @ b, y),
}


def oracle_for(loss, level):
    W, b = (torch.randn(shape).div(2).requires_grad_() for shape in ((3, 4), (3,)))
    parameters, counts = Parameters([W, b]), Counts()
    runner = ClosureRunner(lambda: loss(W, b), parameters, Ranks(), counts, None)
    selector = EngineSelector(runner, counts, EngineMemory(), Layouts(), Preferences(level, 2**20, True))
    oracle, point = selector.choose(selector.recording.open(parameters.read()).point)
    assert oracle.engine.level is level, selector.reason
    return oracle, point, lambda x: loss(x[:12].view(3, 4), x[12:])


@pytest.mark.parametrize("name", [*CLOSED, *OPEN])
def test_products_match_the_dense_hessian(name):
    for level in [Level.LINEAR, Level.AUTOGRAD] if name == "sparse" else Level:
        oracle, point, f = oracle_for((CLOSED | OPEN)[name], level)
        assert oracle.convex == (name in CLOSED and level is Level.LINEAR)
        if name == "sigmoid" and level is Level.LINEAR:  # torch's second derivative of it adds 1e-12 to p (1 - p)
            f = lambda x: bce(X @ x[:4] + x[12], y)
        point = oracle.evaluate(point.x + 0.1)
        taylor, H = oracle.expand(point), torch.autograd.functional.hessian(f, point.x)
        assert point.loss == pytest.approx(f(point.x).item(), rel=1e-13)
        assert_close(point.grad, torch.autograd.functional.jacobian(f, point.x), 1e-12)
        for v in torch.randn(3, 15):
            assert_close(taylor.hvp(v), H @ v, 1e-5 if level is Level.FINITE_DIFFERENCES else 1e-12)


@pytest.mark.parametrize("name", ["linear", "slices", "exposure", "smoothing"])
@pytest.mark.parametrize("level", [level for level in Level if level < Level.FINITE_DIFFERENCES])
def test_higher_derivatives_match_dense_tensors(name, level):
    oracle, point, f = oracle_for((CLOSED | OPEN)[name], level)
    s, v = torch.randn(2, 15)
    second = lambda x: torch.func.jacrev(torch.func.grad(f))(x)
    third = lambda x: torch.func.jacrev(second)(x) @ s
    D2, D3, D4 = second(point.x), third(point.x), torch.func.jacrev(third)(point.x) @ s
    terms, hvp = oracle.expand(point).polynomial(s, 4)
    assert_close(torch.stack(terms), torch.stack([D2 @ s, D3 @ s, D4 @ s]), 1e-10)
    assert_close(hvp(v), (D2 + D3 + D4 / 2) @ v, 1e-10)
