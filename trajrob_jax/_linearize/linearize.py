"""From a nonlinear model to its linearisation along the nominal trajectory."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._base import checks
from .._base.results import Status
from .._base.types import Scalar, Signal
from .._compiler import capacity
from .._ltv.ltv import LTV
from .._ltv.sizes import Sizes, require_table_within_limit
from .._model.discrete import DiscreteModel
from .._model.model import Model
from .._model.traced import TracedModel, read_function
from .._ode.fit import ORDER
from .._ode.follow import LEAST_INTERVALS, Capacities
from .._ode.trajectory import PATH_TERMS
from .._probe.parameters import with_checked_derivative
from .._program.code import Program
from .._uncertain.model import UncertainModel
from .breaks import count_knots
from .continuous import linearize_continuous
from .room import default_intervals, storing_what_is_needed
from .sliding import along_its_guards
from .stepwise import linearize_discrete

# The default lies well inside the 1e-5 that a bound promises. Below the least, rounding rules.
DEFAULT_RTOL, _LEAST_RTOL = 1e-7, 1e-11
# The dynamics may amplify an error in the matrices, so they get this share of a bound's `rtol`.
_SHARE_OF_RTOL = 1e-3
# The trajectory takes at least 800 steps, and with a ration gets this many for each interval.
_STEPS_PER_INTERVAL = 4
_OUT_OF_ROOM = np.array(
    [Status.trajectory_out_of_steps, Status.too_many_intervals, Status.too_many_events]
)
Nonlinear = Model | DiscreteModel
System = Nonlinear | LTV


def linearize(
    model: Nonlinear | UncertainModel,
    *,
    about: Signal | None = None,
    rtol: ArrayLike = DEFAULT_RTOL,
    max_intervals: int | None = None,
    max_steps: int | None = None,
) -> LTV:
    """Integrate the nominal trajectory, and linearise along it.

    Args:
        model: The nonlinear system. A `DiscreteModel` is differentiated exactly, and needs
            none of the other arguments. Of an `UncertainModel` this keeps no sizes, and the state
            is followed by the parameters.
        about: The state as a function of time, to use without integrating. This is for
            plants that are unstable in open loop. It must nearly solve the dynamics.
        rtol: The relative accuracy of each matrix entry. The error that remains is
            estimated, and every analysis adds its effect to the bound.
        max_intervals: The capacity of the mesh; by default what fits in about 16 MB,
            at least 1,024, and room for each timed event.
        max_steps: The most steps that the trajectory may take.

    Returns:
        The linear system, with the nominal signals. A numerical failure goes into its
        `result`, and from there into the result of any analysis.
    """
    if isinstance(model, UncertainModel):
        model = model._lowered().model
    if not isinstance(model, Nonlinear):
        raise TypeError(
            f"`model` must be a `Model` or a `DiscreteModel`, got {type(model).__name__}."
        )
    if about is not None and not callable(about):
        raise TypeError("`about` must be a function of time. For samples, use `interpolate`.")
    tolerance = checks.as_scalar("rtol", rtol)
    checks.require("rtol", tolerance, lambda x: (x >= _LEAST_RTOL) & (x < 1), "between 1e-11 and 1")
    traced_model = model._read()
    if about is not None and (traced_model.steps or traced_model.guarded):
        raise ValueError(
            "`about` cannot be used with a `DiscreteModel` or with `When` events, which need the "
            "model's own trajectory. Leave it out, and start from its first state."
        )
    pack = partial(model._traced.packing.pack, "`about(t)` returned a state")
    given = None if about is None else read_function("about", about, convert=pack).program
    return linearize_traced(traced_model, tolerance, given, max_intervals, max_steps)


def linearize_traced(
    traced_model: TracedModel,
    tolerance: Scalar,
    given: Program | None = None,
    max_intervals: int | None = None,
    max_steps: int | None = None,
) -> LTV:
    """`given` is the program of `about`."""
    sizes = traced_model.sizes
    if traced_model.steps:
        require_table_within_limit(sizes, traced_model.steps + 1)
        return with_checked_derivative(linearize_discrete(traced_model), traced_model)
    knots = count_knots(traced_model, [] if given is None else [given])
    if max_intervals is None:
        intervals = default_intervals(traced_model, knots)
    else:
        intervals = checks.as_count("max_intervals", max_intervals, minimum=LEAST_INTERVALS)
        traced_model = traced_model.with_event_capacity(intervals)
    require_table_within_limit(sizes, ORDER * intervals)
    if max_steps is not None:
        max_steps = checks.as_count("max_steps", max_steps)
        entries = PATH_TERMS * max_steps * sizes.x
        checks.require_within("stored values for `max_steps`", entries, checks.MAX_TABLE_ENTRIES)
    capacities = Capacities(intervals, max_steps, traced_model.stiff)

    # Only a model that differs from member to member takes up room in a batch.
    ration = capacity.current_ration() if checks.is_traced((traced_model, given)) else None

    def with_room(capacities: Capacities) -> LTV:
        def linearise(model: TracedModel) -> LTV:
            return linearize_continuous(model, given, tolerance, capacities)

        ltv = (
            along_its_guards(traced_model, linearise) if given is None else linearise(traced_model)
        )
        return with_checked_derivative(ltv, traced_model)

    if max_intervals is not None:
        return with_room(capacities)
    if ration is None:
        return storing_what_is_needed(with_room, capacities, traced_model, knots)
    intervals = min(intervals, ration.intervals + sum(traced_model.slots))
    capacities = Capacities(
        intervals, max_steps or _STEPS_PER_INTERVAL * intervals + knots, traced_model.stiff
    )
    ltv = with_room(capacities)
    ration.exhausted.append(jnp.any(ltv._plant.fault.status == _OUT_OF_ROOM))
    return ltv


def as_ltv(system: System, rtol: Scalar | None = None) -> LTV:
    """Linearise a model accurately enough for a bound within `rtol`."""
    if rtol is not None:
        return read_and_linearize(system, rtol)[1]
    return system if isinstance(system, LTV) else linearize(system)


def read_and_linearize(system: System, rtol: Scalar) -> tuple[TracedModel | None, LTV]:
    """As `as_ltv`, with the programs of a model, which take a millisecond to read."""
    if isinstance(system, LTV):
        return None, system
    model = system._read()
    return model, linearize_traced(model, tolerance_for(rtol))


def tolerance_for(rtol: Scalar) -> Scalar:
    """That of a linearisation, for a bound within `rtol`."""
    numpy: Any = jnp if checks.is_traced(rtol) else np
    wanted = numpy.nan_to_num(_SHARE_OF_RTOL * numpy.asarray(rtol))
    return checks.as_real("rtol", numpy.clip(wanted, _LEAST_RTOL, DEFAULT_RTOL))


def is_discrete(system: System) -> bool:
    return system._plant.discrete if isinstance(system, LTV) else isinstance(system, DiscreteModel)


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
