"""Which probes a model needs, and what their findings mean for its plant.

A program is *smooth by list* if the state reaches only the operations of `_program/smooth`. Nothing
in it is rewritten, and it is not probed. Any other is, at instants; and across its knots too, if
its rate or its state can jump where the state decides.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._base.types import Scalar, Vector
from .._compiler.members import as_unit
from .._ltv.findings import Finding, Fragility
from .._ltv.plant import Plant
from .._model.traced import TracedModel
from .._numerics.piecewise import Piecewise
from .._ode.crossings import Log
from .._program.survey import survey
from .blame import Blame
from .excitation import unexcited_channels
from .instants import probe_flow, probe_steps, probe_updates
from .nominal import Nominal, likely_to_move
from .windows import probe_windows

# The place of e among the outputs of a model's program.
_E = 2


def is_smooth(model: TracedModel) -> bool:
    """Whether the model is smooth by list, wherever it keeps clear of any singular points."""
    programs = [model.flow, *(event.update for event in model.events)]
    listed = all(survey(program.code).is_smooth for program in programs)
    return listed and not model.guarded and not survey(model.flow.code).has_singular_points(_E)


def probed(
    plant: Plant,
    model: TracedModel,
    fitted: Piecewise,
    state: Callable[[Scalar], Vector],
    error: Vector,
    log: Log | None = None,
    touches: Vector | None = None,
    integrated: bool = True,
) -> Plant:
    """The plant, with what the probe finds. No other argument has a derivative.

    Args:
        plant: Its table and its jumps are what is checked.
        model: The user's programs.
        fitted: The state, on the mesh of the table.
        state: The state as accurately as it is known, and `error` is how far that may be off.
        log: The modes of the nominal; `None` in discrete time.
        touches: The times at which it touches a guard, and then NaN.
        integrated: Whether the state solves the dynamics, and is not just given.
    """
    frozen = jax.lax.stop_gradient(plant)
    unexcited = as_unit(lambda: unexcited_channels(model.plain, frozen, fitted))
    caveats = plant.fault.caveats._replace(unexcited=unexcited)
    plant = dataclasses.replace(plant, fault=plant.fault._replace(caveats=caveats))
    flow = survey(model.flow.code)
    has_flow = bool(flow.of_state or model.guarded or flow.has_singular_points(_E))
    if not (has_flow or any(survey(event.update.code).of_state for event in model.events)):
        return plant
    # The intervals of a failed linearisation describe nothing.
    is_sound = ~plant.fault.finding.failed

    def work() -> tuple[Blame, jax.Array]:
        seen = Nominal.of(model, frozen, fitted, state, log, error)
        blame, lost = Blame.none(), jnp.array(False)
        if log is None:
            return as_unit(lambda: probe_steps(seen)), lost
        has_windows = flow.may_jump or bool(model.guarded)
        if has_flow:
            times = jnp.zeros(0) if touches is None else touches
            blame, suspects = as_unit(lambda: probe_flow(seen, times, has_windows))
        if has_windows:
            blame, lost = as_unit(lambda: probe_windows(seen, blame, suspects, integrated))
        return as_unit(lambda: probe_updates(seen, blame)), lost

    blame, lost = as_unit(
        lambda: jax.lax.cond(is_sound, work, lambda: (Blame.none(), jnp.array(False)))
    )
    return _with_blame(plant, blame, lost, likely_to_move(model, frozen))


def _with_blame(plant: Plant, blame: Blame, unchecked: jax.Array, is_likely: jax.Array) -> Plant:
    by_w, by_d, by_reached, by_others = (
        Finding(*row) for row in zip(*blame.by_source, strict=True)
    )
    fault = plant.fault.with_finding(plant.fault.finding.otherwise(by_w))
    fault = fault._replace(caveats=fault.caveats._replace(unchecked=unchecked))
    old = plant.fragile
    findings = by_others, by_d, blame.at_an_instant
    findings = jax.tree.map(lambda *rows: jnp.stack(rows), *findings)
    fragile = Fragility(
        initial=by_reached.failed | (by_others.failed & ~is_likely),
        disturbance=old.disturbance | by_d.failed,
        kinks=blame.kinks,
        findings=jax.vmap(Finding.otherwise)(old.findings, findings),
    )
    return dataclasses.replace(plant, fault=fault, fragile=fragile)
