"""Data in which every value comes from populations of its own."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import as_constant, as_float, as_scalar, concrete_value, is_traced
from .._core.checks import require_positive
from .._core.labels import warn_if_reordered
from .._core.types import ArrayLike, Scalar
from ..methods.problem import standard_times
from .noise import Noise, standard_noise
from .series import Column, as_column, check_values, name_row, require_finite


class _Independent(eqx.Module):
    """The times of data whose rows are independent, so that one solve serves them all."""

    t: Column
    start: Scalar | None
    _ts: Float[Array, " T"]  # the start, then the distinct times in order
    _slots: Int[Array, " n"]  # each row's place in those

    def _set_times(self, t: ArrayLike, start: ArrayLike | None) -> None:
        """Check the times, and find the distinct ones at which that solve must save."""
        times = None if is_traced(t) else np.asarray(standard_times(t, "t"))
        if times is None:
            raise TypeError(
                f"{type(self).__name__}'s times must be plain numbers. Do not pass them "
                "as an argument of a function under jit, vmap or grad."
            )
        self.t = as_column(times, "t")
        if not np.isfinite(times).all():
            raise ValueError(
                f"t[{np.argmin(np.isfinite(times))}] is not a time. Remove that row."
            )
        self.start = None if start is None else as_scalar(start, "start")
        first = times.min() if self.start is None else float(self.start)
        if first > times.min():
            raise ValueError(
                f"start = {first:g} is after t = {times.min():g}. Move it earlier."
            )
        distinct, slots = np.unique(np.append(first, times), return_inverse=True)
        self._ts = as_float(distinct)
        self._slots = as_constant(slots[1:].astype(np.int32))


class Snapshots(_Independent):
    """Values that each come from an independent population, all with the same start.

        log L = Σ weightᵢ log ∫ p(xᵢ | state) u(state, tᵢ) d state

    Args:
        t: The time of each value, in any order.
        x: The values. NaN marks a missing one.
        weights: How many populations showed each value.
        noise: How a value differs from the state. None means not at all.
        start: The time of the initial state. The default is the earliest in `t`.

    Example:
        >>> dme.Snapshots([1, 1, 5], [0.2, 0.4, 0.9], weights=[3, 1, 4], start=0)
        Snapshots(3 rows, exact)
    """

    x: Column
    weights: Column
    noise: Noise | None

    def __init__(
        self,
        t: ArrayLike,
        x: ArrayLike,
        weights: ArrayLike | None = None,
        noise: Noise | None = None,
        *,
        start: ArrayLike | None = None,
    ) -> None:
        warn_if_reordered({"t": t, "x": x, "weights": weights})
        self._set_times(t, start)
        self.x = as_column(x, "x", len(self.t))
        weights = np.ones(len(self.t)) if weights is None else weights
        self.weights = as_column(weights, "weights", len(self.t))
        require_positive(self.weights, "weights", or_zero=True)
        self.noise = standard_noise(noise)
        check_values(self)

    def __repr__(self) -> str:
        noise = "exact" if self.noise is None else type(self.noise).__name__
        return f"Snapshots({self.t.shape[-1]} rows, {noise})"


class Moments(_Independent):
    """The mean, and perhaps the variance, among populations sampled afresh at each time.

    Each mean is taken as N(⟨x⟩, Var x / count), and each variance as normal too, with
    the spread and the correlation that the law's third and fourth moments give it.

    Args:
        t: The times, in any order.
        mean: The sample mean of the state (or of a model's leading observable).
        variance: The sample variance, with divisor count − 1. NaN marks a missing one.
        count: How many populations are behind each row. Without it, one count for all
            rows is estimated from their scatter.
        start: The time of the initial state. The default is the earliest in `t`.

    Example:
        >>> dme.Moments([0, 5], mean=[20.0, 31.5], variance=[9.0, 14.2], count=40)
        Moments(2 rows)
    """

    mean: Column
    variance: Column | None
    count: Column | None

    def __init__(
        self,
        t: ArrayLike,
        mean: ArrayLike,
        variance: ArrayLike | None = None,
        count: ArrayLike | None = None,
        *,
        start: ArrayLike | None = None,
    ) -> None:
        warn_if_reordered({"t": t, "mean": mean, "variance": variance, "count": count})
        self._set_times(t, start)
        self.mean = as_column(mean, "mean", len(self.t))
        require_finite(self, "mean")
        self.variance = None
        if variance is not None:
            self.variance = as_column(variance, "variance", len(self.t))
            require_finite(self, "variance")
            spreads = concrete_value(self.variance)
            if spreads is not None and (spreads < 0).any():
                row = int(np.argmax(spreads < 0))
                raise ValueError(
                    f"{name_row(self, row, 'variance')} is not allowed: variance must be "
                    "zero or positive. Use NaN if it is missing."
                )
        self.count = None
        if count is not None:
            counts = as_float(count, "count")
            counts = counts if counts.ndim else jnp.full(len(self.t), counts)
            self.count = as_column(counts, "count", len(self.t))
            require_positive(self.count, "count")
            seen = concrete_value(self.count)
            if variance is not None and seen is not None and (seen < 2).any():
                raise ValueError(
                    f"count = {seen.min():g} gives no variance. It must be 2 or more."
                )

    def __repr__(self) -> str:
        return f"Moments({self.t.shape[-1]} rows)"
