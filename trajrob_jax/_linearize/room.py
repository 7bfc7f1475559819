"""How many intervals a linearisation has room for, and how it avoids paying for the spare ones.

The shapes of an `LTV` follow from its model alone, so that each analysis is compiled once. But a
large plant fills few of its intervals, and XLA writes to all of a buffer. So where the numbers are
at hand it is linearised with fewer, and the rest are added as memory that nothing has touched.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._base.workers import current_platform
from .._compiler.kernel import is_eager
from .._ltv.ltv import LTV
from .._ltv.sizes import table_shape
from .._model.traced import TracedModel
from .._numerics.piecewise import Piecewise
from .._ode.fit import ORDER
from .._ode.follow import Capacities, in_chunks

# By default the table may have this many coefficients, which is 16 MB, within these intervals.
_TABLE_ENTRIES = 2**21
_FEWEST_INTERVALS, _MOST_INTERVALS = 1024, 16384
# A first try stores so many intervals beyond those of knots and events. A model that needs more is
# compiled twice, so the try must save this many coefficients, which is 64 MB.
_FIRST_INTERVALS, _LEAST_SAVING = 192, 2**23
# JAX takes over an array that starts at a multiple of so many bytes, and copies any other.
_ALIGNMENT = 64


def _coefficients(model: TracedModel) -> int:
    return ORDER * math.prod(table_shape(model.sizes))


def default_intervals(model: TracedModel, knots: int) -> int:
    """What fits the memory, or more if the knots and the timed events are known to need it."""
    fitting = _TABLE_ENTRIES // _coefficients(model)
    for_knots = 3 * knots // 2 + _FEWEST_INTERVALS // 2
    for_events = sum(model.slots) + _FEWEST_INTERVALS
    return max(min(fitting, _MOST_INTERVALS), for_knots, for_events)


def storing_what_is_needed(
    linearise: Callable[[Capacities], LTV], capacities: Capacities, model: TracedModel, knots: int
) -> LTV:
    """`linearise(capacities)`, for a model that has so many knots."""
    whole = in_chunks(capacities.intervals)
    stored = in_chunks(_FIRST_INTERVALS + knots + sum(model.slots))
    is_worthwhile = (whole - stored) * _coefficients(model) >= _LEAST_SAVING
    if is_worthwhile and current_platform() == "cpu" and is_eager(model):
        trial = linearise(capacities._replace(stored=stored))
        if is_eager(trial) and int(trial._plant.table.count) < stored:
            return _widened(trial, whole - stored)
    return linearise(capacities)


def _with_zeros(spare: int, rows: Any) -> Array:
    given = np.asarray(rows)
    shape = len(given) + spare, *given.shape[1:]
    size = math.prod(shape) * given.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    padded = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(given.dtype).reshape(shape)
    padded[: len(given)] = given
    return _placed_like(rows, padded)


def _placed_like(old: Any, new: np.ndarray) -> Array:
    return jax.device_put(new, old.sharding if old.committed else None)


def _widened(ltv: LTV, spare: int) -> LTV:
    """With so many more intervals that are not used."""
    plant: Any = ltv._plant
    with_zeros = partial(_with_zeros, spare)

    def longer(signal: Any) -> Piecewise:
        ts = _placed_like(signal.ts, np.pad(np.asarray(signal.ts), (0, spare), "edge"))
        return dataclasses.replace(signal, ts=ts, coefficients=with_zeros(signal.coefficients))

    plant = dataclasses.replace(
        plant,
        table=longer(plant.table),
        errors=with_zeros(plant.errors),
        span_start=_placed_like(plant.span_start, np.arange(len(plant.span_start) + spare)),
        longest=with_zeros(plant.longest),
    )
    if plant.jumps is not None:
        J = plant.jumps.matrices
        unused = np.broadcast_to(np.eye(J.shape[1]), (spare, *J.shape[1:]))
        jumps = plant.jumps._replace(matrices=_placed_like(J, np.concatenate([J, unused])))
        plant = dataclasses.replace(plant, jumps=jumps)
    errors = jax.tree.map(with_zeros, ltv._nominal_errors)
    return LTV(plant, longer(ltv._state), longer(ltv._output), errors)
