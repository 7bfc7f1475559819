"""Which of the two proofs a question gets, for its whole initial set or for a piece of it.

Polynomials need every input to be bounded at each instant. They are then the tighter for what the
initial set does, and ellipsoids may be for what the inputs do. Both are valid, so where both are
made, each part of the better one is kept. The linearised problem only steers the ellipsoids.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base import checks
from .._base.results import Cause, Status, first_status
from .._base.types import Flag, Index, Matrix, Vector
from .._certificate.ellipsoid_carrier import Nominal
from .._certificate.ellipsoid_proof import Linear, prove_by_ellipsoids
from .._certificate.inputs import has_bounded_inputs
from .._certificate.march import Proof, Reference
from .._certificate.polynomial_proof import Findings, Start, prove_by_polynomials
from .._certificate.profile import profile_of
from .._compiler.kernel import is_eager, kernel
from .._family.family import Family
from .._family.structure import fault_of
from .._linearize.linearize import Nonlinear, linearize
from .._linearize.nominal import table_at
from .._ltv.ltv import LTV
from .._model.traced import TracedModel
from .._numerics.dense import pick
from .._question.problem import Question
from .._question.sources import Box, Ranges, count_disturbances, initial_shape
from .._riccati.mixture import Mixture
from .._search.methods import CuttingPlane
from .solution import Solution
from .solve import Problem, set_up, solved, unknown_start

# Of the linearised bound, as by default in `worst_case`.
_RTOL: Any = np.array(1e-3)
# Ellipsoids would not lower a bound that is within this factor of the linear one.
_NEAR_LINEAR = 1.02
# An initial box with no more entries than this has a symbol for each, with a width or without.
_ALWAYS_SYMBOLS = 2


@kernel
def _nominal_of(model: TracedModel, ltv: LTV) -> Nominal:
    state, output, n_x = ltv._state, ltv._output, model.sizes.x
    assert state is not None and output is not None
    errors: Any = ltv._nominal_errors or [
        jnp.zeros(x.coefficients.shape[::2]) for x in (state, output)
    ]

    def at_an_end(at: tuple[Any, Vector, Vector]) -> tuple[Vector, Vector]:
        """From the model, since a fitted e has only its limits there."""
        t, x, error = at
        slopes = table_at(model, t, x, None)[0][n_x + model.sizes.v :, :n_x]
        return model.evaluate(t, model.point(x))[0][2], jnp.abs(jnp.nan_to_num(slopes)) @ error

    first = model.t0, model.x0, jnp.zeros(n_x)
    last = model.t1, state(model.t1), pick(errors[0], state.count - 1)
    ends = lax.map(at_an_end, jax.tree.map(lambda *both: jnp.stack(both), first, last))
    return Nominal(state, errors[0], Reference(output, errors[1], *ends))


@kernel
def _objections(family: Family) -> tuple[Index, Index]:
    """Why the nominal is not that of the program, and why its linearisation is not; or `running`.

    A kink or a jump that the nominal sits on is no obstacle: the enclosure covers it.
    """
    fault, own = fault_of(family), family.plant.fault.status

    def objection(is_misread: Flag) -> Index:
        return first_status(
            (own != Status.successful, own),
            (fault.finding.failed & is_misread, Status.not_differentiable),
            (family.valid, Status.running),
            default=Status.invalid_input,
        )

    strays = fault.cause == Cause.other_branch
    return objection(strays), objection(strays | (fault.cause == Cause.derivative))


_hull = eqx.filter_jit(Ranges.hull)
_beside = jax.jit(Proof.beside)


def as_ranges(initial: Any) -> Ranges | None:
    """The initial set, if it is one that can be cut into pieces."""
    if isinstance(initial, Box):
        return Ranges(initial.half_widths, None, tuple(range(len(initial.half_widths))))
    return initial if isinstance(initial, Ranges) else None


def _worst_start(_: Family, mixture: Mixture, __: Any) -> Vector:
    return mixture.zeta


class Linearised:
    """The linear problem about one nominal. Each part is found when it is first needed."""

    def __init__(self, model: TracedModel, ltv: LTV, question: Question):
        if isinstance(question.initial, Ranges):
            question = dataclasses.replace(question, initial=_hull(question.initial, model.sizes.x))
        self.model, self.ltv, self.question = model, ltv, question
        problem = Problem(ltv._plant, question)
        readings = {"profile": (profile_of,), "start": (_worst_start,)}
        self._family, setup = set_up(problem, unknown_start(problem))
        # With a start, it takes no cuts from the member of a sweep before it.
        self._setup = setup._replace(start=setup.guess)
        self._found = solved(self._family, self._setup, CuttingPlane(), _RTOL, readings)
        self.solution: Solution = self._found.solution
        self.nominal = _nominal_of(model, ltv)
        self.status_of_nominal, self.status = _objections(self._family)

    @property
    def worst_start(self) -> Vector:
        return self._found.values["start"]

    def by_ellipsoids(self, reference: Reference | None, windows: Matrix) -> Proof:
        solution, family, setup = self.solution, self._family, self._setup
        profile = self._found.values["profile"]
        hints = Linear(
            solution.bound, solution._details.multipliers, setup.guess, profile, self.status
        )
        return prove_by_ellipsoids(
            self.model, family, self.question, hints, self.nominal, reference, windows
        )


class Piece(NamedTuple):
    """A box in the entries of some `Ranges`, about the nominal x0."""

    centre: Any
    half_widths: Any


class Prover:
    """
    Args:
        windows: With them, the least of each output in its window is wanted, and no deviation.
        ltv: That of the model, if it is known already.
    """

    def __init__(
        self, model: Nonlinear, question: Question, windows: Any = None, ltv: LTV | None = None
    ):
        self.model, self.question, self.traced = model, question, model._read()
        self.ranges, self.is_measured = as_ranges(question.initial), windows is None
        self.windows: Any = (
            np.full((self.traced.sizes.e, 2), np.inf) if windows is None else windows
        )
        self.has_polynomials = has_bounded_inputs(self.traced, question)
        self._ltv = ltv

    @property
    def ltv(self) -> LTV:
        self._ltv = linearize(self.model) if self._ltv is None else self._ltv
        return self._ltv

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.traced, self.ltv, self.question)

    @cached_property
    def axes(self) -> np.ndarray:
        """Those of the ranges that get a symbol. Widths of zero would only lower the degree."""
        assert self.ranges is not None
        widths = self.ranges.half_widths
        if checks.is_traced(widths) or len(widths) <= _ALWAYS_SYMBOLS:
            return np.arange(len(widths))
        return np.flatnonzero(np.asarray(widths))

    @property
    def whole(self) -> Piece | None:
        if self.ranges is None:
            return None
        widths, shifts = self.ranges.half_widths, self.ranges.shifts
        return Piece(np.zeros(len(widths)) if shifts is None else shifts, widths)

    def _placing(self) -> np.ndarray:
        assert self.ranges is not None
        return np.eye(self.traced.sizes.x)[:, [*self.ranges.entries]]

    def moved(self, offsets: Any) -> Nonlinear:
        return eqx.tree_at(
            lambda m: m.x0, self.model, _plus(self.model.x0, self._placing(), offsets)
        )

    def _by_polynomials(self, piece: Piece | None) -> tuple[Proof, Findings]:
        model, initial = self.traced, self.question.initial
        if piece is None:
            start = _ball(model.x0, initial)
        else:
            start = _box(model.x0, self._placing(), np.eye(len(piece.centre))[:, self.axes], piece)
        reference: Reference | None = None
        status: Any = np.int32(Status.running)
        if self.is_measured:
            reference, status = self.linearised.nominal.output, self.linearised.status_of_nominal
        question = dataclasses.replace(self.question, initial=None)
        return prove_by_polynomials(model, question, start, reference, self.windows, status)

    def _by_ellipsoids(self, piece: Piece | None) -> Proof:
        if piece is None:
            return self.linearised.by_ellipsoids(None, self.windows)
        assert self.ranges is not None
        moved, ranges = (
            self.moved(piece.centre),
            Ranges(piece.half_widths, None, self.ranges.entries),
        )
        own = linearize(moved)
        # A delay remembers the input of the true nominal.
        plant = dataclasses.replace(own._plant, initial_v=self.ltv._plant.initial_v)
        own = eqx.tree_at(lambda ltv: ltv._plant, own, plant)
        about = Linearised(moved._read(), own, dataclasses.replace(self.question, initial=ranges))
        if not self.is_measured:
            return about.by_ellipsoids(None, self.windows)
        # A nominal that could not be followed proves nothing, whatever its pieces do.
        about.status = _first_objection(self.linearised.status, about.status)
        return about.by_ellipsoids(self.linearised.nominal.output, self.windows)

    def _is_enough(self, proof: Proof, findings: Findings, will_cut: bool) -> bool | Flag:
        """Whether ellipsoids are not worth their time."""
        question = self.question
        has_inputs = bool(question.blocks) or question.disturbance is not None
        if self.traced.guarded or (will_cut and not has_inputs):
            return True
        if not self.is_measured:
            return bool(np.all(np.asarray(proof.least) >= 0))
        if question.blocks or count_disturbances(question.disturbance)[1]:
            return False
        return _is_tight(proof.bound, self.linearised.solution.bound, findings.is_sharp)

    def prove(
        self, piece: Piece | None = None, will_cut: bool = False
    ) -> tuple[Proof, Findings | None]:
        """Of a piece, or else of the whole. With `will_cut`, smaller pieces are the remedy."""
        if not self.has_polynomials:
            return self._by_ellipsoids(piece), None
        proof, findings = self._by_polynomials(self.whole if piece is None else piece)
        is_enough = self._is_enough(proof, findings, will_cut)
        return _unless(
            is_enough, proof, lambda: _beside(proof, self._by_ellipsoids(piece))
        ), findings


def _unless(is_enough: bool | Flag, proof: Proof, improve: Callable[[], Proof]) -> Proof:
    if isinstance(is_enough, bool) or is_eager(is_enough):
        return proof if is_enough else improve()
    return lax.cond(is_enough, lambda: proof, improve)


@jax.jit
def _is_tight(bound: Any, linear: Any, is_sharp: Flag) -> Flag:
    return is_sharp | (bound <= _NEAR_LINEAR * linear) & jnp.isfinite(bound)


@jax.jit
def _first_objection(first: Index, second: Index) -> Index:
    return jnp.where(first == Status.running, second, first)


@jax.jit
def _plus(x0: Vector, placing: Matrix, offsets: Vector) -> Vector:
    return x0 + placing @ offsets


@eqx.filter_jit
def _box(x0: Vector, placing: Any, axes: Any, piece: Piece) -> Start:
    return Start(x0 + placing @ piece.centre, (placing * piece.half_widths) @ axes, False)


@eqx.filter_jit
def _ball(x0: Vector, initial: Any) -> Start:
    shape = initial_shape(initial, len(x0))
    return Start(x0, shape, shape.shape[1] > 1)
