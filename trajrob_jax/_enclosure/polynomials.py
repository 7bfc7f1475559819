"""Arithmetic for inputs that are bounded at each instant: a polynomial, plus a zonotope.

    value = Σ c·sʲ·εᵅ  +  Σ (factor)·lᵀu  +  Σ b·η  ±  error

The ε are the symbols of the initial set, and u is the error of the earlier steps, which lies in a
known zonotope. A product keeps the terms of its `Basis`. A function is replaced by a polynomial
that is fitted over the range of its argument, and a kink by its chord. What is left out is bounded,
and becomes the coefficient of a new symbol η, with |η| ≤ 1 at each instant. All later values share
that symbol, so it cancels where the true error does. These are Taylor models (Makino and Berz,
2003), with the remainder in affine arithmetic (de Figueiredo and Stolfi, 2004).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import Matrix, Vector
from .._compiler.native import once
from .._numerics.dense import select
from .basis import Basis, basis_for, take
from .curves import Curve, Function
from .fits import fits_of
from .forms import CENTRE, Arithmetic, Form, chord_of_ramp, joined, narrowed, pad_to, truth_of
from .interval import Interval

# A range is taken to be at least this wide, so that a function of a known value keeps its slope.
NARROWEST = 1e-100


class Reach(NamedTuple):
    """Two sets that hold the old symbols u: a box, and the image of a cube."""

    box: Vector
    generators: Matrix

    def along(self, rows: Array) -> Array:
        """The largest |rows·u|."""
        return jnp.minimum(jnp.abs(rows) @ self.box, jnp.abs(rows @ self.generators).sum(-1))


class Parts(NamedTuple):
    terms: Array
    # By factor and by state.
    old: Array
    new: Array
    error: Array


class _Sizes(NamedTuple):
    """How far the value is moved by its monomials, by each factor of u, and by the rest."""

    terms: Array
    old: Array
    loose: Array

    @property
    def beyond_terms(self) -> Array:
        return self.old.sum(-1) + self.loose


class Polynomials(Arithmetic):
    """`given` is the number of symbols that the inputs of the program already use.

    Attributes:
        errors: The size of each symbol where it was made.
    """

    def __init__(self, basis: Basis, reach: Reach, given: int):
        super().__init__()
        self.basis, self.reach, self.sites = basis, reach, [-1] * given
        self.errors = [jnp.zeros(given)]
        self.timed_size = CENTRE + basis.time_order, CENTRE + 1

    def _basis_of(self, u: Form) -> Basis:
        return basis_for(0, 0, self.basis.time_order > 1) if self.is_timed(u) else self.basis

    def whole(self, u: Form) -> Form:
        """With every coefficient that there is so far."""
        return u.padded(CENTRE + self.basis.length + len(self.sites), CENTRE + 1)

    def parts(self, u: Form) -> Parts:
        basis = self._basis_of(u)
        ends = CENTRE, CENTRE + len(basis.monomials), CENTRE + basis.length
        _, terms, old, new = jnp.split(u.rows, ends, -1)
        return Parts(terms, old.reshape(*u.shape, len(basis.factors), basis.states), new, u.error)

    def from_parts(self, terms: Array, new: Array, error: Array) -> Form:
        """`terms` are those of the monomials and of the old symbols. It has no hint."""
        nothing = jnp.full(error.shape, jnp.nan)
        return Form(joined(nothing, terms, new), jnp.stack([nothing, error], -1))

    def _sizes(self, u: Parts) -> _Sizes:
        old = self.reach.along(u.old) if u.old.shape[-1] else jnp.zeros(u.old.shape[:-1])
        return _Sizes(jnp.abs(u.terms[..., 1:]).sum(-1), old, jnp.abs(u.new).sum(-1) + u.error)

    def _range(self, u: Form) -> tuple[Array, Array]:
        parts, is_even = self.parts(u), self._basis_of(u).is_even
        sizes = self._sizes(parts)
        radius = sizes.terms + sizes.beyond_terms
        # An even power is not negative.
        raises = jnp.where(is_even, jnp.maximum(parts.terms, 0.0), 0.0).sum(-1)
        lowers = jnp.where(is_even, jnp.minimum(parts.terms, 0.0), 0.0).sum(-1)
        return u.centre - (radius - raises), u.centre + (radius + lowers)

    def _weights(self, rows: int) -> Array:
        old = jnp.tile(self.reach.box, len(self.basis.factors))
        terms = np.arange(CENTRE + len(self.basis.monomials)) > CENTRE
        return jnp.concatenate([terms, old, np.ones(rows)])[:rows]

    def with_symbol(self, u: Form) -> Form:
        """Its error as a new symbol for each entry."""
        if self.in_a_loop or self.is_timed(u):
            return u
        rows, count = self.whole(u).rows, self._claim(u.shape)
        self.errors.append(u.error.ravel())
        own = jnp.where(
            jnp.eye(count, dtype=bool).reshape(*u.shape, count), u.error[..., None], 0.0
        )
        radii = jnp.where(np.arange(2) == CENTRE, 0.0, u.radii)
        return once(Form(joined(rows, own), radii))

    def _truncated_product(self, first: Form, second: Form) -> Form:
        first, second = once(self.alike([first, second]))
        basis, a, b = self._basis_of(first), self.parts(first), self.parts(second)
        of_a, of_b = once((self._sizes(a), self._sizes(b)))
        crossed, kept = basis.cross(a.terms, b.terms)
        crossed -= (np.arange(crossed.shape[-1]) == 0) * (a.terms * b.terms)
        error = jnp.abs(of_a.terms * of_b.terms - kept)
        error += of_a.beyond_terms * of_b.beyond_terms
        old = jnp.zeros(a.old.shape)
        for one, of_one, other, of_other in ((a, of_a, b, of_b), (b, of_b, a, of_a)):
            error += of_one.terms * of_other.loose + jnp.abs(one.terms[..., 0]) * other.error
            if basis.states:
                lifts = jnp.where(basis.lifts > 0, take(one.terms, basis.lifts), 0.0)
                for j in np.flatnonzero(basis.lifts.any(1)):
                    old += lifts[..., j, :, None] * other.old[..., j, None, :]
                kept = jnp.abs(lifts).sum(-1)
                error += (of_other.old * jnp.abs(of_one.terms[..., None] - kept)).sum(-1)
        error = once(error)
        more = joined(error * 0, crossed, old.reshape(*first.shape, -1))
        rows = first.centre[..., None] * second.rows + second.centre[..., None] * first.rows
        hints = [
            Interval.between(*narrowed(u, *Interval(u.centre, x.terms + x.beyond_terms).ends))
            for u, x in ((first, of_a), (second, of_b))
        ]
        found = Form(rows + pad_to(more, rows.shape[-1]), jnp.stack([error, error], -1))
        return once(found.hinted(hints[0].sharply_by(hints[1])))

    def _product(self, a: Form, b: Form) -> Form:
        return self.with_symbol(self._truncated_product(a, b))

    def function(self, u: Form, curve: Curve) -> Form:
        """The quartic, the chord or the range of φ, whichever leaves the least error."""
        (least, most), (low, high) = self._range(u), self.range(u)
        half, zero = jnp.maximum((high - low) / 2, NARROWEST), jnp.zeros(u.shape)
        (_, c1, c2, c3, c4), slope, errors, whole = fits_of(curve, low, high, half)
        z = once(u.shifted(Interval(-(low / 2 + high / 2), zero)).scaled(1 / half))
        square = self._truncated_product(z, z)
        inner = self.add(z.scaled(c3), square.scaled(c4)).shifted(Interval(c2, zero))
        quartic = self.add(z.scaled(c1), self._truncated_product(square, inner))
        quartic, chord = quartic.shifted(errors.at(0)), z.scaled(slope).shifted(errors.at(1))
        found = select((quartic.error <= chord.error)[..., None], quartic, chord)
        # The form of u may reach far beyond its hint, and a fit would carry that along.
        beyond = jnp.abs(slope) * jnp.maximum((most - least) / 2 / half - 1, 0.0)
        flat = self.form(zero).shifted(whole)
        is_better = found.error + beyond <= jnp.maximum(whole.rad, NARROWEST**0.9)
        return self.with_symbol(self.select(is_better, found, flat).hinted(whole))

    def ramp(self, u: Form) -> Form:
        slope, gap = chord_of_ramp(*self.range(u))
        return self.with_symbol(u.scaled(slope).shifted(gap))

    def gate(self, test: Form, u: Form) -> Form:
        truth, (low, high) = truth_of(*self.range(test)), self.range(u)
        gap = Interval(0 * low, truth.rad * jnp.maximum(-low, high))
        return self.with_symbol(self.alike([u, test])[0].scaled(truth.mid).shifted(gap))

    def staircase(self, u: Form, fn: Function, lag: tuple[float, float] | None) -> Form:
        whole = Interval.between(*map(fn, self.range(u)))
        found = self.select(False, u, self.form(0 * whole.mid).shifted(whole))
        if lag is not None:  # Over many steps it follows u.
            gap = Interval.between(*map(jnp.asarray, lag))
            found = self.select(gap.rad < whole.rad, u.shifted(gap), found)
        return self.with_symbol(found.hinted(whole))

    def merged(self, kept: Form, other: Form) -> Form:
        """A form that holds both. It lies between them, as the least ball about two others does."""
        change = other.rows - kept.rows
        sizes = self._sizes(self.parts(Form(change, 0 * kept.radii))._replace(error=0 * kept.error))
        apart = jnp.abs(change[..., CENTRE]) + sizes.terms + sizes.beyond_terms
        share = jnp.where(
            apart > 0, jnp.clip(0.5 + (other.error - kept.error) / apart / 2, 0, 1), 0
        )
        error = jnp.maximum(kept.error + share * apart, other.error + (1 - share) * apart)
        (a, b), (c, d) = self.range(kept), self.range(other)
        found = Form(kept.rows + share[..., None] * change, jnp.stack([error, error], -1))
        return found.hinted(Interval.between(jnp.minimum(a, c), jnp.maximum(b, d)))
