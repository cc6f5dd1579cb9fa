"""The examples, the scripts and every Python snippet of the docs run, and say what they should."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import models
import more_models
import numpy as np
import pytest
import torch
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from tests.helpers import data, sklearn_logistic

ROOT = Path(__file__).parents[1]
DIGITS_MINIMUM = 0.009478214903505087


@pytest.fixture
def program(monkeypatch, capsys, tmp_path):
    def run(path, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [path, *map(str, arguments)])
        torch.set_default_dtype(torch.float32)
        runpy.run_path(str(ROOT / path), run_name="__main__")
        return capsys.readouterr().out

    return run


def losses(output):
    return [float(text) for text in re.findall(r"loss (\d+\.\d+)", output)]


def libsvm_file(folder, classes):
    X, y = (t.numpy() for t in data(classes=classes))
    datasets.dump_svmlight_file(X, 2 * y - 1, str(folder / "data.txt"), zero_based=False)
    fitted = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    return folder / "data.txt", log_loss(y, fitted.predict_proba(X)) + (fitted.coef_**2).sum() / 400


def test_logistic_regression(program, tmp_path):
    output = program("examples/logistic_regression.py")
    assert losses(output)[1] == pytest.approx(0.09454237474601623, abs=1e-12)
    assert "tensorboard --logdir runs" in output and list(tmp_path.glob("runs/*/events.*"))


@pytest.mark.parametrize("classes", [2, 3])
def test_logistic_regression_on_a_libsvm_file(program, tmp_path, classes):
    file, least = libsvm_file(tmp_path, classes)
    assert losses(program("examples/logistic_regression.py", file))[1] == pytest.approx(least, abs=1e-11)


@pytest.mark.parametrize("content", [None, "", "a,b\n1,2\n", "1 1:nan\n0 1:2\n", "1 1:1\n1 1:2\n", "0.5 1:1\n1 1:2\n"])
@pytest.mark.parametrize("command", [["examples/logistic_regression.py"], ["scripts/benchmark", "figures", "--libsvm"]])
def test_a_bad_libsvm_file_is_named(program, tmp_path, capsys, command, content):
    if content is not None:
        (tmp_path / "bad.txt").write_text(content)
    with pytest.raises(SystemExit):
        program(*command, "bad.txt")
    assert "cannot use bad.txt" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_linear_probe(program):
    transformers = pytest.importorskip("transformers")
    try:
        transformers.AutoModel.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")
    except OSError as error:
        pytest.skip(f"the pretrained model cannot be downloaded: {error}")
    output = program("examples/linear_probe.py", "--per-class", 12)
    curve, (lbfgs, ours) = re.findall(r"([\d.]+) \+- .*?( best)?$", output, re.M), losses(output)
    assert len(curve) == 13 and [float(mean) for mean, best in curve if best] == [min(float(m) for m, _ in curve)]
    assert lbfgs - 1e-3 < ours <= lbfgs + 1e-6


def test_temperature_scaling(program):
    output = program("examples/temperature_scaling.py")
    before, after = map(float, re.search(r"([\d.]+) before, ([\d.]+) after", output).groups())
    assert output.startswith("converged") and after < before / 1.5


def test_custom_loss(program):
    output = program("examples/custom_loss.py")
    assert output.startswith("converged on the linear engine") and float(re.search(r"([\d.]+)%", output)[1]) > 70


def test_resume(program):
    parts = [program("examples/resume.py", "parts.pt", "--iterations", n) for n in (3, 2, 20)]
    assert parts[0].startswith("running at iteration 3") and parts[1].startswith("running at iteration 5")
    assert parts[2] == program("examples/resume.py", "whole.pt", "--iterations", 100)
    assert losses(parts[2]) == [pytest.approx(DIGITS_MINIMUM, abs=1e-14)]


def test_streaming(program, tmp_path):
    options = ["--rows", 3000, "--columns", 10, "--batch", 500, "--memory-budget", 1e5]
    output, table = program("examples/streaming.py", "table.npy", *options), np.load(tmp_path / "table.npy")
    fitted = sklearn_logistic(np.inf, solver="newton-cholesky", tol=1e-12).fit(table[:, :-1], table[:, -1])
    assert output.startswith("converged on the streaming engine")
    assert losses(output) == [pytest.approx(log_loss(table[:, -1], fitted.predict_proba(table[:, :-1])), abs=1e-11)]


def test_distributed_under_torchrun():
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    command = [*launch, "--nproc-per-node", "2", ROOT / "examples" / "distributed.py"]
    output = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120, check=True).stdout
    assert output.startswith("converged on 2 ranks") and losses(output) == [pytest.approx(DIGITS_MINIMUM, abs=1e-11)]


def test_figures_on_a_libsvm_file(program, tmp_path):
    output = program("scripts/benchmark", "figures", "--libsvm", libsvm_file(tmp_path, 2)[0], "--calls", 8)
    assert output.count("Algorithm 4 as printed") == 3 and (tmp_path / "methods.png").read_bytes()[1:4] == b"PNG"


def test_the_benchmark_refuses_a_run_that_is_short_of_the_target():
    import problems
    import regressions

    race = regressions.Regression(problems.load("cancer")).race
    assert race.target == pytest.approx(0.09454237474601623 + 1e-8 * (np.log(2) - 0.09454237474601623), abs=1e-14)
    assert race.ours(2) == np.inf and race.ours(60) < np.inf


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is")  # pytorch-minimize uses it
def test_a_race_judges_every_solver_by_the_exact_loss():
    from race import NO_PEER, Race

    start, loss = [torch.zeros(2, 2), torch.zeros(1)], lambda u, v: (u - 1).cosh().sum() + (v + 2).square().sum()
    fair = Race(start, loss, 4.0, gap=1e-4)
    needed = fair.iterations_needed()
    assert fair.ours(needed - 1) == np.inf and fair.ours(needed) < np.inf
    assert max(fair.lbfgs(10, 30), fair.torchmin("trust-ncg", 30), fair.torchmin("newton-cg", 30)) < np.inf
    assert fair.lbfgs(10, 0) == np.inf
    for offset in (-0.01, 0.01):
        unfair = Race(start, loss, 4.0, gap=1e-4, allowed=0.2, exact=lambda u, v, offset=offset: loss(u, v) + offset)
        assert unfair.our_time() == np.inf
        assert unfair.peers(["LBFGS 10"]) == {"LBFGS 10": np.inf, NO_PEER: 0.2}


def test_the_summary_does_not_hide_a_run_that_never_arrived():
    from race import summary

    table = {"a": {"ours": 1, "p": 2, "q": np.inf}, "b": {"ours": 1, "p": 9, "q": 8}, "c": {"ours": np.inf, "p": 1}}
    assert summary(table) == "geometric mean 4.00× over the 2 of 3 that reached the target, worst 0.00× (c)"


@pytest.mark.parametrize("name", models.MODELS | more_models.MODELS)
def test_a_benchmark_model_is_the_same_in_float32_and_starts_above_its_minimum(name):
    module = models if name in models.MODELS else more_models
    (start, loss), (rounded, single) = (module.MODELS[name](dtype) for dtype in (torch.float64, torch.float32))
    gap = loss(*start).item() - module.MINIMA[name]
    assert gap > 0 and single(*rounded).dtype == torch.float32
    assert single(*rounded).item() == pytest.approx(loss(*start).item(), abs=1e-4 * gap)


@pytest.mark.parametrize("classes", [2, 3])
def test_every_spelling_has_the_minimum_of_scikit_learn(classes):
    import problems
    import spellings

    X, y = (t.numpy() for t in data(classes=classes))
    problem = problems.Problem(X, y.astype(int), "binomial" if classes == 2 else "multinomial")
    fitted = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    w, b = torch.tensor(fitted.coef_.T).squeeze(1), torch.tensor(fitted.intercept_)
    points = {"X @ (0.5 * w)": (2 * w, b), "logits * t": (w / 2, b / 2)}
    values = [loss(*points.get(name, (w, b))).item() for name, loss in spellings.spellings(*problem.tensors()).items()]
    assert values == pytest.approx([problem.objective(fitted.coef_, fitted.intercept_)] * 7, abs=1e-13)


def test_the_models_benchmark_reuses_the_peers_times_and_is_charted(program, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("race.MAX_REPEATS", 1)
    threads = torch.get_num_threads()
    setting = {"dtype": "float32", "gap": 1e-4, "threads": threads}
    peers = {"cox": {"ours": 99.0, "LBFGS 10": 7.0}, "crf": {"ours": np.inf, "LBFGS 10": 3.0}}
    (tmp_path / "old.json").write_text(json.dumps({"setting": setting, "models": peers, "earlier": {}}))
    command = ["scripts/benchmark", "models", "cox", "--threads", threads, "--peers", "old.json"]
    output = program(*command, "--dtype", "float32", "--json", "new.json")
    results = json.loads((tmp_path / "new.json").read_text())
    times = results["models"]["cox"]
    assert times["LBFGS 10"] == 7.0 and times["ours"] < 99 and f"worst {7 / times['ours']:.2f}× (cox)" in output
    assert results["counts"]["cox"]["iteration"] > 0 and results["earlier"] == {"crf": peers["crf"]}
    with pytest.raises(SystemExit):
        program(*command)
    assert "cannot use old.json: its setting is" in capsys.readouterr().err
    program("scripts/benchmark", "chart", "old.json", "new.json", "chart.png")
    assert (tmp_path / "chart.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("page", ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))])
def test_the_docs_snippets_run_and_their_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, namespace = (ROOT / page).read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(snippet, namespace)
    assert "opt" not in namespace or namespace["opt"].last.iteration > 0
    for link in re.findall(r"\]\((?!http|#)([^)#\s]+)", text):
        assert (ROOT / page).parent.joinpath(link).exists(), link
