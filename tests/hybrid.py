"""An independent judge of models that switch, in SciPy. It shares no code with the library.

It simulates with `solve_ivp`, restarting at each event, and takes finite differences.
"""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def flow(rate, x0, span, guards=(), times=(), update=None):
    """The final state of ẋ = rate(t, x, sides), where `sides` are the signs of the guards.

    Each guard is (function of (t, x), reset or None, direction). `update(t, x)` applies at `times`.
    """
    t, x = span[0], np.array(x0, float)
    sides = [np.sign(guard(t, x)) for guard, _, _ in guards]
    for stop in [*(time for time in times if t <= time < span[1]), span[1]]:
        while t < stop:
            events = []
            for (guard, _, _), side in zip(guards, sides, strict=True):
                events.append(lambda t, x, guard=guard: guard(t, x))
                events[-1].terminal, events[-1].direction = True, -side
            done = solve_ivp(
                lambda t, x: rate(t, x, sides), (t, stop), x, "DOP853", events=events or None,
                rtol=1e-12, atol=1e-13, max_step=(span[1] - span[0]) / 20,
            )  # fmt: skip
            t, x = done.t[-1], done.y[:, -1]
            for i, (_, reset, direction) in enumerate(guards):
                if len(done.t_events[i]):
                    if reset is not None and direction * sides[i] <= 0:
                        x = np.array(reset(t, x), float)
                    else:
                        sides[i] = -sides[i]
        if stop < span[1]:
            x = np.array(update(t, x), float)
    return x


def terminal_bound(final, T, beta, knots, order=4, size=1e-6):
    """β·‖v‖·‖h‖ for v = 1, where h is the response of the final output to w.

    `final(w, times)` simulates with the input w(t), stopping at those times. h is found in a basis
    of Legendre polynomials between the `knots`, which should hold the events.
    """
    energy = 0.0
    for left, right in pairwise(knots):
        for degree in range(order):
            shape = np.polynomial.Legendre.basis(degree, (left, right))
            unit = np.sqrt((2 * degree + 1) / (right - left))

            def response(sign, shape=shape, left=left, right=right, unit=unit):
                return final(
                    lambda t: sign * size * unit * shape(t) * (left <= t <= right), (left, right)
                )

            energy += ((response(1) - response(-1)) / (2 * size)) ** 2
    return beta * np.sqrt(T * energy)
