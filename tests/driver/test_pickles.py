"""Pickles of earlier releases open and go on. The stored files must never be written again."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from sklearn.base import clone

from tests.helpers import assert_close, minimiser, unpickled
from torch_optten import OptimalTensorOptimizer, Status

STORED = Path(__file__).parents[1] / "stored"
X, y = torch.sin(torch.arange(120.0, dtype=torch.float64) ** 2).view(40, 3), torch.arange(40) % 3
PRECONDITIONERS = ["diagonal", "shared", "by_class", "full", "scaling", "none"]
METHODS = ["printed", "gradient", "tensor", "accelerated", "near_optimal"]


def loss(W):
    return F.cross_entropy(X @ W.T, y) + 0.01 * W.square().sum()


def stored(name):
    return pickle.loads((STORED / name).read_bytes())


def go_on(opt, sizes=1.0):
    (W,), done = opt.param_groups[0]["params"], opt.last.iteration
    assert opt.status is Status.RUNNING and done >= 2 and torch.equal(opt.state[W]["x_f"], W)
    opt.param_groups[0].update(max_iter=2000, tolerance_grad=1e-6)
    opt.step(lambda: F.cross_entropy((X * sizes) @ W.T, y) + 0.01 * (W * sizes).square().sum())
    assert opt.converged and opt.last.restarts == 0 and opt.last.iteration > done
    assert_close(W * sizes, minimiser(loss, torch.zeros(3, 3)), 1e-3)


@pytest.mark.parametrize("name", PRECONDITIONERS + METHODS)
def test_optimizers_of_format_1_go_on_to_the_minimum(name):
    go_on(stored("optimizers_1.pkl")[name], torch.tensor([1e-6, 1, 1e6]) if name == "scaling" else 1.0)


def test_an_optimizer_of_format_1_keeps_its_process_group(monkeypatch):
    with pytest.raises(RuntimeError, match="init_process_group"):
        stored("optimizer_on_ranks_1.pkl")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        opt = pickle.loads(pickle.dumps(stored("optimizer_on_ranks_1.pkl")))
        assert opt._ranks.group is dist.group.WORLD
        go_on(opt)
    finally:
        dist.destroy_process_group()


def test_a_record_of_format_1_opens_before_the_package_is_imported():
    program = "import pickle, sys; print(*pickle.load(open(sys.argv[1], 'rb')))"
    command = [sys.executable, "-c", program, STORED / "record_1.pkl"]
    output = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert output.startswith("Record(iteration=2, loss=0.9936409138686367") and "Status.RUNNING" in output


def test_new_pickles_name_public_classes_only():
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    optimizers = stored("optimizers_1.pkl")
    data = pickle.dumps((optimizers, optimizers["full"].last, Status.STALLED))
    assert Listing(io.BytesIO(data)).load()[1] == stored("record_1.pkl")[0]
    ours = {name.removeprefix("torch_optten.") for name in named if name.startswith("torch_optten")}
    assert {name for name in ours if not name.startswith("baselines.")} == {
        "OptimalTensorOptimizer",
        "Record",
        "Status",
    }


CHAIN = torch.sin(torch.arange(300.0, dtype=torch.float64) ** 2)
LOSSES_2 = {  # the shape of the parameter, and its loss
    "blocks": ((3, 3), loss),
    "memory": ((3, 3), loss),
    "dense": ((3, 3), lambda W: loss(W) + W.diff().square().sum()),
    "banded": ((300,), lambda u: (u - CHAIN).cosh().sum() + 50 * u.diff().square().sum()),
    "bounds": ((3, 3), loss),
    "l1": ((3, 3), lambda W: loss(W) + 0.02 * W.abs().sum()),
    "ended": ((3, 3), loss),
    "printed": ((3, 3), loss),
}


@pytest.mark.parametrize("name", LOSSES_2)
@pytest.mark.parametrize("form", ["pickle", "state dict"])
def test_format_2_goes_on_to_the_minimum(name, form):
    (shape, f), opt = LOSSES_2[name], stored("optimizers_2.pkl")[name]
    if form == "state dict":
        state = torch.load(STORED / "state_dicts_2.pt", weights_only=True)[name]
        last, opt = opt.last, OptimalTensorOptimizer([state["state"][0]["x_f"].clone().requires_grad_()])
        opt.load_state_dict(state)
        assert opt.last == last and state["torch_optten"]["format_version"] == 2
    (W,), done = opt.param_groups[0]["params"], opt.last.iteration
    assert W.shape == shape and done >= 1 and opt.converged == (name == "ended")
    opt.param_groups[0].update(max_iter=2000, **{"tolerance_grad": 1e-6} if name == "printed" else {})
    opt.step(lambda: f(W))
    assert opt.converged and opt.last.restarts == 0 and opt.last.iteration >= done + (name != "ended")
    slope = torch.autograd.grad(f(W), W)[0]
    held = (W == 0) & (slope.abs() <= 0.02) if name == "l1" else (W == 0) & (slope > 0) & (name == "bounds")
    assert slope[~held].abs().max() <= 1e-6 and held.any() == (name in ("bounds", "l1"))


WAVE, PARENT = torch.sin(torch.arange(400.0, dtype=torch.float64) ** 2), torch.arange(1, 400) // 2
MORE_LOSSES_2 = dict.fromkeys(["gradient", "tensor", "accelerated", "near_optimal", "safeguard", "unused"], loss) | {
    "float32": lambda W: F.cross_entropy(X.float() @ W.T, y) + 0.01 * W.square().sum(),
    "probing": lambda W: loss(W * torch.tensor([1e-6, 1, 1e6])),
    "scaling": lambda u: (u * torch.logspace(-4, 4, 70) - WAVE[:70]).cosh().sum(),
    "sparse": lambda u: (u - WAVE).cosh().sum() + 50 * (u[1:] - u[PARENT]).square().sum(),
    "face": lambda W: loss(W) + 0.02 * W.abs().sum(),
    "stalled": lambda W: F.cross_entropy(X @ W.T, X.argmax(1)),
    "unbounded": torch.sum,
}
ENDINGS_2 = {"face": Status.CONVERGED, "stalled": Status.STALLED, "unbounded": Status.UNBOUNDED}


@pytest.mark.parametrize("name", MORE_LOSSES_2)
def test_every_other_kind_of_state_of_format_2_keeps_its_status_and_goes_on(name):
    opt, f = stored("more_optimizers_2.pkl")[name], MORE_LOSSES_2[name]
    (W,), group = opt.param_groups[0]["params"], opt.param_groups[0]
    assert opt.status is ENDINGS_2.get(name, Status.RUNNING) and (opt.last is None) == (name == "unused")
    assert name == "unused" or (torch.equal(opt.state[W]["x_f"], W) and opt.state[W]["beta"] == opt.last.beta)
    assert group.get("bounds") == ((-0.1, None) if name == "face" else None)
    group.update(max_iter=2000, **{"tolerance_grad": 1e-6} if name in METHODS else {})
    opt.step(lambda: f(W))
    assert opt.status is ENDINGS_2.get(name, Status.CONVERGED) and opt.last.restarts == 0
    if name not in ENDINGS_2:
        sizes = {"probing": torch.tensor([1e-6, 1, 1e6]), "scaling": torch.logspace(-4, 4, 70)}.get(name, 1.0)
        assert (torch.autograd.grad(f(W), W)[0] / sizes).abs().max() <= (1e-4 if name == "float32" else 1e-6)


def hinges(W):
    return F.multi_margin_loss(X.to(W) @ W.T, y) + 0.05 * W.norm(dim=0).sum()


LOSSES_3 = {name: LOSSES_2[name] for name in ("blocks", "dense", "bounds", "l1", "printed")} | {
    "kinks": ((3, 3), hinges),
    "kinks in a box": ((3, 3), hinges),
    "kinks that ended": ((3, 3), hinges),
    "float32": ((3, 3), hinges),
    "sparse kinks": ((300,), lambda u: (u - CHAIN).square().sum() + u.diff().abs().sum()),
    "quasi-newton": ((3, 3), lambda W: loss(W) + 0.001 * torch.linalg.matrix_norm(W + torch.eye(3), "nuc")),
}
OPTIONS_3 = {
    "bounds": {"bounds": (0, None)},
    "kinks in a box": {"bounds": (-0.1, 0.2)},
    "kinks that ended": {"max_iter": 20},
    "printed": {"shortcuts": False, "lipschitz": 1.0, "radius": 3.0, "tolerance_grad": 1e-7},
}


@pytest.mark.parametrize("name", LOSSES_3)
@pytest.mark.parametrize("form", ["pickle", "state dict"])
def test_format_3_goes_on_to_where_a_new_run_ends(name, form):
    (shape, f), opt = LOSSES_3[name], stored("optimizers_3.pkl")[name]
    if form == "state dict":
        state = torch.load(STORED / "state_dicts_3.pt", weights_only=True)[name]
        last, opt = opt.last, OptimalTensorOptimizer([state["state"][0]["x_f"].clone().requires_grad_()])
        opt.load_state_dict(state)
        assert opt.last == last and state["torch_optten"]["format_version"] == 3
    (W,), options = opt.param_groups[0]["params"], OPTIONS_3.get(name, {}) | {"max_iter": 2000}
    assert W.shape == shape and opt.last.iteration >= 1 and opt.converged == (name == "kinks that ended")
    assert opt.param_groups[0]["bounds"] == options.get("bounds") and torch.equal(opt.state[W]["x_f"], W)
    opt.param_groups[0].update(max_iter=2000)
    opt.step(lambda: f(W))
    new = OptimalTensorOptimizer([V := torch.zeros_like(W, requires_grad=True)], **options)
    new.step(lambda: f(V))
    # Kinks go on only if the tape has the same bits, which another torch or processor may change.
    assert opt.converged and opt.last.restarts <= (opt.last.kind == "interior")
    assert opt.last.loss == pytest.approx(new.last.loss, rel=1e-6 if name == "float32" else 1e-8)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["logistic", "l1", "poisson", "cv"])
def test_estimators_of_format_3_predict_as_a_new_fit_does(name):
    model, A, b = unpickled("estimators_3.pkl")[name], X.numpy(), y.numpy()
    predict = lambda model: torch.tensor(model.predict(A) if name == "poisson" else model.predict_proba(A))
    assert_close(predict(model), predict(clone(model).fit(A, b)), 1e-6)
    assert name != "cv" or len(model.Cs_) == 3
