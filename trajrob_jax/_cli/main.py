"""Argument parsing. JAX is imported only once a command runs."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from typing import Any

from .. import __version__

BOUND, NO_BOUND, BAD_INPUT, FAILED, INTERRUPTED = 0, 1, 2, 3, 130

# For each option: its numbers, and what it stands for.
BLOCKS = {
    "norm-bounded": (("BETA",), "any causal operator of gain at most BETA"),
    "sector": (("LOWER", "UPPER"), "a memoryless function in a sector"),
    "slope": (("LOWER", "UPPER"), "a fixed memoryless function with slopes in a range"),
    "lti-dynamics": (("BETA",), "linear time-invariant dynamics of gain at most BETA"),
    "parameter": (("BETA",), "a constant real number of size at most BETA"),
    "varying-parameter": (("BETA",), "the same, varying in time"),
    "drifting-parameter": (("BETA", "RATE"), "the same, varying at most at RATE"),
    "delay": (("MAX_DELAY",), "the error of a constant delay"),
    "zero": ((), "no uncertainty"),
}


class _AddBlock(argparse.Action):
    """Keeps the blocks in the order in which they were given, whatever their kinds."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: Any,
        values: Any,
        option: str | None = None,
    ) -> None:
        names = BLOCKS[self.const][0]
        try:
            numbers, sizes = [float(v) for v in values[: len(names)]], values[len(names) :]
            (size,) = [tuple(int(n) for n in text.split("x")) for text in sizes] or [(1,)]
            if len(numbers) < len(names):
                raise ValueError
        except ValueError:
            parser.error(f"{option} takes {' '.join(names)} [SIZE], got {values}. Put FILE first.")
        namespace.blocks = [
            *namespace.blocks,
            (self.const, numbers, size if len(size) > 1 else size[0]),
        ]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="trajrob", description="Robustness bounds along a trajectory."
    )
    parser.add_argument("--version", action="version", version=f"trajrob {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    paper = commands.add_parser(
        "paper", help="reproduce the two-link arm of Seiler and Venkataraman"
    )
    paper.add_argument(
        "--plot", metavar="DIR", help="also draw the arm's path and the bounds there"
    )
    paper.add_argument(
        "--batched",
        action="store_true",
        help="run the sweeps with the ellipsoid method inside a real vmap, as on a GPU",
    )
    analyze = commands.add_parser(
        "analyze",
        help="bound a linear system from a file, or print a saved result",
        description="FILE is a .npz, .mat (v4 to v7.3) or HDF5 file with the variables ts, A, Bw, "
        "Cv, Ce and vbar, and perhaps Dvw, Dew, Bd, Dvd and Ded. They may be in structs or cell "
        "arrays. It may also be from `io.save` or `--save`: an LTV, with jumps or in discrete time "
        "too, is analysed, and a Solution or a Certificate is printed.",
        usage="%(prog)s FILE [blocks] [options]",
        epilog="Exit codes: 0 a bound, 1 no bound, 2 bad input, 3 another failure.",
    )
    # Before Python 3.14, argparse takes a number such as -1e-3 for an option.
    analyze._negative_number_matcher = re.compile(r"^-\.?\d")
    analyze.add_argument("file", metavar="FILE", help="the system, or a saved result")
    blocks = analyze.add_argument_group(
        "blocks", "In the order of v and w. SIZE is 1 by default; 2x3 means 2 of w and 3 of v."
    )
    for name, (numbers, meaning) in BLOCKS.items():
        blocks.add_argument(
            f"--{name}",
            action=_AddBlock,
            const=name,
            dest="blocks",
            default=[],
            nargs="*",
            metavar="N",
            help=f"{' '.join((*numbers, '[SIZE]'))}: {meaning}",
        )
    analyze.add_argument(
        "--terminal", action="store_true", help="bound e at the end, not its L2 norm"
    )
    analyze.add_argument(
        "--disturbance", type=float, metavar="E", help="the L2 norm of a disturbance"
    )
    analyze.add_argument(
        "--initial", type=float, metavar="R", help="the radius of the initial error"
    )
    analyze.add_argument(
        "--segments", type=int, default=1, help="pieces of time for the multipliers"
    )
    analyze.add_argument("--interpolation", choices=("cubic", "linear", "hold"), default="cubic")
    analyze.add_argument(
        "--time-axis", choices=("first", "last"), help="if the shapes leave it open"
    )
    analyze.add_argument(
        "--reversed-axes",
        action=argparse.BooleanOptionalAction,
        help="for HDF5 from h5write or Julia, if the shapes leave it open",
    )
    analyze.add_argument("--stiff", action="store_true", help="for very fast poles")
    analyze.add_argument("--save", metavar="NPZ", help="also write the solution, for `io.load`")
    paper.add_argument("--save", metavar="DIR", help="also write each result there, for `io.load`")
    for command in (paper, analyze):
        command.add_argument(
            "--rtol", type=float, default=1e-3, help="the gap to prove (default 1e-3)"
        )
        command.add_argument("--json", action="store_true", help="print JSON, for scripts")
    return parser


def _configure_jax() -> None:
    """Turn float64 on, and keep compiled programs for the next run."""
    import jax
    import platformdirs

    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("trajrob_jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # Not every console has the Greek letters.
        sys.stdout.reconfigure(errors="replace")
    try:
        _configure_jax()
        from . import analyze, paper

        found = (paper if options.command == "paper" else analyze).run(options)
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"trajrob: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except (MemoryError, RuntimeError) as error:  # XLA's errors are of the second kind.
        is_memory = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
        cause = "out of memory. Try fewer samples, blocks or segments." if is_memory else error
        print(f"trajrob: error: {cause}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    return BOUND if found else NO_BOUND
