"""Hold the optimizer's verdicts on generated problems against dense Newton in extended precision.

    python scripts/stress.py 2000            # seeds 0 to 1999
    python scripts/stress.py 1 --first 137   # one of them again
    python scripts/stress.py --constrained   # with bounds and L1 penalties, against the optimality conditions

It lists every false verdict, and fails if a wrong answer was called converged.
"""

import argparse
import collections
import sys
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import generated_constraints, generated_problems
from tests.generated_problems import EXTENDED, Verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--flagged", action="store_true", help="also list wrong answers that were flagged")
    parser.add_argument("--constrained", action="store_true", help="add bounds and L1 penalties")
    arguments = parser.parse_args()
    kind = generated_constraints if arguments.constrained else generated_problems
    if not EXTENDED:
        sys.exit("NumPy's longdouble is no wider than float64 on this platform, so there is no reference.")
    torch.set_num_threads(1)
    listed = {Verdict.WRONG, Verdict.WOLF} | ({Verdict.FLAGGED} if arguments.flagged else set())
    counts: collections.Counter[Verdict] = collections.Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        case = kind.generate(seed)
        opt, coefficients = kind.fit(case)
        verdict, error = kind.judge(case, opt, coefficients)
        problem = case.problem if arguments.constrained else case
        counts[verdict] += 1
        if verdict in listed:
            what = f"{problem.family} {problem.dtype} {problem.options} {problem.traits} penalty {problem.penalty:.0e}"
            ending = f"{opt.status.value} after {opt.last.iteration} ({opt.reason[:24]})"
            print(f"{seed}: {verdict.value}, error {error:.0e}, {ending}: {what}", flush=True)
    for verdict in Verdict:
        print(f"{counts[verdict]:6} {verdict.value}")
    sys.exit(counts[Verdict.WRONG] > 0)


if __name__ == "__main__":
    main()
