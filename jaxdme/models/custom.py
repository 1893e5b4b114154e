"""A model made straight from its drift and its noise."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._core.labels import by_label
from .._core.precision import at_full_precision
from .._core.snapshot import FixedFunction
from .._core.types import ArrayLike, Scalar, Vector
from .._core.user_functions import written_for_jax
from ..families import ScalarFamily
from ..processes import Interval, as_field, interval_of
from ..processes.domain import as_interval
from ..quadrature.over_domain import IntegralTable, integral_at, integral_table
from ..schedules import Schedule
from .diffusion import Diffusion

StateFunction = Callable[[Scalar], ArrayLike]


class CustomSDE(Diffusion):
    """dx = Σ αₖ fₖ(x) dt + sigma g(x) dW, for a drift that is linear in its parameters.

    The observables are the integrals ∫ 2 fₖ/g² dx, taken numerically from the middle of
    the domain (0 on the line, one unit inside a half line). The scale is 1/sigma².
    Outside values that the functions read are fixed when the model is made.

    Args:
        drift: The function fₖ of each parameter, by name.
        diffusion: g²(x), the variance per unit time when `sigma` is 1.
        domain: The two ends of the state space.
        sigma: A factor on the noise, which can be fitted or follow a schedule.

    Example:
        >>> terms = {"growth": lambda x: x, "crowding": lambda x: -(x**2)}
        >>> logistic = dme.CustomSDE(terms, lambda x: x**2, domain=(0, jnp.inf))
        >>> print(logistic.drift_at(logistic.forces(growth=3.0, crowding=1.0), 2.0))
        2.0
    """

    force_names: tuple[str, ...] = eqx.field(static=True)
    domain: Any = eqx.field(static=True)
    sigma: Scalar
    _terms: tuple[FixedFunction, ...]
    _shape: FixedFunction
    _integrals: IntegralTable

    positive = ("sigma",)
    noise_fields = ("sigma",)

    def __init__(
        self,
        drift: Mapping[str, StateFunction],
        diffusion: StateFunction,
        domain: tuple[float, float] | Interval = (-jnp.inf, jnp.inf),
        *,
        sigma: ArrayLike | Schedule = 1.0,
    ) -> None:
        drift = by_label(drift, "drift")
        if not isinstance(drift, Mapping) or not drift:
            raise TypeError(
                "CustomSDE's drift is a dict from each parameter's name to the function "
                f'that it multiplies, such as {{"a": lambda x: -x}}, not {drift!r:.80}.'
            )
        for name, function in [*drift.items(), ("diffusion", diffusion)]:
            if not callable(function):
                raise TypeError(
                    f"{name} must be a function of x, such as lambda x: {function!r:.40}."
                )
        if "sigma" in drift:
            raise ValueError("'sigma' is CustomSDE's noise factor. Rename that term.")
        self.force_names = tuple(drift)
        interval = as_interval(domain)
        self.domain = interval if interval is domain else tuple(interval)
        self.sigma = as_field(sigma, "sigma")
        self._terms = tuple(_fixed(f, f"The term {k!r}") for k, f in drift.items())
        self._shape = _fixed(diffusion, "The diffusion")
        tabulate = at_full_precision(lambda: integral_table(interval, self._slopes))
        self._integrals = jax.jit(tabulate)()

    @property
    def scale(self) -> Scalar:
        return 1 / self.sigma**2

    def observables(self, x: Scalar) -> Vector:
        return integral_at(interval_of(self), self._integrals, x)

    def diffusion(self, x: Scalar) -> Scalar:
        return self.sigma**2 * self._shape(x)

    def drift_at(self, alpha: Vector, x: Scalar) -> Scalar:
        return jnp.sum(alpha * jnp.stack([f(x) for f in self._terms]))

    def stationary_family(self) -> ScalarFamily:
        return CustomFamily(self)

    def _slopes(self, x: Scalar) -> Vector:
        """The slopes 2 fₖ/g² of the observables."""
        return 2 * jnp.stack([f(x) for f in self._terms]) / self._shape(x)


class CustomFamily(ScalarFamily):
    """The family of a `CustomSDE`. It takes the exact slopes, and not those of the table."""

    def slopes(self, x: Scalar) -> Vector:
        return self.model._slopes(x)

    def identity(self) -> list:
        """The functions decide the laws. Their table of integrals need not be compared."""
        return [CustomSDE, self.model._terms, self.model._shape, self.model.domain]


def _fixed(function: StateFunction, role: str) -> FixedFunction:
    """`function` with the outside values that it reads now. `role` names it in an error."""
    with written_for_jax(role):
        return FixedFunction(function)
