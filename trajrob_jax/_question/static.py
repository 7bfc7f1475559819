"""Blocks whose multipliers are nonnegative numbers.

    NormBounded   ∫ β²·‖weight·v‖² − ‖w‖² dt ≥ 0     on every prefix, since Δ is causal
    Sector        (w − lower·v)·(upper·v − w) ≥ 0     at each instant
    IQC           ∫ zᵀ·Mᵢ·z dt ≥ 0                    where the user says that it holds

The first two are the examples of Seiler and Venkataraman, section III-B.
"""

from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base import checks
from .._base.types import TINY, Matrix, Scalar, Vector
from .._numerics.dense import growth_rate
from .block import Block, Constraint, Context, Holds, Layout, PeakGain
from .filters import Filter, as_filter, as_weight, side_by_side
from .soft import hardened

Size = int | tuple[int, int]


# Where the sign of a form is looked at, as shares of its filter's fastest rate.
_FREQUENCIES = np.geomspace(1e-6, 1e2, 129)
# The user's matrices may carry this much relative rounding, from the products that made them.
_ROUNDING = 1e-9


def as_size(size: Size, name: str = "size") -> tuple[int, int]:
    """(n_w, n_v)."""
    pair = tuple(size) if isinstance(size, tuple | list) else (size, size)
    if len(pair) != 2:
        raise ValueError(f"`{name}` must be an integer or (n_w, n_v), got {size!r}.")
    n_w, n_v = (checks.as_count(name, n) for n in pair)
    checks.require_within(f"channels in `{name}`", max(n_w, n_v), checks.MAX_CHANNELS)
    return n_w, n_v


def as_square_size(size: int) -> int:
    return as_size(checks.as_count("size", size))[0]


def weight_or_identity(weight: Filter | None, channels: int) -> Filter:
    return Filter.gain(np.eye(channels)) if weight is None else weight


def states_of(system: Filter | None) -> int:
    return 0 if system is None else system.A.shape[-1]


class NormBounded(Block):
    """Any causal Δ, nonlinear or time-varying, with ‖w‖₂ ≤ beta·‖weight·v‖₂.

    Args:
        beta: The bound on the induced L2 norm.
        size: The number of channels, or `(n_w, n_v)`. The block is full, not diagonal.
        weight: A stable filter on v, as `(A, B, C, D)` or a python-control system.
    """

    beta: Scalar
    weight: Filter | None
    size: tuple[int, int] = eqx.field(static=True)
    _scales_only_forms: ClassVar[bool] = True

    def __init__(self, beta: ArrayLike, size: Size = 1, *, weight: Any = None):
        self.beta, self.size = checks.as_nonnegative("beta", beta), as_size(size)
        self.weight = as_weight(weight, self.size[1])

    @property
    def _layout(self) -> Layout:
        n_w, n_v = self.size
        return Layout.scalars(n_v, n_w, "prefix", np.ones((1, n_w), bool), states_of(self.weight))

    def _constraint(self, context: Context) -> Constraint:
        n_w, n_v = self.size
        weight = weight_or_identity(self.weight, n_v)
        form = jnp.diag(jnp.append(jnp.full(len(weight.D), self.beta**2), -np.ones(n_w)))
        both = side_by_side(weight, Filter.gain(np.eye(n_w)))
        return Constraint(both, form[None], self.beta > 0, self.beta >= 0)

    def _scaled(self, factor: Scalar) -> Self:
        return self._with(beta=factor * self.beta)

    def _peak_gain(self) -> PeakGain | None:
        return PeakGain(jnp.full(self.size, self.beta), True) if self.weight is None else None


class Between(Block):
    """A block with a least and a greatest slope on each channel."""

    lower: Vector
    upper: Vector
    size: int = eqx.field(static=True)

    def __init__(self, lower: ArrayLike, upper: ArrayLike, size: int = 1):
        self.size = as_square_size(size)
        self.lower, self.upper = checks.as_finite("lower", lower), checks.as_finite("upper", upper)
        for name, limit in (("lower", self.lower), ("upper", self.upper)):
            if limit.shape not in ((), (self.size,)):
                raise ValueError(
                    f"`{name}` must be a scalar or have shape ({self.size},), got {limit.shape}."
                )
        if not checks.is_traced((self.lower, self.upper)):
            if np.any(np.asarray(self.lower) > np.asarray(self.upper)):
                raise ValueError(f"`lower` must not exceed `upper`, got {lower} and {upper}.")

    def _scaled(self, factor: Scalar) -> Self:
        return self._with(lower=factor * self.lower, upper=factor * self.upper)

    @property
    def _is_nested(self) -> bool:
        return False

    def _covering(self, least: Scalar, most: Scalar) -> Self:
        lower = jnp.minimum(least * self.lower, most * self.lower)
        return self._with(lower=lower, upper=jnp.maximum(least * self.upper, most * self.upper))

    def _constant_gain(self) -> Matrix:
        return jnp.maximum(jnp.minimum(-self.lower, self.upper), 0.0) * np.eye(self.size)

    def _peak_gain(self) -> PeakGain:
        return PeakGain(jnp.maximum(-self.lower, self.upper) * np.eye(self.size))


