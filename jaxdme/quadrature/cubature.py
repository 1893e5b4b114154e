"""Nodes and weights for the standard normal law in several variables.

References:
    Stroud (1971), "Approximate Calculation of Multiple Integrals", for the sparse rules.
"""

import functools
import itertools

import numpy as np

# With more variables, the 2k² + 1 nodes of degree 5 cost more than they bring.
_MOST_FOR_DEGREE_FIVE = 16
# Even spacing reaches this many standard deviations.
_REACH = 8.0
# With this many nodes along an axis, even spacing is as good as Gauss's and has no gaps.
_EVEN_FROM = 48


@functools.cache
def normal_rule(variables: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of shape (n, variables) and weights, with ⟨f(ξ)⟩ ≈ Σ weights · f(points).

    It is a product rule of at most `most` nodes, or a sparse one if that would be too coarse.
    """
    along = int(most ** (1 / variables) + 1e-9)
    if along < 3:
        return _sparse(variables)
    if along >= _EVEN_FROM:
        x = np.linspace(-_REACH, _REACH, along)
        weights = np.exp(-(x**2) / 2)
    else:
        x, weights = np.polynomial.hermite_e.hermegauss(along)
    places = np.indices((along,) * variables).reshape(variables, -1).T
    return x[places], np.prod(weights[places] / weights.sum(), axis=1)


def _sparse(variables: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule of degree 5, with nodes at the centre and √3 from it along one axis or two.

    With very many variables the nodes along two axes are left out, and the degree is 3.
    """
    axes = 3**0.5 * np.eye(variables)
    single = np.concatenate([axes, -axes])
    if variables > _MOST_FOR_DEGREE_FIVE:
        double = np.zeros((0, variables))
        of_single = 1 / 6
    else:
        pairs = itertools.combinations(axes, 2)
        halves = [a + sign * b for a, b in pairs for sign in (1, -1)]
        double = np.reshape([*halves, *np.negative(halves)], (-1, variables))
        of_single = (4 - variables) / 18
    weights = np.repeat([of_single, 1 / 36], [len(single), len(double)])
    points = np.concatenate([np.zeros((1, variables)), single, double])
    return points, np.append(1 - weights.sum(), weights)
