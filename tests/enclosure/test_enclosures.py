"""Each rule of the enclosure against sampled points: the value, and the departure from linear."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import trajrob_jax as tr
from trajrob_jax._enclosure import forms
from trajrob_jax._enclosure.forms import Form, Level, Region
from trajrob_jax._enclosure.interpreter import enclose
from trajrob_jax._enclosure.interval import Interval
from trajrob_jax._program.code import STATE, TIME
from trajrob_jax._program.trace import trace

KNOTS = np.array([-2.0, -1.1, -0.3, 0.2, 0.9, 2.0])
SAMPLES = np.random.default_rng(0).normal(size=(6, 2))
MATRIX = np.random.default_rng(1).normal(size=(3, 3))


def table(kind):
    return lambda u: tr.interpolate(KNOTS, SAMPLES, kind)(u[0])


def network(u):
    return eqx.nn.MLP(3, 2, 5, 2, jax.nn.softplus, jax.nn.relu, key=jax.random.key(0))(u)


def running(u):
    return lax.scan(lambda c, x: (jnp.sin(c) * x + 0.3, c * x), 1.0, u)[1]


# Each is a function of three numbers that mix the time, two states and an input.
RULES = {
    "arithmetic": lambda u: u[0] * u[1] - u[2] / (3 + u[0]) + u.prod() + 2 / u[1],
    "powers": lambda u: jnp.array(
        [u[0] ** 2, u[1] ** 3, u[2] ** -2, u[0] ** 2.5, 2 ** u[1], u[0] ** u[2]]
    ),
    "trigonometric": lambda u: jnp.array([jnp.sin(3 * u[0]), jnp.cos(4 * u[1]), jnp.tan(u[2])]),
    "inverse": lambda u: jnp.array(
        [jnp.arcsin(u[0] / 2), jnp.arccos(u[1] / 2), jnp.arctan(3 * u[2])]
    ),
    "hyperbolic": lambda u: jnp.array([jnp.sinh(u[0]), jnp.cosh(u[1]), jnp.tanh(3 * u[2])]),
    "areas": lambda u: jnp.array(
        [jnp.arcsinh(3 * u[0]), jnp.arccosh(u[1] + 2), jnp.arctanh(u[2] / 2)]
    ),
    "exponential": lambda u: jnp.array(
        [jnp.exp(u[0]), jnp.expm1(u[1]), jnp.exp2(u[2]), jnp.log(u[0]), jnp.log1p(u[1])]
    ),
    "roots": lambda u: jnp.array([jnp.sqrt(u[0]), lax.rsqrt(u[1]), jnp.cbrt(u[2])]),
    "sigmoids": lambda u: jnp.array(
        [
            jax.nn.sigmoid(4 * u[0]),
            special.erf(2 * u[1]),
            special.erfc(u[2]),
            special.erfinv(u[0] / 2),
        ]
    ),
    "atan2": lambda u: jnp.array(
        [jnp.arctan2(u[0], u[1]), jnp.arctan2(jnp.sin(2 * u[2]), jnp.cos(2 * u[2]))]
    ),
    "norms": lambda u: jnp.append(jnp.linalg.norm(u[:2]) * u, jnp.sqrt(u @ u + 1e-3)),
    "kinks": lambda u: jnp.array(
        [jnp.abs(u[0]) * u[0], jnp.maximum(u[0] ** 2, u[1]), jnp.clip(2 * u[2], -0.5, 1)]
    ),
    "extremes": lambda u: jnp.array([u.max(), jnp.sin(u.min()), jnp.clip(u[0], 0, jnp.inf)]),
    "where": lambda u: jnp.where(
        (u[0] > 0) & ~(u[1] <= u[2]) | (u[2] > 1), jnp.sin(u[1]), u[0] * u[2]
    ),
    "steps": lambda u: jnp.array(
        [jnp.floor(u[0]) * u[1], jnp.sign(u[1]), u[2] % 0.9, jnp.round(u[0])]
    ),
    "cond": lambda u: lax.switch((u[0] + 1).astype(int), [jnp.sin, jnp.square, jnp.negative], u[1]),
    "products": lambda u: jnp.outer(u, u) @ (MATRIX @ u) @ MATRIX,
    "solve": lambda u: jnp.linalg.solve(jnp.array([[0.1, 3 + u[0]], [4 + u[1], u[2]]]), u[:2]),
    "indexing": lambda u: jnp.cumsum(jnp.roll(u**2, 1).at[1].add(u[0])[jnp.array([2, 0, 1])][::-1]),
    "cubic table": table("cubic"),
    "linear table": table("linear"),
    "held table": table("hold"),
    "table of many": lambda u: tr.interpolate(KNOTS, SAMPLES[:, 0])(2 * u),
    "chosen entry": lambda u: jnp.asarray(KNOTS)[(2 + u[:2]).astype(int)] + u[2] ** 2,
    "narrow": lambda u: jnp.array([jnp.exp(-((30 * u[0]) ** 2)), jnp.tanh(50 * u[1]) * u[2]]),
    "rates": lambda u: jax.jvp(lambda x: jnp.arccos(jnp.tanh(x)) + jnp.log2(3 + x), (u,), (u,))[1],
    "polynomials": lambda u: jnp.array(
        [jnp.polyval(KNOTS, u[0]), jnp.polyval(u, u[1]), jnp.sinc(u[1] + 2), special.ndtr(u[2])]
    ),
    "scan": running,
    "network": network,
}
BOXES, POINTS = 200, 100


# A release of JAX may write a function with new primitives.
_QUICK = dict.fromkeys(
    ("rates", "exponential", "cubic table", "polynomials", "scan"), pytest.mark.quick
)


@pytest.mark.parametrize("name", [pytest.param(x, marks=_QUICK.get(x, ())) for x in RULES])
def test_sampled_points_lie_inside(name):
    def fn(t, x, w):
        return jnp.ravel(RULES[name](jnp.array([x[0] + t / 2, x[1], x[0] * x[1] / 2 + w[0]])))

    program = trace(
        name, lambda _, *given: [fn(*given)], [], [(TIME, ()), (STATE, (2,)), (STATE, (1,))]
    )

    def check(middle, radii, shares):
        (t, x, rate), region = (
            (middle[0], middle[1:3], middle[3:]),
            Region(radii[0], radii[1:3], radii[3:]),
        )
        time = Interval(jnp.stack([t, t, 1.0]), jnp.stack([0.0, region.half, 0.0]))
        state = Interval(
            jnp.vstack([x, x, rate, np.eye(3, 2)]),
            jnp.zeros((6, 2)).at[1].set(region.states + region.half * jnp.abs(rate)),
        )
        push = Interval(jnp.eye(6, 1, -5), jnp.zeros((6, 1)))
        given = Form(time, Level.timed), Form(state, Level.affine), Form(push, Level.affine, True)
        (form,) = enclose(program, region, *given)
        gains, (low, high) = forms.remainder(region, form), forms.whole_range(region, form)

        def excess(share):
            s, z = region.half * share[0], radii[1:] * share[1:]
            at = x + rate * s, jnp.zeros(1)
            value = fn(t + s, at[0] + z[:2], z[2:])
            departure = value - sum(jax.jvp(lambda *z: fn(t + s, *z), at, (z[:2], z[2:])))
            bound = jnp.append(jnp.abs(z), 1.0) @ gains
            outside = jnp.maximum(
                jnp.maximum(low - value, value - high), jnp.abs(departure) - bound
            )
            return jnp.where(jnp.isnan(value), jnp.inf, outside / (1 + jnp.abs(value))), jnp.abs(
                departure
            ) / bound

        return jnp.isfinite(gains.sum(0) + low + high), *jax.vmap(excess)(shares)

    rng = np.random.default_rng(2)
    radii = 10 ** rng.uniform(-2.5, -0.2, (BOXES, 1)) * rng.uniform(0, 1, (BOXES, 4))
    shares = np.clip(rng.uniform(-1.5, 1.5, (BOXES, POINTS, 4)), -1, 1)
    boxes = rng.uniform(-1.5, 1.5, (BOXES, 5)), radii, shares
    finite, excess, used = jax.jit(lambda boxes: lax.map(lambda box: check(*box), boxes))(boxes)
    assert finite.mean(0).min() > 0.2
    assert np.where(finite[:, None], excess, 0).max() <= 1e-11
    # It is not idle either: somewhere a good part of the bound is reached.
    assert np.nan_to_num(np.where(finite[:, None], used, 0), posinf=0).max() > 0.3
