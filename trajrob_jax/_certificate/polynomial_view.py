"""What one step of the polynomial set shows of the outputs, and adds to the metric.

At each of its Bernstein points in time, e is a polynomial in ε plus something bounded, and so is
its distance δe from the reference. The bounds at those points are again the Bernstein coefficients
of bounds that hold throughout the step.

The metric is bounded in two parts. That of the polynomial is a quadratic form in the monomials,
whose matrix is summed along the way. All the rest is added to it by the triangle inequality.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.types import Flag, Matrix, Scalar, Vector
from .._enclosure.basis import Basis
from .._enclosure.curves import interpolant
from .._enclosure.interval import times
from .._enclosure.polynomials import Polynomials, Reach
from .._numerics.dense import select
from .extremes import highest
from .flowpipe import Pieces, at_an_end, spread
from .march import Carrier, Step
from .picard import Round
from .record import View, to_bernstein


class MetricSums(NamedTuple):
    gram: Matrix
    # The square of the metric, for all but the polynomial.
    loose: Scalar
    # If the clocks differ at t1, the two above lack the terminal part.
    saw_the_end: Flag

    @classmethod
    def zero(cls, monomials: int) -> "MetricSums":
        return cls(jnp.zeros((monomials, monomials)), jnp.zeros(()), jnp.array(False))


class Viewer(NamedTuple):
    carrier: Carrier
    basis: Basis
    is_ball: bool
    reach: Reach
    last: Round
    step: Step

    @property
    def _has_clocks(self) -> bool:
        return self.basis.states > self.carrier.model.sizes.x

    def _clocks(self) -> tuple[Vector, Vector]:
        """The earliest and the latest time of any run, at the two ends of the step."""
        ends, last = jnp.stack([self.step.start, self.step.end]), self.last
        if not self._has_clocks:
            return ends, ends
        final = at_an_end(last.integral[-1], True) * ~last.trial.pace.ends_together
        lags = jnp.stack([at_an_end(last.integral[-1], False), final])
        middle, radius = lags[:, 0], spread(lags, self.reach)
        return ends + (middle - radius), ends + (middle + radius)

    def _nominal(self, earliest: Vector, latest: Vector) -> tuple[Array, Vector]:
        """The reference at each run's own time, as a dense array; and its error."""
        reference, model, step = self.carrier.reference, self.carrier.model, self.step
        assert reference is not None
        order, constant = self.basis.time_order, np.eye(self.basis.size)[0]
        terms, error = reference.during(model, step)
        dense = terms[:order].T[..., None] * constant
        error += jnp.abs(terms[order:]).sum(0)
        if not self._has_clocks:
            return dense, error
        # Where the clocks differ, or the step passes over a knot, by the mean value theorem.
        signal, near = reference.output, 4 * model.span.margin
        start, end = jnp.minimum(earliest[0], step.middle), jnp.maximum(latest[1], step.middle)
        bounds = interpolant(signal).over(jnp.full(len(error), start), jnp.full(len(error), end))
        since = self.last.trial.path[-1] + np.eye(order, 1, -1) * constant * step.width / 2
        line = bounds.of(1).mid[:, None, None] * since
        line += signal(step.middle)[:, None, None] * np.eye(order, 1) * constant
        departure = bounds.of(1).rad * jnp.maximum(end - step.middle, step.middle - start)
        departure += bounds.steps + reference.errors.max(0)
        is_apart = ((earliest != latest) | (earliest != jnp.stack([step.start, step.end]))).any()
        is_apart |= signal.locate(step.start + near) < signal.locate(step.end - near)
        return select(is_apart, (line, departure), (dense, error))

    def _loose(self, e: Pieces) -> Matrix:
        """At each Bernstein point, the size of all but the dense part of e."""
        last, n = self.last, self.basis.states
        loose = e._replace(new=last.as_needed(e.new)).loose(self.reach)
        # The state strays from the path by the gap, and by what has grown since the start.
        shares = np.linspace(0, 1, self.basis.time_order)[:, None]
        strayed = jnp.where(self.step.is_instant, 0.0, last.gap + shares * (last.needed - last.gap))
        return loose + strayed @ jnp.abs(last.slopes(e.new[:, :n])).T

    def view(self, sums: MetricSums) -> tuple[View, MetricSums]:
        basis, step, n, order = self.basis, self.step, self.basis.states, self.basis.time_order
        e, (earliest, latest) = Pieces.of(basis, self.last.found.forms.e), self._clocks()
        nominal, error = 0.0, 0 * e.error
        if self.carrier.reference is not None:
            nominal, error = self._nominal(earliest, latest)  # type: ignore[assignment]
        # Of e and of δe, by Bernstein point and by output.
        dense = jnp.stack([e.dense, e.dense - nominal])
        moving = jnp.einsum("kj,aejc->akec", to_bernstein(order)[:, 1:], dense[:, :, 1:])
        points = dense[:, None, :, 0] + moving
        loose = self._loose(e) + self.reach.along(points[..., -n:])
        loose += jnp.stack([0 * error, error])[:, None]
        signs = np.array([-1.0, 1.0])[:, None, None]
        signed = points[:, None, ..., :-n] * signs[..., None]
        bounds = (highest(signed, basis.exponents, self.is_ball) + loose[:, None]) * signs
        bounds = jnp.moveaxis(bounds.reshape(4, order, -1), 0, 1)

        change = jnp.tensordot(np.linalg.inv(to_bernstein(order)), bounds - bounds[0], 1)
        polynomials = jnp.concatenate([change[:1] + bounds[:1], change[1:], 0 * change[:1]])
        duration = step.width * (1 + self.last.trial.pace.size)
        if self.carrier.model.steps:
            duration = 1.0 * ~step.only_looks
        energy = times(duration, (jnp.maximum(-bounds[:, 2], bounds[:, 3]) ** 2).mean(0))
        limits = jnp.stack(Polynomials(basis, self.reach, 0).range(self.last.found.forms.e))
        if self.carrier.reference is not None:
            sums = self._summed(sums, dense[1, ..., :-n], loose[1], duration)
        return View(polynomials, limits, earliest, latest, energy), sums

    def _summed(
        self, sums: MetricSums, terms: Array, loose: Matrix, duration: Scalar
    ) -> MetricSums:
        """Gauss's rule is exact for the square of the polynomial."""
        question, step = self.carrier.question, self.step
        is_final = step.only_looks & (step.start == self.carrier.model.t1)
        weights = jnp.where(is_final, question.terminal, duration * question.running)
        nodes, shares = np.polynomial.legendre.leggauss(self.basis.time_order)
        values = jnp.einsum("kj,ejc->kec", np.vander(nodes, increasing=True), terms)
        values = times(jnp.sqrt(shares[:, None] / 2 * weights)[..., None], values)
        values = values.reshape(-1, terms.shape[-1])
        own = times(weights, (loose**2).mean(0)).sum()
        return MetricSums(sums.gram + values.T @ values, sums.loose + own, is_final)
