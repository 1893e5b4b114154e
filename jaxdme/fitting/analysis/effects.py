"""What each group's data say about its own draws of the random effects."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import cache
from ..._core.checks import suggest
from ..._core.precision import at_full_precision
from ...data.rows import members_of
from ...data.series import group_numbers
from ...likelihoods.effects import OverEffects
from ...likelihoods.evaluate import by_the_first_rule, prepared
from ...likelihoods.setup import Setup
from ...schedules.grouped import levels_for_row, with_draws_by_row
from ...schedules.random import random_in, rule_of
from ..parameters.naming import find_unknowns
from ..parameters.unknowns import follow
from . import states

# A point with less of a group's weight than this is left out of its forecasts.
_NEGLIGIBLE = 1e-5


class Effects(NamedTuple):
    """The mean and the standard deviation of each group's value, given its data.

    Both are in the order of the data's `labels`, and take the estimates as known.
    """

    mean: np.ndarray
    sd: np.ndarray


def laws_of_draws(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """K points for each of G groups, with the shape (K, G, effects), and their weights."""
    if rule_of(setup) is None:  # A saved fit does not keep its rule.
        setup = by_the_first_rule(setup)[0]
    groups = len(setup.data.labels)
    likelihood: Any = prepared(setup)
    points, weights = (np.asarray(a)[:, :groups] for a in _integral(*likelihood))
    return points, weights


@cache.jit
@at_full_precision
def _integral(likelihood: OverEffects, setup: Setup) -> tuple:
    return likelihood.integral(setup)[1:]


def effects_of(setup: Setup, name: str) -> Effects:
    """The effect that `name` leads to, as it would in `free`."""
    if not random_in(setup):
        raise ValueError(
            "This fit has no Random value. For a ByGroup, see `estimates`."
        )
    setup = jax.tree.map(lambda a: a, setup)  # One object in two places becomes two.
    everywhere = random_in(setup)
    paths = [item.path for item in find_unknowns(setup, [name], None).items]
    nodes = [follow(setup, path[:k]) for path in paths for k in range(len(path))]
    places = [i for i, a in enumerate(everywhere) if any(a is node for node in nodes)]
    if len(places) != 1:
        names = [k for k, a in setup.forces.items() if random_in(a)]
        raise ValueError(
            f"{name!r} has {len(places)} Random values. Name one, as in `free`. "
            + suggest(name, names)
        )
    points, weights = laws_of_draws(setup)
    rows = members_of(setup.data)[:, 0]

    def of_group(row: Any, z: Any) -> Any:
        return levels_for_row(everywhere[places[0]], row).at(z)

    values = np.asarray(jax.vmap(of_group, (0, 1), 1)(rows, points[..., places[0]]))
    mean = np.sum(weights * values, axis=0)
    return Effects(mean, np.sqrt(np.sum(weights * (values - mean) ** 2, axis=0)))


def at_mean_draws(setup: Setup) -> Setup:
    """`setup` with each group's draws at their means given its data."""
    if not random_in(setup):
        return setup
    points, weights = laws_of_draws(setup)
    z = np.sum(weights[..., None] * points, axis=0)
    return with_draws_by_row(setup, z[group_numbers(setup.data)], len(setup.data.t))


def given_the_data(setup: Setup, group: Any) -> tuple[list[Setup], np.ndarray]:
    """Setups with no effects, and their weights, that make up the law of one group's draws."""
    if not random_in(setup):
        return [setup], np.ones(1)
    points, weights = (
        a[:, states.index_of(setup.data, group)] for a in laws_of_draws(setup)
    )
    is_kept = weights > _NEGLIGIBLE
    rows = len(setup.data.t)
    setups = [with_draws_by_row(setup, z, rows) for z in points[is_kept]]
    return setups, weights[is_kept] / weights[is_kept].sum()
