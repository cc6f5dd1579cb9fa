"""The methods that the paper improves on, for comparison.

Each takes the closures, engines and hooks of `OptimalTensorOptimizer`, and these of its arguments by keyword:
`lr`, `max_iter`, `max_eval`, `tolerance_grad`, `tolerance_change`, `history_size`, `line_search_fn`,
`process_group`, `engine` and `memory_budget`.
"""

from typing import Any, ClassVar

from torch.optim.optimizer import ParamsT

from .driver.base import ClosureOptimizer
from .driver.bounds import UNSUPPORTED
from .engines.oracle import DEFAULT_MEMORY_BUDGET
from .methods.base import Method
from .methods.paper import gradient, near_optimal, tensor

__all__ = ["AcceleratedGradient", "AcceleratedTensorMethod", "NearOptimalTensorMethod", "TensorMethod"]

_COMMON = {
    "lr": 1,
    "max_iter": 20,
    "max_eval": None,
    "tolerance_grad": None,
    "tolerance_change": None,
    "history_size": 100,
    "line_search_fn": None,
    "maximize": False,
    "engine": "auto",
    "memory_budget": DEFAULT_MEMORY_BUDGET,
}


class _Baseline(ClosureOptimizer):
    def __init__(self, params: ParamsT, common: dict[str, Any], **own: Any) -> None:
        group = common.pop("process_group", None)
        if common.pop("bounds", None) is not None:
            raise ValueError(UNSUPPORTED)
        for name in common.keys() - _COMMON.keys():
            raise TypeError(f"{type(self).__name__} got an unexpected keyword argument {name!r}.")
        super().__init__(params, _COMMON | common | own, group)


class AcceleratedGradient(_Baseline):
    """Nesterov's method, with a gap of O(1/k^2). `lipschitz` is L_1; without it, backtracking finds one."""

    _name = "AcceleratedGradient"
    _methods = (gradient.AcceleratedGradientMethod,)

    def __init__(self, params: ParamsT, *, lipschitz: float | None = None, **common: Any) -> None:
        super().__init__(params, common, lipschitz=lipschitz)


class TensorMethod(_Baseline):
    """The basic tensor method, O(1/k^p): cubic Newton at p = 2. M is `M` or `lipschitz`, or else adapts."""

    _name = "TensorMethod"
    _methods: ClassVar[tuple[type[Method], ...]] = (tensor.BasicTensorMethod,)

    def __init__(
        self, params: ParamsT, *, order: int = 2, lipschitz: float | None = None, M: float | None = None, **common: Any
    ) -> None:
        super().__init__(params, common, order=order, lipschitz=lipschitz, M=M)


class AcceleratedTensorMethod(TensorMethod):
    """Nesterov's (2021) accelerated tensor method, O(1/k^(p+1)). It needs `lipschitz`; M defaults to it."""

    _name = "AcceleratedTensorMethod"
    _methods = (tensor.AcceleratedTensorMethod,)

    def _method_for(self, chosen: dict[str, Any]) -> type[Method]:
        _require_lipschitz(self._name, chosen)
        return super()._method_for(chosen)


class NearOptimalTensorMethod(_Baseline):
    """The paper's Algorithm 2: the optimal rate in iterations, each with a search for lambda.

    It needs `lipschitz`. M must exceed it, and defaults to twice it.
    """

    _name = "NearOptimalTensorMethod"
    _methods = (near_optimal.NearOptimalMethod,)

    def __init__(
        self,
        params: ParamsT,
        *,
        order: int = 2,
        lipschitz: float | None = None,
        M: float | None = None,
        sigma: float = 0.5,
        **common: Any,
    ) -> None:
        super().__init__(params, common, order=order, lipschitz=lipschitz, M=M, sigma=sigma)

    def _method_for(self, chosen: dict[str, Any]) -> type[Method]:
        _require_lipschitz(self._name, chosen)
        if chosen["M"] == chosen["lipschitz"]:
            raise ValueError("Algorithm 2 needs M strictly above lipschitz.")
        return super()._method_for(chosen)


def _require_lipschitz(name: str, chosen: dict[str, Any]) -> None:
    if chosen["lipschitz"] is None:
        raise ValueError(f"{name} needs lipschitz, the Lipschitz constant of the loss's p-th derivative.")
