"""The code in the README and the manual runs, and the reference is complete."""

import inspect
import re

import matplotlib
import pytest

import trajrob_jax as tr
from trajrob_jax._base.results import Status, as_result

from .support import ROOT, approx

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


@pytest.mark.long
@pytest.mark.quick
def test_the_first_example(capsys):
    exec(re.search(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)[1], {})
    shown = re.search(r"```text\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)[1]
    found, expected = (
        re.findall(r"(bound|\w+(?= +\S+%)) +([\d.]+)", x) for x in (capsys.readouterr().out, shown)
    )
    assert len(found) == 4 and {k: float(x) for k, x in found} == approx(
        {k: float(x) for k, x in expected}, rel=2e-2
    )


@pytest.mark.example
@pytest.mark.long
@pytest.mark.quick
def test_the_code_runs(tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    for name in ("SLURM_STEP_NODELIST", "HEAD"):
        monkeypatch.delenv(name, raising=False)
    names = {}
    for page in sorted(PAGES, key=lambda page: page.stem not in ("README", "getting-started")):
        exec(compile(code_of(page), page.name, "exec"), names)
    assert "successful" in capsys.readouterr().out and (tmp_path / "tube.png").exists()
    assert names["tuned"].loss < names["tuned"].history[0]
    assert len([line for line in code_of(PAGES[0]).splitlines() if line]) < 30


def test_the_reference_has_every_public_name_and_argument():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in tr.__all__:
        assert f"`{name}" in text
        if listed := re.search(rf"`{name}\(([^`]*)\)`", text):
            arguments = re.findall(r"(?:^|, )(\w+)", listed[1])
            assert arguments == list(inspect.signature(getattr(tr, name)).parameters)


@pytest.mark.parametrize("code", [code for code in Status if code >= 0])
def test_every_status_is_in_the_troubleshooting_table(code):
    assert f"| `{code.name}` |" in (ROOT / "docs" / "troubleshooting.md").read_text(
        encoding="utf-8"
    )
    assert as_result(int(code)) == getattr(tr.RESULTS, code.name)
