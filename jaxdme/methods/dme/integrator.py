"""Which integrator carries the effective forces: our own loop, or diffrax's."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arrays import as_float
from ..._core.trees import derivative_order
from ..filter import FilterState
from .runge_kutta import by_own_loop
from .stretch import Stretch


class Integrator(eqx.Module):
    """With neither a solver nor an adjoint it is our own loop, and diffrax is not imported."""

    solver: Any = eqx.field(static=True, default=None)
    adjoint: Any = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if not self.is_own:
            from .by_diffrax import require_usable

            require_usable(self.solver, self.adjoint)

    @property
    def is_own(self) -> bool:
        return self.solver is None and self.adjoint is None

    def run(self, stretch: Stretch) -> tuple[FilterState, Float[Array, "T n"]]:
        """The last state, and the forces at any save times."""
        first = stretch.start.t
        until = jnp.where(stretch.until < first, first, stretch.until)
        is_filter = stretch.saves is None  # It says what its derivatives need.
        order = (
            as_float(stretch.derivatives) if is_filter else derivative_order(stretch)
        )
        stretch = stretch._replace(until=until, derivatives=order)
        if self.is_own:
            return by_own_loop(stretch)
        from .by_diffrax import by_diffrax

        return by_diffrax(stretch, self.solver, self.adjoint)


def name_of(choice: Any) -> str | None:
    """For a file: that of a solver or an adjoint, if it is one of diffrax's own."""
    name = type(choice).__name__
    return name if choice is not None and _choices().get(name) is type(choice) else None


def from_name(name: str | None) -> Any:
    """With its default settings."""
    if name is None:
        return None
    if name not in _choices():
        raise ValueError(f"diffrax has no solver or adjoint called {name!r:.40}")
    return _choices()[name]()


def _choices() -> dict[str, type]:
    import diffrax

    return {
        name: kind
        for name, kind in vars(diffrax).items()
        if isinstance(kind, type)
        and issubclass(kind, diffrax.AbstractSolver | diffrax.AbstractAdjoint)
        and not name.startswith(("Abstract", "Half"))
    }
