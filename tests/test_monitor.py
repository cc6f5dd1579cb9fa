import copy
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import fsspec
import pytest
import torch
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2
from torch.utils.tensorboard import SummaryWriter

from tests.helpers import data, fit, logistic, zeros
from torch_optten import OptimalTensorOptimizer, ProgressBar, TensorBoardMonitor
from torch_optten.baselines import AcceleratedGradient, TensorMethod
from torch_optten.estimators import LogisticRegression
from torch_optten.estimators.glm import LinearFit

X, y = data()
f = logistic(X, y)


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def curves(folder):
    read = events(folder)
    return {tag.split("/")[-1]: [(e.step, e.value) for e in read.Scalars(tag)] for tag in read.Tags()["scalars"]}


@pytest.mark.parametrize("kind", [OptimalTensorOptimizer, AcceleratedGradient, TensorMethod])
def test_every_iteration_of_one_step_is_a_point_and_costs_no_closure_call(tmp_path, kind):
    w, records = zeros(5), []
    opt = kind([w], max_iter=4)
    opt.register_iteration_hook(records.append)
    with TensorBoardMonitor(opt, tmp_path, radius=3.0):
        opt.step(lambda: f(w))
    found = curves(tmp_path)
    for name in vars(records[0]).keys() - {"iteration", "evaluations", "restarts", "engine", "kind", "duality_gap"}:
        assert found[name] == [(k, pytest.approx(getattr(r, name), rel=1e-6)) for k, r in enumerate(records, 1)]
    assert "duality_gap" not in found  # only a loss with kinks has one
    assert len(found["seconds"]) == 4 and found["seconds"] == sorted(found["seconds"], key=lambda point: point[1])
    assert found.get("gap_bound", []) == [(r.iteration, pytest.approx(4.5 / r.beta)) for r in records if r.beta]
    v = zeros(5)
    assert fit([v], lambda: f(v), kind, steps=1, max_iter=4).last == opt.last


def test_a_loss_with_kinks_has_a_curve_of_its_duality_gap(tmp_path):
    w, records = zeros(5), []
    opt = OptimalTensorOptimizer([w])
    opt.register_iteration_hook(records.append)
    with TensorBoardMonitor(opt, tmp_path, radius=3.0):
        opt.step(lambda: f(w) + 0.1 * w.diff().abs().sum())
    found = curves(tmp_path)
    assert found["duality_gap"] == [(r.iteration, pytest.approx(r.duality_gap, rel=1e-6)) for r in records]
    assert records[0].duality_gap > 1e-4 and records[-1].duality_gap < 1e-8 and "gap_bound" not in found


def test_the_layout_and_the_settings_are_there(tmp_path):
    w = zeros(5)
    opt = OptimalTensorOptimizer([w], sigma=0.25)
    with TensorBoardMonitor(opt, str(tmp_path)):
        opt.step(lambda: f(w))
    read = events(tmp_path)
    payload = lambda tag: read.Tensors(tag)[0].tensor_proto.string_val[0]
    assert b"| sigma | 0.25 |" in payload("settings/text_summary")
    chart = layout_pb2.Layout.FromString(payload("custom_scalars__config__")).category[0].chart[0]
    assert list(chart.multiline.tag) == ["method/beta", "method/schedule"]


def test_a_resumed_run_carries_on_and_replaces_what_was_lost(tmp_path):
    w = zeros(5)
    opt = OptimalTensorOptimizer([w], max_iter=2)
    with TensorBoardMonitor(opt, tmp_path):
        opt.step(lambda: f(w))
        state, v = opt.state_dict(), w.detach().clone().requires_grad_()
        opt.step(lambda: f(w))  # lost with the process
    (first,) = tmp_path.iterdir()
    first.rename(tmp_path / "events.out.tfevents.0")  # files are read by name, which within a second is not by age
    resumed = OptimalTensorOptimizer([v])
    with TensorBoardMonitor(resumed, tmp_path):
        resumed.load_state_dict(state)
        resumed.step(lambda: f(v))
    assert [step for step, _ in curves(tmp_path)["loss"]] == [1, 2, 3, 4]


def test_a_given_writer_is_flushed_after_an_exception_and_left_open(tmp_path):
    w, writer = zeros(5), SummaryWriter(tmp_path, flush_secs=1000, max_queue=1000)
    opt = OptimalTensorOptimizer([w])
    with pytest.raises(ZeroDivisionError), TensorBoardMonitor(opt, writer):
        opt.register_iteration_hook(lambda record: 1 / (record.iteration - 2))
        opt.step(lambda: f(w))
    opt.step(lambda: f(w))
    assert len(curves(tmp_path)["loss"]) == 2 and writer.file_writer is not None
    writer.close()


def test_bad_arguments(tmp_path):
    opt = OptimalTensorOptimizer([zeros(5)])
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError):
        TensorBoardMonitor(opt, tmp_path / "file")
    with pytest.raises(TypeError, match="folder or a SummaryWriter"):
        TensorBoardMonitor(opt, None)
    with pytest.raises(TypeError, match="optimizer of torch_optten"):
        ProgressBar(torch.optim.LBFGS([zeros(5)]))


