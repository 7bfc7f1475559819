"""A model that carries its own uncertainty."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._base import checks
from .._base.names import by_name, dotted, labels
from .._base.types import Scalar, Vector
from .._model.discrete import DiscreteModel
from .._model.events import Event, as_events
from .._model.leaves import Constant, Disturbance, Noise
from .._model.model import Model
from .._model.state import at_least_vector
from .._model.traced import Origin
from .._question.block import Block
from .._question.sources import Disturbances, Randomness, Ranges
from .census import take_census
from .sets import Directory, numbers, packings_of, uncertain_states
from .stand_ins import Arguments, is_source
from .wiring import Flow, Rest, Wiring, wired, with_fields

_numbers = eqx.filter_jit(numbers)


class Lowered(NamedTuple):
    """The same model and uncertainty, for those who think in w and v."""

    model: Model | DiscreteModel
    blocks: tuple[Block, ...]
    disturbance: Disturbances | None
    initial: Ranges | None
    noise: Randomness | None
    wiring: Wiring
    directory: Directory


class _Steps(NamedTuple):
    """A horizon in discrete time."""

    steps: int


class _Reading(eqx.Module):
    """What was found by tracing. It serves as long as only numbers change."""

    # The plain model, without the parts that the uncertain one holds itself.
    shell: Model | DiscreteModel
    wiring: Wiring = eqx.field(static=True)
    directory: Directory = eqx.field(static=True)
    origin: Origin = eqx.field(static=True)


class UncertainModel(eqx.Module):
    """A nonlinear system whose `args` and `x0` say what is uncertain.

    A leaf of `args` may be an `Uncertain`, a `Disturbance`, a `Quantizer`, a `Gaussian`, a
    `Noise`, or a block such as `NormBounded`, which the dynamics call once: `w = block(v)`. Its
    name is its path, joined by dots. The functions are traced here, so the model holds what they
    meant at this moment.

    Args:
        dynamics: `(t, x, args) -> the rate of x`, a vector field as diffrax takes it.
        x0: The initial state: any pytree, in which a leaf may be `Uncertain` or `Gaussian`. A list
            of scalars is one array.
        t1: The end of the horizon.
        args: Any pytree, an equinox module too. Its floats can be differentiated.
        outputs: `(t, x, args) -> any pytree`: what is to be bounded. By default it is x.
        t0: As for `Model`; so are `jump_ts`, `stiff` and `events`.
    """

    dynamics: Callable[..., Any]
    x0: PyTree
    t0: Scalar
    t1: Scalar
    args: PyTree
    outputs: Callable[..., Any] | None
    jump_ts: Vector | None
    events: tuple[Event, ...]
    stiff: bool = eqx.field(static=True)
    # `None` in continuous time.
    steps: int | None = eqx.field(static=True)
    _reading: _Reading = eqx.field(repr=False)

    def __init__(
        self,
        dynamics: Callable[..., Any],
        x0: PyTree,
        t1: ArrayLike,
        *,
        args: PyTree = None,
        outputs: Callable[..., Any] | None = None,
        t0: ArrayLike = 0.0,
        jump_ts: ArrayLike | None = None,
        stiff: bool = False,
        events: Sequence[Event] = (),
    ):
        if not callable(dynamics) or not (outputs is None or callable(outputs)):
            name, got = ("outputs", outputs) if callable(dynamics) else ("dynamics", dynamics)
            raise TypeError(
                f"`{name}` must be a function of (t, x, args), got {type(got).__name__}."
            )
        parts = checks.floats_as_arrays((dynamics, x0, args, outputs, as_events(events)))
        self.dynamics, self.x0, self.args, self.outputs, self.events = parts
        self.t0, self.t1 = (
            checks.as_scalar("t0", t0),
            checks.as_scalar("t1", t1[0] if isinstance(t1, _Steps) else t1),
        )
        self.jump_ts = None if jump_ts is None else checks.as_real("jump_ts", jump_ts)
        self.stiff, self.steps = bool(stiff), t1[0] if isinstance(t1, _Steps) else None
        self._reading = _read(self)

    @classmethod
    def discrete(
        cls,
        step: Callable[..., Any],
        x0: PyTree,
        steps: int,
        *,
        args: PyTree = None,
        outputs: Callable[..., Any] | None = None,
    ) -> "UncertainModel":
        """The same for `step(k, x, args) -> the next x`. Time is as in a `DiscreteModel`."""
        horizon: Any = _Steps(checks.as_count("steps", steps))
        return cls(step, x0, horizon, args=args, outputs=outputs)

    @property
    def output_names(self) -> list[str]:
        """One for each entry of e, in the order of the arrays of results."""
        return labels(self._reading.directory.names.outputs)

    def by_name(self, e: Array) -> dict[str, Array]:
        """An array whose last axis is e, cut into the outputs."""
        return by_name(self._reading.directory.names.outputs, e)

    def _lowered(self) -> Lowered:
        """It is traced again only if more than its numbers was changed."""
        model = checks.floats_as_arrays(self)
        reading = model._reading if model._reading.origin == _origin(model) else _read(model)
        wiring, directory = reading.wiring, reading.directory
        leaves = wiring.layout.tree.flatten_up_to(model.args)
        blocks = tuple(leaves[slot.leaf] for slot in wiring.blocks)
        x0, disturbance, initial, noise = _numbers_of(model, wiring, directory)
        parts = _parts(model, wiring) | {"x0": x0}
        if not model.steps:
            parts |= {"t0": model.t0, "t1": model.t1}
            parts |= {} if model.jump_ts is None else {"jump_ts": at_least_vector(model.jump_ts)}
        plain = with_fields(reading.shell, **parts)
        return Lowered(plain, blocks, disturbance, initial, noise, wiring, directory)


def _origin(model: UncertainModel) -> Origin:
    return Origin((model.dynamics, model.x0, model.args, model.outputs, model.events))


def _numbers_of(model: UncertainModel, wiring: Wiring, directory: Directory) -> Any:
    def sized(leaf: Any) -> Any:
        """A peak that varies in time is a factor inside the model, on a peak of 1."""
        if isinstance(leaf, Disturbance) and callable(leaf.peak):
            return with_fields(leaf, peak=np.ones(()))
        return leaf if is_source(leaf) and not isinstance(leaf, Block) else None

    leaves = [*map(sized, wiring.layout.tree.flatten_up_to(model.args))]
    return _numbers(
        wiring._replace(layout=wiring.layout._replace(tree=None)),
        directory,
        leaves,
        jax.tree.leaves(model.x0, is_source),
    )


def _parts(model: UncertainModel, wiring: Wiring) -> dict[str, Any]:
    """The functions and the `args` of the plain model."""
    flow = Flow(model.dynamics, model.outputs, wiring, bool(model.steps))
    parts = {"args": wiring.layout.plain(model.args), "d": Rest(wiring.n_d) if wiring.n_d else None}
    if model.steps:
        return parts | {"step": flow}
    events = tuple(wired(event, wiring, i) for i, event in enumerate(model.events))
    return parts | {"dynamics": flow, "events": events}


def _require_in_args(model: UncertainModel) -> None:
    for part in ("dynamics", "outputs", "events"):
        for path, leaf in jax.tree.leaves_with_path(getattr(model, part), is_source):
            if is_source(leaf):
                raise TypeError(
                    f"`{dotted(path, part)}` is closed over, and so cannot vary. Pass the module "
                    "as `args`, with `lambda t, x, module: module(t, x)` as the function."
                )


def _read(model: UncertainModel) -> _Reading:
    _require_in_args(model)
    layout, states = Arguments.of(model.args), jax.tree.leaves(model.x0, is_source)
    named = [*zip(layout.names, layout.tree.flatten_up_to(model.args), strict=True)]
    named += [(name, states[slot.leaf]) for name, slot in uncertain_states(model.x0, Constant)]
    for name, leaf in named:
        if isinstance(leaf, Constant | Disturbance | Noise):
            leaf._check(name)
    errors = []
    for packing in packings_of(model.x0):
        functions = model.dynamics, model.outputs, model.events
        try:
            census = take_census(*functions, model.args, layout, packing, bool(model.steps))
            break
        except (TypeError, ValueError, AttributeError) as error:
            errors.append(error)
    else:
        raise errors[0]
    wiring = Wiring.of(layout, packing, census, model.args)
    states_with_parameters = (
        "states, with one for each entry of an `Uncertain` or `Gaussian` in `args`"
    )
    checks.require_within(
        states_with_parameters,
        wiring.n_x,
        checks.MAX_STIFF_STATES if model.stiff else checks.MAX_STATES,
    )
    directory = Directory.of(wiring, model.x0, census.outputs)
    noise = _numbers_of(model, wiring, directory)[-1]  # It also checks the quantizers' steps.
    parts = _parts(model, wiring)
    given: Any = parts | {"x0": np.zeros(wiring.n_x), "n_w": wiring.n_w}
    if model.steps:
        plain: Any = DiscreteModel(**given, steps=model.steps)
    else:
        plain = Model(**given, t0=model.t0, t1=model.t1, jump_ts=model.jump_ts, stiff=model.stiff)
    moved = directory.entries + (noise.draws + noise.starts if noise else ())
    programs = with_fields(plain._traced, moved=moved)
    shell = with_fields(plain, _traced=programs, **dict.fromkeys([*parts, "x0", "t0", "t1"]))
    return _Reading(shell, wiring, directory, _origin(model))
