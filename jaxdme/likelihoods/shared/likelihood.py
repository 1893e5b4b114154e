"""The likelihood by matrices that many series share, on nodes that the data place.

Nodes that depend only on the data are the same for every group and every value of the
parameters. So a matrix is made once and serves many series, and a fit compiles one program.
`can_share`, `is_affordable` and `is_within` say whether some data can be treated so.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from ..._core.arrays import is_traced, rounded_up
from ..._core.devices import Devices, worker_count
from ..._core.precision import float_type
from ..._core.settings import is_on_cpu
from ..._core.status import first_failure
from ..._core.trees import replaced
from ...data import Moments, Snapshots, TimeSeries
from ...data.rows import is_exact_series, padded, runs_of, with_members
from ...data.series import group_numbers
from ...methods.matrices import TransitionMatrices
from ...methods.matrices.basis import interpolation, padded_basis
from ...methods.matrices.nodes import Nodes, nodes_on
from ...methods.matrices.spacing import Spacing
from ...processes import has_one_variable, interval_of
from ..base import Likelihood
from ..setup import Outcome, Setup, combined
from .filtering import of_snapshots, series_terms, starting_masses
from .layout import make_layout
from .moves import for_each, moves_of, shared_changes
from .scheme import Blocks, Layout, Scheme
from .sizing import starting_states, suggested_states

# A coarse run gives up this share of each margin between the data and an artificial edge.
COARSE_MARGIN = 0.15
# Work is counted in multiplications. Nodes that follow the law take this many for each row.
_WORK_OF_A_ROW = 3e8
# Less work than this is never worth avoiding, and less than the next is not worth sharing.
_LITTLE_WORK = 4e8
_WORK_FOR_ONE_CORE = 1e8
# The tables of an exact series hold no more than this many numbers.
_LARGEST_TABLE = 5e7
# Inside a user's `jit` the blocks are constants, and XLA works out what depends only on them
# while it compiles. That makes a small likelihood a fifth faster, but would take seconds for
# blocks with more entries than this, so those are hidden from it.
_LARGE_LAYOUT = 50_000


class SharedMatrices(Likelihood):
    """The likelihood of series or snapshots, by the blocks of a `Scheme`.

    Attributes:
        group_of_row: The number of each row's group.
        groups: How many there are, rounded up so that similar data share a program.
    """

    scheme: Scheme
    group_of_row: Int[np.ndarray, " rows"]
    groups: int = eqx.field(static=True)

    def of_groups(self, setup: Setup) -> Outcome:
        blocks = self.scheme.layout.blocks
        if blocks.seen.size > _LARGE_LAYOUT:
            blocks = lax.optimization_barrier(blocks)
        series = jax.tree.map(jnp.ravel, self._of_columns(setup, blocks))
        rows = jnp.max(blocks.seen, axis=1).ravel()
        group = jnp.asarray(self.group_of_row)[jnp.maximum(rows, 0)]
        # A group may have several series. It takes their sum, and their first failure.
        places = jnp.arange(len(rows), dtype=jnp.int32)
        failed = jnp.where(series.status != 0, places, len(rows))
        first = jax.ops.segment_min(failed, group, self.groups)
        status = jnp.where(first < len(rows), series.status[first], 0)
        value = jax.ops.segment_sum(series.value, group, self.groups)
        return Outcome(value, status, series.reached[first])

    def groups_of_rows(self, setup: Setup) -> tuple[Any, int]:
        return self.group_of_row, self.groups

    def _of_columns(self, setup: Setup, blocks: Blocks) -> Outcome:
        """For each block and column. A start or a shared matrix that fails fails them all."""
        scheme = self.scheme
        starts, started = starting_masses(setup, scheme, scheme.layout.starts)
        shared = shared_changes(setup, scheme)

        def one(block: Blocks) -> Outcome:
            moves = moves_of(setup, scheme, block, shared)
            if isinstance(setup.data, Snapshots):
                scored = of_snapshots(setup, scheme, moves, starts[0])
            else:
                terms = series_terms(setup, scheme, block, moves, starts)
                scored = jax.vmap(combined, 1)(terms)
            return _after(combined(started), _after(moves.outcome, scored))

        most = scheme.blocks_at_once()
        # On a CPU, one block's own matrices fill the cache already.
        at_once = 1 if shared is None and is_on_cpu() else most
        return for_each(one, at_once, blocks, recompute=len(blocks.row) > most)

    def shares(self, devices: Devices) -> list:
        """Whole blocks if there are enough of them, and otherwise some columns of each."""
        layout = self.scheme.layout
        count, _, width = layout.blocks.seen.shape
        workers = worker_count(devices)
        is_small = layout.work(len(self.scheme.nodes.x)) < _WORK_FOR_ONE_CORE
        if workers == 1 or (len(devices) == 1 and (is_small or count < workers)):
            return []
        if count >= workers:
            # Shares that fit in memory need not be computed again for their derivative.
            rounds = -(-count // (self.scheme.blocks_at_once() * workers))
            return self.divided(min(workers * rounds, count))
        return self.divided(workers) if width >= workers else []

    def divided(self, count: int) -> list:
        blocks = self.scheme.layout.blocks
        length, _, width = blocks.seen.shape
        if length >= min(count, width):
            return list(map(blocks.chosen, _dealt(length, min(count, length))))
        return list(map(blocks.with_columns, _dealt(width, min(count, width))))

    def with_share(self, setup: Setup, share: Any) -> tuple[Likelihood, Setup]:
        layout = self.scheme.layout._replace(blocks=share)
        return replaced(self, scheme=self.scheme._replace(layout=layout)), setup


def _after(earlier: Outcome, later: Outcome) -> Outcome:
    """`later`, with the failure of `earlier` if it has one."""
    reached = jnp.where(earlier.status != 0, earlier.reached, later.reached)
    return Outcome(later.value, first_failure(earlier.status, later.status), reached)


def _dealt(count: int, hands: int) -> np.ndarray:
    """The numbers below `count`, dealt in turn into `hands` lines that are padded with −1."""
    numbers = np.pad(np.arange(count), (0, -count % hands), constant_values=-1)
    return numbers.reshape(-1, hands).T


def shared_matrices(setup: Setup, may_pad: bool = True) -> tuple[SharedMatrices, Setup]:
    """The likelihood for a method that has been `sized`, and the setup that it takes.

    That setup has no method and no groups, since the scheme now holds what they say. So
    a coarse run, or other data of about this size, need no program of their own.
    """
    method: Any = setup.method
    scheme = scheme_of(setup, make_layout(setup, method.nodes, method.substeps))
    data, groups = setup.data, np.zeros(1, int)
    if isinstance(data, TimeSeries):
        groups = group_numbers(data)
        data = (padded if may_pad else with_members)(data, np.zeros((1, 1), np.int32))
        groups = np.pad(groups, (0, len(data.t) - len(groups)))
    count = rounded_up(int(groups.max()) + 1)
    likelihood = SharedMatrices(scheme, groups.astype(np.int32), count)
    return likelihood, setup._replace(data=data, method=None)


def scheme_of(setup: Any, layout: Layout) -> Scheme:
    """Place the nodes of the setup's method, and pair them with the data's `layout`.

    A coarse run moves the edges towards the data and spaces the nodes more widely, so
    that it shows the error of both. Its fewer nodes are padded to the usual number, so
    that nothing is compiled again.
    """
    method = setup.method
    spacing = Spacing(method.spacing, interval_of(setup.model))
    low, high = spacing.interval
    span = spacing.to_z(np.clip(method.domain, low, high))
    count = method.nodes
    if method.is_coarse:
        z = spacing.to_z(np.append(suggested_states(setup), starting_states(setup)))
        margins = np.clip([np.nanmin(z), np.nanmax(z)], *span) - span
        width = np.ptp(span)
        span = np.where(span == spacing.limits(), span, span + COARSE_MARGIN * margins)
        count = 1 + round((count - 1) * np.ptp(span) / width / method.coarse_gap)
    nodes = _nodes(spacing, tuple(span), count, method.nodes, float_type())
    points = _point_tables(nodes, setup.data.x) if setup.data.noise is None else None
    return Scheme(nodes, layout, np.array(method.is_coarse), points)


@functools.lru_cache(16)
def _nodes(spacing: Spacing, span: tuple, count: int, size: int, dtype: Any) -> Nodes:
    """`count` nodes across `span`, on the host, in arrays that are padded to `size`."""
    nodes = nodes_on(spacing, np.array(span), padded_basis(count, size, np.float64), np)
    return jax.tree.map(lambda a: a.astype(dtype), nodes)


def _point_tables(nodes: Nodes, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """A scheme's `points`, for exact values. A missing one, or padding, gets their mean."""
    x = np.asarray(values, float)
    x = np.pad(x, (0, rounded_up(len(x)) - len(x)), constant_values=np.nan)
    z = nodes.spacing.to_z(np.where(np.isnan(x), np.nanmean(x), x))
    masses, density = point_tables(nodes, z, np)
    return masses.astype(float_type()), density.astype(float_type())


