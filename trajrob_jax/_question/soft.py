"""A constraint that holds only over infinite time, turned into one that holds on every prefix.

Let Π(jω) be its multiplier, positive on v and negative on w at every frequency. Then the
Riccati equation of its filter and matrix has a stabilising solution X, and for a causal Δ

    ∫ zᵀ·M·z dt + ξ(t)ᵀ·X·ξ(t) ≥ 0    over every [t0, t].

The second term is the integral of its own rate, which is a form in the filter's state and input.
"""

import numpy as np

from .filters import Filter

# Rounding, relative to the largest entry. It moves a double eigenvalue by about its root, so one
# that is within the second share of the imaginary axis counts as on it.
_ROUNDING, _ON_THE_AXIS = 1e-12, 1e-7


def _sign_on(inputs: slice, A: np.ndarray, B: np.ndarray, cost: np.ndarray) -> int:
    """1 or −1 if Π is definite on these inputs at every frequency, ∞ included; otherwise 0."""
    n = len(A)
    S, R = cost[:n, n:][:, inputs], cost[n:, n:][inputs, inputs]
    values = np.linalg.eigvalsh(R)
    if values.min() * values.max() <= _ROUNDING * np.abs(values).max() ** 2:
        return 0
    # Π is singular at just those frequencies that are eigenvalues of this matrix.
    gain, drive = np.linalg.solve(R, S.T), np.linalg.solve(R, B[:, inputs].T)
    closed = A - B[:, inputs] @ gain
    zeros = np.linalg.eigvals(
        np.block([[closed, -B[:, inputs] @ drive], [S @ gain - cost[:n, :n], -closed.T]])
    )
    on_axis = np.abs(zeros.real) <= _ON_THE_AXIS * np.abs(zeros) + _ROUNDING * np.abs(A).max()
    return 0 if on_axis.any() else int(np.sign(values[0]))


def hardened(
    forms: np.ndarray, system: Filter, n_v: int
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Matrices, and the filter whose outputs are its own state and input."""
    from scipy.linalg import solve_continuous_are

    A, B, C, D = map(np.asarray, system)
    n, inputs = B.shape
    hard = []
    for index, form in enumerate(forms):
        cost = np.hstack([C, D]).T @ form @ np.hstack([C, D])
        cost = (cost + cost.T) / 2
        if n:
            signs = [_sign_on(part, A, B, cost) for part in (slice(n_v), slice(n_v, None))]
        else:  # Without a filter, only the signs themselves matter.
            signs = [
                1 if np.linalg.eigvalsh(cost[:n_v, :n_v])[0] >= 0 else 0,
                -1 if np.linalg.eigvalsh(cost[n_v:, n_v:])[-1] <= 0 else 0,
            ]
        if signs != [1, -1]:
            side = "positive definite on v" if signs[0] != 1 else "negative definite on w"
            raise ValueError(
                f"`matrices[{index}]` cannot be made to hold on a finite horizon: behind its "
                f"filter it is not {side} at every frequency. Add a small multiple of "
                "diag(β²·I, −I) for a gain β that Δ is known not to exceed, or, if it holds on "
                'every prefix as it is, pass `holds="prefix"`.'
            )
        if n:
            X = solve_continuous_are(A, B, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
            rate = np.pad(X @ np.hstack([A, B]), ((0, inputs), (0, 0)))
            cost = cost + rate + rate.T
        hard.append(cost)
    outputs = np.eye(n + inputs)
    return np.array(hard), (A, B, outputs[:, :n], outputs[:, n:])
