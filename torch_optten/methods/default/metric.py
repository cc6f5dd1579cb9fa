"""The norm of a shortcut: which preconditioner it takes, and when a solve puts that in doubt."""

import math
import sys
from dataclasses import dataclass

from torch import Tensor

from ...protocol import Flat, Preconditioner, Product, norm
from ...subproblem.lanczos import Lanczos
from ...subproblem.limited_memory import Pairs
from ..accuracy import hidden_descent
from ..stopping import LEAST_ASSUMED
from .stop import MAX_IDLE, Doubts
from .trial import Origin, Trial

MISFIT = 1e3  # an eigenvalue that a preconditioner built from the curvature should never leave
USEFUL_PAIRS = 3  # a budget for fewer is better spent on the basis
SLOW_SOLVE = 40  # products after which a solve without a preconditioner makes the scaling suspect
ILL_POWER = 1 / 3  # a ratio of eigenvalues below this power of a rounding unit is ill-conditioned
WEAK = 1e-3  # an eigenvalue below this suggests that a direction which the preconditioner took for flat is not
PULLED_POWER = 0.4  # an error in them cannot explain a share of the gradient above this power of the damping
NEAR = 1e-2  # share of the loss that is left to gain, at most, near the minimum
FLAT_PRODUCTS = 32  # to find the true curvature of those directions
LEAST_EARLY = 1.5  # far from the minimum, a curvature below this power of a rounding unit may be rounding itself
FLATTER = 1e-4  # below this share of the curvature that the loss confirmed, a direction still counts as flat


@dataclass
class MetricMemory(Doubts, Pairs):
    settling: bool = False  # the run is near its end, where the verdict must not rest on the pairs
    products: int = 0  # of the latest solve
    scale: Tensor | None = None  # of the diagonal preconditioner, if one was needed
    scaling_wait: int = 0  # iterations until the scaling may be examined again
    ill_conditioned: bool = False  # a solve without a preconditioner was, which calls for probing
    weakest: float = math.inf  # the least ratio of eigenvalues that was seen under this scaling, if it was tiny


@dataclass
class Amended:
    """A preconditioner with what products have shown: pairs, or the true curvature of its flat directions."""

    solve: Product
    damping: float
    trusted: bool
    patience: int
    flat: Flat | None
    current: bool = False
    lifetime: int = sys.maxsize


