"""The imports run as `docs/architecture.md` says, and what was released is still there."""

import ast
import json
import re

from . import public
from .support import ROOT

PACKAGE = ROOT / "trajrob_jax"
SOURCES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def documented_order():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    table = page.partition("| Package | Job |")[2].partition("\n\n")[0]
    first_cells = "".join(re.findall(r"^\|([^|]*)", table, re.MULTILINE))
    return re.findall(r"`(\w+)`", first_cells)


def imports(module):
    """The dotted path of all that a module imports, inside functions too."""
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = ("trajrob_jax", *module[: -node.level]) if node.level else ()
            middle = node.module.split(".") if node.module else ()
            yield from ((*start, *middle, alias.name) for alias in node.names)


def test_each_package_imports_only_from_those_above_it():
    order = documented_order()
    assert sorted(order) == sorted({module[0] for module in SOURCES} - {"__init__", "__main__"})
    rank = {name: i for i, name in enumerate(["__version__", "__init__", *order, "__main__"])}
    edges = {
        (module, path[1])
        for module in SOURCES
        for path in imports(module)
        if path[0] == "trajrob_jax" and len(path) > 1
    }
    assert len(edges) > len(SOURCES)
    assert not [(module, used) for module, used in edges if rank[used] > rank[module[0]]]


def test_private_modules_of_dependencies_are_imported_in_one_package():
    users = {
        module[0]
        for module in SOURCES
        for path in imports(module)
        if path[0] == "jaxlib"
        or (path[0] != "trajrob_jax" and any(re.match("_[a-z]", part) for part in path))
    }
    assert users == {"_compat"}


def accepts(new, old):
    """Whether every call that fits the old parameters fits the new ones, and means the same."""
    required = {one for one in old if "=" not in one}
    # What was required may have gained a default.
    new = [name if (name := one.partition("=")[0]) in required else one for one in new]
    by_position = [one for one in old if not one.startswith("*")]
    before, now = ({one.lstrip("*") for one in listed} for listed in (old, new))
    optional = all("=" in one for one in now - before)
    return new[: len(by_position)] == by_position and before <= now and optional


def test_every_released_name_argument_and_flag_is_still_there():
    released = json.loads(public.RELEASED.read_text("utf-8"))
    now = public.interface()
    assert not released.keys() - now.keys()
    assert not {name: now[name] for name, old in released.items() if not accepts(now[name], old)}
