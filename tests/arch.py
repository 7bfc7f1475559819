"""Problems of the ARCH competition, from its nonlinear and its neural-network categories.

The equations, sets and requirements are those of the participants' model files (JuliaReach, CORA,
and verivital/ARCH-COMP2025). Each function returns a model and its requirements.
"""

import jax
import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr


def box(*ranges):
    """Each is a number, or the pair of its ends."""
    low, high = np.array([np.broadcast_to(x, 2) for x in ranges], float).T
    return tr.Uncertain((low + high) / 2, (high - low) / 2)


def within(values, low, high):
    return jnp.concatenate([jnp.atleast_1d(values - low), jnp.atleast_1d(high - values)])


def quadrotor_body(x, thrust, roll_torque, pitch_torque):
    _, _, _, u, v, w, _, _, _, p, q, r = x
    (sr, sp, sy), (cr, cp, cy) = jnp.sin(x[6:9]), jnp.cos(x[6:9])
    g, mass, side, top = 9.81, 1.4, 0.054, 0.104
    turn = (sr * q + cr * r) / cp
    rates = [
        cp * cy * u + (sr * sp * cy - cr * sy) * v + (cr * sp * cy + sr * sy) * w,
        cp * sy * u + (sr * sp * sy + cr * cy) * v + (cr * sp * sy - sr * cy) * w,
        sp * u - sr * cp * v - cr * cp * w,
        r * v - q * w - g * sp,
        p * w - r * u + g * cp * sr,
        q * u - p * v + g * cp * cr - g - thrust / mass,
        p + sp * turn,
        cr * q - sr * r,
        turn,
        ((side - top) * q * r + roll_torque) / side,
        ((top - side) * p * r + pitch_torque) / side,
        0.0,
    ]
    return jnp.array(rates)


def _hovering(t, x, p):
    return quadrotor_body(x, 3 * x[5] - 10 * (x[2] - 1), -x[6] - x[9], -x[7] - x[10])


def quad20(width):
    model = tr.UncertainModel(_hovering, box(*[(-width, width)] * 6, *[0] * 6), 5.0)
    return model, [
        tr.Always(lambda t, x, p: 1.4 - x[2]),
        tr.Always(lambda t, x, p: x[2] - 0.9, during=(1.0, 5.0)),
        tr.Finally(lambda t, x, p: within(x[2], 0.98, 1.02)),
    ]


def _oscillators(t, state, p):
    x, y = state[:2], state[2:]
    return jnp.concatenate([y, p["mu"] * (1 - x**2) * y + p["b"] * (x[::-1] - x) - x])


def cvdp(mu=1.0, b=1.0, start=(1.25, 1.55), t1=7.0, limit=2.75):
    x0, args = box(start, start, (2.35, 2.45), (2.35, 2.45)), {"mu": mu, "b": b, "limit": limit}
    model = tr.UncertainModel(_oscillators, x0, t1, args=args)
    return model, tr.Always(lambda t, x, p: p["limit"] - x[2:])


def _production(t, state, p):
    x, y, _ = state
    return jnp.array([-x * y / (1 + x), x * y / (1 + x) - p["a"] * y, p["a"] * y])


def prde20(start, a):
    """The true sum is the initial one, so an interval sum that holds 10 follows from soundness."""
    args = {"a": tr.Uncertain(np.mean(a), np.ptp(a) / 2)}
    model = tr.UncertainModel(_production, box(start, 0.01, 0.01), 100.0, args=args)
    return model, tr.Finally(lambda t, x, p: x)


def _enzymes(t, x, p):
    rates = [
        1.4 * x[2] - 0.9 * x[0], 2.5 * x[4] - 1.5 * x[1], 0.6 * x[6] - 0.8 * x[1] * x[2],
        2 - 1.3 * x[2] * x[3], 0.7 * x[0] - x[3] * x[4], 0.3 * x[0] - 3.1 * x[5],
        1.8 * x[5] - 1.5 * x[1] * x[6],
    ]  # fmt: skip
    return jnp.array(rates)


