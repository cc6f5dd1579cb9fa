"""A first look at a tape, by the names of its operations: its L1 penalty, and what else may be a kink."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from ...capture.memory import raise_if_out_of_memory
from ...capture.parameters import Parameters
from ...capture.tape import Node, Slot, Tape
from ..affine import AffineSlots, Refused
from ..aten import to_aten
from ..split import Split
from .masks import TESTS
from .pieces import MAX_GUARD

ABSOLUTE = "sqrt(z ** 2 + eps) or F.huber_loss"
HINGE = "F.softplus(z, beta) or the square of the hinge"
LARGEST = "torch.logsumexp(beta * z) / beta"
SMOOTH_FORMS = {
    **dict.fromkeys(["abs", "absolute", "__abs__", "l1_loss"], ABSOLUTE),
    **dict.fromkeys(["relu", "leaky_relu", "clamp", "clip", "clamp_min", "clamp_max", "maximum", "minimum"], HINGE),
    **dict.fromkeys(["hinge_embedding_loss", "margin_ranking_loss", "multi_margin_loss"], HINGE),
    **dict.fromkeys(["multilabel_margin_loss", "fmax", "fmin", "threshold"], HINGE),
    **dict.fromkeys(["max", "min", "amax", "amin", "topk", "sort"], LARGEST),
}
NORMS = ("norm", "linalg_norm", "linalg_vector_norm", "dist")
OTHER_NORMS = ("linalg_matrix_norm", "cdist", "pairwise_distance", "hypot", "linalg_svdvals", "linalg_svd", "svd")
NORM = "sqrt(z.square().sum() + eps)"
# Nothing below one of these is a kink of the loss itself, so a network's or a guard's are passed over at no cost.
CURVED = {"cross_entropy", "binary_cross_entropy", "binary_cross_entropy_with_logits", "mse_loss", "log_softmax"}
CURVED |= {"softmax", "logsumexp", "log", "log1p", "exp", "sigmoid", "tanh", "softplus", "square", "huber_loss"}


class Kinks(NamedTuple):
    l1: Tensor | None = None
    others: tuple[str, ...] = ()  # in words
    exposed: bool = False  # one of the others, or a root or a comparison, may be a term of the loss

    @property
    def suspected(self) -> bool:
        return self.exposed or bool(self.others)

    def plus(self, other: "Kinks") -> "Kinks":
        l1 = other.l1 if self.l1 is None else self.l1 if other.l1 is None else self.l1 + other.l1
        return Kinks(l1, tuple(dict.fromkeys(self.others + other.others)), self.exposed or other.exposed)


def find_kinks(tape: Tape, parameters: Parameters, x: Tensor, budget: float) -> Kinks:
    """The tape is taken apart only if it has an absolute value. It need not be one that can be replayed."""
    l1, suspects = None, [node for node in tape.nodes if _is_absolute(node)]
    if suspects:
        # A loss that cannot be taken apart is left to the smooth method, which claims nothing false at a kink.
        try:
            with torch.no_grad():
                rewritten = to_aten(_bridged(tape), parameters.split(x))
                split = Split(AffineSlots(rewritten, parameters, x, budget, set()), closed_forms=False)
        except (Refused, RuntimeError, TypeError, ValueError, IndexError, KeyError) as error:
            raise_if_out_of_memory(error.__cause__ or error)
        else:
            left = {node.source for top in split.tops for node in top.nodes if _is_absolute(node)}
            l1, suspects = split.l1, [node for node in suspects if node.source in left]
    squared = {node.inputs[0] for node in tape.nodes if node.name in ("square", "pow", "__pow__")}
    named = [(node, ABSOLUTE) for node in suspects]
    for node in tape.nodes:
        form = NORM if node.name in NORMS + OTHER_NORMS else SMOOTH_FORMS.get(node.name.rstrip("_"))
        named += [(node, form)] if form and not _is_absolute(node) else []
    named = [(node, form) for node, form in named if node.outputs[0] not in squared]
    exposed = _is_exposed(tape, {id(node) for node, _ in named})
    return Kinks(l1, tuple(dict.fromkeys(_words(*item) for item in named)), exposed)


def _is_exposed(tape: Tape, named: set[int]) -> bool:
    makers, reached = {slot: node for node in tape.nodes for slot in node.outputs}, {slot for slot, _ in tape.roots}
    for node in reversed(tape.nodes):
        name = node.name.strip("_")
        power = node.args[1] if name == "pow" and len(node.args) > 1 and type(node.args[1]) in (int, float) else 1
        if reached.isdisjoint(node.outputs) or name in CURVED or power > 1:
            continue
        if id(node) in named or name in TESTS:
            return True
        if name == "sqrt" or power == 0.5:
            inner = makers.get(node.inputs[0])
            added = inner.args if inner is not None and inner.name.strip("_") in ("add", "radd") else ()
            if not any(type(item) in (int, float) and item > MAX_GUARD for item in added):
                return True
        reached.update(node.inputs)
    return False


def _is_absolute(node: Node) -> bool:
    name = node.name.removesuffix("()")
    if name in NORMS:
        orders = [*node.args[1:3], node.kwargs.get("p"), node.kwargs.get("ord")]
        return any(type(order) in (int, float) and order == 1 for order in orders[name == "dist" :][:1] + orders[-2:])
    return SMOOTH_FORMS.get(name, SMOOTH_FORMS.get(name.rstrip("_"))) == ABSOLUTE


def _words(node: Node, form: str) -> str:
    where = f" at {node.source}" if node.source else ""
    return f"`{node.name.strip('_')}`{where} may have a kink that is not handled. A smooth form is {form}."


def _bridged(tape: Tape) -> Tape:
    """In the place of each result that the tape could not follow: an unknown function, with the closure's value."""

    def unknown(p: Tensor, value: Tensor) -> Tensor:
        return value + (0 * p.real.reshape(-1)[:1].cumprod(0).sum()).to(value.dtype)

    bridge = lambda node: dataclasses.replace(node, func=unknown, args=(Slot(0), *node.args), kwargs={}, inputs=[0])
    return Tape([node if node.func else bridge(node) for node in tape.nodes], tape.roots)
