"""The laws of linked islands: each has an `Island`'s law, and they covary.

Given its own size n, an island's immigration is taken to be linear in n:

    m + Σⱼ Mᵢⱼ ⟨nⱼ⟩ + β (n − ⟨n⟩),   β = z / Var(n),

with z as in `covariances`. So it feels the forces of a lone island, with another r and m.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import as_float, safe_divide, safe_sqrt
from ..._core.each import for_each
from ..._core.loop import while_loop
from ..._core.precision import by_precision
from ..._core.status import Code, Status, earliest_failure, fail_unless, first_failure
from ..._core.tape import Iteration, Notes
from ..._core.trees import in_batches
from ..._core.types import Flag, Points, Scalar, State, States, Values, Vector
from ...laws import Law, compiled
from ...laws.normal import lower_root
from ...processes.migration import Flows
from ...quadrature.linear_cdf import LinearCdf
from ...quadrature.rule import Coverage
from ..scalar import ScalarFamily
from ..table import Nodes
from .base import SAMPLE_SIZE, LawOfMany
from .covariances import AllPairs, Covariances, Sums, Surroundings

Forces = Float[Array, "k 3"]
# Up to this many islands, every pair's covariance costs little beside their own laws.
FEW_ISLANDS = 32
# An island that is nearly empty still gets this share of its mean immigration.
_LEAST_INFLOW = 1e-3
# Every island gets a trace of crowding and of immigration, which changes its log density
# by about this much.
_LEAST_FORCE = 1e-7
# The search for the stationary law: the Jacobi sweeps in each step, the most steps, and the
# relative change at which it stops, in float64 and in float32.
_SWEEPS = 12
_MOST_STEPS = 2048
_SETTLED = 1e-10, 2e-5
# The sample that stands in for nodes is made smaller if it would hold more numbers than this.
_NUMBERS_IN_A_SAMPLE = 4_000_000
# An island's size is drawn from a table of this many nodes, which reach until the log density
# has fallen by the depth.
_TABLE = 512
_DEPTH = 16


class Own(NamedTuple):
    """The mean, the variance and the third central moment of each island's own law."""

    mean: State
    variance: State
    third: State


def own_moments(nodes: Nodes) -> Own:
    """The moments of one island's law, from its quadrature nodes."""
    mean, variance = nodes.moments()
    offsets = nodes.table.dx - nodes.average(nodes.table.dx)
    return Own(mean, variance, nodes.average(offsets**3))


def default_covariances(count: int) -> type[Covariances]:
    """The form in which the covariances of this many islands are carried."""
    return AllPairs if count <= FEW_ISLANDS else Sums


def slopes_of(alpha: Forces, own: Own) -> State:
    """The slope a of the regression of each island's own growth, n (r − lam n), on its size."""
    r, lam, _ = alpha.T
    return r - lam * (2 * own.mean + own.third / own.variance)


def felt_forces(
    alpha: Forces, flows: Flows, mean: State, regression: State
) -> tuple[Forces, State]:
    """The forces (r, lam, m) of a lone island that moves as each linked one does, and β.

    β is the `regression` of an island's immigration on its size, capped so that the
    island would still get some immigrants when it is empty.
    """
    r, lam, m = alpha.T
    inflow = flows.inflow(mean)
    most = (1 - _LEAST_INFLOW) * inflow / mean
    beta = jnp.where(regression > most, most, regression)
    felt = r - flows.out + beta, lam, m + inflow - beta * mean
    return jnp.stack(felt, axis=1), beta


def off_the_constraints(eta: Forces, mean: State) -> Forces:
    """`eta` with a trace of crowding and of immigration, where it has none.

    DME's forces must stay strictly inside those two constraints, and could not move if
    they began on one.
    """
    least = _LEAST_FORCE / jnp.stack([(1 + mean) ** 2, 1 + 0 * mean], axis=1)
    least = lax.stop_gradient(least)
    return eta.at[:, 1:].add(jnp.where(eta[:, 1:] < least, least, 0))


