"""The default method: Algorithm 4 with shortcuts. It is this project's extension; docs/method.md has the proof.

Each iteration takes a cubic Newton step, turns the progress into a larger beta, and falls back on
one step of Algorithm 4 only if beta is behind the paper's schedule.
"""

import contextlib
import math
from dataclasses import dataclass

from ...protocol import Oracle, OutOfEvaluations, Point, dot, norm
from ..base import Iteration, Method, Status, point_at
from ..certificate import absorbed, ceiling
from ..ending import Outcome
from ..paper import ahpe, schedule
from ..paper.ahpe import AHPEState
from ..paper.extragradient import MAX_INNER_ITERATIONS, Ending, tensor_extragradient
from ..rounding import lipschitz_ratio, loss_noise
from ..verdict.finding import Finding
from .shortcut import ShortcutState, take_shortcut

MAX_PLANS = 30  # of one safeguard step; each failure at least doubles the estimate of L_p
SAFEGUARD_SHARE = 0.125  # of the shortcuts' gradients and products is set aside for the safeguard
FIRST_PRICE = 30.0  # what its first step is expected to take of them
INNER_CAP_ESTIMATED = 20  # Theorem 4 does not cover estimated constants, and a failed safeguard only costs credit


@dataclass
class SafeguardState:
    lipschitz: float = 0.0  # L-hat
    radius: float = 0.0  # R-hat
    stage: int = 0  # of the schedule, where it does not simply advance with the iterations
    credit: float = 0.0  # work that the safeguard may spend
    price: float = FIRST_PRICE  # of its latest step


