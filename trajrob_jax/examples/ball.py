"""A ball that bounces, with an uncertain drag: `python -m trajrob_jax.examples.ball`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import trajrob_jax as tr

__all__ = ["model"]

_GRAVITY = 9.81  # m/s²


def _flight(t: Array, x: Array, w: Array, d: Array, args: Any) -> tuple[Array, Array, Array]:
    drag = -args["drag"] * x[1] * jnp.abs(x[1])
    return jnp.array([x[1], drag + w[0] - _GRAVITY]), drag, x[0]


def _height(t: Array, x: Array, args: Any) -> Array:
    return x[0]


def _bounce(t: Array, x: Array, args: Any) -> Array:
    return x.at[1].multiply(-args["restitution"])


def model(restitution: ArrayLike = 0.8, drag: ArrayLike = 0.02, t1: ArrayLike = 2.0) -> tr.Model:
    """Dropped from 1 m. v is the deceleration by drag, which acts as v + w, and e is the height."""
    args, impact = (
        {"restitution": restitution, "drag": drag},
        tr.When(_height, _bounce, direction=-1),
    )
    return tr.Model(_flight, [1.0, 0.0], t1, n_w=1, args=args, events=[impact])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(tr.worst_case(model(), tr.Sector(-0.3, 0.3), metric=tr.Terminal()))
    print("With 30% more drag:", tr.simulate(model(), 0.3))
    print(
        "Until it comes to rest:",
        tr.worst_case(model(t1=6.0), tr.Sector(-0.3, 0.3), metric=tr.Terminal()),
    )
