"""The shapes that annotations share."""

from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import Array, Bool, Float

ArrayLike = jax.typing.ArrayLike | Sequence[Any]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Values = Float[Array, "..."]  # of any shape
Vector = Float[Array, " d"]  # an entry for each force
Matrix = Float[Array, "d d"]
Points = Float[Array, " n"]  # an entry for each node or state
Series = Float[Array, " T"]  # an entry for each save time
Pair = Float[Array, " 2"]  # for the lower end and the upper
State = Float[Array, " k"]  # an entry for each variable
States = Float[Array, "paths ..."]

# An array that is made on the host, and is a JAX array once it is inside compiled code.
HostArray = Any
