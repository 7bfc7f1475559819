"""A bound that holds for the nonlinear model itself.

The linearised problem is solved first, but only to steer: the proof is that of `_certificate`, and
holds for any multipliers. With `splits`, each piece of the initial box is certified about its own
nominal, with that nominal's distance from the true one added. The largest then holds for the whole
box.
"""

import dataclasses
import itertools
from functools import partial
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base import checks
from .._base.names import Parts, by_name
from .._base.results import RESULTS, Status, as_result, first_status, statuses_of
from .._base.types import Matrix, Scalar, Vector
from .._certificate.march import CELLS, NEAR
from .._certificate.profile import profile_of
from .._certificate.prove import Linear, Proof, prove
from .._certificate.sets import Trajectory
from .._compiler.kernel import compile_in_parallel, is_eager, scan
from .._linearize.linearize import Nonlinear, linearize, sizes_of
from .._ltv.findings import Caveats, Fault
from .._ltv.ltv import LTV
from .._model.traced import TracedModel
from .._numerics.dense import select
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, Metric, Question, require_prefixes
from .._question.sources import Box, Ranges
from .._uncertain.model import UncertainModel
from .ends import require_on_horizon, require_whole_steps
from .posing import Posed, pose_any
from .solution import Solution, batch_summary, explain, rounded_up
from .solve import Problem, proven

# An enclosure keeps n² curvatures for each value of the program.
MAX_STATES = 48
# A piece takes about a second.
MAX_PIECES = 16384
# Of the linearised bound, as by default in `worst_case`.
_RTOL: Any = np.array(1e-3)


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
    _discrete: bool = eqx.field(static=True)
    # Those of an `UncertainModel`.
    _outputs: Parts | None = eqx.field(static=True, default=None)

    def tube(self, ts: ArrayLike) -> Float[Array, "... times n_e"]:
        """Half-widths about the nominal e: |δe_j(ts[k])| ≤ `tube(ts)[k, j]`, at any times.

        At a jump it covers both sides. It is `inf` from where the proof ended.
        """
        times = checks.as_finite("ts", ts)
        if self._horizon.ndim == 1:
            require_on_horizon(times, *self._horizon)
        if self._discrete:
            require_whole_steps(times)
        read: Any = partial(_read_tube, ts=times, discrete=self._discrete)
        for _ in self._horizon.shape[:-1]:
            read = jax.vmap(read)
        return read(self._widths, self._horizon)

    def outputs(self, ts: ArrayLike) -> dict[str, Array]:
        """The `tube` of an `UncertainModel`, by the names of its outputs."""
        return by_name(self._outputs or (("e", self._widths.shape[-1:]),), self.tube(ts))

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
        ]
        return "\n  ".join(["Certificate", *lines, *explain(statuses, self._fault)])


@partial(jax.jit, static_argnames="discrete")
def _read_tube(widths: Matrix, horizon: Vector, ts: Array, discrete: bool) -> Array:
    """The width of the cell that holds each time; on the edge between two, the larger."""
    cells, share = len(widths) - 1, (ts - horizon[0]) / (horizon[1] - horizon[0])
    sides = [jnp.round(share * cells)] * 2
    if not discrete:
        sides = [jnp.floor((share + side * 2 * NEAR) * cells) for side in (-1, 1)]
    found = jnp.maximum(*(widths[jnp.clip(side, 0, cells).astype(int)] for side in sides))
    return jnp.where((jnp.abs(share - 0.5) <= 0.5 + NEAR)[..., None], found, jnp.inf)


