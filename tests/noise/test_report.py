"""The report is read as a browser would read it."""

import re
from html.parser import HTMLParser

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax.examples import launcher

from ..support import approx

KEY = jax.random.key(0)


class Page(HTMLParser):
    """Its tags, the values of their attributes, its text, and the cells of each row of a table."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.values, self.text, self.rows, self._in_cell = [], [], "", [], False
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.values += attributes
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, text):
        self.text += text
        if self._in_cell:
            self.rows[-1][-1] += text

    def row(self, start):
        return next(row[1:] for row in self.rows if row[0].startswith(start))

    def assert_self_contained(self):
        assert not {"script", "a", "link", "iframe", "object"} & set(self.tags)
        sources = [value for name, value in self.values if name in ("src", "href")]
        assert sources and all(source.startswith("data:image/") for source in sources)
        assert "://" not in self.text and "url(" not in self.text


def numbers(text):
    return [float(x) for x in re.findall(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]\d+)?", text)]


@pytest.mark.long
@pytest.mark.optimised
def test_the_launchers_report(tmp_path):
    gust_alone = {"delay": None, "actuator": None, "normal_force": 1.0, "thrust": 1.0}
    plain = launcher.model(33.5, **gust_alone)

    def dynamics(t, x, p):
        return launcher.dynamics(t, x, p | {"gust": p["gust"] + p["<script>"]})

    args = plain.args | {"<script>": tr.Noise(density=4.0)}
    model = tr.UncertainModel(dynamics, plain.x0, 33.5, args=args, outputs=launcher.outputs)
    mild = tr.Finally(
        lambda t, x, p: 1e3 - abs(launcher.outputs(t, x, p)["load"]), name="<b>load</b>"
    )
    path = tr.report(
        model,
        tmp_path / "launcher.html",
        key=KEY,
        requirements=mild,
        title="<i>Launcher",
        ts=[10, 33.5],
        runs=100,
        max_pieces=0,
    )
    page = Page(path)
    page.assert_self_contained()
    assert not {"b", "i"} & set(page.tags) and "<i>Launcher" in page.text
    assert page.row("<script>") == ["Noise", "density 4"] and page.row("gust") == [
        "Disturbance",
        "peak 15",
    ]
    bounded, random, sampled = map(numbers, page.row("load"))
    assert bounded == [125.4, 33.5]  # By SciPy, it is 125.378.
    std = tr.covariance(model, np.linspace(0, 33.5, 202)).outputs["load"].max()
    assert random[0] == approx(3 * std, rel=1e-3) and std < sampled[0] < bounded[0] + 2 * random[0]
    assert (
        page.row("load, at t = 33.5")[1] == "gust 100.0%"
        and page.row("σ of load")[1] == "<script> 100.0%"
    )
    _, verdict, why, chance = page.row("<b>load</b>")
    assert verdict == "unknown" and "`max_pieces`" in why
    assert numbers(chance) == approx([100, 100 * 0.025 ** (1 / 100), 100], abs=0.01)
    assert all(word in page.text for word in ("linearised", "sampled", f"jax {jax.__version__}"))


@pytest.mark.slow
def test_a_part_without_an_answer_says_why_and_the_rest_is_written(tmp_path):
    # x⁺ = |x| + p from 0 starts on a kink, so it has no linearisation. x(4) is at most 4·p.
    def step(k, x, p):
        return jnp.abs(x) + p["<script>"]

    model = tr.UncertainModel.discrete(step, 0.0, 4, args={"<script>": tr.Uncertain(0.0, 1.0)})
    requirements = [tr.Always(lambda k, x, p: 3 - x, name="low"), tr.Finally(lambda k, x, p: x > 0)]
    page = Page(
        tr.report(model, tmp_path / "kink.html", key=KEY, requirements=requirements, runs=2000)
    )
    page.assert_self_contained()
    assert page.row("<script>")[0] == "Uncertain"
    assert "No answer. " in page.text and "starts on a switch" in page.text
    assert numbers(page.row("x")[-1]) == approx([4, 4], abs=0.02)
    value, low, high = numbers(page.row("low")[-1])
    assert low < 87.5 < high and low < value < high
    assert "`requirement 1` must return real numbers" in page.row("requirement 1")[2]


@pytest.mark.long
def test_verdicts_and_the_worst_case(tmp_path):
    args = {"push": tr.Uncertain(1.0, 0.5), "n": tr.Noise(std=0.1)}
    model = tr.UncertainModel.discrete(
        lambda k, x, p: x + p["push"] + p["n"], tr.Gaussian(0.0, 0.1), 3, args=args
    )

    def below(limit):
        return tr.Finally(lambda k, x, p: limit - x, name=f"below {limit}")

    page = Page(
        tr.report(model, tmp_path / "r.html", key=KEY, requirements=[below(5.0), below(4.0)])
    )
    (_, proved, least, _), (_, violated, reached, _) = page.row("below 5"), page.row("below 4")
    assert (proved, violated) == ("proved", "violated") and 0.49 < numbers(least)[0] <= 0.5
    assert (
        numbers(reached) == [-0.5, 3] and least.endswith("proved") and reached.endswith("sampled")
    )
    assert numbers(page.row("x, at t = 3")[0]) == approx([1.5], rel=1e-3)
    assert page.row("σ of x")[:2] == ["0.2", "n 75.0%, x0 25.0%"]
    squares = (0.5 * np.arange(3)) ** 2 + 0.01 * np.arange(1, 4)
    assert numbers(page.row("The L2 norm")[0]) == approx([np.sqrt(squares.sum())], rel=6e-3)


def test_a_wrong_path_is_found_at_once(tmp_path):
    model = tr.UncertainModel(lambda t, x, p: p, 0.0, 1.0, args=tr.Uncertain(0.0, 1.0))
    with pytest.raises(FileNotFoundError, match="missing"):
        tr.report(model, tmp_path / "missing" / "r.html", key=KEY)
    with pytest.raises(IsADirectoryError, match="folder"):
        tr.report(model, tmp_path, key=KEY)
