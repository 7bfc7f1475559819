"""An independent judge in NumPy: a linear system as matrices on all of its input at once.

It shares no code with the library. In continuous time the input is a polynomial on each piece
of a mesh, and the state follows by Gauss collocation. That is a restriction of the true problem,
so its optimum is never the larger.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES, _WEIGHTS = (1 + _NODES) / 2, _WEIGHTS / 2
_INTEGRALS = (np.vander(_NODES, 7, True)[:, 1:] / np.arange(1, 7)) @ np.linalg.inv(
    np.vander(_NODES, 6, True)
)


class Lifted(NamedTuple):
    """For one w, d, v and e. The columns are δx(t0), then w and d at the `ts`.

    Signals at the `ts` are scaled by `roots`, so that their Euclidean norms are their L2 norms.
    """

    ts: np.ndarray
    roots: np.ndarray
    vbar: np.ndarray
    V: np.ndarray
    E: np.ndarray
    # e at the end of each piece.
    ends: np.ndarray

    def split(self, matrix):
        first = matrix.shape[1] - 2 * len(self.ts)
        return np.split(matrix, [first, first + len(self.ts)], axis=1)

    def metric(self, running, terminal):
        return np.vstack([np.sqrt(running) * self.E, np.sqrt(terminal) * self.ends[-1:]])

    def until(self, t):
        """The same system on a shorter horizon."""
        past = self.ts < t
        columns = np.concatenate([np.ones(self.V.shape[1] - 2 * len(past), bool), past, past])
        V, E = (matrix[past][:, columns] for matrix in (self.V, self.E))
        ends = self.ends[: past.sum() * len(self.ends) // len(past), columns]
        return Lifted(self.ts[past], self.roots[past], self.vbar[past], V, E, ends)

    @property
    def loop_gain(self):
        return np.linalg.norm(self.split(self.V)[1], 2)


def _outputs(ts, roots, states, table, ends):
    """`table` has the rows (ẋ, v, e) and the columns (x, 1, w, d) at each of the `ts`."""
    n, count = states.shape[1], len(ts)
    signals = roots[:, None, None] * (table[:, n:, :n] @ states)
    for column in (1, 2):
        signals[np.arange(count), :, n + (column - 1) * count + np.arange(count)] += table[
            :, n:, n + column
        ]
    return Lifted(ts, roots, roots * table[:, n, n], signals[:, 0], signals[:, 1], np.array(ends))


def continuous(table_at, edges, jumps):
    """`jumps` maps an edge to its J."""
    widths = np.diff(edges)
    ts = edges[:-1, None] + widths[:, None] * _NODES
    roots, tables = np.sqrt(widths[:, None] * _WEIGHTS), table_at(ts.ravel())
    n, count = tables.shape[1] - 2, ts.size
    x, states, ends = np.eye(n, n + 2 * count), [], []
    closing = table_at(edges[1:] - 1e-12 * widths)[:, -1, :n]
    for k, table in enumerate(tables.reshape(len(widths), 6, n + 2, n + 3)):
        x, A = jumps.get(edges[k], np.eye(n)) @ x, table[:, :n, :n]
        pushes = np.zeros((6, n, n + 2 * count))
        for column in (1, 2):
            places = n + (column - 1) * count + 6 * k + np.arange(6)
            pushes[np.arange(6), :, places] = table[:, :n, n + column] / roots[k][:, None]
        coupling = widths[k] * np.einsum("ij,jab->iajb", _INTEGRALS, A).reshape(6 * n, 6 * n)
        known = x + widths[k] * np.tensordot(_INTEGRALS, pushes, 1)
        inner = (np.linalg.inv(np.eye(6 * n) - coupling) @ known.reshape(6 * n, -1)).reshape(
            6, n, -1
        )
        x = x + widths[k] * np.tensordot(_WEIGHTS, A @ inner + pushes, 1)
        states.append(inner)
        ends.append(closing[k] @ x)
    return _outputs(ts.ravel(), roots.ravel(), np.concatenate(states), tables, ends)


def discrete(tables):
    """One table for each step, and one more for the final output."""
    n, count = tables.shape[1] - 2, len(tables) - 1
    states = [np.eye(n, n + 2 * count)]
    for k, table in enumerate(tables[:-1]):
        states.append(table[:n, :n] @ states[-1])
        states[-1][:, [n + k, n + count + k]] += table[:n, n + 1 :]
    ends = [table[-1, :n] @ x for table, x in zip(tables[1:], states[1:], strict=True)]
    return _outputs(np.arange(count), np.ones(count), np.array(states[:-1]), tables[:-1], ends)


def worst_norm_bounded(e0, E, v0, V, beta):
    """The largest ‖e0 + E·w‖ with ‖w‖ ≤ β·‖v0 + V·w‖, by the S-lemma. β·‖V‖ must be below 1."""
    room = np.eye(V.shape[1]) - beta**2 * V.T @ V
    centre = np.linalg.solve(room, beta**2 * V.T @ v0)
    radius, middle = beta**2 * v0 @ (v0 + V @ centre), e0 + E @ centre
    gains, directions = eigh(E.T @ E, room)
    pulls, top = (middle @ E @ directions) ** 2, gains[-1]
    if not top * radius > 0:
        return np.linalg.norm(middle)

    def dual(log):
        return (top + top * np.exp(log)) * radius + (
            pulls / (top - gains + top * np.exp(log))
        ).sum()

    best = minimize_scalar(dual, bounds=(-25, 25), method="bounded", options={"xatol": 1e-7})
    return np.sqrt(middle @ middle + best.fun)


def closed_with(delta, e0, E, v0, V):
    """‖e0 + E·w‖ under w = delta·v."""
    w = np.linalg.solve(np.eye(len(delta)) - delta @ V, delta @ v0)
    return np.linalg.norm(e0 + E @ w)
