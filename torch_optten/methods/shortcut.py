"""The default method's shortcut: one adaptive cubic Newton step from x_f, in a preconditioner's norm."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..oracle.protocol import Oracle, Point, Preconditioner, Product, Taylor, dot, norm
from ..subproblem.lanczos import Lanczos, Solution
from ..subproblem.scaling import Scaling, equilibrate
from .base import Status
from .line import Judge
from .rounding import clearly_indefinite, lipschitz_ratio, vanished
from .stopping import Decrement, curvature_holds

ACCEPT = 0.01  # share of the predicted decrease that a step must achieve
RELAX = 8.0  # M is divided by this after a success
TIGHTEN = 4.0  # and multiplied by at least this after a rejection
FIRST_SHIFT = 0.01  # the first M shortens the first step by about this share
FORCING = 0.1  # the loosest relative residual of a solve
MAX_TRIALS = 60
MAX_HOLDS = 3  # times that a clamp may send one iteration back to the solve
MAX_IDLE = 8  # iterations that move neither the loss nor the decrement before a run ends
# A run crawls, as along a kink, if a window of iterations gains these shares of the least decrement and of the loss:
WINDOW, CRAWL_OF_DECREMENT, CRAWL_OF_LOSS = 24, 1e-3, 1e-6
SADDLE_PRODUCTS = 20
MISFIT = 1e3  # an eigenvalue that a preconditioner built from the curvature should never leave
SLOW_SOLVE = 40  # products after which a solve without a preconditioner makes the scaling suspect


@dataclass
class ShortcutMemory:
    """What one shortcut hands to the next."""

    M: float = 0.0  # 0 until the problem has shown its scale
    products: int = 0  # of the latest solve
    idle: int = 0
    least_decrement: float = math.inf
    window: int = 0  # iterations of the current window, what they gained, and their least decrement
    window_gain: float = 0.0
    window_decrement: float = math.inf
    scale: Tensor | None = None  # of the diagonal preconditioner, if one was needed
    scaling_wait: int = 0  # iterations until the scaling may be examined again


class Outcome(NamedTuple):
    point: Point
    status: Status = Status.RUNNING
    decrease: float = 0.0
    noise: float = 0.0  # the rounding error of `decrease`
    ratio: float = 0.0  # a lower bound on L_2
    reason: str = ""


class Shortcut:
    """One step from one point."""

    def __init__(self, oracle: Oracle, point: Point, memory: ShortcutMemory, progress: float, level: float) -> None:
        self.oracle, self.point, self.memory, self._progress, self._level = oracle, point, memory, progress, level
        self.taylor: Taylor = oracle.expand(point)
        self.indefinite = False  # f was seen not to be convex
        self._judge = Judge(oracle, point)
        self._free: Tensor | None = None  # 0 where a closure's clamp holds a coordinate
        self._metric: Preconditioner | None = self.taylor.preconditioner(memory.products, refresh=False)
        self._has_model = self._metric is not None
        if self._metric is None and memory.scale is not None:
            self._metric = Scaling(memory.scale)
        self._examined, self._inherited_M = False, memory.M > 0
        self._holds = 0

    def take(self) -> Outcome:
        for _ in range(MAX_HOLDS + 3):
            self._solve()
            value, tight = self._test.read(self._krylov)
            final = self._test.is_rounding(value, self._krylov, self._s)
            if self._doubts_metric(final) and self._improve_metric():
                continue
            if final and not tight:
                self._krylov.grow(lambda: self._test.read(self._krylov)[1])
                self._refit()
                value, tight = self._test.read(self._krylov)
            if tight and self._test.is_rounding(value, self._krylov, self._s):
                return self._finish()
            found = self._search()
            if found is None:
                continue  # the clamp holds more coordinates now
            if found.status is Status.RUNNING and not self._is_idle(found, value):
                return found
            if not (self._improve_metric() or self._forget_M(found)):
                return self._give_up(found)
        return self._give_up(Outcome(self.point))

    # The solve

    def _solve(self) -> None:
        """Grow a basis until the model's minimiser in it is good enough for this stage of the run."""
        metric, memory = self._metric, self.memory
        g = self.point.grad if self._free is None else self.point.grad * self._free
        limit = self.taylor.max_products(1 if metric is None else 2)
        krylov = self._krylov = Lanczos(
            self._held(self.taylor.hvp), g, limit, self._held(metric.solve) if metric else None
        )
        test = self._test = Decrement(self.oracle, self.taylor, metric, self._progress, self._level)

        def enough() -> bool:
            value, tight = test.read(krylov)
            if value <= test.level or krylov.g_norm == 0:
                return tight
            if metric is not None and krylov.size >= metric.patience:
                return True
            # The residual falls as the square root of the gradient, measured by the decrement; but
            # no further than it takes to reach rounding level.
            forcing = min(FORCING, (value / self._progress) ** 0.25) if self._progress else FORCING
            forcing = min(FORCING, max(forcing, math.sqrt(test.level / value) / 4))
            if tight and krylov.values[0] > 0:
                return True
            return krylov.minimise(memory.M or self._first_M()).residual <= forcing * krylov.g_norm

        krylov.grow(enough)
        memory.M = memory.M or self._first_M()
        self._refit()

    def _refit(self) -> None:
        self.memory.products = self._krylov.size
        self.indefinite |= clearly_indefinite(self._krylov, self.taylor.accuracy, self._test.damping)
        self._solution = self._krylov.minimise(self.memory.M)
        self._s = self._krylov.step(self._solution)

    def _held(self, operator: Product) -> Product:
        free = self._free
        return operator if free is None else lambda v: operator(v * free) * free

    def _first_M(self) -> float:
        """From the problem's own scale, so that a multiple of the loss gives the same steps."""
        krylov, size = self._krylov, abs(self.point.loss)
        if krylov.g_norm == 0:
            return max(krylov.h_norm, 1e-100) / max(1.0, norm(self.point.x))
        decrement, _ = krylov.newton(self.oracle.eps * krylov.h_norm)
        if krylov.values[0] > 0 and (size == 0 or decrement <= 100 * size):
            length, share = 2 * decrement / krylov.g_norm, FIRST_SHIFT
        else:  # too little curvature to set a length: take the one over which the slope uses up the loss
            length, share = size / krylov.g_norm or 1.0, 1.0
            if krylov.values[0] < 0:
                length = min(length, krylov.g_norm / krylov.h_norm)
        return _in_range(share * krylov.g_norm / length / length) if length > 0 else 1.0

    def _forget_M(self, found: Outcome) -> bool:
        """An M from other points, or another metric, may be all that holds the step back. Once, start it afresh."""
        held_back = self._inherited_M and found.decrease <= max(found.noise, self._test.level)
        self._inherited_M = False
        self.memory.M *= not held_back
        return held_back

    def _doubts_metric(self, final: bool) -> bool:
        """Whether the solve suggests a metric that no longer fits, or is about to end the run on an unproven one."""
        krylov = self._krylov
        if self._has_model and self._metric is not None:
            return (final and not self._metric.trusted) or krylov.h_norm > MISFIT or krylov.broken
        self.memory.scaling_wait -= not final
        if final or self.memory.scaling_wait > 0:
            return final
        return krylov.size >= SLOW_SOLVE or abs(krylov.values[0]) < self.oracle.eps ** (1 / 3) * krylov.h_norm

    def _improve_metric(self) -> bool:
        """Fit the metric to this point, once. Whether that changed it."""
        if self._examined:
            return False
        self._examined = True
        better: Preconditioner | None
        if self._has_model:
            better = self.taylor.preconditioner(0, refresh=True)
        else:
            self.memory.scaling_wait = MAX_IDLE
            current = self._metric if isinstance(self._metric, Scaling) else None
            better = equilibrate(self.taylor.hvp, self.point.x, current, self.taylor.max_products(0) // 2)
            self.memory.scale = self.memory.scale if better is None else better.scale
        if better is None:
            return False
        self._metric, self.memory.M, self._inherited_M = better, 0.0, False
        return True

    # The step

    def _search(self) -> Outcome | None:
        """Raise M on the same basis until a step is accepted. None if the solve must be repeated."""
        point, krylov, memory = self.point, self._krylov, self.memory
        for trials in range(MAX_TRIALS):
            solution, target = self._solution, point.x + self._s
            trial = self.oracle.evaluate(target)
            if trial.edited and self._hold(trial, target):
                return None
            first, last = self._judge.slopes(trial)
            if first == 0 and last == 0 and trial.finite and torch.equal(trial.x, point.x):
                break
            predicted = min(solution.decrease, -first / 2) if trial.edited else solution.decrease
            decrease = self._judge.decrease(trial, first, last)
            if decrease > 0 and decrease >= ACCEPT * predicted:
                return self._accept(trial, decrease, first, last)
            # A parabola through what was seen suggests the next length; repeated failures shorten it faster.
            share = first / (2 * (first + decrease)) if -math.inf < first + decrease < 0 else 0.0
            length = solution.length * min(0.5, max(0.1 if trials < 4 else 0.01, share))
            if not length > 0:
                break
            memory.M = _in_range(max(memory.M, 0.1 * krylov.values[0] / solution.length))
            for _ in range(MAX_TRIALS):
                memory.M = _in_range(TIGHTEN * memory.M)
                if krylov.minimise(memory.M).length <= length:
                    break
            self._refit()
        return Outcome(point, Status.STALLED)

    def _accept(self, trial: Point, decrease: float, first: float, last: float) -> Outcome:
        solution, noise = self._solution, self._judge.noise
        resolved = decrease > 1e3 * noise and self.oracle.consistent
        self.indefinite |= resolved and decrease > -1.01 * first and last < 1.01 * first
        ratio = self._ratio(trial, solution) if resolved and self._free is None and not trial.edited else 0.0
        exact = abs(last - first - solution.curvature) <= -1e-3 * first  # the quadratic model alone was right
        trial, decrease, t = self._judge.refine(trial, decrease, first, last)
        if t >= 1 and solution.shift > self.oracle.eps * self._krylov.values[0]:  # else M has no effect left to lose
            self.memory.M = _in_range(self.memory.M / (RELAX**3 if exact else max(RELAX, t * t)))
        return Outcome(trial, Status.RUNNING, decrease, noise, ratio)

    def _ratio(self, trial: Point, solution: Solution) -> float:
        image = self._krylov.image(solution)
        length = norm(self._s)
        h_norm = norm(image) / length if self._metric is not None and length else self._krylov.h_norm
        return lipschitz_ratio(self.taylor, trial, self._s, image.add_(self.point.grad), 2, h_norm)

    def _hold(self, trial: Point, target: Tensor) -> bool:
        """Hold the coordinates that the gradient pushes against the closure's clamp. Whether there are new ones."""
        x = self.point.x
        blocked = (trial.x == x) & (target != x) & ((target - x) * self.point.grad < 0)
        if self._free is not None:
            blocked &= self._free > 0
        if self._holds == MAX_HOLDS or not bool(blocked.any()):
            return False
        self._holds += 1
        self._free = (torch.ones_like(x) if self._free is None else self._free).masked_fill(blocked, 0.0)
        return True

    # The end

    def _is_idle(self, outcome: Outcome, decrement: float) -> bool:
        memory = self.memory
        faint = max(outcome.noise, self._test.level)
        if vanished(self.point, self._progress, 32 * self.oracle.eps):
            faint = max(faint, abs(self.point.loss) / 10)
        moving = outcome.decrease > faint or decrement < 0.8 * memory.least_decrement
        memory.least_decrement = decrement if moving else min(decrement, memory.least_decrement)
        memory.idle = 0 if moving else memory.idle + 1
        return self._crawls(outcome, decrement) or memory.idle >= MAX_IDLE

    def _crawls(self, outcome: Outcome, decrement: float) -> bool:
        memory, consistent = self.memory, self.oracle.consistent
        memory.window += 1
        memory.window_gain += self.point.loss - outcome.point.loss if consistent else outcome.decrease
        memory.window_decrement = min(memory.window_decrement, decrement)
        size = min(self._progress, abs(self.point.loss)) if consistent else self._progress
        slow = min(CRAWL_OF_DECREMENT * memory.window_decrement, CRAWL_OF_LOSS * size)
        if memory.window >= WINDOW and memory.window_gain > slow:
            memory.window, memory.window_gain, memory.window_decrement = 0, 0.0, math.inf
        return memory.window >= WINDOW

    def _give_up(self, outcome: Outcome) -> Outcome:
        """No progress is to be had. That is convergence only if the loss is too noisy to show the decrement."""
        self._test.allow_for(self._judge.measure_noise())
        self._krylov.grow(lambda: self._test.read(self._krylov)[1])
        value, tight = self._test.read(self._krylov)
        self.memory.M = self._first_M()
        self._refit()
        if tight and self._test.is_rounding(value, self._krylov, self._s):
            outcome = self._finish()
            if outcome.status is not Status.RUNNING:
                return outcome
        elif not self.oracle.convex and self._free is None and (escape := self._escape_saddle()) is not None:
            self.memory.idle = self.memory.window = 0
            return escape
        reason = "no step lowers the loss, though Newton's model expects one to: it may have a kink here, or be noisy"
        return outcome._replace(status=Status.STALLED, reason=reason)

    def _finish(self) -> Outcome:
        """The decrement is at rounding level. Take the last step, and rule out a saddle and a fading curvature."""
        point, solution, noise = self.point, self._solution, self._judge.noise
        if self._free is not None:
            return Outcome(point, Status.STALLED, reason="the closure's clamp is active; constraints are not supported")
        done = Outcome(point, Status.CONVERGED, noise=noise, reason="Newton's decrement is at rounding level")
        if solution.curvature > 0 and self._krylov.g_norm > 0:
            trial = self.oracle.evaluate(point.x + self._s)
            first, last = self._judge.slopes(trial)
            rise = trial.loss - point.loss if self.oracle.consistent else 0.0
            if trial.finite and self._progress > 0 and rise <= noise and first + last < 0:
                done = done._replace(point=trial, decrease=-(first + last) / 2)
            if not self.oracle.convex and (not last > first / 2 or self.taylor.accuracy > self.oracle.eps):
                holds, far = curvature_holds(self.oracle, self.taylor, self._s, solution.curvature, self._test.level)
                if not holds:
                    return self._leave(far)
        return done if self.oracle.convex else self._escape_saddle() or done

    def _leave(self, far: Point) -> Outcome:
        first, last = self._judge.slopes(far)
        decrease = self._judge.decrease(far, first, last)
        if decrease > 0 and self.memory.idle < 2 * MAX_IDLE:
            self.memory.idle += 1
            far, decrease, _ = self._judge.refine(far, decrease, first, last)
            return Outcome(far, Status.RUNNING, decrease, self._judge.noise)
        return Outcome(self.point, Status.STALLED, reason="the curvature here does not last: the loss may have a kink")

    def _escape_saddle(self) -> Outcome | None:
        """Look for negative curvature outside the gradient's Krylov space, and follow it."""
        metric, x = self._metric, self.point.x
        limit = min(SADDLE_PRODUCTS, self.taylor.max_products(2) - 1)
        del self._krylov  # two bases would exceed the memory budget
        if limit < 1:
            return None
        krylov = Lanczos(self.taylor.hvp, torch.zeros_like(x), limit, metric.solve if metric else None)
        krylov.grow(lambda: False)
        if not clearly_indefinite(krylov, self.taylor.accuracy, self._test.damping):
            return None
        direction = krylov.step(krylov.minimise(-krylov.values[0]))
        direction *= math.copysign(max(1.0, norm(x)) / norm(direction), -dot(direction, self.point.grad))
        for shrink in range(SADDLE_PRODUCTS // 2):
            trial = self.oracle.evaluate(x + direction / 4**shrink)
            decrease = self._judge.decrease(trial, *self._judge.slopes(trial))
            if decrease > 10 * max(self._judge.noise, self._test.level):
                self.indefinite, self.memory.M = True, 0.0
                return Outcome(trial, Status.RUNNING, decrease, self._judge.noise)
        return None


def _in_range(M: float) -> float:
    return min(max(M, 1e-250), 1e250)
