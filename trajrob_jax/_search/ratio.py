"""The best multipliers for every entry of a tube at once, where there are one or two.

A forward pass gives the best scale of λ in closed form, for each output at each time. That
leaves the ratio of two multipliers, which is bisected with passes that all entries share.

The passes only propose, and prove the gap. Each bound comes from the backward RDE at the
proposed point, with every check of an ordinary search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.checks import MIN_RTOL
from .._base.results import Status, first_status
from .._base.types import Index, Scalar, Vector
from .._family.family import Family
from .._family.scales import Scales
from .._family.structure import initial_status
from .._ltv.plant import Plant
from .._numerics.dense import pick, select
from .._question.problem import Question, count_multipliers
from .._riccati.cut import Query
from .._riccati.oracle import ask
from .._riccati.reach import reach
from .bundle import SAFETY, error_of
from .driver import first_tolerance, is_trusted, metric_factor_for
from .search import Outcome

_MAX_PASSES = 128
# Of the logarithm of the ratio: how far to look from the guess, and how finely.
_RANGE, _RESOLUTION = 30.0, 1e-5
# Shares of `rtol`. The signals of the proof stop this far short of the worst output; the
# multipliers stay this far inside their domain; and the passes close the gap to this.
_SHORT, _INSIDE, _CLOSED = 0.5, 0.2, 0.7


class Proposal(NamedTuple):
    multipliers: Vector
    # J there, and a lower bound on its optimum.
    value: Scalar
    lower: Scalar


class _Side(NamedTuple):
    """One end of an entry's bracket, and the cut from a signal there. NaN where P escaped."""

    angle: Scalar
    objective: Scalar
    slope: Vector


class _Entry(NamedTuple):
    low: _Side
    high: _Side
    best: Proposal


def applies_to(plant: Plant, question: Question) -> bool:
    """With so few multipliers, each is a scalar that is positive."""
    plain = not (plant.discrete or plant.stiff) and question.segments == 1
    return plain and count_multipliers(question) in (1, 2)


def _learn(
    entry: _Entry, centre: Vector, p: Vector, s: Vector, at: tuple[Scalar, Vector, Scalar, Scalar]
) -> _Entry:
    """What a pass shows of one entry. `centre`, `p` and `s` are values, then derivatives."""
    angle, multipliers, lean, rtol = at
    offset, share = jnp.abs(centre[0]), 1 - _SHORT * rtol
    scale = p[0] + jnp.maximum(offset * jnp.sqrt(p[0] / s[0]), _INSIDE * rtol * p[0])
    value = scale * (s[0] + offset**2 / (scale - p[0]))
    # The signal that takes the output `share` of the way out has these terms λᵢ·slopeᵢ.
    out, total = share * jnp.sqrt(s[0] / p[0]), s[0] * (1 - share**2)
    second = s[1:] + 2 * out * jnp.where(centre[0] < 0, -1, 1) * centre[1:] + out**2 * p[1:]
    terms = jnp.append(total - second.sum(), second)
    side = _Side(angle, (offset + out * p[0]) ** 2, terms / multipliers)
    escaped = jnp.isnan(p[0])
    rises, falls = jnp.where(escaped, lean < 0, terms[-1] < 0), terms[0] < 0
    falls = jnp.where(escaped, lean > 0, falls)
    low = select(rises & (angle > entry.low.angle), side, entry.low)
    high = select(falls & (angle < entry.high.angle), side, entry.high)
    # A mixture of signals whose slope has no negative entry bounds J everywhere.
    weight = high.slope[-1] / (high.slope[-1] - low.slope[-1])
    mixed = high.objective + weight * (low.objective - high.objective)
    balanced = high.slope[0] + weight * (low.slope[0] - high.slope[0]) >= 0
    lower = jnp.where((terms >= 0).all(), side.objective, jnp.where(balanced, mixed, 0.0))
    best = entry.best._replace(lower=jnp.fmax(entry.best.lower, lower))
    best = select(value < best.value, Proposal(scale * multipliers, value, best.lower), best)
    return _Entry(low, high, best)


