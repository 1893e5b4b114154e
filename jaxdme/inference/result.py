"""What a fit found."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.arrays import float_type
from .._core.text import format_table
from ..models import Model
from .likelihood import Setup
from .unknowns import Unknowns


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit`."""

    _setup: Setup
    _unknowns: Unknowns
    _raw: np.ndarray
    _covariance: np.ndarray
    log_likelihood: float
    converged: bool
    warnings: list[str]

    @property
    def model(self) -> Model:
        """The model, with its fitted fields."""
        return self._setup.model

    @property
    def forces(self) -> Any:
        """The forces, with their fitted values and schedules."""
        return self._setup.forces

    @property
    def estimates(self) -> dict[str, Any]:
        """The estimate of each name in `free`."""
        return self._unknowns.by_name(self._values(self._raw))

    @property
    def standard_errors(self) -> dict[str, Any]:
        """From the observed information. Infinite where `warnings` gives a reason."""
        return self._unknowns.by_name(self._errors())

    @property
    def aic(self) -> float:
        return 2 * len(self._raw) - 2 * self.log_likelihood

    def summary(self) -> str:
        """A table of the estimates, with the warnings."""
        rows = zip(*self._columns().values(), strict=True)
        state = "converged" if self.converged else "NOT CONVERGED"
        return "\n".join(
            [
                f"{type(self.model).__name__} fitted to {self._setup.data!r}: {state}",
                format_table(["name", "estimate", "std. error"], rows),
                f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.3f}",
                *(f"Warning: {warning}" for warning in self.warnings),
            ]
        )

    def __repr__(self) -> str:
        return self.summary()

    def _columns(self) -> dict[str, Any]:
        return {
            "name": self._unknowns.labels(),
            "estimate": self._values(self._raw),
            "standard_error": self._errors(),
        }

    def _values(self, raw: np.ndarray) -> np.ndarray:
        return np.asarray(self._unknowns.values(jnp.asarray(raw, float_type())), float)

    def _errors(self) -> np.ndarray:
        pairs = zip(self._unknowns.ranges(), self._values(self._raw), strict=True)
        stretch = np.array([allowed.stretch(value) for allowed, value in pairs], float)
        sd = np.sqrt(np.diag(self._covariance))
        return np.where(np.isfinite(sd), stretch, 1) * sd
