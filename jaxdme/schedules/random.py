"""A value that each group draws for itself."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_scalar, is_traced
from .._core.checks import require_positive
from .._core.trees import replaced
from .._core.types import Scalar
from .base import Piece, Schedule
from .by_group import ByGroup

# An integral over more would take thousands of likelihoods.
MOST_EFFECTS = 3


class Random(Schedule):
    """A random effect: a value that each group of a `TimeSeries` draws once, independently.

        mean + sd · z,   or with `log=True`   mean · exp(sd · z),   where z ~ N(0, 1)

    It may stand wherever a `ByGroup` may, in up to three places. Each place has its own z.
    A likelihood integrates them out, and `solve` and `first_passage` give the mixture over
    them. A fit names the estimates as in `"r.mean"` and `"r.sd"`.

    Args:
        mean: A number or a `ByGroup`. With `log=True` it is the median.
        sd: Likewise. With `log=True` it is that of the logarithm.
        log: Whether it is the logarithm that is normal, which keeps a rate positive.

    Example:
        >>> walk = dme.SDE(lambda x, v: v, lambda x: 1.0)
        >>> mixed = dme.solve(walk, {"v": dme.Random(1.0, 0.5)}, [0, 2], dme.Point(0))
        >>> print(f"{mixed.mean[-1]:.3f} {mixed.variance[-1]:.3f}")  # 2 + (0.5 · 2)²
        2.000 3.000
    """

    mean: Any
    sd: Any
    log: bool = eqx.field(static=True)
    # How a likelihood integrates over it, once a fit has chosen that.
    _rule: Any = eqx.field(static=True, repr=False)
    adjustable = ("mean", "sd")
    levels = ("mean",)

    def __init__(self, mean: Any, sd: Any, log: bool = False) -> None:
        self.mean, self.sd = _field(mean, "Random's mean"), _field(sd, "Random's sd")
        self.log = bool(log)
        self._rule = None
        for value in getattr(self.sd, "entries", [self.sd]):
            require_positive(value, "Random's sd", or_zero=True)
        for value in getattr(self.mean, "entries", [self.mean]) if log else ():
            require_positive(value, "With log=True, Random's mean")

    def at(self, z: Any) -> Any:
        """The value for the standard normal draw `z`. The fields must be numbers."""
        if self.log:
            xp = jnp if is_traced((self.sd, z)) else np
            return self.mean * xp.exp(self.sd * z)
        return self.mean + self.sd * z

    def value(self, t: Scalar, piece: Piece) -> Any:
        raise TypeError(
            "A Random has a value only once a group has drawn it. Give a plain number here."
        )

    def _captured(self) -> Schedule:
        return self

    def __repr__(self) -> str:
        return f"Random({self.mean}, {self.sd}{', log=True' * self.log})"


def _field(value: Any, name: str) -> Any:
    entries = value.entries if isinstance(value, ByGroup) else [value]
    if any(isinstance(a, eqx.Module) for a in entries):
        raise TypeError(
            f"{name} must be a number, or a ByGroup of numbers. For a schedule that differs "
            "by group, write schedule + Random(0, sd)."
        )
    numbers = [as_scalar(a, name) for a in entries]
    return value if isinstance(value, ByGroup) else numbers[0]


def is_random(node: Any) -> bool:
    return isinstance(node, Random)


def random_in(tree: Any) -> list[Random]:
    """The random effects in a pytree, in the order in which they take their draws."""
    return list(filter(is_random, jax.tree.leaves(tree, is_leaf=is_random)))


def count_effects(tree: Any) -> int:
    """How many there are. Too many are refused."""
    count = len(random_in(tree))
    if count > MOST_EFFECTS:
        raise ValueError(
            f"There are {count} Random values, and the limit is {MOST_EFFECTS}. Make the "
            "others plain numbers or ByGroups."
        )
    return count


def map_random(function: Callable[[int, Random], Any], tree: Any) -> Any:
    """`tree`, with `function` of each effect's place and the effect in place of it."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_random)
    places = [i for i, leaf in enumerate(leaves) if is_random(leaf)]
    for number, i in enumerate(places):
        leaves[i] = function(number, leaves[i])
    return structure.unflatten(leaves) if places else tree


def at_medians(tree: Any) -> Any:
    """`tree` for a typical group, whose draws are all zero."""
    return map_random(lambda _, effect: effect.mean, tree)


def with_draws(tree: Any, z: Any) -> Any:
    """`tree` for one group, which has an entry of `z` for each effect."""
    return map_random(lambda i, effect: effect.at(z[i]), tree)


def rule_of(tree: Any) -> Any:
    """The rule by which a likelihood integrates the effects, if one has been chosen."""
    return next((effect._rule for effect in random_in(tree)), None)


def with_rule(tree: Any, rule: Any) -> Any:
    """`tree`, whose effects are to be integrated by this rule, unchecked."""
    return map_random(lambda _, effect: replaced(effect, _rule=rule), tree)
