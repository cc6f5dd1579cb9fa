"""The benchmark:  python scripts/benchmark COMMAND [its arguments].  Each command has a --help of its own."""

import argparse
import importlib

# Each command's module, whose `main` adds its arguments to a parser and parses the rest of the line, and what it does.
COMMANDS = {
    "regressions": ("regressions", "seconds on regressions, as an optimizer and as an estimator, beside the peers"),
    "models": ("model_races", "seconds on other models, beside the peers"),
    "constrained": ("constrained", "seconds with an L1 penalty or bounds, beside the peers"),
    "kinks": ("kink_races", "seconds on models with kinks, beside CVXPY and scikit-learn"),
    "probes": ("probe_races", "seconds on linear probes, each solver to its own stop"),
    "sweeps": ("sweeps", "seconds for cross-validation, warm paths of penalties, and L1 on word counts"),
    "spellings": ("spellings", "seconds on one regression in many spellings"),
    "growth": ("growth", "seconds and memory at ten times the size"),
    "ranks": ("ranks", "seconds and messages on several processes, under torchrun"),
    "limits": ("limits", "memory, bandwidth and the fixed costs of a step"),
    "ablations": ("ablations", "the work that each heuristic saves"),
    "page": ("page", "run the commands above, and write their tables to docs/benchmarks.md"),
    "chart": ("chart", "draw the ratios from files that --json wrote"),
    "figures": ("figures", "draw every method's convergence, with the paper's bound"),
}


def main() -> None:
    """Only the chosen module is imported, so a command needs no package that only another uses."""
    layout = argparse.RawDescriptionHelpFormatter
    listing = "\n".join(f"  {name:13}{summary}" for name, (_, summary) in COMMANDS.items())
    parser = argparse.ArgumentParser("benchmark", description=f"{__doc__}\n\n{listing}", formatter_class=layout)
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND")
    parser.add_argument("rest", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    module = importlib.import_module(COMMANDS[arguments.command][0])
    own = argparse.ArgumentParser(f"benchmark {arguments.command}", description=module.__doc__, formatter_class=layout)
    module.main(own, arguments.rest)


if __name__ == "__main__":
    main()
