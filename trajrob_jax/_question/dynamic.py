"""Blocks with matrix multipliers behind the filter ψ = [1; pₖ/(s + pₖ)].

    LTIDynamics   ∫ β²·(ψv)ᵀ·X·(ψv) − (ψw)ᵀ·X·(ψw) dt ≥ 0               X ⪰ 0
    Parameter     β²·yᵀ·X·y − (δy)ᵀ·X·(δy) + 2·yᵀ·Y·(δy) ≥ 0            y = ψv, X ⪰ 0, Y skew

Both hold because ψ commutes with a Δ that does not vary in time, so that ψw = Δ·ψv. They are the D
and the D-G scalings of robust control, for which Seiler and Venkataraman point to Megretski and
Rantzer (1997). A `Delay` is `LTIDynamics` behind a weight that covers its error at every frequency.
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base import checks
from .._base.types import Scalar, Vector
from .._numerics.dense import symmetric_index
from .block import Block, Constraint, Context, Layout, PeakGain
from .filters import Filter, as_weight, basis, delay_weight, side_by_side
from .static import Size, as_size, as_square_size, states_of, weight_or_identity

# The multipliers grow with its square. Two can tell low, middle and high frequencies apart.
DEFAULT_POLE_COUNT = 2


def as_poles(poles: Any) -> Vector | None:
    if poles is None:
        return None
    array = checks.as_finite("poles", poles)
    array = array[None] if array.ndim == 0 else array
    if array.ndim != 1:
        raise ValueError(f"`poles` must be a sequence of numbers, got shape {array.shape}.")
    checks.require("poles", array, lambda p: p > 0, "positive (p stands for the pole at −p)")
    return array


def count_terms(poles: Vector | None) -> int:
    """The length of ψ."""
    return 1 + (DEFAULT_POLE_COUNT if poles is None else poles.shape[-1])


def _multiplier_index(n: int) -> np.ndarray:
    checks.require_within("multipliers", n * (n + 1) // 2, checks.MAX_MULTIPLIERS)
    return symmetric_index(n)


def _symmetric_basis(n: int) -> np.ndarray:
    """One symmetric matrix for each entry of an upper triangle."""
    return (_multiplier_index(n) == np.arange(n * (n + 1) // 2)[:, None, None]).astype(float)


def _forms(on_v: Array, cross: ArrayLike, on_w: ArrayLike) -> Array:
    """Symmetric matrices on (filtered v, filtered w), from their blocks."""
    return jnp.block([[on_v, cross], [jnp.swapaxes(cross, 1, 2), on_w]])


def _lti_layout(n_v: int, n_w: int, terms: int, weighted: int, weight_states: int) -> Layout:
    """`weighted` is the length of v behind its weight."""
    index = _multiplier_index(terms)
    diagonals = np.diag(index)[np.stack(np.triu_indices(terms), axis=1)]
    identity = np.eye(terms)[np.triu_indices(terms)][None]
    states = weight_states + (terms - 1) * (weighted + n_w)
    return Layout(n_v, n_w, "prefix", [index], diagonals, identity, np.ones((1, n_w), bool), states)


def _lti_constraint(
    beta: Scalar, weight: Filter, n_w: int, poles: Vector | None, context: Context
) -> Constraint:
    poles = context.default_poles if poles is None else poles
    psi, X, n_v = basis(poles), _symmetric_basis(len(poles) + 1), len(weight.D)
    on_v, on_w = np.kron(X, np.eye(n_v)), np.kron(X, np.eye(n_w))
    forms = _forms(beta**2 * on_v, np.zeros((len(X), on_v.shape[1], on_w.shape[1])), -on_w)
    both = side_by_side(weight.then(psi.on_each(n_v)), psi.on_each(n_w))
    return Constraint(both, forms, beta > 0, (beta >= 0) & (poles > 0).all())


class LTIDynamics(Block):
    """Unmodelled dynamics: w = Δ·weight·v for a causal LTI Δ with H∞ norm at most `beta`.

    Args:
        beta: The bound on the H∞ norm.
        size: The number of channels, or `(n_w, n_v)`. The block is full, not diagonal.
        poles: Rates in rad/time at which the multiplier may change with frequency. More are
            tighter and slower. By default two, between the horizon and the fastest dynamics.
        weight: A stable filter on v, as `(A, B, C, D)` or a python-control system.
    """

    beta: Scalar
    poles: Vector | None
    weight: Filter | None
    size: tuple[int, int] = eqx.field(static=True)
    _scales_only_forms: ClassVar[bool] = True

    def __init__(self, beta: ArrayLike, size: Size = 1, poles: Any = None, *, weight: Any = None):
        self.beta, self.size = checks.as_nonnegative("beta", beta), as_size(size)
        self.poles, self.weight = as_poles(poles), as_weight(weight, self.size[1])

    @property
    def _layout(self) -> Layout:
        n_w, n_v = self.size
        weighted = n_v if self.weight is None else self.weight.D.shape[-2]
        return _lti_layout(n_v, n_w, count_terms(self.poles), weighted, states_of(self.weight))

    def _constraint(self, context: Context) -> Constraint:
        n_w, n_v = self.size
        weight = weight_or_identity(self.weight, n_v)
        return _lti_constraint(self.beta, weight, n_w, self.poles, context)

    def _scaled(self, factor: Scalar) -> Self:
        return self._with(beta=factor * self.beta)

    def _peak_gain(self) -> PeakGain | None:
        return PeakGain(jnp.full(self.size, self.beta), True) if self.weight is None else None


class Delay(Block):
    """The error of a constant delay: w(t) = v(t − τ) − v(t), for any τ up to `max_delay`.

    Use `v + w` in the dynamics where the delayed signal acts. Before the horizon, v is held
    at its nominal value at t0.

    Args:
        max_delay: The longest delay.
        size: The number of channels. Their delays may differ.
        poles: As for `LTIDynamics`.
    """

    max_delay: Scalar
    poles: Vector | None
    size: int = eqx.field(static=True)

    def __init__(self, max_delay: ArrayLike, size: int = 1, poles: Any = None):
        self.max_delay = checks.as_nonnegative("max_delay", max_delay)
        self.size, self.poles = as_square_size(size), as_poles(poles)

    @property
    def _layout(self) -> Layout:
        return _lti_layout(self.size, self.size, count_terms(self.poles), self.size, 2 * self.size)

    def _constraint(self, context: Context) -> Constraint:
        acts = self.max_delay > 0
        # Without a delay w is zero, and any stable weight will do.
        weight = delay_weight(jnp.where(acts, self.max_delay, 1 / context.default_poles[0]))
        gain = jnp.where(acts, 1.0, 0.0)
        lti = _lti_constraint(gain, weight.on_each(self.size), self.size, self.poles, context)
        return lti._replace(offset=context.initial_v, valid=lti.valid & (self.max_delay >= 0))

    def _scaled(self, factor: Scalar) -> Self:
        return self._with(max_delay=factor * self.max_delay)


class Parameter(Block):
    """An unknown real number: w = δ·v with |δ| ≤ `beta`, the same δ on every channel.

    For a parameter that enters in any smooth way, write `mass * (1 + w[0])` in the dynamics
    and return `v[0] = 1`.

    Args:
        beta: The bound on |δ|.
        size: The number of channels that δ repeats on.
        constant: Whether δ is constant. Otherwise it may vary at any rate.
        poles: As for `LTIDynamics`. Only a parameter that is constant or has a `rate` has any.
        rate: With it δ varies, and |dδ/dt| ≤ `rate`; in discrete time, for each step.
    """

    beta: Scalar
    poles: Vector | None
    rate: Scalar | None
    size: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)
    _scales_only_forms: ClassVar[bool] = True

    def __init__(
        self,
        beta: ArrayLike,
        size: int = 1,
        constant: bool = True,
        poles: Any = None,
        rate: ArrayLike | None = None,
    ):
        self.beta, self.size = checks.as_nonnegative("beta", beta), as_square_size(size)
        self.rate = None if rate is None else checks.as_nonnegative("rate", rate)
        self.constant = bool(constant) and rate is None
        free = not constant and rate is None
        self.poles = as_poles(() if poles is None and free else poles)
        if free and count_terms(self.poles) > 1:
            raise ValueError(
                "`poles` with `constant=False` would be unsound: a parameter that varies in "
                "time does not commute with a filter. Leave `poles` out, or give its `rate`."
            )

    @property
    def _layout(self) -> Layout:
        terms = count_terms(self.poles)
        layout, lagged = _scalings_layout(terms, self.size), (terms - 1) * self.size
        layout = layout._replace(filter_states=2 * lagged)
        if self.rate is None or not lagged:
            return layout
        drift = _scalings_layout(terms - 1, self.size)
        return layout._replace(
            semidefinite=[*layout.semidefinite, drift.semidefinite[0] + layout.m],
            diagonals=np.concatenate([layout.diagonals, drift.diagonals + layout.m]),
            directions=_corners(layout.directions, drift.directions),
            restrains=_corners(layout.restrains, np.tile(drift.restrains, terms - 1)),
            n_own=lagged,
        )

    def _constraint(self, context: Context) -> Constraint:
        poles = context.default_poles if self.poles is None else self.poles
        psi = basis(poles).on_each(self.size)
        forms, units = _scalings(self.beta, len(psi.D))
        valid, acts = (self.beta >= 0) & (poles > 0).all(), self.beta > 0
        if self.rate is None or not len(poles):
            return Constraint(side_by_side(psi, psi), forms, acts, valid, units=units)
        drift, drift_units = _scalings(self.rate, len(psi.A))
        forms = jnp.concatenate(
            [
                jnp.pad(forms, ((0, 0), *[(0, drift.shape[1])] * 2)),
                jnp.pad(drift, ((0, 0), *[(forms.shape[1], 0)] * 2)),
            ]
        )
        acting = jnp.append(jnp.full(self.size, acts), jnp.full(len(psi.A), acts & (self.rate > 0)))
        system, units = _drifting(psi, context.discrete), jnp.append(units, drift_units)
        return Constraint(
            system, forms, acting, valid & (self.rate >= 0), units=units, discrete=context.discrete
        )

    def _scaled(self, factor: Scalar) -> Self:
        scaled = self._with(beta=factor * self.beta)
        return scaled if self.rate is None else scaled._with(rate=factor * self.rate)

    def _peak_gain(self) -> PeakGain:
        return PeakGain(self.beta * np.eye(self.size))


def _corners(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The block-diagonal matrix of the two."""
    return np.vstack(
        [
            np.pad(first, ((0, 0), (0, second.shape[1]))),
            np.pad(second, ((0, 0), (first.shape[1], 0))),
        ]
    )


