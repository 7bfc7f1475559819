"""The set of states as a polynomial in the symbols of the initial set, plus a zonotope.

    x = Σ terms·εᵅ + u

If the model can switch, each run has its own clock, and the last entry of x is how far that is
ahead of the march's time; see `crossing.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import TINY, Flag, Matrix, Scalar, Vector
from .._compiler.native import once
from .._enclosure.basis import Basis, basis_for
from .._enclosure.cases import Cases, over_cases
from .._enclosure.forms import Form, Value, pad_to
from .._enclosure.interval import Interval
from .._enclosure.polynomials import Polynomials, Reach
from .._model.traced import TracedModel
from .blame import Blame
from .zonotope import Zonotope

# The rounding that one step leaves in a state that it moves.
_STEP_ROUNDING = 2 * np.finfo(float).eps


class Enclosed(NamedTuple):
    """Forms from one run of some programs, each with every symbol of that run."""

    forms: Any
    # For each symbol, its operation and its size where it was made.
    sites: Array
    errors: Vector


def run(
    basis: Basis, reach: Reach, given: int, work: Callable[[Polynomials, Cases], Any]
) -> Enclosed:
    """`work` returns a pytree of forms and flags. A flag holds if it does in any case."""

    def is_form(value: Any) -> bool:
        return isinstance(value, Form)

    def one(cases: Cases) -> Enclosed:
        ar = Polynomials(basis, reach, given)
        found = work(ar, cases)
        forms = jax.tree.map(
            lambda x: once(ar.whole(x)) if is_form(x) else x, found, is_leaf=is_form
        )
        return Enclosed(forms, jnp.array(ar.sites, int), jnp.concatenate(ar.errors))

    def merge(kept: Enclosed, other: Enclosed) -> Enclosed:
        def both(a: Any, b: Any) -> Any:
            return Polynomials(basis, reach, given).merged(a, b) if is_form(a) else a | b

        forms = jax.tree.map(both, kept.forms, other.forms, is_leaf=is_form)
        return Enclosed(forms, kept.sites, jnp.maximum(kept.errors, other.errors))

    found, is_covered = over_cases(one, merge)
    forms = jax.tree.map(
        lambda x: x.poisoned(~is_covered) if is_form(x) else x, found.forms, is_leaf=is_form
    )
    return found._replace(forms=forms)


class Pieces(NamedTuple):
    """A vector of forms, taken apart."""

    # By entry, power of s, and column of the basis.
    dense: Array
    # The matrix on u that each of `Basis.bends` multiplies.
    bent: Array
    new: Matrix
    error: Vector

    @classmethod
    def of(cls, basis: Basis, u: Form) -> "Pieces":
        parts = Polynomials(basis, None, 0).parts(u)  # type: ignore[arg-type]
        bent = jnp.moveaxis(parts.old[:, basis.powers_of_old :], 1, 0)
        return cls(basis.to_dense(u.rows[:, 1:]), bent, parts.new, parts.error)

    def loose(self, reach: Reach) -> Vector:
        """The size of all but the dense part."""
        return jnp.abs(self.new).sum(1) + self.error + reach.along(self.bent).sum(0)


def spread(dense: Array, reach: Reach) -> Array:
    """How far the symbols move a value, from its columns."""
    n = len(reach.box)
    return jnp.abs(dense[..., 1:-n]).sum(-1) + reach.along(dense[..., -n:])


def at_an_end(dense: Array, is_last: Any) -> Array:
    """The columns at the end of the step, or else at its start."""
    signs = jnp.where(is_last, 1.0, (-1.0) ** np.arange(dense.shape[-2]))
    return (signs[:, None] * dense).sum(-2)


class Flowpipe(NamedTuple):
    terms: Matrix
    zonotope: Zonotope

    @classmethod
    def start(cls, basis: Basis, centre: Vector, shape: Matrix) -> "Flowpipe":
        terms = jnp.hstack([centre[:, None], shape])
        spare = (0, basis.states - len(terms)), (0, len(basis.exponents) - terms.shape[1])
        return cls(jnp.pad(terms, spare), Zonotope.point(basis.states, basis.followed))

    @property
    def dense(self) -> Matrix:
        return jnp.hstack([self.terms, np.eye(len(self.terms))])

    @property
    def widths(self) -> Vector:
        return jnp.abs(self.terms[:, 1:]).sum(1) + self.zonotope.box

    @property
    def is_finite(self) -> Flag:
        return jnp.isfinite(self.terms[:, 0] + self.widths).all()

    def moved(
        self, dense: Matrix, new: Matrix, bent: Array, rough: Reach, elapsed: Scalar
    ) -> "Flowpipe":
        """To dense·(the monomials, u) + new·η + Σ εₖ·bentₖ·u."""
        terms, flow = jnp.split(dense, [self.terms.shape[1]], 1)
        sizes = jnp.abs(terms[:, 1:]).sum(1)
        is_moved = (terms != self.terms).any(1) & ((sizes > 0) | (new != 0).any(1))
        rounding = jnp.diag(is_moved * _STEP_ROUNDING * (jnp.abs(terms[:, 0]) + sizes))
        new = jnp.hstack([new, rounding])
        return Flowpipe(terms, self.zonotope.moved(flow, new, bent, rough, elapsed))

    def mapped(
        self,
        model: TracedModel,
        basis: Basis,
        found: Enclosed,
        state: Form,
        t: Scalar,
        program: int,
    ) -> tuple["Flowpipe", Blame]:
        """After a jump or a discrete step to `state`, which is one of the forms `found`."""
        parts, zonotope = Pieces.of(basis, state), self.zonotope
        new, elapsed = (
            jnp.hstack([parts.new, jnp.diag(parts.error)]),
            (t - model.t0) / model.span.length,
        )
        after = self.moved(parts.dense[:, 0], new, parts.bent, zonotope.rough_reach, elapsed)
        sizes = spread(parts.dense[:, 0], zonotope.reach) + parts.loose(zonotope.reach)
        costs = jnp.abs(parts.new) / (sizes[:, None] + TINY)
        return after, Blame.of(program, found.sites, found.errors, costs[: model.sizes.x])


def state_and_time(
    ar: Polynomials, model: TracedModel, path: Array, room: Vector, time: Value
) -> tuple[Form, Form, Value]:
    """The whole of a dense `path` plus a box, the model's own state, and its time."""
    n_x, n = model.sizes.x, len(path)
    whole = once(ar.from_parts(ar.basis.from_dense(path), jnp.diag(room), jnp.zeros(n)))
    if n == n_x:
        return whole, whole, time
    lag = whole.map(lambda x: x[n_x])
    time = ar.add(time, lag.hinted(Interval.between(*ar.range(lag))))
    return whole, whole.map(lambda x: x[:n_x]), time


