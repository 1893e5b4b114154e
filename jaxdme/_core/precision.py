"""What depends on whether JAX is set to float64 or float32."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

T = TypeVar("T")
F = TypeVar("F", bound=Callable)


def float_type() -> np.dtype:
    """The precision that JAX is set to."""
    return np.dtype(np.float64 if jax.enable_x64.value else np.float32)


def epsilon() -> float:
    """The gap between 1 and the next float, in the current precision."""
    return float(np.finfo(float_type()).eps)


def by_precision(double: T, single: T) -> T:
    """The first value if JAX is set to float64, and the second for float32."""
    return double if float_type() == np.float64 else single


def at_full_precision(function: F) -> F:
    """Make the matrix products of `function` exact to the precision of its floats.

    A GPU rounds float32 to ten bits in a product, unless it is told not to. This reaches
    the products in a user's own model too, as `precision=` would not.
    """

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, wrapper)
