"""All that a falsifier may vary, as one list of parameters, and the deviation that they reach."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.types import TINY, Matrix, Scalar, Vector
from .._ltv.interpolate import through_samples
from .._model.traced import TracedModel
from .._question.problem import Question
from .._question.sources import Box, Disturbances, Disturbed, Initial, Ranges, initial_shape
from .._riccati.signals import Signals
from .._simulation.deltas import Delta
from .._simulation.loop import Loop
from .._simulation.runs import steps_of
from .gridded import outputs_on_grid
from .members import members_of
from .searchable import Members, Setting, clip

_ABSENT = Members((), (), lambda params: params, lambda _: None, ())


class SearchSpace(NamedTuple):
    """The search for one question. `lq` is its linearised worst case, and `ts` the grid."""

    model: TracedModel
    question: Question
    lq: Signals
    ts: Vector
    implicit: bool
    # With (start, end) for each entry of e, the search is for the least value of e within them.
    windows: Matrix | None = None

    @property
    def fastest(self) -> Scalar:
        """The fastest pole that the grid can carry."""
        return 0.5 * (len(self.ts) - 1) / (self.ts[-1] - self.ts[0])

    def members(self) -> list[Members]:
        """One for each block, then for the disturbance and for the initial offset."""
        found, lq, w, v, discrete = [], self.lq, 0, 0, bool(self.model.steps)
        for block in self.question.blocks:
            n_v, n_w = block._layout[:2]
            signals = lq.w[:, w : w + n_w], lq.v[:, v : v + n_v]
            found.append(members_of(block, Setting(lq.ts, *signals, self.fastest, discrete)))
            w, v = w + n_w, v + n_v
        return [
            *found,
            _disturbances(self.question.disturbance, lq, discrete),
            _offsets(self.question.initial, lq),
        ]

    def project(self, params: list[PyTree]) -> list[PyTree]:
        return [one.project(p) for one, p in zip(self.members(), params, strict=True)]

    def build(self, params: list[PyTree]) -> tuple[list[Delta], Any, Any]:
        """The blocks of Δ, the disturbance and the offset of x0 that these parameters stand for."""
        *blocks, disturbance, offset = (
            m.build(p) for m, p in zip(self.members(), params, strict=True)
        )
        return blocks, disturbance, offset

    def outputs(self, blocks: list[Delta], disturbance: Any, offset: Vector | None) -> Matrix:
        """e at the end of each step of the grid; in discrete time, at every step."""
        if self.model.steps:
            return steps_of(
                Loop(self.model, tuple(b._in_discrete_time() for b in blocks), disturbance), offset
            )[-1]
        return outputs_on_grid(
            Loop(self.model, tuple(blocks), disturbance), offset, self.ts, self.implicit
        )

    def objective(self, params: list[PyTree], nominal: Matrix) -> Scalar:
        """The square of the metric on the grid, given the `nominal` outputs there.

        With `windows` it is a positive number that grows as the least output falls.
        """
        outputs = self.outputs(*self.build(params))
        if self.windows is not None:
            # A row is the end of a step, which counts if the step touches the window.
            ends = self.ts[-len(outputs) :, None]
            starts = ends if self.model.steps else self.ts[:-1, None]
            counts = (self.windows[:, 0] <= ends) & (starts <= self.windows[:, 1])
            lowest = jnp.where(counts, outputs, jnp.inf).min()
            return jnp.exp(-jnp.arcsinh(lowest / (jnp.abs(nominal).max() + 1e-100)))
        squares, widths = (outputs - nominal) ** 2, jnp.diff(self.ts)
        return (
            widths @ squares[: len(widths)] @ self.question.running
            + squares[-1] @ self.question.terminal
        )


build_member = eqx.filter_jit(SearchSpace.build)


def without_a_worst_case(model: TracedModel, ts: Any, v: Any, inputs: int) -> Signals:
    """For `SearchSpace.lq`: the nominal v at the knots `ts`, and ones for all that it would guess.

    `inputs` is the number of entries of δd that are disturbed.
    """
    n_x, n_w, *_ = model.sizes
    w, dx, dd = (np.ones((len(ts), size)) for size in (n_w, n_x, inputs))
    return Signals(*jax.device_put((ts, w, v, dx[:, :0], dx, dd)))


def _disturbances(extent: Disturbed, lq: Signals, discrete: bool) -> Members:
    """Straight lines between the knots, each entry within its peak and each group in its norm."""
    if extent is None:
        return _ABSENT
    given = Disturbances.of(extent, lq.dd.shape[1])
    covers, is_peak = given.covers, given.is_peak

    def root_mean_square(values: Matrix) -> Vector:
        """That of the group of each entry."""
        left, right = values[:-1], values[1:]
        squares = values**2 if discrete else (left**2 + left * right + right**2) / 3
        return jnp.sqrt(squares.sum(0) @ covers.T @ covers / len(left))

    def project(values: Matrix) -> Matrix:
        return jnp.where(is_peak, clip(values), values / jnp.maximum(root_mean_square(values), 1.0))

    levels = given.sizes @ covers / jnp.where(is_peak, 1.0, jnp.sqrt(lq.ts[-1] - lq.ts[0]))
    return Members(
        jnp.where(is_peak, jnp.sign(lq.dd), lq.dd / (root_mean_square(lq.dd) + TINY)),
        jnp.ones_like(lq.dd),
        project,
        lambda values: through_samples(lq.ts, levels * values, "linear"),
        joint_axes=0 if given.peaks else 2,
    )


def _offsets(initial: Initial, lq: Signals) -> Members:
    """The ζ of δx(t0) = L·ζ, in the unit cube or the unit ball."""
    if initial is None:
        return _ABSENT
    if isinstance(initial, Ranges):
        entries = np.eye(lq.dx.shape[1])[[*initial.entries]]
        start = jnp.sign(entries @ lq.dx[0])
        return Members(start, jnp.ones_like(start), clip, lambda z: initial.at(z) @ entries)
    shape, box = initial_shape(initial, lq.dx.shape[1]), isinstance(initial, Box)
    return Members(
        jnp.linalg.pinv(shape) @ lq.dx[0],
        jnp.ones(shape.shape[1]),
        clip if box else lambda z: z / jnp.maximum(jnp.linalg.norm(z), 1.0),
        lambda z: shape @ z,
        joint_axes=0 if box else 1,
    )