class Metric:
    """The preconditioner of one shortcut. It comes from the loss's structure if it can, and else from products."""

    def __init__(self, origin: Origin, memory: MetricMemory) -> None:
        self._origin, self._memory, self._renewable = origin, memory, True
        taylor = origin.taylor
        self._own = taylor.preconditioner(memory.products, refresh=False)
        self._structured = self._own is not None
        if self._structured and (memory.careful or memory.jumped):
            self._own = taylor.preconditioner(0, refresh=True) or self._own
        memory.jumped = False
        if self._own is not None and self._own.current:
            memory.forget_pairs()
        if self._own is None and memory.probing:
            self._own = taylor.probed()
            self._renewable = self._own is None
        if self._own is None and memory.scale is not None:
            self._own = taylor.scaling(memory.scale)

    @property
    def learns(self) -> bool:
        """Whether the limited memory is in use."""
        memory, (oracle, point, *_) = self._memory, self._origin
        if memory.settling or memory.careful or memory.softness or memory.probing or not oracle.consistent:
            return False
        return oracle.max_pairs(point.x) >= USEFUL_PAIRS

    @property
    def lifetime(self) -> int:
        return sys.maxsize if self._own is None else self._own.lifetime

    @property
    def whole(self) -> bool:
        """Whether a new preconditioner would be the Hessian itself."""
        return self.lifetime < sys.maxsize

    @property
    def below(self) -> Product | None:
        return None if self._own is None else self._own.solve

    def preconditioner(self) -> Preconditioner | None:
        own, softness, taylor = self._own, self._memory.softness, self._origin.taylor
        if self.learns and self._memory.added:
            damping, patience = (1.0, sys.maxsize) if own is None else (own.damping, own.patience)
            return Amended(self._memory.solver(self.below), damping, False, patience, None)
        if own is None or own.flat is None or not softness:
            return own
        solve, (reduce, expand) = own.solve, own.flat
        limit = min(FLAT_PRODUCTS, taylor.max_products(1) // 2)
        krylov = Lanczos(lambda c: reduce(taylor.hvp(expand(c))), reduce(taylor.point.grad), limit)
        krylov.grow(lambda: False)
        root = krylov.inverse_root(FLATTER / softness, self._origin.oracle.eps * math.sqrt(self._origin.size))
        softened = lambda v: solve(v) + expand(root @ reduce(v) @ root)
        return Amended(softened, own.damping, own.trusted, own.patience, own.flat)

    def in_doubt(self, trial: Trial, final: bool) -> bool:
        """Whether the solve suggests a metric that no longer fits, or is about to end the run on an unproven one."""
        krylov, memory, eps = trial.krylov, self._memory, self._origin.oracle.eps
        if final and self.learns and (memory.added or not trial.test.read(krylov)[1]):
            return True
        if self._own is not None and (self._structured or memory.probing):
            return (final and not self._own.trusted) or krylov.h_norm > MISFIT or krylov.broken
        ill_conditioned = abs(krylov.values[0]) < eps**ILL_POWER * krylov.h_norm
        memory.ill_conditioned |= ill_conditioned
        if 0 < krylov.values[0] < math.sqrt(eps) / 2 * krylov.h_norm:
            memory.weakest = min(memory.weakest, krylov.values[0] / krylov.h_norm)
        if final:
            return True
        memory.scaling_wait -= 1
        return memory.scaling_wait <= 0 and (krylov.size >= SLOW_SOLVE or ill_conditioned)

    def soften(self, trial: Trial) -> bool:
        """If the solve met a weak direction among those taken for flat, note its curvature for the solves to come."""
        (oracle, point, taylor, *_), memory = self._origin, self._memory
        if not (self._pulled_along_flat(trial) if self.learns else trial.krylov.values[0] < WEAK):
            return False
        hidden = hidden_descent(oracle, taylor, self._own, point, self._origin.size)
        if hidden is None or hidden[1] < oracle.eps**LEAST_EARLY or hidden[1] * memory.softness > WEAK:
            return False
        if self.learns and hidden[1] > WEAK * self._assumed:
            return False
        memory.softness = max(memory.softness, 1 / hidden[1])
        return True

    @property
    def _assumed(self) -> float:
        """The curvature that the preconditioner gave to its flat directions."""
        return max(self._own.damping, LEAST_ASSUMED) if self._own is not None else 1.0

    def _pulled_along_flat(self, trial: Trial) -> bool:
        """With pairs, a solve is too short to meet a weak direction, but the gradient shows it."""
        far = trial.krylov.g_norm > math.sqrt(NEAR * self._origin.size)  # there, flat directions come and go
        if self._own is None or self._own.flat is None or far:
            return False
        least = self._own.damping**PULLED_POWER * self._assumed**0.5 * trial.krylov.g_norm
        return norm(self._own.flat.reduce(self._origin.point.grad)) > least

    def renew(self, settle: bool) -> bool:
        """Take a metric built at this point, once; with `settle`, without the pairs. False if nothing changes."""
        settles, self._memory.settling = settle and self.learns, settle or self._memory.settling
        if settles and self._own is None:
            self._memory.ill_conditioned |= self._memory.spread() * self._origin.oracle.eps**ILL_POWER > 1
        better, self._renewable = self._fitted() if self._renewable else None, False
        self._own = better or self._own
        if better is not None:
            self._memory.gamma = 1.0
            if better.current:
                self._memory.forget_pairs()
        return better is not None or settles

    def _fitted(self) -> Preconditioner | None:
        taylor, memory = self._origin.taylor, self._memory
        if self._structured:
            return taylor.preconditioner(0, refresh=True)
        suspect = memory.ill_conditioned or memory.careful
        scale = None if suspect else taylor.equilibrate(memory.scale)
        if (suspect or scale is not None) and (probed := taylor.probed()) is not None:
            memory.probing, memory.weakest = True, math.inf
            return probed
        memory.scaling_wait = MAX_IDLE
        if (scale := taylor.equilibrate(memory.scale) if suspect else scale) is None:
            return None
        memory.scale, memory.weakest = scale, math.inf
        return taylor.scaling(scale)
