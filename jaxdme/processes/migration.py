"""Rates of migration between places, as a dense matrix or as a list of links."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import as_constant, as_float, concrete_value, is_traced
from .._core.checks import require_count
from .._core.labels import is_table
from .._core.types import Scalar, State, Values

Links = Int[Array, "links 2"]
MOST_ISLANDS = 1_000_000


class Flows(NamedTuple):
    """The matrix M without its diagonal, where M[i, j] is the rate for each head from j
    to i.

    Attributes:
        rates: M, or if it is sparse its entries at `links`.
        links: The row and the column of each entry, or None for a dense matrix.
        leaving: The sum of each column.
        mutual: Σⱼ M[i, j] M[j, i] for each island.
        factor: A number that multiplies every rate. The other fields are without it.
    """

    rates: Values
    links: Links | None
    leaving: State
    mutual: State
    factor: Scalar | float = 1.0

    @property
    def out(self) -> State:
        """The rate for each head at which migrants leave each island."""
        return self.factor * self.leaving

    def inflow(self, x: Float[Array, "k ..."], power: int = 1) -> Float[Array, "k ..."]:
        """Σⱼ M[i, j]ᵖ x[j] for p = `power`. With p = 1 it is the immigration from sizes `x`."""
        rates = self.rates**power
        if self.links is None:
            return self.factor**power * (rates @ x)
        to, source = self.links.T
        moved = jnp.expand_dims(rates, range(1, x.ndim)) * x[source]
        return self.factor**power * jax.ops.segment_sum(moved, to, len(x))

    def returning(self) -> State:
        """Σⱼ M[i, j] M[j, i], which measures the migrants that leave an island and come
        back.
        """
        return self.factor**2 * self.mutual


def flows_of(rates: Values, links: Links | None, count: int) -> Flows:
    """The flows among `count` islands, from what `read_migration` gives."""
    if links is None:
        rates = jnp.where(jnp.eye(count, dtype=bool), 0, rates)
        return Flows(rates, None, rates.sum(axis=0), (rates * rates.T).sum(axis=1))
    to, source = links.T
    rates = jnp.where(to == source, 0, rates)
    # In this order a link and its reverse are neighbours.
    pairs = jnp.sort(links, axis=1)
    order = jnp.lexsort(pairs.T)
    is_pair = jnp.all(pairs[order[1:]] == pairs[order[:-1]], axis=1)
    products = jnp.where(is_pair, rates[order[1:]] * rates[order[:-1]], 0)
    mutual = jnp.zeros(count).at[pairs[order[1:]]].add(products[:, None])
    return Flows(rates, links, jax.ops.segment_sum(rates, source, count), mutual)


def read_migration(given: Any) -> tuple[Values, Links | None, int]:
    """A user's matrix: its rates, their places if it is sparse, and the number of rows."""
    if hasattr(given, "to_bcoo"):
        given = given.to_bcoo()
    is_sparse = hasattr(given, "tocoo") or hasattr(given, "n_sparse")
    if not is_sparse:
        _require_same_labels(given)
        given = as_float(given, "migration")
    if len(given.shape) != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise ValueError(
            "migration must be a square matrix, with a row and a column for each island, but "
            f"it has shape {given.shape}."
        )
    count = given.shape[0]
    require_count(count, "the number of islands", 1, MOST_ISLANDS)
    rates, links = _entries(given) if is_sparse else (given, None)
    _require_rates(rates, links)
    return rates, links, count


def _entries(sparse: Any) -> tuple[Values, Links]:
    """The rates and the links of a sparse matrix from SciPy or JAX. Repeated links are
    summed.
    """
    if hasattr(sparse, "tocoo"):
        own = sparse.tocoo()
        rates, links = own.data, np.stack([own.row, own.col], axis=1)
    elif sparse.n_sparse == 2:
        rates, links = sparse.data, sparse.indices
    else:
        raise ValueError(
            "migration must be sparse along both axes: use n_batch=n_dense=0."
        )
    rates = as_float(rates, "migration")
    count = sparse.shape[0]
    if is_traced(links):
        # JAX pads with places outside the matrix.
        rates = jnp.where(jnp.all(links < count, axis=1), rates, 0)
        return rates, jnp.minimum(links, count - 1).astype(jnp.int32)
    links = np.asarray(links, np.int32)
    kept = np.flatnonzero((links < count).all(axis=1))
    distinct, places = np.unique(links[kept], axis=0, return_inverse=True)
    if len(distinct) == len(links):  # They keep the user's order, which a fit reports.
        return rates, as_constant(links)
    with jax.ensure_compile_time_eval():
        summed = jax.ops.segment_sum(rates[kept], places.ravel(), len(distinct))
    return summed, as_constant(distinct)


def _require_rates(rates: Values, links: Links | None) -> None:
    """Refuse a rate that is negative or not finite, if the numbers can be seen."""
    if (seen := concrete_value(rates)) is None or is_traced(links):
        return
    faults = np.argwhere(~(np.isfinite(seen) & (seen >= 0)))
    if len(faults):
        i, j = faults[0] if links is None else np.asarray(links)[faults[0, 0]]
        fix = " Leave the diagonal at zero: emigration follows from the rest."
        raise ValueError(
            f"migration[{i}, {j}] = {seen[tuple(faults[0])]:g}, the rate from island {j} to "
            f"island {i}, must be finite and not negative.{fix if i == j else ''}"
        )


def _require_same_labels(given: Any) -> None:
    """Refuse a table whose rows and columns list the same islands in different orders."""
    if not is_table(given) or not hasattr(given, "index"):
        return
    rows = list(given.index)
    columns = list(given.columns)
    if rows != columns and set(rows) == set(columns):
        raise ValueError(
            "migration's rows and columns name the islands in different orders. Use "
            "migration.loc[names, names]."
        )
