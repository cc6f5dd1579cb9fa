"""What the builder needs to know of a loss, summed over its batches and ranks."""

import zlib

from ..capture.parameters import Parameters
from ..matrices import cost
from ..ranks import Ranks
from ..structure.objective import Objective
from ..structure.terms import FitTerm, TapeTerm
from .assembly import ALWAYS_DENSE, Assembly
from .blocks import LayerBlocks
from .design import has_short_rows

CLOSURE_COST = 8.0  # a product through the closure, relative to one through the structure


class Summary:
    def __init__(self, budget: float) -> None:
        self.blocks, self.assembly = LayerBlocks(), Assembly(budget)
        self.product_cost = cost.CALLS
        self.closed_form = True
        self.usable = True  # the structure says enough about the Hessian. It does not in a network.
        self.separable = True  # the layers' dense blocks and the diagonal hold the Hessian, and suit it
        self.exact = True  # no term's curvature is only an average, or a bound
        self._structured, self._count = False, 0

    def add(self, objective: Objective, through_closure: bool) -> None:
        terms = objective.map_terms
        self._count += 1
        self._structured |= objective.has_structure
        self.closed_form &= all(isinstance(term, FitTerm) for term in objective.terms)
        self.exact &= all(term.block_size is not None for term in terms)
        self.usable &= len(terms) == len(objective.terms)
        self.usable &= not any(isinstance(term, TapeTerm) and term.is_network for term in terms)
        self.product_cost += sum(term.product_cost() for term in terms) * (CLOSURE_COST if through_closure else 1)
        self.blocks.product_cost = self.product_cost
        self.blocks.add(objective)
        self.separable &= all(term.is_separable for term in terms) and not self.blocks.overlapping
        if len(terms) > 1:  # alone, a sparse matrix is a table of features, whose factor would fill in
            wide = [layer.matrix for term in terms for layer in term.layer.layers if layer.matrix.d > ALWAYS_DENSE]
            self.separable &= not any(map(has_short_rows, wide))
        self.assembly.exact &= all(term.block_size is not None for term in terms)
        self.assembly.size, self.assembly.dense_only = len(objective.ridge), self._count > 1
        if self.usable and not self.separable:
            self.assembly.add(objective)

    def agreed(self, ranks: Ranks, parameters: Parameters) -> "Summary | None":
        """The summary of all ranks, or None if they do not share a usable one."""
        blocks, assembly = self.blocks, self.assembly
        blocks.rows = dict(sorted(blocks.rows.items(), key=lambda item: repr(item[0])))
        signature = zlib.crc32(repr([(block, blocks.softmax[block]) for block in blocks.rows]).encode())
        mine = [self.usable and self._structured, signature, self.product_cost, sum(blocks.rows.values())]
        table = ranks.gather(
            [*mine, self.separable, assembly.cost, assembly.exact, self.exact, self.closed_form], parameters.device
        )
        usable, signatures, costs, totals, separable, assembly_costs, exact, known, closed = zip(*table, strict=True)
        if not all(usable) or len(set(signatures)) > 1:
            return None
        if ranks.size > 1:
            blocks.rows = {block: sum(totals) / len(blocks.rows) for block in blocks.rows}
            assembly.dense_only, assembly.cost, assembly.exact = True, max(assembly_costs), all(exact)
        self.product_cost = blocks.product_cost = max(costs)
        self.separable, self.exact, blocks.ranks = all(separable), all(known), ranks.size
        self.closed_form = all(closed)
        return self
