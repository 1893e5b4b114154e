"""Everything about a likelihood by matrices that is settled before it is compiled."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._core.arrays import is_traced, rounded_up
from ..._core.devices import numbers_at_once
from ..._core.precision import float_type
from ..._core.trees import replaced
from ...methods import FokkerPlanck, Method
from ...methods.matrices import TransitionMatrices
from ...methods.matrices.nodes import Nodes, make_nodes, point_tables
from ...methods.matrices.spacing import Spacing
from ...processes import has_one_variable, interval_of
from ..data import Moments, TimeSeries
from ..data.rows import is_exact_series, padded, runs_of, states_of, with_members
from .layout import Layout, make_layout
from .sizing import observed, sized

# A twin gives up this share of each margin.
_TWIN_MARGIN = 0.15
# The work that another method is taken to do for each row, in multiplications. It is about
# three times DME's, since that is less accurate and takes far longer to compile.
_WORK_OF_A_ROW = 4e6
_WORK_OF_A_GRID_ROW = 3e8
# Less than this is never worth avoiding.
_LITTLE_WORK = 4e8
# The tables of an exact series hold no more than this many numbers.
_LARGEST_TABLE = 5e7


class Plan(NamedTuple):
    """What stands for `TransitionMatrices` in compiled code."""

    nodes: Nodes
    layout: Layout
    is_twin: Any  # an array, so that both run one program
    # For exact values, by row: the masses of a point, and the weights of the density.
    points: tuple[Float[np.ndarray, "rows n"], Float[np.ndarray, "rows n"]] | None


def blocks_at_once(plan: Plan) -> int:
    """As many as fit in the memory of one batch."""
    _, steps, width = plan.layout.blocks.seen.shape
    size = len(plan.nodes.x)
    each = (steps + plan.layout.breaks + plan.layout.spare) * size * (width + size)
    return max(numbers_at_once() // each, 1)


def can_plan(setup: Any) -> bool:
    data = setup.data
    if isinstance(data, Moments) or not has_one_variable(setup.model):
        return False
    if is_traced(eqx.filter(data, eqx.is_array)):
        return False
    return not is_exact_series(data) or len(runs_of(data, 2)) > 0


def as_default(setup: Any, otherwise: Method) -> Method:
    """Transition matrices where they suit the data at a fair cost, or else `otherwise`."""
    method = sized(setup, TransitionMatrices()) if can_plan(setup) else None
    if method is None:
        return otherwise
    method = replaced(method, otherwise=otherwise)
    return method if is_affordable(setup, method) else otherwise


def is_affordable(setup: Any, method: TransitionMatrices) -> bool:
    assert method.nodes is not None
    rows = len(setup.data.t)
    if setup.data.noise is None and rows * method.nodes > _LARGEST_TABLE:
        return False
    work = make_layout(setup, method.nodes, method.substeps).work(method.nodes)
    each = (
        _WORK_OF_A_GRID_ROW
        if isinstance(method.otherwise, FokkerPlanck)
        else _WORK_OF_A_ROW
    )
    return work < max(each * rows, _LITTLE_WORK)


def as_chosen(setup: Any, method: TransitionMatrices) -> TransitionMatrices:
    """A user's method, with every setting chosen."""
    if not can_plan(setup):
        raise TypeError(
            "TransitionMatrices is for a TimeSeries or Snapshots of one variable, whose "
            "numbers are known: under jit, close over the data, and do not pass them or "
            "their noise as an argument. Otherwise use DME or FokkerPlanck."
        )
    found = sized(setup, method)
    if found is None:
        raise ValueError(
            "No nodes for TransitionMatrices suit these data. Their laws may be too narrow "
            "for their range, an exact value may be on an end, or they may come near an "
            "end that an Interval makes absorb. Use FokkerPlanck."
        )
    require_within(setup, found.domain)
    return found


def require_within(setup: Any, domain: Any) -> None:
    if domain is None:
        return
    interval = interval_of(setup.model)
    states = np.clip(np.asarray(states_of(setup.data)), interval.low, interval.high)
    low, high = domain
    if ((states < low) | (states > high)).any():
        raise ValueError(
            f"The data reach from {np.nanmin(states):g} to {np.nanmax(states):g}, beyond "
            f"TransitionMatrices' domain, ({low:g}, {high:g}). Widen it, or leave it out."
        )


def planned(setup: Any, may_pad: bool = True) -> Any:
    """`setup` as compiled code takes it."""
    if not isinstance(setup.method, TransitionMatrices):
        return setup
    data = setup.data
    layout = make_layout(setup, setup.method.nodes or 0, setup.method.substeps)
    if isinstance(data, TimeSeries):
        no_groups = np.zeros((1, 1), np.int32)
        data = (padded if may_pad else with_members)(data, no_groups)
    return setup._replace(
        data=data, method=Plan(layout=layout, **nodes_and_points(setup))
    )


def nodes_and_points(setup: Any) -> dict[str, Any]:
    """The fields of a `Plan` in which a twin differs."""
    method = setup.method
    spacing = Spacing(method.spacing, interval_of(setup.model))
    span = spacing.to_z(
        np.clip(method.domain, spacing.interval.low, spacing.interval.high)
    )
    count = method.nodes
    if method.is_twin:
        seen = observed(setup)
        z = spacing.to_z(np.append(seen.states, seen.starts))
        margins = np.clip([np.nanmin(z), np.nanmax(z)], *span) - span
        narrow = np.where(span == spacing.limits(), span, span + _TWIN_MARGIN * margins)
        count = 1 + round((count - 1) * np.ptp(narrow) / np.ptp(span) / method.twin_gap)
        span = narrow
    nodes = make_nodes(spacing, tuple(span), count, method.nodes, float_type())
    points = None
    if setup.data.noise is None:
        x = np.asarray(setup.data.x, float)
        x = np.pad(x, (0, rounded_up(len(x)) - len(x)), constant_values=np.nan)
        points = point_tables(nodes, np.where(np.isnan(x), np.nanmean(x), x))
    return {"nodes": nodes, "is_twin": np.array(method.is_twin), "points": points}
