"""A whole search: where it starts, and what it reports.

It starts from the proposal of the subspace, or from the caller's multipliers, or from those of the
member before it, or from the guess of `starting_point`. A start decides only how many evaluations
are needed. The bound comes from this problem's own RDE, and the range that the proof covers is
never narrower for it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from .._base.checks import MIN_RTOL
from .._base.results import Status, first_status
from .._base.types import Flag, Index, Scalar, Vector
from .._family import fingerprint
from .._family.family import Family
from .._family.fingerprint import Fingerprint
from .._family.scales import Scales, starting_point
from .._family.structure import initial_status, is_silent
from .._numerics.dense import select
from .._riccati.mixture import LEAST_SHARE, Energies, Mixture, leading_start
from .._subspace.proposal import Proposal
from .driver import (
    Goal,
    History,
    Known,
    State,
    advance,
    first_tolerance,
    has_vanished,
    metric_factor_for,
)
from .memory import Memory, recall
from .methods import CuttingPlane, Method

# A gradient's error goes as the root of the gap. So a search for one aims at this share of `rtol`,
# within these limits, which gives it to 1% or better.
_SHARP_SHARE, _SHARPEST, _LEAST_SHARP = 1 / 20, 1e-5, 1e-4
# A start is of use within e²⁰, or 5e8, times the guess.
_USABLE_LOG_RATIO = 20
# At the edge of the domain a cut's terms cancel, so an error of some share of them moves λ, and J,
# by twice that. As much again is allowed for. Past the second, first order no longer holds.
_EDGE_GAIN, _MOST_TABLE_SHARE = 4.0, 0.1
_ROUNDING = 1e-13


class SearchSetup(NamedTuple):
    """All that a search needs before its first RDE."""

    scales: Scales
    guess: Vector
    # The caller's first point, or NaN to start from the memory.
    start: Vector
    silent: Flag
    status: Index
    system: Fingerprint
    # The share of `rtol` to aim at.
    share: Scalar

    @classmethod
    def of(cls, family: Family, start: Vector) -> "SearchSetup":
        scales = Scales.of(family)
        guess = starting_point(family, scales)
        scales = scales.allowing_for_growth(family, guess)
        status, system = initial_status(family, jnp.array(True)), fingerprint.of_family(family)
        return cls(scales, guess, start, is_silent(family), status, system, jnp.ones(()))


class Outcome(NamedTuple):
    # The squares of the bound and of the proven lower bound on its optimum.
    upper: Scalar
    lower: Scalar
    multipliers: Vector
    status: Index
    steps: Index
    evaluations: Index
    riccati_steps: Index
    history: History | None = None

    @property
    def stats(self) -> dict[str, Index]:
        names = "steps", "evaluations", "riccati_steps"
        return {f"num_{name}": getattr(self, name) for name in names}


def aim_for(rtol: Scalar, sharpen: Flag) -> Scalar:
    sharp = jnp.clip(_SHARP_SHARE * rtol, _SHARPEST, _LEAST_SHARP)
    return jnp.where(sharpen, jnp.minimum(rtol, sharp), rtol)


def gap_for(aim: Scalar) -> Scalar:
    """On J, from that on the bound."""
    return 1 - (1 + aim) ** -2


def is_usable(family: Family, start: Vector, guess: Vector) -> Flag:
    """Far from the plant's own scale, a start is from another problem, and only misleads."""
    ratio = family.cone.size(start) / family.cone.size(guess)
    return (family.cone.worst_face(start)[0] < 0) & jnp.all(
        jnp.abs(jnp.log(ratio)) < _USABLE_LOG_RATIO
    )


