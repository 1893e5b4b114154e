"""A parameter that responds to something measured."""

import equinox as eqx
import jax.numpy as jnp

from .._core.labels import require_same_labels
from .._core.types import ArrayLike, Scalar, Values
from .base import Piece, Schedule, ScheduleTree
from .components import Components, components_field, pick, read_vectors


class Response(ScheduleTree):
    """`intercept + slope * covariate(t)`, or with `log=True` the exponential of that.

    A fit frees the intercept and the slope, and leaves the covariate as measured.

    Args:
        covariate: A schedule of what was measured, such as a temperature.
        intercept: The value where the covariate is zero.
        slope: One for each component of the covariate, by label if both have labels.
        log: Whether the line gives the logarithm, which keeps a rate positive.

    Example:
        >>> temperature = dme.PiecewiseLinear([0.0, 10.0], [10.0, 20.0])
        >>> print(dme.Response(temperature, intercept=1.0, slope=0.1)(5.0))
        2.5
    """

    intercept: Scalar
    slope: Values
    log: bool = eqx.field(static=True)
    _components: Components | None = components_field()
    adjustable = ("intercept", "slope")
    _vectors = ("intercept",)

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
        self.parts = covariate
        self.log = log
        (self.intercept,), self._components = read_vectors({"intercept": intercept})
        (slopes,), named = read_vectors({"slope": slope})
        if named and (measured := covariate._components):
            require_same_labels(measured.labels, named.labels, "slope")
            slopes = pick(slopes, named.places(measured.labels))
        self.slope = slopes

    def value(self, t: Scalar, piece: Piece) -> Scalar:
        value = self.intercept + jnp.sum(self.slope * super().value(t, piece))
        return jnp.exp(value) if self.log else value
