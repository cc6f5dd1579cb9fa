"""Runs the other commands, and writes what they print to docs/benchmarks.md.

    python scripts/benchmark page --data FOLDER_WITH_A9A_AND_W8A    # all of it, which takes about an hour
    python scripts/benchmark page probes kinks                      # these sections; the others stay as they are

Each command runs in a process of its own. Let nothing else run on the machine meanwhile. A run that
includes all the regressions and smooth models also redraws the chart.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from options import check_names

HERE = Path(__file__).parent
PAGE = HERE.parents[1] / "docs" / "benchmarks.md"
CHART, CHARTED = PAGE.parent / "figures" / "speed.png", ("regressions", "others", "models", "more")
SECONDS = 3600  # that one command may take
HEAD = """# Benchmark results

`python scripts/benchmark page` writes this page. [Performance](performance.md) has the method and a summary.
"""
# Each section's heading and command. FOLDER stands for the value of --data.
SECTIONS = {
    "regressions": ("Ten regressions", "regressions --data FOLDER"),
    "others": ("Twelve more regressions", "regressions --others"),
    "models": ("Twelve other convex models", "models --seconds 12"),
    "more": ("Sixteen further models", "models --more --seconds 5"),
    "float32": ("The twelve in float32, to a gap of 1e-4", "models --dtype float32 --seconds 3"),
    "general": ("The twelve without structure", "models --engine replay --no-precondition --seconds 12"),
    "nonconvex": ("Programs that are not convex", "models --nonconvex"),
    "constrained": ("L1 penalties and boxes, to a gap of 1e-6", "constrained --data FOLDER"),
    "kinks": ("Twelve models with kinks", "kinks --data FOLDER"),
    "more_kinks": ("Twelve more models with kinks", "kinks --more"),
    "kink_growth": ("Quantile regression at ten times the rows", "kinks --growth"),
    "probes": ("Linear probes", "probes"),
    "more_probes": ("Linear probes on three other encoders", "probes --others"),
    "cv": ("Cross-validation", "sweeps --only cv"),
    "counts": ("L1 on word counts", "sweeps --only counts"),
    "warm": ("Warm paths on linear probes", "sweeps --only paths"),
    "paths": ("Paths of 50 L1 penalties on tables", "constrained --only paths --data FOLDER"),
    "million": ("L1 on a million columns", "constrained --only million"),
    "spellings": ("Spellings of one regression", "spellings"),
    "growth": ("Ten times the size", "growth"),
    "limits": (
        "Fixed costs, bandwidth and memory",
        "limits steps bandwidth growth parameters third_order streaming --data FOLDER",
    ),
    "ranks": ("Ranks", "ranks"),
    "ablations": ("What each heuristic earns", "ablations"),
}


def section(name: str, output: str) -> str:
    """Markdown needs a blank line around each table, and between lines that are not in one."""
    title, command = SECTIONS[name]
    runs = itertools.groupby(output.splitlines(), lambda line: line.startswith("|"))
    blocks = [("\n" if is_table else "\n\n").join(filter(str.strip, lines)) for is_table, lines in runs]
    return "\n\n".join([f"## {title}", f"`python scripts/benchmark {command}`", *filter(None, blocks)]) + "\n"


def updated(page: str, name: str, output: str) -> str:
    parts = {part.partition("\n")[0][3:]: part.rstrip() + "\n" for part in re.split(r"^(?=## )", page, flags=re.M)[1:]}
    parts[SECTIONS[name][0]] = section(name, output)
    return "\n".join([HEAD, *(parts[title] for title, _ in SECTIONS.values() if title in parts)])


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("names", nargs="*", help=f"from {list(SECTIONS)}; by default all")
    parser.add_argument("--data", type=Path, help="a folder with a9a and w8a, from the LIBSVM collection")
    arguments = parser.parse_args(argv)
    check_names(parser, arguments.names, SECTIONS)
    names = arguments.names or list(SECTIONS)
    if arguments.data is None and (needing := [name for name in names if "FOLDER" in SECTIONS[name][1]]):
        parser.error(f"{needing} need --data")
    with tempfile.TemporaryDirectory() as folder:
        files = {name: f"{folder}/{name}.json" for name in CHARTED}
        for name in names:
            write(name, arguments.data, ["--json", files[name]] if name in files else [])
        if set(names) >= set(files):
            subprocess.run(
                [sys.executable, str(HERE), "chart", *files.values(), str(CHART)], timeout=SECONDS, check=True
            )


def write(name: str, data: Path | None, more: list[str]) -> None:
    words = [str(data) if word == "FOLDER" else word for word in SECTIONS[name][1].split()]
    torchrun = [["-m", "torch.distributed.run", "--standalone", "--nproc-per-node", count] for count in "12"]
    commands = [
        [sys.executable, *launcher, str(HERE), *words, *more] for launcher in (torchrun if name == "ranks" else [[]])
    ]
    run = functools.partial(subprocess.run, stdout=subprocess.PIPE, text=True, timeout=SECONDS, check=True)
    output = "".join(run(command).stdout for command in commands)
    PAGE.write_text(updated(PAGE.read_text() if PAGE.exists() else "", name, output))
    print(f"Wrote {SECTIONS[name][0]!r}.", flush=True)
