"""How far a model departs from its linearisation, over a set about its nominal.

`_enclosure/sectors.py` gives the remainder of the outputs as Γ·z + Σ β·q, with q = α·(row·z). Here
that is sorted into what the Riccati equation can take:

    shift·z                            from the centres of Γ and of each α, a change to the plant
    Σ column·p,  |p| ≤ gain·|row·z|    for a symbol, along its own signed column of the rate
    r,  |r| ≤ gains·|rows·z|           for the rest, output by output

Different operations may cancel, as where a controller computes the plant's own nonlinearity. Their
terms are then pooled into Σᵢ zᵢ·(Hᵢ·z), with |zᵢ| bounded, so that they cancel as in the true
Hessian. A symbol stays by itself where its own factor is much smaller than the box of z says.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import TINY, Flag, Matrix, Scalar, Vector
from .._compiler.native import once
from .._enclosure.cases import Cases, over_cases
from .._enclosure.forms import CENTRE, Form
from .._enclosure.interval import Interval, times
from .._enclosure.sectors import PACE, SLOPES, Sectors
from .._numerics.dense import select, take_columns
from .blame import Blame

# The pooled rows number the outputs times the entries of z. Beyond this they cost too much.
_MOST_POOLED = 400
# A symbol is pooled if the box of z makes its factor at most this much larger.
_POOLING_LOSS = 1.5
# Pooling loses the direction of each column, so it must leave no more than this share of an output.
_CANCELLED = 0.3


class Passage(NamedTuple):
    """The nominal over a span of time: x + pace·s ± error, at the time middle + half·s."""

    middle: Scalar
    half: Scalar
    # A switch in time that is further than this from the middle counts as decided.
    inside: Scalar
    x: Vector
    pace: Vector
    error: Vector

    @classmethod
    def instant(cls, t: Scalar, x: Vector, error: Vector) -> "Passage":
        return cls(t, 0 * t, 0 * t, x, 0 * x, error)


class Region(NamedTuple):
    """A set of δx: a box, and a bound on |rows·δx|."""

    box: Vector
    extent: Callable[[Array], Array]


class Remainder(NamedTuple):
    """Of ẋ (or the next x), v and e in turn. The matrices act on z."""

    shift: Matrix
    # Those of the symbols, the pooled ones, and last the entries of z.
    rows: Matrix
    gains: Matrix
    # For each symbol.
    columns: Matrix
    own_gains: Vector
    # |all of it| ≤ total·|z|.
    total: Matrix

    @property
    def is_finite(self) -> Flag:
        return jnp.isfinite(self.total).all()

    def scaled(self, share: Any) -> "Remainder":
        """By 1, or by 0."""
        return jax.tree.map(lambda x: jnp.where(share, x, 0.0), self)

    def plus(self, gains: Matrix) -> "Remainder":
        """With further gains on the entries of z."""
        more = jnp.pad(gains, ((0, 0), (len(self.rows) - gains.shape[1], 0)))
        return self._replace(gains=self.gains + more, total=self.total + gains)

    def on(self, columns: list[int]) -> "Remainder":
        """For another z, each of whose entries is this one of the old, or is new for −1."""
        first = len(self.rows) - self.total.shape[1]
        shift, rows, total = (
            take_columns(x, columns) for x in (self.shift, self.rows[:first], self.total)
        )
        gains = jnp.hstack([self.gains[:, :first], take_columns(self.gains[:, first:], columns)])
        rows = jnp.concatenate([rows, np.eye(len(columns))])
        return self._replace(shift=shift, rows=rows, gains=gains, total=total)


class Enclosed(NamedTuple):
    remainder: Remainder
    # The ranges of the nominal's centre, of its pace and of the slopes, over the cases.
    linear: Interval
    # For each output, a bound on all but nominal + slopes·z.
    rest: Vector
    # The rows whose extent was taken from the region, and what was taken.
    asked: tuple[Matrix, Vector]
    needs_bounded_input: Flag
    blame: Blame
    is_merged: Flag

    @property
    def slopes(self) -> Interval:
        return self.linear.at(np.s_[:, SLOPES - CENTRE :])


def _sorted(ar: Sectors, outputs: Form, program: int) -> Enclosed:
    size, n_x, bounds = len(ar.bounds), ar.states, ar.bounds
    both, (factor, rows, sizes) = Interval(outputs.rows, outputs.radii), ar.symbols
    gamma = both.at(np.s_[:, ar.affine_size : ar.affine_size + size])
    beta, is_idle = both.at(np.s_[:, ar.affine_size + size :]), (rows.size == 0).all(1)
    largest = jnp.where(is_idle, 0.0, jnp.abs(factor.centre) + factor.radius)
    is_lost = ~jnp.isfinite(largest + rows.size.sum(1))
    spoilt = (is_lost & (beta.size != 0)).any(1) | ~jnp.isfinite(outputs.centre + outputs.error)
    starved = (is_lost & jnp.isinf(times(rows.size, bounds).sum(1))).any()
    factor, rows, largest = jax.tree.map(
        lambda x: jnp.where((is_lost | is_idle).reshape(-1, *[1] * (x.ndim - 1)), 0.0, x),
        (factor, rows, largest),
    )
    shift = gamma.mid + (beta.mid * factor.centre) @ rows.mid
    loose = gamma.rad + (beta.size * largest) @ rows.rad + jnp.where(spoilt, jnp.inf, 0.0)[:, None]
    pooled, pooled_gains, is_pooled = jnp.zeros((0, size)), jnp.zeros((len(shift), 0)), False
    if len(shift) * size <= _MOST_POOLED and len(largest):
        is_pooled = times(jnp.abs(factor.row), bounds).sum(1) <= _POOLING_LOSS * factor.reach
        sized = times(factor.row * is_pooled[:, None], bounds)[:, :-1]
        pooled = (
            beta.mid @ (sized[:, :, None] * rows.mid[:, None]).reshape(len(sized), -1)
        ).reshape(-1, size)
        # An output that is lost must not spoil the others.
        loose += 0 * pooled.reshape(len(shift), -1).sum(1, keepdims=True)
        pooled = jnp.where(jnp.isfinite(pooled), pooled, 0.0)
        known = jnp.where(jnp.isfinite(bounds), bounds, 0.0)
        apart = jnp.abs(beta.mid) @ (jnp.abs(sized).sum(1) * (jnp.abs(rows.mid) @ known))
        together = (jnp.abs(pooled) @ known).reshape(len(shift), -1).sum(1)
        cancels = (together < _CANCELLED * apart).any()
        pooled, is_pooled = pooled * cancels, is_pooled & cancels
        pooled_gains = jnp.asarray(np.repeat(np.eye(len(shift)), size - 1, 1))
    own = factor.extra + jnp.where(is_pooled, 0.0, factor.reach)
    is_rate = np.arange(len(shift))[:, None] < n_x
    on_rows = beta.rad * largest + jnp.where(is_rate, 0.0, jnp.abs(beta.mid) * own)
    total = (
        jnp.abs(shift) + loose + (beta.rad * largest + jnp.abs(beta.mid) * own) @ jnp.abs(rows.mid)
    )
    total += pooled_gains @ jnp.abs(pooled)
    every_row = jnp.concatenate([rows.mid, pooled, np.eye(size)])
    remainder = Remainder(
        shift, every_row, jnp.hstack([on_rows, pooled_gains, loose]), beta.mid[:n_x], own, total
    )
    by_symbols = jnp.where(beta.size == 0, 0.0, beta.size * sizes)
    rest = jnp.fmin(
        times(gamma.size, bounds).sum(1) + by_symbols.sum(1), times(total, bounds).sum(1)
    )
    costs = jnp.where(
        spoilt[:, None],
        jnp.nan,
        by_symbols / (jnp.append(bounds[:n_x], np.full(len(shift) - n_x, np.inf))[:, None] + TINY),
    )
    blame = Blame.of(program, jnp.array(ar.sites, int), jnp.where(is_lost, jnp.inf, 0.0), costs)
    asked = [(jnp.zeros((0, n_x)), jnp.zeros(0)), *ar.asked]
    return Enclosed(
        remainder=remainder,
        linear=both.at(np.s_[:, CENTRE : ar.affine_size]),
        rest=jnp.where(spoilt, jnp.inf, rest),
        asked=jax.tree.map(lambda *x: jnp.concatenate(x), *asked),
        needs_bounded_input=starved,
        blame=blame._replace(state=jnp.where(blame.state < n_x, blame.state, -1)),
        is_merged=jnp.array(False),
    )


def _merged(kept: Enclosed, other: Enclosed) -> Enclosed:
    """Only what has no signs. The rest is put right by `over_all_cases`."""
    (a, b), (c, d) = kept.linear.ends, other.linear.ends
    return kept._replace(
        remainder=kept.remainder._replace(
            total=jnp.maximum(kept.remainder.total, other.remainder.total)
        ),
        linear=Interval.between(jnp.minimum(a, c), jnp.maximum(b, d)),
        needs_bounded_input=kept.needs_bounded_input | other.needs_bounded_input,
        is_merged=jnp.array(True),
    )


def over_all_cases(
    at: Passage, region: Region, inputs: Vector, program: int, work: Callable[..., list[Form]]
) -> Enclosed:
    """A run and the nominal may be in different cases, whose linear parts then differ too."""
    bounds, n_x = jnp.concatenate([region.box, inputs, np.ones(1)]), len(at.x)

    def one(cases: Cases) -> Enclosed:
        def extent(rows: Array) -> Array:  # Only what the first case asks is checked later.
            return jnp.where(cases.number == 0, region.extent(rows), jnp.inf)

        ar = Sectors(bounds, n_x, extent)
        travel = jnp.abs(at.pace) + at.error
        head = Form(jnp.stack([at.x, at.x, at.pace], 1), jnp.stack([travel, at.error, 0 * at.x], 1))
        outputs = work(ar, cases, ar.variable(head, np.eye(n_x, len(bounds))))
        return _sorted(
            ar, once(ar.whole(ar.linear(lambda *x: jnp.concatenate(x), *outputs))), program
        )

    found, is_covered = over_cases(one, _merged)
    apart = 2 * found.linear.rad
    offset = apart[:, : PACE - CENTRE + 1].sum(1, keepdims=True) * np.eye(len(bounds))[-1]
    total = (
        found.remainder.total
        + apart[:, SLOPES - CENTRE :]
        + offset
        + jnp.where(is_covered, 0.0, jnp.inf)
    )
    blank = found.remainder.scaled(False)._replace(rows=found.remainder.rows)
    plain = found._replace(remainder=blank.plus(total), rest=times(total, bounds).sum(1))
    return select(found.is_merged | ~is_covered, plain, found)
