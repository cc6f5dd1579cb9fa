"""The optimizer."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .driver.base import ClosureOptimizer
from .driver.bounds import Bounds, plain
from .driver.solver import STAND_INS
from .engines.oracle import DEFAULT_MEMORY_BUDGET
from .methods.base import Method
from .methods.default.method import DefaultMethod
from .methods.paper.optimal import OptimalMethod


class OptimalTensorOptimizer(ClosureOptimizer):
    """The optimal tensor method of Kovalev and Gasnikov (2022), for full-batch convex training.

    It takes the closure and the arguments of `torch.optim.LBFGS`, and needs none of the arguments. For convex f
    with a Lipschitz p-th derivative, f(x_f) - f* falls as k^(-(3p+1)/2) at worst.

    Args:
        params: tensors or groups of them. All groups make one joint problem.
        lr, history_size, line_search_fn: accepted for LBFGS's sake, with no effect. The model sets each step.
        max_iter: outer iterations in one `step`.
        max_eval: closure calls in one `step`. By default there is no cap.
        tolerance_grad: the run has converged once no entry of the gradient is larger.
        tolerance_change: a step ends once the loss or the parameters change by less.
            Without either tolerance the run stops once Newton's step is negligible, at any scale of the loss.
        bounds: a pair (low, high). Each side is a number, a tensor that broadcasts to the parameters, or None for open.
            It may differ between groups. An L1 penalty needs no argument: write it in the loss.
        maximize: only False. To maximise, negate the closure's loss.
        order: p, the highest derivative that the paper's steps use.
        shortcuts: False runs Algorithm 4 exactly as printed. It needs `lipschitz`, and `radius` or `eta`.
        lipschitz, radius, M, sigma, eta: the paper's L_p, R, M, sigma and eta.
        precondition: whether to build a preconditioner from the loss's structure.
        process_group: the ranks of `torch.distributed` whose mean loss is the objective.
        engine: the fastest source of derivatives that may be used: "auto", "linear", "replay", "autograd",
            "streaming" or "finite_differences".
        memory_budget: bytes for each of a Lanczos basis, a closure's kept batches, the affine maps and a factor.
    """

    _name = "OptimalTensorOptimizer"
    _methods = (DefaultMethod, OptimalMethod, *STAND_INS)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int = 100,
        line_search_fn: str | None = None,
        *,
        bounds: Bounds | None = None,
        maximize: bool = False,
        order: int = 2,
        shortcuts: bool = True,
        lipschitz: float | None = None,
        radius: float | None = None,
        M: float | None = None,
        sigma: float = 0.5,
        eta: float | None = None,
        precondition: bool = True,
        process_group: Any = None,
        engine: str = "auto",
        memory_budget: float = DEFAULT_MEMORY_BUDGET,
    ) -> None:
        defaults: dict[str, Any] = dict(lr=lr, max_iter=max_iter, max_eval=max_eval, tolerance_grad=tolerance_grad)
        defaults.update(tolerance_change=tolerance_change, history_size=history_size, line_search_fn=line_search_fn)
        defaults.update(maximize=maximize, order=order, shortcuts=shortcuts, lipschitz=lipschitz, radius=radius, M=M)
        defaults.update(sigma=sigma, eta=eta, precondition=precondition, engine=engine, memory_budget=memory_budget)
        super().__init__(params, defaults | {"bounds": plain(bounds)}, process_group)

    def _method_for(self, chosen: dict[str, Any]) -> type[Method]:
        if chosen["shortcuts"]:
            return DefaultMethod
        if chosen["lipschitz"] is None or (chosen["radius"] is None and chosen["eta"] is None):
            raise ValueError("shortcuts=False runs Algorithm 4 as printed, which needs lipschitz, and radius or eta.")
        return OptimalMethod
