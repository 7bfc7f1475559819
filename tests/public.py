"""The public interface as plain data. `python -m tests.public` records it, for a release."""

import argparse
import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import equinox as eqx

from trajrob_jax._cli.main import _parser

RELEASED = Path(__file__).parent / "data" / "interface.json"
EXAMPLES = (
    "arm",
    "ball",
    "digital_arm",
    "launcher",
    "mjx_arm",
    "quadrotor",
    "tune_feedback",
    "tune_timing",
)
MODULES = ("", "io.", "delta.", "plot.", *(f"examples.{name}." for name in EXAMPLES))


def _parameters(fn):
    def describe(one):
        default = "" if one.default is one.empty else f"={one.default!r}"
        return "*" * (one.kind == one.KEYWORD_ONLY) + one.name + default.partition(" at 0x")[0]

    return [describe(one) for one in inspect.signature(fn).parameters.values()]


def _is_made_by_users(cls):
    """A result has a constructor too, but its fields are no promise."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return not any(name.startswith("_") for name in inspect.signature(cls).parameters) or not fields


def _members(cls):
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    names = {*dir(cls), *(field.name for field in fields)} - {*dir(eqx.Module), *dir(Exception)}
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    """For each name its parameters, with a star on those that must be named; or else nothing."""
    found = {}
    for prefix in MODULES:
        module = importlib.import_module(f"trajrob_jax.{prefix}".rstrip("."))
        for name in module.__all__:
            thing = getattr(module, name)
            found[prefix + name] = _parameters(thing) if inspect.isfunction(thing) else []
            if name == "RESULTS":
                found |= {f"RESULTS.{item}": [] for item in thing._name_to_item}
            elif inspect.isclass(thing):
                found[prefix + name] = _parameters(thing) if _is_made_by_users(thing) else []
                for member in _members(thing):
                    value = getattr(thing, member, None)
                    found[f"{prefix}{name}.{member}"] = (
                        _parameters(value) if callable(value) else []
                    )
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        found |= {f"trajrob {command} {flag}": [] for flag in parser._option_string_actions}
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    RELEASED.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")
