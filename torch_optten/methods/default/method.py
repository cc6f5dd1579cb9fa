"""The default method: Algorithm 4 with shortcuts. It is this project's extension; docs/method.md has the proof.

Each iteration takes a cubic Newton step, turns the progress into a larger beta, and falls back on
one step of Algorithm 4 only if beta is behind the paper's schedule.
"""

import contextlib
import math
from dataclasses import dataclass

from ...protocol import Oracle, OutOfEvaluations, Point, dot, norm
from .. import ahpe, schedule
from ..ahpe import AHPEState
from ..base import Iteration, Method, Status, point_at
from ..extragradient import MAX_INNER_ITERATIONS, Ending, tensor_extragradient
from ..no_minimum import SEPARATED
from ..rounding import LOSS_UNITS, lipschitz_ratio, loss_noise
from .shortcut import ShortcutMemory, take_shortcut
from .stop import UNSETTLED
from .trial import Outcome

MAX_PLANS = 30  # of one safeguard step; each failure at least doubles the estimate of L_p
SAFEGUARD_SHARE = 0.125  # of the shortcuts' gradients and products is set aside for the safeguard
FIRST_PRICE = 30.0  # what its first step is expected to take of them
INNER_CAP_ESTIMATED = 20  # Theorem 4 does not cover estimated constants, and a failed safeguard only costs credit


@dataclass
class DefaultMemory(ShortcutMemory):
    lipschitz: float = 0.0  # L-hat
    radius: float = 0.0  # R-hat
    stage: int = 0  # of the schedule, where it does not simply advance with the iterations
    credit: float = 0.0  # work that the safeguard may spend
    price: float = FIRST_PRICE  # of its latest step


class DefaultMethod(Method):
    memory: DefaultMemory

    def new_memory(self) -> DefaultMemory:
        return DefaultMemory()

    def iterate(self, oracle: Oracle) -> Iteration:
        memory, before = self.memory, oracle.work
        outcome = self._shortcut(oracle)
        memory.credit += SAFEGUARD_SHARE * (oracle.work - before)
        state = self._absorb(oracle, outcome)
        self._estimate(state, outcome)
        done = Iteration(state, "shortcut", outcome.status, outcome.reason, outcome.decrease, self.memory.M)
        settled = outcome.status is Status.CONVERGED or outcome.reason in (SEPARATED, UNSETTLED)
        if not self._rationed:
            memory.stage = self.sequence.k
        elif state.beta < self._schedule() and memory.credit < memory.price and outcome.status is not Status.STALLED:
            return self._with_tolerance(done._replace(schedule=self._schedule(behind=1)))
        if not settled and self.sequence.certified and oracle.consistent:
            before = oracle.work
            with contextlib.suppress(OutOfEvaluations):  # the shortcut stands, and beta catches up later
                done = self._safeguard(oracle, done)
            memory.credit -= oracle.work - before
            memory.price = oracle.work - before if done.inner_iterations else memory.price
        failed = self._rationed and done.inner_iterations > 0 and done.kind == "shortcut"
        done = done._replace(schedule=self._schedule(behind=failed))
        memory.stage += not failed
        return self._with_tolerance(done)

    @property
    def _rationed(self) -> bool:
        """With estimated constants, the schedule waits until the shortcuts have paid for the step that it needs."""
        return self.settings.lipschitz is None and self.settings.eta is None

    def _shortcut(self, oracle: Oracle) -> Outcome:
        """Step 1."""
        level = self.settings.tolerance_change or 0.0
        outcome = take_shortcut(oracle, self.state.x_f, self.memory, self.sequence, level)
        self.sequence.certified &= not outcome.indefinite and not outcome.point.edited
        return outcome

    def _absorb(self, oracle: Oracle, outcome: Outcome) -> AHPEState:
        """Step 2. Nothing is credited from a decrease that is rounding noise."""
        old, new = self.state, outcome.point
        if new is old.x_f:
            return old
        credit = max(old.x_f.loss - new.loss - outcome.noise, 0.0)
        if credit == old.beta == 0 or not self.sequence.certified or not oracle.consistent:
            return old._replace(x_f=new)
        state = AHPEState(old.x, new, old.beta, old.slack + old.beta * credit)
        ceiling = self._ceiling(oracle, new, credit)
        if state.beta == 0:  # with no slack yet, only the gradient at the old point is sure to raise beta
            state = ahpe.absorb(state, old.x_f, credit, ceiling)
        return ahpe.absorb(state, new, 0.0, ceiling - state.beta)

    def _ceiling(self, oracle: Oracle, point: Point, decrease: float) -> float:
        """The beta at which the bound on the gap would claim more than the loss can resolve."""
        noise = LOSS_UNITS * oracle.eps * (abs(point.loss) + decrease)
        distance = max(self.settings.radius or 0.0, norm(point.x - self.sequence.x0))
        return distance * distance / (2 * noise) if noise > 0 else math.inf

    def _estimate(self, state: AHPEState, outcome: Outcome) -> None:
        """L-hat and R-hat only grow, and stay below 2 L_p and R."""
        memory, sequence = self.memory, self.sequence
        if self.settings.lipschitz is None and self.settings.order == 2:  # a shortcut's ratio is of order 2
            memory.lipschitz = max(memory.lipschitz, outcome.ratio)
        if self.settings.radius is None and sequence.start_grad_norm > 0:
            fall = (sequence.start_loss - state.x_f.loss - outcome.noise) / sequence.start_grad_norm
            memory.radius = max(memory.radius, norm(state.x - sequence.x0) / 2, fall)

    def _constants(self) -> tuple[float, float]:
        """L_p and M, given or estimated."""
        lipschitz = max(self.settings.lipschitz or 0.0, self.memory.lipschitz)
        return lipschitz, max(self.settings.M or 0.0, lipschitz)

    def _schedule(self, behind: int = 0) -> float:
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
            if state.beta > 0 and state.beta >= self._ceiling(oracle, state.x_f, 0.0):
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

    def _with_tolerance(self, done: Iteration) -> Iteration:
        """A positive `tolerance_grad` below the default stop keeps the run going for as long as the gradient falls."""
        tolerance, old, new = self.settings.tolerance_grad, self.state.x_f, done.state.x_f
        if done.status is not Status.CONVERGED or not tolerance or new.grad_norm >= old.grad_norm / 2:
            return done
        return done._replace(status=Status.RUNNING, reason="") if new.grad.abs().max().item() > tolerance else done
