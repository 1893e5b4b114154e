"""The coefficients at every node of a product, and how short they make a step."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...._core.status import Code, Status, fail_unless, first_failure
from ...._core.trees import stop_gradients
from ...._core.types import Scalar, State, States, Vector
from ....processes import Process, coefficients_of, parameter_status
from ....processes.base import off_the_ends, undefined_among
from ..nodes import Nodes
from .law import Block, all_states

# A step is this over the bound on the fastest rate. The classical Runge-Kutta method is stable
# up to 2.6, and the bound is at least a sixth too high.
STABLE = 2.9


class Tables(NamedTuple):
    """The coefficients at one time.

    Attributes:
        covariances: For each pair of variables. It is empty if the noises are independent.
        rate: A bound on the size of the generator's eigenvalues.
        moving: For each axis, the part of that bound that is due to the drift.
        spreading: Likewise for the noise.
        undamped: For each axis and each node, by how much the first exceeds the second.
    """

    drifts: list[Block]
    variances: list[Block]
    covariances: dict[tuple[int, int], Block]
    rate: Scalar
    moving: State
    spreading: State
    undamped: Block
    is_undefined: Block
    status: Code


def operations_in_a_step(counts: Any) -> int:
    """The arithmetic of one step, on so many nodes along each axis."""
    return 16 * math.prod(counts) * sum(counts)


def states_on(model: Process, axes: Sequence[Nodes]) -> States:
    """Every node, moved just off the ends."""
    return off_the_ends(model, all_states([axis.x for axis in axes]))


def tables_of(model: Process, alpha: Vector, axes: Sequence[Nodes]) -> Tables:
    """By Gershgorin's theorem, the sums along the rows of the derivatives bound the rates."""
    x = states_on(model, axes)
    shape = tuple(len(axis.x) for axis in axes)
    both = jax.vmap(lambda x: coefficients_of(model, alpha, x))(x)
    drifts, variances = (list(a.T.reshape(-1, *shape)) for a in both)
    covariances = {}
    if not model.has_independent_noise:
        whole = jax.vmap(lambda x: model.covariance_at(alpha, x))(x)
        pairs = itertools.combinations(range(len(shape)), 2)
        covariances = {(i, j): whole[:, i, j].reshape(shape) for i, j in pairs}

    def lined(values: Any, i: int) -> Block:
        """`values` along the axis `i`, in a shape that broadcasts against a block."""
        return jnp.expand_dims(values, [j for j in range(len(shape)) if j != i])

    firsts = [lined(jnp.abs(axis.first).sum(1), i) for i, axis in enumerate(axes)]
    parts = []
    for i, axis in enumerate(axes):
        # An end stops a drift that points out of the domain.
        inward = lined(axis.on_ends[0] - axis.on_ends[1], i)
        drifts[i] = jnp.where(inward * drifts[i] < 0, 0, drifts[i])
        spreading = variances[i] / 2 * lined(jnp.abs(axis.second).sum(1), i)
        parts.append([jnp.abs(drifts[i]) * firsts[i], spreading])
    for (i, j), covariance in covariances.items():
        parts[i][1] += jnp.abs(covariance) * firsts[i] * firsts[j] / 2
    rates = lax.stop_gradient(jnp.array(parts)).reshape(len(axes), 2, -1)
    rate = jnp.max(jnp.hypot(*rates.sum(axis=0)))
    moving, spreading = rates.max(axis=2).T
    undamped = jnp.maximum(rates[:, 0] - rates[:, 1], 0).reshape(-1, *shape)
    defined = fail_unless(jnp.isfinite(rate), Status.UNDEFINED)
    status = first_failure(parameter_status(model, alpha), defined)
    is_undefined = undefined_among(*stop_gradients((model, alpha, x))).reshape(shape)
    bounds = rate, moving, spreading, undamped
    return Tables(drifts, variances, covariances, *bounds, is_undefined, status)
