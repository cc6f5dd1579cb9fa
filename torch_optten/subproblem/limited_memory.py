"""A limited-memory BFGS preconditioner, from pairs (s, y) with y near H s (Morales and Nocedal, 2000).

With the pairs as the rows of S and Y, each scaled to <s, y> = 1, and R the upper triangle of S Y^T,

    P^-1 = (I - S^T R^-T Y) H_0 (I - Y^T R^-1 S) + S^T R^-T R^-1 S.

That is the two-loop recursion in six matrix-vector products, and it is positive definite however R^-1 is rounded.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..protocol import Product, dot

FIRST_ROWS = 16  # fresh memory costs as much as several steps, so more is allocated only on demand


@dataclass
class Pairs:
    """The newest pair takes the place of the oldest, so these tensors are modified, and a state dict copies them."""

    steps: Tensor | None = None  # S
    changes: Tensor | None = None  # Y
    inverse: Tensor | None = None  # R^-1, with its rows and columns in the order of S
    added: int = 0  # pairs so far
    gamma: float = 1.0  # the multiple of the preconditioner below that serves as H_0

    def add_pair(self, s: Tensor, y: Tensor, capacity: int) -> bool:
        """False if the pair shows no positive curvature."""
        curvature = dot(s, y)
        if capacity < 1 or not torch.finfo(s.dtype).tiny < curvature < math.inf:
            return False
        if self.steps is None or len(self.steps) > capacity or len(self.steps) < min(self.added + 1, capacity):
            self._resize(s, capacity)
        assert self.steps is not None and self.changes is not None and self.inverse is not None
        row, unit = self.added % len(self.steps), curvature**-0.5
        torch.mul(s, unit, out=self.steps[row])
        torch.mul(y, unit, out=self.changes[row])
        self.added += 1
        used = min(self.added, len(self.steps))
        inverse = self.inverse[:used, :used]
        inverse[row], inverse[:, row] = 0, 0
        inverse[:, row] = inverse.mv(self.steps[:used].mv(self.changes[row])).neg_()
        inverse[row, row] = 1
        return True

    def since(self, count: int) -> list[tuple[Tensor, Tensor]]:
        """The pairs that were added after the first `count`, as far as they are kept. The oldest comes first."""
        if self.steps is None or self.changes is None:
            return []
        rows = [k % len(self.steps) for k in range(max(count, self.added - len(self.steps)), self.added)]
        return [(self.steps[row], self.changes[row]) for row in rows]

    def take(self, places: Tensor, known: Tensor) -> None:
        """Keep the coordinates at these places, with zeros where they are not `known`."""
        assert self.steps is not None and self.changes is not None
        places = places.expand(len(self.steps), -1)
        self.steps, self.changes = (rows.gather(1, places).mul_(known) for rows in (self.steps, self.changes))

    def forget_pairs(self) -> None:
        self.steps = self.changes = self.inverse = None
        self.added, self.gamma = 0, 1.0

    def solver(self, below: Product | None) -> Product:
        """v -> P^-1 v, until the next pair is added. None for `below` is the identity."""
        gamma = self.gamma
        if self.steps is None or self.changes is None or self.inverse is None:
            return below or torch.clone
        used = min(self.added, len(self.steps))
        S, Y, inverse = self.steps[:used], self.changes[:used], self.inverse[:used, :used]

        def solve(v: Tensor) -> Tensor:
            alpha = inverse.mv(S.mv(v))
            r = torch.addmv(v, Y.T, alpha, alpha=-1)
            r = r if below is None else below(r)
            return r.addmv_(S.T, inverse.T.mv(alpha.addmv_(Y, r, alpha=-gamma)), beta=gamma)

        return solve

    def _resize(self, like: Tensor, capacity: int) -> None:
        if self.steps is not None and not self.added <= len(self.steps) <= capacity:  # the budget has changed
            self.forget_pairs()
        rows, kept = min(capacity, max(FIRST_ROWS, self.added * 3 // 2)), self.added
        steps, changes, inverse = (
            like.new_zeros(rows, len(like)),
            like.new_zeros(rows, len(like)),
            like.new_zeros(rows, rows),
        )
        if self.steps is not None and self.changes is not None and self.inverse is not None:
            steps[:kept], changes[:kept], inverse[:kept, :kept] = self.steps, self.changes, self.inverse
        self.steps, self.changes, self.inverse = steps, changes, inverse
