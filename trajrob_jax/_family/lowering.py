"""From a plant and a question to the LQ family.

Each source of deviation brings quadratic constraints, and each of those gets a multiplier:

    a block                 ∫ zᵀ·form·z dt ≥ 0, where z = filter·(v, w)
    a disturbance in L2     size² − ∫ ‖δd‖² dt ≥ 0
    a disturbance in a Box  sizeᵢ² − δdᵢ(t)² ≥ 0 at each time
    an initial set          1 − ‖ζ‖² ≥ 0, or 1 − ζᵢ² ≥ 0 for a Box

Their filters are put side by side, and their forms along one diagonal. A multiplier may differ
between segments of time only as far as that is sound: freely for a constraint that holds at each
instant, and only falling for one that holds on every prefix.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Matrix, Vector
from .._ltv.plant import Plant
from .._question.block import Constraint, Context, Layout, all_finite
from .._question.dynamic import DEFAULT_POLE_COUNT
from .._question.filters import Filter, side_by_side
from .._question.problem import Focus, Question, count_multipliers, pieces_of
from .._question.sources import Disturbances, Initial, Ranges, initial_shape, is_cube
from .cone import Cone
from .family import Family
from .structure import feeds_final_output

# The default poles span at least this factor, so that they differ for a slow plant too.
_LEAST_POLE_RANGE = 16.0


class _Term(NamedTuple):
    """A block, the disturbance or the initial set: one source of multipliers."""

    layout: Layout
    constraint: Constraint
    # Where its v starts, and the plant's first column for its input.
    v: int
    column: int
    # The budget of each multiplier: in all, or for each unit of time if it holds pointwise.
    offset: Array | float = 0.0

    @property
    def columns(self) -> list[int]:
        return [*range(self.column, self.column + self.layout.n_w), *[-1] * self.layout.n_own]


def default_poles(plant: Plant) -> Vector:
    """Spread on a log scale between the horizon and the plant's fastest rate.

    They are powers of two over the horizon, so they do not move with a small change of the plant,
    and derivatives agree with differences.
    """
    horizon = plant.t1 - plant.t0
    octaves = jnp.log2(jnp.maximum(lax.stop_gradient(plant.rate * horizon), _LEAST_POLE_RANGE))
    shares = np.arange(1, DEFAULT_POLE_COUNT + 1) / (DEFAULT_POLE_COUNT + 1)
    return jnp.exp2(jnp.round(shares * octaves)) / horizon


def _terms(plant: Plant, question: Question) -> Iterator[_Term]:
    """In the order of `Solution.multipliers`. A block without any only skips its channels."""
    sizes, poles = plant.sizes, default_poles(plant)
    initial_v = plant.initial_v * question.forcing
    v, column = 0, sizes.x + 1
    for block in question.blocks:
        layout = block._layout
        if layout.m:
            constraint = block._constraint(
                Context(initial_v[v : v + layout.n_v], poles, plant.discrete)
            )
            if plant.discrete and not constraint.discrete:
                constraint = constraint._replace(filter=constraint.filter.bilinear())
            yield _Term(
                layout, constraint._replace(valid=constraint.valid & all_finite(block)), v, column
            )
        v, column = v + layout.n_v, column + layout.n_w
    disturbances, column = Disturbances.of(question.disturbance, sizes.d), sizes.x + 1 + sizes.w
    if peaks := disturbances.peaks:
        yield _disturbance(disturbances.sizes[:peaks], peaks, column)
    column += peaks
    for i, length in enumerate(disturbances.lengths, peaks):
        yield _disturbance(disturbances.sizes[i], length, column)
        column += length
    if question.initial is not None:
        yield _initial(question.initial, sizes.x)


def _disturbance(size: Array, length: int, column: int) -> _Term:
    """With a peak for each entry, or one norm for all."""
    identity = np.eye(length)
    if size.ndim:
        layout = Layout.scalars(0, length, "pointwise", identity > 0)
    else:
        layout = Layout.scalars(0, length, "horizon", np.ones((1, length), bool))
    forms = jnp.asarray(-identity * layout.restrains[:, None])
    valid = jnp.all((size >= 0) & jnp.isfinite(size))
    constraint = Constraint(Filter.gain(identity), forms, size > 0, valid)
    return _Term(layout, constraint, 0, column, size**2)


def _initial(extent: Initial, states: int) -> _Term:
    shape = initial_shape(extent, states)
    sizes = extent.half_widths if isinstance(extent, Ranges) else shape
    is_matrix = getattr(extent, "ndim", 0) > 0
    valid = jnp.isfinite(shape).all() & ((sizes >= 0).all() | is_matrix)
    columns = shape.shape[1]
    restrains = np.eye(columns, dtype=bool) if is_cube(extent) else np.ones((1, columns), bool)
    nothing = Filter.gain(np.zeros((0, 0)))
    constraint = Constraint(nothing, jnp.zeros((len(restrains), 0, 0)), valid, valid)
    return _Term(Layout.scalars(0, 0, "horizon", restrains), constraint, 0, 0, 1.0)


def _filters(terms: list[_Term], n_x: int, n_v: int) -> tuple[Matrix, Matrix, int]:
    """`from_v`, `from_rest` and the number of filter states."""
    bank = side_by_side(Filter.gain(np.zeros((0, 0))), *(term.constraint.filter for term in terms))
    n_u, used = sum(len(term.columns) for term in terms), 0
    # The inputs of all the filters, from (v, 1, u).
    wiring: list[Any] = [jnp.zeros((0, n_v + 1 + n_u))]
    for layout, constraint, v, _, _ in terms:
        offset = jnp.broadcast_to(constraint.offset, (layout.n_v,))[:, None]
        wiring.append(np.eye(layout.n_v, n_v + 1 + n_u, v) - offset * np.eye(1, n_v + 1 + n_u, n_v))
        wiring.append(jnp.eye(layout.n_w + layout.n_own, n_v + 1 + n_u, n_v + 1 + used))
        used += layout.n_w + layout.n_own
    inputs = jnp.concatenate([bank.B, bank.D]) @ jnp.concatenate(wiring)
    rest = [jnp.zeros((len(inputs), n_x)), jnp.concatenate([bank.A, bank.C]), inputs[:, n_v:]]
    return inputs[:, :n_v], jnp.concatenate(rest, axis=1), len(bank.A)


class _Multipliers(NamedTuple):
    """The multipliers of all terms in a row; those of one term go segment by segment."""

    profiles: np.ndarray
    constraints: list[np.ndarray]
    diagonals: np.ndarray
    directions: np.ndarray


def _multipliers(layouts: list[Layout], segments: int, m: int) -> _Multipliers:
    profiles, diagonals = np.ones((m, segments)), np.zeros((m, 2), int)
    constraints, directions = [], [np.zeros((0, m))]
    identity, first = np.eye(m), 0
    for layout in layouts:
        pieces = pieces_of(layout, segments)
        index = first + np.arange(pieces * layout.m).reshape(pieces, -1)
        first += index.size
        if pieces > 1:
            profiles[index] = np.eye(segments)[:, None]
        diagonals[index] = index[:, layout.diagonals]
        values, taper = identity[index], np.ones(pieces)
        if layout.holds == "prefix":
            # A sum of constraints on prefixes: the steps down in time lie in the cone.
            values = -np.diff(values, axis=0, append=0)
            # A start must lie strictly inside, so it falls from about 1.5 to 0.5.
            taper = 1.5 - (np.arange(pieces) + 0.5) / pieces
        constraints += [piece[matrix] for piece in values for matrix in layout.semidefinite]
        directions.append(np.einsum("gi,s,sim->gm", layout.directions, taper, identity[index]))
    return _Multipliers(profiles, constraints, diagonals, np.concatenate(directions))


def _boundaries(plant: Plant, question: Question, focus: Focus) -> Vector:
    """Those of the segments up to the end. In discrete time a segment holds whole steps."""
    profile = question.profile
    shares = jnp.linspace(0, 1, question.segments + 1) if profile is None else profile.shares
    boundaries = (1 - shares) * plant.t0 + shares * focus.end
    return jnp.round(boundaries) if plant.discrete else boundaries


def _profiles(question: Question, pieces: np.ndarray) -> Matrix:
    """`Family.profiles`, from 1 on each multiplier's piece. The peaks follow the blocks."""
    if question.profile is None:
        return jnp.asarray(pieces)
    weights, segments = question.profile.weights, question.segments
    first = count_multipliers(dataclasses.replace(question, disturbance=None, initial=None))
    finer = jnp.asarray(pieces[:, np.arange(weights.shape[1]) * segments // weights.shape[1]])
    return finer.at[first : first + segments * len(weights)].mul(jnp.tile(weights, (segments, 1)))


def _durations(family: Family) -> Vector:
    """How long each segment lasts. The last discrete step counts if its input reaches e."""
    durations = jnp.diff(family.boundaries)
    return (
        durations.at[-1].add(feeds_final_output(family) * 1.0)
        if family.plant.discrete
        else durations
    )


def _joined(terms: list[_Term], segments: int, parts: list[Array], *shape: int) -> Array:
    """Values for each multiplier of each term, repeated for each of its segments."""
    pairs = zip(parts, terms, strict=True)
    tiles = [jnp.concatenate([part] * pieces_of(term.layout, segments)) for part, term in pairs]
    return jnp.concatenate([jnp.zeros((0, *shape)), *tiles])


def _forms(terms: list[_Term], segments: int) -> Array:
    """Each term's forms, in its own block of the whole z."""
    starts = np.cumsum([0, *(term.constraint.forms.shape[1] for term in terms)])
    n_z = starts[-1]
    padded = [
        jnp.pad(term.constraint.forms, ((0, 0), *[(starts[i], n_z - starts[i + 1])] * 2))
        for i, term in enumerate(terms)
    ]
    return _joined(terms, segments, padded, n_z, n_z)


def _budgets(terms: list[_Term], segments: int, family: Family) -> Vector:
    """`Family.offsets`."""
    amounts = [jnp.broadcast_to(term.offset, (term.layout.m,)) for term in terms]
    rates = [jnp.full(term.layout.m, term.layout.holds == "pointwise") for term in terms]
    lasting = jnp.where(_joined(terms, segments, rates), family.profiles @ _durations(family), 1.0)
    return lasting * _joined(terms, segments, amounts)


def lower(plant: Plant, question: Question, focus: Focus | None = None) -> Family:
    """With a `focus`, the horizon and the terminal weights are those of one entry of a tube."""
    sizes, segments, m = plant.sizes, question.segments, count_multipliers(question)
    focus = Focus(plant.t1, question.terminal) if focus is None else focus

    terms = list(_terms(plant, question))
    layouts = [term.layout for term in terms]
    from_v, from_rest, n_filter = _filters(terms, sizes.x, sizes.v)
    multipliers = _multipliers(layouts, segments, m)

    units = [jnp.broadcast_to(term.constraint.units, (term.layout.m,)) for term in terms]
    units_in_a_row = lax.stop_gradient(_joined(terms, segments, units))
    gains = [jnp.broadcast_to(term.constraint.acts, (len(term.columns),)) for term in terms]
    initial = jnp.pad(initial_shape(question.initial, sizes.x), ((0, n_filter), (0, 0)))
    on_zeta = np.zeros((m, initial.shape[1]))
    if question.initial is not None:
        on_zeta[m - layouts[-1].m :] = layouts[-1].restrains

    outputs = jnp.append(question.running, focus.outputs)
    conditions = [
        (focus.end >= plant.t0) & (focus.end <= plant.t1),
        jnp.all(jnp.isfinite(outputs) & (outputs >= 0)),
        *(term.constraint.valid for term in terms),
        *([] if question.noise is None else [question.noise.is_valid]),
    ]
    family = Family(
        plant=plant,
        from_v=from_v,
        from_rest=from_rest,
        input_gains=jnp.concatenate([jnp.zeros(0), *gains], dtype=float),
        forms=_forms(terms, segments),
        profiles=_profiles(question, multipliers.profiles),
        boundaries=_boundaries(plant, question, focus),
        offsets=jnp.zeros(m),
        initial=initial,
        initial_weights=jnp.asarray(on_zeta),
        running=question.running,
        terminal=focus.outputs,
        forcing=question.forcing,
        noise=question.noise,
        cone=Cone.of(multipliers.constraints, multipliers.diagonals, units_in_a_row),
        directions=jnp.asarray(multipliers.directions),
        restrains=jax.scipy.linalg.block_diag(
            np.zeros((0, 0), bool), *(layout.restrains for layout in layouts)
        ),
        valid=jnp.array(conditions).all(),
        on_prefixes=jnp.asarray(all(b._layout.holds != "horizon" for b in question.blocks)),
        inputs=tuple(column for term in terms for column in term.columns),
        z_blocks=tuple(term.constraint.forms.shape[1] for term in terms),
        m_blocks=tuple(layout.m * pieces_of(layout, segments) for layout in layouts),
    )
    return dataclasses.replace(family, offsets=_budgets(terms, segments, family))