def _scalings_layout(terms: int, size: int) -> Layout:
    """The multipliers X, and then those of Y above its diagonal."""
    n = terms * size
    index = _multiplier_index(n)
    rows, columns = np.concatenate([np.triu_indices(n), np.triu_indices(n, 1)], axis=1)
    diagonals = np.diag(index)[np.stack([rows, columns], axis=1)]
    directions = ((rows == columns) & (rows % size == np.arange(size)[:, None])).astype(float)
    return Layout(size, size, "pointwise", [index], diagonals, directions, np.eye(size, dtype=bool))


def _scalings(bound: Scalar, n: int) -> tuple[Array, Vector]:
    """The forms on (y, δ·y) for a real |δ| ≤ `bound`, and the units of their multipliers."""
    X, acts = _symmetric_basis(n), bound > 0
    above = np.triu(X, 1)
    Y = (above - above.mT)[above.any((1, 2))]
    forms = [_forms(bound**2 * X, 0 * X, -X), _forms(jnp.zeros(Y.shape), acts * Y, 0 * Y)]
    return jnp.concatenate(forms), jnp.append(
        np.ones(len(X)), jnp.full(len(Y), jnp.where(acts, bound, 1.0))
    )


def _drifting(psi: Filter, discrete: bool) -> Filter:
    """From (v, w, q) to (y, δ·y, y′, q), where y = ψv, y′ is its lagged part and q = δ̇·y′.

    δ·y′ obeys the filter's own equation driven by w, plus q. In discrete time y′ is that of the
    next step, and δ̇ the change of δ until then.
    """
    A, B, C, D = psi
    if discrete:
        kept = jnp.diag(jnp.exp(jnp.diag(A)))
        A, B = kept, (kept - jnp.eye(len(A))) @ (B / jnp.diag(A)[:, None])
    n, size = len(A), D.shape[1]
    lag, identity = Filter(A, B, C, D), jnp.eye(n)
    both = side_by_side(lag, Filter(A, jnp.hstack([B, identity]), C, jnp.pad(D, ((0, 0), (0, n)))))
    from_state, from_v = (A, B) if discrete else (identity, 0 * B)
    return Filter(
        both.A,
        both.B,
        jnp.vstack([both.C, jnp.pad(from_state, ((0, n), (0, n)))]),
        jnp.vstack(
            [both.D, jnp.pad(from_v, ((0, 0), (0, size + n))), jnp.eye(n, 2 * size + n, 2 * size)]
        ),
    )
