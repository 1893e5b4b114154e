"""Any process, from its drift and its noise as plain functions."""

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core import small
from .._core.checks import suggest
from .._core.precision import float_type
from .._core.snapshot import FixedFunction
from .._core.trees import ArraysOnly, as_pytree
from .._core.types import ArrayLike, Flag, Scalar, State, Values, Vector
from .._core.user_functions import written_for_jax
from ..laws.normal import lower_root
from ..processes import Interval, Splitting, has_one_variable
from ..processes.domain import as_interval
from ..processes.flow import drift_then_noise
from ..processes.splitting import by_variable
from ..schedules import Schedule
from ..schedules.base import Piece
from .general_process import GeneralProcess

Coefficient = Callable[..., ArrayLike]
_TIME = "t"
_SEVERAL = "For several variables, give `domain` a (low, high) for each."
_ONE_ARRAY = "The state is the first argument alone, so write x[0] and x[1]."
# A user's matrix is no covariance if its Cholesky factor misses a correlation by this much.
_NOT_A_COVARIANCE = 1e-2


class SDE(GeneralProcess):
    """dx = a(x, …) dt + g(x, …) dW, for any drift a and volatility g.

    Each function takes the state first. Its other arguments name the parameters, which
    may enter in any way, follow a schedule, or be fitted. An argument `t` is the time,
    and one with a default value keeps that. Write the functions with `jax.numpy`.
    Outside values that they read are fixed when the model is made.

    Args:
        drift: a. For k variables the state is an array of k numbers, and so is a.
        volatility: g. For k variables it is one for each, or a (k, w) matrix that
            multiplies w independent noises.
        domain: `(low, high)`, or an `Interval` that says what its ends do. For several
            variables, a list with a plain pair for each.
        variance: g², in place of `volatility`. For k variables it may be a (k, k) covariance.
        positive: Names of the parameters that must be above zero.
        nonnegative: Names of those that may also be zero.
        stratonovich: Whether the equation is Stratonovich's, and not Itô's. That adds
            ¼ ∂g²/∂x to the drift, or for a matrix ½ Σ gⱼₗ ∂ⱼgᵢₗ.

    Example:
        >>> walk = dme.SDE(drift=lambda x, v: v, volatility=lambda x, sigma: sigma)
        >>> solution = dme.solve(walk, {"v": 0.5, "sigma": 1.0}, [0, 2], dme.Point(0.0))
        >>> print(f"{solution.mean[-1]:.3f} {solution.variance[-1]:.3f}")
        1.000 2.000
        >>> line = (-np.inf, np.inf)
        >>> spring = dme.SDE(lambda x: [x[1], -x[0]], lambda x, s: [0, s], [line, line])
        >>> solution = dme.solve(spring, {"s": 1}, [0, np.pi], dme.Point([1, 0]), dme.DME())
        >>> print(f"{solution.means[-1, 0]:.3f} {solution.covariances[-1, 1, 1]:.3f}")
        -1.000 1.571
    """

    force_names: tuple[str, ...] = eqx.field(static=True)
    domain: Any = eqx.field(static=True)
    positive: tuple[str, ...] = eqx.field(static=True)
    nonnegative: tuple[str, ...] = eqx.field(static=True)
    stratonovich: bool = eqx.field(static=True)
    # The two functions take the state, the time and the parameters, as one list of numbers.
    _drift: FixedFunction = eqx.field(repr=False)
    _noise: FixedFunction = eqx.field(repr=False)
    _noise_role: str = eqx.field(static=True, repr=False)
    _is_matrix: bool = eqx.field(static=True, repr=False)
    # The time is a `Clock`, which a solve replaces by its value as it does any schedule.
    # It is None if neither function takes the time.
    _time: Any = eqx.field(repr=False)

    def __init__(
        self,
        drift: Coefficient,
        volatility: Coefficient | None = None,
        domain: Any = (-jnp.inf, jnp.inf),
        *,
        variance: Coefficient | None = None,
        positive: Iterable[str] = (),
        nonnegative: Iterable[str] = (),
        stratonovich: bool = False,
    ) -> None:
        if (volatility is None) == (variance is None):
            given = "neither" if variance is None else "both"
            raise ValueError(
                "An SDE needs exactly one of volatility (g, which multiplies dW) and variance "
                f"(g², for each unit of time). This has {given}."
            )
        noise = "volatility" if variance is None else "variance"
        functions: dict[str, Any] = {"drift": drift, noise: volatility or variance}
        used = {role: _arguments(f, role) for role, f in functions.items()}
        _require_one_state(functions)
        names = dict.fromkeys([*used["drift"], *used[noise]])
        self.force_names = tuple(name for name in names if name != _TIME)
        self.domain = _as_domain(domain)
        self.positive = _among(positive, self.force_names, "positive")
        self.nonnegative = _among(nonnegative, self.force_names, "nonnegative")
        self.stratonovich = bool(stratonovich)
        self._time = Clock() if _TIME in names else None
        # The list of values has the state's variables, then the time, then the parameters.
        order = (_TIME, *self.force_names)
        shape = np.shape(self.domain)[:-1]
        first = math.prod(shape)

        def by_name(role: str) -> _ByName:
            places = tuple((name, first + order.index(name)) for name in used[role])
            return _ByName(ArraysOnly(as_pytree(functions[role])), role, places, shape)

        self._drift = FixedFunction(by_name("drift"), first + len(order))
        self._noise = FixedFunction(by_name(noise), first + len(order))
        if shape:
            _require_indices_in_range(self._drift, "drift", first)
            _require_indices_in_range(self._noise, noise, first)
        self._noise_role = noise
        example = [0.0] * (first + len(order))
        self._is_matrix = jax.eval_shape(self._noise.__call__, example).ndim == 2
        if self._is_matrix and self.stratonovich and noise == "variance":
            raise ValueError(
                "A covariance matrix does not fix Stratonovich's drift. Give the volatility."
            )

    # A method may evaluate the coefficients at states that the process never reaches. So a
    # NaN or a negative variance counts as zero here, and `is_defined_at` reports it.

    def drift_at(self, alpha: Vector, x: Values) -> Values:
        drift = self._drift(self._values(alpha, x))
        # Stratonovich's equation is Itô's with ½ Σ gⱼₗ ∂ⱼgᵢₗ added to the drift. For
        # independent noises that is ¼ ∂g²/∂x.
        if self.stratonovich and self._is_matrix:
            slopes = jax.jacfwd(self.volatility_at, 1)(alpha, x)
            drift += jnp.sum(slopes * self.volatility_at(alpha, x).T[None], (1, 2)) / 2
        elif self.stratonovich:
            slopes = jax.jacfwd(self.variance_at, 1)(alpha, jnp.asarray(x))
            drift += (jnp.diag(slopes) if slopes.ndim else slopes) / 4
        return jnp.where(jnp.isnan(drift), 0, drift)

    def variance_at(self, alpha: Vector, x: Values) -> Values:
        variance = self._raw_variance(alpha, x)
        return jnp.where(variance >= 0, variance, 0)

    def covariance_at(self, alpha: Vector, x: State) -> Values:
        if not self._is_matrix:
            return super().covariance_at(alpha, x)
        matrix = self._noise(self._values(alpha, x))
        matrix = jnp.where(jnp.isnan(matrix), 0, matrix)
        return matrix if self._noise_role == "variance" else small.inner(matrix, matrix)

    @property
    def has_independent_noise(self) -> bool:
        return not self._is_matrix

    def splitting(self, alpha: Vector) -> Splitting:
        if has_one_variable(self):
            return by_variable(self, alpha)
        return drift_then_noise(self, alpha)

    def is_defined_at(self, alpha: Vector, x: Values) -> Flag:
        drift = self._drift(self._values(alpha, x))
        is_sound = jnp.all((self._raw_variance(alpha, x) >= 0) & ~jnp.isnan(drift))
        if self._is_matrix and self._noise_role == "variance":
            matrix = self.covariance_at(alpha, x)
            root = lower_root(matrix)
            sd = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
            misses = jnp.abs(small.inner(root, root) - matrix)
            is_sound &= jnp.all(misses <= _NOT_A_COVARIANCE * jnp.outer(sd, sd))
        # On an end, a term such as x log x is NaN though it has a limit.
        low, high = np.asarray(self.domain, float_type()).T
        return is_sound | jnp.any((x == low) | (x == high))

    def _raw_variance(self, alpha: Vector, x: Values) -> Values:
        """g² of each variable as the user's function gives it, even if negative or NaN."""
        noise = self._noise(self._values(alpha, x))
        if self._noise_role == "variance":
            return jnp.diag(noise) if self._is_matrix else noise
        return jnp.sum(noise**2, axis=1) if self._is_matrix else noise**2

    def volatility_at(self, alpha: Vector, x: State) -> Any:
        """The matrix G, if the noise was given as one, and otherwise None."""
        if not self._is_matrix or self._noise_role == "variance":
            return None
        matrix = self._noise(self._values(alpha, x))
        return jnp.where(jnp.isnan(matrix), 0, matrix)

    def _values(self, alpha: Vector, x: Values) -> list:
        """The argument of `_drift` and `_noise`: the state, then the time, then the
        parameters.
        """
        if isinstance(self._time, Schedule):
            raise ValueError("This SDE depends on the time. Fix one with model.at(t).")
        state = [x] if has_one_variable(self) else list(x)
        return [*state, 0.0 if self._time is None else self._time, *alpha]


