"""Random nests of loops and branches give in lockstep what they give for one member in NumPy."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from trajrob_jax._compiler.members import LOCKSTEP, as_unit

ROOM = 300
KINDS = ("write", "read", "swap", "scale", "while", "switch", "scan", "unit")


def random_nest(rng, depth):
    """Statements (kind, number, bodies). Only the first four kinds have no bodies."""
    kinds = rng.choice(KINDS[: 8 if depth else 4], 3, p=None if depth else [0.55, 0.25, 0.1, 0.1])
    counts = {"while": 1, "switch": 3, "scan": 1, "unit": 1}
    return [
        (
            kind,
            rng.integers(2, 9),
            [random_nest(rng, depth - 1) for _ in range(counts.get(kind, 0))],
        )
        for kind in kinds
    ]


def in_numpy(nest, state):
    for kind, number, bodies in nest:
        n, first, second = state
        if kind == "write":
            state = n + 1, np.where(np.arange(ROOM) == n % 7, n + number, first), second
        elif kind == "read":
            state = (n * number + first[n % 7] + second[n % 5]) % 1009, first, second
        elif kind == "swap":
            state = n, second, first
        elif kind == "scale":
            state = n, first, (second + number) % 11
        elif kind == "switch":
            state = in_numpy(bodies[n % 3], state)
        else:
            for _ in range({"while": n % number, "scan": 2, "unit": 1}[kind]):
                state = in_numpy(bodies[0], state)
    return state


def statement(kind, number, bodies, state):
    n, first, second = state
    run = [partial(in_jax, body) for body in bodies]
    return {
        "write": lambda: (
            n + 1,
            lax.dynamic_update_index_in_dim(first, n + number, n % 7, 0),
            second,
        ),
        "read": lambda: ((n * number + first[n % 7] + second[n % 5]) % 1009, first, second),
        "swap": lambda: (n, second, first),
        "scale": lambda: (n, first, (second + number) % 11),
        "switch": lambda: lax.switch(n % 3, run, state),
        "while": lambda: lax.fori_loop(0, n % number, lambda _, now: run[0](now), state),
        "scan": lambda: lax.scan(lambda now, _: (run[0](now), None), state, None, 2)[0],
        "unit": lambda: as_unit(lambda: run[0](state)),
    }[kind]()


def in_jax(nest, state):
    for one in nest:
        state = statement(*one, state)
    return state


def in_lockstep(fn):
    return jax.jit(jax.vmap(lambda x: as_unit(lambda: fn(x)), axis_name=LOCKSTEP))


@pytest.mark.parametrize("seed", range(12))
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    nest, blank = [("while", 4, [random_nest(rng, 2)])], np.zeros(ROOM, int)
    starts = rng.integers(0, 1000, 9)
    found = in_lockstep(lambda n: in_jax(nest, (n, blank, blank + 1)))(starts)
    for i, n in enumerate(starts):
        for leaf, expected in zip(found, in_numpy(nest, (n, blank, blank + 1)), strict=True):
            np.testing.assert_array_equal(leaf[i], expected)


def test_no_loop_runs_for_a_member_that_does_not_need_it():
    steps = []

    def count_down(n):
        def step(k):
            jax.debug.callback(steps.append, k)
            return k - 1

        return lax.while_loop(lambda k: k > 0, step, n)

    def member(n):
        return lax.cond(n < 10, count_down, lambda n: n, n)

    assert in_lockstep(member)(np.array([3, 500])).tolist() == [0, 500]
    jax.effects_barrier()
    assert len(steps) == 2 * 3


def test_a_record_is_not_selected_as_a_whole():
    def member(n):
        def write(k, record):
            return lax.dynamic_update_index_in_dim(record, k, k, 0)

        return lax.fori_loop(0, n, write, jnp.zeros(ROOM, int))

    def selects(batched):
        return re.findall(rf"select.*tensor<5x{ROOM}xi64>", batched.lower(np.arange(5)).as_text())

    assert selects(jax.jit(jax.vmap(member))) and not selects(in_lockstep(member))
