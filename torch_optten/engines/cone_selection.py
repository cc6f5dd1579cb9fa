"""From a tape to the oracle for kinks, if the loss has any and that method can serve it. All ranks decide alike."""

from typing import NamedTuple

from torch import Tensor

from ..capture.double import widened
from ..capture.memory import raise_if_out_of_memory
from ..capture.parameters import Parameters
from ..capture.tape import Tape
from ..cones import Kind, Unsolvable
from ..constraints import Box
from ..hessian.barrier import BarrierHessian
from ..matrices import cost
from ..matrices.layouts import fastest
from ..ranks import Ranks
from ..structure.affine import Refused
from ..structure.aten import to_aten
from ..structure.forms import Unsupported
from ..structure.kinks.masks import without_masks
from ..structure.kinks.model import KinkedModel, kinked_model
from ..structure.kinks.writer import NotConvex
from .kinked import WholeLoss

COSTLY = 100.0  # products. If a factor costs more, a few whole norms are first taken for smooth, as they mostly are.


class Found(NamedTuple):
    loss: WholeLoss
    model: KinkedModel
    hessian: BarrierHessian
    closed_form: bool
    can_wait: bool  # for the smooth method to stall


def find_cones(
    tape: Tape, parameters: Parameters, x: Tensor, box: Box | None, ranks: Ranks, budget: float
) -> Found | None:
    """None if no kink is recognised. Raises Unsolvable if some are, and the method cannot serve them."""
    found, reason = None, ""
    try:
        found = _own(tape, parameters, x, box, ranks.group is not None, budget)
    except NotConvex:
        pass
    except (Unsupported, Refused) as error:
        reason = error.reason if isinstance(error, Refused) else str(error)
    except (RuntimeError, TypeError, ValueError, IndexError, KeyError) as error:
        if ranks.group is None:
            raise_if_out_of_memory(error)
    kinds = [] if found is None else [block.rows.kind for block in found.model.blocks]
    facts = [
        bool(reason),
        found is None,
        any(kind is not Kind.POSITIVE for kind in kinds) or bool(found and found.model.floors),
    ]
    facts += [bool(found and found.closed_form), bool(found and found.can_wait)]
    refused, lost, kinked, closed, waits = zip(*ranks.gather(facts, x.device), strict=True)
    if any(refused):
        raise Unsolvable(reason or "it cannot serve another rank's part of the loss")
    if found is None or any(lost) or not any(kinked):
        return None
    return found._replace(closed_form=all(closed), can_wait=all(waits))


def _own(tape: Tape, parameters: Parameters, x: Tensor, box: Box | None, on_ranks: bool, budget: float) -> Found:
    tape = without_masks(tape)
    if tape.detaches() or any(p.is_complex() for p in parameters.tensors):
        raise NotConvex
    if (wide := widened(tape, budget)) is None:
        raise Unsupported("a float64 copy of its data would not fit in memory_budget")
    x = x.double()
    values = [x[span].view(p.shape) for span, p in zip(parameters.spans, parameters.tensors, strict=True)]
    model = kinked_model(to_aten(wide, values), parameters, x, box, fastest, budget, always=on_ranks)
    if any(getattr(term, "is_network", False) for term in model.smooth.terms):
        raise NotConvex
    if on_ranks and model.size > len(x):
        raise Unsupported("ranks cannot share the variables that stand for nested kinks")
    hessian = BarrierHessian(model, budget, dense_only=on_ranks)
    kinks = [block.rows for block in model.blocks if block.rows.kind is not Kind.POSITIVE or model.floors]
    few = all(rows.kind is Kind.NORM for rows in kinks) and sum(rows.weight.numel() for rows in kinks) <= len(values)
    product_cost = cost.CALLS + sum(term.product_cost() for term in model.smooth.map_terms)
    product_cost += sum(2 * block.layer.pass_cost() for block in model.blocks)
    closed_form = model.smooth.closed_form or not model.smooth.terms
    return Found(WholeLoss(wide, parameters), model, hessian, closed_form, few and hessian.cost > COSTLY * product_cost)
