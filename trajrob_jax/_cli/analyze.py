"""`trajrob analyze`."""

import argparse
import json
from collections.abc import Callable
from functools import partial

import numpy as np

from .. import io
from .._analysis.bounds import worst_case
from .._lq.problem import L2, Terminal
from .._uncertainty.block import Block
from .._uncertainty.dynamic import Delay, LTIDynamics, Parameter
from .._uncertainty.static import NormBounded, Sector, Zero
from .report import as_json

_BLOCKS: dict[str, Callable[..., Block]] = {
    "norm-bounded": NormBounded,
    "sector": Sector,
    "lti-dynamics": LTIDynamics,
    "parameter": Parameter,
    "varying-parameter": partial(Parameter, constant=False),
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
    )
    if not blocks and options.disturbance is None and options.initial is None:
        raise ValueError("Nothing is uncertain. Give a block, such as `--norm-bounded 0.2`.")
    solution = worst_case(
        system,
        blocks,
        metric=Terminal() if options.terminal else L2(),
        disturbance=options.disturbance,
        initial=options.initial,
        segments=options.segments,
        rtol=options.rtol,
    )
    print(json.dumps(as_json(solution), indent=2) if options.json else solution)
    return bool(np.isfinite(solution.bound))
