"""What `certify` returns, and how it is made from a proof."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base import checks
from .._base.names import Parts, by_name
from .._base.results import RESULTS, Status, as_result, first_status, statuses_of
from .._base.types import Flag, Matrix, Vector
from .._certificate.blame import Culprits, sentence_on
from .._certificate.march import Proof
from .._certificate.record import NEAR, Ranges
from .._ltv.findings import Fault
from .._numerics.dense import select
from .ends import require_on_horizon, require_whole_steps
from .solution import Solution, batch_summary, explain, rounded_up

# A bound that is this many times the linear one is printed with what cost it most.
_FAR_ABOVE = 1.5


class Extras(NamedTuple):
    """A certificate from a release without `range` has zeros here."""

    is_known: Flag
    ranges: Ranges
    # The operation that cost most with its line, and the state, as two lines of text.
    blame: Array


class Certificate(eqx.Module):
    """A bound on the nonlinear model.

    Attributes:
        bound: Holds for every Δ, disturbance and initial state in the sets, or is `inf`.
        linear: The bound for the linearised model, to compare with.
        result: `RESULTS.successful` if `bound` is finite.
    """

    bound: Float[Array, "..."]
    linear: Float[Array, "..."]
    result: RESULTS
    # A bound on |δe| for each of some equal cells of the horizon, and then at its end.
    _widths: Float[Array, "... cells+1 n_e"]
    _horizon: Float[Array, "... 2"]
    _fault: Fault
    _extras: Extras
    _discrete: bool = eqx.field(static=True)
    # Those of an `UncertainModel`.
    _outputs: Parts | None = eqx.field(static=True, default=None)

    def tube(self, ts: ArrayLike) -> Float[Array, "... times n_e"]:
        """Half-widths about the nominal e: |δe_j(ts[k])| ≤ `tube(ts)[k, j]`, at any times.

        At a jump it covers both sides. It is `inf` from where the proof ended.
        """
        return self._read(_read_tube, self._widths, ts)

    def range(
        self, ts: ArrayLike
    ) -> tuple[Float[Array, "... times n_e"], Float[Array, "... times n_e"]]:
        """`(low, high)`, between which e itself lies. They need not be symmetric about the nominal.

        At a jump they cover both sides. They are infinite from where the proof ended, and
        throughout for a certificate that was saved before there were ranges.
        """
        is_known, ranges, _ = self._extras
        radius = jnp.where(is_known[..., None, None], ranges.radius, jnp.inf)
        return self._read(read_range, ranges._replace(radius=radius), ts)

    def outputs(self, ts: ArrayLike) -> dict[str, Array]:
        """The `tube` of an `UncertainModel`, by the names of its outputs."""
        return by_name(self._outputs or (("e", self._widths.shape[-1:]),), self.tube(ts))

    def _read(self, reader: Any, cells: Any, ts: ArrayLike) -> Any:
        times = checks.as_finite("ts", ts)
        if self._horizon.ndim == 1:
            require_on_horizon(times, *self._horizon)
        if self._discrete:
            require_whole_steps(times)
        read: Any = partial(reader, ts=times, discrete=self._discrete)
        for _ in self._horizon.shape[:-1]:
            read = jax.vmap(read)
        return read(cells, self._horizon)

    def __repr__(self) -> str:
        if checks.is_traced(self) or not hasattr(self.bound, "__array__"):
            return "Certificate(traced)"
        bound, statuses = np.asarray(self.bound), statuses_of(self.result)
        if bound.ndim:
            title = f"Certificate of shape {bound.shape} (for the nonlinear model)"
            return batch_summary(title, bound, statuses, self._fault)
        lines = [
            f"bound   {rounded_up(float(bound))} (nonlinear model)",
            f"linear  {rounded_up(float(self.linear))} (linearised model)",
            f"result  {Status(int(statuses)).name}",
            *explain(statuses, self._fault),
        ]
        if bound > _FAR_ABOVE * float(self.linear):
            lines += sentence_on(self._extras.blame)
        return "\n  ".join(["Certificate", *lines])


def _places(
    count: int, horizon: Vector, ts: Array, discrete: bool
) -> tuple[Array, list[Array], Array]:
    """Each time in units of cells; its cell, or on an edge both; and whether it is inside."""
    share = (ts - horizon[0]) / (horizon[1] - horizon[0])
    sides = [jnp.round(share * count)]
    if not discrete:
        sides = [jnp.floor((share + side * 2 * NEAR) * count) for side in (-1, 1)]
    cells = [jnp.clip(side, 0, count).astype(int) for side in sides]
    return share * count, cells, (jnp.abs(share - 0.5) <= 0.5 + NEAR)[..., None]


@partial(jax.jit, static_argnames="discrete")
def _read_tube(widths: Matrix, horizon: Vector, ts: Array, discrete: bool) -> Array:
    _, cells, is_inside = _places(len(widths) - 1, horizon, ts, discrete)
    return jnp.where(is_inside, jnp.stack([widths[k] for k in cells]).max(0), jnp.inf)


@partial(jax.jit, static_argnames="discrete")
def read_range(ranges: Ranges, horizon: Vector, ts: Array, discrete: bool) -> tuple[Array, Array]:
    (start, end, radius), count = ranges, len(ranges.radius) - 1
    place, cells, is_inside = _places(count, horizon, ts, discrete)
    lines = jnp.stack([start[k] + (place - k)[..., None] * (end[k] - start[k]) for k in cells])
    radii = jnp.where(is_inside, jnp.stack([radius[k] for k in cells]), jnp.inf)
    return (lines - radii).min(0), (lines + radii).max(0)


def fault_of_proof(proof: Proof) -> Fault:
    time = jnp.where(proof.status == Status.successful, jnp.nan, proof.reached)
    return Fault.none()._replace(status=proof.status, time=time)


@eqx.filter_jit
def as_certificate(
    proof: Proof,
    linear: Solution,
    horizon: tuple[Array, Array],
    culprits: Culprits,
    discrete: bool,
    outputs: Parts | None,
) -> Certificate:
    """A tube that escapes where the linearised problem has no bound is `infeasible`."""
    hopeless = (proof.status == Status.tube_escaped) & (linear.result == RESULTS.infeasible)
    status = first_status((hopeless, Status.infeasible), default=proof.status)
    # The caveats of the linearisation say nothing of a certificate.
    own, told = fault_of_proof(proof._replace(status=status)), linear._details.fault
    fault = select(
        told.finding.failed & (told.status == status), told._replace(caveats=own.caveats), own
    )
    extras = Extras(jnp.array(True), proof.ranges, culprits.named(proof.blame))
    return Certificate(
        proof.bound,
        linear.bound,
        as_result(status),
        proof.widths,
        jnp.stack(horizon),
        fault,
        extras,
        discrete,
        outputs,
    )
