"""What the library asks of XLA's CPU backend beyond its documented behaviour.

A call that carries `NATIVE_CALL` is compiled to one native function, loops and all. XLA does not
raise if it cannot do that: it may end the process. So the attributes are used at once only with
the releases that have passed the tests. Another patch of the same series is first tried in a
process of its own. Anything else gets the plain path, which is slower and gives the same bounds.
"""

import ctypes
import os
import re
import subprocess
import sys
import warnings
from functools import cache

import jaxlib

NATIVE_CALL = {"xla_cpu_small_call": "true", "inlineable": "false"}
# XLA hands a reduction over more than 4,096 entries to a library that a native call cannot reach.
LARGEST_REDUCTION = 4000
# From jaxlib 0.12.2 on, XLA runs a native call piece by piece if it could share the work among
# threads. That is so if an operation writes an array of the first size, or if two independent ones
# in a loop each touch as many bytes, which a few arrays of the second size add up to.
SHARED_BYTES, BUFFER_BYTES = 2**18, 2**15
_TESTED = ("0.10.2", "0.12.1", "0.12.2")
_SERIES = ("0.10.", "0.11.", "0.12.")
# The trial takes a few seconds. This only guards against a compiler that hangs.
_TRIAL_SECONDS = 300


def _passes_trial() -> bool:
    command = [sys.executable, "-m", "trajrob_jax._compiler.native_trial"]
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        done = subprocess.run(command, env=environment, capture_output=True, timeout=_TRIAL_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.returncode == 0


@cache
def _works_with(release: str) -> bool:
    if release in _TESTED or (release.startswith(_SERIES) and _passes_trial()):
        return True
    warnings.warn(
        f"trajrob_jax cannot use its native loops with jaxlib {release}, so it compiles without "
        "them. The bounds are the same, and take several times as long. For full speed, update "
        f"trajrob_jax or install jaxlib {_TESTED[-1]}.",
        stacklevel=1,
    )
    return False


def has_native_calls() -> bool:
    return os.environ.get("TRAJROB_NATIVE") != "0" and _works_with(jaxlib.__version__)


def may_split_native_calls() -> bool:
    """As `SHARED_BYTES` says. Such a release also fuses nothing across a barrier."""
    return tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3])) >= (0, 12, 2)


def mistypes_empty_pads() -> bool:
    """One `pad` of an empty array makes jaxlib 0.10 lose the type of every call to LAPACK."""
    return jaxlib.__version__.startswith("0.10.")


def release_free_memory() -> None:
    """XLA's compiler frees a gigabyte or so, which glibc would keep for the threads that had it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def compiler_options(platform: str) -> dict[str, str] | None:
    """Turn off a pass that moves the same few operations in and out of our loops.

    It takes a fifth of the time to compile, and gains nothing. XLA ignores a name that it does
    not know, so a release that renames the pass only loses the saving.
    """
    known = platform == "cpu" and jaxlib.__version__.startswith(_SERIES)
    return {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"} if known else None
