"""From a nonlinear model to its linearisation along the nominal trajectory."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._base import checks
from .._base.piecewise import Piecewise
from .._base.results import Code, first_code
from .._base.tracing import jacobian
from .._base.types import Scalar, Signal, Vector
from .fit import ORDER, Fit
from .follow import follow
from .ltv import LAYOUT, LTV, Fault, make_plant, place, require_table_within_limit, table_shape
from .model import Model, Sizes, as_vector, call_dynamics, nominal_input
from .timeline import Timeline

DEFAULT_RTOL = 1e-7


def linearize(
    model: Model,
    *,
    about: Signal | None = None,
    rtol: ArrayLike = DEFAULT_RTOL,
    max_intervals: int | None = None,
    max_steps: int | None = None,
) -> LTV:
    """Integrate the nominal trajectory, and linearise along it.

    Args:
        model: The nonlinear system.
        about: The state as a function of time, to use without integrating. This is for
            plants that are unstable in open loop. It is trusted to solve the dynamics.
        rtol: The relative accuracy of each matrix entry. The error that remains is
            estimated, and every analysis adds its effect to the bound.
        max_intervals: The capacity of the mesh; by default what fits in about 16 MB.
        max_steps: The most steps that the trajectory may take.

    Returns:
        The linear system, with the nominal signals. A numerical failure goes into its
        `result`, and from there into the result of any analysis.
    """
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be a `Model`, got {type(model).__name__}.")
    if about is not None and not callable(about):
        raise TypeError("`about` must be a function of time. For samples, use `interpolate`.")
    tolerance = checks.as_scalar("rtol", rtol)
    checks.require("rtol", tolerance, lambda x: (x >= 1e-11) & (x < 1), "between 1e-11 and 1")
    if max_intervals is None:
        knots = len(model.jump_ts) + sum(len(signal.ts) for signal in _signals((model, about)))
        fitting = 2**21 // (ORDER * math.prod(table_shape(model._sizes)))
        max_intervals = max(min(fitting, 16384), 1024, 3 * knots // 2 + 512)
    max_intervals = checks.as_count("max_intervals", max_intervals, minimum=128)
    require_table_within_limit(model._sizes, ORDER * max_intervals)
    if max_steps is not None:
        max_steps = checks.as_count("max_steps", max_steps)
        entries = 5 * max_steps * len(model.x0)
        checks.require_within("stored values for `max_steps`", entries, checks.MAX_TABLE_ENTRIES)
    return _linearize(model, checks.floats_as_arrays(about), tolerance, max_intervals, max_steps)


def as_ltv(system: Model | LTV, rtol: Scalar | None = None) -> LTV:
    """Linearise a model accurately enough for a bound within `rtol`."""
    if isinstance(system, LTV):
        return system
    if rtol is None:
        return linearize(system)
    numpy: Any = jnp if checks.is_traced(rtol) else np
    return linearize(
        system, rtol=numpy.clip(numpy.nan_to_num(1e-3 * numpy.asarray(rtol)), 1e-11, DEFAULT_RTOL)
    )


def sizes_of(system: Model | LTV) -> tuple[Sizes, bool]:
    """The sizes of a system, and whether it is stiff."""
    if isinstance(system, Model):
        return system._sizes, system.stiff
    if isinstance(system, LTV):
        return system._plant.sizes, system._plant.stiff
    raise TypeError(f"`system` must be a `Model` or an `LTV`, got {type(system).__name__}.")


def _signals(tree: PyTree) -> list[Piecewise]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda leaf: isinstance(leaf, Piecewise))
    return [leaf for leaf in leaves if isinstance(leaf, Piecewise)]


def timelines(model: Model, others: PyTree = None) -> tuple[Timeline, Timeline]:
    """The model's jumps with the rough knots of its interpolants, and with all their knots."""
    rough, every = [model.jump_ts], [model.jump_ts]
    for signal in _signals((model, others)):
        adaptive = signal.coefficients.shape[1] == ORDER  # Then each knot has a reason.
        marked = True if adaptive else signal.rough_knots(jump=1e-8, kink=1e-5)
        rough.append(jnp.where(marked, signal.ts, jnp.inf))
        every.append(signal.ts)
    return (
        Timeline.over(model.t0, model.t1, jnp.concatenate(rough)),
        Timeline.over(model.t0, model.t1, jnp.concatenate(every)),
    )


@eqx.filter_jit
def _linearize(
    model: Model, about: Signal | None, tolerance: Scalar, intervals: int, steps: int | None
) -> LTV:
    sizes = model._sizes

    def stacked(t: Scalar, x: Vector, inputs: Vector) -> Vector:
        w, d = inputs[: sizes.w], nominal_input(model.d, t) + inputs[sizes.w :]
        return jnp.concatenate(call_dynamics(model.dynamics, t, x, w, d, model.args))

    def field(t: Scalar, y: Vector) -> Vector:
        return stacked(t, y, jnp.zeros(sizes.w + sizes.d))[: sizes.x] if about is None else y

    def outputs(t: Scalar, y: Vector) -> list[Array]:
        x = y if about is None else as_vector("about(t)", about(t))
        if x.shape != model.x0.shape:
            raise ValueError(
                f"`about(t)` must have the shape {model.x0.shape} of x0, got {x.shape}."
            )
        point = jnp.concatenate([x, jnp.zeros(sizes.w + sizes.d)])
        (slopes,) = jacobian(lambda p: stacked(t, p[: sizes.x], p[sizes.x :]), point)
        _, v, e = jnp.split(stacked(t, x, point[sizes.x :]), [sizes.x, sizes.x + sizes.v])
        forcing = jnp.pad(v, (sizes.x, sizes.e))[:, None]
        table = jnp.concatenate([slopes[:, : sizes.x], forcing, slopes[:, sizes.x :]], axis=1)
        return [table, e] if about is None else [table, e, x]

    y0 = model.x0 if about is None else jnp.zeros(0)
    fitted = follow(
        field, outputs, y0, timelines(model, about), tolerance,
        intervals=intervals, steps=steps, stiff=model.stiff,
    )  # fmt: skip
    state, table, output, *given = (
        Piecewise(fitted.ts, coefficients, fitted.used) for coefficients in fitted.coefficients
    )
    fault = _fault(model, fitted, len(y0))
    plant = make_plant(table, fitted.errors[1], None, fault, sizes, model.stiff)
    return LTV(plant, given[0] if given else state, output)


def _fault(model: Model, fitted: Fit, offset: int) -> Fault:
    shape = table_shape(model._sizes)
    nonfinite = fitted.nonfinite[offset : offset + math.prod(shape)].reshape(shape)
    by_matrix = jnp.stack([nonfinite[place(model._sizes, name)].any() for name in LAYOUT])
    valid = jnp.all(jnp.isfinite(model.x0)) & jnp.all(jnp.diff(model.jump_ts) > 0)
    valid &= jnp.all(jnp.isfinite(model.jump_ts)) & jnp.isfinite(model.t1 - model.t0)
    return Fault(
        first_code((valid, fitted.code), default=Code.invalid_input),
        jnp.where(fitted.code == Code.successful, jnp.nan, jax.lax.stop_gradient(fitted.reached)),
        jnp.where(by_matrix.any(), jnp.argmax(by_matrix), -1),
    )
