"""Whole states from the stationary laws of many loci, in bounded memory.

In both models the loci are independent given one more number: the w of `trait_integral`
in `Polygenic`, and the population size in `EcoEvolution`. That number is drawn first.
Each locus is then drawn by inverting a table of its distribution function, which many
loci share.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.precision import by_precision
from ..._core.trees import in_batches
from ..._core.types import Flag, Points, Scalar, States, Values, Vector
from ...quadrature.linear_cdf import LinearCdf
from .interpolation import FEW_LOCI, Columns
from .locus import inflows, locus_nodes
from .trait_integral import Contour, Fields, locus

# For `Polygenic`: the nodes of each distribution function, and the most effects that get one.
_NODES = 384
_TABLES = 1024
# The tabulated effects are spaced logarithmically down to this share of the largest.
_SMALL_EFFECT = 1e-4
# A round of proposals has between the first two numbers of states, but fewer if they would
# hold more frequencies than the third.
_FEWEST_STATES = 64
_MOST_STATES = 1024
_MOST_NUMBERS = 2**17
# A draw gives up, with NaN, if it keeps fewer than one state in this many.
_PATIENCE = 1000

# For `EcoEvolution`: the table's points along asinh σ, along the logit of the mainland's
# frequency, and along the logit of the probability.
_SHAPE = 192, 48, 256
# No sample would show a probability whose logit is beyond this, in float64 and in float32.
_FURTHEST = 18.0, 14.0
# An axis of the table has at least this length, so that it gives a derivative.
_LEAST_RANGE = 1e-2


def draw_polygenic(
    key: PRNGKeyArray,
    count: int,
    eta: Vector,
    effects: Float[Array, " L"],
    path: Contour,
    shares: Fields,
) -> Float[Array, "count L"]:
    """`count` states of `Polygenic`, where `shares` are those of the values of w on `path`.

    Under disruptive selection w is real, and its shares are probabilities from which it
    is drawn. Under stabilising selection the loci are proposed with no tilt, and a state
    is kept with probability exp(−η₁ζ²). Rounds of proposals go on until enough are kept.
    """
    usual = min(max(count, _FEWEST_STATES), _MOST_STATES)
    batch = max(min(usual, _MOST_NUMBERS // len(effects)), 1)
    is_real = path.step.imag == 0
    chances = jnp.where(is_real, shares.real, 1)
    tabulated, places = _tabulated(effects)
    tables = _tables(eta, tabulated, path)
    is_finite = jnp.all(jnp.isfinite(tables.running)) & jnp.all(jnp.isfinite(shares))

    def draw(state: tuple) -> tuple:
        """One round of proposals. Those that are kept fill the next free rows of `states`."""
        rounds, filled, states = state
        which, where, accept = jax.random.split(jax.random.fold_in(key, rounds), 3)
        j = jax.random.choice(which, len(shares), (batch,), p=chances / chances.sum())
        j = jnp.where(is_real, j, 0).astype(jnp.int32)
        p = _frequencies(where, tables, places, j)
        miss = effects @ (2 * p - 1) - path.centre
        chance = jnp.exp(-jnp.maximum(eta[1], 0) * miss**2)
        kept = jax.random.uniform(accept, (batch,)) < chance
        rows = jnp.where(kept, filled + jnp.cumsum(kept) - 1, count)
        return rounds + 1, filled + kept.sum(), states.at[rows].set(p.T, mode="drop")

    def unfinished(state: tuple) -> Flag:
        rounds, filled, _ = state
        hopeful = rounds < _PATIENCE * ((count + usual) // batch)
        return (filled < count) & hopeful & is_finite

    start = 0, jnp.sum(jnp.zeros(1, bool)), jnp.full((count, len(effects)), jnp.nan)
    return lax.while_loop(unfinished, draw, start)[-1]


def _tabulated(effects: Points) -> tuple[Points, Points]:
    """The effects that get a table, and each locus's fractional index among them."""
    rows = jnp.arange(min(len(effects), _TABLES), dtype=effects.dtype)
    if len(effects) <= _TABLES:
        return effects, rows
    unit = _SMALL_EFFECT * jnp.max(jnp.abs(effects))
    low, high = _ends(jnp.arcsinh(effects / unit))
    spaced = unit * jnp.sinh(jnp.linspace(low, high, _TABLES))
    return spaced, jnp.interp(effects, spaced, rows)


