"""Observations of several variables: a noise for each, and how a filter is told of a row."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._core.trees import only_if, replaced
from .._core.types import State, Values
from ..methods.filter import JointObservation, Seen
from ..schedules.base import is_schedule
from ..schedules.grouped import map_grouped
from ..schedules.random import at_medians
from .noise import MeanAndVariance, Noise, fields_of, observation_of, standard_noise


class Noises(Noise):
    """A noise for each variable, as a list of them stands for. Variables are the last axis."""

    parts: tuple[Noise, ...]
    rule = "one that the noise of its variable allows"

    def log_prob(self, y: Values, x: Values) -> Values:
        return _own_columns([part.log_prob(y, x) for part in self.parts])

    def sample(self, key: PRNGKeyArray, x: Values) -> Values:
        pairs = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return _own_columns([part.sample(key, x) for part, key in pairs])

    def state_for(self, y: Values) -> Values:
        return _own_columns([part.state_for(y) for part in self.parts])

    def observed_moments(self, mean: Values, variance: Values) -> MeanAndVariance:
        means, variances = zip(
            *(a.observed_moments(mean, variance) for a in self.parts), strict=True
        )
        return _own_columns(means), _own_columns(variances)

    def is_possible(self, y: Values) -> Bool[Array, "..."]:
        return _own_columns([part.is_possible(y) for part in self.parts])


def _own_columns(wholes: Any) -> Any:
    """From each noise's result for all the variables, the column of its own variable."""
    return jnp.stack([whole[..., i] for i, whole in enumerate(wholes)], axis=-1)


def parts_of(noise: Noise) -> tuple[Noise, ...]:
    """The noise of each variable if there is a list of them, or else the one for all."""
    return noise.parts if isinstance(noise, Noises) else (noise,)


def noise_for(given: Any, shape: tuple[int, ...]) -> Noise | None:
    """A user's `noise` in standard form, for observations of this shape.

    With several variables, a field has one value, or one for each variable, or two axes.
    """
    if len(shape) == 1:
        return standard_noise(given)
    rows, count = shape
    if isinstance(given, Noises | list | tuple):
        parts = given.parts if isinstance(given, Noises) else given
        if len(parts) != count:
            raise ValueError(
                f"noise lists {len(parts)} entries for {count} variables. Give one noise for "
                "all, or one for each."
            )
        if any(part is None for part in parts):
            raise ValueError(
                "A list of noises cannot hold None. For a variable that is seen exactly give a "
                "small sd, and for one that is never seen any noise."
            )
        return Noises(tuple(_shaped(a, rows, 1) for a in parts))
    return None if given is None else _shaped(given, rows, count)


def _shaped(given: Any, rows: int, count: int) -> Noise:
    """A noise whose fields broadcast against observations of `rows` by `count` variables."""
    noise = standard_noise(given)
    assert noise is not None

    def shaped(name: str, field: Any) -> Any:
        if is_schedule(field) or field.shape in (
            (),
            (count,),
            (rows, 1),
            (rows, count),
        ):
            return field
        if field.shape == (rows,):
            return field[:, None]
        raise ValueError(
            f"{name} has shape {field.shape}. Give one number, or one for each of the {rows} "
            f"times, or of the {count} variables, or both as ({rows}, {count})."
        )

    return replaced(
        noise, **{name: shaped(name, a) for name, a in fields_of(noise).items()}
    )


def spread_over(noise: Any, shape: tuple[int, ...], xp: Any = jnp) -> Any:
    """`noise`, with every field in the shape of the observations."""
    axes = tuple(range(1, len(shape)))
    noise = map_grouped(
        lambda a: xp.expand_dims(a.kinds[0][a.places], axes), at_medians(noise)
    )
    return jax.tree.map(lambda a: xp.broadcast_to(a, shape), noise)


def joint_observation(noise: Noise | None, y: State, domain: Any) -> JointObservation:
    """What a filter is told of one row `y` of several variables, with NaN for one not seen.

    Each field of `noise` has an entry for each variable. Variables with the same range
    and the same noise form one part, which a filter can take in a loop.
    """
    is_seen = ~jnp.isnan(y)
    states = y if noise is None else noise.state_for(y)
    ends = np.asarray(domain, float)
    kinds = np.unique(ends, axis=0, return_inverse=True)[1].ravel()
    kinds = np.arange(len(y)) if isinstance(noise, Noises) else kinds

    def part(places: np.ndarray) -> Seen:
        own = noise.parts[places[0]] if isinstance(noise, Noises) else noise

        def observation(i: Any) -> Any:
            one, value = jax.tree.map(lambda a: a[places][i], (own, y))
            return observation_of(one, value)

        return Seen(
            tuple(places.tolist()), is_seen[places], states[places], own and observation
        )

    parts = tuple(part(np.flatnonzero(kinds == kind)) for kind in np.unique(kinds))

    def log_likelihood(x: Values) -> Values:
        if noise is None:
            raise TypeError(
                "This method takes no exact values of several variables. Leave `method` out, "
                "or give the data a `noise`."
            )
        total = jnp.zeros(len(x))
        for seen in parts:
            for i, variable in enumerate(seen.variables):

                def term(
                    seen: Any = seen, i: int = i, variable: int = variable
                ) -> Values:
                    return seen.observation(i).log_likelihood(x[:, variable])

                total += only_if(seen.is_seen[i], term, jnp.zeros(len(x)))
        return total

    return JointObservation(log_likelihood, parts=parts)
