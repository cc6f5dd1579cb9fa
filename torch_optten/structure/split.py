"""Splits a loss into a sum of terms, each a function of affine tensors.

The weight of each entry in the loss is passed down the tape through every affine operation. Where it meets any other
operation, a term begins: an atom if it has a closed form, and otherwise a piece of the tape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..capture.tape import Node, Slot, Tape
from ..matrices.dense import add_at
from .absolute import PRODUCTS, l1_weights
from .affine import AffineSlots
from .aten import PICKS, Spec, aten, is_entrywise
from .atoms import RESHAPES, Atom, Kind, Recogniser
from .families import Weight
from .rules import VIEWS, adds_constant, argument, is_affine

KEEP_SUM = {*RESHAPES, "t", "transpose", "permute", "cat", "stack", "sum", "flip", "roll", "_to_copy"}


@dataclass(eq=False)
class Top:
    """The operations above some affine tensors. Its term is the weighted sum of its roots."""

    roots: dict[int, Weight]
    nodes: list[Node] = field(default_factory=list)
    inputs: list[int] = field(default_factory=list)

    @property
    def is_entrywise(self) -> bool:
        return all(is_entrywise(node) or node.name in RESHAPES for node in self.nodes)


class Split:
    """The loss is  constant + <linear, x> + <ridge, x^2> / 2 + <l1, |x|> + the atoms + the tops."""

    def __init__(
        self, affine: AffineSlots, closed_forms: bool, take: Callable[["Split", dict[int, Weight]], None] | None = None
    ) -> None:
        """`take` may remove some of the tensors at which terms begin, and may lengthen x."""
        self._affine, self._tape, self.constant = affine, affine.tape, 0.0
        self.linear: Tensor | None = None
        self.l1: Tensor | None = None
        self._weights: dict[int, Weight] = {}
        for slot, weight in self._tape.roots:
            self._add(slot, weight)
        for node in reversed(list(self._tape.nodes)):
            if not all(slot in affine for slot in node.outputs):
                self._descend(node)
        roots = {slot: self._weights.pop(slot) for slot in sorted(self._weights) if slot not in affine}
        if take is not None:
            take(self, roots)
        self.ridge = torch.zeros_like(x := affine.x)
        self.atoms, self.tops = self._terms(roots, closed_forms)
        for node in reversed(self._tape.nodes):
            for slot in node.outputs:
                self._absorb(slot)
            self._descend(node)
        for slot, span in affine.spans.items():
            self._absorb(slot)
            if slot in self._weights:
                self.linear = torch.zeros_like(x) if self.linear is None else self.linear
                self.linear[span].view(self._tape.specs[slot].shape).add_(self._weights[slot])

    def add_linear(self, value: Slot | Tensor, weight: Weight) -> None:
        """Add the weighted sum of an affine tensor, or of a constant."""
        if isinstance(value, Tensor):
            self.constant += (value * weight).sum(dtype=torch.float64).item()
        else:
            self._add(value.index, weight)

    def _add(self, slot: int, weight: Weight) -> None:
        self._weights[slot] = self._weights[slot] + weight if slot in self._weights else weight

    def _descend(self, node: Node) -> None:
        """If the node is linear, hand the weights of its outputs to its inputs."""
        specs = self._tape.specs
        if self._weights.keys().isdisjoint(node.outputs):
            return
        if not all(specs[slot].dtype.is_floating_point and specs[slot].shape.numel() for slot in node.inputs):
            return
        if node.name == "mm" and len(node.inputs) == 2 and all(slot in self._affine for slot in node.inputs):
            return self._descend_bilinear(node)
        if not (is_affine(node) or (node.name in PICKS and len(node.inputs) == 1)):
            return
        weights = [self._weights.pop(slot, 0.0) for slot in node.outputs]
        factors = _uniform_factors(node, specs) if len(weights) == 1 and not isinstance(weights[0], Tensor) else None
        if factors is not None:
            for slot, factor in factors:
                self._add(slot, weights[0] * factor)
            return
        with torch.enable_grad():
            leaves = {slot: self._affine.zeros(slot).requires_grad_() for slot in node.inputs}
            pairs = [(out, w) for out, w in zip(node.run(leaves), weights, strict=True) if out.requires_grad]
            seeds = [w.to(out.dtype) if isinstance(w, Tensor) else torch.full_like(out, w) for out, w in pairs]
            slopes = torch.autograd.grad(
                [out for out, _ in pairs], list(leaves.values()), seeds, materialize_grads=True
            )
        for slot, slope in zip(leaves, slopes, strict=True):
            self._add(slot, slope.to_dense())
        if node.name not in PICKS and adds_constant(node):
            parts = [
                torch.where(seed == 0, 0.0, out.detach() * seed) for (out, _), seed in zip(pairs, seeds, strict=True)
            ]
            self.constant += sum(part.sum(dtype=torch.float64).item() for part in parts)

    def _descend_bilinear(self, node: Node) -> None:
        """<w, A B> is the sum of A * (w B^T), which is entrywise in two affine tensors."""
        tape, (a, b), weight = self._tape, node.args, self._weights.pop(node.outputs[0])
        weight = weight if isinstance(weight, Tensor) else self._affine.x.new_full(node.shape, weight)
        left, right = tape.specs[a.index], tape.specs[b.index]
        turned = tape.append(aten.t.default, (b,), Spec(torch.Size(right.shape[::-1]), right.dtype), node.source)
        weighted = tape.append(aten.mm.default, (weight.to(right.dtype), turned), left, node.source)
        self._add(tape.append(aten.mul.Tensor, (a, weighted), left, node.source).index, 1.0)
        for added in tape.nodes[-3:]:
            self._affine.add(added)

    def _terms(self, roots: dict[int, Weight], closed_forms: bool) -> tuple[dict[int, Atom], list[Top]]:
        """Roots that read one affine tensor entry by entry make one term, so that it is computed once."""
        recogniser, found, rest = Recogniser(self._affine), {}, []
        for slot, weight in roots.items():
            if (l1 := l1_weights(self._affine, slot, weight)) is not None:
                self.l1 = self.l1 if not bool(l1.any()) else l1 if self.l1 is None else self.l1 + l1
                continue
            if not (bool(weight.any()) if isinstance(weight, Tensor) else weight):  # a penalty that is switched off
                continue
            atom = recogniser.atom(slot, weight)
            if atom is not None and atom.kind is Kind.SQUARE and self._add_ridge(atom):
                continue
            if atom is not None and (closed_forms or atom.kind is Kind.SQUARE):
                found[slot] = atom
            else:
                rest.append(self._top({slot: weight}))
        tops = self._joined(rest)
        atoms: dict[int, Atom] = {}
        sharing: dict[int, list[int]] = {}
        for slot, atom in found.items():
            sharing.setdefault(self.base(atom.slot), []).append(slot)
        for base, slots in sharing.items():
            merged: Atom | None = found[slots[0]]
            for slot in slots[1:]:
                merged = merged and merged.plus(found[slot])
            shared = any(top.is_entrywise and list(map(self.base, top.inputs)) == [base] for top in tops)
            apart = [found[slot] for slot in slots if found[slot].dims]
            if merged is not None and (merged.dims or not shared):
                atoms[merged.slot] = merged
            elif len(apart) == 1 and len(slots) == 2 and len({found[slot].slot for slot in slots}) == 2:
                atoms.update({found[slot].slot: found[slot] for slot in slots})
            else:
                tops = self._joined(tops + [self._top({slot: roots[slot]}) for slot in slots])
        return atoms, tops

    def _add_ridge(self, atom: Atom) -> bool:
        """A weighted sum of squares of parameters is a diagonal, which costs nothing to evaluate."""
        if self._affine.has_ancestor(atom.slot, PRODUCTS):
            return False
        (source, index, coef), *others = self._affine.form(atom.slot).parts
        if source is not None or others or self._affine.offset(atom.slot) is not None:
            return False
        squares = torch.as_tensor(2 * atom.weight * coef * coef, dtype=self.ridge.dtype, device=index.device)
        add_at(self.ridge, index.reshape(-1), squares.expand(index.shape).reshape(-1))
        return True

    def _top(self, roots: dict[int, Weight]) -> Top:
        """The operations from the affine tensors to these roots. Entrywise affine ones join them if that leaves one
        input in the place of several.
        """
        whole = Tape(self._tape.nodes, [(slot, 1.0) for slot in roots])
        tape = whole.pruned(given=self._affine.slots)
        bases = set(map(self.base, tape.needs()))
        if len(bases) < len(tape.needs()):
            kept = {slot for slot in self._affine.slots if slot in bases or self.base(slot) not in bases}
            tape = whole.pruned(given=kept)
        return Top(roots, tape.nodes, sorted(tape.needs()))

    def _joined(self, tops: list[Top]) -> list[Top]:
        """Tops become one if they share an operation, or are entrywise in the same tensors."""
        groups: list[tuple[set[object], list[Top]]] = []
        for top in tops:
            keys: set[object] = {id(node) for node in top.nodes}
            keys |= {frozenset(map(self.base, top.inputs))} if top.is_entrywise else set()
            touched = [group for group in groups if not keys.isdisjoint(group[0])]
            groups = [group for group in groups if keys.isdisjoint(group[0])]
            groups.append((keys.union(*[group[0] for group in touched]), [t for g in touched for t in g[1]] + [top]))
        merged = [{slot: weight for top in group for slot, weight in top.roots.items()} for _, group in groups]
        return [
            group[0] if len(group) == 1 else self._top(roots) for (_, group), roots in zip(groups, merged, strict=True)
        ]

    def base(self, slot: int) -> int:
        """The slot from which this one follows entry by entry, by constant factors and shifts."""
        specs = self._tape.specs
        for _ in specs:
            node = self._affine.makers.get(slot)
            if slot not in self._affine or node is None or len(node.inputs) > 1 or not is_entrywise(node):
                break
            if specs[node.inputs[0]] != specs[slot]:
                break
            slot = node.inputs[0]
        return slot

    def _absorb(self, slot: int) -> None:
        """A linear term joins a term on the same tensor, where the two can cancel entry by entry."""
        if slot not in self._weights:
            return
        if slot in self.atoms and (atom := self.atoms[slot].plus_linear(self._weights[slot])) is not None:
            self.atoms[slot] = atom
            del self._weights[slot]
        elif (top := next((top for top in self.tops if slot in top.inputs), None)) is not None:
            top.roots[slot] = self._weights.pop(slot)


def _uniform_factors(node: Node, specs: list[Spec]) -> list[tuple[int, float]] | None:
    """If the sum of a node's entries is a combination of the sums of its inputs': each input, and its factor."""
    name, args = node.name, node.args
    copies = lambda item: node.shape.numel() / specs[item.index].shape.numel()
    if adds_constant(node) if node.name not in PICKS else True:
        return None
    if name in KEEP_SUM:
        return [(item.index, 1.0) for item in (args[0] if name in ("cat", "stack") else args[:1])]
    if name in ("mean", "neg", *VIEWS):
        return [(args[0].index, copies(args[0]) * (-1 if name == "neg" else 1))]
    if name in ("add", "sub"):
        signs = (1, argument(node, 2, "alpha", 1) * (1 if name == "add" else -1))
        return [
            (item.index, sign * copies(item)) for item, sign in zip(args, signs, strict=False) if type(item) is Slot
        ]
    if name in ("mul", "div"):
        item, factor = args if type(args[0]) is Slot else args[::-1]
        if (not isinstance(factor, Tensor) or factor.numel() == 1) and 0 < abs(factor := float(factor)) < math.inf:
            return [(item.index, copies(item) * (factor if name == "mul" else 1 / factor))]
    return None
