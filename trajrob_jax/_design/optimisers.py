"""One way to call any optax optimiser, whatever it needs besides the gradient."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from .._base.types import TINY, Scalar

Loss = Callable[[PyTree], Scalar]
# The relative step of a difference of gradients. Those of a bound have about three digits, so a
# much shorter step would leave none.
_DIFFERENCE_STEP = 2e-2


def _with_curvature(loss: Loss) -> Loss:
    """The same loss, with second derivatives by central differences. A bound has none itself."""

    @jax.custom_jvp
    def gradient(params: PyTree) -> PyTree:
        return jax.grad(loss)(params)

    @gradient.defjvp
    def gradient_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        (params,), (direction,) = primals, tangents
        size = optax.tree.norm(params)
        step = _DIFFERENCE_STEP * jnp.where(size > 0, size, 1.0)
        step /= optax.tree.norm(direction) + TINY

        def at(side: Scalar) -> PyTree:
            return gradient(optax.tree.add_scale(params, side * step, direction))

        # In a loop, so that the gradient is compiled once.
        found = jax.lax.map(at, jnp.array([0.0, 1.0, -1.0]))
        here = jax.tree.map(lambda slopes: slopes[0], found)
        return here, jax.tree.map(lambda slopes: (slopes[1] - slopes[2]) / (2 * step), found)

    @jax.custom_jvp
    def value(params: PyTree) -> Scalar:
        return loss(params)

    @value.defjvp
    def value_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
        return value(*primals), optax.tree.vdot(gradient(*primals), *tangents)

    return value


def _update_with_extras(rule: Any, extras: dict[str, Any], *args: Any) -> tuple[PyTree, Any]:
    """Give `rule.update` those of the extra arguments that it takes."""
    parameters = inspect.signature(rule.update).parameters
    if not any(one.kind == one.VAR_KEYWORD for one in parameters.values()):
        extras = {name: extra for name, extra in extras.items() if name in parameters}
    return rule.update(*args, **extras)


class Optimiser:
    """An optax rule with its state.

    `optax.lookahead` moves a slow copy of the parameters beside them, which is kept here.
    """

    def __init__(self, rule: Any, loss: Loss, params: PyTree):
        self._rule, self._loss = rule, loss
        self._slow = None
        if _looks_ahead(rule, params) and not isinstance(params, optax.LookaheadParams):
            self._slow = params
        self._state = rule.init(self._as_the_rule_sees(params, self._slow))
        self._compiled = jax.jit(self._update)

    @staticmethod
    def _as_the_rule_sees(params: PyTree, slow: PyTree | None) -> PyTree:
        return params if slow is None else optax.LookaheadParams(params, slow)

    def _update(
        self, params: PyTree, value: Scalar, gradient: PyTree, state: Any, slow: PyTree | None
    ) -> tuple[PyTree, Any, PyTree | None]:
        if isinstance(params, optax.LookaheadParams):  # The caller's own pair.
            gradient = gradient.fast
        extras = {
            "value": value,
            "grad": gradient,
            # A line search refuses any extra argument that its function does not name.
            "value_fn": lambda point, grad_fn=None, obj_fn=None: self._loss(point),
            "grad_fn": lambda point, *_: jax.grad(self._loss)(point),
            "obj_fn": _with_curvature(self._loss),
        }
        seen = self._as_the_rule_sees(params, slow)
        updates, state = _update_with_extras(self._rule, extras, gradient, state, seen)
        if slow is None:
            return updates, state, None
        return updates.fast, state, optax.apply_updates(slow, updates.slow)

    def propose(self, params: PyTree, value: Scalar, gradient: PyTree) -> PyTree:
        """The next change of the parameters."""
        updates, self._state, self._slow = self._compiled(
            params, value, gradient, self._state, self._slow
        )
        return updates


def _looks_ahead(rule: Any, params: PyTree) -> bool:
    def is_lookahead(part: Any) -> bool:
        return isinstance(part, optax.LookaheadState)

    try:
        state = jax.eval_shape(rule.init, optax.LookaheadParams.init_synced(params))
    except Exception:  # A rule with masks or labels fits only the parameters themselves.
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))
