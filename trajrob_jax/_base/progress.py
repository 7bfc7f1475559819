"""Signs of life that show on a terminal and in a notebook, and stay out of logs."""

import math
import sys
import time
from typing import Any

# Compilations that follow each other within this time belong to one call, and get one line.
_QUIET_SECONDS = 20.0
_announced = -math.inf


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(total: int | None, description: str, show: bool | None) -> Any:
    """A tqdm bar. With `show=None`, it is drawn only where a person is looking."""
    from tqdm import tqdm

    show = _is_interactive() if show is None else show
    return tqdm(total=total, desc=description, disable=not show, leave=False, dynamic_ncols=True)


def announce_compilation() -> None:
    """One line for a run of compilations."""
    global _announced
    if _is_interactive() and time.monotonic() > _announced + _QUIET_SECONDS:
        print("trajrob_jax: compiling, once for each shape of problem ...", file=sys.stderr)
    _announced = time.monotonic()
