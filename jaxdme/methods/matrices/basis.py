"""Collocation with a windowed sinc, on evenly spaced nodes from u = 0 to u = 1.

A *gap* is the distance between two neighbouring nodes. A function is the sum of its values
at the nodes, each times the kernel K(d) = sinc(d) exp(−d²/2r²) at a distance of d gaps.
The error falls faster than any power of the gap, once that is below the function's own
width. The Gaussian window keeps errors local, so a far tail has a small relative error.
The function is mirrored at both edges.

Integrals are by the trapezoid rule in a variable v, with

    u (n − 1) = log(1 + eᵛ) − log(1 + eᵛ⁻ⁿ⁺¹).

The points of that rule are called *samples*. They are even between the edges and geometric
beside them, so an integrand may go as any power of the distance from an edge.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

# The window's width r, in gaps. A wider one resolves functions that are nearly as narrow
# as the gap, and a narrower one resolves further into the tails.
_WINDOW = 3.0
# A product of two kernels needs over two samples in a gap.
_SAMPLES_IN_A_GAP = 2.5
# The outermost samples are exp(−DEPTH) gaps from the edges.
DEPTH = 8.0


class Basis(NamedTuple):
    """The tables that depend only on the number n of nodes. There are q samples."""

    numbers: Float[np.ndarray, " n"]  # in gaps from the first node
    places: Float[np.ndarray, " n"]  # u
    edges: Float[np.ndarray, "2 n"]  # 1 at the first node, and at the last
    first: Float[np.ndarray, "n n"]  # d/du
    second: Float[np.ndarray, "n n"]  # d²/du²
    samples: Float[np.ndarray, " q"]  # u
    widths: Float[np.ndarray, " q"]  # their weights in an integral over u
    at_samples: Float[np.ndarray, "q n"]  # K
    # log sin(πu/2) and log cos(πu/2), which go as the log distance from each edge.
    log_distances: Float[np.ndarray, "2 q"]
    # From masses to the atom on each edge, if the density beside it is smooth in u².
    to_atoms: Float[np.ndarray, "2 n"]
    # Removes the ripples from node to node that a sharp law leaves in its masses.
    smoothing: Float[np.ndarray, "n n"]

    @property
    def step(self) -> float:
        """The distance in v from one sample to the next."""
        return (len(self.places) - 1 + 2 * DEPTH) / (len(self.samples) - 1)


@functools.lru_cache(16)
def basis_of(count: int, dtype: Any = np.float64) -> Basis:
    """The tables for `count` nodes. They are computed in float64, and then rounded."""
    last = count - 1
    index = np.arange(count, dtype=float)
    v, step = np.linspace(-DEPTH, last + DEPTH, _sample_count(count), retstep=True)
    samples = (np.logaddexp(0, v) - np.logaddexp(0, v - last)) / last
    widths = step * (np.tanh(v / 2) - np.tanh((v - last) / 2)) / (2 * last)
    at_samples = interpolation(last * samples, index, last)
    distances = np.sin(np.pi / 2 * np.stack([samples, samples[::-1]]))
    first, second = _derivatives(count)
    to_atom = _to_atom(at_samples, widths * distances[0])
    # One pass of smoothing takes the weights ¼, ½ and ¼, mirrored at the edges.
    binomial = (np.eye(count, k=-1) + 2 * np.eye(count) + np.eye(count, k=1)) / 4
    binomial[[0, -1], [1, -2]] = 0.5
    tables = Basis(
        index,
        index / last,
        np.eye(count)[[0, -1]],
        last * first,
        last**2 * second,
        samples,
        widths,
        at_samples,
        np.log(distances),
        np.stack([to_atom, to_atom[::-1]]),
        np.linalg.matrix_power(binomial, 4),
    )
    # Subnormal numbers would slow every product.
    return Basis._make(np.where(np.abs(a) < 1e-18, 0, a).astype(dtype) for a in tables)


def padded_basis(count: int, size: int, dtype: Any) -> Basis:
    """The tables for `count` nodes, in arrays that are long enough for `size` nodes.

    A coarse run has fewer nodes than the answer that it checks. With this padding both have
    the same shapes, and so run one compiled program. The unused entries lie in the middle,
    so that the edges stay first and last. They never hold any mass.
    """
    own = basis_of(count, dtype)
    spare = np.full(size - count, count // 2)
    more_samples = 0, _sample_count(size) - _sample_count(count)

    def wider(table: np.ndarray, value: float = 0) -> np.ndarray:
        """With unused entries in the middle of the last axis."""
        return np.insert(table, spare, value, axis=-1)

    def larger(table: np.ndarray) -> np.ndarray:
        return wider(wider(table).T).T

    return Basis(
        wider(own.numbers, size),
        wider(own.places, own.places[count // 2]),
        wider(own.edges),
        larger(own.first),
        larger(own.second),
        np.pad(own.samples, more_samples, "edge"),
        np.pad(own.widths, more_samples),
        np.pad(wider(own.at_samples), (more_samples, (0, 0))),
        np.pad(own.log_distances, ((0, 0), more_samples)),
        wider(own.to_atoms),
        larger(own.smoothing),
    )


def without_padding(masses: Any, count: int) -> Any:
    """The `count` entries of a padded basis that are in use, along the last axis."""
    size = masses.shape[-1]
    return masses[..., np.r_[: count // 2, size - count + count // 2 : size]]


def interpolation(places: Any, index: Any, last: Any, xp: Any = np) -> Any:
    """The matrix that takes a function's values at the nodes to its values at `places`.

    `places` and the nodes' own `index` are in gaps from the first node, and `last` is the
    index of the last node. A node with a higher index is padding, and gets no weight.
    """
    # sin(πd) is the same at every node but for its sign, so a place needs only one.
    nearest = xp.round(places)
    rest = (places - nearest)[None, :, None]

    def kernel(whole: Any) -> Any:
        """K at a distance of `whole` + `rest`, without its sine."""
        ratio = xp.where(whole == 0, 1, rest) / xp.where(whole == 0, 1, whole + rest)
        return ratio * _window(whole + rest, xp)

    sines = (1 - 2 * (nearest % 2)) * xp.sinc(places - nearest)
    signs = 1 - 2 * (index % 2)
    return sines[:, None] * signs[None, :] * _mirrored(kernel, nearest, index, last, xp)


def _sample_count(nodes: int) -> int:
    return int(_SAMPLES_IN_A_GAP * (nodes + 2 * DEPTH))


def _mirrored(kernel: Callable, places: Any, index: Any, last: Any, xp: Any) -> Any:
    """For each place, the sum of a kernel over each node and its two mirror images."""
    images = xp.stack([index, -index, 2 * last - index])
    total = xp.sum(kernel(places[None, :, None] - images[:, None, :]), axis=0)
    # A node on an edge is its own image.
    is_edge = (index == 0) | (index == last)
    share = xp.where(index > last, 0, xp.where(is_edge, 0.5, 1))
    return total * share[None, :]


def _window(d: Any, xp: Any = np) -> Any:
    """The Gaussian window of the kernel, at a distance of `d` gaps."""
    return xp.exp(-(d**2) / (2 * _WINDOW**2))


def _derivatives(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of the first and the second derivative, for a gap of 1."""

    def first(d: np.ndarray) -> np.ndarray:
        return np.where(d == 0, 0, (-1.0) ** d * _window(d) / d)

    def second(d: np.ndarray) -> np.ndarray:
        away = -2 * (-1.0) ** d * _window(d) * (1 / d**2 + 1 / _WINDOW**2)
        return np.where(d == 0, -(np.pi**2) / 3 - 1 / _WINDOW**2, away)

    index = np.arange(count, dtype=float)
    with np.errstate(divide="ignore"):
        both = [_mirrored(a, index, index, count - 1, np) for a in (first, second)]
    # With few nodes further images would count. A constant must have no slope all the same.
    first_order, second_order = (a - np.diag(a.sum(axis=1)) for a in both)
    first_order[[0, -1]] = 0
    return first_order, second_order


def _to_atom(at_samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The row that takes a law's masses to its atom on the first node.

    An atom and a smooth density both put mass on that node. Taking away the wrong amount
    would leave a density that alternates from node to node beside it. The row gives the
    amount that leaves no such ripple. `weights` are the samples' weights for that density.
    """
    index = np.arange(at_samples.shape[1])
    ripple = (-1.0) ** index * _window(index) * np.where(index == 0, 0.5, 1)
    row = np.linalg.solve(at_samples.T @ (weights[:, None] * at_samples), ripple)
    return row / row[0]
