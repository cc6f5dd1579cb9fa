"""What each heuristic earns: gradients plus products with it switched off, over the same with it on.

    python scripts/benchmark ablations                       # every switch, on every problem
    python scripts/benchmark ablations "first entrywise" --each
    python scripts/benchmark ablations --problems cox "cox in a box" --each

Every run goes to its own stop, on one thread. Nothing is timed, so the figures repeat on a busy machine. They leave out
the cost of building preconditioners. A heuristic earns nothing if its mean is about 1, it helps no problem much, and
no status changes.
"""

from __future__ import annotations

import argparse
import functools
import math
import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest import mock

import constrained
import problems
import sweeps
import torch
import torch.nn.functional as F
from options import check_names, on_threads
from race import Loss
from torch import Tensor

from torch_optten import OptimalTensorOptimizer
from torch_optten.hessian.builder import Builder
from torch_optten.hessian.detail import EXACT_ROWS, Detail
from torch_optten.precondition.policy import Preconditioning

MAX_ITERATIONS = 150  # several times what any of the problems needs, so that a run that crawls still ends
NOTICEABLE = 1.05  # a ratio nearer to 1 is a gradient or two, which any change of the path can give

Switch = Callable[[], AbstractContextManager[Any]]


def replacing(target: str, value: Any) -> Switch:
    """`target` is an attribute under torch_optten, in the module that reads it: `from a import b` makes a copy."""
    return lambda: mock.patch(f"torch_optten.{target}", value)


def without(*details: Detail) -> Switch:
    offers = Builder.offers
    fewer = lambda *given: {detail: offer for detail, offer in offers(*given).items() if detail not in details}
    return replacing("hessian.builder.Builder.offers", fewer)


def keeping_pairs() -> Switch:
    made = Preconditioning._preconditioner
    kept = lambda *given: (metric := made(*given))._replace(current=metric.current and metric.whole)
    return replacing("precondition.policy.Preconditioning._preconditioner", kept)


SWITCHES: dict[str, Switch] = {
    "assembled Hessian": without(Detail.ASSEMBLED),
    "a block for each class": without(Detail.BY_CLASS),
    "exact rows": without(*(detail for detail, rows in EXACT_ROWS.items() if rows)),
    "new pairs for a shared factor": keeping_pairs(),
    "row sampling": replacing("hessian.gram.ROWS_PER_COLUMN", math.inf),
    "limited memory": replacing("engines.oracle.EngineOracle.max_pairs", lambda *_: 0),
    "L-BFGS steps": replacing("methods.quasi_newton.BURST", 1),
    "self-scaling": replacing("methods.quasi_newton.MOST_RESCALING", 1.0),
    "rests": replacing("methods.default.shortcut.RESTS", 0),
    "lengthened steps": replacing("methods.line_search.LineSearch._lengthened", lambda _, path, best, *rest: best),
    "far start": replacing("methods.ending.FAR", math.inf),
    "verdict when slow": replacing("methods.ending.Ending.is_slow", lambda *_: False),
    "nearly released zeros": replacing("methods.bounded.working_set.NEARLY", 1.0),
    "reach of a penalty": replacing("methods.bounded.proximal.REACH", math.inf),
    "fast steps keep a matrix": replacing("methods.bounded.method.FAST", 0.0),
    "whole searches for a face": replacing("precondition.policy.DENSE_SOLVES", 0),
    "thrift under a strong penalty": replacing("precondition.policy.DATA_MATTER", 1e-300),
    "tempering": replacing("structure.soft_families.TEMPERING", 0.0),
    "floor under a pull": replacing("structure.objective.PULL_SHARE", 0.0),
    "selections first": replacing("structure.discovery.selections_first", lambda tape: tape),
    "first entrywise": replacing("structure.terms._first_entrywise", lambda tape, inputs: []),
}


class Case(NamedTuple):
    start: list[Tensor]
    loss: Loss
    boxes: list[tuple[float, float]] | None = None  # one for each tensor


def regression(name: str) -> Case:
    problem = problems.load(name)
    tensors = problem.tensors()
    return Case([p.detach() for p in problem.zero_model().parameters()], lambda W, b: problem.loss(W, b, *tensors))


def from_afar(name: str) -> Case:
    """From nn.Linear's own initialisation, on raw columns."""
    (W, b), loss, _ = regression(name)
    generator, bound = torch.Generator().manual_seed(0), W.shape[1] ** -0.5
    return Case([p.uniform_(-bound, bound, generator=generator) for p in (W, b)], loss)


def lasso(name: str) -> Case:
    problem = problems.load(name)
    (X, y), criterion = problem.tensors(), problems.CRITERIA[problem.family]
    alpha = constrained.PENALTY_SHARE * constrained.zeroing_penalty(problem)
    start = [X.new_zeros(X.shape[1]), X.new_zeros(1)]
    return Case(start, lambda w, b: criterion(X @ w + b, y) + alpha * w.abs().sum())


