"""The covariance of the linearised deviation under noise, with each source's share of it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._base import checks
from .._base.names import Parts, by_name, labels
from .._base.results import RESULTS, Status, as_result, first_status, statuses_of
from .._base.types import Matrix, Vector
from .._compiler.kernel import compile_in_parallel, differentiable
from .._compiler.members import as_unit, with_derivative
from .._compiler.tracing import without_derivative
from .._family.lowering import lower
from .._family.structure import fault_of
from .._linearize.linearize import System, as_ltv, is_discrete, sizes_of
from .._ltv.findings import Fault
from .._ltv.plant import Plant
from .._ltv.sizes import place
from .._question.problem import Focus, Question, Terminal
from .._question.sources import Randomness
from .._response.lyapunov import Scatter, Steps, covariances, forcing
from .._response.replay import replayed
from .._uncertain.model import UncertainModel
from .account import as_html, as_lines
from .ends import require_on_horizon, require_whole_steps
from .posing import pose_any
from .solution import batch_facts, explain

# Of each step, for a covariance that is accurate to about 1e-5.
_TOLERANCE = 1e-6
# Each time takes a step of its own.
MAX_TIMES = 65_536
_WHITE = "A std of inf is white noise that goes straight through to that output."


class Covariance(eqx.Module):
    """The covariance of δe, for the linearised model.

    Attributes:
        matrix: `[len(ts), n_e, n_e]`. It is infinite where white noise goes straight through to an
            output, and everywhere unless the `result` is `successful`.
        result: Whether the model could be linearised, and the equation integrated.
    """

    matrix: Float[Array, "... times e e"]
    result: RESULTS
    _parts: Float[Array, "... times e sources"]
    _fault: Fault
    _sources: tuple[str, ...] = eqx.field(static=True, default=())
    _outputs: Parts = eqx.field(static=True, default=())
    # The sources of an `UncertainModel` that are bounded, and so stay at their nominal.
    _held: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def std(self) -> Float[Array, "... times e"]:
        """The standard deviation of each output, `[len(ts), n_e]`."""
        variances = jnp.diagonal(self.matrix, axis1=-2, axis2=-1)
        return jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1.0)), 0.0)

    @property
    def outputs(self) -> dict[str, Array]:
        """`std`, by the names of an `UncertainModel`'s outputs."""
        return by_name(self._outputs, self.std)

    @property
    def shares(self) -> dict[str, Float[Array, "... times e"]]:
        """Each source's share of each variance, which is ∂log(std)/∂log(its amplitude).

        The largest comes first, except inside `jit`. They are NaN where the std is 0 or `inf`. The
        sources of a plain system are `noise.0`, `noise.1` and so on, and `initial`.
        """
        std, total = lax.stop_gradient(self.std)[..., None], self._parts.sum(-1, keepdims=True)
        shares = jnp.where((std > 0) & jnp.isfinite(std), self._parts / total, jnp.nan)
        order: Any = range(len(self._sources))
        if not checks.is_traced(shares):
            order = np.argsort(-np.nansum(np.reshape(shares, (-1, len(order))), 0), kind="stable")
        found = {self._sources[i]: shares[..., i] for i in order}
        return without_derivative("shares", found, self.matrix)

    def _summary(self) -> tuple[str, list[tuple[str, str]], list[tuple[str, ...]], list[str]]:
        statuses, std = statuses_of(self.result), np.asarray(self.std)
        notes = explain(statuses, self._fault._replace(aligned=jnp.array(False)))
        title = "Covariance (for the linearised model)"
        if statuses.ndim:
            return title, batch_facts(np.full(0, np.inf), statuses), [], notes
        facts = [("result", Status(int(statuses)).name)]
        if statuses != Status.successful:
            return title, facts, [], notes
        shares, rows = self.shares, [("output", "largest std", "mostly from")]
        for j, name in enumerate(labels(self._outputs)):
            there = {source: float(x[std[:, j].argmax(), j]) for source, x in shares.items()}
            main = max(there, key=there.__getitem__)
            cause = "" if np.isnan(there[main]) else f"{main}, {there[main]:.1%}"
            rows.append((name, f"{std[:, j].max():.6g}", cause))
        notes += [_WHITE] if np.isinf(std).any() else []
        if self._held:
            notes.append(
                f"Held at their nominal, since they are not random: {', '.join(self._held)}."
            )
        return title, facts, [*rows], notes

    def __repr__(self) -> str:
        if checks.is_traced(self) or not hasattr(self.matrix, "__array__"):
            return "Covariance(traced)"
        title, facts, rows, notes = self._summary()
        return "\n  ".join([title, *as_lines([*facts]), *as_lines(rows), *notes])

    def _repr_html_(self) -> str | None:
        is_shown = not checks.is_traced(self) and hasattr(self.matrix, "__array__")
        return as_html(*self._summary()) if is_shown else None


