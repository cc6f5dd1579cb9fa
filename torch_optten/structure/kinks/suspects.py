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
MOST_WHOLE_NORMS = 4  # as of a layer's weights and bias. More are a group penalty, which is meant to hold some at zero.
# Nothing below one of these is a kink of the loss itself, so a network's or a guard's are passed over at no cost.
CURVED = {"cross_entropy", "binary_cross_entropy", "binary_cross_entropy_with_logits", "mse_loss", "log_softmax"}
CURVED |= {"softmax", "logsumexp", "log", "log1p", "exp", "sigmoid", "tanh", "softplus", "square", "huber_loss"}


class Kinks(NamedTuple):
    l1: Tensor | None = None
    others: tuple[str, ...] = ()  # in words
    exposed: bool = False  # one of the others, or a root or a comparison, may be a term of the loss
    rough: bool = False  # one surely is

    @property
    def suspected(self) -> bool:
        return self.exposed or bool(self.others)

    def plus(self, other: "Kinks") -> "Kinks":
        l1 = other.l1 if self.l1 is None else self.l1 if other.l1 is None else self.l1 + other.l1
        others = tuple(dict.fromkeys(self.others + other.others))
        return Kinks(l1, others, self.exposed or other.exposed, self.rough or other.rough)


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
        form = NORM if node.name in NORMS + OTHER_NORMS else SMOOTH_FORMS.get(node.name.strip("_"))
        named += [(node, form)] if form and not _is_absolute(node) else []
    named = [(node, form) for node, form in named if node.outputs[0] not in squared]
    named = [
        (node, form) for node, form in named if not (node.name == "multi_margin_loss" and node.kwargs.get("p") == 2)
    ]
    makers = {slot: node for node in tape.nodes for slot in node.outputs} if named else {}
    named = [(node, form) for node, form in named if not (form == NORM and _is_smoothed(node, makers))]
    words = tuple(dict.fromkeys(_words(*item) for item in named))
    return Kinks(l1, words, *_exposure(tape, {id(node) for node, _ in named}))


def _exposure(tape: Tape, named: set[int]) -> tuple[bool, bool]:
    """Whether a kink may be a term of the loss, and whether one surely is.

    Smooth losses are spelt with kinks too: Huber's by a comparison, or a softplus with one kink inside its curve.
    """
    makers, reached = {slot: node for node in tape.nodes for slot in node.outputs}, {slot for slot, _ in tape.roots}
    curved, exposed, sure, smooth, whole_norms = set[int](), False, False, False, 0
    for node in reversed(tape.nodes):
        name, is_reached = node.name.strip("_"), not reached.isdisjoint(node.outputs)
        power = node.args[1] if name == "pow" and len(node.args) > 1 and type(node.args[1]) in (int, float) else 1
        is_curve, is_inside = name in CURVED or power > 1, not curved.isdisjoint(node.outputs)
        if is_reached and (name == "sqrt" or power == 0.5):
            inner = makers.get(node.inputs[0])
            added = inner.args if inner is not None and inner.name.strip("_") in ("add", "radd") else ()
            is_curve = any(type(item) in (int, float) and item > MAX_GUARD for item in added)
            exposed |= not is_curve
            sure |= not is_curve and node.shape.numel() > 1 and inner is not None and _sums_squares(inner, makers)
        exposed |= is_reached and (id(node) in named or name in TESTS)
        if is_reached and id(node) in named:
            whole_norms += _is_whole_norm(node)
            sure |= not _is_whole_norm(node) or whole_norms > MOST_WHOLE_NORMS
        smooth |= name in TESTS or (is_inside and id(node) in named)
        reached.update(node.inputs if is_reached and not is_curve else ())
        curved.update(node.inputs if is_curve or is_inside else ())
    return exposed, sure and not smooth


def _is_smoothed(node: Node, makers: dict[int, Node]) -> bool:
    """Whether a norm has a constant among its entries, as `hypot(z, 0.01)` has."""
    inner = makers.get(node.inputs[0])
    entries = node.args if node.name == "hypot" else inner.args[0] if inner and inner.name in ("stack", "cat") else ()
    return any(isinstance(item, Tensor) and bool((item.square() > MAX_GUARD).all()) for item in entries)


def _sums_squares(node: Node, makers: dict[int, Node]) -> bool:
    addends = [makers.get(slot) for slot in node.inputs] if node.name.strip("_") in ("add", "sum") else [None]
    return all(addend is not None and addend.name.strip("_") in ("pow", "square") for addend in addends)


def _is_whole_norm(node: Node) -> bool:
    """One 2-norm of a whole tensor is seldom zero at the minimum."""
    orders = [*node.args[1:2], node.kwargs.get("p"), node.kwargs.get("ord")]
    plain = all(type(order) not in (int, float, str) or order in (2, "fro") for order in orders)
    return node.name in NORMS and node.shape.numel() == 1 and plain


def _is_absolute(node: Node) -> bool:
    name = node.name.removesuffix("()")
    if name == "smooth_l1_loss":
        return node.kwargs.get("beta") == 0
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
