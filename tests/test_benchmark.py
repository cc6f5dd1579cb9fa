"""The benchmark's one command, its times to a run's own stop, and its ablations."""

import math
import runpy
import sys
from pathlib import Path

import ablations
import page
import pytest
import torch
from ablations import Outcome
from race import OWN_STOP, Race

from tests.helpers import data

FOLDER = Path(__file__).parents[1] / "scripts" / "benchmark"
COMMANDS = runpy.run_path(str(FOLDER / "__main__.py"))["COMMANDS"]


@pytest.fixture
def benchmark(monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", [str(FOLDER), *arguments])
        runpy.run_path(str(FOLDER), run_name="__main__")

    return run


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_its_own_help(benchmark, capsys, command):
    with pytest.raises(SystemExit) as ending:
        benchmark(command, "--help")
    assert ending.value.code == 0 and capsys.readouterr().out.startswith(f"usage: benchmark {command} ")


def test_the_page_keeps_its_order_and_replaces_only_the_section_that_was_run():
    text = page.updated("", "probes", "| old |\n|---|\nmean 1×")
    text = page.updated(page.updated(text, "models", "kept"), "probes", "note\n| new |\n|---|\n| 2 |\nmean 2×")
    assert text.index("kept") < text.index("note\n\n| new |\n|---|\n| 2 |\n\nmean 2×") and "old" not in text


@pytest.mark.parametrize("command", ["kinks", "page", "models", "spellings", "growth", "ablations", "sweeps"])
def test_an_unknown_name_is_refused(benchmark, capsys, command):
    with pytest.raises(SystemExit):
        benchmark(command, "nothing")
    assert "['nothing'] are not among" in capsys.readouterr().err


def test_the_sweeps_print_their_three_tables(benchmark, capsys, monkeypatch):
    monkeypatch.setattr("race.MAX_REPEATS", 1)
    monkeypatch.setattr("race.SETTLE_SECONDS", 0)
    monkeypatch.setattr("probes.sentences", lambda: data(n=60, classes=3))
    monkeypatch.setattr("sweeps.PENALTIES", 3)
    monkeypatch.setattr("sweeps.COUNTS", [(100, 300, 1.0)])
    benchmark("sweeps", "sentences", "--threads", "1")
    output = capsys.readouterr().out
    assert output.count("| sentences |") == 5 and "| 100 × 300 |" in output and "not converged" not in output


def test_a_run_to_its_own_stop_goes_on_past_the_target(monkeypatch):
    monkeypatch.setattr("race.MAX_REPEATS", 1)
    race = Race([torch.zeros(3)], lambda u: (u - torch.tensor([1.0, 3.0, 6.0])).cosh().sum(), 3.0, gap=0.1)
    assert race.our_time(to_own_stop=True) < math.inf
    whole = race.last
    assert whole.loss == pytest.approx(3.0, abs=1e-12)
    assert list(race.our_times()) == ["ours", OWN_STOP] and race.last.iteration < whole.iteration
    race.allowed = 0.0
    assert race.our_time(to_own_stop=True) == math.inf


@pytest.mark.parametrize("name", ablations.SWITCHES)
def test_a_switch_is_undone_and_leaves_a_method_that_works(name):
    case = ablations.PROBLEMS["wine"]()
    before = ablations.outcome(case)
    with ablations.SWITCHES[name]():
        assert ablations.outcome(case).work is not None
    assert ablations.outcome(case) == before and before.status == "converged"


def test_the_ablations_find_the_problem_that_a_heuristic_helps(benchmark, capsys):
    names = ["plackett_luce", "cancer with L1", "cox in a box"]
    benchmark("ablations", "selections first", "--problems", *names)
    output = capsys.readouterr().out
    assert "3 problems. Not converged with everything on: none." in output
    assert "(plackett_luce) | 1.00 (cancer with L1) | 1 | 0 | none |" in output


def test_a_row_of_the_ablations_hides_no_changed_status():
    on = dict.fromkeys("abcd", Outcome(10, "converged"))
    off = on | {"a": Outcome(160, "running"), "b": Outcome(5, "converged"), "d": Outcome(None, "raised KeyError")}
    changes = "a: converged to running; d: converged to raised KeyError"
    assert ablations.row("s", on, off) == f"| s | 2.00 | 16.00 (a) | 0.50 (b) | 1 | 1 | {changes} |"