def with_clock(ar: Polynomials, state: Form, clock: Form | None) -> Form:
    if clock is None:
        return state
    return ar.linear(lambda x, last: jnp.append(x, last), state, clock)


def jump(
    model: TracedModel,
    symbols: int,
    pipe: Flowpipe,
    t: Scalar,
    index: int,
    update: Callable[[Polynomials, Cases, Value, Form], tuple[Form, Flag]],
) -> tuple[Flowpipe, Blame, Flag]:
    """The set after `update`, which returns the state and a flag; and that flag."""
    n, basis = len(pipe.terms), basis_for(symbols, len(pipe.terms), False)

    def work(ar: Polynomials, cases: Cases) -> Any:
        whole, x, time = state_and_time(ar, model, pipe.dense[:, None], jnp.zeros(n), t)
        new, flag = update(ar, cases, time, x)
        return with_clock(ar, new, whole.map(lambda x: x[-1]) if n > model.sizes.x else None), flag

    found = run(basis, pipe.zonotope.reach, n, work)
    return *pipe.mapped(model, basis, found, found.forms[0], t, 1 + index), found.forms[1]


def as_inputs(ar: Polynomials, first: int, bounds: Vector, length: int) -> Value:
    """Signals within those bounds, as the symbols from `first` on; and zeros up to that length."""
    count = len(bounds)
    if not count:
        return jnp.zeros(length)
    new = jnp.pad(jnp.diag(bounds), ((0, 0), (first, 0)))
    signals = ar.from_parts(jnp.zeros((count, ar.basis.length)), new, jnp.zeros(count))
    return signals.map(partial(pad_to, length=length))
