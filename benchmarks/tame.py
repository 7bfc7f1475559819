"""The tame campaign: random smooth plants against an independent solver.

Each has feedthrough and mixed blocks. The library gets it in random units from 1e-6 to 1e6,
channel by channel, and the independent solver of `tests/independent.py` in units of order one.

A bound is too low if SciPy's RDE at the returned multipliers escapes or gives more, or if
the restricted problem has a larger optimum. It is loose if SciPy's RDE gives a value more
than `rtol` below it. `infeasible` is wrong if SciPy's RDE exists at some multipliers.
"""

import numpy as np

import trajrob_jax as tr
from tests import independent

RTOL = 1e-3
# Each block is a kind and a size.
STRUCTURES = [
    [("norm", 2)],
    [("norm", 1), ("sector", 1)],
    [("sector", 1), ("norm", 2), ("iqc", 1)],
]


def random_block(rng, kind, size, v, w):
    """The block in the library's units, and its matrices in the original ones."""
    beta, ratio = 10 ** rng.uniform(-1.7, -0.1), w / v
    if kind == "norm":
        return tr.NormBounded(beta * ratio, size), independent.norm_bounded(beta, size)
    lower, upper = np.sort(beta * rng.uniform(-1.5, 1.5, 2))
    if kind == "sector":
        return tr.Sector(lower * ratio, upper * ratio), independent.sector(lower, upper)
    (matrix,) = independent.sector(lower, upper)
    return tr.IQC(matrix / np.outer([v, w], [v, w]) * w**2, n_v=1), [matrix]


def trial(seed, method=None):
    """A verdict, and the number of evaluations."""
    rng = np.random.default_rng(seed)
    structure = STRUCTURES[seed % len(STRUCTURES)]
    sizes = [size for _, size in structure]
    ts = np.linspace(0, 10 ** rng.uniform(-0.5, 0.7), 33) + rng.normal()
    samples = independent.random_samples(
        rng, ts, channels=sum(sizes), feedthrough=rng.choice([0.05, 0.5])
    )
    x, v, w, (e, time) = (10 ** rng.uniform(-6, 6, n) for n in (3, len(sizes), len(sizes), 2))
    blocks, matrices = zip(
        *(random_block(rng, *b, v[i], w[i]) for i, b in enumerate(structure)), strict=True
    )
    problem = independent.Problem(ts, samples, independent.along_diagonal(*matrices))
    scaled_ts, scaled = independent.in_other_units(
        ts, samples, x, np.repeat(v, sizes), np.repeat(w, sizes), e, time
    )
    solution = tr.worst_case(
        tr.LTV.from_samples(scaled_ts, **scaled), list(blocks), method=method, rtol=RTOL
    )
    cost, multipliers = (
        float(solution.bound) ** 2 / (e**2 * time),
        np.asarray(solution.multipliers) * w**2 / e**2,
    )

    restriction = independent.Restriction(problem)
    steps = int(solution.stats["num_evaluations"])
    if not np.isfinite(cost):
        point = restriction.feasible_point(rng)
        feasible = point is not None and np.isfinite(problem.cost(point))
        if solution.result == tr.RESULTS.infeasible:
            return "wrongly infeasible" if feasible else "infeasible", steps
        return "no bound" if feasible else "undecided", steps
    lowest, best = restriction.minimum(multipliers)
    if max(problem.cost(multipliers), lowest) > cost * (1 + 2e-5):
        return "too low", steps
    if solution.result != tr.RESULTS.successful:
        return "bound not within rtol", steps
    proven = cost / (1 + float(solution.gap)) ** 2
    return "loose" if problem.cost(best * (1 + 1e-4)) < proven * (1 - 2e-5) else "successful", steps
