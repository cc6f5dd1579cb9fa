"""From a tape to an objective: finds the affine maps and the terms above them, and checks each map."""

import contextlib
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ..capture.parameters import Parameters
from ..capture.tape import Node, Slot, Tape
from ..protocol import norm, probe_vector
from .affine import AffineSlots, Refused
from .aten import AtenTape, aten, is_entrywise, to_aten
from .atoms import RESHAPES, arranged
from .commuting import selections_first
from .families import Family, stacked
from .maps import AffineMap, Found, LayOut, as_layer
from .objective import Objective
from .recorded import whole_tape
from .soft_families import PartialLikelihood
from .split import Split, Top
from .terms import FitTerm, TapeTerm, Term

MAX_REFUSALS = 16  # each costs one more pass over the tape
AGREEMENT = 1e-3  # between a map and its operations. A wrong rule errs by the map's own size, rounding by far less.


class Discovered(Objective):
    convolves = False  # some term runs a convolution as it was written, and so with the device's own rounding


def discover(
    tape: Tape, parameters: Parameters, x: Tensor, lay_out: LayOut, budget: float, join: bool, closed_forms: bool
) -> Discovered:
    """An affine tensor whose map is too large, or wrong, counts as any other operation. The rest keep theirs.

    With `join`, dense batches of one loss are copied into one term.
    """
    rewritten, refused = selections_first(to_aten(tape, parameters.split(x))), dict[int, str]()
    for _ in range(MAX_REFUSALS):
        copy = AtenTape(list(rewritten.nodes), rewritten.roots, list(rewritten.specs))
        affine = AffineSlots(copy, parameters, x, budget, set(refused))
        try:
            return Builder(affine, parameters, lay_out, refused).objective(Split(affine, closed_forms), join)
        except Refused as refusal:
            if refusal.slot in affine.spans:
                break
            maker = affine.makers[refusal.slot]
            like = [node for node in copy.nodes if (node.name, node.source) == (maker.name, maker.source)]
            refused |= {slot: refusal.reason for node in like for slot in node.outputs}  # as in a Python loop
    raise RuntimeError("too many of its affine maps cannot be built")


