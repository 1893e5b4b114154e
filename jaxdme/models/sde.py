"""Any process, from its drift and its noise as plain functions."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core import small
from .._core.checks import suggest
from .._core.precision import float_type
from .._core.snapshot import FixedFunction
from .._core.trees import as_pytree, replaced
from .._core.types import ArrayLike, Flag, Scalar, State, Values, Vector
from .._core.user_functions import is_reworded, written_for_jax
from ..laws.normal import lower_root
from ..processes import Interval, Splitting, has_one_variable
from ..processes.domain import as_interval
from ..processes.flow import drift_then_noise
from ..processes.packing import Packing, packing_of
from ..processes.splitting import by_variable
from ..schedules import Schedule
from ..schedules.base import Piece
from ..schedules.grouped import for_any_group
from .general_process import GeneralProcess

Coefficient = Callable[..., ArrayLike]
_TIME = "t"
_SEVERAL = "For several variables, give `domain` a (low, high) for each."
_ONE_ARRAY = "The state is the first argument alone, so write x[0] and x[1]."
_AS_NUMBERS = "The SDE's functions were given one number for each parameter."
_AS_GIVEN = (
    "The SDE's functions were given each array or module among the forces as it is. For "
    "a value that changes in time use PiecewiseLinear(times, values) or Function(network), "
    "and for a batch use jax.vmap."
)
# A user's matrix is no covariance if its Cholesky factor misses a correlation by this much.
_NOT_A_COVARIANCE = 1e-2


class SDE(GeneralProcess):
    """dx = a(x, …) dt + g(x, …) dW, for any drift a and volatility g.

    Each function takes the state first. Its other arguments name the parameters, which
    may enter in any way, follow a schedule, or be fitted. An argument `t` is the time,
    and one with a default value keeps that. Write the functions with `jax.numpy`.
    A parameter may also be an array, or an Equinox module such as a network.

    Outside values that the functions read are fixed when the model is made. If a parameter
    is an array or a module, they are read again by each call that is given it.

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
        >>> cubic = dme.SDE(lambda x, c: jnp.polyval(c, x), lambda x: 1.0)
        >>> print(f"{cubic.stationary({'c': [-1, 0, 1, 0]}).variance:.3f}")
        0.893
    """

    force_names: tuple[str, ...] = eqx.field(static=True)
    domain: Any = eqx.field(static=True)
    positive: tuple[str, ...] = eqx.field(static=True)
    nonnegative: tuple[str, ...] = eqx.field(static=True)
    stratonovich: bool = eqx.field(static=True)
    # The two functions take the state, the time and the parameters, as one list.
    _drift: FixedFunction = eqx.field(repr=False)
    _noise: FixedFunction = eqx.field(repr=False)
    _noise_role: str = eqx.field(static=True, repr=False)
    _is_matrix: bool = eqx.field(static=True, repr=False)
    # The time is a `Clock`, which a solve replaces by its value as it does any schedule.
    # It is None if neither function takes the time.
    _time: Any = eqx.field(repr=False)
    packing: Packing | None = eqx.field(static=True, repr=False)
    takes_modules = True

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
            return _ByName(as_pytree(functions[role]), role, places, shape)

        self._noise_role = noise
        self.packing = None
        both = by_name("drift"), by_name(noise)
        try:
            self._drift, self._noise, self._is_matrix = self._recorded(*both, None)
        except Exception as error:
            if not self.force_names or _is_surely_a_mistake(error):
                raise
            # A parameter may be an array or a module, which only the forces will show.
            self._drift, self._noise = (FixedFunction(a, None, False) for a in both)
            self._is_matrix = False

    def for_forces(self, forces: Any) -> Self:
        packing = None
        if isinstance(forces, Mapping):
            packing = packing_of(self.force_names, for_any_group(forces))
        if packing == self.packing and self._drift.snapshot is not None:
            return self
        try:
            found = self._recorded(self._drift.function, self._noise.function, packing)
        except Exception as error:
            error.add_note(_AS_GIVEN if packing else _AS_NUMBERS)
            raise
        names = "_drift", "_noise", "_is_matrix"
        return replaced(self, packing=packing, **dict(zip(names, found, strict=True)))

    def _recorded(
        self, drift: "_ByName", noise: "_ByName", packing: Packing | None
    ) -> tuple[FixedFunction, FixedFunction, bool]:
        """The two functions for parameters of these forms, and whether the noise is a matrix."""
        zero, count = jnp.zeros(()), math.prod(drift.shape)
        parameters = [zero] * len(self.force_names)
        if packing:
            parameters = packing.unpacked(jnp.zeros(packing.size))
        example = [zero] * (count + 1) + parameters
        first, second = FixedFunction(drift, example), FixedFunction(noise, example)
        if drift.shape:
            _require_indices_in_range(first, drift.role, count)
            _require_indices_in_range(second, noise.role, count)
        is_matrix = jax.eval_shape(lambda: second(example)).ndim == 2
        if is_matrix and self.stratonovich and noise.role == "variance":
            raise _mistake(
                ValueError,
                "A covariance matrix does not fix Stratonovich's drift. Give the volatility.",
            )
        return first, second, is_matrix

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
        first = [*state, 0.0 if self._time is None else self._time]
        if self.packing is None:
            return [jnp.asarray(a, float_type()) for a in (*first, *alpha)]
        numbers = [jnp.asarray(a, float_type()) for a in first]
        return numbers + self.packing.unpacked(alpha)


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
        named = {name: values[i] for name, i in self.places}
        try:
            with written_for_jax(f"The {role}"):
                result = self.function(x, **named)
        except jax.errors.NonConcreteBooleanIndexError:
            raise
        except IndexError as error:
            if self.shape:
                text = f"In the {role}: {error}. The domain has {len(x)} variables."
                raise IndexError(text) from error
            if not self._takes_a_vector(named):
                raise
            text = f"The {role} indexes the state. {_SEVERAL}"
            raise _mistake(IndexError, text) from error
        if self.shape:
            return self._of_several(result)
        if isinstance(result, list | tuple | None) or jnp.shape(result) != ():
            text = f"The {role} must return one number, not {result!r:.60}. {_SEVERAL}"
            raise (
                ValueError(text) if eqx.is_array(result) else _mistake(ValueError, text)
            )
        return jnp.asarray(result, float_type())

    def _takes_a_vector(self, named: dict) -> bool:
        """Whether it is the state that the function indexes, and not a parameter."""
        try:
            self.function(jnp.zeros(2), **named)
        except (IndexError, TypeError, ValueError):
            return False
        return True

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


def _mistake(kind: type[Exception], text: str) -> Exception:
    """An error that no other form of the parameters could mend."""
    error = kind(text)
    vars(error)["is_a_mistake"] = True
    return error


def _is_surely_a_mistake(error: Exception) -> bool:
    return "is_a_mistake" in vars(error) or is_reworded(error)


def _require_indices_in_range(function: FixedFunction, role: str, count: int) -> None:
    """Refuse an index beyond the state, since JAX would read x[2] of two as x[1]."""
    assert function.snapshot is not None
    for index, size in function.snapshot.literal_indices():
        if not -size <= index < size:
            raise _mistake(
                IndexError,
                f"In the {role}: index {index} is out of bounds for an axis of size "
                f"{size}. The domain has {count} variables.",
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
