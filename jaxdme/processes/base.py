"""The contract of a stochastic process."""

import abc
import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import as_float
from .._core.own_code import is_users, notice_changes
from .._core.precision import float_type
from .._core.types import Flag, Scalar, State, States, Values, Vector
from ..laws import Law, marginal_of
from ..schedules.base import schedules_in
from ..schedules.grouped import for_any_group
from .domain import End, EndBehaviour, Interval, as_interval
from .parameters import Parameterised


class Process(Parameterised):
    """An Itô process dx = a(α, x) dt + g(α, x) dW, by default with independent noises.

    To write your own, set `force_names` and `domain`, and define `drift_at` and
    `variance_at`. That is all that `FokkerPlanck` (in one variable) and `Ensemble`
    need. A process that knows more may define `stationary_law`, `exact_transitions`,
    `births_and_deaths`, `log_invariant`, `named_averages` or `splitting`.

    Attributes:
        domain: `(low, high)` as plain numbers, or one such pair for each variable.
            An end absorbs where drift and noise both vanish, and otherwise reflects.
            In one variable an `Interval` may say otherwise.
        regular_ends: Whether g² is known to vanish at each finite end, and both
            coefficients to be smooth there. Paths then step faster.

    Example:
        >>> class RandomWalk(dme.extend.Process):
        ...     force_names = ("speed",)
        ...     domain = (-jnp.inf, jnp.inf)
        ...     def drift_at(self, alpha, x):
        ...         return alpha[0]
        ...     def variance_at(self, alpha, x):
        ...         return 1.0
        >>> walk = dme.solve(RandomWalk(), {"speed": 2.0}, [0.0, 1.0], dme.Point(0.0))
        >>> print(f"{walk.mean[-1]:.2f} {walk.variance[-1]:.2f}")
        2.00 1.00
    """

    domain: eqx.AbstractVar[Any]
    regular_ends: ClassVar[bool] = False
    # If drift and noise both vanish on an end that the process can reach, its equation may
    # have one solution that stays there and one that leaves. This chooses the first.
    may_rest: ClassVar[bool] = True

    def __check_init__(self) -> None:
        name = type(self).__name__
        ends = np.asarray(self.domain, float)
        if ends.shape[-1:] != (2,) or not (ends[..., 0] < ends[..., 1]).all():
            raise ValueError(
                f"{name}'s domain is {self.domain}. Give (low, high) with low < high."
            )
        is_listed = ends.ndim > 1 and not isinstance(self.domain, np.ndarray)
        if is_listed and any(isinstance(a, Interval) for a in self.domain):
            raise TypeError(f"{name} has several variables, so give each a plain pair.")
        if isinstance(self.force_names, str):
            raise TypeError(
                f'{name}\'s force_names is one string. Write it as ("{self.force_names}",).'
            )

    @abc.abstractmethod
    def drift_at(self, alpha: Vector, x: Values) -> Any:
        """a(α, x) for one state, with α in the order of `force_names`."""

    @abc.abstractmethod
    def variance_at(self, alpha: Vector, x: Values) -> Any:
        """g²(α, x), the variance per unit time of each variable, for one state."""

    # The rest have defaults that follow from the drift, the variance and the domain.

    def covariance_at(self, alpha: Vector, x: State) -> Array:
        """The covariance of the noises per unit time. Its diagonal is `variance_at`."""
        return jnp.diag(coefficients_of(self, alpha, x)[1])

    @property
    def has_independent_noise(self) -> bool:
        """Whether each variable has a noise of its own.

        If not, the process defines `covariance_at` and its own `splitting`.
        """
        return True

    def prepared(self) -> Self:
        """The same process, holding whatever is worth computing once for a whole solve.

        It is called inside compiled code, while fields may still be schedules.
        """
        return self

    def end_behaviour(self, alpha: Vector, end: End) -> EndBehaviour:
        """What a finite end does, in one variable."""
        coefficients = functools.partial(coefficients_of, self, alpha)
        return interval_of(self).behaviour(end, coefficients, self.may_rest)

    def is_defined_at(self, alpha: Vector, x: Values) -> Any:
        """Whether the coefficients make sense at one state.

        A solve fails if probability reaches a state where they do not.
        """
        return True

    def summarise(self, law: Law) -> tuple[Scalar, Scalar, Vector]:
        """The `mean`, `variance` and `observables` that a solution reports for a law."""
        return *self.leading_law(law).moments(), jnp.zeros(0)

    def leading_law(self, law: Law) -> Law:
        """The law of the number that `mean` and `density` describe: the first variable."""
        return law if has_one_variable(self) else marginal_of(law, 0)

    def is_at_end(self, x: Values, side: int) -> Flag:
        """Whether a state counts as extinct (`side` 0) or as fixed (`side` 1)."""
        if not has_one_variable(self):
            raise TypeError(
                f"{type(self).__name__} has no single end to be absorbed at. For one "
                "variable's chance of being at zero, use cdf(0, variable=i) with Ensemble."
            )
        return x == self.domain[side]

    def user_functions(self, x: Values) -> list:
        """The value at `x` of each function that a user's subclass may define.

        They are traced at every call, to see if a global that they read has changed.
        """
        size = self.packing.size if self.packing else len(self.force_names)
        return list(coefficients_of(self, jnp.zeros(size), x))


