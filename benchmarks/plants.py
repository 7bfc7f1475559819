"""The plants that are timed, besides the arm itself."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr
from trajrob_jax.examples import arm, quadrotor

BETAS = (0.05, 0.8)
RTOL = 5e-3


def two_blocks(betas=BETAS):
    return [tr.NormBounded(betas[0]), tr.NormBounded(betas[1])]


def arm_samples(ltv):
    """The arm on a grid that is finer near the end, where its gain changes fast."""
    return samples(ltv, np.union1d(np.linspace(0, 5, 501), 5 - np.geomspace(1.1e-4, 0.11, 60)))


def samples(ltv, ts):
    matrices = ltv.matrices(ts)
    return {
        "ts": ts,
        **{name: np.asarray(matrices[name]) for name in ("A", "Bw", "Cv", "Ce", "vbar")},
    }


def arm_with_one_uncertain_torque(samples):
    """From a torque disturbance to the two angles, with v = d₂ + u₂."""
    return tr.LTV.from_samples(
        samples["ts"], A=samples["A"], Bd=samples["Bw"], Ce=np.eye(2, 4), Bw=samples["Bw"][..., 1:],
        Cv=samples["Cv"][:, 1:], Dvd=[[0, 1]], vbar=[0],
    )  # fmt: skip


def with_extra_feedback(t, x, w, d, args):
    """The arm, with a further torque that is a function of the tracking error."""
    (path, gain), extra = args
    return arm.dynamics(t, x, w, d + extra(path(t) - x), (path, gain))


def controllers():
    """A linear one with 8 parameters, and a neural one with 1,010."""
    key = jax.random.key(0)
    return {
        "8 parameters": eqx.nn.Linear(4, 2, use_bias=False, key=key),
        "1,010 parameters": eqx.nn.MLP(4, 2, 28, 2, jnp.tanh, key=key),
    }


def with_scaled_gain(model, factor):
    return eqx.tree_at(lambda m: m.args[1].coefficients, model, replace_fn=lambda c: factor * c)


def with_scaled_mass(model, factor):
    """The arm with every mass and inertia scaled, under the controller for the nominal ones."""

    def dynamics(t, x, w, d, args):
        rates, v, e = arm.dynamics(t, x, w, d, args)
        # The Coriolis torque scales with the inertia, so only the motor's share is divided.
        return rates.at[2:].set(arm.acceleration(x, (v + w) / factor)), v, e

    return tr.Model(dynamics, model.x0, model.t1, n_w=2, d=model.d, args=model.args)


def servo():
    """Three states: a mass under PD control, behind an actuator pole at −10,000."""

    def dynamics(t, x, w, d, args):
        command = 25 * (jnp.sin(t) - x[0]) - 8 * x[1]
        return jnp.array([x[1], x[2], 1e4 * (command + w[0] - x[2])]), command, x[0]

    return tr.Model(dynamics, np.zeros(3), 5.0, n_w=1, stiff=True)


def sampled(count):
    """A loop whose control is updated `count` times."""
    events = [tr.Every(10 / count, lambda t, x, _: x.at[1].set(jnp.sin(t) - 2 * x[0]))]
    return tr.Model(
        lambda t, x, w, d, _: ([x[1] + w[0], 0], x[1], x[0]), [0, 0], 10, n_w=1, events=events
    )


def stepped(count):
    def step(k, x, w, d, h):
        control = jnp.sin(k * h) - 2 * x
        return x + h * (control + w), control, x

    return tr.DiscreteModel(step, [0.0], count, n_w=1, args=10 / count)


def quadrotor_with(count):
    """Its own three parameters; and 27 more, in matrices of drag, of damping and of coupling."""
    model = quadrotor.model()
    if count == 3:
        return model

    def dynamics(t, x, p):
        rate, (drag, damping, coupling) = quadrotor.dynamics(t, x, p), p["aerodynamics"]
        return rate | {
            "velocity": rate["velocity"] - drag @ x["velocity"],
            "rates": rate["rates"] - damping @ x["rates"] - coupling @ x["velocity"],
        }

    args = model.args | {"aerodynamics": tr.Uncertain(np.zeros((3, 3, 3)), 0.05)}
    return tr.UncertainModel(dynamics, model.x0, model.t1, args=args, outputs=model.outputs)


def noisy_quadrotor():
    """Its three parameters are random, and white noise pushes it along each axis."""

    def dynamics(t, x, p):
        rate = quadrotor.dynamics(t, x, p)
        return rate | {"velocity": rate["velocity"] + p["wind"]}

    stds = {"mass": 0.03, "inertia": 0.05, "thrust": 0.02}
    model = quadrotor.model(**{name: tr.Gaussian(1.0, std) for name, std in stds.items()})
    args = model.args | {"wind": tr.Noise(3, density=0.01)}
    return tr.UncertainModel(dynamics, model.x0, model.t1, args=args, outputs=model.outputs)