class Builder:
    def __init__(self, affine: AffineSlots, parameters: Parameters, lay_out: LayOut, refused: dict[int, str]) -> None:
        self._affine, self._parameters, self._lay_out, self._refused = affine, parameters, lay_out, refused
        self._x, self._probed = affine.x, dict[int, Tensor]()

    def objective(self, split: Split, join: bool) -> Discovered:
        terms: list[Term] = []
        layers: dict[Any, list[tuple[Found, Family, Tensor | None, str, str]]] = defaultdict(list)
        for position, (slot, atom) in enumerate(split.atoms.items()):
            whole = self._affine.form(slot)
            family, form, offset, rows, order = arranged(atom, whole, self._affine.offset(slot), self._x)
            found, where = as_layer(form, self._x), self._where(slot)
            if found is not None and found.block.outputs == rows:
                alike = (found.block, type(family), offset is None, len(family.target))
                joins = (
                    join
                    and found.X.layout is torch.strided
                    and found.gains is None
                    and type(family) is not PartialLikelihood
                )
                layers[alike if joins else position].append((found, family, offset, atom.kind.value, where))
            else:
                affine_map = AffineMap([form], offset, self._x, self._lay_out, rows)
                self._check(affine_map, [slot], order)
                terms.append(FitTerm(affine_map, family, f"{atom.kind.value} of {affine_map.description}{where}"))
        for group in layers.values():
            founds, families, offsets, names, places = zip(*group, strict=True)
            matrix = self._lay_out([found.X for found in founds], founds[0].block.outputs)
            layer = founds[0].layer(matrix, None if offsets[0] is None else torch.cat(offsets, 1))
            terms.append(
                FitTerm(layer, stacked(list(families), self._x.dtype), f"{names[0]} of {layer.description}{places[0]}")
            )
        terms += [self._term(top) for top in split.tops]
        found_terms = Discovered(terms, split.ridge, split.constant, split.linear, split.l1)
        found_terms.convolves = any(node.name.startswith("conv") for top in split.tops for node in top.nodes)
        return found_terms

    def _term(self, top: Top) -> Term:
        affine, specs = self._affine, self._affine.tape.specs
        weighted = AtenTape([], [], specs)
        for slot, weight in top.roots.items():
            if isinstance(weight, Tensor):
                slot, weight = weighted.append(aten.mul.Tensor, (Slot(slot), weight), specs[slot]).index, 1.0
            weighted.roots.append((slot, weight))
        if not all(slot in affine for slot in top.inputs):
            whole = Tape(affine.tape.nodes + weighted.nodes, weighted.roots).pruned()
            return whole_tape(whole, self._parameters, "a function of complex parameters, which is replayed as written")
        shapes = [tuple(specs[slot].shape) for slot in top.inputs]
        entrywise = top.is_entrywise and all(self._keeps_places(node) for node in top.nodes)
        entrywise &= len({specs[slot].shape.numel() for slot in top.inputs}) == 1
        if not entrywise and all(map(is_entrywise, top.nodes)):  # each copy that broadcasting makes is an input
            entrywise, common = True, torch.broadcast_shapes(*shapes)
            shapes = [tuple(common)] * len(shapes)
            roots = [specs[slot].shape for slot in top.roots]  # one that meets larger constants is larger than `common`
            shares = [shape.numel() / torch.broadcast_shapes(shape, common).numel() for shape in roots]
            weighted.roots = [(slot, w * share) for (slot, w), share in zip(weighted.roots, shares, strict=True)]
        forms = [affine.form(slot).expand(shape) for slot, shape in zip(top.inputs, shapes, strict=True)]
        offsets = [affine.offset(slot) for slot in top.inputs]
        offset = None
        if any(part is not None for part in offsets):
            filled = [self._x.new_zeros(()) if part is None else part for part in offsets]
            offset = torch.cat([part.expand(shape).reshape(-1) for part, shape in zip(filled, shapes, strict=True)])
        affine_map = AffineMap(forms, offset, self._x, self._lay_out)
        self._check(affine_map, top.inputs)
        description = f"{self._obstacle(top, entrywise)}, of {affine_map.description}"
        inputs = {slot: specs[slot].dtype for slot in top.inputs}
        term = TapeTerm(affine_map, Tape(top.nodes + weighted.nodes, weighted.roots), inputs, entrywise, description)
        if not (entrywise or term.is_network):
            with contextlib.suppress(RuntimeError):  # no second derivative: the engine's own products will say so
                term.find_blocks(self._x)
        return term

    def _keeps_places(self, node: Node) -> bool:
        """Whether tensors that meet in the node have their entries in the same order, or one alone is broadcast."""
        specs = self._affine.tape.specs
        return all(specs[slot].shape.numel() == node.shape.numel() for slot in node.inputs)

    def _check(self, affine_map: AffineMap, slots: list[int], order: list[int] | None = None) -> None:
        """Hold the map against the operations that it replaces, at a random point."""
        if affine_map.is_layer:
            return  # as cheap to check with the whole gradient, which every engine must reproduce
        probe = probe_vector(self._x, seed=0)
        for slot, found in zip(slots, affine_map.split(affine_map.apply(probe)), strict=True):
            value, offset = self._affine.value(slot, probe, self._probed), self._affine.offset(slot)
            change = value if offset is None else (value - offset).nan_to_num_(0.0, 0.0, 0.0)
            noise = 0.0 if offset is None else torch.finfo(value.dtype).eps * norm(offset.nan_to_num(0.0, 0.0, 0.0))
            error = norm((found - (change if order is None else change.permute(order))).contiguous())
            if not error <= AGREEMENT * norm(found.contiguous()) + noise / AGREEMENT:
                raise Refused(slot, "its map does not reproduce it")

    def _obstacle(self, top: Top, entrywise: bool) -> str:
        nodes = [node for node in top.nodes if node.outputs[0] not in self._affine and node.name not in RESHAPES]
        node = nodes[0] if entrywise else next((node for node in nodes if not is_entrywise(node)), nodes[0])
        what = f"`{node.name.strip('_()')}`{self._where(node.outputs[0])}"
        if node.outputs[0] in self._refused:
            return f"a function through {what}, which is affine, but {self._refused[node.outputs[0]]}"
        if entrywise:
            return f"an entrywise function with no closed form, from {what}"
        return f"a function that couples its entries, from {what}"

    def _where(self, slot: int) -> str:
        maker = self._affine.makers.get(slot)
        return f" at {maker.source}" if maker is not None and maker.source else ""
