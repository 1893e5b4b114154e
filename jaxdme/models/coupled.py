"""A user's own model of two or three coupled variables."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_float, is_traced
from .._core.precision import by_precision
from .._core.types import ArrayLike, Scalar, State, Values, Vector
from ..families import Family
from ..families.many.coupled import CoupledFamily
from ..schedules.base import schedules_in
from .many_variables import ManyVariables

# A slope of log(g² h) below this is zero but for rounding, in float64 and in float32.
_FLAT = 1e-8, 1e-3


class CoupledDiffusion(ManyVariables):
    """dxₖ = (gₖ²/2) s ∂ₖ(α·A) dt + gₖ dWₖ, for two or three variables. Subclass this.

    Set `force_names` and `domain`, and define `observables` and `diffusion` for one
    state. DME keeps the forces listed in `positive` above zero. The law should have one
    mode, or several within a few standard deviations.

    Attributes:
        domain: `(low, high)` for each variable.

    Example:
        >>> class Springs(dme.CoupledDiffusion):
        ...     force_names = ("stiffness", "link")
        ...     domain = ((-jnp.inf, jnp.inf), (-jnp.inf, jnp.inf))
        ...     def observables(self, x):
        ...         return jnp.stack([-jnp.sum(x**2), -((x[0] - x[1]) ** 2)])
        ...     def diffusion(self, x):
        ...         return 1.0
        >>> print(Springs().drift_at(jnp.array([1.0, 2.0]), jnp.array([1.0, 0.0])))
        [-3.  2.]
    """

    domain: eqx.AbstractVar[tuple[tuple[float, float], ...]]

    @abc.abstractmethod
    def diffusion(self, x: State) -> ArrayLike:
        """gₖ²(x) for each variable."""

    def baseline(self, x: State) -> ArrayLike:
        """h in the stationary law exp(s α·A) h, such that no gₖ² h depends on xₖ.

        The default, 1/Π gₖ², is right when each gₖ depends on xₖ alone.
        """
        return 1 / jnp.prod(self._variance(x))

    def test_functions(self, x: State) -> Vector:
        """What `closure="moments"` matches, most important first; by default A.

        Give regular ones if an observable, such as log x, is singular where paths go.
        """
        return self.observables(x)

    def __check_init__(self) -> None:
        name = type(self).__name__
        if np.shape(self.domain) not in ((2, 2), (3, 2)):
            raise ValueError(
                f"{name}'s domain must be (low, high) for each of 2 or 3 variables."
            )
        if is_traced(self) or schedules_in(self) or (np.diff(self.domain) <= 0).any():
            return
        with jax.ensure_compile_time_eval():
            slopes = np.asarray(self._baseline_slopes())
        if (slopes > by_precision(*_FLAT)).any():
            k = int(slopes.argmax())
            raise ValueError(
                f"{name} has no stationary law of this form: g²[{k}] times the baseline "
                f"depends on x[{k}]. Define `baseline(x)` so that it does not."
            )

    def stationary_family(self) -> Family:
        return CoupledFamily(self)

    def drift_at(self, alpha: Vector, x: State) -> State:
        slopes = jax.grad(lambda x: alpha @ as_float(self.observables(x)))(x)
        return self._variance(x) * self.scale * slopes / 2

    def variance_at(self, alpha: Vector, x: State) -> State:
        return self._variance(x)

    def log_invariant(self, alpha: Vector, x: State) -> Scalar:
        potential = self.scale * alpha @ as_float(self.observables(x))
        return potential + jnp.log(as_float(self.baseline(x)))

    def user_functions(self, x: Values) -> list:
        own = self.observables, self.diffusion, self.baseline, self.test_functions
        return [self.scale, *(function(x) for function in own)]

    def _variance(self, x: State) -> State:
        return jnp.broadcast_to(as_float(self.diffusion(x)), x.shape)

    def _baseline_slopes(self) -> State:
        """For each variable k, the largest |∂ₖ log(gₖ² h)| in y at a few random states.

        The stationary law has its stated form only if all of these are zero.
        """

        def logs(y: State) -> State:
            x = CoupledFamily(self).state(y)
            return jnp.log(self._variance(x) * as_float(self.baseline(x)))

        points = as_float(np.random.default_rng(0).normal(size=(8, len(self.domain))))
        slopes = jax.vmap(lambda y: jnp.diag(jax.jacfwd(logs)(y)))(points)
        return jnp.max(jnp.abs(slopes), axis=0)
