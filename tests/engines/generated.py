"""Seeded closures with masks, hooks, frozen and tied parameters and a changing penalty, and what must hold of them.

The expected minimum comes from dense Newton steps in float64 on the coordinates that the closure leaves free.
"""

import random
from dataclasses import dataclass

import torch
import torch.nn.functional as F

from torch_optten import OptimalTensorOptimizer, Status

ENGINES = ["linear", "replay", "autograd", "streaming", "finite_differences"]
LOSSES = {
    "squares": lambda z, y: F.mse_loss(z, y, reduction="sum"),
    "logistic": lambda z, y: F.binary_cross_entropy_with_logits(z, y, reduction="sum"),
    "poisson": lambda z, y: F.poisson_nll_loss(z, y, reduction="sum"),
    "pseudo_huber": lambda z, y: (1 + (z - y).square()).sqrt().sum(),
    "bernoulli": lambda z, y: -torch.distributions.Bernoulli(logits=z, validate_args=True).log_prob(y).sum(),
}
MASKS = ["hook", "hook_in_place", "hook_on_data", "hook_after", "hook_inside", "edit", "data", "numpy", "assign"]
MASKS += ["detach"]
ROWS, MAX_STEPS, NEWTON_STEPS = 24, 60, 50
TOLERANCE = {torch.float64: 1e-6, torch.float32: 1e-2}  # of a coefficient, relative to the largest or to 1


def discard(_):
    """For a hook that must return nothing."""


@dataclass(frozen=True)
class Recipe:
    seed: int
    loss: str
    dtype: torch.dtype
    size: int
    mask: str | None  # how the first coefficient is held fixed
    hidden: bool  # its gradient is exactly zero at the start
    bias: str
    tied: bool
    logs: str | None
    backward: str
    penalties: tuple[float, ...]
    max_iter: int

    @classmethod
    def drawn(cls, seed):
        pick = random.Random(seed).choice
        mask, first = pick([None, pick(MASKS)]), pick([1.0, 1e-2, 1e-4, 1e-6])
        return cls(
            seed=seed,
            loss=pick(list(LOSSES)),
            dtype=pick([torch.float64, torch.float32]),
            size=pick([2, 3, 5]),
            mask=mask,
            hidden=pick([False, True]),
            bias=pick(["free", "frozen", "unused"]),
            tied=mask is None and pick([False, True]),
            logs=pick([None, None, "hook", "norm", "clip", "saliency"]),
            backward=pick(["once", "batches"] if mask else ["once", "batches", "returned"]),
            penalties=pick([(first,), (first, first * pick([0.1, 0.75, 1.001, 30]))]),
            max_iter=pick([1, 3, 20, 20, 100]),
        )


