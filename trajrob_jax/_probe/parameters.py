"""The probe under a derivative: the user's function against its slope in the parameters.

A custom derivative may be right in the state and leave a parameter out, and a loop that solves an
equation may stop before a parameter has had its effect. The bound is then right and its gradient is
not. So the parameters that are being differentiated are pushed too, at some instants of the
nominal.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._base.checks import is_traced
from .._base.types import Flag, Scalar, Vector
from .._compiler.kernel import kernel
from .._compiler.tracing import moving_leaves, with_leaves
from .._ltv.ltv import LTV
from .._model.traced import TracedModel
from .._numerics.piecewise import Piecewise
from .._ode.crossings import pseudo_random
from .._program.code import Program
from .._program.source import decode
from .._program.survey import survey
from .culprits import Culprits
from .plain import outputs_of

# Shares of the horizon, off the round ones.
_TIMES = (np.arange(16) + 0.618034) / 16
# The pushes, as shares of each parameter. A slope is known where all four quotients agree.
_PUSHES = np.array([1e-5, -1e-5, 1e-6, -1e-6])
# They agree to the first share. The claim is false if it is off by the second, as much as a
# gradient may be.
_AGREE, _FALSE = 1e-3, 1e-2
_ROUNDING = 1e-8


def _is_doubtful(program: Program) -> bool:
    """Whether it has a derivative to doubt. With a `stop_gradient`, the user has chosen one."""
    found = survey(program.code)
    stops = (op for op in program.code.body.ops if op.name == "stop_gradient")
    return bool(found.unlisted) and all(op.outputs[0] in found.false_constants for op in stops)


@kernel
def _has_false_slope(model: TracedModel, state: Piecewise, moving: tuple[int, ...]) -> Flag:
    """In those leaves of its flow."""
    values = [jax.tree.leaves(model.flow)[i] for i in moving]
    directions = [
        jnp.where(x != 0, jnp.abs(x), 1.0) * pseudo_random(x.size, i).reshape(x.shape)
        for i, x in enumerate(values)
    ]

    def is_false(t: Scalar) -> Flag:
        def outputs(push: Scalar) -> Vector:
            pushed = [x + push * u for x, u in zip(values, directions, strict=True)]
            moved = dataclasses.replace(model, flow=with_leaves(model.flow, moving, pushed))
            return jnp.concatenate(outputs_of(moved, t, model.point(state(t))))

        value, claim = jax.jvp(outputs, (jnp.zeros(()),), (jnp.ones(()),))
        quotients = (lax.map(outputs, _PUSHES) - value) / _PUSHES[:, None]
        slope = quotients.mean(0)
        size, noise = jnp.abs(slope) + jnp.abs(claim), _ROUNDING * jnp.abs(value)
        is_known = jnp.abs(quotients - slope).max(0) < _AGREE * size
        return (is_known & (jnp.abs(slope - claim) > _FALSE * size + noise)).any()

    ts = model.t0 + _TIMES * model.span.length
    return lax.map(is_false, jnp.floor(ts) if model.steps else ts).any()


def with_checked_derivative(ltv: LTV, model: TracedModel) -> LTV:
    """The same system. Where the probe fails, its derivative raises, or is NaN if it cannot."""
    if not (is_traced(model.flow) and _is_doubtful(model.flow)):
        return ltv
    table = ltv._plant.table
    is_sound = ~ltv._plant.fault.finding.failed
    terms = _checked(
        table.coefficients, model.flow, lax.stop_gradient((model, ltv._state, is_sound))
    )
    plant = dataclasses.replace(ltv._plant, table=dataclasses.replace(table, coefficients=terms))
    return dataclasses.replace(ltv, _plant=plant)


@jax.custom_jvp
def _checked(terms: Array, flow: Program, nominal: Any) -> Array:
    return terms


@partial(_checked.defjvp, symbolic_zeros=True)
def _checked_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    terms, flow, (model, state, is_sound) = primals
    moving = moving_leaves(flow, tangents[1])
    if not moving or isinstance(tangents[0], SymbolicZero):
        return terms, tangents[0]
    is_false = is_sound & _has_false_slope(model, state, moving)
    if not is_traced(is_false) and is_false:
        raise ValueError(
            "JAX's derivative of the dynamics in a parameter is not their response, probably at "
            f"{decode(Culprits.among([flow]).lines[-1])}. Give a custom derivative a term for each "
            "of its arguments, wrap a loop that solves an equation in `lax.custom_root`, or move a "
            "parameter that sits exactly on a jump."
        )
    return terms, tangents[0] * jnp.where(is_false, jnp.nan, 1.0)
