"""One run of the nonlinear model, beside the nominal one."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base import checks
from .._base.names import Parts, by_name
from .._base.results import RESULTS, Status, advice, as_result, statuses_of
from .._base.types import Signal, Vector
from .._compiler.kernel import kernel
from .._linearize.linearize import Nonlinear
from .._model.traced import read_function
from .._ode.trajectory import PATH_TERMS
from .._uncertain.model import Lowered, UncertainModel
from .._uncertain.values import inputs_for
from .deltas import as_deltas, shapes_of
from .loop import Loop
from .runs import run_continuous, run_discrete

# A run takes at least 800 steps, and more for each kink.
_LEAST_STEPS = 2000


class Simulation(eqx.Module):
    """A run of the nonlinear model.

    Attributes:
        deviation: The L2 norm of δe = e − ē over the horizon; `inf` if the run failed.
        terminal: The Euclidean norm of δe(t1), likewise.
        ts: The times of the signals, which have time first. They are NaN after a failure.
        x: The state.
        w: The output of Δ.
        v: The input of Δ.
        de: The deviation δe.
        result: `trajectory_diverged` if the run blew up or its algebraic loop has no solution.
    """

    deviation: Float[Array, ""]
    terminal: Float[Array, ""]
    ts: Float[Array, " times"]
    x: Float[Array, "times n_x"]
    w: Float[Array, "times n_w"]
    v: Float[Array, "times n_v"]
    de: Float[Array, "times n_e"]
    result: RESULTS
    # For each entry of δe, the integral of its square, and its square at the end.
    _squares: Float[Array, "2 n_e"]
    # Those of an `UncertainModel`.
    _outputs: Parts | None = eqx.field(static=True, default=None)

    @property
    def outputs(self) -> dict[str, Array]:
        """`de`, by the names of an `UncertainModel`'s outputs."""
        return by_name(self._outputs or (("e", self.de.shape[-1:]),), self.de)

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.deviation):
            return f"Simulation(deviation={self.deviation})"
        status = int(statuses_of(self.result))
        failure = f", {Status(status).name}: {advice(status)}" if status else ""
        return f"Simulation(deviation={self.deviation:.6g}, terminal={self.terminal:.6g}{failure})"


def simulate(
    model: Nonlinear | UncertainModel,
    delta: Any = None,
    *,
    disturbance: Signal | None = None,
    initial: ArrayLike | None = None,
    ts: ArrayLike | None = None,
    max_steps: int = 2**15,
) -> Simulation:
    """Close the nonlinear model with w = Δ(v), and measure how far e strays from its nominal.

    Where v depends on w, the algebraic loop is solved at every instant. It runs under `jit`
    and `vmap`, and has no derivative.

    Args:
        model: The nonlinear system.
        delta: A block of `trajrob_jax.delta`, or a list of them along the diagonal; `[]` is
            none. A number, an array or an interpolant is a `Gain`, and `(A, B, C, D)` or a
            python-control system is an `LTI`. For an `UncertainModel` it is a dict by name, such as
            `Solution.worst`: a value for an `Uncertain` or a `Gaussian`, one of the above for a
            block, and a constant or a function of t for a `Disturbance`, a `Noise` or the error of
            a `Quantizer`. An update gets that signal's mean since its last event. What is left out
            stays nominal.
        disturbance: A function of time that is added to the input d.
        initial: An offset that is added to x0.
        ts: The times at which to return signals; by default 501 evenly spaced ones,
            or every step of a `DiscreteModel`.
        max_steps: The most steps that the integrator may take.
    """
    if isinstance(model, UncertainModel):
        lowered = model._lowered()
        if not isinstance(delta, list):  # A list is a `Falsification`'s, for the plain model.
            delta, disturbance, initial = _from_names(lowered, delta, disturbance, initial)
        options: Any = {"ts": ts, "max_steps": max_steps}
        return named(
            lowered,
            simulate(lowered.model, delta, disturbance=disturbance, initial=initial, **options),
        )
    if delta is None:
        raise TypeError("`delta` is missing: a concrete uncertainty, or `[]` for none.")
    if not isinstance(model, Nonlinear):
        raise TypeError(f"`simulate` needs the nonlinear `Model`, got {type(model).__name__}.")
    if disturbance is not None and not callable(disturbance):
        raise TypeError("`disturbance` must be a function of time here. See `interpolate`.")
    packing = model._traced.packing
    if initial is not None and packing.tree is not None:
        initial = packing.pack("`initial`", initial)
    offset = None if initial is None else jnp.atleast_1d(checks.as_finite("initial", initial))
    if offset is not None and offset.shape != model.x0.shape:
        raise ValueError(
            f"`initial` must have the shape {model.x0.shape} of x0, got {offset.shape}."
        )
    times = None if ts is None else checks.as_times("ts", ts, minimum=1)
    capacity = checks.as_count("max_steps", max_steps, minimum=_LEAST_STEPS)
    entries = 2 * PATH_TERMS * capacity * len(model.x0)  # For the loop, and for the nominal.
    checks.require_within("stored values for `max_steps`", entries, checks.MAX_TABLE_ENTRIES)
    traced_model, deltas = model._read(), as_deltas(delta)
    shapes = zip(deltas, shapes_of(deltas, traced_model.sizes.w, traced_model.sizes.v), strict=True)
    loop = Loop(
        traced_model,
        tuple(
            (block._in_discrete_time() if traced_model.steps else block)._read(n_v)
            for block, (_, n_v) in shapes
        ),
        None if disturbance is None else read_function("disturbance", disturbance),
    )
    return _simulate(loop, offset, times, capacity)


def _from_names(lowered: Lowered, values: Any, disturbance: Any, initial: Any) -> tuple[Any, ...]:
    if not isinstance(values, Mapping | None) or disturbance is not None or initial is not None:
        raise TypeError(
            "`simulate` takes the values of an `UncertainModel`'s sources as one dict by name, and "
            "no `disturbance` or `initial`."
        )
    inputs, deltas = inputs_for(lowered, values or {}), []
    for slot, given in zip(lowered.wiring.blocks, inputs.deltas, strict=True):
        name, shape = (
            lowered.wiring.layout.names[slot.leaf],
            lowered.wiring.layout.shapes[slot.leaf],
        )
        (delta,) = as_deltas([np.zeros(shape) if given is None else given])
        deltas.append(delta._sized(shape[1]))
        if (own := deltas[-1]._shape() or (1, 1)) != shape:
            raise ValueError(f"The value of `{name}` must have the size {shape}, got {own}.")
    return deltas, *inputs[1:]


def named(lowered: Lowered, run: Simulation) -> Simulation:
    """With the names of the outputs, and only the user's own state."""
    x = run.x[:, : lowered.wiring.packing.size]
    return dataclasses.replace(run, x=x, _outputs=lowered.directory.names.outputs)


@kernel
def _simulate(loop: Loop, offset: Vector | None, ts: Vector | None, capacity: int) -> Simulation:
    run = (
        run_discrete(loop, offset, ts)
        if loop.model.steps
        else run_continuous(loop, offset, ts, capacity)
    )
    squares = jnp.where(run.status == Status.successful, run.squares, jnp.inf)
    covered = (run.ts >= loop.model.t0 - loop.model.span.margin) & (
        run.ts <= run.reached + loop.model.span.margin
    )
    x, w, v, de = (jnp.where(covered[:, None], signal, jnp.nan) for signal in run.signals)
    whole, final = jnp.sqrt(squares.sum(1))
    return Simulation(whole, final, run.ts, x, w, v, de, as_result(run.status), squares)
