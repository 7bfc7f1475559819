"""What the two arithmetics share: a value as a linear form in unknown, bounded things.

A `Form` has a coefficient for each such thing along its last axis. The `rows` have signs, so they
cancel in a sum as the true values do. The `radii` have none, and only add. Both begin alike:

    HINT      an interval that holds the value too. It keeps what a linear form cannot say, such as
              that a square is not negative. NaN there says nothing.
    CENTRE    the constant term, with an error
    then      the powers of s, which runs from −1 to 1 over the step in time

A function of the time alone ends there. What follows is each arithmetic's own, and grows by a
symbol for each nonlinear operation, which stands for what that operation leaves out. Coefficients
that a form lacks are zero. Whatever has no bound is NaN or `inf`, and is carried to the end.

A boolean is a number whose sign is its truth, so that `where(x > 0, …)` still knows its x.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._compiler.native import once
from .curves import Curve, Function
from .interval import Interval

HINT, CENTRE = 0, 1


class Form(eqx.Module):
    rows: Array
    radii: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape[:-1]

    @property
    def centre(self) -> Array:
        return self.rows[..., CENTRE]

    @property
    def error(self) -> Array:
        return self.radii[..., CENTRE]

    def map(self, fn: Function) -> "Form":
        """`fn` only moves, copies or adds entries."""
        return jax.tree.map(jax.vmap(fn, -1, -1), self)

    def scaled(self, factor: Any) -> "Form":
        factor = jnp.asarray(factor, float)[..., None]
        return Form(self.rows * factor, self.radii * jnp.abs(factor))

    def padded(self, rows: int, radii: int) -> "Form":
        if self.rows.shape[-1] == rows:
            return self
        return Form(pad_to(self.rows, rows), pad_to(self.radii, radii))

    def shifted(self, by: Interval) -> "Form":
        """Plus something in that interval."""
        pairs = zip((self.rows, self.radii), by, strict=True)
        return Form(*(x + jnp.where(_leading(x, 2), more[..., None], 0.0) for x, more in pairs))

    def hinted(self, hint: Interval) -> "Form":
        pairs = zip((self.rows, self.radii), hint, strict=True)
        return Form(*(jnp.where(_leading(x, 1), new[..., None], x) for x, new in pairs))

    def poisoned(self, where: Array) -> "Form":
        return Form(jnp.where(jnp.asarray(where)[..., None], jnp.nan, self.rows), self.radii)


# An array stands for a value that is known.
Value = Form | Array


def _leading(x: Array, count: int) -> np.ndarray:
    return np.arange(x.shape[-1]) < count


def pad_to(x: Array, length: int) -> Array:
    missing = length - x.shape[-1]
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)]) if missing else x


def joined(*parts: Array) -> Array:
    """Along the last axis. A part that lacks it is one coefficient."""
    rank = max(part.ndim for part in parts)
    return jnp.concatenate([x if x.ndim == rank else x[..., None] for x in parts], -1)


def spread_out(*values: Value) -> list[Any]:
    """Broadcast to one shape."""
    shape = np.broadcast_shapes(*(x.shape for x in values))

    def widened(value: Value) -> Value:
        if isinstance(value, Form):
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (*shape, x.shape[-1])), value)
        return jnp.broadcast_to(value, shape)

    return [x if x.shape == shape else widened(x) for x in values]


def chord_of_ramp(low: Array, high: Array) -> tuple[Array, Interval]:
    """The slope, and the interval, with max(u, 0) ∈ slope·u + interval for u in that range."""
    crosses = (low < 0) & (high > 0)
    slope = jnp.where(crosses, high / (high - low), 1.0 * (high > 0))
    half_gap = jnp.where(crosses, -slope * low / 2, 0.0)
    return jnp.where(jnp.isnan(low), jnp.nan, slope), Interval(half_gap, half_gap)


def truth_of(low: Array, high: Array) -> Interval:
    """0 or 1, for a boolean in that range."""
    found = Interval.between(1.0 * (low > 0), 1.0 * (high >= 0))
    return Interval(jnp.where(jnp.isnan(low), jnp.nan, found.mid), found.rad)


class Arithmetic(ABC):
    """The operations of one run of a program. It hands out the symbols.

    Attributes:
        site: The operation that is being run, or that of each entry.
        sites: That of each symbol so far.
        in_a_loop: A loop cannot make symbols, so there errors go into the radii.
        switches: Each boolean that chooses between two values so far, with their difference.
        may_jump: For each such choice and each staircase, whether it is undecided.
    """

    # The numbers of rows and of radii in a function of the time alone.
    timed_size: tuple[int, int]
    # Whether the result counts on JAX's derivative of the program.
    trusts_derivatives = False

    def __init__(self) -> None:
        self.site: Any = 0
        self.in_a_loop = False
        self.sites: list[int] = []
        self.switches: list[tuple[Form, Form]] = []
        self.may_jump: list[Array] = []
        self._ranges: dict[int, tuple[Form, tuple[Array, Array]]] = {}

    def form(self, value: Any) -> Form:
        if isinstance(value, Form):
            return value
        exact = jnp.asarray(value)
        exact = jnp.where(exact, 1.0, -1.0) if exact.dtype == bool else exact.astype(float)
        rows, radii = self.timed_size
        both = jnp.where(np.arange(rows) <= CENTRE, exact[..., None], 0.0)
        return Form(both, jnp.zeros((*exact.shape, radii)))

    def time(self, middle: Array, half: Array, inside: Array) -> Form:
        """middle + half·s. A switch further than `inside` from the middle counts as decided."""
        rows, radii = self.timed_size
        terms = jnp.stack([middle, middle, half])[:rows]
        return Form(pad_to(terms, rows), pad_to(inside[None], radii))

    def is_timed(self, u: Form) -> bool:
        return u.rows.shape[-1] == self.timed_size[0]

    def alike(self, values: Sequence[Value]) -> list[Form]:
        forms = [*map(self.form, values)]
        rows, radii = np.max([(u.rows.shape[-1], u.radii.shape[-1]) for u in forms], 0)
        return [u.padded(rows, radii) for u in forms]

    def linear(self, fn: Callable[..., Any], *values: Value) -> Any:
        """`fn` is linear, with no negative coefficient. It returns an array, or a list of them."""
        forms, each = self.alike(values), jax.vmap(fn, -1, -1)
        return jax.tree.map(Form, each(*(u.rows for u in forms)), each(*(u.radii for u in forms)))

    def add(self, a: Value, b: Value, sign: float = 1.0) -> Form:
        first, second = self.alike([a, b])
        return Form(first.rows + sign * second.rows, first.radii + abs(sign) * second.radii)

    def select(self, test: Any, chosen: Value, otherwise: Value) -> Form:
        return jax.tree.map(
            lambda a, b: jnp.where(jnp.asarray(test)[..., None], a, b),
            *self.alike([chosen, otherwise]),
        )

    def range(self, u: Form) -> tuple[Array, Array]:
        if id(u) in self._ranges:
            return self._ranges[id(u)][1]
        found = once(narrowed(u, *self._range(u)))
        if not self.in_a_loop:
            self._ranges[id(u)] = u, found
        return found

    def is_number(self, u: Form) -> Array:
        """Whether it is defined throughout, and finite for finite inputs."""
        sizes = (jnp.abs(x[..., CENTRE:]).sum(-1) for x in (u.rows, u.radii))
        return jnp.isfinite(sum(sizes)) & ~jnp.isnan(self.range(u)[0])

    def product(self, first: Value, second: Value) -> Form:
        if not isinstance(first, Form):
            return self.form(second).scaled(first)
        if not isinstance(second, Form):
            return first.scaled(second)
        return self._product(*spread_out(first, second))

    def square(self, u: Form, other: Form | None = None, where: Any = True) -> Form:
        """The product with an `other` that is u itself at least in the entries `where`."""
        found = self._product(u, u if other is None else other)
        low, high = Interval(found.rows[..., HINT], found.radii[..., HINT]).ends
        return found.hinted(Interval.between(jnp.where(where & (low < 0), 0.0, low), high))

    def _claim(self, shape: tuple[int, ...]) -> int:
        """A symbol for each entry. Their number."""
        count = int(np.prod(shape))
        self.sites += np.broadcast_to(self.site, count).tolist()
        return count

    def overlap(self, u: Form, other: Form) -> Array:
        """The k for which u − k·other varies least. Any k would be sound where it is used."""
        u, other = self.alike([u, other])
        weighted = other.rows * self._weights(u.rows.shape[-1]) ** 2
        k = (u.rows * weighted).sum(-1) / (other.rows * weighted).sum(-1)
        return jnp.where(jnp.isfinite(k), k, 0.0)

    def note_jump(self, is_undecided: Array) -> None:
        if not self.in_a_loop:
            self.may_jump.append(is_undecided.any())

    @abstractmethod
    def _range(self, u: Form) -> tuple[Array, Array]:
        """From its coefficients alone."""

    @abstractmethod
    def _weights(self, rows: int) -> Array:
        """Roughly, how far a unit of each coefficient moves the value."""

    @abstractmethod
    def _product(self, a: Form, b: Form) -> Form: ...

    @abstractmethod
    def function(self, u: Form, curve: Curve) -> Form:
        """φ(u)."""

    @abstractmethod
    def ramp(self, u: Form) -> Form:
        """max(u, 0)."""

    @abstractmethod
    def gate(self, test: Form, u: Form) -> Form:
        """u where the boolean `test` holds, and 0 elsewhere."""

    @abstractmethod
    def staircase(self, u: Form, fn: Function, lag: tuple[float, float] | None) -> Form:
        """A function that is flat between its steps and never falls, with fn(u) − u in `lag`."""


def narrowed(u: Form, low: Array, high: Array) -> tuple[Array, Array]:
    """Those ends, cut down to the hint where that says anything."""
    least, most = Interval(u.rows[..., HINT], u.radii[..., HINT]).ends
    return lax.select(least > low, least, low), lax.select(most < high, most, high)
