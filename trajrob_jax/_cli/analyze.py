"""`trajrob analyze`."""

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from .. import io
from .._analysis.bounds import worst_case
from .._analysis.certificate import Certificate
from .._analysis.solution import Solution
from .._ltv.ltv import LTV
from .._question.block import Block
from .._question.dynamic import Delay, LTIDynamics, Parameter
from .._question.problem import L2, Terminal
from .._question.slope import Slope
from .._question.static import NormBounded, Sector, Zero
from .report import as_json

_BLOCKS: dict[str, Callable[..., Block]] = {
    "norm-bounded": NormBounded,
    "sector": Sector,
    "slope": Slope,
    "lti-dynamics": LTIDynamics,
    "parameter": Parameter,
    "varying-parameter": partial(Parameter, constant=False),
    "drifting-parameter": lambda beta, rate, size: Parameter(beta, size, rate=rate),
    "delay": Delay,
    "zero": Zero,
}


def run(options: argparse.Namespace) -> bool:
    """Whether there is a bound."""
    blocks = [_BLOCKS[name](*numbers, size=size) for name, numbers, size in options.blocks]
    system = io.load(
        options.file,
        interpolation=options.interpolation,
        time_axis=options.time_axis,
        stiff=options.stiff,
        reversed_axes=options.reversed_axes,
    )
    if not isinstance(system, LTV):  # A saved result is printed again.
        return _report(system, options)
    if not blocks and options.disturbance is None and options.initial is None:
        raise ValueError("Nothing is uncertain. Give a block, such as `--norm-bounded 0.2`.")
    if options.save and not Path(options.save).absolute().parent.is_dir():
        raise ValueError(f"The folder of {options.save} does not exist.")
    if options.save and Path(options.save).suffix.lower() == ".mat":
        raise ValueError("`--save` writes a `.npz`, which MATLAB could not open. Name it so.")
    if options.save and Path(options.save).exists() and Path(options.save).samefile(options.file):
        raise ValueError("`--save` would write over the model. Give it another name.")
    solution = worst_case(
        system,
        blocks,
        metric=Terminal() if options.terminal else L2(),
        disturbance=options.disturbance,
        initial=options.initial,
        segments=options.segments,
        rtol=options.rtol,
    )
    found = _report(solution, options)
    if options.save:
        io.save(options.save, solution)
    return found


def _report(result: Solution | Certificate, options: argparse.Namespace) -> bool:
    print(json.dumps(as_json(result), indent=2) if options.json else result)
    return bool(np.isfinite(np.asarray(result.bound)).all())
