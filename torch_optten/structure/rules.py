"""The table of affine operations: one rule for each, by its name at torch's dispatcher.

There most spellings have collapsed. `linear`, `matmul` and `einsum` arrive as `mm`, `mv` or `bmm`, and `diff` as
slices and a subtraction. To teach the optimizer one more affine operation, add it to RULES.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..capture.tape import Node, Slot, mapped
from . import stencils
from .forms import STORED_BYTES, Budget, Coef, Form, Part, Unsupported, compact, product, through

MAX_PARTS = 8  # a longer sum is faster as one sparse matrix
MAX_RUNNING_SUM = 2048  # entries up to which a cumulative sum is a product with a triangular matrix


class Call(NamedTuple):
    """An operation, with a form in the place of each affine argument."""

    node: Node
    args: tuple[Any, ...]
    output: int  # which of its results is wanted
    shape: tuple[int, ...]  # of that result
    x: Tensor
    budget: Budget

    def option(self, position: int, name: str, default: Any = None) -> Any:
        return argument(self.node, position, name, default)

    def run(self, args: Any) -> Tensor:
        return dataclasses.replace(self.node, args=tuple(args)).run({})[self.output]

    def through(self, matrix: Any, form: Form) -> Form:
        return through(matrix, form, self.shape, len(self.x), self.budget)


class Rule(NamedTuple):
    build: Callable[[Call], Form]
    summands: tuple[int, ...] = (0,)  # positions of the arguments in which the operation is jointly linear
    factors: tuple[int, ...] = ()  # or: of those of which just one may depend on the parameters


def argument(node: Node, position: int, name: str, default: Any = None) -> Any:
    return node.args[position] if position < len(node.args) else node.kwargs.get(name, default)


def operands(args: tuple[Any, ...], positions: tuple[int, ...]) -> list[Any]:
    items = [args[position] for position in positions if position < len(args)]
    return [part for item in items for part in (item if type(item) in (list, tuple) else [item])]


def is_affine(node: Node) -> bool:
    """Whether the node is affine in its inputs."""
    rule = RULES.get(node.name)
    if rule is None or node.detached or node.kwargs.get("rounding_mode") or node.kwargs.get("reduce"):
        return False
    found = [item.index for item in operands(node.args, rule.factors or rule.summands) if type(item) is Slot]
    every = [item for item in operands(node.args, tuple(range(len(node.args)))) if type(item) is Slot]
    return len(found) == len(every) and set(found) == set(node.inputs) and (not rule.factors or len(found) == 1)


def adds_constant(node: Node) -> bool:
    """Whether an affine node can be other than zero where its inputs are."""
    summands = [] if RULES[node.name].factors else operands(node.args, RULES[node.name].summands)
    return any(isinstance(item, Tensor) or (type(item) is not Slot and item != 0) for item in summands)


def _move(call: Call) -> Form:
    """An operation that only moves one tensor's entries is run on the index and on the coefficient."""
    return call.args[0].moved(lambda t: call.run((t, *call.args[1:])))


def _assemble(call: Call) -> Form:
    """So is one that places several tensors, or constants, side by side. A constant has the coefficient 0."""
    positions = RULES[call.node.name].summands
    forms = [item for item in operands(call.args, positions) if isinstance(item, Form)]
    layers: dict[tuple[Any, int], dict[int, Part]] = {}  # the k-th parts of a source in all the forms go together
    for form in forms:
        for k, part in enumerate(form.parts):
            rank = sum(earlier.source is part.source for earlier in form.parts[:k])
            layers.setdefault((part.source, rank), {})[id(form)] = part
    call.budget.spend(16 * len(layers) * math.prod(call.shape))

    def run(parts: dict[int, Part], pick: Callable[[Part], Tensor], dtype: torch.dtype) -> Tensor:
        def fill(item: Any) -> Any:
            if id(item) in parts:
                return pick(parts[id(item)])
            return call.x.new_zeros(item.shape, dtype=dtype) if isinstance(item, Form | Tensor) else 0

        return call.run(mapped(item, fill) if p in positions else item for p, item in enumerate(call.args))

    coef = lambda part: part.coef if isinstance(part.coef, Tensor) else call.x.new_full(part.places.shape, part.coef)
    parts = [
        Part(source, run(layer, lambda part: part.places, torch.int64), _uniform(run(layer, coef, call.x.dtype)))
        for (source, _), layer in layers.items()
    ]
    return _shortened(call, Form(call.shape, parts))


def _uniform(coef: Tensor) -> Coef:
    least, most = torch.aminmax(coef)
    return least.item() if least == most else coef


def _shortened(call: Call, form: Form) -> Form:
    if len(form.parts) <= MAX_PARTS or any(part.source is not None for part in form.parts):
        return form
    return call.through(scipy.sparse.identity(form.size, format="csr"), form)


def _combination(first: float, second: float) -> Callable[[Call], Form]:
    def build(call: Call) -> Form:
        alpha = call.option(2, "alpha", 1)
        signs = (first * alpha, second) if call.node.name == "rsub" else (first, second * alpha)
        forms = [
            a.expand(call.shape).scaled(sign) for a, sign in zip(call.args, signs, strict=False) if type(a) is Form
        ]
        return _shortened(call, Form(call.shape, [part for form in forms for part in form.parts]))

    return build