class _Guess(NamedTuple):
    """A guess at the stationary moments, and how much the step to it changed them."""

    mean: State
    variance: State
    shared: Covariances
    change: Scalar

    def watched(self) -> States:
        """Each island's mean and its covariance with the total, which must settle."""
        return jnp.stack([self.mean, self.variance + self.shared.with_others()])


def stationary_law(
    family: ScalarFamily, alpha: Forces, flows: Flows, kind: type[Covariances]
) -> tuple["IslandsLaw", Code]:
    """The law at which the islands and their covariances rest, and a `Status` code.

    Each island's mean must be that of the law of the forces that it feels. Newton's method
    solves that. Its linear system, and the equations of the covariances, are solved roughly
    by Jacobi sweeps, which cost only one pass over the links each.
    """
    island = family.model

    def forces_at(guess: _Guess) -> tuple[Forces, State]:
        """The natural forces that each island feels under `guess`, and β."""
        regression = guess.shared.with_inflow(flows) / guess.variance
        felt, beta = felt_forces(alpha, flows, guess.mean, regression)
        return off_the_constraints(island.scale * felt, guess.mean), beta

    def moments_and_response(eta: Vector) -> tuple[Own, Scalar]:
        """An island's moments, and the slope of its mean in its immigration."""
        nodes = family.fast_nodes(eta, "moments", None)
        offsets = nodes.table.dx - nodes.average(nodes.table.dx)
        by_immigration = nodes.average(offsets * nodes.table.observables[2])
        return own_moments(nodes), island.scale * by_immigration

    def improve(guess: _Guess, notes: Notes) -> Iteration:
        eta, beta = forces_at(guess)
        own, response = for_each(moments_and_response, eta)
        slope = slopes_of(alpha, own)
        most_beta = (1 - _LEAST_INFLOW) * flows.inflow(guess.mean) / guess.mean

        def sweep(carry: tuple, _: None) -> tuple[tuple, None]:
            """One Jacobi sweep over Newton's step in the means, the variances and the
            covariances.
            """
            step, variance, shared = carry
            step = own.mean - guess.mean + response * flows.inflow(step)
            feedback = jnp.minimum(shared.with_inflow(flows), most_beta * variance)
            now = Surroundings(flows, variance, slope, feedback)
            decay = jnp.fmax(shared.decay(now), now.decay.min())
            shared = kind(shared.values + shared.velocity(now) / decay)
            variance = (island.gamma * own.mean / 2 + feedback) / now.decay
            return (step / (1 + response * beta), variance, shared), None

        start = 0 * guess.mean, guess.variance, guess.shared
        (step, variance, shared), _ = lax.scan(sweep, start, length=_SWEEPS)
        mean = jnp.maximum(guess.mean + step, guess.mean / 10)
        after = _Guess(mean, variance, shared, guess.change)
        change = jnp.max(jnp.abs(after.watched() / guess.watched() - 1))
        return Iteration(after._replace(change=lax.stop_gradient(change)))

    def go_on(guess: _Guess) -> Flag:
        return guess.change > by_precision(*_SETTLED)

    # The search starts from above, so that it cannot end at the empty network.
    r, lam, m = lax.stop_gradient(alpha).T
    sizes = safe_divide(jnp.maximum(r, 0), lam) + jnp.sqrt(safe_divide(m, lam))
    start = jnp.full(len(alpha), 1 + jnp.max(sizes))
    first = _Guess(start, start, kind(jnp.zeros(kind.shape(len(alpha)))), as_float(1.0))
    end, _ = while_loop(go_on, improve, first, None, max_steps=_MOST_STEPS, small=False)
    law, believable = law_of_forces(family, forces_at(end)[0], end.shared, None)
    # If the network dies out, all that is left is the trace of immigration that was added.
    is_alive = jnp.mean(end.mean) > 1e3 * _LEAST_FORCE
    exists = is_alive & (end.change <= by_precision(*_SETTLED))
    return law, first_failure(fail_unless(exists, Status.NO_STATIONARY_LAW), believable)


