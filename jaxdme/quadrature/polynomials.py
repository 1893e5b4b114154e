"""Polynomials that are orthonormal under a law, by the Stieltjes procedure.

    φ₀ = 1        bₖ φₖ₊₁ = (x − aₖ) φₖ − bₖ₋₁ φₖ₋₁

Here aₖ = ⟨x φₖ²⟩, bₖ gives φₖ₊₁ unit norm, and averages are sums over quadrature nodes.

References:
    Gautschi (1982), "On generating orthogonal polynomials", section 2.1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import small
from .._core.types import Points


class Polynomials(NamedTuple):
    """The coefficients of the recurrence: `centres` are the aₖ, and `norms` the bₖ."""

    centres: Float[Array, " K"]
    norms: Float[Array, " K"]

    def __call__(self, x: Points) -> Float[Array, "K ..."]:
        """The values of φ₁ to φ_K, with a row for each."""

        def following(state: tuple, term: Polynomials) -> tuple:
            before, now = state  # bₖ₋₁ φₖ₋₁ and φₖ
            after = ((x - term.centres) * now - before) / term.norms
            return (term.norms * now, after), after

        return lax.scan(following, (jnp.zeros_like(x), jnp.ones_like(x)), self)[1]

    def moments(self, c: Float[Array, "... K"]) -> tuple[Array, Array]:
        """The mean and the variance of the law times 1 + Σ cₖ φₖ."""
        shift = self.norms[0] * c[..., 0]
        square = self.norms[0] * (self.norms[0] + self.norms[1] * c[..., 1])
        square += shift * (self.centres[1] - self.centres[0])
        return self.centres[0] + shift, square - shift**2


def stieltjes(x: Points, weights: Points, degree: int) -> Polynomials:
    """The polynomials up to `degree`, for the law with these `weights` on the nodes `x`."""

    def following(state: tuple, _: None) -> tuple:
        before, now = state  # bₖ₋₁ φₖ₋₁ and φₖ
        centre = small.total(weights * x * now**2)
        raw = (x - centre) * now - before
        norm = jnp.sqrt(small.total(weights * raw**2))
        return (norm * now, raw / norm), Polynomials(centre, norm)

    return lax.scan(following, (jnp.zeros_like(x), jnp.ones_like(x)), length=degree)[1]
