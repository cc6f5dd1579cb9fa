"""`report()`: how a run went, for people."""

from ..methods.base import Method, Status
from ..protocol import Phase
from .solver import Solver

MOST_TERMS = 8  # a loss with more is summarised


def report(solver: Solver, engine_reason: str, structure: tuple[str, ...], kinks: tuple[str, ...]) -> str:
    last, method = solver.last, solver.method
    if last is None or method is None:
        return "No step has been taken."
    reason = "call step again to go on" if method.status is Status.RUNNING else method.reason
    terms = [f"  {term}" for term in structure[:MOST_TERMS]]
    terms += [f"  and {len(structure) - MOST_TERMS} more terms"] * (len(structure) > MOST_TERMS)
    lines = [
        f"Status: {method.status.value} ({reason})",
        f"Loss: {last.loss:.10g}, from {method.sequence.start_loss:.10g}; gradient norm {last.grad_norm:.2g}",
        f"Structure: {'' if terms else 'none is in use'}".rstrip(),
        *terms,
        *_held(method),
        *[f"Kink: {kink}" for kink in kinks[:MOST_TERMS] if method.status is not Status.CONVERGED],
        f"Engine: {last.engine}" + (f" (no faster one, because {engine_reason})" if engine_reason else ""),
        f"Preconditioner: {solver.preconditioner.describe() or 'none from the structure'}",
        f"Work: {last.iteration} iterations, {last.evaluations} gradients, {last.hvps} Hessian-vector products, "
        f"{last.closure_calls} closure calls",
    ]
    spent = solver.counts.profile
    total = sum(spent.seconds.values())
    for phase in Phase:
        if seconds := spent.seconds.get(phase):
            lines.append(f"  {phase.value:<32}{seconds:9.3f} s {seconds / total:5.0%}")
    aside = ", ".join(f"{count} for {purpose}" for purpose, count in spent.products.items() if count)
    return "\n".join(lines + [f"Of the products, {aside}; the rest solved for steps."] * bool(aside))


def _held(method: Method) -> list[str]:
    constraints, x = method.constraints, method.state.x_f.x
    if constraints is None:
        return []
    by = " or ".join(["a bound"] * (constraints.box is not None) + ["the L1 penalty"] * (constraints.l1 is not None))
    return [f"Held: {len(x) - int(constraints.inside(x).sum()):,} of {len(x):,} entries, by {by}"]