def law_of_forces(
    family: ScalarFamily, eta: Forces, shared: Covariances, nodes: int | None
) -> tuple["IslandsLaw", Code]:
    """The law in which each island has its row of `eta`, and the worst `Status` among them."""
    found = for_each(lambda eta: family.summary(eta, nodes), eta)
    law = IslandsLaw(family, eta, found.mean, found.variance, shared)
    return law, earliest_failure(found.status)


class IslandsLaw(LawOfMany):
    """The joint law of linked islands, whose leading number is their total size.

    Attributes:
        family: The family of a lone island.
        eta: The natural forces of each island's own law, with a row for each.
        means: The mean of each island.
        variances: The variance of each island.
        shared: The covariances between the islands.
    """

    family: ScalarFamily
    means: State
    variances: State
    shared: Covariances
    is_member = False

    def nodes(self) -> tuple[Values, Points]:
        """A fixed sample, since there is no quadrature over so many variables."""
        count = max(min(SAMPLE_SIZE, _NUMBERS_IN_A_SAMPLE // len(self.means)), 64)
        return self.sample(jax.random.key(0), count), jnp.full(count, 1 / count)

    def extent(self) -> Values:
        """The means, which spare a check of the start from drawing a sample."""
        return self.means[None]

    def moments(self) -> tuple[Scalar, Scalar]:
        return jnp.sum(self.means), jnp.sum(self.variances + self.shared.with_others())

    def marginal_moments(self) -> tuple[State, State]:
        return self.means, self.variances

    def covariances(self, rough: bool = False) -> Values:
        if not (rough or isinstance(self.shared, AllPairs)):
            raise ValueError(
                f"With over {FEW_ISLANDS} islands only the total's variance is carried, unless "
                "you ask for every pair. Solve with DME(pairs=True)."
            )
        return self.shared.matrix(self.variances)

    def marginal(self, variable: int) -> Law:
        return self.family.law(self.eta[variable])

    def average(self, name: str) -> Values:
        if name != "sizes":
            raise ValueError(f"There is no average called {name!r} here. Use 'sizes'.")
        return self.means

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        """Whole states, in which each island is drawn from its own law.

        If every pair's covariance is known, a normal copula ties the islands together.
        Otherwise they are drawn independently, and then multiplied by a common log-normal
        factor with a mean of 1.
        """
        count = math.prod(shape)
        own_key, common_key = jax.random.split(key)
        size = len(self.means), count
        if isinstance(self.shared, AllPairs):
            sd = jnp.sqrt(self.variances)
            root = lower_root(self.covariances() / jnp.outer(sd, sd))
            x = self._quantiles(norm.cdf(root @ jax.random.normal(own_key, size)))
        else:
            spread = jnp.log1p((self.shared.loadings() / self.means) ** 2)[:, None]
            common = jax.random.normal(common_key, (1, count))
            x = self._quantiles(jax.random.uniform(own_key, size))
            x *= jnp.exp(safe_sqrt(spread) * common - spread / 2)
        return x.T.reshape(*shape, len(self.means))

    def _quantiles(self, q: States) -> States:
        """Each island's size at the probabilities in its row of `q`."""

        def of_island(eta: Vector, q: Points) -> Points:
            nodes = self.family.nodes(eta, Coverage(_DEPTH, 2), _TABLE)
            y = nodes.rule.origin + nodes.rule.offsets
            running = jnp.cumsum(nodes.weights) - nodes.weights / 2
            return jnp.exp(LinearCdf(y, running).quantile(q))

        return in_batches(of_island, 256, self.eta, q)

    def leading(self) -> Law:
        """The gamma law with the total's mean and variance. It is an uncrowded island's."""
        mean, variance = self.moments()
        return self.family.law(jnp.stack([-mean, 0 * mean, mean**2]) / variance)
