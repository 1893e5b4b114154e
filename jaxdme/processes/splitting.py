"""A process's equations of motion, split into parts that a simulation steps in turn."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp

from .._core.types import Scalar, State, States, Vector
from .base import (
    Process,
    coefficients_of,
    has_one_variable,
    interval_of,
    may_rest_irregularly,
    off_the_ends,
)
from .domain import Coefficients, Interval


class Part(NamedTuple):
    """Variables that move independently of each other while the rest are held."""

    # The drift and g² of this part's variables, given them and the whole state. Their
    # own values may have one row for all paths.
    coefficients: Callable[[States, States], tuple[States, States]]
    interval: Interval
    columns: Any = None  # an index or a slice; None for the whole state
    regular_ends: bool = True  # as for `Process`
    may_rest: bool = False  # likewise

    def given(self, x: States) -> Coefficients:
        """The coefficients of this part's variables, with the rest held as in `x`."""
        return lambda own: self.coefficients(own, x)

    def take(self, x: States) -> States:
        return x if self.columns is None else x[:, self.columns]

    def put(self, x: States, own: States) -> States:
        return own if self.columns is None else x.at[:, self.columns].set(own)


class Splitting(NamedTuple):
    parts: list[Part]
    # Follows, from some states and for some time, any drift that the parts leave out.
    couple: Callable[[States, Scalar], States] = lambda x, h: x
    # How fast that drift changes among some states, which limits a step.
    coupling_rate: Callable[[States], Any] = lambda x: 0.0
    # In place of parts: the matrix G of dx = G dW at one state, and the domain.
    shared_noise: tuple[Callable, Any] | None = None


@runtime_checkable
class HasSplitting(Protocol):
    """A process whose paths are best stepped in parts of its own choosing."""

    def splitting(self, alpha: Vector) -> Splitting: ...


def splitting_of(process: Process, alpha: Vector) -> Splitting:
    """How the paths of any process are stepped."""
    if isinstance(process, HasSplitting):
        return process.splitting(alpha)
    return by_variable(process, alpha)


def by_variable(process: Process, alpha: Vector) -> Splitting:
    """The splitting in which each variable is a part of its own."""
    if has_one_variable(process):
        each = jax.vmap(functools.partial(coefficients_of, process, alpha))
        ends = process.regular_ends, may_rest_irregularly(process)
        part = Part(lambda x, _: each(x), interval_of(process), None, *ends)
        return Splitting([part])

    def of_variable(k: int) -> Part:
        def one(own: Scalar, x: State) -> tuple[Scalar, Scalar]:
            x = off_the_ends(process, x[None])[0].at[k].set(own)
            drift, variance = coefficients_of(process, alpha, x)
            return drift[k], variance[k]

        def each(own: States, x: States) -> tuple[States, States]:
            return jax.vmap(one)(jnp.broadcast_to(own, len(x)), x)

        return Part(each, interval_of(process, k), k, process.regular_ends)

    return Splitting([of_variable(k) for k in range(len(process.domain))])
