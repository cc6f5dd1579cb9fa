import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

from tests.helpers import assert_close, data, fit, logistic, minimiser, run, zeros
from torch_optten import OptimalTensorOptimizer
from torch_optten.baselines import AcceleratedGradient, AcceleratedTensorMethod, NearOptimalTensorMethod, TensorMethod

X, labels = data(n=400, d=30, classes=4)
STORED = Path(__file__).parents[1] / "stored"
SETUPS = [
    (OptimalTensorOptimizer, {}),
    *[(OptimalTensorOptimizer, {"engine": e}) for e in ("replay", "autograd", "streaming", "finite_differences")],
    (OptimalTensorOptimizer, {"precondition": False, "eta": 1e-3}),
    (OptimalTensorOptimizer, {"shortcuts": False, "lipschitz": 10.0, "radius": 5.0, "order": 3}),
    (AcceleratedGradient, {}),
    (TensorMethod, {}),
    (AcceleratedTensorMethod, {"lipschitz": 10.0}),
    (NearOptimalTensorMethod, {"lipschitz": 10.0}),
]


def loss(model):
    z = F.linear(X.to(model.weight), model.weight) + model.bias
    return F.cross_entropy(z, labels) + 1e-3 * model.weight.square().sum()


def saved(item):
    buffer = io.BytesIO()
    torch.save(item, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def history(model, opt, steps=3):
    rows = []
    for _ in range(steps):
        opt.step(lambda: loss(model))
        rows.append(
            (opt.last, opt.status, *(opt.state[p][k].tolist() for p in model.parameters() for k in ("x", "x_f")))
        )
    return rows


@pytest.mark.parametrize(("kind", "options"), SETUPS)
@pytest.mark.parametrize("dtypes", [(torch.float64,) * 2, (torch.float32,) * 2, (torch.float64, torch.float32)])
def test_a_resumed_run_has_the_same_bits(kind, options, dtypes):
    model = torch.nn.Linear(30, 4, dtype=dtypes[0])
    model.bias.data = model.bias.data.to(dtypes[1])
    opt = kind(model.parameters(), max_iter=2, **options)
    history(model, opt, 1)
    twin, state = copy.deepcopy(model), saved(opt.state_dict())
    resumed = kind(twin.parameters(), **{key: options[key] for key in options.keys() & {"lipschitz"}})
    resumed.load_state_dict(state)
    assert resumed.last == opt.last and resumed.gap_bound(1) == opt.gap_bound(1)
    assert history(twin, resumed) == history(model, opt)
    assert resumed.last.restarts == 0


def test_a_state_dict_taken_in_a_hook_is_a_snapshot():
    model, kept = torch.nn.Linear(30, 4), []
    opt = OptimalTensorOptimizer(model.parameters())
    opt.register_iteration_hook(lambda _: kept.append((copy.deepcopy(model), opt.state_dict())))
    opt.step(lambda: loss(model))
    for twin, state in kept:
        resumed = OptimalTensorOptimizer(twin.parameters())
        resumed.load_state_dict(state)
        assert run(resumed, lambda twin=twin: loss(twin)).converged
        assert torch.equal(twin.weight, model.weight) and resumed.last.iteration == opt.last.iteration


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
@pytest.mark.parametrize("steps", [0, 1])
def test_a_copy_goes_on_like_the_original(clone, steps):
    model = torch.nn.Linear(30, 4)
    opt = OptimalTensorOptimizer(model.parameters(), max_iter=2)
    opt.register_iteration_hook(lambda record: None)
    history(model, opt, steps)
    assert history(*clone((model, opt))) == history(model, opt)


def test_loading_an_unused_state_dict_resets_the_optimizer():
    model = torch.nn.Linear(30, 4)
    opt = OptimalTensorOptimizer(model.parameters())
    blank = saved(opt.state_dict())
    history(model, opt, 1)
    opt.load_state_dict(blank)
    assert opt.last is None and not opt.converged and not opt.state


def stepped(kind, model):
    opt = kind(model.parameters(), max_iter=1)
    opt.step(lambda: sum(p.square().sum() for p in model.parameters()).backward() or 1.0)
    return opt.state_dict()


def edited(change):
    state = copy.deepcopy(stepped(OptimalTensorOptimizer, torch.nn.Linear(30, 4)))
    change(state)
    return state


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: stepped(OptimalTensorOptimizer, torch.nn.Linear(4, 30)), "shapes"),
        (lambda: stepped(torch.optim.LBFGS, torch.nn.Linear(30, 4)), "not the state dict"),
        (lambda: stepped(TensorMethod, torch.nn.Linear(30, 4)), "from a TensorMethod"),
        (lambda: edited(lambda s: s["state"][0].update(format_version=4)), "format version 4"),
        (lambda: edited(lambda s: s["state"][0].update(x=torch.zeros(30, 4))), "another shape"),
        (lambda: edited(lambda s: s["state"].pop(1)), "damaged"),
        (lambda: edited(lambda s: s["torch_optten"].pop("counts")), "damaged"),
        (lambda: edited(lambda s: s["param_groups"][0].update(order=0)), "order"),
    ],
)
def test_a_foreign_state_dict_is_refused_and_nothing_changes(state, message):
    model = torch.nn.Linear(30, 4)
    opt = OptimalTensorOptimizer(model.parameters(), max_iter=2)
    history(model, opt, 1)
    untouched = copy.deepcopy((model, opt))
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(state())
    assert history(model, opt) == history(*untouched)


