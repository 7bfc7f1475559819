"""Sentences on why a bound that is right to first order may mislead."""

import warnings

import jax
import numpy as np

from .._ltv.findings import Caveats
from .._program.source import decode

_UNCHECKED = (
    "The jumps of this model could not be checked against a run of its own program, which did not "
    "finish. Compare the bound with `simulate`."
)
_UNEXCITED = (
    "{channels} acts only through the deviation, since what it multiplies is about zero on the "
    "nominal. The bound ignores it, whatever its size. Return what it multiplies as v, and add w "
    "to that: `force + w[0]` with v = `force`, in place of `force * (1 + w[0])` with v = 1."
)
_STRAYS = "At full size the model itself strays {how_far} the bound{where}. "
_STAIRCASE = (
    "A staircase has slope zero, and still acts. Put a `Quantizer` in its place, in the `args` of "
    "an `UncertainModel`. In a `Model`, write `value + d[i]`, with a `Box` of half a step on d."
)
_TOO_LARGE = (
    "The deviation is too large for the linearisation there. Use `certify` or `falsify`, or take "
    "the nonlinearity out as a `Sector` block."
)


def sentences(caveats: Caveats, figures: bool = True) -> tuple[str, ...]:
    """Those of one solution, or of any member of a batch."""
    caveats = jax.tree.map(np.asarray, caveats)
    found = [_UNCHECKED] if np.any(caveats.unchecked) else []
    unexcited = np.reshape(caveats.unexcited, (-1, caveats.unexcited.shape[-1])).any(0)
    if unexcited.any():
        names = " and ".join(f"w[{i}]" for i in np.flatnonzero(unexcited))
        found.append(
            _UNEXCITED.format(channels=names if unexcited.sum() == 1 else f"Each of {names}")
        )
    excess = np.ravel(caveats.excess)
    if excess.any():
        worst = excess.argmax()
        line = decode(np.reshape(caveats.source, (len(excess), -1))[worst])
        is_told = figures and np.isfinite(excess[worst])
        strays = _STRAYS.format(
            how_far=f"{excess[worst]:.3g} times as far as" if is_told else "well beyond",
            where=f", because of {line}" if line else "",
        )
        found.append(strays + (_STAIRCASE if np.ravel(caveats.is_staircase)[worst] else _TOO_LARGE))
    return tuple(found)


def warn_of(caveats: Caveats, stacklevel: int) -> None:
    """Without their figures, so that Python shows each only once for a line of the caller."""
    for sentence in sentences(caveats, figures=False):
        warnings.warn(sentence, stacklevel=stacklevel + 1)
