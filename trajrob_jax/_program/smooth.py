"""The operations that are taken to be smooth. Any other that the state moves is probed.

Nothing is smooth by default: an operation of a later release of JAX, a loop whose length depends on
the state, a callback and a custom derivative are all off this list.
"""

_ARITHMETIC = """add add_any sub mul neg dot_general integer_pow square one_minus_square reduce_sum
    reduce_prod cumsum cumprod reduce_window_sum conv_general_dilated scatter-add scatter-sub"""
_FUNCTIONS = """exp exp2 expm1 log log1p logistic sin cos tan sinh cosh tanh atan asinh atanh erf
    erfc erf_inv lgamma digamma"""
_REARRANGEMENTS = """broadcast_in_dim concatenate convert_element_type copy copy_p dynamic_slice
    dynamic_update_slice gather is_finite name optimization_barrier pad reshape rev scatter select_n
    slice split squeeze stack tile transpose trajrob_looked_up unstack"""
# Where these are singular, their Jacobian is not finite, and the linearisation ends by itself.
_WITH_POLES = "div solve cholesky triangular_solve"
# These have a point at which the value is finite and the slope is not, as a norm has at zero. A
# rate may pass through such a point, but an output can be asked for at just that time.
SINGULAR = frozenset("sqrt rsqrt cbrt pow atan2 asin acos acosh".split())
SMOOTH = SINGULAR | frozenset(f"{_ARITHMETIC} {_FUNCTIONS} {_REARRANGEMENTS} {_WITH_POLES}".split())
# Switches whose value is continuous. Without any other, a rate cannot jump.
KINKS = frozenset("abs max min clamp cummax cummin reduce_max reduce_min sqrt".split())
# Switches that are flat between their jumps.
STAIRCASES = frozenset("floor ceil round".split())
