"""The whole search of a fit: over methods, and over rules for any random effects."""

import dataclasses

import numpy as np

from ...methods import Method
from ...policy.likelihoods import needs_simulation
from .accuracy import Optimum, fitted
from .objective import Cost
from .rules import by_an_accurate_rule
from .search import Search
from .several import fitted_by_default

# The optimum, the methods that failed or missed their tolerance, and any warnings.
Found = tuple[Optimum, list[Method], list[str]]


def optimum_of(search: Search, first: np.ndarray, named: Method | None) -> Found:
    """Search from `first`, by the method that the user `named` or by the default's.

    Random effects start with the cheapest rule. If that is not accurate at its optimum, the
    search goes on with the first that is.
    """

    def run(cost: Cost) -> tuple[Found, Cost, np.ndarray]:
        nonlocal first, search
        found = _by_any_method(dataclasses.replace(search, cost=cost), first, named)
        first, search = found[0].point.raw, dataclasses.replace(search, is_near=True)
        return found, found[0].cost, first

    return by_an_accurate_rule(search.cost, run)


def _by_any_method(search: Search, first: np.ndarray, named: Method | None) -> Found:
    if needs_simulation(search.cost.setup, named):
        return fitted_by_default(search, first), [], []
    return fitted(search, first, named)