def search(
    flat_memory: Vector,
    family: Family,
    setup: SearchSetup,
    proposal: Proposal,
    method: Method,
    rtol: Scalar,
    sharpen: Flag,
    record: bool,
    patience: Scalar,
) -> tuple[Vector, Outcome, Mixture, Flag]:
    """The memory for the next search, the outcome, the cuts that prove it, and if it has paused.

    With `sharpen` it aims well below `rtol`, for a gradient. With `record` it keeps a `History`.
    It pauses after about `patience` seconds, and goes on if it is given its memory again.
    """
    method, guess = method if family.m else CuttingPlane(), setup.guess
    aim = jnp.minimum(aim_for(rtol, sharpen), jnp.maximum(setup.share * rtol, _SHARPEST))
    setup = setup._replace(
        start=jnp.where(jnp.isnan(proposal.multipliers), setup.start, proposal.multipliers)
    )
    memory, system = Memory.of(family, flat_memory), setup.system
    # The paper's method, and a recorded path, are there to be studied by themselves.
    alone = ~jnp.isnan(setup.start).all() | (record or not isinstance(method, CuttingPlane))
    start = jnp.where(alone, setup.start, memory.multipliers)
    usable = is_usable(family, start, guess) if family.m else jnp.array(False)
    usable |= proposal.lower > 0
    # The metric's factor would otherwise move a proposal toward the edge.
    start *= jnp.where(proposal.lower > 0, metric_factor_for(aim), 1.0)
    goal = Goal(
        target=gap_for(aim),
        metric_factor=metric_factor_for(aim),
        first_tolerance=first_tolerance(rtol),
        silent=setup.silent,
        least_reference_scale=jnp.where(
            usable & (start != guess).any(), family.cone.size(guess), 0.0
        ),
        guessed=family.cone.size(guess),
        known=Known(proposal.lower, proposal.edge_error, gap_for(rtol)),
        limit=method._step_limit(family.m),
        record=record,
    )
    status = first_status((rtol >= MIN_RTOL, setup.status), default=Status.invalid_input)

    zero, blank = jnp.zeros((), int), memory.paused
    like = jax.eval_shape(lambda: method._init(family.cone, guess)[0])
    idle = State.first(guess, jax.tree.map(jnp.zeros_like, like), zero, memory.bundle, status, goal)
    can_pause = isinstance(method, CuttingPlane) and not record
    begun: tuple[Index, State] = zero, idle
    if can_pause:
        flat, unravel = ravel_pytree((zero, idle._replace(bundle=None)))  # type: ignore[arg-type]
        attempts, saved = unravel(memory.paused[: len(flat)])
        begun = select(attempts > 0, (attempts, saved._replace(bundle=memory.bundle)), begun)

    def has_time(now: State) -> Flag:
        spent = _seconds(family, now) - _seconds(family, begun[1])
        return jnp.logical_or(not can_pause, spent < patience)

    def attempt(state: tuple[Index, State]) -> tuple[Index, State]:
        attempts, before = state
        warm, goes_on = usable & (attempts == 0), (attempts > 0) & (before.status == Status.running)
        method_state, point, steps = method._init(family.cone, jnp.where(warm, start, guess))
        # A gradient asks the queries of the proof again, so they must be this family's own.
        same = warm & ~alone & ~sharpen & (system == memory.system).all()
        first = State.first(
            point, method_state, steps, recall(family, memory.bundle, same), status, goal
        )
        if not record:  # A `History` has a row for each evaluation of the last search alone.
            first = first._replace(
                evaluations=before.evaluations, riccati_steps=before.riccati_steps
            )
        return attempts + ~goes_on, lax.while_loop(
            lambda now: (now.status == Status.running) & has_time(now),
            partial(advance, family, setup.scales, method, goal),
            select(goes_on, before, first),
        )

    def is_due(state: tuple[Index, State]) -> Flag:
        """A search that its start may have misled is made again from cold."""
        attempts, end = state
        misled = (end.status != Status.successful) | (end.lower > end.best.upper + end.edge_error)
        again = (attempts == 1) & usable & (start != guess).any() & misled
        return (attempts == 0) | jnp.where(end.status == Status.running, has_time(end), again)

    attempts, end = lax.while_loop(is_due, attempt, begun)
    is_paused = end.status == Status.running
    kept = Memory(system, end.best.multipliers, end.bundle, jnp.zeros_like(blank))
    if can_pause:
        flat = ravel_pytree((attempts, end._replace(bundle=None)))[0]  # type: ignore[arg-type]
        paused = memory._replace(bundle=end.bundle, paused=blank.at[: len(flat)].set(flat))
        kept = select(is_paused, paused, kept)
    stopped = first_status((is_paused, Status.max_steps_reached), default=end.status)
    outcome = _report(family, goal, end._replace(status=stopped), rtol)
    is_kept = is_paused | (outcome.status == Status.successful)
    return jnp.where(is_kept, kept.flat(), flat_memory), outcome, _mixture(end), is_paused


def _seconds(family: Family, state: State) -> Scalar:
    """Roughly, how long a CPU has worked: on the steps of the RDE, and on the plans."""
    return 1e-8 * (family.n + 4) ** 3 * state.riccati_steps + 1e-5 * family.m**2 * state.evaluations


def _is_inexact(family: Family) -> Flag:
    """Whether the table's errors are more than rounding.

    If not, it is the answer that is as small.
    """
    return (family.plant.errors > _ROUNDING * family.plant.magnitude.max()).any()


def _report(family: Family, goal: Goal, end: State, rtol: Scalar) -> Outcome:
    """One that aimed below `rtol` and fell short has still succeeded, if it is within `rtol`."""
    found = jnp.isfinite(end.best.upper)
    upper = jnp.maximum(end.best.upper + end.edge_error, end.lower)
    close_enough = found & (upper <= end.lower * (1 + rtol) ** 2)
    # An open gap means that the proof has not weighed the error in where the domain's edge lies.
    is_open = found & ~close_enough & (end.status != Status.successful)
    is_lost = lax.cond(
        is_open & (end.table_share > _MOST_TABLE_SHARE), partial(_is_inexact, family), lambda: False
    )
    allowing = jnp.maximum(upper, end.best.upper * (1 + _EDGE_GAIN / 2 * end.table_share) ** 2)
    upper = jnp.where(is_lost, jnp.inf, jnp.where(is_open, allowing, upper))
    upper, found = jnp.where(found & goal.silent, 0.0, upper), found & ~is_lost
    return Outcome(
        upper=upper,
        lower=jnp.where(has_vanished(goal, end), upper, end.lower),
        multipliers=jnp.where(found, end.best.multipliers, jnp.nan),
        status=first_status(
            (close_enough, Status.successful),
            (is_lost, Status.tolerance_not_met),
            default=end.status,
        ),
        steps=end.steps,
        evaluations=end.evaluations,
        riccati_steps=end.riccati_steps,
        history=end.history,
    )


def _mixture(end: State) -> Mixture:
    """The cuts that carry weight in the proof: the others would cost an RDE each for nothing."""
    bundle, duals, best = end.bundle, end.duals, end.best
    sizes = bundle.sizes @ jnp.abs(best.multipliers) + bundle.objectives
    weights = jnp.where(duals * sizes > LEAST_SHARE * best.value, duals, 0.0)
    total = weights @ bundle.feasible
    weights = jnp.where(total > 0, weights / total, 0.0)
    optimum = (weights * bundle.feasible) @ bundle.queries.multipliers
    zeta = leading_start(bundle.zetas, weights, bundle.feasible)
    energies = Energies(*(getattr(bundle, name) for name in Energies._fields))
    return Mixture(bundle.queries, weights, optimum, zeta, energies)
