"""What some processes know beyond their drift and variance.

A process meets one of these protocols by defining its method, and inherits nothing. The
functions here ask any process, and say what follows if it does not know.
"""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from .._core.arrays import safe_sqrt
from .._core.checks import suggest
from .._core.status import Code
from .._core.types import Points, Scalar, State, Values, Vector
from ..laws import Law
from ..laws.normal import lower_root
from .base import Process, coefficients_of


@runtime_checkable
class HasStationaryLaw(Protocol):
    """A process that can start from forces, and so needs no law as its `initial`."""

    def stationary_law(self, alpha: Vector) -> tuple[Law, Code]:
        """The law that constant forces lead to, and a `Status` code for whether it exists."""
        ...


@runtime_checkable
class HasExactTransitions(Protocol):
    """A process whose exact series are scored by a closed form."""

    def exact_transitions(self) -> Callable[..., Points] | None:
        """The function (α, x₀, x₁, dt) ↦ log p(x₁ after dt | x₀)."""
        ...


@runtime_checkable
class HasBirthsAndDeaths(Protocol):
    """A process that approximates a chain on the integers, which `BirthDeath` solves."""

    def births_and_deaths(self, alpha: Vector, n: Points) -> tuple[Points, Points]:
        """The rates at which each count `n` rises by one, and falls by one."""
        ...


@runtime_checkable
class HasInvariant(Protocol):
    """A process of several variables that is in detailed balance."""

    def log_invariant(self, alpha: Vector, x: State) -> Scalar:
        """The logarithm of the density that it keeps, up to a constant."""
        ...


@runtime_checkable
class HasNamedAverages(Protocol):
    """A process with quantities that `Solution.average` gives by name."""

    def named_averages(self) -> dict[str, Callable]:
        """The function of the state that each name stands for."""
        ...


@runtime_checkable
class HasVolatility(Protocol):
    """A process of several variables that knows the matrix G of dx = a dt + G dW."""

    def volatility_at(self, alpha: Vector, x: State) -> Values | None:
        """G at one state, or None if only the covariance G Gᵀ is known."""
        ...


@runtime_checkable
class HasLikeParts(Protocol):
    """A process of so many like variables that simulation checks only a sample of them."""

    def sample_of(
        self, count: int, forces: Any, initial: Any, observables: Values
    ) -> tuple:
        """The model, the forces and the start with which `count` of them feel what they did.

        `observables` are those of the whole model's solution, with a row for each time.
        """
        ...


def volatility_of(process: Process, alpha: Vector, x: State) -> Values:
    """G at one state; or its diagonal, if each variable has a noise of its own."""
    if process.has_independent_noise:
        return safe_sqrt(coefficients_of(process, alpha, x)[1])
    has_own = isinstance(process, HasVolatility)
    own = process.volatility_at(alpha, x) if has_own else None
    return lower_root(process.covariance_at(alpha, x)) if own is None else own


def stationary_law_of(process: Process, alpha: Vector) -> tuple[Law, Code]:
    """The law that a process starts from when it is given forces as its start."""
    if not isinstance(process, HasStationaryLaw):
        raise TypeError(
            f"{type(process).__name__} defines no stationary law to start from. Give "
            "`initial`, as in `initial=jaxdme.Point(x)`."
        )
    return process.stationary_law(alpha)


def exact_transitions_of(process: Process) -> Callable[..., Points] | None:
    """The closed form of the log density of a transition, if the process has one."""
    has_one = isinstance(process, HasExactTransitions)
    return process.exact_transitions() if has_one else None


def named_averages_of(process: Process) -> dict[str, Callable]:
    """The functions of the state that the process names, which may be none."""
    return process.named_averages() if isinstance(process, HasNamedAverages) else {}


def named_average(process: Process, name: str) -> Callable:
    """The function of the state that a user's name stands for."""
    known = named_averages_of(process)
    if name not in known:
        hint = suggest(name, known) if known else "Use expect(f)."
        raise ValueError(f"There is no average called {name!r} here. {hint}")
    return known[name]
