"""What the library reads of JAX beyond its documented API.

That is the names and parameters of the primitives that hold other programs, the debugging
information of a jaxpr, the setting of a flag for one thread, and the client of a cluster. A
primitive that went unrecognised would hide the switches inside it, so `make_program` first shows,
on a sample of each kind, that this release of JAX is still read rightly.
"""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Var, take_current_trace

# A `Jaxpr`, or one with its constants attached: a class of its own before JAX 0.11.
Closed = Any

# For each primitive that only calls a program, the parameter that holds the program.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "remat2": "jaxpr",
    "eval_jaxpr": "call_jaxpr",
}
# These flags write loops and custom derivatives with other primitives, of the same meaning.
_UPGRADES = ("jax_scan3", "jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3")
# The longest wait that fits the client's 32 bits, which is over three weeks.
_BARRIER_MILLISECONDS = 2**31 - 1
_barrier_numbers = itertools.count()


class Call(NamedTuple):
    body: Closed


class CustomRule(NamedTuple):
    """A call with a custom derivative. Its first `constants` inputs are closed over."""

    body: Closed
    constants: int
    reverse_only: bool


class Cond(NamedTuple):
    """Its first input chooses the branch. With `platforms`, the device does."""

    branches: tuple[Closed, ...]
    platforms: Any


class While(NamedTuple):
    """Its inputs are the constants of the test, those of the body, and the carry."""

    test: Closed
    body: Closed
    test_constants: int
    body_constants: int

    def split(self, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        middle, last = self.test_constants, self.test_constants + self.body_constants
        return inputs[:middle], inputs[middle:last], inputs[last:]


class Scan(NamedTuple):
    """Its inputs are the constants, the carry and the sequences."""

    body: Closed
    constants: int
    carried: int
    length: int
    reverse: bool
    unroll: int

    def split(self, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        middle, last = self.constants, self.constants + self.carried
        return inputs[:middle], inputs[middle:last], inputs[last:]


def parse(equation: JaxprEqn) -> Call | CustomRule | Cond | While | Scan | None:
    """The programs that an equation holds; `None` for a plain operation."""
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return Call(params[_CALLS[name]])
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return CustomRule(params["call_jaxpr"], params["num_consts"], name == "custom_vjp_call")
    if name == "cond":
        return Cond(tuple(params["branches"]), params.get("branches_platforms"))
    if name == "while":
        keys = "cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"
        return While(*(params[key] for key in keys))
    if name == "scan":
        if "ft_in" in params:  # From JAX 0.11 on.
            groups = params["ft_in"].update(list(equation.invars)).unpack()
            constants, carried, _ = (len(list(group)) for group in groups)
        else:
            constants, carried = params["num_consts"], params["num_carry"]
        options = params["length"], params["reverse"], params["unroll"]
        return Scan(params["jaxpr"], constants, carried, *options)
    if name == "call_hi_primitive":  # A Python object that can write itself out.
        expand = jax.make_jaxpr(partial(equation.primitive.to_lojax, **params))
        body = expand(*(atom.aval for atom in equation.invars))
        kind = type(params["_prim"]).__name__
        return CustomRule(body, 0, "VJP" in kind) if "Custom" in kind else Call(body)
    return None


def parse_linear_solve(name: str, params: Any, part_of: str) -> Callable[[Any, Any], Any] | None:
    """(A, x) to A·x, if the operation is a `linalg.solve`, whose inputs run from A to b.

    A user's own `custom_linear_solve` may not solve exactly, and so is not one.
    """
    if name != "custom_linear_solve" or part_of not in ("solve", "inv"):
        return None
    if params["const_lengths"].matvec != 1:
        return None
    return lambda A, x: jax.core.eval_jaxpr(*unpack(params["jaxprs"].matvec), A, x)[0]


def unpack(closed: Closed) -> tuple[Any, list[Any]]:
    """The jaxpr, and the values of its `constvars`."""
    return getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))


def new_jaxpr(like: Closed, inputs: Sequence[Any], outputs: Any, equations: Any) -> Jaxpr:
    """A program without constants, made of parts of `like`."""
    jaxpr, _ = unpack(like)
    effects = frozenset().union(*(equation.effects for equation in equations))
    names = jaxpr.debug_info.with_unknown_names()
    # A program is "high" if it holds an operation that JAX must still write out in plain ones.
    high = jaxpr.is_high and any(
        one.primitive.is_high(*(atom.aval for atom in one.invars), **one.params)
        for one in equations
    )
    return Jaxpr((), inputs, outputs, equations, effects, names, high)


