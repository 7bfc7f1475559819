"""Random problems against independent judges: `python -m benchmarks.campaign [KIND ...]`.

`tests/hostile.py`, `tests/programs.py`, `tests/nonlinear.py`, `tests/design/games.py` and
`benchmarks/tame.py` define the verdicts.
"""

import argparse
import json
import sys
from collections import Counter

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from tests import hostile, nonlinear, programs
from tests.design import games

from . import tame

# The trial, how many to draw, and the share of those with an answer that must get it.
KINDS = {
    "hostile": (hostile.trial, 2000, 0.99),
    "programs": (programs.trial, 2000, 0.95),
    "nonlinear": (nonlinear.trial, 1000, 0.9),
    "tame": (tame.trial, 1000, 0.99),
    "hinf": (lambda seed: games.trial(seed, discrete=seed % 2 == 1), 200, 0.95),
}
GOOD, WITHOUT_AN_ANSWER = (
    ("successful", "certified"),
    ("infeasible", "undecided", "no linearisation", "false rule", "unbounded"),
)
WRONG = ("too low", "loose", "wrongly infeasible", "false", "wrong gradient", "too high")


def passes(kind, first, count):
    (trial, usual, share), counts = KINDS[kind], Counter()
    for seed in tqdm(range(first, first + (count or usual)), desc=kind, disable=None):
        verdict, about = trial(seed)
        counts[verdict] += 1
        if verdict not in (*GOOD, "infeasible", "unbounded", "no linearisation", "false rule"):
            print(f"{kind} seed {seed}: {verdict}: {about}", file=sys.stderr, flush=True)
    print(json.dumps({kind: counts}), flush=True)
    good, wrong, none = (
        sum(counts[x] for x in group) for group in (GOOD, WRONG, WITHOUT_AN_ANSWER)
    )
    return not wrong and good >= share * (counts.total() - none)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "kinds", nargs="*", metavar="KIND", help=f"any of {[*KINDS]}; by default all"
    )
    parser.add_argument("--count", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.kinds) - set(KINDS):
        parser.error(f"unknown kinds {sorted(unknown)}")
    with threadpool_limits(1):
        results = [
            passes(kind, options.first_seed, options.count) for kind in options.kinds or KINDS
        ]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