def weak_lasso(name: str) -> Case:
    """scikit-learn's loss, on word counts at this C, or on a table of several classes at C = 1."""
    if name.isdigit():
        counts, labels = sweeps.word_counts(1000, 3000)
        X, y, C = torch.tensor(counts.toarray()), torch.tensor(labels).double(), int(name)
        return Case(
            [X.new_zeros(X.shape[1])],
            lambda w: F.binary_cross_entropy_with_logits(X @ w, y) + w.abs().sum() / C / len(y),
        )
    X, y = problems.load(name).tensors()
    start = [X.new_zeros(int(y.max()) + 1, X.shape[1]), X.new_zeros(int(y.max()) + 1)]
    return Case(start, lambda W, b: F.cross_entropy(F.linear(X, W, b), y) + W.abs().sum() / len(y))


def model(name: str) -> Case:
    return Case(*constrained.MODELS[name](torch.float64))


def in_a_box(name: str) -> Case:
    start, loss, _ = model(name)
    boxes = constrained.binding_boxes(start, loss)
    return Case([p.clamp(*box) for p, box in zip(start, boxes, strict=True)], loss, boxes)


KINDS: list[tuple[Callable[[str], Case], str, str]] = [  # the maker, its problems' full name, and their names
    (regression, "{}", "cancer digits doctor lending insteval wine credit churn visits queues mnist5k"),
    (from_afar, "{} from afar", "cancer doctor wine visits"),
    (model, "{}", "cox bradley_terry embeddings conditional_logit ordinal huber deblur transport crf spike_filter"),
    (model, "{}", "plackett_luce cumulative_link smoothing_spline squared_hinge log_spline tomography"),
    (model, "{}", "fft_deconvolution inpainting label_propagation minimax_filter trend"),
    (in_a_box, "{} in a box", "cox bradley_terry conditional_logit ordinal huber spike_filter tomography"),
    (lasso, "{} with L1", "cancer lending credit churn attrition visits"),
    (weak_lasso, "word counts with L1, C = {}", "10 100"),
    (weak_lasso, "{} with a weak L1", "digits"),
]
PROBLEMS: dict[str, Callable[[], Case]] = {
    title.format(name): functools.partial(make, name) for make, title, names in KINDS for name in names.split()
}


class Outcome(NamedTuple):
    work: int | None  # gradients plus products, or None if the run raised an error
    status: str


def outcome(case: Case) -> Outcome:
    parameters = [p.clone().requires_grad_() for p in case.start]
    boxes = case.boxes or [None] * len(parameters)
    groups = [{"params": [p], "bounds": box} for p, box in zip(parameters, boxes, strict=True)]
    opt = OptimalTensorOptimizer(groups, max_iter=MAX_ITERATIONS)
    try:
        opt.step(lambda: case.loss(*parameters))
    except Exception as error:  # it is reported as a status, and the other problems still run
        return Outcome(None, f"raised {type(error).__name__}")
    return Outcome(opt.last.evaluations + opt.last.hvps, opt.status.value)


def row(switch: str, on: dict[str, Outcome], off: dict[str, Outcome]) -> str:
    works = {name: (on[name].work, off[name].work) for name in on}
    ratios = {name: without / work for name, (work, without) in works.items() if work and without}
    changes = [f"{name}: {on[name].status} to {off[name].status}" for name in on if on[name].status != off[name].status]
    cells = ["none ran"] * 3
    if ratios:
        ends = [pick(ratios, key=ratios.__getitem__) for pick in (max, min)]
        cells = [f"{statistics.geometric_mean(ratios.values()):.2f}", *(f"{ratios[end]:.2f} ({end})" for end in ends)]
    helped = sum(ratio > NOTICEABLE for ratio in ratios.values())
    harmed = sum(ratio < 1 / NOTICEABLE for ratio in ratios.values())
    return f"| {switch} | {' | '.join(cells)} | {helped} | {harmed} | {'; '.join(changes) or 'none'} |"


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("switches", nargs="*", help=f"from {list(SWITCHES)}; by default all")
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), metavar="NAME", help=f"from {list(PROBLEMS)}")
    parser.add_argument("--each", action="store_true", help="also give each problem's work, in a second table")
    arguments = parser.parse_args(argv)
    check_names(parser, arguments.switches, SWITCHES)
    check_names(parser, arguments.problems, PROBLEMS)
    with on_threads(1):
        cases = {name: PROBLEMS[name]() for name in arguments.problems}
        on = {name: outcome(case) for name, case in cases.items()}
        unfinished = [f"{name} ({status})" for name, (_, status) in on.items() if status != "converged"]
        print(f"{len(on)} problems. Not converged with everything on: {', '.join(unfinished) or 'none'}.\n")
        print("| switched off | mean | worst | best | it helps | it harms | changed statuses |\n" + "|---" * 7 + "|")
        columns = {"all on": on}
        for switch in arguments.switches or SWITCHES:
            with SWITCHES[switch]():
                columns[switch] = {name: outcome(case) for name, case in cases.items()}
            print(row(switch, on, columns[switch]), flush=True)
    if arguments.each:
        print(f"\n| problem | {' | '.join(columns)} |\n" + "|---" * (len(columns) + 1) + "|")
        for name in cases:
            print(f"| {name} | {' | '.join(str(column[name].work or 'raised') for column in columns.values())} |")