def certify(
    model: Nonlinear | UncertainModel,
    uncertainty: Uncertainty = (),
    *,
    metric: Metric = L2(),
    disturbance: Extent = None,
    initial: Extent = None,
    splits: int = 1,
) -> Certificate:
    """Bound how far the output e of the nonlinear model can stray from its nominal value.

    It runs under `jit`, `vmap` and `sweep`, and has no derivative.

    Args:
        model: An `UncertainModel` or a `Model`, which may have `Every` and `At` events, or a
            `DiscreteModel`.
        uncertainty: As for `worst_case`; so are `metric`, `disturbance` and `initial`.
        splits: Cut an initial `Box`, or the `Uncertain` values, into this many pieces along each
            axis that has a width. Each piece has its own nominal, so the bound is tighter and
            slower.

    Raises:
        ValueError: The model has an operation or an event that cannot be enclosed.
    """
    posed = pose_any(model, uncertainty, metric=metric, disturbance=disturbance, initial=initial)
    plain, question, splits = (
        require_certifiable(posed),
        posed.question,
        checks.as_count("splits", splits),
    )
    initial_set = question.initial
    if isinstance(initial_set, Box) and splits > 1:
        sizes = initial_set.half_widths
        initial_set = Ranges(sizes, None, tuple(range(len(sizes))))
    centres = None if splits == 1 else _centres(initial_set, splits)
    question = dataclasses.replace(question, initial=initial_set)
    found = compile_in_parallel(partial(_certify, splits), plain, question, centres)
    return dataclasses.replace(found, _outputs=posed.directory and posed.directory.names.outputs)


def require_certifiable(posed: Posed) -> Nonlinear:
    """The model, after the checks that only a certificate needs."""
    model, question = posed.system, posed.question
    if not isinstance(model, Nonlinear):
        raise TypeError(
            f"A certificate needs a `Model` or a `DiscreteModel`, got {type(model).__name__}."
        )
    if posed.kind == "peak":
        raise TypeError("A certificate takes no `Peak`. Its `tube` holds at every time.")
    posed.require_no_noise("A certificate")
    sizes, _ = sizes_of(model)
    require_prefixes(question, "A certificate")
    filter_states = sum(block._layout.filter_states for block in question.blocks)
    checks.require_within(
        "states for a certificate, with the filters'", sizes.x + filter_states, MAX_STATES
    )
    if model._read().guarded:
        raise ValueError(
            "A model with `When` events cannot be certified: the trajectories in a tube meet the "
            "guard at different times. Use `worst_case`, which aligns the events, and `falsify`; "
            "or end the horizon before the first of them."
        )
    return model


def _centres(initial: Any, splits: int) -> Matrix:
    """Those of the pieces, as shares of the half-widths."""
    if not isinstance(initial, Ranges):
        raise ValueError(
            "`splits` divides an initial `Box`, or `Uncertain` values, and `initial` is not one."
        )
    sizes = initial.half_widths
    wide = np.ones(len(sizes), bool) if checks.is_traced(sizes) else np.asarray(sizes) > 0
    checks.require_within("pieces for `splits`", splits ** int(wide.sum()), MAX_PIECES)
    along = (2 * np.arange(splits) + 1) / splits - 1
    return checks.as_real("centres", [*itertools.product(*(along if x else [0.0] for x in wide))])


def _certify(
    splits: int, model: Nonlinear, question: Question, centres: Matrix | None
) -> Certificate:
    model, question = without_gradient(model, question)
    ltv = linearize(model)
    if centres is None:
        return certify_along(model._read(), ltv, Problem(ltv._plant, question))
    ranges: Any = question.initial
    smaller = Ranges(ranges.half_widths / splits, None, ranges.entries)
    smaller = dataclasses.replace(question, initial=smaller)

    def piece(worst: Certificate, centre: Vector) -> tuple[Certificate, None]:
        x0 = model.x0.at[np.array(ranges.entries)].add(ranges.at(centre))
        moved = eqx.tree_at(lambda m: m.x0, model, x0)
        own = linearize(moved)
        # A delay remembers the input of the true nominal.
        plant = dataclasses.replace(own._plant, initial_v=ltv._plant.initial_v)
        found = certify_along(
            moved._read(), own, Problem(plant, smaller), reference=_trajectory(model.x0, ltv)
        )
        return _worse(worst, found), None

    traced_model = model._read()
    linear = proven(Problem(ltv._plant, question), _RTOL)[0].bound
    # A nominal that could not be followed proves nothing, whatever its pieces do.
    nothing = jnp.where(ltv.result == RESULTS.successful, 0.0, jnp.inf).astype(float)
    widths = jnp.full(((traced_model.steps or CELLS) + 1, traced_model.sizes.e), nothing)
    start = Certificate(
        nothing,
        linear,
        ltv.result,
        widths,
        _horizon(ltv),
        ltv._plant.fault._replace(caveats=Caveats.none()),
        bool(traced_model.steps),
    )
    return scan(piece, start, centres, not is_eager(model, question))[0]


