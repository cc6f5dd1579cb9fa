"""Draws the ratios that benchmark.py measured:  python scripts/chart.py RESULTS.json... OUT.png"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import matplotlib.figure
from benchmark import ratio

TITLES = {
    "optimizers": "The optimizer, against the best of\nLBFGS, newton-cg and trust-ncg",
    "estimators": "The estimators, against the best of\nscikit-learn's solvers and glum",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, help="each file gets its own colour")
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    figure = matplotlib.figure.Figure(figsize=(11, 6), layout="constrained")
    for axes, (contest, title) in zip(figure.subplots(1, 2), TITLES.items(), strict=True):
        for path in arguments.results:
            ratios = {name: ratio(times) for name, times in json.loads(path.read_text()).get(contest, {}).items()}
            bars = axes.barh(list(ratios), [value - 1 for value in ratios.values()], left=1)
            axes.bar_label(bars, [f"{value:.1f}×" for value in ratios.values()], padding=3)
        axes.axvline(1, color="black", linewidth=1)
        axes.set(title=title, xscale="log", xlabel="times sooner to a relative gap of 1e-8", xlim=(0.15, 100))
        axes.invert_yaxis()
    figure.savefig(arguments.out, dpi=90)


if __name__ == "__main__":
    main()
