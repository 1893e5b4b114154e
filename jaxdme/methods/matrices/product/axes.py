"""The nodes of each variable, and what the ends of its range do."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._core.arrays import as_float, safe_divide
from ...._core.precision import float_type
from ...._core.types import Scalar, State, Vector
from ....processes import Interval, Process, coefficients_of, interval_of
from ..basis import basis_of
from ..nodes import Nodes, nodes_on
from ..spacing import Spacing

Box = Float[Array, "k 2"]  # the lowest and the highest state of each variable

# The noise beside an end is measured at this share of the box's furthest distance from it.
_BESIDE = 1e-6
# A knee is at most this many times that distance, where it no longer bends the spacing.
_NO_KNEE = 1e3
# Noise vanishes at an end if its variance beside it is under this share of that in the middle.
_VANISHES = 1e-2


class Slice(Process):
    """One `variable` of the process `inner`, with the others held as in `state`."""

    inner: Process
    state: State
    variable: int = eqx.field(static=True)

    @property
    def domain(self) -> Interval:
        return interval_of(self.inner, self.variable)

    @property
    def force_names(self) -> tuple[str, ...]:
        return self.inner.force_names

    def drift_at(self, alpha: Vector, x: Scalar) -> Scalar:
        return self._coefficients(alpha, x)[0]

    def variance_at(self, alpha: Vector, x: Scalar) -> Scalar:
        return self._coefficients(alpha, x)[1]

    def _coefficients(self, alpha: Vector, x: Scalar) -> list[Scalar]:
        both = coefficients_of(self.inner, alpha, self.state.at[self.variable].set(x))
        return [a[self.variable] for a in both]


def slices_through(model: Process, state: State) -> list[Slice]:
    """Each variable by itself."""
    return [
        Slice(inner=model, state=state, variable=i)  # pyright: ignore[reportCallIssue]
        for i in range(len(state))
    ]


def spacings_for(
    model: Process, alpha: Vector, box: Box, kinds: tuple[str | None, ...]
) -> list[Spacing]:
    """For each variable, the spacing of the named kind, or by default "root".

    On a half line the default has a knee at c, for a variance that goes as d (c + d) with
    the distance d from the end. The noise is then equally strong between all the nodes.
    """

    def of(own: Slice, kind: str | None, ends: Array) -> Spacing:
        interval = own.domain
        if interval.is_line:
            return Spacing("even", interval)
        if kind is not None or all(interval.bounded):
            return Spacing(kind or "root", interval)
        (end,) = interval.finite_ends()
        far = jnp.max(jnp.abs(ends - end.at))
        near, further = (
            own.variance_at(alpha, end.at + end.inward * share * far) / share
            for share in (_BESIDE, 1)
        )
        knee = safe_divide(near, jnp.maximum(further - near, 0), _NO_KNEE)
        return Spacing("root", interval, far * jnp.clip(knee, _BESIDE, _NO_KNEE))

    slices = slices_through(model, jnp.mean(box, axis=1))
    return [of(*each) for each in zip(slices, kinds, box, strict=True)]


def noisy_ends(model: Process, alpha: Vector, box: Box) -> Array:
    """For each variable, whether its noise stays on at a finite end, which then reflects.

    Nodes that crowd towards such an end would need very short steps, so even ones suit it.
    """
    flags = []
    for own in slices_through(model, jnp.mean(box, axis=1)):
        middle = own.state[own.variable]
        least = _VANISHES * own.variance_at(alpha, middle)
        beside = [a.at + _BESIDE * (middle - a.at) for a in own.domain.finite_ends()]
        flags.append(
            jnp.array([own.variance_at(alpha, x) > least for x in beside]).any()
        )
    return jnp.stack(flags)


def axis_on(spacing: Spacing, ends: Any, count: int, margin: float) -> Nodes:
    """`count` nodes between two states. An artificial edge moves in by the share `margin`."""
    span = span_of(spacing, ends)
    is_an_end = ends == as_float([*spacing.interval])
    span += jnp.where(is_an_end, 0, as_float([margin, -margin]) * (span[1] - span[0]))
    return nodes_on(spacing, span, basis_of(count, float_type()))


def span_of(spacing: Spacing, x: Any) -> Array:
    """The coordinate z of states, which are first put inside the domain."""
    x = jnp.clip(x, *spacing.interval)
    z = spacing.to_z(spacing.interval.inside(x) if spacing.kind == "log" else x, jnp)
    low, high = spacing.limits().astype(float_type())
    is_exact = np.isfinite([low, high])
    z = jnp.where(is_exact[0] & (x == spacing.interval.low), low, z)
    return jnp.where(is_exact[1] & (x == spacing.interval.high), high, z)
