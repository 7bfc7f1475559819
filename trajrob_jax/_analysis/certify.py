"""A bound that holds for the nonlinear model itself.

With `splits`, each piece of the initial box is proved by itself, for its distance from the true
nominal. The largest then holds for the whole box.
"""

import itertools
from functools import partial
from typing import Any, Literal, NoReturn

import equinox as eqx
import jax
import numpy as np

from .._base import checks
from .._base.progress import progress_bar
from .._certificate.blame import Culprits
from .._certificate.inputs import has_bounded_inputs
from .._certificate.march import Proof
from .._compiler.kernel import compile_in_parallel, is_eager, scan
from .._linearize.linearize import Nonlinear, sizes_of
from .._ltv.ltv import LTV
from .._question.block import Uncertainty
from .._question.problem import L2, Extent, Metric, Question, require_prefixes
from .._uncertain.model import UncertainModel
from .certificate import Certificate, as_certificate
from .cutting import Cutter, joined
from .posing import Posed, pose_any
from .proofs import Piece, Prover, as_ranges

# A step takes the cube of this in each lane, and a zonotope its square for each of its segments.
MAX_STATES = 48
# A piece takes up to a second or so.
MAX_PIECES = 16384
# `splits="auto"` ends within this factor of what single initial states reach.
_CLOSE_ENOUGH = 1.1


def certify(
    model: Nonlinear | UncertainModel,
    uncertainty: Uncertainty = (),
    *,
    metric: Metric = L2(),
    disturbance: Extent = None,
    initial: Extent = None,
    splits: int | Literal["auto"] = 1,
    max_pieces: int = 1024,
    progress: bool | None = None,
) -> Certificate:
    """Bound how far the output e of the nonlinear model can stray from its nominal value.

    It runs under `jit`, `vmap` and `sweep`, except with `splits="auto"`, and has no derivative.

    Args:
        model: An `UncertainModel`, a `Model` or a `DiscreteModel`.
        uncertainty: As for `worst_case`; so are `metric`, `disturbance` and `initial`.
        splits: Cut an initial `Box`, or the `Uncertain` values, into this many pieces along each
            axis that has a width, for a bound that is tighter and slower. `"auto"` halves the worst
            piece until the bound is within 10% of the largest that a single initial state gives.
        max_pieces: The most that `"auto"` may make.
        progress: Show a progress bar for `"auto"`. By default, on a terminal and in a notebook.

    Raises:
        ValueError: The model has an operation or an event that cannot be enclosed.
    """
    posed = pose_any(model, uncertainty, metric=metric, disturbance=disturbance, initial=initial)
    plain, question = without_gradient(require_certifiable(posed), posed.question)
    if isinstance(splits, str):
        if splits != "auto":
            raise ValueError(f'`splits` must be a whole number or "auto", got {splits!r}.')
        if not is_eager(plain, question):
            raise TypeError(
                '`splits="auto"` is a loop in Python: call it outside `jit` and `vmap`.'
            )
        prover, proof = _cut_until_tight(plain, question, as_piece_count(max_pieces), progress)
    else:
        count = checks.as_count("splits", splits)
        centres = None if count == 1 else _centres(question.initial, count)
        prover, proof = compile_in_parallel(partial(_cut_evenly, count), plain, question, centres)
    outputs = posed.directory and posed.directory.names.outputs
    return _as_certificate(prover, proof, culprits_of(model, plain), outputs)


def certify_along(model: Nonlinear, ltv: LTV, question: Question) -> Certificate:
    """In one piece, for a model whose linearisation is known."""
    prover = Prover(model, question, ltv=ltv)
    return _as_certificate(prover, prover.prove()[0], culprits_of(model, model), None)


def _as_certificate(prover: Prover, proof: Proof, culprits: Culprits, outputs: Any) -> Certificate:
    model, linear = prover.traced, prover.linearised.solution
    return as_certificate(proof, linear, (model.t0, model.t1), culprits, bool(model.steps), outputs)


