"""What a linearisation found out about itself: where it fails, and where it may mislead.

In each record, zeros stand for nothing found. A file or a checkpoint that lacks one relies on that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt8

from .._base.checks import MAX_CHANNELS
from .._base.results import Cause, Status
from .._base.types import Flag, Index, Scalar
from .._numerics.dense import select
from .._program.source import blank_source

Source = UInt8[Array, " characters"]
# The times that `Kinks` has room for.
MOST_KINKS = 32


class Finding(NamedTuple):
    """A failure, with its one cause, its time and its line of the user's source."""

    status: Index
    cause: Index
    time: Scalar
    source: Source

    @classmethod
    def of(
        cls, status: ArrayLike, cause: ArrayLike, time: ArrayLike, source: ArrayLike
    ) -> "Finding":
        status, cause = jnp.asarray(status, jnp.int32), jnp.asarray(cause, jnp.int32)
        return cls(status, cause, jnp.asarray(time, float), jnp.asarray(source))

    @classmethod
    def none(cls) -> "Finding":
        return cls.of(Status.successful, Cause.unspecified, 0.0, blank_source())

    @classmethod
    def table(cls, rows: int) -> "Finding":
        return jax.tree.map(lambda x: jnp.stack([x] * rows), cls.none())

    @property
    def failed(self) -> Flag:
        return self.status != Status.successful

    def otherwise(self, other: "Finding") -> "Finding":
        return select(self.failed, self, other)


class Caveats(NamedTuple):
    """Why a bound that is right to first order may still mislead."""

    # A probe could not be run.
    unchecked: Flag
    # The entries of w that act only through the deviation.
    unexcited: Bool[Array, " channels"]
    # How many times the bound the model itself strayed, if that is too far; and by which line.
    excess: Scalar
    is_staircase: Flag
    source: Source

    @classmethod
    def none(cls) -> "Caveats":
        no = jnp.array(False)
        return cls(
            no, jnp.zeros(MAX_CHANNELS, bool), jnp.zeros(()), no, jnp.asarray(blank_source())
        )


class Fault(NamedTuple):
    """A `Status`, and what a user needs to know to act on it."""

    status: Index
    time: Scalar
    # An index into `LAYOUT`, or −1.
    matrix: Index
    source: Source
    # How far `about` is from solving the dynamics, as a share of their terms.
    defect: Scalar
    # Whether a signal jumps at a time that depends on the state.
    aligned: Flag
    cause: Index
    caveats: Caveats

    @classmethod
    def none(cls) -> "Fault":
        status, cause, _, source = Finding.none()
        return cls(
            status=status,
            time=jnp.full((), jnp.nan),
            matrix=jnp.full((), -1, int),
            source=source,
            defect=jnp.zeros(()),
            aligned=jnp.array(False),
            cause=cause,
            caveats=Caveats.none(),
        )

    @property
    def finding(self) -> Finding:
        return Finding(self.status, self.cause, self.time, self.source)

    def with_finding(self, finding: Finding) -> "Fault":
        """The fault that the finding describes, if it is a failure."""
        return select(finding.failed, self._replace(**finding._asdict()), self)


class Kinks(NamedTuple):
    """The times at which e has no derivative, though it has one before.

    A terminal weight there has no bound.
    """

    # NaN stands for every time, once there is no room for more.
    times: Float[Array, " kinks"]
    # What moves e there: 1 for w, 2 for δd, 3 or 4 for the initial state; 0 if unused.
    sources: Int[Array, " kinks"]

    @classmethod
    def none(cls) -> "Kinks":
        return cls(jnp.zeros(MOST_KINKS), jnp.zeros(MOST_KINKS, int))


class Fragility(NamedTuple):
    """Where the nominal sits on a switch, its linearisation holds only while these stay exact."""

    initial: Bool[Array, " x"]
    disturbance: Flag
    kinks: Kinks
    # What to tell the user, for each of the three above.
    findings: Finding

    @classmethod
    def none(cls, states: int) -> "Fragility":
        return cls(jnp.zeros(states, bool), jnp.array(False), Kinks.none(), Finding.table(3))
