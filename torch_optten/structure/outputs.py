"""What a step does to the outputs z = A x + c that a loss is a function of. The verdict measures steps by that.

It is blind to the scales, offsets and redundancy of the columns, and every row counts alike, so that a small group is
not hidden by a large one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..protocol import Point, dot, probe_vector
from ..ranks import Ranks
from .families import Squared
from .objective import Objective, Source
from .terms import FitTerm, MapTerm

LEAST_REACH = 0.5  # a Newton step that moves no output so far shows that a minimum exists: see docs/method.md
# The errors that a faster product may leave in an output: for its size or its curvature's drift, and for its move.
COARSE, FINE = 1e-2, 1e-9
Measure = Callable[[MapTerm, Tensor], float]  # of one term, at x


@dataclass
class StructureOutputs:
    source: Source
    ranks: Ranks
    closed_form: bool
    like: Point  # any point, since the penalty is the same at all
    _sizes: WeakKeyDictionary[MapTerm, tuple[Tensor, Tensor]] = field(default_factory=WeakKeyDictionary)  # at an x

    @cached_property
    def _penalties(self) -> Tensor:
        def local() -> Tensor:
            total = self.like.x.new_zeros(2, len(self.like.x))

            def visit(objective: Objective, _: Point) -> None:
                total[0] += objective.ridge
                total[1] += 0.0 if objective.linear is None else objective.linear

            self.source(self.like, visit)
            return total.view(-1)

        return self.ranks.mean(local, 2 * len(self.like.x), self.like.x.device).view(2, -1)

    @property
    def ridge(self) -> Tensor:
        return self._penalties[0]

    def move(self, point: Point, s: Tensor) -> float:
        def measure(term: MapTerm, x: Tensor) -> float:
            if term not in self._sizes or self._sizes[term][0] is not x:
                plain = term.layer.offset is None
                z = term.layer.apply_within(x, COARSE * _least_unit(term)) if plain else term.layer.at(x)
                z = _centred(term, z).abs_()
                self._sizes[term] = x, z.add_(term.family.unit(z) if isinstance(term, FitTerm) else 1 + z.mean().item())
            change = term.layer.apply_within(s, FINE * _least_unit(term))
            return _largest(term, _centred(term, change).abs_().div_(self._sizes[term][1]))

        return self._over_terms(point, measure)

    def drift(self, point: Point, s: Tensor) -> float:
        """The logarithm of the most that a row's curvature can change over the step s, roughly."""

        def measure(term: MapTerm, _: Tensor) -> float:
            if not isinstance(term, FitTerm):
                return torch.inf
            return (
                0.0 if isinstance(term.family, Squared) else _largest(term, term.layer.apply_within(s, COARSE).abs_())
            )

        return self._over_terms(point, measure)

    def recedes(self, point: Point, d: Tensor, tolerance: float) -> bool:
        """A row may seem to rise by the error of d: a small share of its output's terms, and of the largest change."""

        def measure(term: MapTerm, _: Tensor) -> float:
            assert isinstance(term, FitTerm)
            change = term.layer.apply(d)
            first, second = (term.layer.apply(d * probe_vector(d, seed)).abs_() for seed in range(2))
            terms = first + second if term.family.elementwise else (first + second).amax(0, keepdim=True)
            allowed = terms.clamp_(max=min(1.0, _largest(term, change.abs())))
            return _largest(term, term.family.rise(change) - tolerance * allowed)

        def reach(term: MapTerm, _: Tensor) -> float:
            assert isinstance(term, FitTerm)
            change, dim = term.layer.apply(d), term.family.shift_dim
            return _largest(term, change.abs_() if dim is None else change.sub_(change.amin(dim, keepdim=True)))

        ridge, linear = self._penalties
        if bool((ridge * d).any()) or dot(linear, d) > 0 or self._over_terms(point, reach) < LEAST_REACH:
            return False
        return self._over_terms(point, measure) <= 0

    def _over_terms(self, point: Point, measure: Measure) -> float:
        """The largest value over all terms, batches and ranks."""
        values = [0.0]

        def visit(objective: Objective, there: Point) -> None:
            values.extend(measure(term, there.x) for term in objective.map_terms)

        self.ranks.together(lambda: self.source(point, visit), point.x.device)
        return max(value for (value,) in self.ranks.gather([max(values)], point.x.device))


def _least_unit(term: MapTerm) -> float:
    """Zero if the unit follows from the data."""
    return float(isinstance(term, FitTerm) and not isinstance(term.family, Squared))


def _centred(term: MapTerm, z: Tensor) -> Tensor:
    """Without a shift that the loss ignores."""
    dim = term.family.shift_dim if isinstance(term, FitTerm) else None
    return z if dim is None else z.sub_(z.mean(dim, keepdim=True))


def _largest(term: MapTerm, values: Tensor) -> float:
    """Over the rows that have a weight. It is infinite if one is not a number."""
    weight = term.family.weight if isinstance(term, FitTerm) else 1.0
    values = values.masked_fill(weight == 0, 0.0) if isinstance(weight, Tensor) else values
    return values.max().nan_to_num(torch.inf).item() if values.numel() else 0.0
