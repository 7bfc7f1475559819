"""Known answers for the two-link arm of Seiler and Venkataraman.

They were computed by two solvers outside this project, a piecewise-polynomial restriction of
w and the RDE in SciPy, which agree to 2e-5 or better.
"""

BETAS = [0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4]
SWEEPS = {
    "full": [
        0.02455073,
        0.05047349,
        0.07916607,
        0.1118473,
        0.1490108,
        0.1916081,
        0.240956,
        0.2988341,
    ],
    "channel_1": [
        0.02367977,
        0.04975764,
        0.07881672,
        0.1114969,
        0.148582,
        0.1910736,
        0.2402873,
        0.2979939,
    ],
    "channel_2": [
        0.001729215,
        0.003607414,
        0.005681333,
        0.007997855,
        0.01061291,
        0.0135969,
        0.01704133,
        0.0210685,
    ],
}
# Two scalar blocks with β = (0.05, 0.8).
DIAGONAL = 0.1388111
# At each time: the state, the feedforward torque, and the first row of the LQR gain.
NOMINAL = {
    0.0: (
        [-2.4644416, -1.1564776, -0.0029546, 0.0032872],
        [0.4231772, 0.0288674],
        [31.60673, -0.07791, 11.50767, 0.40922],
    ),
    2.5: (
        [-3.3090407, -2.8066965, -3.6375081, 1.2690021],
        [5.5478679, 0.3620626],
        [31.74618, -1.02690, 10.79396, 0.04417],
    ),
}
