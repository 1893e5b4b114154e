"""What either integrator is asked to do, and how both judge a step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.precision import epsilon
from ..._core.status import Code, Status
from ..._core.types import Scalar, Series
from ..filter import FilterState
from .equation import Equation, Evaluation

# The tightest tolerance, in units of the floats' relative spacing.
_TIGHTEST = 50
# For the sake of derivatives, the tolerance is tightened by at most this factor.
_MOST_TIGHTENING = 1e-4


class Stretch(NamedTuple):
    """The effective forces are to be carried from `start` to the time `until`."""

    equation: Equation
    start: FilterState
    until: Scalar
    saves: Series | None
    longest: Scalar  # of a step, so that it misses no feature of a schedule
    rtol: Scalar
    max_steps: int
    from_point: bool = False
    derivatives: Any = 0.0  # the order of those that the steps must suit

    def judge(
        self, t0: Scalar, y1: Array, error: Array, found: Evaluation
    ) -> tuple[Scalar, Code]:
        """A step's error over its tolerance, and a failure that no shorter step would cure."""
        equation = self.equation
        rtol = _attainable(self.rtol)
        size = equation.error(y1, error, found, rtol)
        wanted = equation.error_in_derivatives(y1, error, rtol, self.derivatives)
        most = equation.error(y1, error, found, _attainable(_MOST_TIGHTENING * rtol))
        size = jnp.where(wanted > size, jnp.minimum(wanted, most), size)
        # A step that is too long may put a trial law anywhere.
        is_stray = (found.status == Status.OUT_OF_RANGE) & (found.t > t0) & ~(size < 1)
        return size, jnp.where(is_stray, 0, found.status)

    def with_crossings(
        self, error: Scalar, between: Float[Array, "n k"], found: Evaluation
    ) -> Scalar:
        """Both ends of a step keep to the constraints, but the k states between may not."""
        each = jax.vmap(self.equation.error_of_crossing, (1, None, None))
        worst = jnp.max(each(lax.stop_gradient(between), found, _attainable(self.rtol)))
        return jnp.where(worst > error, worst, error)


def _attainable(rtol: Scalar) -> Scalar:
    return jnp.maximum(rtol, _TIGHTEST * epsilon())


def next_save(saves: Series | None, t: Scalar) -> Scalar:
    if saves is None:
        return jnp.full_like(t, jnp.inf)
    return jnp.min(jnp.where(saves > t, saves, jnp.inf))