def point_tables(nodes: Nodes, z: Any, xp: Any) -> tuple[Any, Any]:
    """The same for the coordinates `z`. `xp` is NumPy or `jax.numpy`."""
    low, high = nodes.span.astype(z.dtype)
    numbers = np.asarray(nodes.numbers, z.dtype)
    last = float(numbers[-1])
    masses = interpolation((z - low) / (high - low) * last, numbers, last, xp)
    # A node's mass over its width in z is the density there, which is then interpolated.
    widths = np.ones(len(numbers), z.dtype)
    widths[[0, -1]] /= 2
    stretch = nodes.spacing.from_z(z, xp)[1] * (high - low) / last
    return masses, masses / widths[None] / stretch[:, None]


def can_share(setup: Any) -> bool:
    """Whether these are observations of one variable, whose numbers can place the nodes."""
    data = setup.data
    if isinstance(data, Moments) or is_traced(data):
        return False
    if not has_one_variable(setup.model):
        return False
    return not is_exact_series(data) or len(runs_of(data, 2)) > 0


def is_affordable(setup: Any, method: TransitionMatrices) -> bool:
    """Whether these shared nodes fit in memory, and cost less than nodes that follow."""
    assert method.nodes is not None
    rows = len(setup.data.t)
    if setup.data.noise is None and rows * method.nodes > _LARGEST_TABLE:
        return False
    work = make_layout(setup, method.nodes, method.substeps).work(method.nodes)
    return work < max(_WORK_OF_A_ROW * rows, _LITTLE_WORK)


def is_within(setup: Setup, domain: Any) -> bool:
    """Whether the data lie within a method's `domain`, if it has one."""
    if domain is None:
        return True
    states = suggested_states(setup)
    return not np.any((states < domain[0]) | (states > domain[1]))


def require_within(setup: Setup, domain: Any) -> None:
    """Raise if the data reach beyond the `domain` that the user gave the method."""
    if not is_within(setup, domain):
        states = suggested_states(setup)
        raise ValueError(
            f"The data reach from {np.nanmin(states):g} to {np.nanmax(states):g}, beyond "
            f"TransitionMatrices' domain, ({domain[0]:g}, {domain[1]:g}). Widen it, or leave "
            "it out."
        )