class DefaultMethod(Method):
    memory: SafeguardState
    learnt: ShortcutState
    kind_of_memory, kind_of_learnt = SafeguardState, ShortcutState

    def iterate(self, oracle: Oracle) -> Iteration:
        memory, before = self.memory, oracle.work
        outcome = self._shortcut(oracle)  # step 1
        memory.credit += SAFEGUARD_SHARE * (oracle.work - before)
        state = self._absorb(oracle, outcome)  # step 2
        self._estimate(oracle, state, outcome)
        done = Iteration(state, "shortcut", outcome.status, outcome.reason, outcome.decrease, self.learnt.model.M)
        if not self._rationed:
            memory.stage = self.sequence.k
        waits = self._rationed and state.beta < self._schedule() and memory.credit < memory.price
        final = outcome.finding not in (None, Finding.NOT_YET, Finding.KINK)
        if not (waits or final) and self.sequence.certified and oracle.consistent:
            done = self._paid_safeguard(oracle, done)  # step 3
        behind = self._rationed and done.state.beta < self._schedule() and done.kind == "shortcut"
        done = done._replace(schedule=self._schedule(behind))
        if not behind:
            memory.stage += 1
        return self.with_tolerance(done)

    @property
    def _rationed(self) -> bool:
        """With estimated constants, the schedule waits until the shortcuts have paid for the step that it needs."""
        return self.settings.lipschitz is None and self.settings.eta is None

    def _shortcut(self, oracle: Oracle) -> Outcome:
        tolerance = self.settings.tolerance_change
        outcome = take_shortcut(oracle, self.state.x_f, self.learnt, self.sequence, tolerance)
        self.sequence.certified &= not outcome.indefinite and not outcome.point.edited
        return outcome

    def _absorb(self, oracle: Oracle, outcome: Outcome) -> AHPEState:
        return absorbed(self, oracle, outcome.point)

    def _paid_safeguard(self, oracle: Oracle, done: Iteration) -> Iteration:
        """If `max_eval` cuts it short, the shortcut stands, and beta catches up later."""
        memory, before = self.memory, oracle.work
        with contextlib.suppress(OutOfEvaluations):
            done = self._safeguard(oracle, done)
        memory.credit -= oracle.work - before
        memory.price = oracle.work - before if done.inner_iterations else memory.price
        return done

    def _estimate(self, oracle: Oracle, state: AHPEState, outcome: Outcome) -> None:
        """L-hat and R-hat only grow, and stay below 2 L_p and R."""
        memory, sequence = self.memory, self.sequence
        if self.settings.lipschitz is None and self.settings.order == 2:  # a shortcut's ratio is of order 2
            memory.lipschitz = max(memory.lipschitz, outcome.ratio)
        if self.settings.radius is None and sequence.start_grad_norm > 0:
            fall = (
                sequence.start_loss - state.x_f.loss - loss_noise(oracle, self.state.x_f)
            ) / sequence.start_grad_norm
            memory.radius = max(memory.radius, norm(state.x - sequence.x0) / 2, fall)

    def _constants(self) -> tuple[float, float]:
        """L_p and M, given or estimated."""
        lipschitz = max(self.settings.lipschitz or 0.0, self.memory.lipschitz)
        return lipschitz, max(self.settings.M or 0.0, lipschitz)

    def _schedule(self, behind: bool = False) -> float:
        """B_k, or 0 while the constants for it are unknown."""
        given, (lipschitz, M) = self.settings, self._constants()
        eta, radius = given.eta, given.radius or self.memory.radius
        if eta is None:
            if lipschitz == 0 or radius == 0:
                return 0.0
            eta = schedule.optimal_eta(given.order, lipschitz, radius, M, given.sigma)
        return schedule.scheduled_beta(eta, given.order, self.memory.stage - behind)

    def _safeguard(self, oracle: Oracle, done: Iteration) -> Iteration:
        """Step 3: if beta is behind the schedule, one step of Algorithm 4 brings it level."""
        given, state, memory = self.settings, done.state, self.memory
        estimated = given.lipschitz is None
        unseen = memory.lipschitz == 0 and given.order > 2
        if estimated and (unseen or state.beta < self._schedule()):
            self._probe(oracle, state.x_f, norm(state.x_f.x - self.state.x_f.x))
        inner_iterations, cap = 0, INNER_CAP_ESTIMATED if estimated and given.eta is None else MAX_INNER_ITERATIONS
        for _ in range(MAX_PLANS):
            target, (lipschitz, M) = self._schedule(), self._constants()
            if not state.beta < target < math.inf or M == 0:
                break
            if state.beta > 0 and state.beta >= ceiling(self, oracle, state.x_f, 0.0):
                break
            problem = ahpe.plan(state, target - state.beta)
            inner = tensor_extragradient(
                oracle,
                problem,
                point_at(oracle, state, problem.x_g),
                given.order,
                M,
                given.sigma,
                estimate=lipschitz if estimated else None,
                cap=min(cap, MAX_INNER_ITERATIONS - inner_iterations),
            )
            inner_iterations += inner.iterations
            if inner.indefinite:
                self.sequence.certified = False
                break
            if inner.ending is Ending.SOLVED:
                return self._caught_up(oracle, done, ahpe.advance(state, problem, inner.point), inner_iterations)
            if inner.ending not in (Ending.NOT_FINITE, Ending.LARGER_L):
                break
            memory.lipschitz = max(inner.lipschitz, 2 * lipschitz)
        return done._replace(inner_iterations=inner_iterations)

    def _caught_up(self, oracle: Oracle, done: Iteration, state: AHPEState, inner_iterations: int) -> Iteration:
        """x_f is the better of the old point and the new. The gain is not slack: Theorem 4's proof spends it."""
        old = done.state.x_f
        gain = old.loss - state.x_f.loss
        if gain <= 0:
            state = state._replace(x_f=old)
        if gain > loss_noise(oracle, old) or self.settings.lipschitz is not None:
            done = done._replace(status=Status.RUNNING, reason="")
        decrease = (done.decrease or 0.0) + max(gain, 0.0)
        return done._replace(state=state, kind="safeguard", decrease=decrease, inner_iterations=inner_iterations)

    def _probe(self, oracle: Oracle, point: Point, longest: float) -> None:
        """Update L-hat from a Cauchy step. Newton's steps follow flat directions, so they understate L_p."""
        if point.grad_norm == 0 or longest == 0:
            return
        order, taylor, direction = self.settings.order, oracle.expand(point), point.grad / -point.grad_norm
        image = taylor.hvp(direction)
        curvature = dot(image, direction)
        length = min(longest, point.grad_norm / curvature) if curvature > 0 else longest
        s = length * direction
        terms = [length * image] if order == 2 else taylor.polynomial(s, order).terms
        predicted = sum((term / math.factorial(i) for i, term in enumerate(terms, start=1)), point.grad)
        trial = oracle.evaluate(point.x + s)
        if trial.finite and not trial.edited:
            ratio = lipschitz_ratio(taylor, trial, s, predicted, order, norm(image))
            self.memory.lipschitz = max(self.memory.lipschitz, ratio)