def _next_angle(entry: _Entry, rtol: Scalar) -> Scalar:
    """NaN for an entry that is settled, or that no further pass can help."""
    low, high = entry.low.angle, entry.high.angle
    known = jnp.where(jnp.isfinite(low), low, high)
    outward = known + jnp.where(jnp.isfinite(low), 1, -1) * jnp.maximum(jnp.abs(known), 0.5)
    angle = jnp.where(jnp.isfinite(high - low), (low + high) / 2, outward)
    # An optimum against an escape has no cut on one side.
    blind = jnp.isnan(entry.low.objective + entry.high.objective)
    wide = high - low > jnp.where(blind, 1e3, 1.0) * _RESOLUTION
    is_open = ~(entry.best.value <= entry.best.lower * (1 + _CLOSED * rtol) ** 2)
    return jnp.where(is_open & wide & (jnp.abs(angle) < _RANGE), angle, jnp.nan)


def propose(
    family: Family,
    scales: Scales,
    guess: Vector,
    ends: Float[Array, " times"],
    budgets: Float[Array, "times m"],
    rtol: Scalar,
) -> Proposal:
    """For each of `ends` and each output. `budgets` are the offsets of a family that ends there."""
    order, second = jnp.argsort(ends), np.arange(family.m) == 1  # NaN comes last.
    ts, budgets, shape = ends[order], budgets[order], (len(ends), family.plant.sizes.e)
    State = tuple[Index, Array, _Entry]

    def advance(state: State) -> State:
        passes, angles, entries = state
        waiting = ~jnp.isnan(angles).ravel()
        latest = jnp.max(jnp.where(waiting, np.arange(waiting.size), 0))
        angle, count = pick(angles.ravel(), latest), latest // shape[1] + 1
        multipliers = guess * jnp.exp(angle * second)
        found, lean = reach(family, scales, multipliers, ts, count, first_tolerance(rtol))
        s = found.s + budgets * multipliers @ np.tri(family.m)
        learn = jax.vmap(jax.vmap(_learn, (0, 1, 1, None, None)), (0, 0, 0, 0, None))
        learnt = learn(entries, found.centre, found.p, s, (angle, multipliers, lean, rtol))
        entries = jax.vmap(select)(np.arange(len(ts)) < count, learnt, entries)
        following = _next_angle(entries, rtol)
        # A pass that taught nothing to the entry that asked for it would only be asked again.
        done = jnp.isnan(angles) | (following == angle) | (family.m == 1)
        return passes + 1, jnp.where(done, jnp.nan, following), entries

    zero, infinite, unknown = jnp.zeros(()), jnp.full((), jnp.inf, float), jnp.nan * guess
    first = _Entry(
        _Side(-infinite, zero, unknown), _Side(infinite, zero, unknown),
        Proposal(guess, infinite, zero),
    )  # fmt: skip
    entries = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape), first)
    wanted = ~jnp.isnan(ts[:, None]) & ~family.cone.free.any()
    _, _, entries = lax.while_loop(
        lambda state: (state[0] < _MAX_PASSES) & ~jnp.isnan(state[1]).all(),
        advance,
        (jnp.zeros((), int), jnp.where(wanted, jnp.zeros(shape), jnp.nan), entries),
    )
    return jax.tree.map(lambda x: x[jnp.argsort(order)], entries.best)


def confirm(family: Family, proposal: Proposal, rtol: Scalar) -> Outcome:
    """One evaluation of the backward RDE, for a family with one entry as its metric.

    Unless that proves the gap, the code is `running`: the entry needs a search of its own.
    """
    metric_factor, zero = metric_factor_for(rtol), jnp.zeros((), int)
    point, expected = metric_factor * proposal.multipliers, metric_factor * proposal.value
    setup = initial_status(family, rtol >= MIN_RTOL)

    def evaluate() -> Outcome:
        escape_threshold, floor = jnp.full((), 100.0, float), jnp.ones(())
        query = Query(point, first_tolerance(rtol), escape_threshold, metric_factor, floor)
        cut, _ = ask(family, Scales.of(family).allowing_for_growth(family, point), query)
        upper = cut.value + error_of(cut)
        # The two equations found the same J, each in its own way.
        uncertainty = error_of(cut) + SAFETY * jnp.abs(expected - cut.value)
        lower = jnp.where(proposal.lower > uncertainty, proposal.lower - uncertainty, 0.0)
        closed = cut.feasible & is_trusted(cut) & (lower <= upper)
        closed &= upper <= lower * (1 + rtol) ** 2
        status = first_status((closed, Status.successful), default=Status.running)
        return Outcome(upper, lower, point, status, zero + 1, zero + 1, cut.steps)

    refused = Outcome(
        jnp.full((), jnp.inf, float), jnp.zeros(()), jnp.nan * point, setup, zero, zero, zero
    )
    return lax.cond(setup == Status.running, evaluate, lambda: refused)
