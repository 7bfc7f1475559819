"""Models as users write them, their mistakes, and how results are shown and kept."""

import dataclasses
from html.parser import HTMLParser

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trajrob_jax as tr

from ..support import approx, assert_promise
from .plants import decay, decayed

END, U = tr.Terminal(), tr.Uncertain


class Predation(eqx.Module):
    birth: float
    death: float
    label: str = "hares"


@eqx.filter_jit
def field(t, y, args):
    prey, predators = y
    return (
        args.birth * prey - 0.02 * prey * predators,
        0.02 * prey * predators - args.death * predators,
    )


def test_a_diffrax_model_needs_only_other_args():
    def solve(args):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 20.0, 0.1, (10.0, 10.0), args,
            stepsize_controller=diffrax.PIDController(1e-10, 1e-10), adjoint=diffrax.ForwardMode(),
        )  # fmt: skip
        return jnp.concatenate(solution.ys)

    slopes = jax.jacfwd(lambda p: solve(Predation(*p)))(jnp.array([0.1, 0.4]))
    args = Predation(U(0.1, percent=1), U(0.4, 0.002))
    model = tr.UncertainModel(field, (10.0, 10.0), 20.0, args=args)
    tube = tr.tube(model, [20.0])
    assert_promise(tube, [np.abs(slopes) @ np.array([0.001, 0.002])])
    assert set(tube.shares) == {"birth", "death"} and model.output_names == ["0", "1"]


def lowered(dynamics, x0=0.0, args=None, **options):
    return tr.UncertainModel(dynamics, x0, 1.0, args=args, **options)._lowered()


def rate_of(lowered, x, w=(), d=()):
    model = lowered.model
    return model.dynamics(0.5, jnp.array(x), jnp.array(w), jnp.array(d), model.args)


def test_names_are_paths():
    args = {
        "motor": {"gain": U([1.0, 2.0], 0.1), "lag": tr.Delay(0.1)},
        "winds": [tr.Disturbance(2, peak=1)],
    }
    x0 = {"q": [0.0, U(1.0, 0.5)], "R": np.eye(2)}

    def dynamics(t, x, p):
        return {
            "q": p["motor"]["gain"] * p["winds"][0] + p["motor"]["lag"](x["q"][1]),
            "R": -x["R"],
        }

    model = tr.UncertainModel(dynamics, x0, 1.0, args=args)
    assert model._lowered().directory.names.sources == (
        "motor.gain",
        "motor.lag",
        "winds.0",
        "x0.q.1",
    )
    assert model.output_names == ["R[0, 0]", "R[0, 1]", "R[1, 0]", "R[1, 1]", "q[0]", "q[1]"]
    assert model.by_name(np.arange(12).reshape(2, 6))["R"].tolist() == [
        [[0, 1], [2, 3]],
        [[6, 7], [8, 9]],
    ]
    rate, v, e = rate_of(model._lowered(), [1, 0, 0, 1, 0, 7, 2, 3.0], [0.5], [10.0, 20.0])
    assert rate.tolist() == [-1, 0, 0, -1, 20.5, 60.5, 0, 0] and v.tolist() == [7] and len(e) == 6


def test_a_block_inside_jit_and_again_in_the_outputs():
    @jax.jit
    def torque(x, p):
        return (u := -2 * x) + p["motor"](u)

    def outputs(t, x, p):
        return p["adc"](torque(x, p))

    args = {"motor": tr.NormBounded(0.1), "adc": tr.Quantizer(0.1)}
    model = lowered(lambda t, x, p: torque(x, p) + p["adc"](x), args=args, outputs=outputs)
    assert [x.item() for x in rate_of(model, [1.0], [0.5], [0.01, 0.02])] == approx(
        [-0.49, -2, -1.48]
    )


def test_a_changed_model_is_read_again():
    certain = eqx.tree_at(lambda m: m.args["a"], decay(), 1.0)
    assert certain._lowered().directory.names.sources == ("b",)
    assert len(tr.UncertainModel(lambda t, x, p: np.eye(2) @ x, (1.0, 2.0), 1.0).output_names) == 2


CLOSED, BLOCK = {"mass": U(1.0, 0.1)}, tr.NormBounded(0.1)


class Holder(eqx.Module):
    mass: U

    def __call__(self, t, x, args):
        return x / self.mass


def use(t, x, p):
    return x * jnp.sum(p["leaf"])


def call(t, x, p):
    return jnp.sum(p["leaf"](x))


