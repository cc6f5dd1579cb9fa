"""Runs generated closures on every engine, and prints each that misses its minimum.

python scripts/stress_closures.py --count 1000
"""

import argparse
import collections
import sys
import warnings
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.engines.generated import ENGINES, Recipe, faults, two_engines


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many closures")
    parser.add_argument("--quick", action="store_true", help="the default engine and one other, in turn")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("error")
    kinds: collections.Counter[str] = collections.Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        recipe = Recipe.drawn(seed)
        try:
            found = faults(recipe, two_engines(seed) if arguments.quick else ENGINES)
        except Exception as error:
            found = [("raised", repr(error))]
        kinds.update({kind for kind, _ in found})
        if found:
            print(recipe, *(f"    {kind}; {what}" for kind, what in found), sep="\n", flush=True)
    print(f"{arguments.count} closures. With a fault: {dict(kinds) or 'none'}")
    return bool(kinds)


if __name__ == "__main__":
    sys.exit(main())