def _tables(eta: Vector, effects: Points, path: Contour) -> LinearCdf:
    """The distribution function of the logit of p, for each w and each of `effects`.

    `points` has a row for each effect, and `running` an axis for w before that. Imaginary
    values of w tilt nothing, so for them only the first entry is filled in.
    """

    def place(effect: Scalar) -> tuple[Points, Points]:
        nodes = locus(eta, effect, path.centre, _NODES, fields=path.fields)
        return nodes.y, nodes.log_density

    y, log_density = in_batches(place, 32, effects)
    z = effects[:, None] * jnp.tanh(y / 2)

    def tabulate(j: Array, running: Array) -> Array:
        heights = log_density + path.fields.real[j] * z
        densities = jnp.exp(heights - heights.max(axis=1, keepdims=True))
        return running.at[j].set(jax.vmap(LinearCdf.of)(y, densities).running)

    used = jnp.where(path.step.imag == 0, len(path.fields), 1)
    blank = jnp.zeros((len(path.fields), *y.shape))
    return LinearCdf(y, lax.fori_loop(0, used, tabulate, blank))


def _frequencies(
    key: PRNGKeyArray, tables: LinearCdf, places: Points, j: Array
) -> Float[Array, "L n"]:
    """Independent frequencies for n states, of which the kth is tilted by the value w[j[k]].

    A locus that lies between two tables takes either, by chance, in proportion to its
    nearness. Each frequency then inverts that table at a uniform number.
    """
    choice, q = jax.random.uniform(key, (2, len(places), len(j)))
    row, beyond = jnp.divmod(places[:, None], 1)
    first = jnp.where(choice < beyond, row + 1, row).astype(jnp.int32) * _NODES
    offset = j[None] * tables.points.size

    def read(table: Array, index: Array) -> Values:
        return table.ravel().at[index].get(mode="clip")

    def narrow(index: Array, step: Array) -> tuple[Array, None]:
        trial = jnp.minimum(index + step, first + _NODES - 2)
        is_below = read(tables.running, offset + trial) <= q
        return jnp.where(is_below, trial, index), None

    # A binary search of every table at once. `jnp.interp` would copy a table for each draw.
    steps = 2 ** np.arange(_NODES.bit_length(), dtype=np.int32)[::-1]
    index, _ = lax.scan(narrow, first, jnp.asarray(steps))
    low, high = (read(tables.running, offset + index + k) for k in (0, 1))
    left, right = (read(tables.points, index + k) for k in (0, 1))
    share = jnp.where(high > low, (q - low) / (high - low), 0)
    return jax.nn.sigmoid(left + (right - left) * share)


def draw_given_sizes(eta: Vector, sizes: Points, columns: Columns, q: States) -> States:
    """The frequencies in `EcoEvolution` at the quantiles `q`, with a row for each size n.

    `columns` are the effects e and the logits of the mainland's frequencies. A locus's law
    depends on that logit and on its selection σ = η₃ n e. It has one mode, so its quantiles
    are smooth in both, and many draws can interpolate in one table of them.
    """
    effects, logits = columns

    def logit_at(sigma: Scalar, mainland: Scalar, q: Values, n: int = 128) -> Values:
        """The logit of p at the quantiles `q`, from a quadrature of `n` nodes."""
        nodes = locus_nodes(sigma, 0 * sigma, *inflows(eta[2], mainland), n)
        return LinearCdf.of(nodes.y, jnp.exp(nodes.log_density)).quantile(q)

    selection = eta[3] * jnp.outer(sizes, effects)
    if len(effects) <= FEW_LOCI or q.size <= 2 * math.prod(_SHAPE[:2]):
        entries = selection.ravel(), jnp.tile(logits, len(sizes)), q.ravel()
        return jax.nn.sigmoid(in_batches(logit_at, 256, *entries)).reshape(q.shape)

    furthest = by_precision(*_FURTHEST) * jnp.array([-1.0, 1.0])
    ranges = lax.stop_gradient([jnp.arcsinh(_ends(selection)), _ends(logits), furthest])
    ranges = [ends.at[1].max(ends[0] + _LEAST_RANGE) for ends in ranges]
    axes = [jnp.linspace(a, b, n) for (a, b), n in zip(ranges, _SHAPE, strict=True)]

    def quantiles(selection: Scalar, mainland: Scalar) -> Points:
        return logit_at(selection, mainland, jax.nn.sigmoid(axes[2]), 256)

    mesh = jnp.meshgrid(jnp.sinh(axes[0]), axes[1], indexing="ij")
    table = in_batches(quantiles, _SHAPE[1], *map(jnp.ravel, mesh)).reshape(_SHAPE)

    def state(entry: tuple) -> Points:
        """The frequencies of one state, by trilinear interpolation in the table."""
        n, q = entry
        values = jnp.arcsinh(eta[3] * n * effects), logits, jax.scipy.special.logit(q)
        places = [
            jnp.clip((value - low) / (high - low), -1, 2) * (count - 1)
            for value, (low, high), count in zip(values, ranges, _SHAPE, strict=True)
        ]
        return jax.nn.sigmoid(map_coordinates(table, places, 1, mode="nearest"))

    return lax.map(state, (sizes, q))


def _ends(values: Array) -> Float[Array, " 2"]:
    return jnp.stack([jnp.min(values), jnp.max(values)])