class Program:
    """A recipe's data, parameters and closure."""

    def __init__(self, recipe):
        self.recipe, self.penalty = recipe, recipe.penalties[0]
        generator = torch.Generator().manual_seed(recipe.seed)
        normal = lambda *shape: torch.randn(*shape, generator=generator, dtype=torch.float64).to(recipe.dtype)
        X, y = normal(ROWS, recipe.size), (normal(ROWS) > 0).to(recipe.dtype)
        X[-6:], y[-6:] = X[:6], 1 - y[:6]  # so that no direction separates the classes
        self.X, self.y, self.w = X, y, 0.3 * normal(recipe.size)
        if recipe.hidden:  # the first coefficient then meets the others only in the penalty
            self.X[:, 0], self.w[:] = 0, 0
        self.b = normal(1).requires_grad_(recipe.bias != "frozen")
        self.start = torch.cat([self.w, self.b.detach()])
        self.twin = self.w.requires_grad_().detach().requires_grad_() if recipe.tied else self.w.requires_grad_()
        self.parameters = [self.w, self.b, self.twin] if recipe.tied else [self.w, self.b]
        self.keep = torch.ones_like(self.w)
        self.keep[0] = 0
        self._register_hooks()

    def _register_hooks(self):
        w, keep, mask = self.w, self.keep, self.recipe.mask
        if self.recipe.logs == "hook":
            w.register_hook(lambda grad: discard(grad.norm().item()))
        if mask == "hook":
            w.register_hook(lambda grad: grad * keep)
        elif mask == "hook_in_place":
            w.register_hook(lambda grad: grad.mul_(keep))
        elif mask == "hook_on_data":
            w.register_hook(lambda grad: discard(grad.data.mul_(keep)))
        elif mask == "hook_after":
            w.register_post_accumulate_grad_hook(lambda p: discard(p.grad.mul_(keep)))

    def part(self, w, twin, b, rows):
        X, y = self.X[rows].to(w.dtype), self.y[rows].to(w.dtype)
        z = X @ w if self.recipe.bias == "unused" else X @ w + b
        coupling = (w[0] - twin[1]).square() if self.recipe.hidden else 0
        return (LOSSES[self.recipe.loss](z, y) + len(y) * (self.penalty * twin.square().sum() + coupling)) / ROWS

    def closure(self):
        recipe, total = self.recipe, 0.0
        if recipe.logs == "saliency":
            (self.X[:1].clone().requires_grad_() @ self.w.detach()).sum().backward()
        for rows in [slice(0, 10), slice(10, ROWS)] if recipe.backward == "batches" else [slice(None)]:
            w, twin = self.w, self.twin
            if recipe.mask == "hook_inside":
                w = twin = self.w.clone()
                w.register_hook(lambda grad: grad * self.keep)
            elif recipe.mask == "detach":
                w = twin = self.w * self.keep + self.w.detach() * (1 - self.keep)
            loss = self.part(w, twin, self.b, rows)
            if recipe.backward == "returned":
                return loss
            loss.backward()
            total += loss.item()
        self._after_backward()
        return total

    def _after_backward(self):
        w, recipe = self.w, self.recipe
        if recipe.mask == "edit":
            w.grad[0] = 0
        elif recipe.mask == "data":
            w.grad.data.mul_(self.keep)
        elif recipe.mask == "numpy":
            w.grad.numpy()[0] = 0
        elif recipe.mask == "assign":
            w.grad = w.grad * self.keep
        if recipe.logs == "norm":
            w.grad.norm().item()
        elif recipe.logs == "clip":
            torch.nn.utils.clip_grad_norm_(self.parameters, 1e6)

    def free(self):
        return torch.tensor([self.recipe.mask is None] + [True] * (self.recipe.size - 1) + [self.recipe.bias == "free"])

    def minimum(self):
        def value_and_gradient(x):
            x = x.detach().requires_grad_()
            value = self.part(x[:-1], x[:-1], x[-1:], slice(None))
            return x, value, torch.autograd.grad(value, x, create_graph=True)[0][free]

        x, free = self.start.double().clone(), self.free()
        for _ in range(NEWTON_STEPS):
            x, value, grad = value_and_gradient(x)
            if grad.abs().max() < 1e-13:
                return x.detach()
            hessian = torch.stack([torch.autograd.grad(entry, x, retain_graph=True)[0][free] for entry in grad])
            step = torch.zeros_like(x).masked_scatter_(free, torch.linalg.solve(hessian, grad).detach())
            x = next(z for k in range(40) if value_and_gradient(z := x - step / 2**k)[1] <= value + 1e-14)
        raise AssertionError(f"Newton's method did not converge on {self.recipe}")


def two_engines(seed):
    return [ENGINES[0], ENGINES[1 + seed % (len(ENGINES) - 1)]]


def faults(recipe, engines=ENGINES):
    """What went wrong, as (kind, description). Engines that all reach the one minimum agree with each other."""
    found, minima = [], {}
    for engine in engines:
        program = Program(recipe)
        opt = OptimalTensorOptimizer(program.parameters, max_iter=recipe.max_iter, engine=engine)
        for program.penalty in recipe.penalties:
            if program.penalty not in minima:
                minima[program.penalty] = program.minimum()
            for _ in range(MAX_STEPS):
                opt.step(program.closure)
                if opt.status is not Status.RUNNING:
                    break
            kind, error = _fault(program, opt, minima[program.penalty])
            if kind:
                found.append((kind, f"{engine}: {opt.status.value} on {opt.last.engine}, off by {error:.1e}"))
    return found


def _fault(program, opt, expected):
    recipe, fixed = program.recipe, ~program.free()
    x = torch.cat([program.w, program.b]).detach()
    error = ((x - expected).abs().max() / expected.abs().max().clamp(min=1)).item()
    if not torch.equal(x[fixed], program.start[fixed]):
        return "moved a fixed entry", error
    if not opt.converged:
        return "did not converge", error
    if error > TOLERANCE[recipe.dtype]:
        return "converged at a wrong point", error
    if recipe.mask is None and opt.last.engine != opt.defaults["engine"]:
        return "left its engine", error
    calls = opt.last.closure_calls
    opt.step(program.closure)
    idle = opt.converged and opt.last.closure_calls == calls + 1
    return None if idle and torch.equal(x, torch.cat([program.w, program.b])) else "the next step was not idle", error
