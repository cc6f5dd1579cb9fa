"""Seconds to a relative gap on convex models that are not a plain regression, beside the peers, in one run.

    python scripts/benchmark models --json twelve.json
    python scripts/benchmark models --more --dtype float32

The gap is (f - f*) / (f(start) - f*), and every result is checked in float64. race.py says what is on the clock.
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import models
import more_models
import nonconvex
import torch
from options import add_run_arguments, check_names, on_threads, optimizer_options
from race import GAP, OWN_STOP, Race, best_peer, ratio, summaries

MODELS, MINIMA = models.MODELS | more_models.MODELS, models.MINIMA | more_models.MINIMA
GAPS = {"float64": GAP, "float32": 1e-4}
ALLOWED_SECONDS = 30.0  # three times what the best peer needs on the slowest model
PEERS = ("LBFGS 100", "trust-ncg", "newton-cg", "LBFGS 10")  # the sooner the best runs, the sooner others are cut off
COUNTS = ("iteration", "hvps", "evaluations")


def race_on(name: str, dtype: str = "float64", **options: Any) -> Race:
    if name in nonconvex.MODELS:
        return nonconvex.race_on(name, **options)
    start, loss = MODELS[name](getattr(torch, dtype))
    exact = loss if dtype == "float64" else MODELS[name](torch.float64)[1]
    return Race(start, loss, MINIMA[name], exact=exact, **options)


def row(name: str, times: dict[str, float], counts: list[int]) -> str:
    peer = best_peer(times)
    ours = [f"{times[key]:.3g}" for key in ("ours", OWN_STOP)]
    cells = [name, *ours, *map(str, counts), f"{times[peer]:.3g}", peer, f"{ratio(times):.2f}×"]
    return f"| {' | '.join(cells)} |"


def compare(arguments: argparse.Namespace, options: dict[str, Any], earlier: dict[str, dict[str, float]]) -> None:
    results: dict[str, Any] = {"setting": setting(arguments), "options": options, "models": {}, "counts": {}}
    print("| model | ours, s | to its own stop | iterations | products | evaluations | best peer, s | peer | ratio |")
    print("|---" * 9 + "|")
    group = more_models if arguments.more else nonconvex if arguments.nonconvex else models
    for name in arguments.names or group.MODELS:
        race = race_on(name, arguments.dtype, gap=arguments.gap, allowed=arguments.seconds, **options)
        ours = race.our_times()
        times = results["models"][name] = (
            earlier.get(name) or race.peers(PEERS[:1] if group is nonconvex else PEERS)
        ) | ours
        counts = results["counts"][name] = {count: getattr(race.last, count) for count in COUNTS}
        print(row(name, times, list(counts.values())), flush=True)
        if arguments.json:  # after each model, so that a run that is stopped keeps what it has measured
            kept = {other: times for other, times in earlier.items() if other not in results["models"]}
            arguments.json.write_text(json.dumps(results | {"earlier": kept}, indent=1))
    print(f"\n{summaries(results['models'])}")


def setting(arguments: argparse.Namespace) -> dict[str, Any]:
    """What the peers' times depend on."""
    return {"dtype": arguments.dtype, "gap": arguments.gap, "threads": arguments.threads}


def earlier_times(arguments: argparse.Namespace) -> dict[str, dict[str, float]]:
    results = json.loads(arguments.peers.read_text())
    if results.get("setting") != setting(arguments):
        raise ValueError(f"its setting is {results.get('setting')}, and this run's is {setting(arguments)}")
    return results["earlier"] | results["models"]


def main(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("names", nargs="*", help=f"from {list(MODELS)}; by default the first twelve")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--more", action="store_true", help="the sixteen of more_models.py in place of the twelve")
    kind.add_argument("--nonconvex", action="store_true", help=f"beside LBFGS alone: {list(nonconvex.MODELS)}")
    parser.add_argument("--dtype", choices=list(GAPS), default="float64")
    add_run_arguments(parser)
    parser.add_argument("--seconds", type=float, default=ALLOWED_SECONDS, help="that one run of a model may take")
    parser.add_argument("--json", type=Path, help="write all the times here, for `chart` and --peers")
    parser.add_argument("--peers", type=Path, help="take the peers' times from this earlier --json, where it has them")
    arguments = parser.parse_args(argv)
    arguments.gap = arguments.gap or GAPS[arguments.dtype]
    check_names(parser, arguments.names, nonconvex.MODELS if arguments.nonconvex else MODELS)
    if arguments.nonconvex and arguments.dtype != "float64":
        parser.error("--nonconvex runs in float64")
    try:
        earlier = earlier_times(arguments) if arguments.peers else {}
    except (OSError, ValueError) as error:
        parser.error(f"cannot use {arguments.peers}: {error}")
    with on_threads(arguments.threads):
        compare(arguments, optimizer_options(arguments), earlier)
