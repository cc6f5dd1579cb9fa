"""A device without float64, as Apple's MPS is, emulated under the name of the meta device."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.helpers import assert_solved, data, logistic, minimiser, run
from torch_optten import OptimalTensorOptimizer

DEVICE, CPU, aten = torch.device("meta"), torch.device("cpu"), torch.ops.aten
X, y = data(n=50)


class OnDevice(torch.Tensor):
    """Holds its values in a tensor on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype is torch.float64:
            raise TypeError("This device does not support float64.")
        self = cls._make_wrapper_subclass(cls, held.shape, held.stride(), dtype=held.dtype, device=DEVICE)
        self.held = held
        return self

    def data_ptr(self):
        return self.held.data_ptr()

    def untyped_storage(self):
        return self.held.untyped_storage()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("only under Device")


class Device(TorchDispatchMode):
    """As on a real device, only a copy may mix its tensors with the CPU's."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there = any(isinstance(tensor, OnDevice) for tensor in tensors)
        if there and func is not aten.copy_.default and any(t.is_cpu and t.dim() for t in tensors):
            raise RuntimeError(f"{func} got tensors on two devices.")
        if kwargs.get("device") is not None:
            there, kwargs["device"] = kwargs["device"] == DEVICE, CPU
        held_args, held_kwargs = tree_map_only(OnDevice, lambda tensor: tensor.held, (args, kwargs))
        result = func(*held_args, **held_kwargs)
        if args and isinstance(result, torch.Tensor) and result is held_args[0]:
            return args[0]
        return tree_map_only(torch.Tensor, OnDevice, result) if there else result


@pytest.mark.parametrize("engine", ["linear", "replay", "autograd", "streaming", "finite_differences"])
def test_a_device_without_float64_is_served(engine):
    with Device():
        features, labels = OnDevice(X.float()), OnDevice(y.float())
        w = OnDevice(torch.zeros(5, dtype=torch.float32)).requires_grad_()
        with pytest.raises(TypeError, match="float64"):
            w.double()
        loss = lambda: F.binary_cross_entropy_with_logits(features @ w, labels) + 0.01 * w.square().sum()
        first, opt = (OptimalTensorOptimizer([w], engine=engine, max_iter=2) for _ in range(2))
        first.step(loss)
        opt.load_state_dict(first.state_dict())
        run(opt, loss).step(loss)
    assert_solved(opt, w.held, minimiser(logistic(X, y), torch.zeros(5)), engine, 1e-3)
    assert opt.last.restarts == 0 and w.grad.device == DEVICE
