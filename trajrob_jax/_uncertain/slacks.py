"""A model whose outputs are the slacks of some requirements, with the same x, w and d."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import Vector
from .._model.discrete import DiscreteModel
from .._model.model import Model
from .._model.requirements import Finally, Requirement, Requirements, as_requirements, name_of
from .._program.trace import explaining_placeholders
from .stand_ins import is_array_like
from .wiring import Wiring, with_fields


class Slacks(NamedTuple):
    model: Model | DiscreteModel
    # For each entry of e: when it counts, as (start, end), and its requirement.
    windows: np.ndarray
    owners: np.ndarray
    names: tuple[str, ...]


class _Judged(eqx.Module):
    flow: Callable[..., Any]
    requirements: tuple[Requirement, ...]
    # `None` for a plain model.
    wiring: Wiring | None = eqx.field(static=True)

    def __call__(self, t: Array, x: Any, w: Vector, d: Vector, args: Any) -> tuple[Any, ...]:
        rate, v, _ = self.flow(t, x, w, d, args)
        return rate, v, jnp.concatenate(self.slacks(t, x, w, d, args))

    def slacks(self, t: Array, x: Any, w: Vector, d: Vector, args: Any) -> list[Vector]:
        def value(fn: Callable[..., Any]) -> Any:
            if self.wiring is None:
                return fn(t, x, args)
            return self.wiring.call(fn, t, x, args, *self.wiring.flow_inputs(w, d))[0]

        return [_flat(name_of(one, i), value(one.fn)) for i, one in enumerate(self.requirements)]


def _flat(name: str, value: Any) -> Vector:
    arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(value, is_array_like)]
    if not sum(x.size for x in arrays) or any(x.dtype.kind in "bc" for x in arrays):
        raise ValueError(
            f"`{name}` must return real numbers that are at least 0 where it holds, such as "
            "`limit - x[0]` in place of `x[0] <= limit`."
        )
    return jnp.concatenate([x.ravel() for x in arrays], dtype=float)


def _window(requirement: Requirement, index: int, model: Model | DiscreteModel) -> np.ndarray:
    t0, t1 = float(model.t0), float(model.t1)
    if isinstance(requirement, Finally):
        return np.array([t1, t1])
    start, end = (t0, t1) if requirement.during is None else np.asarray(requirement.during)
    window = np.array([max(start, t0), min(end, t1)])
    if isinstance(model, DiscreteModel):
        window = np.array([np.ceil(window[0]), np.floor(window[1])])
    if window[0] > window[1]:
        raise ValueError(
            f"`{name_of(requirement, index)}` is asked `during` ({start:g}, {end:g}), which holds "
            f"no time of the horizon [{t0:g}, {t1:g}]."
        )
    return window


def slacks_of(model: Model | DiscreteModel, wiring: Wiring | None, given: Requirements) -> Slacks:
    """`wiring` is that of the `UncertainModel` that the model was lowered from, if any."""
    if not (requirements := as_requirements(given)):
        raise ValueError("There are no requirements. Give an `Always` or a `Finally`.")
    is_discrete, (_, n_w, n_d, *_) = isinstance(model, DiscreteModel), model._traced.sizes
    judged = _Judged(getattr(model, "step" if is_discrete else "dynamics"), requirements, wiring)
    x0, time = model._traced.packing.unpack(model.x0), np.zeros((), int if is_discrete else float)
    with explaining_placeholders("requirements"):
        shapes = jax.eval_shape(
            partial(judged.slacks, args=model.args), time, x0, np.zeros(n_w), np.zeros(n_d)
        )
    owners = np.repeat(np.arange(len(requirements)), [shape.size for shape in shapes])
    shared: Any = {"n_w": n_w, "d": model.d, "args": model.args}
    if isinstance(model, DiscreteModel):
        new: Any = DiscreteModel(judged, x0, model.steps, **shared)
    else:
        own: Any = {name: getattr(model, name) for name in ("t0", "jump_ts", "stiff", "events")}
        new = Model(judged, x0, model.t1, **shared, **own)
    new = with_fields(new, _traced=with_fields(new._traced, moved=model._traced.moved))
    windows = np.array([_window(one, i, model) for i, one in enumerate(requirements)])
    return Slacks(
        new, windows[owners], owners, tuple(map(name_of, requirements, range(len(windows))))
    )
