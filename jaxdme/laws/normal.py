"""Normal laws, in coordinates that map each variable's range to the line."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import small
from .._core.arrays import as_float, concrete_value, safe_divide, safe_sqrt
from .._core.precision import epsilon
from .._core.trees import replaced
from .._core.types import ArrayLike, Points, State, Values
from ..quadrature.coordinate import LINE, Coordinate
from ..quadrature.cubature import normal_rule
from .base import Law, compiled

Covariance = Float[Array, "k k"]
# The most nodes for `expect`, in one variable and in several.
_NODES = 200, 8192
# A variable is expanded in this many Hermite polynomials, on this many nodes. That gives a
# log-normal covariance to rounding, up to a standard deviation of 2 in the logarithm.
_TERMS = 32
_NODES_FOR_TERMS = 64


class Normal(Law):
    """A normal law of one variable or several, such as an uncertain start.

        y ~ N(centre, covariance)

    y is the state x itself, unless there is a `domain`. Then y is x on the line,
    log(x − low) on a half line, and the logit on an interval. `mean` and `variance` are of x,
    for each variable. `density`, `cdf` and `quantile` are of the first.

    Args:
        centre: The mean of y: a number, or one for each variable.
        covariance: Of y: a matrix, or the variance of each variable, or one for all.
        domain: `(low, high)`, or one such pair for each variable.

    Example:
        >>> law = dme.Normal([np.log(100), 0.0], [0.04, 1.0], [(0, np.inf), (-np.inf, np.inf)])
        >>> print(law.mean.round(2) + 0, law.quantile(0.5).round(2))
        [102.02   0.  ] 100.0
    """

    centre: Float[Array, "*k"]
    covariance: Float[Array, "..."]
    ranges: tuple[Coordinate, ...] = eqx.field(static=True)

    def __init__(
        self, centre: ArrayLike, covariance: ArrayLike, domain: Any = None
    ) -> None:
        self.centre = as_float(centre, "Normal's centre")
        if self.centre.ndim > 1 or not self.centre.size:
            raise ValueError(
                "Normal's centre must be a number or a list of them, but it has shape "
                f"{self.centre.shape}."
            )
        self.covariance = _as_covariance(covariance, self.centre.shape)
        self.ranges = _as_ranges(domain, self.centre.size)

    def states(self, y: Values) -> Values:
        """x for each y. Several variables are along the last axis."""
        if not self.centre.ndim:
            return self.ranges[0].from_line(y)
        return by_variable(Coordinate.from_line, self.ranges, y)

    def mapped(self, x: Values) -> Values:
        """y for each state of several variables."""
        return by_variable(Coordinate.to_line, self.ranges, x)

    def nodes(self) -> tuple[Values, Points]:
        count = self.centre.size
        points, weights = normal_rule(count, _NODES[count > 1])
        return self.from_standard(as_float(points)), as_float(weights)

    @compiled
    def moments(self) -> tuple[Values, Values]:
        mean, variance = self.marginal_moments()
        return mean.reshape(self.centre.shape), variance.reshape(self.centre.shape)

    def marginal_moments(self) -> tuple[State, State]:
        """The mean and the variance of each x, from its expansion in Hermite polynomials."""
        if all(a.is_line for a in self.ranges):
            centre, covariance = self._as_vector()
            return centre, jnp.diag(covariance)
        terms = self._expansion()
        return terms[0], jnp.sum(terms[1:] ** 2, axis=0)

    def covariances(self, rough: bool = False) -> Covariance:
        """The covariances of x, by Mehler's formula Cov(xᵢ, xⱼ) = Σₙ cᵢₙ cⱼₙ ρᵢⱼⁿ.

        The c are the coefficients of each variable in Hermite polynomials, and ρ is the
        correlation of y.
        """
        _, covariance = self._as_vector()
        if all(a.is_line for a in self.ranges):
            return covariance
        terms = self._expansion()
        sd = safe_sqrt(jnp.diag(covariance))
        correlation = safe_divide(covariance, jnp.outer(sd, sd))

        def add(total: Covariance, row: State) -> tuple[Covariance, None]:
            return (total + jnp.outer(row, row)) * correlation, None

        start = jnp.zeros_like(covariance)
        return jax.lax.scan(add, start, terms[1:], reverse=True)[0]

    def marginal(self, variable: int) -> "Normal":
        centre, covariance = self._as_vector()
        own = {"centre": centre[variable], "covariance": covariance[variable, variable]}
        return replaced(self, **own, ranges=(self.ranges[variable],))

    @compiled
    def density(self, x: Any) -> Values:
        own = self.marginal(0)
        (coordinate,) = own.ranges
        y = coordinate.to_line(coordinate.inside(x))
        sd = jnp.sqrt(own.covariance)
        value = norm.pdf(y, own.centre, sd) / jnp.exp(coordinate.log_stretch(y))
        value = jnp.where(sd > 0, value, jnp.where(y == own.centre, jnp.inf, 0))
        return jnp.where((x <= coordinate.low) | (x >= coordinate.high), 0, value)

    @compiled
    def cdf(self, x: Any) -> Values:
        own = self.marginal(0)
        (coordinate,) = own.ranges
        y = coordinate.to_line(coordinate.inside(x))
        step = jnp.where(y >= own.centre, jnp.inf, -jnp.inf)  # if there is no variance
        value = norm.cdf(safe_divide(y - own.centre, safe_sqrt(own.covariance), step))
        value = jnp.where(x >= coordinate.high, 1, value)
        return jnp.where(x <= coordinate.low, 0, value)

    @compiled
    def quantile(self, q: Any) -> Values:
        own = self.marginal(0)
        sd = safe_sqrt(own.covariance)
        return own.states(own.centre + jnp.where(sd > 0, sd * norm.ppf(q), 0))

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        standard = jax.random.normal(key, (math.prod(shape), self.centre.size))
        return self.from_standard(standard).reshape(*shape, *self.centre.shape)

    def _as_vector(self) -> tuple[State, Covariance]:
        """The centre and the covariance with an axis for the variables, even if there is
        one.
        """
        count = self.centre.size
        return self.centre.reshape(count), self.covariance.reshape(count, count)

    def from_standard(self, standard: Float[Array, "n k"]) -> Values:
        """The states x for rows of independent standard normal numbers."""
        centre, covariance = self._as_vector()
        y = centre[None] + small.inner(standard, lower_root(covariance))
        return self.states(y.reshape(-1, *self.centre.shape))

    def _expansion(self) -> Float[Array, "terms k"]:
        """The coefficients cₙ of each variable in orthonormal Hermite polynomials."""
        centre, covariance = self._as_vector()
        xi, weights = np.polynomial.hermite_e.hermegauss(_NODES_FOR_TERMS)
        norms = np.sqrt([float(math.factorial(n)) for n in range(_TERMS)])
        basis = np.polynomial.hermite_e.hermevander(xi, _TERMS - 1) / norms
        moves = jnp.outer(as_float(xi), safe_sqrt(jnp.diag(covariance)))
        changes = by_variable(_change, self.ranges, centre[None] + 0 * moves, moves)
        terms = as_float(basis.T * weights / weights.sum()) @ changes
        return terms.at[0].add(by_variable(Coordinate.from_line, self.ranges, centre))


def _change(coordinate: Coordinate, y: Values, move: Values) -> Values:
    """The change in x when y changes by `move`. It keeps its digits however small that is."""
    if coordinate.is_line:
        return move
    if all(coordinate.bounded):
        width = coordinate.high - coordinate.low
        shares = jax.nn.sigmoid(y + move) * jax.nn.sigmoid(-y)
        return -width * shares * jnp.expm1(-jnp.maximum(move, -80))
    sign = 1 if coordinate.bounded[0] else -1
    return sign * jnp.exp(sign * y) * jnp.expm1(sign * move)


def by_variable(
    function: Callable, ranges: Sequence[Coordinate], *arrays: Values
) -> Values:
    """`function(range, ...)` for each variable, along the last axis of the arrays."""
    if len(set(ranges)) == 1:
        return function(ranges[0], *arrays)
    columns = [function(r, *(a[..., i] for a in arrays)) for i, r in enumerate(ranges)]
    return jnp.stack(columns, axis=-1)


def lower_root(covariance: Covariance) -> Covariance:
    """The Cholesky factor of a covariance that may be singular.

    A variable that the earlier ones determine gets a column of zeros, where
    `jnp.linalg.cholesky` would give NaN.
    """
    size = len(covariance)
    variances = jnp.maximum(jnp.diag(covariance), 0)
    # A solver's trial step can make a correlation larger than one, so entries are capped.
    sd = jax.lax.stop_gradient(2 * jnp.sqrt(variances))
    places = jnp.arange(size)

    def next_column(rest: Covariance, j: Any) -> tuple[Covariance, State]:
        pivot = rest[j, j]
        root = safe_sqrt(jnp.where(pivot > size * epsilon() * variances[j], pivot, 0))
        column = jnp.where(places >= j, safe_divide(rest[j], root), 0)
        column = jnp.where(jnp.abs(column) > sd, jnp.sign(column) * sd, column)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(next_column, covariance, places, unroll=size <= 4)[1].T


def _as_covariance(given: ArrayLike, shape: tuple[int, ...]) -> Array:
    """A user's covariance as a full matrix for a centre of this `shape`, checked."""
    covariance = as_float(given, "Normal's covariance")
    if covariance.shape not in ((), shape, shape * 2):
        raise ValueError(
            f"Normal's centre has shape {shape}, but its covariance has shape "
            f"{covariance.shape}. Give a matrix, or a variance for each variable."
        )
    if covariance.ndim < 2 * len(shape):
        covariance = jnp.diag(jnp.broadcast_to(covariance, shape))
    if (seen := concrete_value(covariance)) is not None and not _is_covariance(seen):
        raise ValueError(
            "Normal's covariance must be finite and symmetric, with no negative variance "
            "in any direction."
        )
    return covariance


def _is_covariance(given: np.ndarray) -> bool:
    """Whether a matrix is finite, symmetric and positive semidefinite, up to rounding."""
    matrix = np.atleast_2d(given).astype(float)
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        return False
    sd = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    correlation = matrix / np.outer(sd, sd)
    slack = np.sqrt(epsilon())
    is_symmetric = np.abs(correlation - correlation.T).max() < slack
    return bool(is_symmetric and np.linalg.eigvalsh(correlation)[0] > -slack)


def _as_ranges(domain: Any, count: int) -> tuple[Coordinate, ...]:
    """The map to the line for each of `count` variables, from a user's `domain`."""
    if domain is None:
        return (LINE,) * count
    ends = np.asarray(domain, float)
    if ends.shape not in ((2,), (count, 2)) or not (np.diff(ends) > 0).all():
        raise ValueError(
            f"Normal's domain must be (low, high) with low < high, or one such pair for "
            f"each of its {count} variables, not {domain!r:.60}."
        )
    return ranges_of(np.broadcast_to(ends, (count, 2)))


def ranges_of(domain: Any) -> tuple[Coordinate, ...]:
    """The map to the line for each variable, from its `(low, high)`."""
    return tuple(Coordinate(float(low), float(high)) for low, high in domain)