@jax.jit
def _worse(worst: Certificate, found: Certificate) -> Certificate:
    """The larger bounds, with the first failure."""
    failed = worst.result != RESULTS.successful
    result, fault = select(failed, (worst.result, worst._fault), (found.result, found._fault))
    bound = jnp.where(failed, jnp.inf, jnp.maximum(worst.bound, found.bound))
    widths = jnp.maximum(worst._widths, found._widths)
    return dataclasses.replace(worst, bound=bound, result=result, _fault=fault, _widths=widths)


def without_gradient(*values: Any) -> Any:
    """The same values, which raise if they are differentiated."""
    traced, rest = eqx.partition(values, lambda leaf: isinstance(leaf, jax.core.Tracer))
    return eqx.combine(_unchanged(traced), rest) if jax.tree.leaves(traced) else values


@jax.custom_jvp
def _unchanged(arrays: Any) -> Any:
    return arrays


@_unchanged.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "A certificate has no derivative. Tune the linearised bound of `worst_case`, and certify "
        "the result; or apply `jax.lax.stop_gradient` to the arguments."
    )


@jax.jit
def _horizon(ltv: LTV) -> Vector:
    return jnp.stack([ltv.t0, ltv.t1])


def _trajectory(x0: Vector, ltv: LTV) -> Trajectory:
    state, output = ltv._state, ltv._output
    assert state is not None and output is not None
    exact: Any = tuple(np.zeros(signal.coefficients.shape[::2]) for signal in (state, output))
    return Trajectory(state, output, ltv._nominal_errors or exact, x0)


_hull = eqx.filter_jit(Ranges.hull)


def certify_along(
    model: TracedModel, ltv: LTV, problem: Problem, reference: Trajectory | None = None
) -> Certificate:
    """The certificate from the nominal of `ltv`, for the deviation from that of `reference`."""
    if isinstance(ranges := problem.question.initial, Ranges):
        problem = problem._replace(
            question=dataclasses.replace(problem.question, initial=_hull(ranges, model.sizes.x))
        )
    linear, family, setup, mixture = proven(problem, _RTOL)
    profile = profile_of(family, setup.scales, mixture)
    hints = Linear(linear.bound, linear._details.multipliers, setup.guess, profile)
    proof = prove(model, family, problem.posed(), hints, (_trajectory(model.x0, ltv), reference))
    status, fault = _verdict(proof, linear)
    return Certificate(
        proof.bound,
        linear.bound,
        as_result(status),
        proof.widths,
        _horizon(ltv),
        fault,
        bool(model.steps),
    )


@jax.jit
def _verdict(proof: Proof, linear: Solution) -> tuple[Scalar, Fault]:
    """The status. A tube that escapes where the linearised problem has no bound is `infeasible`."""
    hopeless = (proof.status == Status.tube_escaped) & (linear.result == RESULTS.infeasible)
    status = first_status((hopeless, Status.infeasible), default=proof.status)
    time = jnp.where(status == Status.successful, jnp.nan, proof.reached)
    # The caveats of the linearisation say nothing of a certificate.
    own, told = Fault.none()._replace(status=status, time=time), linear._details.fault
    return status, select(
        told.finding.failed & (told.status == status), told._replace(caveats=own.caveats), own
    )
