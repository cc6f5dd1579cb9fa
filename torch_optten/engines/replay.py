"""The two engines that never call the closure: the loss as a sum of terms, built from a tape."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..capture.parameters import Parameters
from ..capture.tape import Tape
from ..matrices.matrix import Matrix
from ..structure.affine import Affine, find_affine
from ..structure.families import Family, stacked
from ..structure.layer import Layer
from ..structure.objective import Objective
from ..structure.split import Split
from ..structure.terms import Feed, FitTerm, TapeTerm, Term

LayOut = Callable[[list[Tensor], int], Matrix]  # (matrices to stack, number of outputs)


def replay_engine(tape: Tape, parameters: Parameters) -> Objective:
    no_ridge = torch.zeros(1, dtype=parameters.dtype, device=parameters.device).expand(parameters.size)
    return Objective([TapeTerm(tape, [], parameters)] if tape.roots else [], no_ridge)


def linear_engine(tape: Tape, parameters: Parameters, x: Tensor, lay_out: LayOut, join: bool = True) -> Objective:
    """Run every product of a constant matrix and a parameter on the best layout. The loss on top is arbitrary."""
    known = find_affine(tape, parameters, x)
    layers = {slot: found for slot, found in known.items() if isinstance(found, Affine)}
    split = Split(tape, known, parameters)
    terms = _fit_terms(split.fits, lay_out, x.dtype, join)

    above = set(layers)  # slots that depend on a layer
    for node in tape.nodes:
        if above.intersection(node.inputs):
            above.update(node.outputs)
    for on_layers in (True, False):  # apart, so that a penalty does not seem coupled to the data
        roots = [root for root in split.rest if (root[0] in above) == on_layers]
        if roots:
            piece = Tape(tape.nodes, roots).pruned(given=layers)
            feeds = [_feed(slot, layers[slot], lay_out) for slot in sorted(piece.needs() & layers.keys())]
            terms.append(TapeTerm(piece, feeds, parameters))
    return Objective(terms, split.ridge, split.constant)


def _feed(slot: int, found: Affine, lay_out: LayOut) -> Feed:
    layer = Layer(found.block, lay_out([found.X], found.block.outputs), found.offset)
    return Feed(slot, layer, found.shape, found.rows_first)


def _fit_terms(fits: list[tuple[Affine, Family]], lay_out: LayOut, dtype: torch.dtype, join: bool) -> list[Term]:
    """With `join`, dense batches of one loss are copied into one term."""
    groups: dict[Any, list[tuple[Affine, Family]]] = defaultdict(list)
    for position, (found, family) in enumerate(reversed(fits)):
        alike = (found.block, type(family), found.offset is None)
        groups[alike if join and found.X.layout is torch.strided else position].append((found, family))
    terms: list[Term] = []
    for group in groups.values():
        block, offsets = group[0][0].block, [found.offset for found, _ in group if found.offset is not None]
        matrix = lay_out([found.X for found, _ in group], block.outputs)
        layer = Layer(block, matrix, torch.cat(offsets, 1) if offsets else None)
        terms.append(FitTerm(layer, stacked([family for _, family in group], dtype)))
    return terms
