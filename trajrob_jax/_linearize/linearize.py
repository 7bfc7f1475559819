"""From a nonlinear model to its linearisation along the nominal trajectory."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._base import checks
from .._base.types import Scalar, Signal
from .._ltv.ltv import LTV
from .._ltv.sizes import Sizes, require_table_within_limit, table_shape
from .._model.discrete import DiscreteModel
from .._model.model import Model
from .._model.reading import read_function
from .._ode.fit import ORDER
from .._ode.follow import Room
from .breaks import count_knots
from .continuous import linearize_continuous
from .stepwise import linearize_discrete

DEFAULT_RTOL = 1e-7
Nonlinear = Model | DiscreteModel
System = Nonlinear | LTV


def linearize(
    model: Nonlinear,
    *,
    about: Signal | None = None,
    rtol: ArrayLike = DEFAULT_RTOL,
    max_intervals: int | None = None,
    max_steps: int | None = None,
) -> LTV:
    """Integrate the nominal trajectory, and linearise along it.

    Args:
        model: The nonlinear system. A `DiscreteModel` is differentiated exactly, and needs
            none of the other arguments.
        about: The state as a function of time, to use without integrating. This is for
            plants that are unstable in open loop. It must nearly solve the dynamics.
        rtol: The relative accuracy of each matrix entry. The error that remains is
            estimated, and every analysis adds its effect to the bound.
        max_intervals: The capacity of the mesh; by default what fits in about 16 MB,
            and room for each timed event.
        max_steps: The most steps that the trajectory may take.

    Returns:
        The linear system, with the nominal signals. A numerical failure goes into its
        `result`, and from there into the result of any analysis.
    """
    if not isinstance(model, Nonlinear):
        raise TypeError(
            f"`model` must be a `Model` or a `DiscreteModel`, got {type(model).__name__}."
        )
    if about is not None and not callable(about):
        raise TypeError("`about` must be a function of time. For samples, use `interpolate`.")
    tolerance = checks.as_scalar("rtol", rtol)
    checks.require("rtol", tolerance, lambda x: (x >= 1e-11) & (x < 1), "between 1e-11 and 1")
    reading = model._read()
    sizes = reading.sizes
    if about is not None and (reading.steps or reading.guarded):
        raise ValueError(
            "`about` cannot be used with a `DiscreteModel` or with `When` events, which need the "
            "model's own trajectory. Leave it out, and start from its first state."
        )
    if reading.steps:
        require_table_within_limit(sizes, reading.steps + 1)
        return linearize_discrete(reading)
    pack = partial(model._traced.packing.pack, "`about(t)` returned a state")
    given = None if about is None else read_function("about", about, convert=pack).program
    if max_intervals is None:
        knots = count_knots(reading, [] if given is None else [given])
        fitting = 2**21 // (ORDER * math.prod(table_shape(sizes)))
        max_intervals = max(
            min(fitting, 16384), 1024, 3 * knots // 2 + 512, sum(reading.slots) + 1024
        )
    else:
        max_intervals = checks.as_count("max_intervals", max_intervals, minimum=128)
        reading = reading.with_room(max_intervals)
    require_table_within_limit(sizes, ORDER * max_intervals)
    if max_steps is not None:
        max_steps = checks.as_count("max_steps", max_steps)
        entries = 5 * max_steps * sizes.x
        checks.require_within("stored values for `max_steps`", entries, checks.MAX_TABLE_ENTRIES)
    return linearize_continuous(
        reading, given, tolerance, Room(max_intervals, max_steps, reading.stiff)
    )


def as_ltv(system: System, rtol: Scalar | None = None) -> LTV:
    """Linearise a model accurately enough for a bound within `rtol`."""
    if isinstance(system, LTV):
        return system
    if rtol is None:
        return linearize(system)
    numpy: Any = jnp if checks.is_traced(rtol) else np
    return linearize(
        system, rtol=numpy.clip(numpy.nan_to_num(1e-3 * numpy.asarray(rtol)), 1e-11, DEFAULT_RTOL)
    )


def sizes_of(system: System) -> tuple[Sizes, bool]:
    """The sizes of a system, and whether it is stiff."""
    if isinstance(system, Nonlinear):
        return system._traced.sizes, isinstance(system, Model) and system.stiff
    if isinstance(system, LTV):
        return system._plant.sizes, system._plant.stiff
    raise TypeError(
        f"`system` must be a `Model` or an `LTV`, or a `DiscreteModel`, got "
        f"{type(system).__name__}."
    )
