"""The likelihood by matrices that many series share, on nodes that the data place."""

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
from ..._core.trees import replaced
from ...data import Moments, TimeSeries
from ...data.rows import is_exact_series, padded, runs_of, states_of, with_members
from ...data.series import group_numbers
from ...methods.matrices import TransitionMatrices
from ...methods.matrices.nodes import make_nodes, point_tables
from ...methods.matrices.spacing import Spacing
from ...processes import has_one_variable, interval_of
from ..base import Likelihood
from ..setup import Outcome, Setup
from .layout import Plan, make_layout
from .passes import of_each_lane
from .sizing import observed

# A coarse run gives up this share of each margin.
_COARSE_MARGIN = 0.15
# The multiplications that nodes which follow the law take for each row.
_WORK_OF_A_ROW = 3e8
# Less than this is never worth avoiding.
_LITTLE_WORK = 4e8
# The tables of an exact series hold no more than this many numbers.
_LARGEST_TABLE = 5e7
# Inside a user's `jit` the layout is a constant, and XLA would take seconds to fold one of
# more entries than this.
_LARGE_LAYOUT = 50_000
# Less work than this, in multiplications, is not worth a second core.
_WORK_FOR_ONE_CORE = 1e8


class SharedMatrices(Likelihood):
    """The groups are padded to a round number, so that similar data share a program."""

    plan: Plan
    group_of_row: Int[np.ndarray, " rows"]
    groups: int = eqx.field(static=True)

    def of_groups(self, setup: Setup) -> Outcome:
        plan = self.plan
        if plan.layout.blocks.seen.size > _LARGE_LAYOUT:
            blocks = lax.optimization_barrier(plan.layout.blocks)
            plan = plan._replace(layout=plan.layout._replace(blocks=blocks))
        lanes = jax.tree.map(jnp.ravel, of_each_lane(setup, plan))
        rows = jnp.max(plan.layout.blocks.seen, axis=1).ravel()
        group = jnp.asarray(self.group_of_row)[jnp.maximum(rows, 0)]
        places = jnp.arange(len(rows), dtype=jnp.int32)
        failed = jnp.where(lanes.status != 0, places, len(rows))
        first = jax.ops.segment_min(failed, group, self.groups)
        status = jnp.where(first < len(rows), lanes.status[first], 0)
        value = jax.ops.segment_sum(lanes.value, group, self.groups)
        return Outcome(value, status, lanes.reached[first])

    def shares(self, devices: Devices) -> list:
        """Whole blocks if there are enough of them, and otherwise some columns of each."""
        plan = self.plan
        blocks = plan.layout.blocks
        count, _, width = blocks.seen.shape
        workers = worker_count(devices)
        is_small = plan.layout.work(len(plan.nodes.x)) < _WORK_FOR_ONE_CORE
        if workers == 1 or (is_small and len(devices) == 1):
            return []
        if count >= workers:
            # Shares that fit in memory need not be computed again for their derivative.
            rounds = -(-count // (plan.blocks_at_once() * workers))
            return list(map(blocks.chosen, _dealt(count, min(workers * rounds, count))))
        if len(devices) == 1 or width < workers:
            return []
        return list(map(blocks.with_columns, _dealt(width, workers)))

    def with_share(self, setup: Setup, share: Any) -> tuple[Likelihood, Setup]:
        plan = self.plan._replace(layout=self.plan.layout._replace(blocks=share))
        return replaced(self, plan=plan), setup


def _dealt(count: int, hands: int) -> np.ndarray:
    """The numbers below `count`, dealt in turn into `hands` rows that are padded with −1."""
    numbers = np.pad(np.arange(count), (0, -count % hands), constant_values=-1)
    return numbers.reshape(-1, hands).T


def shared_matrices(setup: Setup, may_pad: bool = True) -> tuple[SharedMatrices, Setup]:
    """For a method whose nodes have been sized. The setup keeps only what a coarse run shares."""
    method: Any = setup.method
    data = setup.data
    layout = make_layout(setup, method.nodes, method.substeps)
    plan = Plan(layout=layout, **nodes_and_points(setup))
    groups = np.zeros(1, int)
    if isinstance(data, TimeSeries):
        groups = group_numbers(data)
        data = (padded if may_pad else with_members)(data, np.zeros((1, 1), np.int32))
        groups = np.pad(groups, (0, len(data.t) - len(groups)))
    count = rounded_up(int(groups.max()) + 1)
    likelihood = SharedMatrices(plan, groups.astype(np.int32), count)
    return likelihood, setup._replace(data=data, method=None)


def can_share(setup: Any) -> bool:
    data = setup.data
    if isinstance(data, Moments) or not has_one_variable(setup.model):
        return False
    if is_traced(eqx.filter(data, eqx.is_array)):
        return False
    return not is_exact_series(data) or len(runs_of(data, 2)) > 0


def is_affordable(setup: Any, method: TransitionMatrices) -> bool:
    assert method.nodes is not None
    rows = len(setup.data.t)
    if setup.data.noise is None and rows * method.nodes > _LARGEST_TABLE:
        return False
    work = make_layout(setup, method.nodes, method.substeps).work(method.nodes)
    return work < max(_WORK_OF_A_ROW * rows, _LITTLE_WORK)


def is_within(setup: Setup, domain: Any) -> bool:
    if domain is None:
        return True
    low, high = _range_of_states(setup)
    return not (low < domain[0] or high > domain[1])


def require_within(setup: Setup, domain: Any) -> None:
    if not is_within(setup, domain):
        low, high = _range_of_states(setup)
        raise ValueError(
            f"The data reach from {low:g} to {high:g}, beyond TransitionMatrices' domain, "
            f"({domain[0]:g}, {domain[1]:g}). Widen it, or leave it out."
        )


def _range_of_states(setup: Setup) -> tuple[float, float]:
    low, high = interval_of(setup.model)
    states = np.clip(np.asarray(states_of(setup.data)), low, high)
    return np.fmin.reduce(states), np.fmax.reduce(states)


def nodes_and_points(setup: Any) -> dict[str, Any]:
    """The fields of a `Plan` in which a coarse run differs."""
    method = setup.method
    spacing = Spacing(method.spacing, interval_of(setup.model))
    span = spacing.to_z(
        np.clip(method.domain, spacing.interval.low, spacing.interval.high)
    )
    count = method.nodes
    if method.is_coarse:
        seen = observed(setup)
        z = spacing.to_z(np.append(seen.states, seen.starts))
        margins = np.clip([np.nanmin(z), np.nanmax(z)], *span) - span
        narrow = np.where(
            span == spacing.limits(), span, span + _COARSE_MARGIN * margins
        )
        count = 1 + round(
            (count - 1) * np.ptp(narrow) / np.ptp(span) / method.coarse_gap
        )
        span = narrow
    nodes = make_nodes(spacing, tuple(span), count, method.nodes, float_type())
    points = None
    if setup.data.noise is None:
        x = np.asarray(setup.data.x, float)
        x = np.pad(x, (0, rounded_up(len(x)) - len(x)), constant_values=np.nan)
        points = point_tables(nodes, np.where(np.isnan(x), np.nanmean(x), x))
    return {"nodes": nodes, "is_coarse": np.array(method.is_coarse), "points": points}
