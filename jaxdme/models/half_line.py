"""Families on a half line whose observables are powers and logarithms of the state."""

from typing import ClassVar

import jax.numpy as jnp

from .._core.types import Points, Scalar, Vector
from ..families import ScalarFamily, Table


class HalfLineFamily(ScalarFamily):
    """A family whose g² is in proportion to the distance x from the end of a half line.

    Its observables are tabulated in closed form, as differences from their values at an
    origin. Those keep their digits when a law is narrow and far from the end.

    Attributes:
        terms: The observables in their order: the factor on each of "x", "x²", "log x" or
            "log² x".
    """

    terms: ClassVar[dict[str, float]]
    exact_differences = True

    @property
    def sign(self) -> int:
        """log x is this times y, the coordinate on the line. It is −1 below an upper end."""
        return 1 if self.interval.bounded[0] else -1

    def table(self, origin: Scalar, offsets: Points) -> Table:
        v0 = self.sign * origin  # v is log x
        dv = self.sign * offsets
        x0 = jnp.exp(v0)
        dx = x0 * jnp.expm1(dv)
        # The sum spares an exponential, but would round a log-normal law's lower tail.
        x = jnp.exp(v0 + dv) if "log² x" in self.terms else x0 + dx
        ones = jnp.ones_like(offsets)
        # For each term: its value at the origin, its change from there, and its slope in v.
        forms = {
            "x": (x0, dx, x),
            "x²": (x0**2, dx * (2 * x0 + dx), 2 * x**2),
            "log x": (v0, dv, ones),
            "log² x": (v0**2, dv * (2 * v0 + dv), 2 * (v0 + dv)),
        }
        rows = [[k * part for part in forms[name]] for name, k in self.terms.items()]
        at_origin, changes, slopes = map(jnp.stack, zip(*rows, strict=True))
        noise = self.variance(self.interval.from_line(jnp.zeros(())))  # g² at x = 1
        return Table(
            x0=self.interval.from_line(origin),
            observables0=at_origin,
            dx=self.sign * dx,
            observables=changes,
            slopes=self.sign * slopes,
            log_stretch=v0 + dv,
            log_baseline=-jnp.log(noise) * ones,
            noise=noise * ones,
        )

    def singular_rates(self) -> tuple[float, float]:
        return 1.0, 0.0

    def conjugate_terms(self) -> dict[str, Vector]:
        """Each term is conjugate to an observation only if x is the state itself."""
        rows = zip(self.terms.items(), jnp.eye(len(self.terms)), strict=True)
        found = {name: row / k for (name, k), row in rows if name != "log² x"}
        return found if self.interval.low == 0 else {}