def test_the_progress_bar_shows_loss_and_gradient_norm(capsys):
    w = zeros(5)
    opt = OptimalTensorOptimizer([w], max_iter=3)
    with ProgressBar(opt):
        opt.step(lambda: f(w))
    final = capsys.readouterr().err.split("\r")[-1]
    assert final.startswith("3it") and f"loss={opt.last.loss:.10g}, grad_norm={opt.last.grad_norm:.2e}" in final


def test_an_estimator_logs_each_fit_apart_and_is_verbose_on_request(tmp_path, capsys):
    estimator = LogisticRegression(log_dir=tmp_path).fit(X, y)
    assert capsys.readouterr().err == ""
    estimator.set_params(verbose=1).fit(X, y)
    assert "grad_norm" in capsys.readouterr().err
    assert len(curves(tmp_path)["loss"]) == len(curves(tmp_path / "fit-2")["loss"]) == estimator.n_iter_[0]


def test_loading_an_earlier_state_under_a_live_monitor_replaces_the_later_points(tmp_path):
    w = zeros(5)
    opt = OptimalTensorOptimizer([w], max_iter=2)
    with TensorBoardMonitor(opt, tmp_path):
        opt.step(lambda: f(w))
        state, saved = opt.state_dict(), w.detach().clone()
        opt.step(lambda: f(w))
        opt.load_state_dict(state)
        w.data.copy_(saved)
        opt.step(lambda: f(w))
    assert [step for step, _ in curves(tmp_path)["loss"]] == [1, 2, 3, 4]


@pytest.mark.parametrize("checkpoint", [0, 2])
def test_a_first_resume_replaces_lost_points_for_the_loader_that_ignores_one_start(tmp_path, checkpoint):
    w = zeros(3)
    opt, loss = OptimalTensorOptimizer([w], max_iter=1), lambda: (w - 14).cosh().sum()
    with TensorBoardMonitor(opt, tmp_path):
        for k in range(4):
            if k == checkpoint:
                state, start = copy.deepcopy(opt.state_dict()), w.detach().clone()
            opt.step(loss)
        w.data.copy_(start)
        opt.load_state_dict(state)
        opt.step(loss)
    read = plugin_event_accumulator.EventAccumulator(str(tmp_path), size_guidance={"tensors": 0}).Reload()
    assert [event.step for event in read.Tensors("convergence/loss")] == list(range(1, checkpoint + 2))


def test_parallel_fits_never_share_a_folder(tmp_path, monkeypatch):
    chosen, run = Barrier(4, timeout=60), LinearFit.run
    monkeypatch.setattr(LinearFit, "run", lambda *arguments: (chosen.wait(), run(*arguments)))  # nothing is written yet
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda _: LogisticRegression(log_dir=tmp_path / "new").fit(X, y), range(4)))
    folders = {path.parent for path in tmp_path.rglob("events.out.tfevents.*")}
    assert [len(curves(folder)["loss"]) for folder in folders] == [fitted.n_iter_[0] for fitted in fits]


def test_a_log_dir_that_is_a_url_is_no_local_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store, url = fsspec.filesystem("memory"), f"memory://{tmp_path.name}/runs/"
    estimator = LogisticRegression(log_dir=url).fit(X, y).fit(X, y)
    assert not list(tmp_path.iterdir())
    store.get(url, str(tmp_path / "copy"), recursive=True)
    store.rm(url, recursive=True)
    folders = {path.parent for path in tmp_path.rglob("events.out.tfevents.*")}
    assert [len(curves(folder)["loss"]) for folder in folders] == [estimator.n_iter_[0]] * 2


@pytest.mark.parametrize("users_writer", ["closed", "open", "silent so far"])
@pytest.mark.parametrize("restart", ["reopened", "rewound"])
def test_the_users_other_curves_and_layout_outlive_a_restart(tmp_path, users_writer, restart):
    writer, w = SummaryWriter(tmp_path), zeros(3)
    opt, loss = OptimalTensorOptimizer([w], max_iter=1), lambda: (w - 14).cosh().sum()

    def write():
        for epoch in range(20):
            writer.add_scalar("adam/accuracy", epoch, epoch)
        writer.close() if users_writer == "closed" else writer.flush()

    write() if users_writer != "silent so far" else writer.flush()
    state = opt.state_dict()
    for _ in range(2):
        with TensorBoardMonitor(opt, tmp_path):
            opt.step(loss)
            if restart == "rewound":
                opt.load_state_dict(state)
                opt.step(loss)
    if users_writer == "silent so far":
        write()
    writer.close()
    assert len(curves(tmp_path)["accuracy"]) == 20 and curves(tmp_path)["loss"]
    assert "custom_scalars__config__" not in events(tmp_path).Tags()["tensors"]
