"""Linear time-invariant filters, and the few ways in which blocks combine them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import Matrix, Scalar, Vector


class Filter(NamedTuple):
    """ξ̇ = A·ξ + B·u and y = C·ξ + D·u, from ξ = 0."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    @classmethod
    def gain(cls, D: ArrayLike) -> "Filter":
        """A filter without a state."""
        outputs, inputs = jnp.shape(D)
        return cls(
            jnp.zeros((0, 0)), jnp.zeros((0, inputs)), jnp.zeros((outputs, 0)), jnp.asarray(D)
        )

    def then(self, other: "Filter") -> "Filter":
        """This filter, followed by `other`."""
        corner = jnp.zeros((len(self.A), len(other.A)))
        return Filter(
            jnp.block([[self.A, corner], [other.B @ self.C, other.A]]),
            jnp.concatenate([self.B, other.B @ self.D]),
            jnp.concatenate([other.D @ self.C, other.C], axis=1),
            other.D @ self.D,
        )

    def bilinear(self) -> "Filter":
        """The same frequency response in discrete time, by s = 2·(z − 1)/(z + 1)."""
        if not len(self.A):
            return self
        inverse = jnp.linalg.inv(jnp.eye(len(self.A)) - self.A / 2)
        B = inverse @ self.B
        return Filter(2 * inverse - jnp.eye(len(B)), B, self.C @ inverse, self.D + self.C @ B / 2)

    def on_each(self, channels: int) -> "Filter":
        """This filter on each of several channels, which is the fastest index."""
        return Filter(*(jnp.kron(matrix, np.eye(channels)) for matrix in self))


def side_by_side(*filters: Filter) -> Filter:
    """Each filter on its own inputs and outputs."""
    return Filter(
        *(jax.scipy.linalg.block_diag(*matrices) for matrices in zip(*filters, strict=True))
    )


def basis(poles: Vector) -> Filter:
    """ψ = [1; pₖ/(s + pₖ)]."""
    count = len(poles)
    identity = jnp.eye(count + 1)
    return Filter(-jnp.diag(poles), poles[:, None], identity[:, 1:], identity[:, :1])


def delay_weight(delay: Scalar) -> Filter:
    """A minimum-phase W(s) with |W(jω)| ≥ |exp(−jωτ) − 1| at all ω, for all τ ≤ `delay`.

    W = (k·σ² + a·σ)/(σ² + b·σ + c) with σ = delay·s. The constants minimise its largest
    ratio to the envelope, 2·sin(min(ω·delay, π)/2); the ratio stays in [1.0009, 1.036].
    """
    k, a, b, c = 2.002, 5.368, 3.833, 5.362
    return Filter(
        jnp.array([[0.0, 1.0], [-c, -b]]) / delay,
        jnp.array([[0.0], [1.0]]) / delay,
        jnp.array([[-k * c, a - k * b]]),
        jnp.array([[k]]),
    )


def _realisation(name: str, numerators: Any, denominators: Any) -> tuple[np.ndarray, ...]:
    """(A, B, C, D), entry by entry. SciPy gives a constant a state, and python-control needs
    Slycot for a matrix of transfer functions."""
    if np.isscalar(denominators[0]):  # SciPy's: one input, and one denominator.
        numerators = [[row] for row in np.atleast_2d(numerators)]
        denominators = [[denominators]] * len(numerators)
    outputs, inputs = len(numerators), len(numerators[0])
    A, B, C = np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0))
    D = np.zeros((outputs, inputs))
    for i, j in np.ndindex(outputs, inputs):
        top, bottom = (
            np.trim_zeros(np.asarray(p[i][j], float), "f") for p in (numerators, denominators)
        )
        if len(top) > len(bottom):
            raise ValueError(f"`{name}` must be proper, but has more zeros than poles.")
        if not len(top):
            continue
        n, top, bottom = len(bottom) - 1, top / bottom[0], bottom / bottom[0]
        top = np.pad(top, (n + 1 - len(top), 0))
        D[i, j], first = top[0], np.eye(n, 1)
        companion = np.eye(n, k=-1) - first * bottom[1:]
        A = np.block([[A, np.zeros((len(A), n))], [np.zeros((n, len(A))), companion]])
        B = np.vstack([B, first * np.eye(inputs)[j]])
        C = np.hstack([C, np.outer(np.eye(outputs)[i], top[1:] - top[0] * bottom[1:])])
    return A, B, C, D


def as_filter(name: str, system: Any, *, stable: bool = True) -> Filter:
    """Read `(A, B, C, D)`, or a continuous-time system of python-control or SciPy."""
    if getattr(system, "dt", None):
        raise ValueError(f"`{name}` must be a continuous-time system, got dt = {system.dt}.")
    if not hasattr(system, "A") and hasattr(system, "to_tf") and not hasattr(system, "num"):
        system = system.to_tf()
    if not hasattr(system, "A") and hasattr(system, "den"):
        system = _realisation(name, system.num, system.den)
    if all(hasattr(system, letter) for letter in "ABCD"):
        system = [getattr(system, letter) for letter in "ABCD"]
    if not isinstance(system, tuple | list) or len(system) != 4:
        raise TypeError(
            f"`{name}` must be the four arrays (A, B, C, D) or a python-control system, got "
            f"{type(system).__name__}."
        )
    arrays = [checks.as_finite(f"{name}.{n}", x) for n, x in zip("ABCD", system, strict=True)]
    A, B, C, D = ((jnp if checks.is_traced(x) else np).atleast_2d(x) for x in arrays)
    states, (outputs, inputs) = (len(A) if A.size else 0), D.shape[:2]
    checks.require_within(f"states in `{name}`", states, checks.MAX_STATES)
    shapes = (states, states), (states, inputs), (outputs, states), (outputs, inputs)
    # A vector or a scalar may stand for a matrix of as many entries.
    for letter, given, shape in zip("ABCD", arrays, shapes, strict=True):
        if given.size != np.prod(shape) or (given.ndim > 1 and given.size and given.shape != shape):
            raise ValueError(f"`{name}.{letter}` must have shape {shape}, got {given.shape}.")
    if stable and states and not checks.is_traced(A):
        slowest = np.linalg.eigvals(A).real.max()
        if slowest >= 0:
            raise ValueError(f"`{name}` must be stable, but has a pole with real part {slowest:g}.")
    parts = zip((A, B, C, D), shapes, strict=True)
    return Filter(*(checks.as_real(name, matrix.reshape(shape)) for matrix, shape in parts))


def as_weight(weight: Any, channels: int) -> Filter | None:
    """A filter on v. One with a single input and output applies to each channel."""
    if weight is None:
        return None
    result = as_filter("weight", weight)
    if result.D.shape[1] == channels:
        return result
    if result.D.shape == (1, 1):
        return result.on_each(channels)
    raise ValueError(
        f"`weight` must have one input, or the {channels} of the block, got {result.D.shape[1]}."
    )