def _scale(call: Call) -> Form:
    form, factor = call.args[:2] if isinstance(call.args[0], Form) else call.args[1::-1]
    if isinstance(factor, Tensor):
        if factor.layout is not torch.strided:
            raise Unsupported("it multiplies by a sparse tensor entry by entry")
        factor = factor.item() if factor.numel() == 1 else factor.to(call.x.dtype)
    return form.expand(call.shape).scaled(1 / factor if call.node.name == "div" else factor)


def _matrix_product(call: Call) -> Form:
    a, b = call.args[:2]
    if call.node.name == "bmm":
        constant, form = (a, b) if isinstance(b, Form) else (b, a)
        shared = lambda t: not isinstance(t, Tensor) or len(compact(t)) == 1
        if not all(shared(part.places) and shared(part.coef) for part in form.parts):
            shape = (*a.shape, b.shape[2])  # each matrix of the batch meets its own weights
            call.budget.spend(STORED_BYTES * math.prod(shape))
            axes = (1, 3) if form is b else (3, 1)
            spread = form.moved(lambda t: t.unsqueeze(axes[0])).expand(shape)
            return _summed(call, spread.scaled(constant.unsqueeze(axes[1]).to(call.x.dtype)), [2])
        if form is a:
            result = product(_data(call, b.mT.flatten(0, 1)), form.moved(lambda t: t[0]))
            return result.moved(lambda t: t.unflatten(1, (len(b), -1)).transpose(0, 1))
        a, b = a.flatten(0, 1), form.moved(lambda t: t[0])
    if isinstance(b, Form):
        X, W = a if a.dim() == 2 else a[None], b.moved(lambda t: t.T if t.dim() == 2 else t[None])
        return product(_data(call, X), W).moved(lambda t: t.T.reshape(call.shape))
    X, W = b.t() if b.dim() == 2 else b[None], a if len(a.shape) == 2 else a.reshape(1, -1)
    return product(_data(call, X), W).reshape(*call.shape)


def _data(call: Call, X: Tensor) -> Tensor:
    if type(X) not in (Tensor, torch.nn.Parameter) or (X.layout is not torch.strided and X.dense_dim()):
        raise Unsupported("its constant matrix is no plain tensor")
    return X.to(call.x.dtype)


def _reduce(call: Call) -> Form:
    form = call.args[0]
    rank = len(form.shape)
    dims = sorted(dim % rank for dim in call.option(1, "dim") or range(rank)) if rank else []
    total = _summed(call, form, dims) if form.size > math.prod(call.shape) else form.reshape(*call.shape)
    return total.scaled(math.prod(call.shape) / form.size) if call.node.name == "mean" else total


