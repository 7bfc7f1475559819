"""From a question to the inputs of the probe at full size, and from that probe to caveats."""

import dataclasses
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._base.checks import is_traced
from .._base.types import TINY, Vector
from .._compiler.kernel import kernel
from .._ltv.findings import Caveats
from .._ltv.ltv import LTV
from .._ltv.plant import Plant
from .._ltv.sizes import place
from .._model.traced import TracedModel
from .._ode.crossings import pseudo_random
from .._probe.full_size import Inputs, full_size
from .._probe.probe import is_smooth
from .._question.problem import Question
from .._question.sources import Disturbances, initial_shape, is_cube
from .._riccati.signals import Signals
from .solution import Solution

# The samples of the worst signals in continuous time.
_SAMPLES = 513


def needs_probe(model: TracedModel | None) -> TypeGuard[TracedModel]:
    return model is not None and not is_smooth(model)


def count_samples(model: TracedModel) -> int:
    return model.steps + 1 if model.steps else _SAMPLES


def _inputs(plant: Plant, question: Question, worst: Signals | None) -> Inputs:
    n, n_w, n_d, n_v, _ = plant.sizes
    gains = [block._constant_gain() for block in question.blocks]
    gain = block_diag(*gains) if gains else jnp.zeros((n_w, n_v))
    # Where v reads w the loop is algebraic, and that entry is left to the worst signals.
    gain *= ~plant.magnitude[place(plant.sizes, "Dvw")].any(1)

    def on_the_edge(size: int, is_box: bool) -> Vector:
        direction = pseudo_random(size, 4)
        return jnp.sign(direction) if is_box else direction / (jnp.linalg.norm(direction) + TINY)

    given, duration = (
        Disturbances.of(question.disturbance, n_d),
        plant.t1 - plant.t0 + plant.discrete,
    )
    disturbance = jnp.zeros(n_d)
    if question.disturbance is not None:
        groups = (on_the_edge(length, False) / jnp.sqrt(duration) for length in given.lengths)
        directions = jnp.concatenate([on_the_edge(given.peaks, True), *groups])
        disturbance = disturbance.at[: len(directions)].set(given.sizes @ given.covers * directions)
    shape = initial_shape(question.initial, n)
    initial = shape @ on_the_edge(shape.shape[1], is_cube(question.initial))
    if worst is None:
        return Inputs(gain, disturbance, initial, jnp.zeros((2, n_w + n_d)), jnp.zeros(n))
    samples = jnp.nan_to_num(jnp.hstack([worst.w, worst.dd]))
    # The first sample of δx comes after any jump at t0, and so is no initial state then.
    is_plain = True if plant.jumps is None else (plant.jumps.matrices[0] == np.eye(n)).all()
    return Inputs(gain, disturbance, initial, samples, jnp.nan_to_num(worst.dx[0]) * is_plain)


@kernel
def _caveats(
    model: TracedModel,
    ltv: LTV,
    question: Question,
    bounds: Array,
    worst: Signals | None,
    ts: Vector | None,
) -> Caveats:
    weights = (question.running, question.terminal) if ts is None else None
    return full_size(model, ltv, _inputs(ltv._plant, question, worst), bounds, weights, ts)


@jax.jit
def _joined(old: Caveats, new: Caveats) -> Caveats:
    new = jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), new, old)
    return new._replace(unchecked=old.unchecked | new.unchecked, unexcited=old.unexcited)


def with_full_size(
    solution: Solution,
    model: TracedModel,
    ltv: LTV,
    question: Question,
    worst: Signals | None = None,
    ts: Vector | None = None,
) -> Solution:
    """The solution with the probe's caveats: along the `worst` signals, or for a tube at `ts`."""
    given = model, ltv, question, solution.bound, worst, ts
    found = _caveats(*(lax.stop_gradient(given) if is_traced(given) else given))
    details = solution._details
    fault = details.fault._replace(caveats=_joined(details.fault.caveats, found))
    return dataclasses.replace(solution, _details=details._replace(fault=fault))