class Clock(Schedule):
    """The schedule whose value is the time. Coefficients may vary with it in any way."""

    _is_opaque = True

    def value(self, t: Scalar, piece: Piece) -> Scalar:
        return t


class _ByName(eqx.Module):
    """A user's function, called with the state and the values that it names.

    It checks the result's shape, and explains the usual mistakes.

    Attributes:
        role: "drift", "volatility" or "variance".
        places: Each named argument, with its index in the list of values.
        shape: The shape of the state.
    """

    function: Callable
    role: str = eqx.field(static=True)
    places: tuple[tuple[str, int], ...] = eqx.field(static=True)
    shape: Any = eqx.field(static=True)

    def __call__(self, values: list) -> Values:
        role = self.role
        x = jnp.stack(values[: self.shape[0]]) if self.shape else values[0]
        try:
            with written_for_jax(f"The {role}"):
                result = self.function(x, **{k: values[i] for k, i in self.places})
        except jax.errors.NonConcreteBooleanIndexError:
            raise
        except IndexError as error:
            if self.shape:
                text = f"In the {role}: {error}. The domain has {len(x)} variables."
            else:
                text = f"The {role} indexes the state. {_SEVERAL}"
            raise IndexError(text) from error
        if self.shape:
            return self._of_several(result)
        if isinstance(result, list | tuple | None) or jnp.shape(result) != ():
            raise ValueError(
                f"The {role} must return one number, not {result!r:.60}. {_SEVERAL}"
            )
        return jnp.asarray(result, float_type())

    def _of_several(self, result: Any) -> Values:
        """A result for several variables, as an array. One number for the noise serves all."""
        (count,) = self.shape
        wanted = {
            "drift": "",
            "volatility": f", or a matrix with {count} rows",
            "variance": f", or a ({count}, {count}) covariance",
        }
        rule = (
            f"The domain has {count} variables, so the {self.role} must return {count} "
            f"numbers{wanted[self.role]}."
        )
        try:
            with jax.numpy_dtype_promotion("standard"):
                array = jnp.asarray(result, float_type())
        except (TypeError, ValueError):
            raise ValueError(f"{rule} {_ONE_ARRAY}") from None
        is_noise = self.role != "drift"
        if is_noise and not array.ndim:
            return jnp.broadcast_to(array, self.shape)
        columns = array.shape[1:2] if self.role == "volatility" else self.shape
        is_matrix = is_noise and array.shape == self.shape + columns
        if is_matrix or array.shape == self.shape:
            return array
        raise ValueError(f"{rule} Its result has shape {array.shape}. {_ONE_ARRAY}")


