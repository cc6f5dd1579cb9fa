"""Random losses with kinks, each written twice: in torch, in one of its spellings, and in CVXPY, which is the judge."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch
import torch.nn.functional as F

from torch_optten import OptimalTensorOptimizer

ACCURACY = 1e-8  # that the docs promise


class Draw:
    """The data of one problem. Torch sees raw columns, and the judge sees the same model on standard ones."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.d = int(rng.choice([8, 40, 150, 600])), int(rng.choice([2, 6, 12, 30]))
        self.dtype = torch.float32 if rng.random() < 0.2 else torch.float64
        Z = rng.normal(size=(self.n, self.d)) + rng.choice([0, 2]) * rng.normal(size=(self.n, 1))
        Z = np.round(Z) if rng.random() < 0.3 else Z  # ties
        if rng.random() < 0.2:
            Z[:, -1] = Z[:, 0]
        raw = rng.random() < 0.4 and self.dtype is torch.float64
        self.scale = 10 ** rng.uniform(-3, 3, self.d) if raw else np.ones(self.d)
        self.shift = rng.choice([0, 0, 100], self.d) if raw else np.zeros(self.d)
        self.Z = self.exact(Z)
        self.signal = Z @ (rng.normal(size=self.d) * (rng.random(self.d) < 0.6)) / np.sqrt(self.d)
        self.X = self.tensor((self.Z + self.shift) * self.scale)
        self.v, self.c = cp.Variable(self.d), cp.Variable()
        self.w, self.z = cp.multiply(self.v, 1 / self.scale), self.Z @ self.v + self.c

    def tensor(self, values):
        return torch.tensor(values, dtype=self.dtype)

    def exact(self, values):
        return self.tensor(values).double().numpy()

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def numbers(self, unit=1.0):
        y = unit * (self.signal + self.rng.standard_t(3, self.n) * self.pick(0.01, 1))
        return self.exact(np.round(y) if self.rng.random() < 0.2 else y)

    def signs(self):
        return np.r_[
            1.0, -1.0, np.where(self.signal + self.rng.normal(size=self.n) * self.pick(0, 1) > 0, 1.0, -1.0)[2:]
        ]