def lalo20(width):
    x0 = tr.Uncertain(np.array([1.2, 1.05, 1.5, 2.4, 1, 0.1, 0.45]), width)
    args = {"limit": 4.5 if width < 0.1 else 5.0}
    model = tr.UncertainModel(_enzymes, x0, 20.0, args=args, outputs=lambda t, x, p: x[3])
    return model, tr.Always(lambda t, x, p: p["limit"] - x[3])


_APPROACH = [[-28.8287, 0.1005, -1449.9754, 0.0046], [-0.087, -33.2562, 0.00462, -1451.5013]]
_ATTEMPT = [[-288.0288, 0.1312, -9614.9898, 0], [-0.1312, -288, 0, -9614.9883]]


def rendezvous(state, thrust):
    """In metres and minutes, from a target in geostationary orbit."""
    (x, y, vx, vy), mu, radius = state, 3.986e14 * 60**2, 42164e3
    n = np.sqrt(mu / radius**3)
    pull = mu * ((radius + x) ** 2 + y**2) ** -1.5
    ax = n**2 * x + 2 * n * vy + mu / radius**2 - pull * (radius + x)
    return jnp.array(
        [vx, vy, ax + thrust[0] / 500, n**2 * y - 2 * n * vx - pull * y + thrust[1] / 500]
    )


def _docking(t, x, p):
    """The last two states are 1 from the attempt on, and from the abort on."""
    gain = jnp.where(x[4] > 0.5, jnp.array(_ATTEMPT), jnp.array(_APPROACH)) * (x[5] < 0.5)
    return jnp.append(rendezvous(x[:4], gain @ x[:4]), np.zeros(2))


def spre22(speed=3.3, abort=(120.0, 150.0)):
    events = [
        tr.When(lambda t, x, p: x[0] + 100, lambda t, x, p: x.at[4].set(1.0), 1),
        tr.When(lambda t, x, p: t - p["abort"], lambda t, x, p: x.at[5].set(1.0), 1),
    ]
    x0, args = (
        box((-925, -875), (-425, -375), (0, 5), (0, 5), 0, 0),
        {"abort": tr.Uncertain(np.mean(abort), np.ptp(abort) / 2), "speed": speed},
    )

    def attempt(t, x, p):
        side = -x[0] * np.tan(np.radians(20))
        slacks = jnp.append(within(x[1], -side, side), p["speed"] ** 2 - x[2] ** 2 - x[3] ** 2)
        return jnp.where((x[4] > 0.5) & (x[5] < 0.5), slacks, 1.0)

    def abort(t, x, p):
        return jnp.where(x[5] > 0.5, jnp.abs(x[:2]).max() - 1, 1.0)

    model = tr.UncertainModel(_docking, x0, 200.0, args=args, events=events)
    return model, [tr.Always(attempt), tr.Always(abort)]


def network(layers, x, hidden=jax.nn.relu, last=lambda y: y):
    for i, (weights, bias) in enumerate(layers):
        x = (hidden if i < len(layers) - 1 else last)(weights @ x + bias)
    return x


def sampled(rate, control, period, x0, t1, layers, **args):
    """The input is held in the last states."""
    n = len(x0.nominal)
    count = jax.eval_shape(control, layers, x0.nominal).size
    x0 = tr.Uncertain(jnp.pad(x0.nominal, (0, count)), jnp.pad(x0.plus_minus, (0, count)))
    hold = tr.Every(period, lambda t, x, p: jnp.append(x[:n], control(p["layers"], x[:n])))

    def dynamics(t, x, p):
        return jnp.append(jnp.asarray(rate(x[:n], x[n:], p)), np.zeros(count))

    return tr.UncertainModel(dynamics, x0, t1, args={"layers": layers, **args}, events=[hold])


def acc(layers):
    def rate(x, u, p):
        lead, own = -4 - 2 * x[2] - 1e-4 * x[1] ** 2, 2 * u[0] - 2 * x[5] - 1e-4 * x[4] ** 2
        return [x[1], x[2], lead, x[4], x[5], own]

    def control(layers, x):
        return network(layers, jnp.array([30, 1.4, x[4], x[0] - x[3], x[1] - x[4]]))

    x0 = box((90, 110), (32, 32.2), 0, (10, 11), (30, 30.2), 0)
    return sampled(rate, control, 0.1, x0, 5.0, layers), tr.Always(
        lambda t, x, p: x[0] - x[3] - 10 - 1.4 * x[4]
    )


