"""Each rule of both arithmetics against sampled points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import interpolate, linalg, ndimage, special

import trajrob_jax as tr
from trajrob_jax._certificate import flowpipe, remainder
from trajrob_jax._enclosure.basis import basis_for
from trajrob_jax._enclosure.interpreter import enclose
from trajrob_jax._enclosure.polynomials import Reach
from trajrob_jax._program.code import STATE, TIME
from trajrob_jax._program.trace import trace

KNOTS = np.array([-2.0, -1.1, -0.3, 0.2, 0.9, 2.0])
SAMPLES = np.random.default_rng(0).normal(size=(6, 2))
GRID = np.random.default_rng(3).normal(size=(6, 6))
MATRIX = np.random.default_rng(1).normal(size=(3, 3))


def table(kind):
    return lambda u: tr.interpolate(KNOTS, SAMPLES, kind)(u[0])


def network(u):
    return eqx.nn.MLP(3, 2, 5, 2, jax.nn.softplus, jax.nn.relu, key=jax.random.key(0))(u)


def definite(u):
    return 2 * np.eye(2) + jnp.outer(u[:2], u[:2])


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
    "kinks by where": lambda u: jnp.append(jax.nn.leaky_relu(u), jax.nn.elu(u[0] * u[1])),
    "tables of JAX": lambda u: jnp.array(
        [
            jnp.interp(u[0], KNOTS, SAMPLES[:, 0]),
            ndimage.map_coordinates(GRID, [2 + u[0], 2 + u[2]], 1, "nearest"),
        ]
    ),
    "regular grid": lambda u: interpolate.RegularGridInterpolator((KNOTS, KNOTS), GRID)(
        u[None, :2]
    ),
    "factors": lambda u: linalg.cho_solve(linalg.cho_factor(definite(u)), u[1:]),
    "triangular": lambda u: lax.linalg.triangular_solve(
        definite(u) + MATRIX[:2, :2] / 2, u[None, :2], lower=True, transpose_a=True
    ),
    "derivative of a solve": jax.grad(lambda u: u[1:] @ jnp.linalg.solve(definite(u), u[:2])),
    "batch of solves": lambda u: jax.vmap(jnp.linalg.solve)(
        jnp.stack([definite(u), definite(-u).T]), jnp.stack([u[:2], u[1:]])
    ),
    "choices": lambda u: jnp.append(
        u.at[1].multiply(u[2]), jnp.array([jnp.copysign(u[0], u[1]), (u**2)[jnp.argmax(u)]])
    ),
    "scan": running,
    "network": network,
}
BOXES, POINTS = 150, 60
# The others take as long to compile, and share their parts with these.
ALWAYS = ("arithmetic", "atan2", "kinks", "where", "steps", "linear table", "narrow")
# A release of JAX may write a function with new primitives.
QUICK = ("rates", "scan")
NAMES = [
    pytest.param(
        x, marks=pytest.mark.quick if x in QUICK else () if x in ALWAYS else pytest.mark.long
    )
    for x in RULES
]


def traced(name):
    def fn(t, x, w):
        return jnp.ravel(RULES[name](jnp.array([x[0] + t / 2, x[1], x[0] * x[1] / 2 + w[0]])))

    inputs = [(TIME, ()), (STATE, (2,)), (STATE, (1,))]
    return fn, trace(name, lambda _, *given: [fn(*given)], [], inputs)


def assert_covers(check):
    """`check` gives whether there is a bound, the value, the departure, and the bound on that."""
    rng = np.random.default_rng(2)
    radii = 10 ** rng.uniform(-2.5, -0.2, (BOXES, 1)) * rng.uniform(0, 1, (BOXES, 4))
    shares = np.clip(rng.uniform(-1.5, 1.5, (BOXES, POINTS, 7)), -1, 1)
    boxes = rng.uniform(-1.5, 1.5, (BOXES, 5)), radii, shares
    found = jax.jit(lambda boxes: lax.map(lambda box: check(*box), boxes))(boxes)
    finite, value, departure, bound = map(np.asarray, found)
    assert finite.mean(0).min() > 0.2
    with np.errstate(all="ignore"):
        excess = np.where(np.isnan(value), np.inf, (departure - bound) / (1 + np.abs(value)))
        used = np.nan_to_num(np.where(finite[:, None], departure / (bound + 1e-10), 0))
    assert np.where(finite[:, None], excess, 0).max() <= 1e-11
    # It is not idle either: somewhere a good part of the bound is reached.
    assert used.max() > 0.3


@pytest.mark.parametrize("name", NAMES)
def test_sampled_points_are_near_the_polynomial(name):
    (fn, program), basis = traced(name), basis_for(2, 2, True)

    def check(middle, radii, shares):
        reach = Reach(radii[1:3] / 8, jnp.diag(radii[1:3] / 8))
        path = jnp.zeros((2, basis.time_order, basis.size)).at[:, 0, -2:].set(np.eye(2))
        path = path.at[:, 0, 1:3].set(jnp.diag(radii[1:3]))
        path = path.at[:, :2, 0].set(jnp.stack([middle[1:3], radii[0] * middle[3:]], 1))

        def work(ar, cases):
            x = ar.from_parts(basis.from_dense(path), jnp.zeros((2, 0)), jnp.zeros(2))
            w = flowpipe.as_inputs(ar, 0, radii[3:] / 8, 1)
            (found,) = enclose(program, ar, cases, ar.time(middle[0], radii[0], radii[0]), x, w)
            return found

        form = flowpipe.run(basis, reach, 1, work).forms
        pieces, (hint, radius) = (
            flowpipe.Pieces.of(basis, form),
            (form.rows[:, 0], form.radii[:, 0]),
        )
        bound = jnp.abs(pieces.new[:, 1:]).sum(1) + pieces.error

        def at(share):
            s, symbols, u, w = share[0], share[1:3], reach.box * share[3:5], share[5:6]
            columns = jnp.append((symbols**basis.exponents).prod(1), u)
            x, kept = (dense @ columns @ s ** np.arange(5) for dense in (path, pieces.dense))
            bends = jnp.stack([s**j * symbols[np.array(own)].prod() for j, own in basis.bends])
            kept += bends @ (pieces.bent @ u) + pieces.new[:, :1] @ w
            value = fn(middle[0] + radii[0] * s, x, radii[3:] / 8 * w)
            return (
                value,
                jnp.fmax(jnp.abs(value - kept), jnp.abs(value - hint) - radius + bound),
                bound,
            )

        return jnp.isfinite(bound + pieces.dense.sum((1, 2))), *jax.vmap(at)(shares)

    assert_covers(check)


@pytest.mark.parametrize("name", NAMES)
def test_sampled_points_are_near_the_linearisation(name):
    fn, program = traced(name)

    def check(middle, radii, shares):
        (t, x, rate), half, none = (middle[0], middle[1:3], middle[3:]), radii[0], jnp.zeros(2)
        passage = remainder.Passage(t, half, half, x, half * rate, none)
        region = remainder.Region(radii[1:3], lambda rows: jnp.abs(rows) @ radii[1:3])

        def work(ar, cases, state):
            w = ar.variable(ar.form(np.zeros(1)), np.eye(1, 4, 2))
            (found,) = enclose(program, ar, cases, ar.time(t, half, half), state, w)
            return [ar.form(none), found]

        enclosed = remainder.over_all_cases(passage, region, radii[3:], 0, work)
        found = enclosed.remainder

        def at(share):
            s, z = half * share[0], jnp.append(radii[1:] * share[1:4], 1.0)
            nominal = x + rate * s, jnp.zeros(1)
            value = fn(t + s, nominal[0] + z[:2], z[2:3])
            rest = value - sum(jax.jvp(lambda *z: fn(t + s, *z), nominal, (z[:2], z[2:3])))
            bound = found.gains[2:] @ jnp.abs(found.rows @ z)
            others = jnp.abs(rest) - jnp.minimum(found.total[2:] @ jnp.abs(z), enclosed.rest[2:])
            return value, jnp.maximum(jnp.abs(rest - found.shift[2:] @ z), others + bound), bound

        return jnp.isfinite(found.total[2:]).all(1), *jax.vmap(at)(shares)

    assert_covers(check)
