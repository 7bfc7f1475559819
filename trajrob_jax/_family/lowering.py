"""From a plant and a question to the LQ family."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.types import Matrix, Scalar, Vector
from .._ltv.plant import Plant
from .._ltv.sizes import Sizes
from .._question.block import Constraint, Context, Layout, all_finite
from .._question.dynamic import DEFAULT_POLE_COUNT
from .._question.filters import Filter, side_by_side
from .._question.problem import Box, Focus, Question, count_multipliers, initial_shape, pieces_of
from .cone import Cone
from .family import Family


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

    They are powers of two over the horizon, so they do not move with a small change of
    the plant, and derivatives agree with differences.
    """
    horizon = plant.t1 - plant.t0
    octaves = jnp.log2(jnp.maximum(lax.stop_gradient(plant.rate * horizon), 16.0))
    shares = np.arange(1, DEFAULT_POLE_COUNT + 1) / (DEFAULT_POLE_COUNT + 1)
    return jnp.exp2(jnp.round(shares * octaves)) / horizon


def _terms(plant: Plant, question: Question) -> Iterator[_Term]:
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
    if question.disturbance is not None:
        yield _disturbance(question.disturbance, sizes)
    if question.initial is not None:
        yield _initial(question.initial, sizes.x)


def _disturbance(extent: Scalar | Box, sizes: Sizes) -> _Term:
    identity = np.eye(sizes.d)
    if isinstance(extent, Box):
        size = extent.half_widths
        layout = Layout.scalars(0, sizes.d, "pointwise", identity > 0)
    else:
        size = extent
        layout = Layout.scalars(0, sizes.d, "horizon", np.ones((1, sizes.d), bool))
    forms = jnp.asarray(-identity * layout.restrains[:, None])
    valid = jnp.all((size >= 0) & jnp.isfinite(size))
    constraint = Constraint(Filter.gain(identity), forms, size > 0, valid)
    return _Term(layout, constraint, 0, sizes.x + 1 + sizes.w, size**2)


def _initial(extent: Array | Box, states: int) -> _Term:
    shape, box = initial_shape(extent, states), isinstance(extent, Box)
    valid = jnp.isfinite(shape).all() & (
        (shape >= 0).all() | (not isinstance(extent, Box) and extent.ndim > 0)
    )
    restrains = np.eye(states, dtype=bool) if box else np.ones((1, shape.shape[1]), bool)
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
    constraints, directions, identity, first = [], [np.zeros((0, m))], np.eye(m), 0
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
            values, taper = (
                -np.diff(values, axis=0, append=0),
                1.5 - (np.arange(pieces) + 0.5) / pieces,
            )
        constraints += [piece[matrix] for piece in values for matrix in layout.semidefinite]
        directions.append(np.einsum("gi,s,sim->gm", layout.directions, taper, identity[index]))
    return _Multipliers(profiles, constraints, diagonals, np.concatenate(directions))


def lower(plant: Plant, question: Question, focus: Focus | None = None) -> Family:
    sizes, segments, m = plant.sizes, question.segments, count_multipliers(question)
    t0, t1 = plant.t0, plant.t1
    end, terminal = Focus(t1, question.terminal) if focus is None else focus
    fractions = jnp.linspace(0, 1, segments + 1)
    boundaries = (1 - fractions) * t0 + fractions * end
    if plant.discrete:  # A segment holds whole steps. The last counts if its input reaches e.
        boundaries = jnp.round(boundaries)
        direct = plant.magnitude[sizes.x + sizes.v :, sizes.x + 1 :].sum(1) @ terminal > 0
        durations = jnp.diff(boundaries).at[-1].add(direct * 1.0)
    else:
        durations = jnp.diff(boundaries)
    terms = list(_terms(plant, question))
    layouts = [term.layout for term in terms]
    from_v, from_rest, n_filter = _filters(terms, sizes.x, sizes.v)
    multipliers = _multipliers(layouts, segments, m)

    def joined(parts: list[Array], *shape: int) -> Array:
        """Values for each multiplier of each term, repeated for each of its segments."""
        tiles = [
            jnp.concatenate([part] * pieces_of(one, segments))
            for part, one in zip(parts, layouts, strict=True)
        ]
        return jnp.concatenate([jnp.zeros((0, *shape)), *tiles])

    z_blocks = [term.constraint.forms.shape[1] for term in terms]
    n_z, starts = sum(z_blocks), np.cumsum([0, *z_blocks])
    forms = [
        jnp.pad(term.constraint.forms, ((0, 0), *[(starts[i], n_z - starts[i + 1])] * 2))
        for i, term in enumerate(terms)
    ]
    units = joined([jnp.broadcast_to(t.constraint.units, (t.layout.m,)) for t in terms])
    gains = [jnp.broadcast_to(t.constraint.acts, (len(t.columns),)) for t in terms]
    budgets = [
        jnp.outer(
            durations if t.layout.holds == "pointwise" else np.ones(pieces_of(t.layout, segments)),
            jnp.broadcast_to(t.offset, (t.layout.m,)),
        ).ravel()
        for t in terms
    ]
    initial = jnp.pad(initial_shape(question.initial, sizes.x), ((0, n_filter), (0, 0)))
    on_zeta = np.zeros((m, initial.shape[1]))
    if question.initial is not None:
        on_zeta[m - layouts[-1].m :] = layouts[-1].restrains
    outputs = jnp.append(question.running, terminal)
    return Family(
        plant=plant,
        from_v=from_v,
        from_rest=from_rest,
        input_gains=jnp.concatenate([jnp.zeros(0), *gains], dtype=float),
        forms=joined(forms, n_z, n_z),
        profiles=jnp.asarray(multipliers.profiles),
        boundaries=boundaries,
        offsets=jnp.concatenate([jnp.zeros(0), *budgets]),
        initial=initial,
        initial_weights=jnp.asarray(on_zeta),
        running=question.running,
        terminal=terminal,
        forcing=question.forcing,
        cone=Cone.of(multipliers.constraints, multipliers.diagonals, lax.stop_gradient(units)),
        directions=jnp.asarray(multipliers.directions),
        restrains=jax.scipy.linalg.block_diag(
            np.zeros((0, 0), bool), *(one.restrains for one in layouts)
        ),
        valid=jnp.array([end >= t0, end <= t1, *(term.constraint.valid for term in terms)]).all()
        & jnp.all(jnp.isfinite(outputs) & (outputs >= 0)),
        on_prefixes=jnp.asarray(all(b._layout.holds != "horizon" for b in question.blocks)),
        inputs=tuple(column for term in terms for column in term.columns),
        z_blocks=tuple(z_blocks),
    )
