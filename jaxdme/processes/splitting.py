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
    """Variables that move independently of each other while the rest are held still.

    Attributes:
        coefficients: The drift and g² of these variables, given their values and the whole
            states, with a row for each path. Their own values may have one row for all paths.
        interval: The range of each of these variables.
        columns: Their place in the state, as an index or a slice; or None for all of it.
        regular_ends: As for a `Process`.
        may_rest: As for a `Process`.
    """

    coefficients: Callable[[States, States], tuple[States, States]]
    interval: Interval
    columns: Any = None
    regular_ends: bool = True
    may_rest: bool = False

    def given(self, x: States) -> Coefficients:
        """The coefficients of this part's variables, with the rest held as in `x`."""
        return lambda own: self.coefficients(own, x)

    def take(self, x: States) -> States:
        """This part's variables in the states `x`."""
        return x if self.columns is None else x[:, self.columns]

    def put(self, x: States, own: States) -> States:
        """The states `x`, with this part's variables replaced by `own`."""
        return own if self.columns is None else x.at[:, self.columns].set(own)


class Splitting(NamedTuple):
    """How a simulation steps a process: each part in turn, and the drift that links them.

    Attributes:
        parts: The parts, in the order in which they are stepped.
        couple: Given states and a time, follows any drift that the parts leave out.
        coupling_rate: How fast that drift changes among some states, which limits a step.
        shared_noise: For noise that no parts describe: the function that gives the matrix G
            of dx = G dW at one state, or its diagonal; and the domain.
    """

    parts: list[Part]
    couple: Callable[[States, Scalar], States] = lambda x, h: x
    coupling_rate: Callable[[States], Any] = lambda x: 0.0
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
    coefficients = functools.partial(coefficients_of, process, alpha)
    if has_one_variable(process):
        each = jax.vmap(coefficients)
        ends = process.regular_ends, may_rest_irregularly(process)
        part = Part(lambda x, _: each(x), interval_of(process), None, *ends)
        return Splitting([part])
    places = range(len(process.domain))
    return Splitting([part_of_variable(process, coefficients, k) for k in places])


def part_of_variable(process: Process, coefficients: Coefficients, k: int) -> Part:
    """The part for variable `k`, where `coefficients` gives the drift and g² of one state."""

    def one(own: Scalar, x: State) -> tuple[Scalar, Scalar]:
        drift, variance = coefficients(off_the_ends(process, x[None])[0].at[k].set(own))
        return drift[k], variance[k]

    def each(own: States, x: States) -> tuple[States, States]:
        return jax.vmap(one)(jnp.broadcast_to(own, len(x)), x)

    return Part(each, interval_of(process, k), k, process.regular_ends)