def fit_term(draw):
    """A function of the outputs z in torch, and its value in CVXPY."""
    kind = draw.pick("hinge", "absolute", "quantile", "tube", "worst", "norm", "tail", "squares", "logistic", "poisson")
    if draw.rng.random() < 0.1:
        kind = draw.pick("huber", "squared hinge")
    y = draw.signs() if "hinge" in kind or kind == "logistic" else draw.numbers(draw.pick(1, 1, 1e3, 1e-3))
    y = draw.rng.poisson(np.exp(draw.signal.clip(-3, 3))) + 1.0 if kind == "poisson" else y
    t, n, e, q = torch.tensor(y), draw.n, y - draw.z, draw.pick(0.25, 0.875, 1 / 64)
    weights = (
        draw.exact(draw.rng.exponential(size=n) * (draw.rng.random(n) < 0.9)) if draw.rng.random() < 0.3 else np.ones(n)
    )
    mean, judged = lambda each: (each * torch.tensor(weights).to(each)).mean(), lambda each: weights @ each / n
    margin, k = 1 - cp.multiply(y, draw.z), max(1, n // 5)
    spellings, form = {
        "hinge": (
            [
                lambda z, t: mean(F.relu(1 - t * z)),
                lambda z, t: mean(torch.max(torch.zeros_like(z), 1 - t * z)),
                lambda z, t: mean((1 - t * z) * (t * z < 1)),
                lambda z, t: mean(1 - (t * z).clamp(max=1)),
            ],
            lambda: judged(cp.pos(margin)),
        ),
        "absolute": (
            [lambda z, t: mean((z - t).abs()), lambda z, t: mean(((z - t) ** 2).sqrt())],
            lambda: judged(cp.abs(e)),
        ),
        "quantile": (
            [
                lambda z, t: mean(torch.where(t > z, q * (t - z), (1 - q) * (z - t))),
                lambda z, t: mean((t - z) * (q - (t - z < 0).to(z))),
                lambda z, t: mean(q * F.relu(t - z) + (1 - q) * F.relu(z - t)),
                lambda z, t: mean(torch.stack([q * (t - z), (q - 1) * (t - z)], 1).max(1).values),
            ],
            lambda: judged(cp.maximum(q * e, (q - 1) * e)),
        ),
        "tube": ([lambda z, t: mean(F.relu((z - t).abs() - q))], lambda: judged(cp.pos(cp.abs(e) - q))),
        "worst": (
            [lambda z, t: (z - t).abs().max(), lambda z, t: torch.linalg.norm(z - t, float("inf"))],
            lambda: cp.norm_inf(e),
        ),
        "norm": (
            [lambda z, t: torch.dist(z, t), lambda z, t: F.mse_loss(z, t, reduction="sum").sqrt()],
            lambda: cp.norm2(e),
        ),
        "tail": ([lambda z, t: (z - t).abs().topk(k).values.mean()], lambda: cp.sum_largest(cp.abs(e), k) / k),
        "squares": ([lambda z, t: mean((z - t) ** 2)], lambda: judged(cp.square(e))),
        "logistic": ([lambda z, t: mean(F.softplus(-t * z, threshold=80))], lambda: judged(cp.logistic(margin - 1))),
        "poisson": ([lambda z, t: mean(z.exp() - t * z)], lambda: judged(cp.exp(draw.z) - cp.multiply(y, draw.z))),
        "huber": ([lambda z, t: F.huber_loss(z, t)], lambda: cp.sum(cp.huber(e)) / 2 / n),
        "squared hinge": ([lambda z, t: mean(F.relu(1 - t * z) ** 2)], lambda: judged(cp.square(cp.pos(margin)))),
    }[kind]
    spelling = draw.pick(*spellings)
    return kind, lambda z: spelling(z, t.to(z)), form()


def penalty(draw, kinked):
    """With `kinked`, one that has other kinks than an L1 penalty's. Each bounds the weights."""
    w, d, size = draw.w, draw.d, float(draw.exact(10 ** draw.rng.uniform(-4, 0)))
    pairs = cp.reshape(w, (d // 2, 2), order="C")
    options = {
        "groups": (lambda w: w.view(-1, 2).norm(dim=1).sum(), cp.sum(cp.norm(pairs, 2, axis=1))),
        "uneven groups": (lambda w: w[:1].norm() + 2 * w[1:].square().sum().sqrt(), cp.abs(w[0]) + 2 * cp.norm2(w[1:])),
        "fused": (lambda w: w.diff().abs().sum() + w.abs().sum() / 2, cp.norm1(cp.diff(w)) + cp.norm1(w) / 2),
        "largest in groups": (lambda w: w.view(-1, 2).abs().amax(1).sum(), cp.sum(cp.max(cp.abs(pairs), axis=1))),
        "ball": (lambda w: F.relu(w.norm() - 0.5), cp.pos(cp.norm2(w) - 0.5)),
        "diamond": (lambda w: (w.abs().sum() - 0.5).clamp(min=0), cp.pos(cp.norm1(w) - 0.5)),
        "largest group": (lambda w: w.view(-1, 2).norm(dim=1).max(), cp.max(cp.norm(pairs, 2, axis=1))),
    }
    if not kinked:
        options |= dict.fromkeys(["none", "nothing"], (lambda w: 0.0, 0.0))
        options |= {"ridge": (lambda w: w @ w, cp.sum_squares(w)), "l1": (lambda w: w.norm(1), cp.norm1(w))}
    kind = draw.pick(*options)
    return kind, lambda w: size * options[kind][0](w), size * options[kind][1]


@dataclass
class Result:
    description: str
    converged: bool
    excess: float  # over the torch loss at the judge's solution, in units of the promised accuracy
    reason: str

    @property
    def verdict(self):
        return "flagged" if not self.converged else "right" if self.excess <= 1 else "silently wrong"


def check(seed):
    draw = Draw(seed)
    rng, first, fit, fit_form = draw.rng, *fit_term(draw)
    second, penalise, penalty_form = penalty(
        draw, first in ("squares", "logistic", "poisson", "huber", "squared hinge")
    )
    low, high = np.full(draw.d, -np.inf), np.full(draw.d, np.inf)
    if bounded := rng.random() < 0.3:
        low, high = rng.choice([-np.inf, 0, -0.25], draw.d), rng.choice([np.inf, np.inf, 0, 0.5], draw.d)
    sides = [
        side * draw.v[j] <= side * edge[j]
        for side, edge in ((-1, low), (1, high))
        for j in np.flatnonzero(np.isfinite(edge))
    ]
    low, high, factor = low / draw.scale, high / draw.scale, draw.pick(1.0, 1.0, 2.0**20, 2.0**-20)
    loss = lambda w, b: factor * (fit(draw.X.to(w) @ w + b) + penalise(w))

    far = rng.random() < 0.5 and (first != "poisson" or not draw.shift.any() and draw.scale.max() == 1)
    w, b = draw.tensor(rng.normal(size=draw.d) * far).requires_grad_(), draw.tensor(0.0).requires_grad_()
    groups = [{"params": [w]} | ({"bounds": (draw.tensor(low), draw.tensor(high))} if bounded else {}), {"params": [b]}]
    opt = OptimalTensorOptimizer(groups)
    for _ in range(2):
        opt.step(lambda: loss(w, b))

    description = f"{first} + {second}, {draw.n} x {draw.d}, {draw.dtype}, bounded={bounded}, far={far}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            tight = dict(tol_gap_abs=1e-13, tol_gap_rel=1e-12, tol_feas=1e-12)
            cp.Problem(cp.Minimize(fit_form + penalty_form), sides).solve("CLARABEL", **tight)
        except cp.SolverError:
            pass
    if draw.v.value is None:
        return Result(description + ", with no reference", opt.converged, 0.0, opt.report())
    best = torch.tensor((draw.v.value / draw.scale).clip(low, high))
    intercept = torch.tensor(draw.c.value - (best.numpy() * draw.scale) @ draw.shift)
    least = loss(best, intercept).item()
    w64, b64 = w.detach().double().requires_grad_(), b.detach().double().requires_grad_()
    own = loss(w64, b64).item()
    jitters = [1 + torch.finfo(draw.dtype).eps * torch.tensor(rng.normal(size=draw.d + 1)) for _ in range(4)]
    rounding = max(abs(loss(w64 * jitter[1:], b64 * jitter[0]).item() - own) for jitter in jitters)
    typical = max(abs(loss(best * jitter[1:], intercept * jitter[0]).item() - least) for jitter in jitters)
    rounding = min(rounding, 1e3 * typical) if draw.dtype is torch.float64 else rounding
    start = abs(loss(0 * best, 0 * b64).item())
    allowed = ACCURACY * abs(least) + 30 * rounding + 1e-14 * (start + factor)
    return Result(description, opt.converged, (own - least) / allowed, opt.report())
