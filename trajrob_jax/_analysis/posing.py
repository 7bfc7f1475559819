"""The arguments that the public questions share, checked, for a plain or an uncertain model."""

import dataclasses
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._base import checks
from .._base.names import Parts, dotted
from .._base.types import Scalar, Vector
from .._linearize.linearize import System, is_discrete, read_and_linearize, sizes_of
from .._ltv.ltv import LTV
from .._model.traced import Function, read_function
from .._question.block import Uncertainty
from .._question.problem import (
    Extent,
    Metric,
    Peak,
    Question,
    Terminal,
    Weighted,
    pose,
    require_prefixes,
    within_limits,
)
from .._question.sources import Disturbances
from .._search.methods import Method
from .._uncertain.model import UncertainModel
from .._uncertain.sets import Directory
from .._uncertain.stand_ins import is_array_like
from .account import Kind
from .task import Task


class Posed(NamedTuple):
    system: System
    question: Question
    kind: Kind
    limit: Function | Vector | None
    # `None` for a plain system.
    directory: Directory | None

    def task(
        self, method: Method, rtol: Scalar, ts: Vector | None = None, start: Vector | None = None
    ) -> Task:
        question, (model, ltv) = self.question, read_and_linearize(self.system, rtol)
        if question.disturbance is not None:
            given = Disturbances.of(question.disturbance, ltv._plant.sizes.d)
            question = dataclasses.replace(question, disturbance=given)
        return Task(model, ltv, question, method, rtol, self.kind, self.limit, ts, start)

    def require_no_noise(self, what: str) -> None:
        """For a question whose answer must hold for every run."""
        if self.question.noise is not None:
            name = "noise" if self.directory is None else self.directory.random[0]
            raise ValueError(
                f"{what} has no answer while `{name}` is random, since no size bounds that. Ask "
                "`covariance`, `worst_case` or `tube` for a root mean square, or `monte_carlo` for "
                "a probability. Or bound it, as an `Uncertain` or a `Disturbance`."
            )


def pose_any(
    system: System | UncertainModel,
    uncertainty: Uncertainty | None,
    *,
    metric: Metric | Peak,
    disturbance: Extent,
    initial: Extent,
    segments: int = 1,
    relinearize: bool = False,
    noise: ArrayLike | None = None,
) -> Posed:
    """Check the arguments that the questions share."""
    own = Terminal() if isinstance(metric, Peak) else metric
    if isinstance(system, UncertainModel):
        if uncertainty not in (None, (), []) or any(
            given is not None for given in (disturbance, initial, noise)
        ):
            raise TypeError(
                "An `UncertainModel` carries its own uncertainty, so leave out `uncertainty`, "
                "`disturbance`, `initial` and `noise`. Put a block, a `Disturbance`, an "
                "`Uncertain`, a `Noise` or a `Gaussian` in its `args` or its `x0`."
            )
        lowered = system._lowered()
        plain, blocks, directory = lowered.model, lowered.blocks, lowered.directory
        question = pose(*sizes_of(plain), blocks, metric=own, segments=segments)
        question = dataclasses.replace(
            question, disturbance=lowered.disturbance, initial=lowered.initial, noise=lowered.noise
        )
        within_limits(question, *sizes_of(plain))
    else:
        plain, directory, sizes = system, None, sizes_of(system)  # type: ignore[assignment]
        if uncertainty is None:
            raise TypeError(
                "`uncertainty` is missing: a block such as `NormBounded(0.2)`, a list of blocks, "
                "or `[]` for none. Only an `UncertainModel` carries its own."
            )
        if relinearize:
            raise TypeError("`relinearize` needs the parameters of an `UncertainModel`.")
        question = pose(
            *sizes,
            uncertainty,
            metric=own,
            disturbance=disturbance,
            initial=initial,
            segments=segments,
            noise=noise,
        )
    if not isinstance(metric, Peak):
        return Posed(plain, question, _kind(metric, len(question.terminal)), None, directory)
    require_prefixes(question, "A `Peak`")
    outputs = (("e", question.terminal.shape),) if directory is None else directory.names.outputs
    posed = Posed(plain, question, "peak", _as_limit(metric.limit, plain, outputs), directory)
    posed.require_no_noise("A `Peak`")
    return posed


def _kind(metric: Metric, outputs: int) -> Kind:
    if isinstance(metric, Weighted) and not checks.is_traced(metric):
        counted = np.count_nonzero(np.broadcast_to(metric.terminal, outputs))
        return "output" if counted == 1 and not np.any(np.asarray(metric.running)) else "norm"
    return "output" if isinstance(metric, Terminal) and outputs == 1 else "norm"


def _for_each_output(outputs: Parts, limit: Any) -> Vector:
    """From one for all, one for each entry, or a dict by name."""
    numpy: Any = jnp if checks.is_traced(limit) else np
    shapes, count = dict(outputs), sum(math.prod(shape) for _, shape in outputs)
    if isinstance(limit, Mapping):
        given = {
            dotted(path): x for path, x in jax.tree.leaves_with_path(dict(limit), is_array_like)
        }
    else:
        given, shapes = {"e": limit}, {"e": (count,)}
        shapes = {"e": outputs[0][1]} if len(outputs) == 1 else shapes
    if unknown := sorted(given.keys() - shapes.keys()):
        raise ValueError(f"`limit` names `{unknown[0]}`, but the outputs are {list(shapes)}.")
    parts = []
    for name, shape in shapes.items():
        value = checks.as_real("limit", given.get(name, np.inf))
        if value.shape not in ((), shape, (math.prod(shape),)):
            raise ValueError(
                f"The `limit` of `{name}` must be a scalar or have shape {shape}, got "
                f"{value.shape}."
            )
        parts.append(numpy.broadcast_to(numpy.ravel(value), math.prod(shape)))
    return checks.as_real("limit", numpy.concatenate(parts))


def _as_limit(limit: Any, system: System, outputs: Parts) -> Function | Vector | None:
    if limit is None:
        return None
    if isinstance(system, LTV) and system._output is None:
        raise ValueError("A `limit` is on the output itself, and this `LTV` has no nominal output.")
    if callable(limit):
        fn = jax.tree_util.Partial(_at_step, limit) if is_discrete(system) else limit
        return read_function("limit", fn, convert=partial(_for_each_output, outputs))
    values = _for_each_output(outputs, limit)
    checks.require("limit", values, lambda x: x > 0, "positive")
    if not checks.is_traced(values) and np.isinf(np.asarray(values)).all():
        raise ValueError("`limit` must limit at least one output.")
    return values


def _at_step(limit: Any, t: Scalar) -> Any:
    return limit(t.astype(int))
