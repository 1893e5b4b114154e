"""The contract of a filter, which is all that a likelihood knows of a method."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import lax

from .._core.status import Code
from .._core.types import Scalar, Series, Values
from ..laws import Law
from ..schedules.base import Cursor


class FilterState(NamedTuple):
    """What a filter knows at one time. Change it with `_replace`.

    Attributes:
        t: The time since the start of the problem; after a failure, the time of that.
        y: Any pytree of arrays that stands for the law, such as its moments.
        status: A `Status` code. Once it is not zero, keep it.
        cursor: Which side of a schedule's jump `t` is on, for `forcing.at`. Optional.
        steps: Whatever an integrator hands on to its next call. Optional.

    Example:
        >>> state = dme.extend.FilterState(t=0.0, y=(1.0, 0.5), status=dme.Status.OK)
        >>> print(state._replace(t=2.0)[:2])
        (2.0, (1.0, 0.5))
    """

    t: Scalar
    y: Any
    status: Code
    cursor: Cursor = None
    steps: Any = None


class Observation(NamedTuple):
    """What one observation says about the state.

    Attributes:
        log_likelihood: x ↦ log p(observation | x), for each of an array of states.
        terms: The same function up to a constant, as multiples of "x", "x²", "log x"
            and "log(1−x)", if it is such a sum. A filter may ignore this.
        infinitesimal: Whether the function is zero and only its first derivative will
            be used, as in smoothing. A filter may ignore this too.

    Example:
        >>> seen = dme.extend.Observation(lambda x: -((3 - x) ** 2) / 2, {"x": 3, "x²": -0.5})
        >>> print(seen.log_likelihood(jnp.array([1.0, 2.0])))
        [-2.  -0.5]
    """

    log_likelihood: Callable[[Values], Values]
    terms: dict[str, Scalar] | None = None
    infinitesimal: bool = False


class Seen(NamedTuple):
    """Observations of some variables that have one range and one kind of noise.

    Attributes:
        variables: Their places in the state.
        is_seen: For each of them, whether it was seen this time.
        states: The value that each observation suggests for its variable.
        observation: From a place among `variables`, which may be traced, to the
            `Observation` of that variable alone. None if the values are exact.
    """

    variables: tuple[int, ...]
    is_seen: Any
    states: Values
    observation: Callable[[Any], Observation] | None


class JointObservation(NamedTuple):
    """What a filter is given in place of an `Observation`, for several variables.

    Attributes:
        log_likelihood: For each row of an (n, k) array of states.
        terms: Always None.
        infinitesimal: As for `Observation`.
        parts: The same, variable by variable. Empty if it is `infinitesimal`.
    """

    log_likelihood: Callable[[Values], Values]
    terms: None = None
    infinitesimal: bool = False
    parts: tuple[Seen, ...] = ()


class Filter(eqx.Module):
    """Carries a law u from one observation y to the next.

        predict:  ∂u/∂t = −∂(a u) + ½ ∂²(g² u)
        update:   u(x) ← u(x) p(y | x) / p(y),   p(y) = ∫ u(x) p(y | x) dx

    The log-likelihood of a series is the sum of the log p(y). Each method must work
    under `jit`, `vmap` and `grad`, and keep the shapes of the state.

    Example:
        >>> class Euler(dme.extend.Filter):  # One step of the drift, with no noise.
        ...     problem: dme.extend.Problem
        ...     def predict(self, state, until):
        ...         model, alpha = self.problem.forcing.at(state.t)
        ...         move = (until - state.t) * model.drift_at(alpha, state.y)
        ...         return state._replace(t=until, y=state.y + move)
        ...     def update(self, state, observation):
        ...         return state, observation.log_likelihood(state.y)
        ...     def law(self, state):
        ...         return dme.Point(state.y)
        >>> class Noiseless(dme.extend.Method):
        ...     def filter(self, problem):
        ...         start = jnp.zeros(()), problem.initial.mean, problem.status
        ...         return Euler(problem), dme.extend.FilterState(*start)
        >>> problem = dme.OrnsteinUhlenbeck(1.0), {"mu": 1.0, "beta": 1.0}, [0.0, 0.5, 1.0]
        >>> print(dme.solve(*problem, dme.Point(0.0), Noiseless()).mean)
        [0.   0.5  0.75]
    """

    @abc.abstractmethod
    def predict(self, state: FilterState, until: Scalar) -> FilterState:
        """The state at the time `until`, which may equal `state.t`."""

    @abc.abstractmethod
    def update(
        self, state: FilterState, observation: Any
    ) -> tuple[FilterState, Scalar]:
        """Bayes' rule: the state given an `Observation`, and log p(y).

        For a process of several variables it is a `JointObservation`.
        """

    @abc.abstractmethod
    def law(self, state: FilterState) -> Law:
        """The law that a state stands for."""

    def predict_for(
        self, state: FilterState, until: Scalar, observation: Any
    ) -> FilterState:
        """`predict`, for a filter that can gain by knowing the `observation` at that time."""
        return self.predict(state, until)

    def sampling_variance(self, state: FilterState) -> Scalar | None:
        """The Monte Carlo variance of the log-likelihood so far, if the filter is random."""
        return None

    def log_probability(
        self, state: FilterState, observation: Observation
    ) -> tuple[Scalar, Code]:
        """log p(y) alone, and a status. Override this if it is cheaper than `update`."""
        after, value = self.update(state, observation)
        return value, after.status

    def log_density(self, state: FilterState, x: Scalar) -> Scalar:
        """Of seeing the state `x` exactly. Override this if the law has fewer digits."""
        return self.law(state).log_likelihood(x)


def states_at(
    filter: Filter, start: FilterState, times: Series
) -> tuple[FilterState, FilterState]:
    """With no observations: the last state, and the states at all `times`, stacked."""

    # Derivatives keep one state for each time, and redo the steps between them.
    @jax.checkpoint
    def predict(state: FilterState, t: Scalar) -> tuple[FilterState, FilterState]:
        state = filter.predict(state, t)
        return state, state

    return lax.scan(predict, start, times)
