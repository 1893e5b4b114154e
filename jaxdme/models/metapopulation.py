"""Islands that are linked by migration."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_constant, decayed_time
from .._core.status import Code, first_failure
from .._core.trees import replaced
from .._core.types import ArrayLike, Flag, Scalar, State, States, Values, Vector
from ..families import ScalarFamily
from ..families.many import islands
from ..laws import Law, law_of
from ..processes import Interval, Part, Process, Splitting, as_field, parameter_status
from ..processes.migration import Flows, Links, flows_of, read_migration
from ..processes.parameters import ForcesLike
from ..schedules import Schedule
from .base import at_forces
from .island import Island

# Paths take shorter steps if the total's standard deviation is below the first number times
# its mean. The second number is the most by which the steps are shortened.
_NARROW = 5e-3
_MOST_CAUTION = 8


class Metapopulation(Process):
    """K islands, each as in `Island`, that exchange migrants.

        dnᵢ = (nᵢ (r − lam nᵢ) + m + Σⱼ Mᵢⱼ nⱼ − nᵢ Σⱼ Mⱼᵢ) dt + √(gamma nᵢ) dWᵢ

    Each of the forces `r`, `lam` and `m` is a number or a schedule for all islands, or an
    array, a list or a schedule of arrays with an entry for each. A solution's `mean` and
    `variance` are those of the total, and it can `average` "sizes".

    Args:
        migration: M, where `migration[i, j]` is the rate for each head from j to i: a square
            array, or a sparse one from SciPy or JAX. Its diagonal is ignored.
        gamma: The variance of one individual's growth per unit time.
        dispersal: Multiplies all of M. Unlike M, it may follow a schedule.

    Attributes:
        migration: M; or if that is sparse, its entries.
        links: For a sparse M, the row and the column of each entry. Otherwise None.

    Example:
        >>> pair = dme.Metapopulation([[0.0, 0.0], [0.1, 0.0]])  # from the first to the second
        >>> forces = {"r": [0.3, -0.1], "lam": 0.001, "m": 2.0}
        >>> solution = dme.solve(pair, forces, [0.0, 1.0], method=dme.DME())
        >>> print(solution.average("sizes")[-1].round())
        [207. 108.]
    """

    migration: Values
    gamma: Scalar
    dispersal: Scalar
    links: Links | None
    count: int = eqx.field(static=True)
    _flows: Flows | None = eqx.field(repr=False)

    force_names = ("r", "lam", "m")
    positive = ("gamma",)
    nonnegative = ("lam", "m", "migration", "dispersal")
    noise_fields = ("gamma", "dispersal")
    regular_ends = True

    def __init__(
        self,
        migration: Any,
        gamma: ArrayLike | Schedule = 1.0,
        *,
        dispersal: ArrayLike | Schedule = 1.0,
    ) -> None:
        self.migration, self.links, self.count = read_migration(migration)
        self.gamma = as_field(gamma, "gamma")
        self.dispersal = as_field(dispersal, "dispersal")
        self._flows = None

    @property
    def domain(self) -> np.ndarray:
        return np.broadcast_to([0.0, math.inf], (self.count, 2))

    @property
    def force_shape(self) -> tuple[int, ...]:
        return (self.count,)

    def prepared(self) -> Self:
        return replaced(self, _flows=flows_of(self.migration, self.links, self.count))

    def for_fitting(self, free: Iterable[str]) -> Self:
        """The same model with a list of its links, if `migration` is to be estimated.

        Only the rates above zero become links, so a rate of zero stays zero.
        """
        if "migration" not in free:
            return self
        rates = np.asarray(self.migration)
        links = np.argwhere(np.ones_like(rates)) if self.links is None else self.links
        rates, links = rates.ravel(), np.asarray(links, np.int32)
        is_link = (rates > 0) & (links[:, 0] != links[:, 1])
        if not is_link.any():
            raise ValueError(
                "migration is all zero. Start each link to be fitted above zero."
            )
        rates = as_constant(rates[is_link])
        return replaced(self, migration=rates, links=as_constant(links[is_link]))

    def flows(self) -> Flows:
        # A prepared model holds them, since making them passes over every link.
        own = self._flows or flows_of(self.migration, self.links, self.count)
        return own._replace(factor=self.dispersal)

    def island_family(self) -> ScalarFamily:
        """The laws of one island."""
        return Island(self.gamma).stationary_family()

    def drift_at(self, alpha: Vector, x: State) -> State:
        r, lam, m = alpha.T
        flows = self.flows()
        return x * (r - flows.out - lam * x) + m + flows.inflow(x)

    def variance_at(self, alpha: Vector, x: Values) -> Values:
        return self.gamma * x

    def splitting(self, alpha: Vector) -> Splitting:
        """Each island grows by itself, and migration then moves them all."""
        r, lam, m = alpha.T[:, None, :]
        flows = self.flows()
        out = flows.out[:, None]

        def coefficients(n: States, _: States) -> tuple[States, States]:
            return n * (r - lam * n) + m, self.gamma * n

        def migrate(x: States, h: Scalar) -> States:
            """The states after migrating for a time `h`, by the exponential midpoint rule.

            Emigration is exact, and immigration is that at the middle of the step. So no
            size can become negative.
            """

            def after(h: Scalar, sources: States) -> States:
                arrivals = decayed_time(out, h) * flows.inflow(sources)
                return jnp.exp(-out * h) * x.T + arrivals

            return after(h, after(h / 2, x.T)).T

        def rate(x: States) -> Scalar:
            """The rate that limits a step: the fastest emigration, or more if the law is
            narrow.

            The splitting's bias is a share of the mean, so it matters most where the
            spread is small.
            """
            total = jnp.sum(x, axis=1)
            narrowness = _NARROW * jnp.mean(total) / jnp.std(total)
            caution = jnp.clip(jnp.nan_to_num(jnp.sqrt(narrowness)), 1, _MOST_CAUTION)
            growth = jnp.max(jnp.abs(r - 2 * lam * jnp.mean(x, axis=0, keepdims=True)))
            return caution * jnp.max(out) + (caution - 1) * growth

        part = Part(coefficients, Interval(0.0, math.inf))
        return Splitting([part], migrate, rate)

    def stationary(self, alpha: ForcesLike) -> Law:
        """DME's approximation of the law that constant forces lead to."""
        return at_forces(type(self).stationary_law, self, alpha)

    def stationary_law(self, alpha: Vector) -> tuple[Law, Code]:
        kind = islands.default_covariances(self.count)
        family = self.island_family()
        law, found = islands.stationary_law(family, alpha, self.flows(), kind)
        return law, first_failure(parameter_status(self, alpha), found)

    def leading_law(self, law: Law) -> Law:
        return law if isinstance(law, islands.IslandsLaw) else law_of(jnp.sum, law)

    def named_averages(self) -> dict[str, Callable]:
        return {"sizes": lambda x: x}

    def is_at_end(self, x: Values, side: int) -> Flag:
        """Extinct means that every island is empty."""
        return jnp.all(x == (0, math.inf)[side])
