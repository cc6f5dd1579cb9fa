"""The one boundary between a method and a problem: flat real vectors in, derivatives out."""

from __future__ import annotations

import contextlib
import enum
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

Product = Callable[[Tensor], Tensor]


class OutOfEvaluations(Exception):
    """`max_eval` leaves no closure call for this request."""


class Level(enum.IntEnum):
    """The engines, fastest first. Each asks less of the closure than the one before."""

    LINEAR = 0
    REPLAY = 1
    AUTOGRAD = 2
    STREAMING = 3
    FINITE_DIFFERENCES = 4

    @property
    def label(self) -> str:
        return self.name.lower()


class EngineFailure(Exception):
    """The engine cannot serve this closure. `level` is the first that might."""

    def __init__(self, level: Level, reason: str, consistent: bool = True) -> None:
        super().__init__(reason)
        self.level, self.reason, self.consistent = level, reason, consistent


@contextlib.contextmanager
def failing_to(level: Level, what: str) -> Iterator[None]:
    """Errors of torch inside our own differentiation are the engine's, never the user's."""
    try:
        yield
    except EngineFailure:
        raise
    except Exception as error:
        raise EngineFailure(level, f"{what}: {(str(error) or type(error).__name__).splitlines()[0]}") from error


class Phase(enum.Enum):
    CLOSURE = "running the closure"
    STRUCTURE = "finding the structure"
    GRADIENTS = "losses and gradients"
    PRODUCTS = "Hessian-vector products"
    PRECONDITIONER = "building preconditioners"
    METHOD = "solving and testing the steps"


class Profile:
    """Where the seconds and the products went, for reports only. `with profile(phase)` pauses the enclosing phase."""

    def __init__(self) -> None:
        self.seconds: dict[Phase | None, float] = defaultdict(float)
        self.products: dict[str, int] = defaultdict(int)
        self._stack: list[Phase | None] = [None]
        self._since = 0.0

    def __call__(self, phase: Phase | None) -> Profile:
        self._switch()
        self._stack.append(phase)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._switch()
        self._stack.pop()

    def _switch(self) -> None:
        now = time.perf_counter()
        if self._stack[-1] is not None:
            self.seconds[self._stack[-1]] += now - self._since
        self._since = now


@dataclass
class Counts:
    """Running totals of work."""

    oracle_calls: int = 0
    hvps: int = 0
    evaluations: int = 0
    closure_calls: int = 0
    profile: Profile = field(default_factory=Profile)

    def totals(self) -> dict[str, Any]:
        return {name: count for name, count in vars(self).items() if name != "profile"}


def norm(v: Tensor) -> float:
    """The Euclidean norm, also where its square would overflow or underflow.

    torch's own norm of a long float32 vector has only four digits; a dot product has more, and is faster.
    """
    v = v if v.dim() == 1 else v.flatten()
    square = dot(v, v)
    if 1e-28 < square < 1e30:
        return math.sqrt(square)
    largest = v.abs().max().item()
    return largest * math.sqrt(dot(v / largest, v / largest)) if 0 < largest < math.inf else largest


def dot(u: Tensor, v: Tensor) -> float:
    return torch.dot(u, v).item()


def probe_vector(like: Tensor, seed: int) -> Tensor:
    """A standard normal vector that is the same on every rank and leaves the user's random state alone."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


@dataclass(slots=True, eq=False)
class Point:
    """The loss and gradient at x. No tensor in it is ever modified."""

    x: Tensor
    loss: float
    grad: Tensor
    grad_norm: float
    memo: Any = None  # what the engine keeps for second derivatives here
    edited: bool = False  # the closure moved the parameters, so x is not the point asked for

    @classmethod
    def at(cls, x: Tensor, loss: float, grad: Tensor, memo: Any = None, edited: bool = False) -> Point:
        return cls(x, loss, grad, norm(grad), memo, edited)

    @classmethod
    def undefined(cls, x: Tensor) -> Point:
        return cls(x, math.nan, torch.zeros_like(x), math.nan)

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.grad_norm)


class Polynomial(NamedTuple):
    """The Taylor polynomial of order p about z, seen from z + s."""

    terms: list[Tensor]  # D^i f(z)[s]^(i-1) for i = 2, ..., p
    hvp: Product  # its Hessian at z + s


class Flat(NamedTuple):
    """A basis N of the directions in which a preconditioner saw no curvature, and assumed some."""

    reduce: Product  # v -> N^T v
    expand: Product  # c -> N c


class Preconditioner(Protocol):
    damping: float  # P is at least this times its diagonal, so it magnifies rounding by at most the inverse
    trusted: bool  # built from the objective's own curvature, so no coordinate is badly scaled under it
    current: bool  # it is the whole Hessian at this very point, so older pairs have nothing to add
    lifetime: int  # steps after which a new one would have paid, if that is the whole Hessian; else very many
    patience: int  # products after which a better preconditioner would have paid for itself
    flat: Flat | None

    def solve(self, v: Tensor) -> Tensor:
        """P^-1 v."""


class Taylor(Protocol):
    """One oracle call: the derivatives at one point, as products."""

    point: Point
    accuracy: float  # relative error of a product

    def hvp(self, v: Tensor) -> Tensor: ...

    def polynomial(self, s: Tensor, order: int) -> Polynomial: ...

    def preconditioner(self, products: int, refresh: bool) -> Preconditioner | None:
        """`products` is what the previous solve took. `refresh` demands one built at this point."""

    def scaling(self, scale: Tensor) -> Preconditioner:
        """P^-1 = diag(scale)^2."""

    def equilibrate(self, scale: Tensor | None) -> Tensor | None:
        """A scale under which the rows of H have like norms, or None if `scale` is good enough."""

    def probed(self) -> Preconditioner | None:
        """The whole Hessian as a preconditioner, if there are so few parameters that products can give it."""

    def term_sizes(self, probe: int, typical: float) -> Tensor | None:
        """An estimate of the size of the terms in each entry of the gradient, or None if they are not known.

        Each `probe` gives another, which may be far too small by chance. No parameter counts as less than `typical`.
        """

    def is_convex(self) -> bool:
        """Whether the structure of the loss shows that no curvature is negative here. False means unknown."""

    def max_products(self, vectors_each: int) -> int:
        """How many Lanczos steps the budgets of memory and closure calls allow."""


class Oracle(Protocol):
    eps: float  # rounding unit of the problem
    accuracy: float  # the coarsest rounding in a gradient, which is coarser under autocast or TF32
    consistent: bool  # the gradient is the loss's own
    convex: bool  # known to be convex and smooth; False means unknown

    @property
    def work(self) -> int:
        """Gradients and products so far."""

    def max_pairs(self, x: Tensor) -> int:
        """How many pairs of vectors a limited memory may keep."""

    def evaluate(self, x: Tensor) -> Point: ...

    def expand(self, point: Point) -> Taylor: ...

    def penalty_gradient(self, x: Tensor) -> Tensor:
        """The gradient of as much of an L2 penalty as the loss is known to have."""
