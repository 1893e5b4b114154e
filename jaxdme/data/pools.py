"""The law of an allele's frequency in a pool of chromosomes, as a sum of fixed length.

A pool of P holds k copies with the binomial probability B(k | P, x). A sum over k cannot
have P + 1 terms in compiled code, since P may be fitted, and then need not be whole. So one
lattice of k counts up from 0, another counts down from P, and a smooth window passes from
the first to the second. For a whole P of up to 158 that is the exact sum. In a larger pool the
terms vary slowly away from the ends, so there the lattices grow coarser.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._core.precision import by_precision, epsilon, float_type
from .._core.types import Values

# The largest pool that the lattices resolve.
LARGEST_POOL = 2000.0
_TERMS = 96
# A lattice has its whole weight up to the first of these frequencies, and none beyond the second.
_WINDOW = 0.4, 0.6
# A lattice that must grow coarser begins to do so at about this term, over this many.
_BEND = 24, 3


def pool_frequencies(
    pool: Values, x: Values
) -> tuple[Float[Array, "... terms"], Float[Array, "... terms"]]:
    """The frequencies that a pool may have, and their probabilities in a population at `x`.

    The arguments have one rank. The frequencies do not depend on `x`, so that a sum over
    them for many observations and many states is a product of two matrices.
    """
    pool, x = pool[..., None], x[..., None]
    j = np.arange(_TERMS).reshape(*[1] * (pool.ndim - 1), -1)
    bent = _BEND[1] * np.logaddexp(0, (j - _BEND[0]) / _BEND[1])
    slope = bent * (1 + np.tanh((j - _BEND[0]) / (2 * _BEND[1])))
    tables = j, bent**2 - bent.min() ** 2, slope
    j, square, slope = (a.astype(float_type()) for a in tables)
    stretch = jnp.maximum(_WINDOW[1] * pool - (_TERMS - 1), 0) / square.max()
    k = j + stretch * square
    u = (_WINDOW[1] - k / pool) / (_WINDOW[1] - _WINDOW[0])
    is_used = u > 1e-4
    u, k = jnp.clip(u, 1e-4, 1), jnp.where(is_used, k, 0)
    widths = (1 + stretch * slope) * u**3 * (10 - 15 * u + 6 * u**2)
    ways = jnp.log(widths) - gammaln(k + 1) - gammaln(pool - k + 1)
    ways = jnp.tile(jnp.where(is_used, ways, -jnp.inf), 2)
    copies = jnp.concatenate([k, pool - k], axis=-1)
    x = jnp.clip(x, by_precision(1e-300, 1e-36), 1 - epsilon() / 2)
    logs = ways + copies * jnp.log(x) + (pool - copies) * jnp.log1p(-x)
    frequencies = jnp.concatenate([k / pool, 1 - k / pool], axis=-1)
    return frequencies, jax.nn.softmax(logs, axis=-1)
