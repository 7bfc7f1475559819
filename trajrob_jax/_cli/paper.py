"""`trajrob paper`: the example of Seiler and Venkataraman, from the equations of motion on."""

import argparse
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import io
from .._analysis.bounds import worst_case
from .._analysis.certify import certify
from .._analysis.solution import Solution, rounded_up
from .._base import checks
from .._base.types import Scalar
from .._linearize.linearize import linearize
from .._question.block import Uncertainty
from .._question.static import NormBounded, Zero
from .._search.methods import Ellipsoid
from .._sweep.sweep import sweep
from ..examples import arm
from .report import as_json

BETAS = np.arange(1, 9) / 20
DIAGONAL = (0.05, 0.8)
# The paper gives the sweeps only as curves, with the time that each took on a laptop.
PUBLISHED: dict[str, Any] = {
    "bound": 0.139,
    "multipliers": [0.0142, 0.0447],
    "steps": 51,
    "seconds": {"full": 290, "channel_1": 240, "channel_2": 200, "diagonal": 95},
}
SWEEPS: dict[str, Callable[[Scalar], Uncertainty]] = {
    "full": lambda beta: NormBounded(beta, size=2),
    "channel_1": lambda beta: [NormBounded(beta), Zero()],
    "channel_2": lambda beta: [Zero(), NormBounded(beta)],
}
TITLES = {
    "full": "full block",
    "channel_1": "channel 1",
    "channel_2": "channel 2",
    "diagonal": "two IQCs",
}


def _in_turn(analyse: Callable[..., Solution], blocks: Callable[[Scalar], Uncertainty]) -> Solution:
    """So few members share the program of a single analysis, and compile nothing more."""
    return jax.vmap(lambda beta: analyse(blocks(beta)))(BETAS)


def _in_lockstep(
    analyse: Callable[..., Solution], blocks: Callable[[Scalar], Uncertainty]
) -> Solution:
    """The paper's own method, with its update inside `vmap`."""
    return sweep(lambda beta: analyse(blocks(beta), method=Ellipsoid()), BETAS, batched=True)


def run(options: argparse.Namespace) -> bool:
    """Whether every case has a bound."""
    rtol = checks.as_rtol(options.rtol)
    if options.plot:  # Fail before the work, not after it.
        from .paper_figures import draw

    for folder in filter(None, (options.plot, options.save)):
        Path(folder).mkdir(parents=True, exist_ok=True)
    print("[1/6] the LQR gain and the linearisation (a first run compiles)", file=sys.stderr)
    model = arm.model()
    analyse = partial(worst_case, jax.block_until_ready(linearize(model)), rtol=rtol)
    run_sweep = _in_lockstep if options.batched else _in_turn
    cases: dict[str, Callable[[], Solution]] = {
        name: partial(run_sweep, analyse, blocks) for name, blocks in SWEEPS.items()
    }
    cases["diagonal"] = partial(analyse, [NormBounded(beta) for beta in DIAGONAL])
    solutions, seconds = {}, {}
    for number, (name, case) in enumerate(cases.items(), 2):
        print(f"[{number}/6] {TITLES[name]}", file=sys.stderr)
        jax.block_until_ready(case())
        start = time.perf_counter()
        solutions[name] = jax.block_until_ready(case())
        seconds[name] = time.perf_counter() - start
    print("[6/6] the certificate for the nonlinear arm", file=sys.stderr)
    certificate = certify(model, [NormBounded(beta) for beta in DIAGONAL])
    if options.json:
        results = {
            name: {**as_json(found), "seconds": seconds[name]} for name, found in solutions.items()
        }
        results["diagonal"]["beta"] = DIAGONAL
        results["certificate"] = {**as_json(certificate), "share": 1.0}
        print(json.dumps({"betas": BETAS.tolist(), **results, "paper": PUBLISHED}, indent=2))
    else:
        print(_table(solutions, seconds))
        print(f"\nTwo IQCs on the nonlinear arm\n\n{certificate}")
    if options.save:
        for name, found in {**solutions, "certificate": certificate}.items():
            io.save(Path(options.save, f"{name}.npz"), found)
    if options.plot:
        curves = {TITLES[name]: solutions[name] for name in SWEEPS}
        for path in draw(Path(options.plot), BETAS, curves):
            print(f"wrote {path}", file=sys.stderr)
    return all(np.isfinite(solution.bound).all() for solution in solutions.values())


def _table(solutions: dict[str, Solution], seconds: dict[str, float]) -> str:
    def row(title: str, *cells: object) -> str:
        return f"  {title:<14}" + "".join(f"{cell!s:>18}" for cell in cells)

    def pair(values: Any) -> str:
        return ", ".join(f"{value:.4f}" for value in values)

    diagonal, took = solutions["diagonal"], PUBLISHED["seconds"]
    bounds = np.stack([solutions[name].bound for name in SWEEPS], axis=1)
    lines = [
        "Two-link arm: bounds on the L2 norm of the tracking error of the linearised model",
        "",
        row("beta", *(TITLES[name] for name in SWEEPS)),
        *(
            row(f"{beta:.2f}", *(rounded_up(b, 5) for b in three))
            for beta, three in zip(BETAS, bounds, strict=True)
        ),
        row("time here", *(f"{seconds[name]:.3f} s" for name in SWEEPS)),
        row("time in paper", *(f"{took[name]} s" for name in SWEEPS)),
        "",
        f"Two IQCs, beta = {DIAGONAL}",
        "",
        row("", "here", "paper"),
        row("bound", rounded_up(float(diagonal.bound), 5), PUBLISHED["bound"]),
        row("multipliers", pair(diagonal.multipliers), pair(PUBLISHED["multipliers"])),
        row("gap", f"{diagonal.gap:.2%}", "0.5%"),
        row("iterations", diagonal.stats["num_steps"], PUBLISHED["steps"]),
        row("time", f"{seconds['diagonal']:.3f} s", f"{took['diagonal']} s"),
        "",
        "Times here are after compilation. The paper's are from its authors' laptop.",
    ]
    failures = [
        f"{TITLES[name]}: {message}"
        for name, s in solutions.items()
        if (message := as_json(s)["message"])
    ]
    return "\n".join(lines + failures)
