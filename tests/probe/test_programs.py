"""A seeded share of the campaign over random programs."""

from collections import Counter

import pytest

from .. import programs


@pytest.mark.parametrize(
    "seeds",
    [range(0, 120, 2), pytest.param(range(1, 60, 2), marks=pytest.mark.slow)],
    ids=["discrete", "continuous"],
)
def test_random_programs(seeds):
    trials = {seed: programs.trial(seed, gradient=seed % 2 == 0) for seed in seeds}
    counts = Counter(verdict for verdict, _ in trials.values())
    assert set(counts) <= {"successful", "no linearisation", "false rule", "refused needlessly"}, (
        trials
    )
    assert (
        counts["successful"] >= 19 * counts["refused needlessly"]
        and counts["successful"] > len(seeds) / 2
    )