def covariance(
    system: System | UncertainModel,
    ts: ArrayLike,
    *,
    noise: ArrayLike | None = None,
    initial: ArrayLike | None = None,
) -> Covariance:
    """The covariance of the linearised system's δe at the times `ts`, after any event there.

    Args:
        system: An `UncertainModel` with a `Noise` or a `Gaussian`, which takes no further
            arguments. Its other sources stay at their nominal. Or a `Model`, a `DiscreteModel` or
            an `LTV`, with w = 0.
        ts: Increasing times. In discrete time they are numbers of steps.
        noise: The density of white noise on each entry of d, or in discrete time its variance.
        initial: The covariance of δx(t0): a matrix, the vector of its diagonal, or a scalar.

    Returns:
        A `Covariance`. Its `std` and `matrix` have a derivative in everything continuous above.
    """
    is_named = isinstance(system, UncertainModel)
    posed = pose_any(
        system, (), metric=Terminal(), disturbance=None, initial=initial if is_named else None,
        noise=noise,
    )  # fmt: skip
    plain, sizes, directory = posed.system, sizes_of(posed.system)[0], posed.directory
    random = posed.question.noise or Randomness(jnp.zeros(0), ())
    start = None if initial is None else checks.as_semidefinite("initial", initial, sizes.x)
    if directory is None:
        sources = tuple(f"noise.{i}" for i in random.inputs) + ("initial",) * (start is not None)
        ownership = np.eye(len(sources), len(random.inputs))
        labelled = {"_outputs": (("e", (sizes.e,)),)}
    else:
        sources, ownership = directory.random, directory.random_ownership
        held = tuple(name for name in directory.names.sources if name not in sources)
        labelled = {"_outputs": directory.names.outputs, "_held": held}  # type: ignore[dict-item]
    if not sources:
        cure = "Put a `Noise` or a `Gaussian` in it" if is_named else "Give `noise` or `initial`"
        raise ValueError(f"Nothing in this system is random. {cure}.")
    times = checks.as_times("ts", ts, minimum=1)
    checks.require_within("times for a covariance", len(times), MAX_TIMES)
    entries = len(times) * sizes.e * (sizes.e + len(sources))
    checks.require_within("entries in the covariances at `ts`", entries, checks.MAX_TABLE_ENTRIES)
    require_on_horizon(times, plain.t0, plain.t1)
    if is_discrete(plain):
        require_whole_steps(times)
    question = dataclasses.replace(
        posed.question, disturbance=None, initial=start, noise=random, blocks=()
    )

    constants = ownership[:, len(random.variances) - len(random.starts) :]
    is_signal = ~constants.any(1)
    names = np.vstack([np.eye(len(sources))[is_signal], constants.T])

    def work(plain: System, question: Question, times: Vector) -> Covariance:
        return _covariance(as_ltv(plain)._plant, question, times, ownership[is_signal], names)

    found = compile_in_parallel(work, plain, question, times)
    return dataclasses.replace(found, _sources=sources, **labelled)  # type: ignore[arg-type]