def in_update(fn, event=tr.Every):
    return {"events": [event(0.1 if event is tr.Every else lambda t, x, p: x, fn)]}


def still(t, x, p):
    return -x


@pytest.mark.parametrize(
    ("dynamics", "leaf", "options", "message"),
    [
        (still, BLOCK, {}, "`leaf` is never called"),
        (lambda t, x, p: p["leaf"](x) + p["leaf"](x), BLOCK, {}, "`leaf` is called twice"),
        (call, BLOCK, {"outputs": lambda t, x, p: p["leaf"](2 * x)}, "`leaf` is called twice"),
        (lambda t, x, p: (p["leaf"](x), x)[1], BLOCK, {}, "Nothing uses `leaf`"),
        (still, U(1.0, 0.1), {}, "Nothing uses `leaf`"),
        (still, tr.Disturbance(peak=1), {}, "Nothing uses `leaf`"),
        (still, tr.Quantizer(1), {}, "Nothing uses `leaf`"),
        (call, tr.NormBounded(0.1, 2), {}, r"`leaf` was called on a value of shape \(\)"),
        (call, tr.Quantizer([1, 2]), {}, r"`leaf` was called on a value of shape \(\)"),
        (use, U([1, 2], [1, 2, 3]), {}, r"`leaf` has shape \(2,\)"),
        (use, tr.Disturbance(2, peak=[1, 2, 3]), {}, r"`leaf` has shape \(2,\)"),
        (use, tr.Disturbance(peak=lambda t: jnp.ones(2)), {}, r"`leaf` has shape \(\)"),
        (use, U(0.0, percent=10), {}, "`leaf` is a `percent` of a nominal of zero"),
        (use, U(3.0, between=(1, 2)), {}, "of `leaf` does not hold its nominal"),
        (still, 1.0, {"x0": [0.0, U(0.0, percent=1)]}, "`x0.1` is a `percent`"),
        (still, 1.0, {"x0": [0.0, tr.Disturbance(peak=1)]}, "`x0.1` is a `Disturbance`"),
        (lambda t, x, p: x / CLOSED["mass"], 1.0, {}, "`CLOSED.mass` is closed over"),
        (lambda t, x, p: jnp.sin(CLOSED["mass"]), 1.0, {}, "`CLOSED.mass` is closed over"),
        (lambda t, x, p: BLOCK(x), 1.0, {}, "`BLOCK` is closed over"),
        (Holder(U(1.0, 0.1)), 1.0, {}, "`dynamics.mass` is closed over"),
        (
            lambda t, x, p: jax.lax.cond(t > 0, p["leaf"], jnp.sin, x),
            BLOCK,
            {},
            "`leaf` is called inside",
        ),
        (still, BLOCK, in_update(call), "`leaf` is called in `events"),
        (still, tr.Disturbance(energy=1), in_update(use), "`leaf` is used in .* `peak`"),
        (still, tr.Quantizer(1), in_update(call, tr.When), "`leaf` is used in .* `Every`"),
        (lambda t, x, p: jnp.ones(2), 1.0, {}, r"shape \(2,\), but `x0` has shape \(\)"),
        (lambda t, x, p: np.sin(x), 1.0, {}, "placeholders"),
        (still, 1.0, {"outputs": lambda t, x, p: {}}, "returned none"),
        (use, U(np.ones(200), 0.1), {}, "Too many states, with one for each entry"),
    ],
)
def test_mistakes_are_named(dynamics, leaf, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lowered(dynamics, args={"leaf": leaf}, **options)


def test_arguments_that_do_not_go_together():
    plain = tr.Model(lambda t, x, w, d, args: (w, x, x), [0.0], 1.0, n_w=1)
    for mistake, message in [
        (lambda: U(1.0), "just one of"),
        (lambda: U(1.0, -0.1), "zero or positive"),
        (lambda: tr.Disturbance(energy=1, peak=1), "just one of"),
        (lambda: tr.worst_case(decay(), BLOCK), "carries its own"),
        (lambda: tr.tube(decay(), ts=[1.0], initial=0.1), "carries its own"),
        (lambda: tr.worst_case(plain), "`uncertainty` is missing"),
        (lambda: tr.worst_case(plain, BLOCK, relinearize=True), "`UncertainModel`"),
        (lambda: tr.Model(still, [0.0], 1.0, n_w=0, args=CLOSED), "`args.mass`.*`UncertainModel`"),
        (lambda: tr.worst_case(decay(), metric=tr.Peak({"y": 1})), r"`y`.*\['x'\]"),
        (lambda: tr.worst_case(decay(), metric=tr.Peak(0.0)), "positive"),
        (lambda: tr.certify(decay(), metric=tr.Peak()), "takes no `Peak`"),
        (lambda: tr.simulate(decay(), {"c": 1.0}), "No source is named `c`"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            mistake()


@pytest.fixture(scope="module")
def hostile():
    args = {"<script>": U(1.0, 0.1), "$b$": U(2.0, 0.1)}
    return tr.UncertainModel(
        lambda t, x, p: -p["<script>"] * x + p["$b$"],
        0.0,
        2.0,
        args=args,
        outputs=lambda t, x, p: {"<i>": x},
    )


@pytest.mark.quick
def test_a_solution_prints_as_a_table_and_names_stay_text(hostile):
    class Page(HTMLParser):
        tags, words = set(), []

        def handle_starttag(self, tag, attrs):
            self.tags.add(tag)

        def handle_data(self, data):
            self.words.append(data)

    solution, page = tr.worst_case(hostile, metric=tr.Peak()), Page()
    assert [line.split()[:2] for line in str(solution).splitlines()[-2:]] == [
        ["<script>", "57.9%"],
        ["$b$", "42.1%"],
    ]
    page.feed(solution._repr_html_())
    assert page.tags <= {"div", "b", "table", "tr", "th", "td", "p"}
    assert {"<script>", "57.9%", "<i>, at t = 2"} <= set(page.words)


@pytest.mark.quick
def test_plots_go_by_name(hostile):
    pytest.importorskip("matplotlib").use("Agg")
    ax = tr.plot.shares(tr.worst_case(hostile, metric=END))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["<script>", r"\$b\$"]
    assert [bar.get_width() for bar in ax.patches] == approx([57.9, 42.1], abs=0.1)
    ts = [0.5, 1.0, 2.0]
    tube = tr.tube(hostile, ts)
    for ax in (tr.plot.tube(ts, tube, output="<i>"), tr.plot.shares(tube, ts)):
        assert ax.get_ylabel() == "deviation of <i>"
        ax.figure.canvas.draw()
    with pytest.raises(ValueError, match="No output is named `x`"):
        tr.plot.tube(ts, tube, output="x")


def test_results_with_names_are_saved_whole(hostile, tmp_path):
    peak = tr.worst_case(hostile, metric=tr.Peak(3.0), relinearize=True)
    for solution in (tr.tube(hostile, [0.5, 1.0, 2.0]), peak):
        tr.io.save(tmp_path / "f", solution)
        loaded = tr.io.load(tmp_path / "f")
        assert str(loaded) == str(solution) and eqx.tree_equal(
            *(jax.tree.map(np.nan_to_num, x) for x in (loaded, solution))
        )
    assert (
        peak.bound == approx(decayed(0.9, 2.1, 2) / 3, rel=1e-3)
        and tr.verify(hostile, loaded).holds
    )
    assert not tr.verify(hostile, dataclasses.replace(loaded, bound=0.999 * loaded.bound)).holds
    with pytest.raises(ValueError, match="not one of this model"):
        tr.verify(decay(), loaded)


@pytest.mark.long
def test_a_sweep_and_new_numbers(compilations, tmp_path):
    def answer(width):
        return tr.worst_case(decay(a_range=width), metric=END, relinearize=True)

    widths = np.array([0.1, 0.3, -0.1])
    batch = tr.sweep(answer, widths, checkpoint=tmp_path / "f")
    np.testing.assert_allclose(
        batch.bound[:2], decayed(1 - widths[:2], 2.1, 2) - decayed(1, 2, 2), 1e-5
    )
    assert (
        batch.bound[2] == np.inf
        and batch.worst["a"][:2].tolist() == approx([0.9, 0.7])
        and "share" in str(batch)
    )
    answer(0.1), compilations.clear(), answer(0.2)
    assert not compilations


@pytest.mark.long
def test_tuning_a_plain_leaf():
    def loss(gain):
        args = {"gain": gain, "load": tr.Disturbance(peak=1.0)}
        model = tr.UncertainModel(lambda t, x, p: p["load"] - p["gain"] * x, 0.0, 20.0, args=args)
        return tr.worst_case(model, metric=tr.Peak()).bound + gain / 4

    tuned = tr.tune(loss, 1.0, steps=80)
    assert tuned.params == approx(2.0, rel=0.05) and tuned.loss == approx(1.0, rel=2e-3)
