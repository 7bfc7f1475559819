"""The deviation as a sum of segments, for inputs that are bounded at each instant.

The initial set is carried exactly. What the inputs and the remainder add is gathered in a box
over a short window of time, and then carried exactly too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.types import Flag, Index, Matrix, Vector
from .._question.problem import Question
from .._question.sources import Box, initial_shape


def count_windows(states: int) -> int:
    return 64 if states <= 12 else 16


class Zonotope(NamedTuple):
    # The image of the unit ball, that of the unit cube, and the open window's box.
    ball: Matrix
    cube: Matrix
    box: Vector

    @classmethod
    def initial(cls, question: Question, states: int) -> "Zonotope":
        shape, none = initial_shape(question.initial, states), jnp.zeros((states, 0))
        ball, cube = (none, shape) if isinstance(question.initial, Box) else (shape, none)
        windows = np.zeros((states, count_windows(states) * states))
        return cls(ball, jnp.hstack([windows, cube]), jnp.zeros(states))

    def mapped(self, matrix: Matrix, box: Vector) -> "Zonotope":
        return Zonotope(matrix @ self.ball, matrix @ self.cube, box)

    def extent(self, rows: Matrix, through: Matrix | None = None) -> Vector:
        """The largest |rows·δx|, once all but the box has been mapped `through` a matrix."""
        both = rows if through is None else rows @ through
        ball = jnp.sqrt(((both @ self.ball) ** 2).sum(1))
        return ball + jnp.abs(both @ self.cube).sum(1) + jnp.abs(rows) @ self.box

    def closed(self, due: Flag, window: Index) -> "Zonotope":
        """With the box as the segments of this window, unless that is closed already."""
        n = len(self.box)
        corner = 0 * window, window * n
        old = lax.dynamic_slice(self.cube, corner, (n, n))
        due &= (old == 0).all()
        cube = lax.dynamic_update_slice(
            self.cube, jnp.where(due, np.eye(n) * self.box, old), corner
        )
        return Zonotope(self.ball, cube, jnp.where(due, 0.0, self.box))


def comparison(A: Matrix) -> Matrix:
    """The matrix under which a box grows at least as fast as any point in it."""
    return jnp.where(np.eye(len(A), dtype=bool), A, jnp.abs(A))
