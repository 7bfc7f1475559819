"""Array annotations shared by all modules."""

from collections.abc import Callable

from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Vector = Float[Array, " _"]
Matrix = Float[Array, "_ _"]
Flag = Bool[Array, ""]
Index = Int[Array, ""]
Signal = Callable[[Scalar], Array]

# Added to a divisor that may be zero. It is near the least normal float64, so it changes no other.
TINY = 1e-300