def with_constants_as_inputs(closed: Closed) -> Jaxpr:
    jaxpr, _ = unpack(closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return new_jaxpr(jaxpr, inputs, jaxpr.outvars, jaxpr.eqns)


def bind(primitive: Any, inputs: Sequence[Any], params: dict[str, Any]) -> Any:
    """Apply a primitive with the parameters that it had in an equation."""
    return primitive.bind(*inputs, **primitive.get_bind_params(params))


def name_inside_jax(closed: Closed) -> str:
    """The name of the function of JAX that this is the trace of; empty for anyone else's."""
    info = unpack(closed)[0].debug_info
    return info.func_name if (info.func_filename or "").startswith(jax.__path__[0]) else ""


def traceback_of(equation: JaxprEqn) -> Any:
    return equation.source_info.traceback


def variable_behind(value: Any) -> Any:
    """The variable of a jaxpr that a tracer stands for, or `None`."""
    behind = getattr(value, "val", None) if isinstance(value, jax.core.Tracer) else None
    return behind if isinstance(behind, Var) else None


@cache
def branch_for_device(platforms: Any, device: Any) -> int:
    """The branch of `lax.platform_dependent` that runs on this device. JAX itself is asked."""
    choices = [partial(np.int32, index) for index in range(len(platforms))]
    named = {
        name: choice
        for names, choice in zip(platforms, choices, strict=True)
        for name in names or ("default",)
    }
    with jax.ensure_compile_time_eval(), jax.default_device(device):
        return int(lax.platform_dependent(**named))


@contextmanager
def without_upgrades() -> Iterator[None]:
    """Trace with the primitives that `parse` knows, whichever upgrade flags are on."""
    with ExitStack() as stack:
        for flag in _UPGRADES:
            if getattr(jax.config, flag, False):
                setting = getattr(jax.config, "_value_holders", {}).get(flag)
                if not callable(setting):
                    raise RuntimeError(
                        f"trajrob_jax cannot work with `{flag}` on JAX {jax.__version__}. Turn "
                        "that flag off."
                    )
                stack.enter_context(setting(False))
        yield


@contextmanager
def cached_however_quick() -> Iterator[None]:
    """JAX's persistent cache leaves out what compiles within a second, and those add up."""
    holders = getattr(jax.config, "_value_holders", {})
    setting = holders.get("jax_persistent_cache_min_compile_time_secs")
    with setting(0.0) if callable(setting) else nullcontext():
        yield


def is_top_level() -> bool:
    """Whether no transformation is under way in this thread. False if that cannot be told."""
    with take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"


def make_program(fn: Callable[..., Any], *args: Any) -> tuple[Closed, Any]:
    """The jaxpr of `fn`, and the shapes of what it returns."""
    with without_upgrades():
        _require_readable()
        # A new function object, so that JAX recalls no earlier trace.
        return jax.make_jaxpr(lambda *given: fn(*given), return_shape=True)(*args)


def _misread_constructs() -> list[str]:
    """Those among a sample of each kind that are not found as they were written."""
    forward, backward = jax.custom_jvp(lambda x: lax.neg(x)), jax.custom_vjp(lambda x: lax.neg(x))
    forward.defjvps(lambda tangent, *_: -tangent)
    backward.defvjp(lambda x: (-x, None), lambda _, cotangent: (-cotangent,))

    def loop(x: Any) -> Any:
        return lax.while_loop(lambda y: lax.lt(y, x), lax.neg, x)

    def scan(x: Any) -> Any:
        return lax.scan(lambda y, _: (lax.mul(x, y), None), x, None, 3, reverse=True)

    # Each with its kind, and the fields that should follow its programs.
    samples: dict[str, tuple[Any, Any, tuple[Any, ...]]] = {
        "jit": (lambda x: jnp.clip(x), Call, ()),
        "checkpoint": (jax.checkpoint(lax.neg), Call, ()),
        "custom_jvp": (forward, CustomRule, (0, False)),
        "custom_vjp": (backward, CustomRule, (0, True)),
        "cond": (lambda x: lax.cond(lax.lt(x, x), lax.neg, lax.abs, x), Cond, (None,)),
        "while_loop": (loop, While, (1, 0)),
        "scan": (scan, Scan, (1, 1, 3, True, 1)),
    }
    misread = []
    for name, (fn, kind, fields) in samples.items():
        try:
            closed = jax.make_jaxpr(fn)(np.float32(1))
            last = with_constants_as_inputs(closed).eqns[-1]
            found: Any = parse(last)
            right = isinstance(found, kind) and found[len(found) - len(fields) :] == fields
            right &= callable(last.primitive.get_bind_params)
            traceback_of(last)
            right &= name != "jit" or name_inside_jax(found.body) == "clip"
        except (AttributeError, KeyError, TypeError):
            right = False
        if not right:
            misread.append(name)
    return misread


@cache
def _require_readable() -> None:
    if misread := _misread_constructs():
        raise RuntimeError(
            f"trajrob_jax cannot read the programs of JAX {jax.__version__}, which has changed how "
            f"it writes {', '.join(misread)}. Update trajrob_jax, or install an earlier JAX."
        )


def wait_for_all_processes() -> None:
    """Unlike a collective, which on CPUs gives up after 30 s, this waits as long as it takes."""
    try:
        from jax._src.distributed import global_state

        client: Any = global_state.client
        wait = client.wait_at_barrier
    except (ImportError, AttributeError):
        warnings.warn(
            f"With JAX {jax.__version__}, trajrob_jax cannot make the processes of a sweep wait "
            "for each other. They may fail if they finish over 30 s apart, so pass `checkpoint`.",
            stacklevel=1,
        )
    else:
        wait(f"trajrob_jax {next(_barrier_numbers)}", _BARRIER_MILLISECONDS)
