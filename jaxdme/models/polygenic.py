"""A trait that is the sum of many loci."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import as_float, concrete_value
from .._core.trees import replaced
from .._core.types import ArrayLike, Scalar, State, States, Values, Vector
from ..families import Family
from ..families.many.loci import LociFamily
from ..families.many.polygenic import PolygenicFamily
from ..families.many.rules import LociRules
from ..laws import Law, Point, Samples
from ..processes import Interval, Splitting, as_field
from ..processes.splitting import Part
from ..schedules import Schedule
from ..schedules.base import picked
from .many_variables import ManyVariables

MAX_LOCI = 10_000_000


def as_loci(values: ArrayLike, name: str) -> Float[Array, " L"]:
    """A user's array with a number for each locus, checked. `name` is for the messages."""
    array = as_float(values, name)
    if array.ndim != 1 or not 1 <= len(array) <= MAX_LOCI:
        raise ValueError(
            f"{name} must be a list with a number for each of 1 to {MAX_LOCI:,} loci, but "
            f"it has shape {array.shape}."
        )
    if (seen := concrete_value(array)) is not None and not seen.any():
        raise ValueError(f"{name} are all zero. Give at least one locus an effect.")
    return array


class ManyLoci(ManyVariables):
    """A model of many loci. Before a solve, it makes the rules for sums over them once."""

    effects: eqx.AbstractVar[Float[Array, " L"]]
    # None in a user's model, where the rules would go stale when an effect is replaced.
    _rules: LociRules | None = eqx.field(default=None, kw_only=True, repr=False)

    def prepared(self) -> Self:
        family = self.stationary_family()
        is_of_loci = isinstance(family, LociFamily)  # A subclass may bring another.
        return self.holding(family.new_rules()) if is_of_loci else self

    @abc.abstractmethod
    def with_loci(self, chosen: Array) -> Self:
        """The same model with only these loci."""

    @abc.abstractmethod
    def in_place_of_others(
        self, forces: dict, share: float, observables: Vector
    ) -> dict:
        """The forces for a `share` of the loci, which make up for the rest."""

    def sample_of(
        self, count: int, forces: Any, initial: Any, observables: Values
    ) -> tuple:
        """`count` loci at even ranks of their effects, with forces and a start to match."""
        ranks = (np.arange(count) + 0.5) / count * len(self.effects)
        chosen = jnp.argsort(self.effects)[ranks.astype(int)]
        others = len(self.domain) - len(self.effects)
        columns = jnp.concatenate([jnp.arange(others), others + chosen])

        def adjusted(given: Any, observables: Vector) -> dict:
            if not isinstance(given, dict):
                given = {
                    name: picked(given, i) for i, name in enumerate(self.force_names)
                }
            return self.in_place_of_others(
                given, count / len(self.effects), observables
            )

        if (eta := getattr(initial, "eta", None)) is not None:
            initial = adjusted(eta / self.at(0.0).scale, observables[0])
        elif isinstance(initial, Point):
            initial = Point(initial.x[columns])
        elif isinstance(initial, Law):
            initial = Samples(initial.nodes()[0][:, columns])
        elif initial is not None:
            initial = adjusted(initial, observables[0])
        return (
            self.with_loci(chosen),
            adjusted(forces, observables.mean(axis=0)),
            initial,
        )

    def holding(self, rules: LociRules | None) -> Self:
        """The same model, with these rules for sums over its loci."""
        return replaced(self, _rules=rules)

    def held_rules(self) -> LociRules | None:
        return self._rules


