"""A parameter that responds to something measured."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import ArrayLike, Scalar, as_float
from .base import Bundle, Cursor, Schedule


class Response(Bundle):
    """`intercept + slope * covariate(t)`, or with `log=True` the exponential of that.

    A fit frees the intercept and the slope, and leaves the covariate as measured. A
    covariate with several components takes a slope for each.
    """

    intercept: Scalar
    slope: Float[Array, "..."]
    log: bool = eqx.field(static=True)
    _adjustable = ("intercept", "slope")

    def __init__(
        self,
        covariate: Schedule,
        intercept: ArrayLike,
        slope: ArrayLike,
        *,
        log: bool = False,
    ) -> None:
        if not isinstance(covariate, Schedule):
            raise TypeError(
                f"The covariate must be a schedule, not {covariate!r:.60}. "
                "Use PiecewiseLinear(times, values)."
            )
        self.parts, self.log = covariate, log
        self.intercept, self.slope = (
            as_float(intercept, "intercept"),
            as_float(slope, "slope"),
        )

    def _value(self, t: Scalar, cursor: Cursor) -> Scalar:
        value = self.intercept + jnp.sum(self.slope * super()._value(t, cursor))
        return jnp.exp(value) if self.log else value
