"""An island population whose growth depends on how well it is adapted."""

import functools
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import as_float, concrete_value
from .._core.trees import replaced
from .._core.types import ArrayLike, State, States, Vector
from ..families import Family
from ..families.many.eco_evolution import EcoFamily
from ..processes import Interval, Splitting
from ..processes.splitting import Part
from .polygenic import ManyLoci, as_loci

# The rates m/n and 1/n are taken at no smaller size, so that they stay finite.
_SMALLEST_SIZE = 1e-6


class EcoEvolution(ManyLoci):
    """Population size n, coupled to adaptation at haploid loci under migration.

        dn = (n (r − lam n − s Σ e q) + m) dt + √n dW
        dp = (s e p q + (m/n)(p̄ − p)) dt + √(p q / n) dW,   q = 1 − p

    The state is (n, p₁, ..., p_L). The observables are n, −n²/2,
    log n + Σ (p̄ log p + q̄ log q) and −n Σ e q; the scale is 2. A solution's `mean` and
    `variance` are those of n, and it can `average` "load" (Σ e q) and "frequencies".

    Args:
        effects: e, for each of up to ten million loci.
        mainland: p̄, the frequency of the adapted allele among migrants: one for all
            loci, or one for each.

    Example:
        >>> model = dme.EcoEvolution(effects=[1.0], mainland=0.5)
        >>> alpha = model.forces(r=1.0, lam=0.01, m=2.0, s=0.2)
        >>> print(model.drift_at(alpha, jnp.array([10.0, 0.5])))
        [10.    0.05]
    """

    effects: Float[Array, " L"]
    mainland: Float[Array, " L"]

    force_names = ("r", "lam", "m", "s")
    scale = 2.0
    positive = ("lam", "mainland")
    nonnegative = ("m",)

    def __init__(self, effects: ArrayLike, mainland: ArrayLike) -> None:
        self.effects = as_loci(effects, "effects")
        frequencies = as_float(mainland, "mainland")
        if frequencies.shape not in ((), self.effects.shape):
            raise ValueError(
                f"mainland has shape {frequencies.shape}. Give one frequency, or one for "
                f"each of the {len(self.effects)} loci."
            )
        seen = concrete_value(frequencies)
        if seen is not None and (bad := ~((seen > 0) & (seen < 1))).any():
            place = f"[{np.argmax(bad)}]" if seen.ndim else ""
            raise ValueError(
                f"mainland{place} = {seen[bad][0]:g} must be strictly between 0 and 1."
            )
        self.mainland = jnp.broadcast_to(frequencies, self.effects.shape)

    @property
    def domain(self) -> np.ndarray:
        return _domain(len(self.effects))

    def owner_of_parameters(self) -> Self:
        """The model whose fields are checked at every step of a solve.

        Once it is prepared, only the two extremes of `mainland` are left in it, so that the
        check does not read millions of loci.
        """
        if (rules := self.held_rules()) is None:
            return self
        return replaced(self, mainland=jax.nn.sigmoid(rules.last_range))

    def stationary_family(self) -> Family:
        return EcoFamily(self)

    def observables(self, x: State) -> Vector:
        n = x[0]
        p = x[1:]
        gene_flow = self.mainland @ jnp.log(p) + (1 - self.mainland) @ jnp.log1p(-p)
        return jnp.stack([n, -(n**2) / 2, jnp.log(n) + gene_flow, -n * self._load(x)])

    def with_loci(self, chosen: Array) -> Self:
        return replaced(
            self, effects=self.effects[chosen], mainland=self.mainland[chosen]
        )

    def in_place_of_others(
        self, forces: dict, share: float, observables: Vector
    ) -> dict:
        """The load of the other loci comes off the rate of growth."""
        load = -observables[3] / observables[0]
        return forces | {"r": forces["r"] - forces["s"] * ((1 - share) * load)}

    def _load(self, x: States) -> Array:
        """The load Σ e q of one state, or of each of several."""
        return (1 - x[..., 1:]) @ self.effects

    def named_averages(self) -> dict[str, Callable]:
        return {"load": self._load, "frequencies": lambda x: x[1:]}

    def drift_at(self, alpha: Vector, x: State) -> State:
        return self._whole(alpha, x)[0]

    def variance_at(self, alpha: Vector, x: State) -> State:
        return self._whole(alpha, x)[1]

    def splitting(self, alpha: Vector) -> Splitting:
        """The size is one part, and all the loci are another."""
        r, lam, m, s = alpha

        def size(n: States, x: States) -> tuple[States, States]:
            return n * (r - lam * n - s * self._load(x)) + m, n

        def loci(p: States, x: States) -> tuple[States, States]:
            n = jnp.maximum(x[:, :1], _SMALLEST_SIZE)
            selection = s * self.effects[None] * p * (1 - p)
            return selection + m / n * (self.mainland[None] - p), p * (1 - p) / n

        of_loci = Part(loci, Interval(0.0, 1.0), slice(1, None))
        return Splitting([Part(size, Interval(0.0, math.inf), 0), of_loci])

    def _whole(self, alpha: Vector, x: State) -> tuple[State, State]:
        """The drift and g² of one whole state, put together from the parts of `splitting`."""
        parts = self.splitting(alpha).parts
        size, loci = (part.coefficients(part.take(x[None]), x[None]) for part in parts)
        return jnp.append(size[0], loci[0]), jnp.append(size[1], loci[1])

    def is_at_end(self, x: States, side: int) -> Array:
        return x[0] == (0, np.inf)[side]


@functools.lru_cache(maxsize=1)
def _domain(loci: int) -> np.ndarray:
    """The range of the size and of each locus. It is cached, as a solve asks for it often."""
    ends = np.zeros((loci + 1, 2))
    ends[:, 1] = 1
    ends[0, 1] = np.inf
    ends.flags.writeable = False
    return ends
