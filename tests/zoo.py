"""Many plants behind one program, so that the tests of all of them compile it once."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr


class Zoo:
    """Each plant is `(t, x, w, d, p) -> (xdot, v, e)`, with two states and scalars for the rest."""

    def __init__(self, **plants):
        self.plants = plants

    def dynamics(self, t, x, w, d, args):
        def branch(plant):
            xdot, v, e = plant(t, x, w[0], d[0], args[1])
            xdot = jnp.atleast_1d(jnp.array(xdot, float))
            return jnp.pad(xdot, (0, 2 - len(xdot))), jnp.array(v, float), jnp.array(e, float)

        return jax.lax.switch(
            args[0], [lambda p=plant: branch(p) for plant in self.plants.values()]
        )

    def __call__(self, name, t1=2.0, p=(), x0=()):
        if not hasattr(self, "_model"):  # Tracing them all takes a while too.
            args = np.array(0), np.zeros(4)
            self._model = tr.Model(self.dynamics, [0, 0], 1.0, n_w=1, d=_no_input, args=args)
        changes = (
            _filled(x0, 2),
            jnp.asarray(t1, float),
            (jnp.array([*self.plants].index(name)), _filled(p, 4)),
        )
        return eqx.tree_at(lambda m: (m.x0, m.t1, m.args), self._model, changes)


def _no_input(t):
    return jnp.zeros(1)


def _filled(values, length):
    values = jnp.atleast_1d(jnp.asarray(values, float))
    return jnp.pad(values, (0, length - len(values)))
