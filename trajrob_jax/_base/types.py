"""Array annotations shared by all modules."""

from collections.abc import Callable

from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Vector = Float[Array, " _"]
Matrix = Float[Array, "_ _"]
Flag = Bool[Array, ""]
Index = Int[Array, ""]
Signal = Callable[[Scalar], Array]

TINY = 1e-300
