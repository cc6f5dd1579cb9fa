"""The private names of torch's that the package relies on. A failure here means that torch has changed one."""

import ast
import re
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torch_optten
from torch_optten.capture import internals
from torch_optten.structure import aten, rules

PACKAGE = Path(torch_optten.__file__).parent


def test_no_other_file_uses_a_private_name_of_torchs():
    own = Path(internals.__file__)
    private = lambda name: re.match(r"_[^_]", name)
    known = {node.attr for node in ast.walk(ast.parse(own.read_text())) if isinstance(node, ast.Attribute)}
    known = set(filter(private, known | {*dir(torch.Tensor), *dir(torch.ops.aten.add.Tensor), *dir(torch.nn.Module())}))
    found = []
    for path in set(PACKAGE.rglob("*.py")) - {own}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and private(node.attr):
                owner = ast.unparse(node.value).partition(".")[0]
                used = owner in ("torch", "F", "nn", "dist", "Tensor") or (node.attr in known and owner != "self")
            elif isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".") for alias in node.names]
                used = any(name.startswith("torch.") and any(map(private, name.split("."))) for name in names)
            else:
                continue
            found += [f"{path.name}:{node.lineno}"] if used else []
    assert not found


def test_the_dispatcher_has_every_operation_that_the_tables_name():
    names = {*rules.RULES, *aten.UNTAGGED_ENTRYWISE, *aten.PICKS, *aten.COUPLING, *aten.SHAPE_ONLY}
    assert not [name for name in names if not name.endswith("()") and not hasattr(torch.ops.aten, name)]


def test_a_dispatch_mode_sees_operations_and_their_arguments():
    seen = []

    class Mode(internals.DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(internals.arguments(func))
            return func(*args, **(kwargs or {}))

    one = torch.ones(1)
    with Mode():
        one.neg()
    one.neg()
    assert seen == [{"self": "Tensor"}]


def test_a_function_mode_can_be_found_and_lifted():
    with TorchFunctionMode() as mode:
        with internals.without_function_mode():
            assert internals.current_function_mode() is None
        assert internals.current_function_mode() is mode


def test_versions_and_hooks_can_be_read():
    w = torch.ones(1, requires_grad=True)
    w.register_hook(print), w.register_post_accumulate_grad_hook(repr)
    assert list(internals.gradient_hooks(w).values()) == [print]
    assert list(internals.accumulation_hooks(w).values()) == [repr]
    assert internals.version(torch.ones(1).add_(1)) == 1


def test_saved_tensors_can_be_freed():
    loss = torch.ones((), requires_grad=True).exp()
    internals.free_saved_tensors([loss.grad_fn])
    with pytest.raises(RuntimeError, match="have been freed"):
        loss.backward()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # torch's own imports
def test_the_stance_of_the_compiler_can_be_read_and_replaced():
    usual = internals.current_stance()
    with torch.compiler.set_stance("force_eager"):
        eager = internals.swap_stance(usual)
        assert eager.stance == "force_eager" and internals.current_stance() is usual


def test_a_thread_can_be_marked():
    internals.mark_thread(True)
    assert internals.thread_is_marked()
    internals.mark_thread(False)
    assert not internals.thread_is_marked()


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="this torch was built without oneDNN")
def test_onednn_multiplies_ordinary_tensors():
    rows, weight = torch.arange(6.0, dtype=torch.float32).view(2, 3), torch.arange(12.0, dtype=torch.float32).view(4, 3)
    assert internals.has_onednn_linear()
    for held in (weight, weight.T.contiguous().T):
        assert torch.equal(internals.onednn_linear(rows, held), rows @ weight.T)
