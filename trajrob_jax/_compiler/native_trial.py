"""Run as a process of its own, this exits with 0 only if native calls compile and are right."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compat.jax_internals import make_program, with_constants_as_inputs
from .._compat.xla_internals import LARGEST_REDUCTION
from .native import with_native_calls


def _sample(A: Any, unused: Any, long: Any) -> list[Any]:
    """What the kernels are made of: loops, branches, products, and reads and writes by index."""

    def advance(state: Any) -> Any:
        k, Y, record = state
        Y = lax.cond(k % 2 == 0, jnp.sin, jnp.tanh, A @ Y + A[k % 3])
        Y = lax.fori_loop(0, 2, lambda _, Z: Z / jnp.sqrt(1 + jnp.abs(Z).max()), Y)
        return k + 1, Y, lax.dynamic_update_index_in_dim(record, Y, k, 0)

    record = lax.while_loop(lambda state: state[0] < 5, advance, (0, A, jnp.zeros((8, 3, 3))))[2]
    return [record, jnp.exp(-long).sum()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    given = np.arange(9.0).reshape(3, 3) / 10, np.ones(2), np.linspace(0, 1, LARGEST_REDUCTION)
    native = with_native_calls(with_constants_as_inputs(make_program(_sample, *given)[0]))
    found = jax.jit(lambda *arrays: jax.core.eval_jaxpr(native, (), *arrays))(*given)
    for one, expected in zip(found, jax.jit(_sample)(*given), strict=True):
        np.testing.assert_allclose(one, expected, rtol=1e-12)
