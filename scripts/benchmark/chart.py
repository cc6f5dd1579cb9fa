"""Draws the ratios that `regressions` and `models` measured.

python scripts/benchmark chart RESULTS.json... OUT.png
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import matplotlib.axes
import matplotlib.figure
from race import GAP, ratio

TITLES = {
    "optimizers": "Regressions, against the best of\nLBFGS, newton-cg and trust-ncg",
    "models": "Other convex models, against the best of\nLBFGS, newton-cg and trust-ncg",
    "estimators": "The estimators, against the best of\nscikit-learn's solvers and glum",
}
MARGIN = 3.0  # the factor by which the axis passes the longest bars, to leave room for their labels


def draw_bars(axes: matplotlib.axes.Axes, groups: list[dict[str, float]]) -> None:
    """Each group has its own colour, and is sorted. A run that did not reach the target has words and no bar."""
    names: list[str] = []
    for group in groups:
        ratios = sorted(group.items(), key=lambda item: -item[1])
        places = range(len(names), len(names) + len(ratios))
        bars = axes.barh(places, [(value or 1) - 1 for _, value in ratios], left=1)
        axes.bar_label(bars, [label(value) for _, value in ratios], padding=3)
        names += [name for name, _ in ratios]
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.3, -0.7)
    axes.axvline(1, color="black", linewidth=1)


def label(value: float) -> str:
    return "did not arrive" if value == 0 else f"{value:.2f}×" if value < 1 else f"{value:.1f}×"


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("results", nargs="+", type=Path, help="within a panel, each file gets its own colour")
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args(argv)
    files = [json.loads(path.read_text()) for path in arguments.results]
    gaps = {file.get("setting", {}).get("gap", GAP) for file in files}
    if len(gaps) > 1:
        parser.error(f"the files were measured to different gaps: {sorted(gaps)}")
    panels = {
        title: groups
        for key, title in TITLES.items()
        if (groups := [{name: ratio(times) for name, times in file[key].items()} for file in files if key in file])
    }
    values = [1.0, *(value for groups in panels.values() for group in groups for value in group.values() if value)]
    rows = max(sum(map(len, groups)) for groups in panels.values())
    figure = matplotlib.figure.Figure(figsize=(4.6 * len(panels), 1.5 + 0.22 * rows), layout="constrained")
    for axes, (title, groups) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        draw_bars(axes, groups)
        axes.set(title=title, xscale="log", xlim=(min(values) / MARGIN, max(values) * MARGIN))
        axes.xaxis.set_major_formatter("{x:g}×")
        axes.xaxis.set_minor_formatter("")
    figure.supxlabel(f"times sooner to a relative gap of {gaps.pop():.0e}".replace("e-0", "e-"))
    figure.savefig(arguments.out, dpi=90)