def _fault(plant: Plant, question: Question, ts: Vector) -> Fault:
    """The plant's own, or the first that this noise meets at one of the times."""
    noise: Any = question.noise
    # White noise that feeds through makes only its own output infinite, so that is no fault here.
    silenced = plant.magnitude.at[place(plant.sizes, "Ded")].set(0.0)
    plant = dataclasses.replace(plant, magnitude=silenced)

    def at(t: Array) -> Fault:
        return fault_of(lower(plant, question, Focus(t, question.terminal)))

    fault = at(ts[jnp.argmax(jax.vmap(lambda t: at(t).finding.failed)(ts))])
    slack = 1e3 * plant.margin
    conditions = [noise.is_valid, (jnp.diff(ts) > 0).all(), ts[0] >= plant.t0 - slack]
    conditions += [ts[-1] <= plant.t1 + slack, (ts == jnp.round(ts)).all() | (not plant.discrete)]
    if question.initial is not None:
        conditions.append((jnp.diag(question.initial) >= 0).all())  # type: ignore[arg-type]
    status = first_status(
        (plant.fault.finding.failed, plant.fault.status),
        (~jnp.array(conditions).all(), Status.invalid_input),
        default=fault.status,
    )
    return fault._replace(status=status)


def _by_source(question: Question, ownership: Matrix, states: int) -> tuple[Randomness, Scatter]:
    """Each entry of a random constant has a column, and each other source a matrix."""
    noise: Any = question.noise
    sources = dataclasses.replace(noise, variances=ownership * noise.variances)
    Ps = jnp.zeros((len(ownership), states, states))
    Ps = Ps if question.initial is None else Ps.at[-1].set(question.initial)
    roots = jnp.diag(jnp.sqrt(noise.at_start(states)))
    return sources, Scatter(Ps, roots @ np.eye(states)[:, [*noise.starts]])


@differentiable
def _covariance(
    plant: Plant, question: Question, ts: Vector, ownership: Any, names: Any
) -> Covariance:
    """`question.initial` is a covariance here, which belongs to the last row of the `ownership`.

    `names` maps those rows, and then the entries of the random constants, to the named sources.
    """
    n, (still, asked, times) = plant.sizes.x, lax.stop_gradient((plant, question, ts))
    noise: Any = asked.noise

    def solve() -> tuple[Any, Fault]:
        fault, (sources, start) = _fault(still, asked, times), _by_source(asked, ownership, n)
        end = jnp.where(fault.finding.failed, still.t0, still.table.ts[-1])
        found = covariances(still, sources, start, times, end, jnp.array(_TOLERANCE))
        status = first_status(
            (fault.finding.failed, fault.status),
            (found.failed, Status.integration_failed),
            default=Status.successful,
        )
        return found, fault._replace(status=status)

    found, fault = as_unit(solve)
    is_sound = fault.status == Status.successful

    def again(given: tuple[Plant, Question, Vector, Steps]) -> Array:
        plant, question, ts, steps = given
        assert question.noise is not None
        start: Any = jnp.diag(question.noise.at_start(n))
        start += 0.0 if question.initial is None else question.initial
        return replayed(plant, question.noise, start, ts, steps)

    steps = found.steps._replace(used=found.steps.used * is_sound)
    matrices = with_derivative(again, found.matrices, (plant, question, ts, steps), is_sound)
    if not plant.discrete:
        outputs = place(plant.sizes, "Ce")[0]
        white = jax.vmap(lambda t: forcing(still, still.table(t)[outputs], noise))(times)
        matrices = jnp.where(white == 0, matrices, jnp.sign(white) * jnp.inf)
    matrices = jnp.where(is_sound, matrices, jnp.inf)
    return Covariance(matrices, as_result(fault.status), found.parts.swapaxes(1, 2) @ names, fault)