def _require_indices_in_range(function: FixedFunction, role: str, count: int) -> None:
    """Refuse an index beyond the state, since JAX would read x[2] of two as x[1]."""
    for index, size in function.snapshot.literal_indices():
        if not -size <= index < size:
            raise IndexError(
                f"In the {role}: index {index} is out of bounds for an axis of size "
                f"{size}. The domain has {count} variables."
            )


def _as_domain(given: Any) -> Any:
    """A user's domain as an `Interval`, or for several variables as a tuple of plain pairs."""
    is_list = isinstance(given, list | tuple | np.ndarray | jax.Array)
    if not (is_list and np.ndim(next(iter(given), 0))):
        return as_interval(given)
    if any(isinstance(a, Interval) for a in given):
        raise TypeError("This SDE has several variables, so give each a plain pair.")
    return tuple(tuple(as_interval(pair)) for pair in given)


def _arguments(function: Any, role: str) -> list[str]:
    """The names of the arguments after the state, except those that keep a default value."""
    if not callable(function):
        raise TypeError(
            f"The {role} must be a function of the state, such as lambda x: {function!r:.40}."
        )
    arguments = list(inspect.signature(function).parameters.values())
    others = arguments[1:]
    if not arguments or arguments[0].name == _TIME:
        raise TypeError(
            f"The {role} must take the state first, as in lambda x, t, r: ..."
        )
    for argument in others:
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise TypeError(
                f"The {role} must name each parameter, as in lambda x, r, K: ..., but it "
                f"takes {argument}."
            )
    return [a.name for a in others if a.default is a.empty or a.name == _TIME]


def _require_one_state(functions: dict[str, Any]) -> None:
    """Refuse functions whose first arguments have different names.

    Otherwise a noise of `lambda sigma: sigma` would be taken for one in proportion to the
    state.
    """
    firsts = {
        role: next(iter(inspect.signature(function).parameters))
        for role, function in functions.items()
        if inspect.isfunction(function)
        and not str(function.__module__).startswith("jax.")
    }
    if len({name for name in firsts.values() if not name.startswith("_")}) > 1:
        found = " and ".join(f"{name!r} in the {role}" for role, name in firsts.items())
        raise TypeError(
            f"The first argument is the state, but it is {found}. Start both with the "
            "same name, as in lambda x, sigma: sigma."
        )


def _among(given: Iterable[str], names: tuple[str, ...], what: str) -> tuple[str, ...]:
    """A user's names as a tuple, checked against the parameters. `what` is for the message."""
    chosen = (given,) if isinstance(given, str) else tuple(given)
    for name in chosen:
        if name not in names:
            raise ValueError(
                f"{what} names {name!r}, which is no parameter. {suggest(name, names)}"
            )
    return chosen