class Sector(Between):
    """A memoryless function on each channel, with w/v between `lower` and `upper`.

    It may vary in time. A saturation is in [0, 1], or in [−1, 0] as a departure from linear.

    Args:
        lower: The least slope: a scalar, or one for each channel.
        upper: The greatest slope, likewise.
        size: The number of channels. Each has its own function and multiplier.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, size: int = 1):
        super().__init__(lower, upper, size)

    @property
    def _layout(self) -> Layout:
        return Layout.scalars(self.size, self.size, "pointwise", np.eye(self.size, dtype=bool))

    def _constraint(self, context: Context) -> Constraint:
        # The paper's matrix, as 2·radius²·v² − 2·(w − centre·v)², which does not cancel.
        identity = jnp.eye(self.size)
        centre, radius = (self.upper + self.lower) / 2, (self.upper - self.lower) / 2
        shift = jnp.block([[identity, 0 * identity], [-centre * identity, identity]])
        diagonals = jnp.concatenate([2 * radius**2 * identity, -2 * identity], axis=1)
        forms = diagonals[:, :, None] * np.eye(2 * self.size)
        return Constraint(
            Filter.gain(shift), forms, (centre != 0) | (radius > 0), (radius >= 0).all()
        )


class Zero(Block):
    """No uncertainty on these channels: w = 0. `size` is a number or `(n_w, n_v)`."""

    size: tuple[int, int] = eqx.field(static=True)
    _scales_only_forms: ClassVar[bool] = True

    def __init__(self, size: Size = 1):
        self.size = as_size(size)

    @property
    def _layout(self) -> Layout:
        n_w, n_v = self.size
        return Layout.scalars(n_v, n_w, "pointwise", np.ones((0, n_w), bool))

    def _constraint(self, context: Context) -> Constraint:
        nothing = Filter.gain(np.zeros((0, sum(self.size))))
        return Constraint(nothing, jnp.zeros((0, 0, 0)), jnp.asarray(False), jnp.asarray(True))

    def _scaled(self, factor: Scalar) -> Self:
        return self

    def _peak_gain(self) -> PeakGain:
        return PeakGain(jnp.zeros(self.size))


class IQC(Block):
    """Any Δ with ∫ zᵀ·Mᵢ·z dt ≥ 0 for each given Mᵢ, where z = [v; w], or z = filter·[v; w].

    Args:
        matrices: One symmetric matrix, or a sequence of them. Each gets a multiplier.
        n_v: The length of v. The other inputs are w.
        filter: A stable filter from rest, as `(A, B, C, D)` or a python-control system.
        holds: Where the inequality is known to hold: over the whole `"horizon"`, over each
            `"prefix"` [t0, t], or `"pointwise"`. Only the last two allow `tube`, or
            multipliers that vary with `segments`. A `"soft"` one holds only over infinite time,
            for a causal Δ. It is replaced by an equivalent that holds on every prefix, so its
            matrices and filter must be concrete.
    """

    matrices: Float[Array, "count z z"]
    filter: Filter
    n_v: int = eqx.field(static=True)
    holds: Holds = eqx.field(static=True)

    def __init__(
        self,
        matrices: Any,
        n_v: int,
        *,
        filter: Any = None,
        holds: Holds | Literal["soft"] = "horizon",
    ):
        checks.require_choice("holds", holds, ("horizon", "prefix", "pointwise", "soft"))
        self.n_v = checks.as_count("n_v", n_v)
        self.holds = "prefix" if holds == "soft" else holds
        forms = checks.as_finite("matrices", matrices)
        if forms.ndim not in (2, 3) or forms.shape[-1] != forms.shape[-2] or not forms.size:
            raise ValueError(f"`matrices` must be square matrices, got shape {forms.shape}.")
        size = forms.shape[-1]
        stack = (forms if checks.is_traced(forms) else np.asarray(forms)).reshape(-1, size, size)
        checks.require_within("multipliers", len(stack), checks.MAX_MULTIPLIERS)
        self.matrices = checks.as_real("matrices", stack)
        self.filter = as_filter("filter", ([], [], [], np.eye(size)) if filter is None else filter)
        outputs, inputs = self.filter.D.shape
        if outputs != size:
            raise ValueError(f"`filter` has {outputs} outputs, but `matrices` are {size}×{size}.")
        if inputs <= self.n_v:
            raise ValueError(f"`n_v` = {n_v} leaves none of the block's {inputs} inputs for w.")
        if not checks.is_traced((forms, self.filter.D)):
            _require_constraint(np.asarray(stack), np.asarray(self.filter.D)[:, self.n_v :])
        if holds == "soft":
            if checks.is_traced((forms, self.filter)):
                raise TypeError(
                    "A soft `IQC` is factorised when it is built, so build it outside `jit`, "
                    "`vmap` and `grad`, from concrete `matrices` and `filter`."
                )
            hard, system = hardened(np.asarray(stack), self.filter, self.n_v)
            self.matrices = checks.as_real("matrices", hard)
            self.filter = as_filter("filter", system)

    @property
    def _layout(self) -> Layout:
        n_w = self.filter.D.shape[-1] - self.n_v
        restrains = np.ones((self.matrices.shape[-3], n_w), bool)
        return Layout.scalars(self.n_v, n_w, self.holds, restrains, states_of(self.filter))

    def _constraint(self, context: Context) -> Constraint:
        forms = (self.matrices + self.matrices.mT) / 2
        return Constraint(self.filter, forms, jnp.asarray(True), _symmetric(self.matrices).all())

    def _scaled(self, factor: Scalar) -> Self:
        gains = jnp.where(np.arange(self.filter.D.shape[1]) < self.n_v, factor, 1.0)
        return self._with(filter=Filter.gain(jnp.diag(gains)).then(self.filter))

    @property
    def _is_nested(self) -> bool:
        return False

    def _covering(self, least: Scalar, most: Scalar) -> Self:
        """At a factor f the form is f²·q(v) + 2f·s(v, w) + r(w).

        Dividing by f shows that the form at `most` holds for every f in the range, once the
        negative part of q is scaled by `least`/`most`, and the positive part of r by its inverse. A
        form that has such a part is multiplied by the ratio as a whole, which keeps it finite.
        """
        scaled, ratio = self._scaled(most), least / most
        on_v = np.arange(scaled.filter.D.shape[1]) < self.n_v
        (of_v, q), (of_w, r) = (
            _part_of(scaled.filter, self.matrices, own) for own in (on_v, ~on_v)
        )
        rises = _rises(of_w, r)[:, None, None]
        whole = jnp.where(rises, ratio, 1.0)
        parts = whole * self.matrices, whole * (1 - ratio) * _positive_part(-q)
        matrices = jax.vmap(jax.scipy.linalg.block_diag)(
            *parts, rises * (1 - ratio) * _positive_part(r)
        )
        copies = Filter.gain(np.tile(np.eye(len(on_v)), (3, 1)))
        return self._with(
            filter=copies.then(side_by_side(scaled.filter, of_v, of_w)), matrices=matrices
        )


def _part_of(system: Filter, forms: Array, own: np.ndarray) -> tuple[Filter, Array]:
    """A filter and forms for the terms that hold only the `own` inputs."""
    A, B, C, D = system
    if len(A):
        return Filter(A, B * own, C, D * own), forms
    return Filter.gain(np.eye(len(own))[own]), D[:, own].T @ forms @ D[:, own]


def _positive_part(forms: Array) -> Array:
    values, vectors = jnp.linalg.eigh(forms)
    return (vectors * jnp.maximum(values, 0.0)[:, None]) @ vectors.mT


def _rises(system: Filter, forms: Array) -> Array:
    """For each form, whether it is positive for some input of the filter, at some frequency."""
    A, B, C, D = jax.lax.stop_gradient(system)
    responses = D[None]
    if len(A):
        s = 1j * growth_rate(jnp.abs(A)) * _FREQUENCIES[:, None, None]
        inputs = jnp.broadcast_to(B + 0j, (len(s), *B.shape))
        responses = jnp.concatenate(
            [responses, C @ jnp.linalg.solve(s * np.eye(len(A)) - A, inputs) + D]
        )
    values = jnp.linalg.eigvalsh(
        responses.conj().mT @ jax.lax.stop_gradient(forms)[:, None] @ responses
    )
    return values.max((1, 2)) > _ROUNDING * jnp.abs(values).max((1, 2))


def _symmetric(forms: Any) -> Any:
    """For each form, whether it is symmetric, in any units."""
    diagonal = abs(forms.diagonal(axis1=1, axis2=2)) ** 0.5
    size = abs(forms) + diagonal[:, :, None] * diagonal[:, None]
    return (abs(forms - forms.mT) <= _ROUNDING * size).all(axis=(1, 2))


def _require_constraint(forms: np.ndarray, from_w: np.ndarray) -> None:
    """Raise unless the forms are symmetric, and together hold back every combination of w."""
    if not (symmetric := _symmetric(forms)).all():
        raise ValueError(f"`matrices[{symmetric.argmin()}]` is not symmetric. Pass (M + M.T) / 2.")
    effects = forms @ from_w
    penalties = from_w.T @ effects
    # An entry of w is held by a negative weight of its own, or by a product with another signal.
    crosses = np.abs(effects).sum((0, 1)) > np.abs(penalties).sum((0, 1)) * (1 + _ROUNDING)
    restrained = crosses | (penalties.diagonal(axis1=1, axis2=2) < 0).any(0)
    n_w = len(restrained)
    rows = (effects / (np.abs(effects).max((1, 2), keepdims=True) + TINY)).reshape(-1, n_w)
    if not restrained.all():
        which = f"w[{np.argmin(restrained)}]"
    elif np.linalg.matrix_rank(rows / np.abs(rows).max(0)) < n_w:
        which = "a combination of w"
    else:
        return
    raise ValueError(
        f"This IQC leaves {which} unconstrained, so no bound can exist. Give it a negative "
        "weight in one of `matrices`, or use `Zero()` for a channel without uncertainty."
    )