def culprits_of(model: Nonlinear | UncertainModel, plain: Nonlinear) -> Culprits:
    is_named = isinstance(model, UncertainModel)
    packing = model._lowered().wiring.packing if is_named else plain._traced.packing  # type: ignore[union-attr]
    return Culprits.of(plain._read(), packing.names)


def as_piece_count(max_pieces: int) -> int:
    checks.require_within("`max_pieces`", checks.as_count("max_pieces", max_pieces), MAX_PIECES)
    return max_pieces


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
    if (traced := model._read()).guarded and not has_bounded_inputs(traced, question):
        raise ValueError(
            "A model with `When` events cannot be certified for an input that is bounded only in "
            "L2, since its runs meet the guard at different times. Bound each input at each "
            "instant, with `Sector`, `Slope` or `Parameter` for w and a `Box` or a `peak` for d; "
            "or use `worst_case`, which aligns the events, and `falsify`."
        )
    return model


def _centres(initial: Any, splits: int) -> Any:
    """Those of the pieces, as shares of the half-widths."""
    if (ranges := as_ranges(initial)) is None:
        raise ValueError(
            "`splits` divides an initial `Box`, or `Uncertain` values, and `initial` is not one."
        )
    sizes = ranges.half_widths
    wide = np.ones(len(sizes), bool) if checks.is_traced(sizes) else np.asarray(sizes) > 0
    checks.require_within("pieces for `splits`", splits ** int(wide.sum()), MAX_PIECES)
    along = (2 * np.arange(splits) + 1) / splits - 1
    return checks.as_real("centres", [*itertools.product(*(along if x else [0.0] for x in wide))])


def _cut_evenly(
    splits: int, model: Nonlinear, question: Question, centres: Any
) -> tuple[Prover, Proof]:
    prover = Prover(model, question)
    _ = prover.linearised  # Outside the loop, since it is kept.
    if centres is None:
        return prover, prover.prove()[0]
    ranges: Any = prover.ranges

    def add(so_far: Proof, centre: Any) -> tuple[Proof, None]:
        piece = Piece(ranges.at(centre), ranges.half_widths / splits)
        return joined(so_far, prover.prove(piece)[0]), None

    return prover, scan(
        add, Proof.of_nothing(prover.traced), centres, not is_eager(model, question)
    )[0]


def _cut_until_tight(
    model: Nonlinear, question: Question, max_pieces: int, progress: bool | None
) -> tuple[Prover, Proof]:
    """A piece of no width shows what an initial state reaches: without inputs, it is a run.

    The corners that are worst to first order are tried, and now and then that of the worst piece.
    """
    cutter = Cutter(partial(Prover, model, question), lambda proof: -float(proof.bound))
    prover = cutter.prover
    if not cutter.can_cut:
        return prover, cutter.joined()
    (centre, half_widths), signs = cutter.whole, cutter.pieces[0].worst
    if signs is None or np.isinf(cutter.pieces[0].score):
        signs = np.sign(np.nan_to_num(prover.linearised.worst_start))[[*prover.ranges.entries]]  # type: ignore[union-attr]
    reached = -min(cutter.at_point(centre + side * signs * half_widths).score for side in (-1, 1))
    with progress_bar(max_pieces, "certify", progress) as bar:
        while -cutter.pieces[0].score > _CLOSE_ENOUGH * reached and len(cutter.pieces) < max_pieces:
            cutter.cut()
            bar.update()
            if len(cutter.pieces).bit_count() == 1 and np.isfinite(cutter.pieces[0].score):
                worst = cutter.pieces[0].piece
                outward = np.sign(worst.centre - centre)
                side = 1 if outward @ signs >= 0 else -1
                corner = worst.centre + np.where(outward, outward, side * signs) * worst.half_widths
                reached = max(reached, -cutter.at_point(corner).score)
    return prover, cutter.joined()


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
