"""Hold the optimizer's verdicts on generated problems against dense Newton in extended precision.

    python scripts/stress.py 2000               # seeds 100,000 to 101,999, half of them from far starts
    python scripts/stress.py 1 --first 100137   # one of them again
    python scripts/stress.py --first 0          # seeds below 100,000 start near zero, and have no tall tables
    python scripts/stress.py --constrained      # with bounds and L1 penalties, against the optimality conditions
    python scripts/stress.py --kinks            # models with kinks, against CVXPY

It lists every false verdict, and fails if a wrong answer was called converged or a minimum was denied.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import generated_constraints, generated_problems
from tests.generated_problems import EXTENDED, FIRST_FAR_SEED, Verdict

FAILURES = {Verdict.WRONG, Verdict.DENIED}


def kinks(seeds: range) -> None:
    from tests.generated_kinks import check

    verdicts = Counter[str]()
    for seed in seeds:
        result = check(seed)
        verdicts[result.verdict] += 1
        if result.verdict != "right":
            print(f"{seed}: {result.verdict}, {result.excess:.1g} times the accuracy: {result.description}", flush=True)
    print(*(f"{count:6} {verdict}" for verdict, count in verdicts.items()), sep="\n")
    sys.exit(bool(verdicts["silently wrong"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=FIRST_FAR_SEED, help="the first seed")
    parser.add_argument("--flagged", action="store_true", help="also list wrong answers that were flagged")
    parser.add_argument("--constrained", action="store_true", help="add bounds and L1 penalties")
    parser.add_argument("--kinks", action="store_true", help="take the models with kinks")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.kinks:
        return kinks(range(arguments.first, arguments.first + arguments.count))
    kind = generated_constraints if arguments.constrained else generated_problems
    if not EXTENDED:
        sys.exit("NumPy's longdouble is no wider than float64 on this platform, so there is no reference.")
    listed = FAILURES | {Verdict.WOLF} | ({Verdict.FLAGGED} if arguments.flagged else set())
    seeds: dict[Verdict, list[int]] = {verdict: [] for verdict in Verdict}
    for seed in range(arguments.first, arguments.first + arguments.count):
        case = kind.generate(seed)
        opt, coefficients = kind.fit(case)
        verdict, error = kind.judge(case, opt, coefficients)
        problem = case.problem if arguments.constrained else case
        seeds[verdict].append(seed)
        if verdict in listed:
            what = f"{problem.family} {problem.dtype} {problem.options} {problem.traits} penalty {problem.penalty:.0e}"
            ending = f"{opt.status.value} after {opt.last.iteration} ({(opt.reason or '')[:24]})"
            print(f"{seed}: {verdict.value}, error {error:.0e}, {ending}: {what}", flush=True)
    for verdict, found in seeds.items():
        is_bad = found and verdict not in (Verdict.RIGHT, Verdict.NO_MINIMUM)
        print(f"{len(found):6} {verdict.value}" + (f": {' '.join(map(str, found))}" if is_bad else ""))
    sys.exit(any(seeds[verdict] for verdict in FAILURES))


if __name__ == "__main__":
    main()
