"""A model whose nominal may slide along its guards: dry friction at rest, a relay, anti-windup.

Where the flow on each side of a guard g = 0 pushes onto it, the state stays on the guard, and moves
with the mixture of the two that keeps it there (Filippov, 1988, section 4):

    ẋ = f + Σₖ αₖ·(fₖ − f),     with the αₖ for which ġₖ = 0 on each such surface k.

f is the near side, from which the nominal came, and fₖ has the far side of surface k. v and e are
mixed alike. This field is smooth, so its Jacobian is the table, and entering it is a crossing with
a singular J. A surface is left where its α reaches 0 or 1, so min(α, 1 − α) is its slack meanwhile.

With several surfaces that is the only mixture as long as their effects add. Otherwise the surface
is not entered, and `jumps` refuses the crossing. A far side that merely runs along the guard, as
that of a clamped integrator does, needs none of this.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.checks import is_traced
from .._base.results import Cause, Status
from .._base.types import Index, Matrix, Scalar, Vector
from .._compiler.kernel import is_eager
from .._ltv.ltv import LTV
from .._model.traced import TracedModel
from .._numerics.dense import diagonal, pick, select, solve_general
from .._program.run import Switches, count_modes
from .._program.survey import survey
from .._program.switches import FAR

# The most surfaces at once, and the most switches for which the modes are worth tripling.
MOST_SURFACES, _MOST_SWITCHES = 6, 512
# An α this near 0 or 1 is the rounding of a side that runs along the guard.
_ROUNDING = 1e-12
# The two sides must part by this many errors of the state over the horizon. Those of a kink do not.
_LEAST_PARTING = 100
# Effects add if they do to this share of themselves.
_ADDITIVE = 1e-9


class _Modes(NamedTuple):
    near: Vector
    far: Vector
    # k for the guard that defines surface k = 1, 2, …; −k for one that changes with it; else 0.
    surface: Vector


class _Mixture(NamedTuple):
    values: Vector
    shares: Vector
    # ġⱼ under each fₖ − f.
    parting: Matrix
    # The rate and the other outputs: f, then each fₖ − f, and last that with all sides changed.
    sides: Matrix


class SlidingModel(TracedModel):
    """Its modes are the three parts of `_Modes`, each as long as those of a `TracedModel`."""

    @property
    def n_modes(self) -> int:
        return 3 * self.sides.stop

    @property
    def sources(self) -> Array:
        return jnp.tile(self.plain.sources, (3, 1))

    @property
    def plain(self) -> TracedModel:
        return _as(TracedModel, self)

    @property
    def _numbers(self) -> np.ndarray:
        return 1.0 + np.arange(min(self.sizes.x, count_modes(self.flow), MOST_SURFACES))

    def _split(self, modes: Vector) -> _Modes:
        near, far, surface = modes.reshape(3, -1)
        return _Modes(near, jnp.nan_to_num(far), jnp.nan_to_num(surface))  # NaN at the start.

    def slides(self, modes: Vector) -> Array:
        return jnp.pad(self._split(modes).surface != 0, (0, 2 * self.sides.stop))

    def released(self, modes: Vector) -> Vector:
        return jnp.pad(self.near_side(modes), (0, 2 * self.sides.stop))

    def _mixture(self, t: Scalar, point: Vector, modes: _Modes) -> _Mixture:
        plain, n, numbers = self.plain, self.sizes.x, self._numbers
        leaders = modes.surface == numbers[:, None]
        members = jnp.abs(modes.surface) == numbers[:, None]
        flipped = jnp.concatenate(
            [np.zeros((1, len(modes.near)), bool), members, members.any(0)[None]]
        )

        def slacks(t: Scalar, point: Vector) -> Vector:
            return jnp.where(leaders, plain.evaluate(t, point, modes.near)[1].slack, 0.0).sum(1)

        def side(changed: Array) -> tuple[Vector, Vector]:
            outputs = plain.evaluate(t, point, jnp.where(changed, modes.far, modes.near))[0]
            along = jnp.ones(()), plain.point(outputs[0])
            return jnp.concatenate(outputs[:3]), jax.jvp(slacks, (t, point), along)[1]

        values, speeds = lax.map(side, flipped)
        changes, parting = values[1:] - values[0], (speeds[1:-1] - speeds[0]).T
        shares = solve_general(parting + jnp.diag(~leaders.any(1) * 1.0), -speeds[0])
        mixed = values[0] + shares @ changes[:-1]
        return _Mixture(mixed, shares, parting, jnp.concatenate([values[:1], changes])[:, :n])

    def evaluate(
        self, t: Scalar, point: Vector, held: Vector | None = None, hysteresis: Vector | None = None
    ) -> tuple[list[Vector], Switches]:
        n = self.sides.stop
        if held is None:
            outputs, switches = self.plain.evaluate(t, point)
            return outputs, _whole(switches, jnp.zeros(n), jnp.zeros(n))
        near, far, surface = self._split(held)
        sliding = surface != 0
        own = None if hysteresis is None else jnp.where(sliding, jnp.inf, hysteresis[:n])
        outputs, switches = self.plain.evaluate(t, point, near, own)
        modes = _Modes(switches.modes, far, surface)
        values, shares = lax.cond(
            sliding.any(),
            lambda: self._mixture(t, point, modes)[:2],
            lambda: (jnp.concatenate(outputs[:3]), jnp.zeros(len(self._numbers))),
        )
        share = jnp.where(jnp.abs(surface)[:, None] == self._numbers, shares, 0.0).sum(1)
        margin = jnp.where(share < 0.5, share, 1 - share)
        switches = select(sliding, Switches(near, margin, jnp.ones(n)), switches).finite()
        if hysteresis is not None:
            leaves = sliding & (switches.slack < -hysteresis[:n])
            switches = switches._replace(
                modes=jnp.where(leaves & (share > 0.5), far, switches.modes)
            )
            far, surface = jnp.where(leaves, 0.0, far), jnp.where(leaves, 0.0, surface)
        parts = jnp.split(values, np.cumsum([self.sizes.x, self.sizes.v]))
        return [*parts, outputs[3]], _whole(switches, far, surface)

    def captured(
        self, t: Scalar, x: Vector, before: Vector, after: Vector, guard: Index, error: Vector
    ) -> tuple[Vector, Vector]:
        """The state and the modes on the surface of `guard`, if its far side pushes back."""
        old, new, numbers = self._split(before), self._split(after), self._numbers
        is_free = ~(new.surface == numbers[:, None]).any(1)
        k, leads = jnp.argmax(is_free), np.arange(len(old.near)) == guard
        changed = (new.near != old.near) & (old.surface == 0)
        trial = _Modes(
            jnp.where(changed, old.near, new.near),
            jnp.where(changed, new.near, new.far),
            jnp.where(changed, jnp.where(leads, 1.0, -1.0) * (k + 1), new.surface),
        )
        found = self._mixture(t, self.point(x), trial)
        slack, normal = self._slack(t, x, trial.near, guard)
        share, parting, change = (
            pick(found.shares, k),
            pick(diagonal(found.parting), k),
            pick(found.sides, k + 1),
        )
        singly = found.sides[1:-1]
        enters = (
            is_free.any()
            & (leads & changed & (old.near != 0) & (new.near != 0)).any()
            & (guard < count_modes(self.flow))
            & (jnp.minimum(share, 1 - share) > _ROUNDING)
            & (parting * self.span.length > _LEAST_PARTING * jnp.abs(normal) @ error)
            & (
                jnp.abs(found.sides[-1] - singly.sum(0)) <= _ADDITIVE * jnp.abs(found.sides).sum(0)
            ).all()
        )
        # A crossing may be found a gap late. Nothing would bring the state back afterwards.
        on_surface = x - slack / parting * change
        return select(enters, (on_surface, jnp.concatenate(trial)), (x, after))

    def _slack(self, t: Scalar, x: Vector, near: Vector, guard: Index) -> tuple[Scalar, Vector]:
        """That of one guard, and its gradient in x."""

        def twice(x: Vector) -> tuple[Scalar, Scalar]:
            slack = pick(self.plain.evaluate(t, self.point(x), near)[1].slack, guard)
            return slack, slack

        return jax.jacfwd(twice, has_aux=True)(x)[::-1]

    def armed(self, t: Scalar, before: Vector, after: Vector, modes: Vector) -> Vector:
        """A state at rest on a guard whose upper side pushes back takes that side, to stick."""
        plain = self.plain
        near = plain.armed(t, before, after, self.near_side(modes))
        tied = (near == 0) & (np.arange(len(near)) < count_modes(self.flow))
        upper, later = jnp.where(tied, 1.0, near), t + self.span.margin

        def slacks(t: Scalar, x: Vector) -> Vector:
            return plain.evaluate(t, self.point(x), upper)[1].slack

        rates = plain.rate(later, after, upper), plain.rate(later, after, near)
        under_upper, under_tie = (
            jax.jvp(slacks, (later, after), (jnp.ones(()), rate))[1] for rate in rates
        )
        sticks = tied & (under_upper < 0) & (under_upper < under_tie)
        return self.released(jnp.where(sticks, 1.0, near))


def _whole(switches: Switches, far: Vector, surface: Vector) -> Switches:
    """With the other two parts of the modes, which no guard decides."""
    rest = 2 * len(far)
    return Switches(
        jnp.concatenate([switches.modes, far, surface]),
        jnp.append(switches.slack, jnp.full(rest, FAR)),
        jnp.pad(switches.size, (0, rest)),
    )


def _as(kind: type[TracedModel], model: TracedModel) -> TracedModel:
    return kind(**{field.name: getattr(model, field.name) for field in dataclasses.fields(model)})


def along_its_guards(model: TracedModel, linearise: Callable[[TracedModel], LTV]) -> LTV:
    """The linearisation, as that of a `SlidingModel` if the nominal may need one.

    That takes twice as long to compile. So where the numbers are at hand, the model is first tried
    as it is.
    """
    if not (0 < count_modes(model.flow) <= _MOST_SWITCHES and survey(model.flow.code).may_jump):
        return linearise(model)
    frozen = lax.stop_gradient(model) if is_traced(model) else model
    if is_eager(frozen):
        trial = linearise(frozen)
        fault = trial._plant.fault
        if not (
            is_traced(fault)
            or int(fault.status) == Status.sliding
            or int(fault.cause) == Cause.rests_on_jump
        ):
            return trial if frozen is model else linearise(model)
    return linearise(_as(SlidingModel, model))