class Polygenic(ManyLoci):
    """A trait z = Σ effect·(2p − 1) under selection, mutation and drift.

    The state is the allele frequency p at each locus. The observables are z, −z², −v and
    2 Σ log pq, where v = 2 Σ effect²·pq is the genetic variance; the scale is 2N.
    Selection of strength S towards an optimum z₀ is `directional = 2 S z₀` and
    `stabilising = variance = S`. A solution's `mean` and `variance` are those of z among
    populations, and it can `average` "genetic_variance" and "frequencies".

    Args:
        effects: Of each locus, for up to ten million.
        size: N, the effective number of diploid individuals.

    Example:
        >>> trait = dme.Polygenic(effects=[1.0, 0.5], size=100)
        >>> print(trait.observables(jnp.array([0.75, 0.5]))[:3])  # z, −z², −v
        [ 0.5  -0.25 -0.5 ]
    """

    effects: Float[Array, " L"]
    size: Scalar

    force_names = ("directional", "stabilising", "variance", "mutation")
    positive = ("size",)
    nonnegative = ("mutation",)
    noise_fields = ("size",)

    def __init__(self, effects: ArrayLike, size: ArrayLike | Schedule) -> None:
        self.effects = as_loci(effects, "effects")
        self.size = as_field(size, "size")

    @property
    def domain(self) -> np.ndarray:
        return np.broadcast_to([0.0, 1.0], (len(self.effects), 2))

    @property
    def scale(self) -> Scalar:
        return 2 * self.size

    def observables(self, x: State) -> Vector:
        z = self.effects @ (2 * x - 1)
        diversity = 2 * jnp.sum(jnp.log(x * (1 - x)))
        return jnp.stack([z, -(z**2), -self._genetic_variance(x), diversity])

    def stationary_family(self) -> Family:
        return PolygenicFamily(self)

    def with_loci(self, chosen: Array) -> Self:
        return replaced(self, effects=self.effects[chosen])

    def in_place_of_others(
        self, forces: dict, share: float, observables: Vector
    ) -> dict:
        """Their trait is that share of the whole, so it gets more stabilising selection."""
        return forces | {"stabilising": forces["stabilising"] / share}

    def _genetic_variance(self, x: State) -> Scalar:
        return 2 * (x * (1 - x)) @ self.effects**2

    def named_averages(self) -> dict[str, Callable]:
        return {"genetic_variance": self._genetic_variance, "frequencies": lambda x: x}

    def drift_at(self, alpha: Vector, x: State) -> State:
        selection = self._selection(alpha, x) * self.effects * x * (1 - x)
        return selection + self._own_drift(alpha, x[None])[0]

    def variance_at(self, alpha: Vector, x: Values) -> Values:
        return x * (1 - x) / self.scale

    def splitting(self, alpha: Vector) -> Splitting:
        """Each locus moves by itself, and then selection on the trait moves them all."""

        def coefficients(p: States, _: States) -> tuple[States, States]:
            return self._own_drift(alpha, p), self.variance_at(alpha, p)

        def weakening(x: States) -> Array:
            """The rate at which the trait's response weakens the selection on it."""
            return 2 * alpha[1] * self._genetic_variance(x)

        def couple(x: States, h: Scalar) -> States:
            """The states after selection on the trait has acted for a time `h`.

            Selection moves each logit at a constant rate, so this is exact but for the
            change in selection itself, which is taken at the middle of the step.
            """
            shift = h * self._selection(alpha, x) / (1 + h * weakening(x) / 2)
            gain = jnp.expm1(shift[:, None] * self.effects[None, :])
            return jnp.minimum(x * (1 + gain) / (1 + x * gain), 1)

        def rate(x: States) -> Scalar:
            """How fast selection on the trait changes, and how fast it moves the largest
            locus.
            """
            strongest = self._selection(alpha, x) * jnp.max(jnp.abs(self.effects))
            return jnp.mean(jnp.abs(weakening(x)) + jnp.abs(strongest))

        return Splitting([Part(coefficients, Interval(0.0, 1.0))], couple, rate)

    def _selection(self, alpha: Vector, x: Values) -> Array:
        """The slope of log fitness in the trait, at each of the states `x`."""
        return alpha[0] - 2 * alpha[1] * ((2 * x - 1) @ self.effects)

    def _own_drift(self, alpha: Vector, p: States) -> States:
        """The drift that needs no other locus: mutation, and selection on the genetic
        variance.
        """
        against_variance = alpha[2] * self.effects[None, :] ** 2 * p * (1 - p)
        return (alpha[3] - against_variance) * (1 - 2 * p)
