"""Error-controlled steps of a diffrax solver, for loops that own their stops and their storage.

Every adaptive loop of the library is `while unfinished: Stepper.attempt(...)`. One attempt takes
a step of an embedded Runge-Kutta pair, whose two orders differ by an estimate of the error, and
accepts it if

    ρ = maxᵢ errorᵢ / allowedᵢ ≤ 1.

The caller says what is allowed, so the test can be the same in any units. The next step follows
a PI rule of the form of diffrax's `PIDController`, which alternates less between accepted and
rejected steps than the plain one:

    h ← h · 0.9 · ρ^(−0.16) · (the last accepted ρ)^0.05.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.types import TINY, Flag, Index, Matrix, Scalar, Vector
from .._numerics.piecewise import fitting_matrix

# Gauss-Lobatto quadrature on [0, 1]: it has both ends, and is exact up to degree 5.
LOBATTO_NODES = (1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2
LOBATTO_WEIGHTS = np.array([1, 5, 5, 1]) / 12
# The PI rule above, for a method of order 5.
_SAFETY, _ERROR_EXPONENT, _MEMORY_EXPONENT = 0.9, 0.16, 0.05
# How far one step may differ from the one before, since the error model holds only nearby.
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 6.0
# A ρ outside this range, or NaN, says no more than its end does.
_RATIO_RANGE = 1e10
# An exact step would otherwise hold the next ones back.
_LEAST_REMEMBERED_RATIO = 1e-2
# A stop this share of a step further away is reached at once, and not by a further step.
_STRETCH = 0.05

Field = Callable[[Scalar, Vector], Vector]


class FirstStage(NamedTuple):
    """The field at the start of a step, which is the last stage of the step before it."""

    known: Flag
    value: Vector


class Step(NamedTuple):
    end: Vector
    last_slope: Vector
    # `inf` if an implicit stage did not converge.
    error: Vector
    # The polynomial through the solution at given fractions of the step, as in `Piecewise`.
    path: Callable[[np.ndarray], Float[Array, "order state"]]


def take_step(
    field: Field,
    t0: Scalar,
    t1: Scalar,
    y: Vector,
    allowed: Vector,
    tolerance: Scalar,
    stiff: bool,
    first: FirstStage | None = None,
) -> Step:
    """Step from `t0` to `t1` by Tsit5, or by Kvaerno5 if `stiff`.

    `allowed` (absolute) and `tolerance` (relative) end the implicit solver's iteration.
    """
    # Imported here, since a process that finds its programs stored never needs them.
    import diffrax

    from .._compat.diffrax_internals import last_stage, with_first_stage
    from .chord import chord

    # The solver sees the step as [0, 1], so a short one far from t = 0 keeps its digits.
    width = t1 - t0
    term = diffrax.ODETerm(lambda fraction, y, _: width * field(t0 + fraction * width, y))
    solver: Any = diffrax.Tsit5()
    if stiff:
        solver = diffrax.Kvaerno5(root_finder=chord(tolerance, allowed + TINY, len(y)))
    zero, one = jnp.zeros(()), jnp.ones(())
    state = solver.init(term, zero, one, y, None)
    if first is not None and not stiff:  # An implicit last stage is only as good as its iteration.
        state = with_first_stage(state, first.known, width * first.value)
    end, error, dense, state, result = solver.step(term, zero, one, y, None, state, False)
    interpolant = solver.interpolation_cls(t0=zero, t1=one, **dense)

    def path(fractions: np.ndarray) -> Matrix:
        # Fitting the change keeps a constant entry exactly constant.
        inner = [interpolant.evaluate(fraction) - y for fraction in fractions[1:-1]]
        change = fitting_matrix(fractions)[:, 1:] @ jnp.stack([*inner, end - y])
        return change + np.eye(len(fractions), 1) * y[None]

    error = jnp.where(result == diffrax.RESULTS.successful, jnp.abs(error), jnp.inf)
    return Step(end, last_stage(state, y) / width, error, path)


class StepControl(NamedTuple):
    """The PI controller. It keeps its stride across a step that a stop has cut short."""

    stride: Scalar
    last_ratio: Scalar

    @classmethod
    def start(cls, stride: ArrayLike) -> "StepControl":
        return cls(jnp.asarray(stride, float), jnp.ones(()))

    def target(self, t: Scalar, stop: Scalar) -> Scalar:
        """The end of the next step, sharing the way to `stop` evenly to leave no sliver."""
        steps = jnp.ceil((stop - t) / self.stride - _STRETCH)
        return jnp.where(steps <= 1, stop, t + (stop - t) / steps)

    def judge(self, width: Scalar, error: Array, allowed: Array) -> tuple[Flag, "StepControl"]:
        """Accept the step or not, and choose the next stride. NaN rejects."""
        ratios = error / (allowed + TINY)
        ratios = jnp.where(ratios < _RATIO_RANGE, ratios, _RATIO_RANGE)
        ratio = jnp.max(ratios, initial=1 / _RATIO_RANGE)
        accept = ratio <= 1
        memory = jnp.where(accept, _MEMORY_EXPONENT * jnp.log(self.last_ratio), 0.0)
        factor = _SAFETY * jnp.exp(memory - _ERROR_EXPONENT * jnp.log(ratio))
        factor = jnp.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)
        stride = jnp.maximum(width * factor, jnp.where(factor >= 1, self.stride, 0.0))
        remembered = jnp.where(accept, jnp.maximum(ratio, _LEAST_REMEMBERED_RATIO), self.last_ratio)
        return accept, StepControl(stride, remembered)


class Attempt(NamedTuple):
    accepted: Flag
    step: Step
    # For the attempt after this one.
    stepper: "Stepper"


class Stepper(NamedTuple):
    """What a loop carries from one attempt to the next, besides its own time and state."""

    control: StepControl
    first_stage: FirstStage
    attempts: Index

    @classmethod
    def start(cls, control: StepControl, size: int, attempts: ArrayLike = 0) -> "Stepper":
        return cls(
            control, FirstStage(jnp.array(False), jnp.zeros(size)), jnp.asarray(attempts, int)
        )

    def limited(self, longest: ArrayLike, shortest: ArrayLike | None = None) -> "Stepper":
        stride = jnp.clip(self.control.stride, shortest, longest)
        return self._replace(control=self.control._replace(stride=stride))

    def restarted(self, jumped: ArrayLike) -> "Stepper":
        """If the state or the field has `jumped`, the last stage no longer serves as the first."""
        known = self.first_stage.known & jnp.logical_not(jumped)
        return self._replace(first_stage=self.first_stage._replace(known=known))

    def attempt(
        self,
        field: Field,
        t0: Scalar,
        t1: Scalar,
        y: Vector,
        allowed: Callable[[Vector], Vector],
        tolerance: Scalar,
        stiff: bool,
        force: ArrayLike = False,
    ) -> Attempt:
        """Try the step from `t0` to `t1`, which `control.target` chose.

        Args:
            allowed: The error that each entry may have, given the end of the step.
            tolerance: The relative tolerance that `allowed` stands for.
            force: Accept it whatever its error, as long as it is finite.
        """
        step = take_step(field, t0, t1, y, allowed(y), tolerance, stiff, self.first_stage)
        accurate, control = self.control.judge(t1 - t0, step.error, allowed(step.end))
        finite = jnp.isfinite(step.end).all() & jnp.isfinite(step.error).all()
        accepted = (accurate | force) & finite
        first_stage = FirstStage(
            accepted | self.first_stage.known,
            jnp.where(accepted, step.last_slope, self.first_stage.value),
        )
        return Attempt(accepted, step, Stepper(control, first_stage, self.attempts + 1))


def resolution(t0: Scalar, t1: Scalar) -> Scalar:
    """Times on this horizon that are closer than this count as one.

    It is some 500 roundings of the horizon's length, and 5 of the times themselves.
    """
    return 1e-13 * (t1 - t0) + 1e-15 * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