def _summed(call: Call, form: Form, dims: list[int]) -> Form:
    """A sum along which the index is the same in every row is a matrix product. Any other is a sparse matrix."""
    shape, parts, others = form.shape, [], []
    kept, count = [d for d in range(len(shape)) if d not in dims], math.prod(shape[d] for d in dims)
    for part in form.parts:
        outputs = [d for d in kept if compact(part.places).shape[d] > 1]
        rows, coef = [d for d in kept if d not in outputs], part.coef
        varying = [d for d in kept if isinstance(coef, Tensor) and compact(coef).shape[d] > 1]
        if not isinstance(coef, Tensor) or not varying or set(varying) & set(outputs):
            others.append(part)
            continue
        X = coef.permute(outputs + rows + dims)[(0,) * len(outputs)].reshape(-1, count)
        index = part.places.permute(rows + outputs + dims)[(0,) * len(rows)].reshape(-1, count)
        result = product(X, Form(tuple(index.shape), [Part(part.source, index)]))
        result = result.reshape(*[shape[d] for d in outputs + rows])
        order = np.argsort(outputs + rows).tolist()
        parts += result.moved(lambda t, order=order: t.permute(order).reshape(call.shape)).parts  # type: ignore[misc]
    if others:
        call.budget.check(STORED_BYTES * form.size)
        places = np.arange(form.size).reshape(shape).transpose(kept + dims).ravel()
        ends = np.arange(0, form.size + 1, count)
        matrix = scipy.sparse.csr_matrix((np.ones(form.size), places, ends), (form.size // count, form.size))
        parts += call.through(matrix, Form(shape, others)).parts
    return Form(call.shape, parts)


def _scatter(call: Call) -> Form:
    """An operation that adds entries of its last summand into its first. Its adjoint tells where each goes."""
    position = RULES[call.node.name].summands[-1]
    if call.node.name == "index_put" and not call.option(3, "accumulate"):
        return _assemble(call)
    base, added = call.args[0], call.args[position]
    parts = base.expand(call.shape).parts if isinstance(base, Form) else []
    if isinstance(added, Form):
        places = torch.arange(math.prod(call.shape), device=call.x.device).view(call.shape)
        if call.node.name == "index_put":
            targets = torch.ops.aten.index(places, call.args[1])
            added = added.expand(targets.shape)
        else:
            targets = (places.index_select if call.node.name == "index_add" else places.gather)(*call.args[1:3])
            added = added.moved(lambda t: t[tuple(map(slice, targets.shape))]).scaled(call.node.kwargs.get("alpha", 1))
        entries = np.ones(added.size), (targets.cpu().numpy().ravel(), np.arange(added.size))
        parts = parts + call.through(scipy.sparse.csr_matrix(entries, (places.numel(), added.size)), added).parts
    return Form(call.shape, parts)


def _running_sum(call: Call) -> Form:
    form, dim = call.args[:2]
    length = form.shape[dim]
    if length > MAX_RUNNING_SUM:
        raise Unsupported("a long cumulative sum is faster as it is written")
    last = form.moved(lambda t: t.movedim(dim, -1))
    result = product(call.x.new_ones(length, length).tril_(), last.reshape(-1, length))
    return result.moved(lambda t: t.reshape(last.shape).movedim(-1, dim))


def _convolution(call: Call) -> Form:
    signal, kernel, _, stride, padding, dilation, transposed, _, groups = call.args
    window = stencils.Window(kernel.shape[2:], stride, padding, dilation)
    if transposed and isinstance(signal, Form):  # the adjoint of the convolution from its output to its input
        return call.through(
            stencils.convolution(call.shape, kernel, window, groups, call.budget, signal.shape).T.tocsr(), signal
        )
    if isinstance(signal, Form):
        return call.through(stencils.convolution(signal.shape, kernel, window, groups, call.budget, call.shape), signal)
    if transposed or groups > 1:
        raise Unsupported("the kernel of a transposed or grouped convolution has no rule")
    patches = window.patches(_data(call, signal), 0)
    call.budget.spend(patches.numel() * patches.element_size())
    result = product(patches.reshape(-1, math.prod(kernel.shape[1:])), kernel.reshape(kernel.shape[0], -1))
    return result.moved(lambda t: t.view(call.shape[1], call.shape[0], *call.shape[2:]).transpose(0, 1))


def _resample(axes: int) -> Callable[[Call], Form]:
    def build(call: Call) -> Form:
        form, apply = call.args[0], lambda t: call.run((t, *call.args[1:]))
        return call.through(stencils.local_operator(apply, form.shape, axes, call.budget), form)

    return build


VIEWS = ["reshape", "squeeze", "unsqueeze", "alias", "clone", "t", "transpose", "permute", "expand"]
SELECTIONS = [
    "select",
    "slice",
    "unbind",
    "split",
    "split_with_sizes",
    "diagonal",
    "unfold",
    "index",
    "index_select",
    "gather",
    "take",
]
SELECTIONS += [
    "diagonal_copy",
    "masked_select",
    "embedding",
    "roll",
    "flip",
    "repeat",
    "pixel_shuffle",
    "pixel_unshuffle",
]
SELECTIONS += [f"{kind}_pad{axes}d" for kind in ("reflection", "replication") for axes in (1, 2, 3)]
RESAMPLINGS = {"avg_pool2d": 2, "avg_pool3d": 3, "_adaptive_avg_pool2d": 2, "upsample_linear1d": 1}
RESAMPLINGS |= {"upsample_bilinear2d": 2, "upsample_bicubic2d": 2, "upsample_trilinear3d": 3}
RESAMPLINGS |= {f"upsample_nearest{axes}d": axes for axes in (1, 2, 3)}

RULES: dict[str, Rule] = {
    **dict.fromkeys(VIEWS + SELECTIONS, Rule(_move)),
    **dict.fromkeys(["cat", "stack", "tril", "triu", "diag_embed"], Rule(_assemble)),
    **dict.fromkeys(["constant_pad_nd", "masked_fill", "__setitem__()"], Rule(_assemble, (0, 2))),
    **dict.fromkeys(["scatter", "index_fill", "index_copy"], Rule(_assemble, (0, 3))),
    "where": Rule(_assemble, (1, 2)),
    "_to_copy": Rule(lambda call: call.args[0]),
    "neg": Rule(lambda call: call.args[0].scaled(-1.0)),
    "add": Rule(_combination(1, 1), (0, 1)),
    "sub": Rule(_combination(1, -1), (0, 1)),
    "rsub": Rule(_combination(-1, 1), (0, 1)),
    "mul": Rule(_scale, factors=(0, 1)),
    "div": Rule(_scale, factors=(0,)),
    **dict.fromkeys(["mm", "mv", "dot", "bmm"], Rule(_matrix_product, factors=(0, 1))),
    **dict.fromkeys(["sum", "mean"], Rule(_reduce)),
    **dict.fromkeys(["index_add", "scatter_add"], Rule(_scatter, (0, 3))),
    "index_put": Rule(_scatter, (0, 2)),
    "cumsum": Rule(_running_sum),
    "convolution": Rule(_convolution, factors=(0, 1)),
    **{name: Rule(_resample(axes)) for name, axes in RESAMPLINGS.items()},
}