def has_one_variable(process: Process) -> bool:
    """Whether the domain is one range, and not a list of them."""
    return not hasattr(process.domain[0], "__len__")


def interval_of(process: Process, variable: int | None = None) -> Interval:
    """The range of the only variable, or of one among several."""
    return as_interval(process.domain if variable is None else process.domain[variable])


def place_of_variable(process: Process, variable: Any) -> int:
    """The index of a user's `variable`, checked. A negative one counts from the end."""
    count = 1 if has_one_variable(process) else len(process.domain)
    if not isinstance(variable, int | np.integer) or not -count <= variable < count:
        raise ValueError(
            f"variable = {variable!r:.40} is not a place among this "
            f"{type(process).__name__}'s {count:,} variables. Count from 0."
        )
    return int(variable) % count


def is_said_to_absorb(process: Process) -> bool:
    """Whether the domain is an `Interval` that declares an absorbing end."""
    domain = process.domain
    return isinstance(domain, Interval) and any(map(domain.is_said_to_absorb, (0, 1)))


def may_rest_irregularly(process: Process) -> bool:
    """Whether a method must itself keep the state on an end where it may rest.

    A regular end with no drift absorbs anyway, and needs no such care.
    """
    return process.may_rest and not process.regular_ends


def coefficients_of(
    process: Process, alpha: Vector, x: Values
) -> tuple[Values, Values]:
    """The drift and g² at one state, as arrays of its shape."""
    drift = jnp.asarray(process.drift_at(alpha, x), float_type())
    variance = jnp.asarray(process.variance_at(alpha, x), float_type())
    return jnp.broadcast_to(drift, x.shape), jnp.broadcast_to(variance, x.shape)


def undefined_among(process: Process, alpha: Vector, x: States) -> Array:
    """For each state, whether the process has no coefficients there."""
    return ~jax.vmap(lambda x: jnp.asarray(process.is_defined_at(alpha, x)))(x)


def off_the_ends(process: Process, x: States) -> States:
    """States of several variables, moved off the ends, where a logarithm is infinite."""
    low, high = as_float(process.domain).T[:, None, :]
    info = jnp.finfo(x.dtype)

    def margin(end: Array) -> Array:
        return jnp.where(jnp.isinf(end), 0, jnp.abs(end) * info.eps + 1e6 * info.tiny)

    return jnp.clip(x, low + margin(low), high - margin(high))


def describe_domain(process: Process) -> str:
    """The distinct ranges of the variables, for a message."""
    ranges = np.reshape(process.domain, (-1, 2))
    is_new = np.append(True, np.any(ranges[1:] != ranges[:-1], axis=1))
    ranges = ranges[is_new].tolist()
    return " × ".join(dict.fromkeys(str(Interval(*ends)) for ends in ranges))


def notice_new_code(process: Process) -> None:
    """Drop compiled programs if a global that a user's process reads has changed."""

    def everything(process: Process) -> list:
        now = process.at(0.0) if schedules_in(process) else process
        x = jnp.zeros(np.shape(now.domain)[:-1], float_type())
        values = [np.asarray(now.domain), *now.user_functions(x)]
        return [jnp.asarray(value, float_type()) for value in values]

    if is_users(process):
        notice_changes(for_any_group(process), everything)
