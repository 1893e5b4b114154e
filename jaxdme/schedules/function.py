"""A schedule from any function of time."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._core.arrays import as_argument, as_float
from .._core.checks import require_sorted
from .._core.labels import by_label
from .._core.precision import epsilon
from .._core.snapshot import Snapshot
from .._core.trees import as_pytree, replaced
from .._core.types import ArrayLike, Points, Scalar, Values
from .._core.user_functions import written_for_jax
from .base import Piece, Schedule

_ROLE = "A Function schedule"


class Function(Schedule):
    """`f(t)`, for a JAX function or an Equinox module such as a neural network.

    Outside values that `f` reads are read again by every solve or fit. The schedules
    in a result, such as `fit.forces`, keep the values that it was computed with.

    Args:
        f: Of one time. A fit can free the arrays of an Equinox module.
        jumps: Times at which `f` jumps or has a kink. Solvers find the others, unless a
            pulse lasts under a two-thousandth of the span. Only a time that is listed
            has a gradient.

    Example:
        >>> pulse = dme.Function(lambda t: jnp.where(t < 2, t, 0.0), jumps=[2.0])
        >>> print(pulse([1.0, 3.0]))
        [1. 0.]
    """

    f: Callable[[Scalar], ArrayLike]
    jumps: Points
    _snapshot: Snapshot | None = eqx.field(repr=False, default=None, kw_only=True)
    adjustable = ("f",)
    _is_opaque = True

    def __init__(
        self,
        f: Callable[[Scalar], ArrayLike],
        jumps: Sequence[float] | ArrayLike = (),
    ) -> None:
        if not callable(f):
            raise TypeError(f"Function takes a function of time, not {f!r:.80}.")
        self.f = as_pytree(f)
        self.jumps = as_float(jumps, "Function's jumps").reshape(-1)
        require_sorted(self.jumps, "jumps")
        self._snapshot = None

    def breaks(self) -> Points:
        return self.jumps

    def value(self, t: Scalar, piece: Piece) -> Values:
        if len(self.jumps):
            # `f` picks its own branch from the time, so keep that inside the piece.
            edges = jnp.concatenate([self.jumps[:1], self.jumps, self.jumps[-1:]])
            low = edges[piece]
            high = edges[piece + 1]
            low = jnp.where(piece > 0, low + _margin(low), -jnp.inf)
            high = jnp.where(piece < len(self.jumps), high - _margin(high), jnp.inf)
            t = t + lax.stop_gradient(jnp.clip(t, low, high) - t)
        if self._snapshot is not None and self._snapshot.fits(self.f, t):
            return self._snapshot(self.f, t)
        with written_for_jax(_ROLE):
            return _as_value(self.f(t))

    def _captured(self) -> Schedule:
        if self._snapshot is not None and self._snapshot.fits(self.f, as_argument(0.0)):
            return self
        with written_for_jax(_ROLE):
            return replaced(self, _snapshot=Snapshot(self.f, _as_value))


def _as_value(result: Any) -> Values:
    """What a user's function returned, as a number or an array."""
    name = "what Function's f returns"
    if isinstance(by_label(result, name), dict):
        raise TypeError(
            "Function's f returns labelled values, but must return a number or an "
            'array. Give each parameter its own, as in {"r": Function(...), ...}.'
        )
    value = as_float(result, name)
    # A network with one output gives shape (1,).
    return value[0] if value.shape == (1,) else value


def _margin(time: Scalar) -> Scalar:
    """A few roundings of `time`."""
    return 4 * epsilon() * (jnp.abs(time) + epsilon())
