"""The one boundary between a method and a problem: flat real vectors in, derivatives out."""

from __future__ import annotations

import contextlib
import enum
import math
import sys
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
    largest = v.abs().max().item() if len(v) else 0.0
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
    """The directions in which a preconditioner saw no curvature, and assumed some. N is a basis of most of them."""

    reduce: Product  # v -> N^T v
    expand: Product  # c -> N c
    coordinates: Product  # N c -> c. The basis is orthonormal under the Hessian's diagonal.
    part: Product  # v -> its projection on them all
    any: bool  # whether there are others than a softmax's shift


class Preconditioner(NamedTuple):
    solve: Product | None = None  # v -> P^-1 v. None is the identity.
    damping: float = 1.0  # P is at least this times its diagonal, so it magnifies rounding by at most the inverse
    flat: Flat | None = None
    trusted: bool = False  # it is built from the loss's true curvature, so no direction is badly scaled under it
    whole: bool = False  # it is the whole Hessian, at this point or an earlier one
    current: bool = False  # it is rich, and from this very point, so older pairs would only mislead
    lifetime: int = sys.maxsize  # steps after which a better one would have paid for itself
    diagonal: Tensor | None = None  # of the Hessian, roughly


class Outputs(Protocol):
    """The affine maps z = A x + c that the loss is a function of, and its penalty."""

    closed_form: bool  # each function of them is a known convex one

    @property
    def ridge(self) -> Tensor:
        """The curvature of the loss's L2 penalty in each coordinate."""

    def move(self, point: Point, s: Tensor) -> float:
        """The most that the step s moves an output, relative to its unit plus its size."""

    def recedes(self, point: Point, d: Tensor, tolerance: float) -> bool:
        """Whether no row's loss ever rises along d, if they have closed forms. `tolerance` is the error of d."""


class Taylor(Protocol):
    """One oracle call: the derivatives at one point, as products."""

    point: Point
    accuracy: float  # relative error of a product

    def hvp(self, v: Tensor) -> Tensor: ...

    def polynomial(self, s: Tensor, order: int) -> Polynomial: ...

    def preconditioner(self, work: int) -> Preconditioner:
        """For a step. `work` counts the gradients and products that were made with the previous one."""

    def sure_preconditioner(self, work: int = 0) -> Preconditioner:
        """For a verdict: it fits this point, however the run came here."""

    def is_convex(self) -> bool:
        """Whether the structure of the loss shows that no curvature is negative here. False means unknown."""

    def max_products(self, vectors_each: int) -> int:
        """How many Lanczos steps the budgets of memory and closure calls allow."""


class Oracle(Protocol):
    eps: float  # rounding unit of the problem
    accuracy: float  # the coarsest rounding in a gradient, which is coarser under autocast or TF32
    consistent: bool  # the gradient is the loss's own
    convex: bool  # known to be convex and smooth; False means unknown
    kinked: bool  # some of its operations have kinks

    @property
    def outputs(self) -> Outputs | None:
        """None if the loss's structure is not known."""

    @property
    def work(self) -> int:
        """Gradients and products so far."""

    def max_pairs(self, x: Tensor) -> int:
        """How many pairs of vectors a limited memory may keep."""

    def evaluate(self, x: Tensor) -> Point: ...

    def expand(self, point: Point) -> Taylor: ...

    def slopes(self, start: Point, end: Point) -> tuple[float, float]:
        """The change of the loss between the points, if its smooth part kept its slope at the one, and at the other."""

    def inside(self, x: Tensor) -> Tensor:
        """The nearest point within the bounds."""

    def unpenalised(self, d: Tensor) -> Tensor:
        """d without the coordinates that have an L1 penalty."""

    def is_open(self, d: Tensor) -> bool:
        """Whether no bound or kink ever stops a move along d."""