def _tora(x, u, p):
    return [x[1], 0.1 * jnp.sin(x[2]) - x[0], x[3], u[0]]


def tora_remain(layers):
    x0 = box((0.6, 0.7), (-0.7, -0.6), (-0.4, -0.3), (0.5, 0.6))
    model = sampled(
        _tora, lambda layers, x: network(layers, x, last=jax.nn.relu) - 10, 1.0, x0, 20.0, layers
    )
    return model, tr.Always(lambda t, x, p: within(x[:4], -2, 2))


def tora_reach(layers, hidden, last):
    x0 = box((-0.77, -0.75), (-0.45, -0.43), (0.51, 0.54), (-0.3, -0.28))
    model = sampled(
        _tora, lambda layers, x: 11 * network(layers, x, hidden, last), 0.5, x0, 5.0, layers
    )
    return model, tr.Finally(
        lambda t, x, p: within(x[:2], np.array([-0.1, -0.9]), np.array([0.2, -0.6]))
    )


def unicycle(layers):
    def rate(x, u, p):
        return [x[3] * jnp.cos(x[2]), x[3] * jnp.sin(x[2]), u[1], u[0] + p["push"]]

    x0, goal = (
        box((9.5, 9.55), (-4.5, -4.45), (2.1, 2.11), (1.5, 1.51)),
        np.array([0.6, 0.2, 0.06, 0.3]),
    )
    control = lambda layers, x: network(layers, x, last=jax.nn.relu) - 20  # noqa: E731
    model = sampled(rate, control, 0.2, x0, 10.0, layers, push=tr.Uncertain(0.0, 1e-4))
    return model, tr.Finally(lambda t, x, p: within(x[:4], -goal, goal))


def pendulum(layers):
    def rate(x, u, p):
        return [x[1], 2 * jnp.sin(x[0]) + 8 * u[0]]

    model = sampled(rate, network, 0.05, box((1, 1.175), (0, 0.2)), 1.0, layers)
    return model, tr.Always(lambda t, x, p: within(x[0], 0, 1), during=(0.5, 1.0))


def double_pendulum(layers, period, limits):
    def rate(x, u, p):
        s, c = jnp.sin(x[0] - x[1]), jnp.cos(x[0] - x[1])
        first = 4 * u[0] + 2 * jnp.sin(x[0]) - s * x[3] ** 2 / 2
        second = (s * x[2] ** 2 + 8 * u[1] + 2 * jnp.sin(x[1]) - c * first) / (1 - c**2 / 2)
        return [x[2], x[3], first - c * second / 2, second]

    model = sampled(rate, network, period, box(*[(1, 1.3)] * 4), 20 * period, layers)
    return model, tr.Always(lambda t, x, p: within(x[:4], *limits))


def _by_sigmoids(layers, x):
    return network(layers, x, jax.nn.sigmoid)


def attitude(layers):
    def rate(x, u, p):
        (a, b, c), spin = x[:3], x[3:]
        turns = (spin @ spin * x[:3].sum() + x[:3] + jnp.cross(spin, x[:3])) / 2
        return [(u[0] + b * c) / 4, (u[1] - 3 * a * c) / 2, u[2] + 2 * a * b, *turns]

    low, high = np.array([[-0.2, -0.5, 0, -0.7, 0.7, -0.4], [0, -0.4, 0.2, -0.6, 0.8, -0.2]])
    x0 = box(*((x, x + 0.01) for x in (-0.45, -0.55, 0.65, -0.75, 0.85, -0.65)))
    model = sampled(rate, _by_sigmoids, 0.1, x0, 3.0, layers)
    return model, tr.Always(lambda t, x, p: (-within(x[:6], low, high)).max())


def quad(layers):
    x0 = box(*[(-0.4, 0.4)] * 6, *[0] * 6)
    model = sampled(lambda x, u, p: quadrotor_body(x, *u), _by_sigmoids, 0.1, x0, 5.0, layers)
    return model, tr.Finally(lambda t, x, p: within(x[2], 0.94, 1.06))
