"""How far the output of one trajectory lies from that of the nominal.

About a corner of the parameters, the deviation from the nominal is this offset plus δe. For one
output at one time, their sizes add. For a norm, the offset becomes the constant column of the
table's rows for e, as far as the table's polynomials can hold it, and the norm of the rest is
added.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from .._base.types import Matrix, Scalar, Vector
from .._compiler.kernel import differentiable
from .._ltv.ltv import LTV
from .._ltv.plant import Plant
from .._ltv.sizes import place
from .._model.traced import TracedModel
from .._numerics.piecewise import Piecewise, horner
from .._question.problem import Question, count_multipliers

# A jump within this share of the horizon of a time counts as being at that time.
_NEAR = 1e-8
# The error of a trajectory, as a share of its peak, beside that of the polynomials through it.
_DRIFT = 1e-9


class Offset(NamedTuple):
    own: Piecewise
    nominal: Piecewise
    # At t1 itself, where e may have just jumped.
    final: Vector
    error: Vector

    def __call__(self, t: Scalar) -> Vector:
        return self.own(t) - self.nominal(t)

    def size_at(self, t: Scalar, plant: Plant) -> Vector:
        """With its error, and on the worse side of a jump."""
        near = 0.0 if plant.discrete else _NEAR * jax.lax.stop_gradient(plant.t1 - plant.t0)
        sides = [self(t - near), self(t + near), jnp.where(t >= plant.t1 - near, self.final, 0.0)]
        return jnp.abs(jnp.stack(sides)).max(0) + self.error


@differentiable
def offset_between(
    model: TracedModel, ltv: LTV, nominal_model: TracedModel, nominal: LTV
) -> Offset:
    def final(model: TracedModel, ltv: LTV) -> Vector:
        assert ltv._state is not None
        x = jnp.where(ltv._plant.fault.finding.failed, model.x0, ltv._state(model.t1))
        return model.evaluate(model.t1, model.point(x))[0][2]

    def error(ltv: LTV) -> Vector:
        if ltv._nominal_errors is None or ltv._output is None:
            return jnp.zeros(model.sizes.e)
        return ltv._nominal_errors[1].max(0) + _DRIFT * jnp.abs(ltv._output.coefficients[:, 0]).max(
            0
        )

    assert ltv._output is not None and nominal._output is not None
    errors = jax.lax.stop_gradient(
        jnp.where((model.x0 == nominal_model.x0).all(), 0.0, error(ltv) + error(nominal))
    )
    return Offset(
        ltv._output, nominal._output, final(model, ltv) - final(nominal_model, nominal), errors
    )


def _legendre(order: int) -> np.ndarray:
    """Row j holds the powers of the Legendre polynomial of degree j."""
    return np.array(
        [np.pad(legendre.leg2poly(np.eye(order)[j]), (0, order - 1 - j)) for j in range(order)]
    )


def _root(square: Scalar) -> Scalar:
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


@differentiable
def shifted(plant: Plant, question: Question, offset: Offset) -> tuple[Plant, Scalar]:
    """The plant with the offset in its table, and what to add to its bound."""
    table, order = plant.table, plant.table.coefficients.shape[1]
    # On each cell between the knots of both trajectories, the offset is one polynomial.
    edges = jnp.minimum(jnp.sort(jnp.append(table.ts, offset.nominal.ts)), table.ts[-1])
    nodes, weights = legendre.leggauss(order)
    basis = _legendre(order)

    def on_cell(start: Scalar, end: Scalar) -> tuple[jax.Array, Vector, Matrix, Scalar]:
        ts, middle = start + (end - start) * (nodes + 1) / 2, (start + end) / 2
        k = table.locate(middle)
        own, nominal = (
            jax.vmap(x.on_interval, (None, 0))(x.locate(middle), ts) for x in offset[:2]
        )
        share = (end - start) / (table.ts[k + 1] - table.ts[k])
        return k, table.position(k, ts), own - nominal, share

    intervals, positions, values, shares = jax.vmap(on_cell)(edges[:-1], edges[1:])
    polynomials = positions[..., None] ** np.arange(order) @ basis.T * (np.arange(order) + 0.5)
    moments = jnp.einsum("c,n,cnj,cne->cje", shares, weights, polynomials, values)
    terms = basis.T @ jax.ops.segment_sum(moments, intervals, len(table.coefficients))
    rest = values - horner(terms[intervals].swapaxes(0, 1)[:, :, None], positions[..., None])
    widths = jnp.diff(jnp.minimum(edges, plant.t1))
    final = offset.final - terms[table.count - 1].sum(0)
    left_out = question.running @ jnp.einsum("c,n,cne->e", widths, weights / 2, rest**2)
    error = (question.running * (plant.t1 - plant.t0) + question.terminal) @ offset.error**2
    rows, column = place(plant.sizes, "Ce")[0], plant.sizes.x
    size = jax.lax.stop_gradient(jnp.abs(terms).sum(1).max(0))
    if not count_multipliers(question) and question.noise is None:  # The offset is then all.
        whole = question.running @ jnp.einsum("c,n,cne->e", widths, weights / 2, values**2)
        return plant, _root(whole + question.terminal @ offset.final**2) + _root(error)
    table = dataclasses.replace(
        table, coefficients=table.coefficients.at[:, :, rows, column].set(terms)
    )
    plant = dataclasses.replace(
        plant, table=table, magnitude=plant.magnitude.at[rows, column].set(size)
    )
    return plant, _root(left_out + question.terminal @ final**2) + _root(error)