def stored_loss(w):
    features = torch.arange(24.0).view(8, 3).sin()
    return F.binary_cross_entropy_with_logits(features @ w, torch.tensor([1.0, 0, 0, 1, 1, 0, 1, 1])) + 0.01 * w @ w


@pytest.mark.parametrize("name", ["default", "printed", "gradient", "tensor", "accelerated", "near_optimal"])
def test_state_dicts_of_format_1_go_on(name):
    """The file holds two iterations of each method from zero. It must never be written again."""
    kind = {
        "gradient": AcceleratedGradient,
        "tensor": TensorMethod,
        "accelerated": AcceleratedTensorMethod,
        "near_optimal": NearOptimalTensorMethod,
    }.get(name, OptimalTensorOptimizer)
    state = torch.load(STORED / "state_dicts_1.pt", weights_only=True)[name]
    w = zeros(3)
    w.data.copy_(state["state"][0]["x_f"])
    opt = kind([w], lipschitz=1.0)
    opt.load_state_dict(state)
    assert opt.last.iteration == 2 and opt.last.beta == state["state"][0]["beta"]
    assert torch.equal(opt.state[w]["x"], state["state"][0]["x"])
    opt.param_groups[0].update(max_iter=500, tolerance_grad=1e-3)
    opt.step(lambda: stored_loss(w))
    assert opt.converged and opt.last.restarts == 0
    assert_close(w, minimiser(stored_loss, w), 0.1)


def test_format_1_is_migrated_without_being_modified():
    state = torch.load(STORED / "state_dicts_1.pt", weights_only=True)["default"]
    state["torch_optten"]["ladder"].update(guided=False, level=2)
    opt = OptimalTensorOptimizer([zeros(3)])
    opt.load_state_dict(state)
    old, new = state["torch_optten"], opt.state_dict()["torch_optten"]
    assert (old["format_version"], new["format_version"]) == (1, 3) and "ladder" not in new and "engines" not in old
    assert (new["engines"]["tape_agrees"], new["engines"]["level"]) == (False, 2)


def part_way(steps=1):
    model = torch.nn.Linear(30, 4)
    opt = OptimalTensorOptimizer(model.parameters(), max_iter=2)
    history(model, opt, steps)
    return model, opt


def test_what_another_release_has_learnt_is_learnt_again():
    features, labels = data()
    w, loss = zeros(5), logistic(features, labels)
    opt = fit([w], lambda: loss(w), steps=1, max_iter=2)
    state = opt.state_dict()
    state["torch_optten"]["learnt"] = {"version": 99, "dtype": "torch.float64", "of another shape": [1]}
    other = OptimalTensorOptimizer([w])
    other.load_state_dict(state)
    assert other.last == opt.last and other.gap_bound(1) == opt.gap_bound(1)
    assert run(other, lambda: loss(w)).converged and other.last.restarts == 0


def test_a_verdict_survives_a_checkpoint():
    model, opt = part_way(8)
    twin = copy.deepcopy(model)
    resumed = OptimalTensorOptimizer(twin.parameters())
    resumed.load_state_dict(saved(opt.state_dict()))
    assert resumed.converged and history(twin, resumed) == history(model, opt)
    assert resumed.state[twin.weight]["n_iter"] == opt.state[model.weight]["n_iter"]


def test_reading_a_frozen_parameters_state_does_not_spoil_the_checkpoint():
    model = torch.nn.Linear(30, 4)
    model.bias.requires_grad_(False)
    opt, resumed = (OptimalTensorOptimizer(model.parameters(), max_iter=2) for _ in range(2))
    opt.step(lambda: loss(model))
    assert opt.state[model.bias] == {}
    resumed.load_state_dict(opt.state_dict())
    assert resumed.last == opt.last


def test_torchs_state_dict_hooks_see_and_decide_all_of_it():
    (model, opt), seen = part_way(), []
    opt.register_state_dict_post_hook(lambda _, state: {"wrapped": state}, prepend=True)
    resumed = OptimalTensorOptimizer(model.parameters())
    resumed.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    resumed.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.last), prepend=True)
    state = opt.state_dict()
    resumed.load_state_dict(state)
    assert list(state) == ["wrapped"] and seen == [opt.last]


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.filterwarnings("ignore:TypedStorage is deprecated")
def test_distributed_checkpoint_carries_the_state_as_bytes(tmp_path):
    model, opt = part_way()
    buffer = io.BytesIO()
    torch.save(opt.state_dict(), buffer)
    dcp.save({"model": model, "optimizer": buffer.getvalue()}, checkpoint_id=tmp_path)
    twin, resumed = part_way(0)
    state = {"model": twin, "optimizer": b""}
    dcp.load(state, checkpoint_id=tmp_path)
    resumed.load_state_dict(torch.load(io.BytesIO(state["optimizer"]), weights_only=True))
    assert history(twin, resumed) == history(model, opt)


def test_distributed_checkpoints_own_helpers_are_told_what_to_do():
    with pytest.raises(TypeError, match="give it the bytes"):
        get_optimizer_state_dict(*part_way(0))
    model, opt = part_way()
    with pytest.raises(ValueError, match="give it the bytes"):
        set_optimizer_state_dict(model, opt, get_optimizer_state_dict(model, opt))
