"""Many plants behind one program, so that the tests of all of them compile it once."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr


class Zoo:
    """Each plant is `(t, x, w, d, p) -> (xdot, v, e)`, with two states and scalars for the rest."""

    states = 2

    def __init__(self, **plants):
        self.plants = plants

    def dynamics(self, t, x, w, d, args):
        def branch(plant):
            xdot, v, e = plant(t, x, w[0], d[0], args[1])
            return _filled(xdot, self.states), jnp.array(v, float), jnp.array(e, float)

        return jax.lax.switch(args[0], [lambda p=plant: branch(p) for plant in self.rates()])

    def rates(self):
        return self.plants.values()

    def build(self, args):
        return tr.Model(self.dynamics, np.zeros(self.states), 1.0, n_w=1, d=_no_input, args=args)

    def member(self, name, p, x0):
        if not hasattr(self, "_model"):  # Tracing them all takes a while too.
            self._model = self.build((np.array(0), np.zeros(4)))
        changes = _filled(x0, self.states), (jnp.array([*self.plants].index(name)), _filled(p, 4))
        return eqx.tree_at(lambda m: (m.x0, m.args), self._model, changes)

    def __call__(self, name, t1=2.0, p=(), x0=()):
        return eqx.tree_at(lambda m: m.t1, self.member(name, p, x0), jnp.asarray(t1, float))


class WideZoo(Zoo):
    states = 4


class DiscreteZoo(Zoo):
    """Each plant returns the next state, and takes six steps."""

    def build(self, args):
        return tr.DiscreteModel(self.dynamics, np.zeros(2), 6, n_w=1, d=_no_input, args=args)

    def __call__(self, name, p=(), x0=()):
        return self.member(name, p, x0)


class Hybrid(NamedTuple):
    """A plant with events. The guard and the updates are functions of `(t, x, p)`."""

    rate: Any
    # Of a `When` whose guard falls.
    guard: Any = lambda t, x, p: 1.0
    impact: Any = lambda t, x, p: x
    # Of an `Every`.
    sample: Any = lambda t, x, p: x
    period: float = 10.0
    offset: float = 0.0


class HybridZoo(WideZoo):
    def rates(self):
        return [plant.rate for plant in self.plants.values()]

    def build(self, args):
        def part(name, shape):
            def call(t, x, args):
                own = [getattr(plant, name) for plant in self.plants.values()]
                return jax.lax.switch(args[0], [lambda f=f: shape(f(t, x, args[1])) for f in own])

            return call

        state = lambda x: _filled(x, self.states)  # noqa: E731
        guard = part("guard", lambda value: jnp.asarray(value, float))
        events = [tr.When(guard, part("impact", state), -1), tr.Every(1.0, part("sample", state))]
        return tr.Model(
            self.dynamics, np.zeros(4), 1.0, n_w=1, d=_no_input, args=args, events=events
        )

    def __call__(self, name, t1=2.0, p=(), x0=()):
        timing = tuple(jnp.asarray(x, float) for x in self.plants[name][-2:])
        model = super().__call__(name, t1, p, x0)
        return eqx.tree_at(lambda m: (m.events[1].period, m.events[1].offset), model, timing)


def _no_input(t):
    return jnp.zeros(1)


def _filled(values, length):
    values = jnp.atleast_1d(jnp.array(values, float))
    return jnp.pad(values, (0, length - len(values)))
