"""Shared matrices for data that are traced, as when they are an argument of `jit`.

Only the number of nodes and their spacing are fixed beforehand. Compiled code places them by
the rules of `sizing`, and fails if they are too few. Under `vmap` one set of nodes covers the
whole batch, so that series with the same forces still share their matrices.
"""

from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import is_traced
from ..._core.precision import epsilon, float_type
from ..._core.status import Status, fail_unless, first_failure
from ..._core.trees import derivative_order, replaced, stop_gradients
from ..._core.types import Flag, Pair, Scalar
from ...data import LogNormalNoise, TimeSeries
from ...data.rows import device_members, has_known_times, noise_at, states_of
from ...laws import Point
from ...methods.matrices import TransitionMatrices
from ...methods.matrices.basis import padded_basis
from ...methods.matrices.nodes import nodes_on
from ...methods.matrices.spacing import Spacing
from ...processes import has_one_variable, interval_of
from ...processes.base import is_said_to_absorb
from ...schedules.base import schedules_in
from ...schedules.grouped import for_row, grouped_in
from ...schedules.unlisted import may_hide_features
from ..base import Likelihood
from ..setup import Outcome, Setup
from .layout import SPARE, count_breaks, dynamics_of, make_layout
from .likelihood import COARSE_MARGIN, SharedMatrices, point_tables
from .scheme import Blocks, Layout, Scheme, Sources
from .sizing import FALL, gap_and_margin

# Compiled code tries so many nodes in turn.
_COUNTS = 48, 96
# They may be this many times as far apart as `sizing` would put them. The coarse run then judges,
# but beyond that it might agree by chance.
_SLACK = 1.4
# The noise is probed at these distances, in units of the range of the data.
_DISTANCES = np.geomspace(1e-3, 1e2, 48)
# So many steps lie between two known times, if a schedule changes smoothly.
_SUBSTEPS = 2


def for_traced_data(setup: Setup) -> list[TransitionMatrices]:
    """The methods that `TracedMatrices` takes, if the data are a traced series that it suits."""
    model, data = setup.model, setup.data
    if not (
        isinstance(data, TimeSeries) and is_traced(data) and has_one_variable(model)
    ):
        return []
    if is_said_to_absorb(model) or device_members(data).shape[1] < 2:
        return []
    kind = "log" if isinstance(data.noise, LogNormalNoise) else "root"
    kind = "even" if interval_of(model).is_line else kind
    return [TransitionMatrices(a, spacing=kind, substeps=_SUBSTEPS) for a in _COUNTS]


def traced_matrices(setup: Setup) -> "TracedMatrices":
    """The likelihood. Its layout is made now if the times and the groups are known."""
    data, method = setup.data, setup.method
    assert isinstance(method, TransitionMatrices) and method.nodes is not None
    if not has_known_times(data):
        return TracedMatrices(None)
    x = np.zeros(data.x.shape) if is_traced(data.x) else data.x
    known = setup._replace(data=replaced(data, x=x))
    return TracedMatrices(make_layout(known, method.nodes, method.substeps))


class TracedMatrices(Likelihood):
    """`SharedMatrices`, with a scheme that is made in compiled code.

    Attributes:
        layout: If the times are known, their layout as if no traced value were missing.
    """

    layout: Layout | None

    def of_groups(self, setup: Setup) -> Outcome:
        known = stop_gradients(setup)
        members = device_members(known.data)
        is_seen = (members >= 0) & ~jnp.isnan(known.data.x[members])
        span, is_fine = _span(known, members, is_seen)
        layout = self.layout
        if layout is not None:
            layout, is_whole = _without_missing(layout, known.data)
            is_fine &= is_whole
        groups = self.groups_of_rows(setup)

        def computed() -> Outcome:
            scheme = _scheme(setup, span)

            def by(layout: Layout) -> Outcome:
                own = SharedMatrices(scheme._replace(layout=layout), *groups)
                return own.of_groups(setup)

            return by(layout) if layout else _by_traced_times(by, setup, is_seen)

        zeros = jnp.zeros(groups[1])
        skipped = Outcome(zeros, zeros.astype(jnp.int32), zeros)
        found = lax.cond(eqxi.unvmap_any(is_fine), computed, lambda: skipped)
        coarse = fail_unless(is_fine, Status.GRID_TOO_COARSE)
        return found._replace(status=first_failure(coarse, found.status))


def _span(
    setup: Any, members: Int[Array, "G L"], is_seen: Bool[Array, "G L"]
) -> tuple[Pair, Flag]:
    """The edges of the nodes in z, and whether the nodes will be near enough together."""
    data, method = setup.data, setup.method
    spacing = Spacing(method.spacing, interval_of(setup.model))
    states = jnp.clip(states_of(data), *spacing.interval)
    z = spacing.to_z(states, jnp)
    step, least_step = _steps(data.t[members], z[members], is_seen)
    held, noise = jnp.stack([jnp.nanmin(z), jnp.nanmax(z)]), None
    if data.noise is not None:
        reach = spacing.to_z(_reach(setup, states), jnp)
        is_cut = (reach == spacing.limits().astype(z.dtype)[:, None]).any(axis=0)
        sd = (reach[1] - reach[0]) / jnp.where(is_cut, 2.0, 4.0)
        noise, held = (sd.min(), sd.mean()), jnp.concatenate([held, reach.ravel()])
        starts = jax.vmap(lambda row: for_row(setup.initial, row))(members[:, 0])
        if isinstance(starts, Point):
            held = jnp.append(held, spacing.to_z(starts.x, jnp))
    gap, margin = gap_and_margin(data, step, least_step, noise, jnp)
    outward = jnp.array([-1.0, 1.0])
    limits = jnp.asarray(spacing.limits(), z.dtype)
    held = jnp.stack([-jnp.min(held), jnp.max(held)])
    spare = (method.nodes - 1) * gap - jnp.sum(held) - 2 * margin
    span = outward * _over_the_batch(held + margin + jnp.clip(spare / 4, 0, margin))
    span = jnp.clip(span, limits[0], limits[1])
    is_fine = span[1] - span[0] <= _SLACK * (method.nodes - 1) * gap
    if data.noise is None:  # An exact value on an end has no density.
        is_fine &= ~jnp.any((z == limits[0]) | (z == limits[1]))
    if method.is_coarse:
        nearer = span + COARSE_MARGIN * (outward * _over_the_batch(held) - span)
        span = jnp.where(span == limits, span, nearer)
    return span, is_fine


def _scheme(setup: Any, span: Pair) -> Scheme:
    """A scheme with nodes across `span`, and no layout yet."""
    data, method = setup.data, setup.method
    spacing = Spacing(method.spacing, interval_of(setup.model))
    count = method.nodes
    if method.is_coarse:
        count = round(count * (1 - COARSE_MARGIN / 3) / method.coarse_gap)
    nodes = nodes_on(spacing, span, padded_basis(count, count, float_type()))
    points = None
    if data.noise is None:
        x = jnp.where(jnp.isnan(data.x), nodes.x[count // 2], data.x)
        points = point_tables(nodes, spacing.to_z(x, jnp), jnp)
    layout: Any = None
    return Scheme(nodes, layout, jnp.array(method.is_coarse), points)


def _over_the_batch(pair: Pair) -> Pair:
    """The largest of each entry over any `vmap`. A member with no numbers has no say."""
    pair = jnp.where(jnp.isfinite(pair), pair, -jnp.inf)
    return jnp.stack([eqxi.unvmap_max(a) for a in pair])


def _steps(
    t: Float[Array, "G L"], z: Float[Array, "G L"], is_seen: Bool[Array, "G L"]
) -> tuple[Scalar, Scalar]:
    """The root mean square of a step in z, and that of a step over the shortest time."""
    places = jnp.arange(t.shape[1], dtype=jnp.int32)[None]
    earlier = lax.cummax(jnp.where(is_seen, places, -1), axis=1)[:, :-1]
    gaps, changes = (a[:, 1:] - jnp.take_along_axis(a, earlier, 1) for a in (t, z))
    used = is_seen[:, 1:] & (earlier >= 0) & (gaps > 0)
    rate = jnp.mean(changes**2 / gaps, where=used)
    shortest = jnp.min(gaps, where=used, initial=jnp.inf)
    squares = jnp.stack([jnp.mean(changes**2, where=used), rate * shortest])
    step, least = jnp.sqrt(jnp.nan_to_num(squares))
    return step, least


def _reach(setup: Setup, states: Array) -> Float[Array, "2 2"]:
    """The states two standard deviations below, and above, the lowest and highest rows."""
    data, interval = setup.data, interval_of(setup.model)
    rows = jnp.stack([jnp.nanargmin(states), jnp.nanargmax(states)])
    low, high = states[rows]
    unit = jnp.where(high > low, high - low, jnp.where(high == 0, 1, jnp.abs(high)))
    offsets = jnp.asarray(np.r_[-_DISTANCES, 0, _DISTANCES], unit.dtype)

    def one(noise: Any, y: Scalar, state: Scalar) -> Pair:
        x = jnp.clip(state + unit * offsets, *interval)
        logs = jnp.nan_to_num(noise.log_prob(y, interval.inside(x)), nan=-jnp.inf)
        near = jnp.where(logs >= logs.max() - FALL, x, jnp.nan)
        return jnp.stack([jnp.nanmin(near), jnp.nanmax(near)])

    return jax.vmap(one, out_axes=1)(noise_at(data, rows), data.x[rows], states[rows])


def _without_missing(layout: Layout, data: Any) -> tuple[Layout, Flag]:
    """`layout` with no observation where a value is missing, and whether that will do.

    It will not if a series would have begun from a missing value and gone on to another.
    """
    blocks = layout.blocks
    is_missing = (blocks.seen >= 0) & jnp.isnan(data.x[blocks.seen])
    seen = jnp.where(is_missing, -1, blocks.seen)
    is_late = (is_missing & (blocks.begins >= 0)).any(axis=1) & (seen >= 0).any(axis=1)
    # A block's row lends its value to the steps that have none, so it must have one.
    row = jnp.max(seen, axis=(1, 2))
    row = jnp.where(row >= 0, row, jnp.nanargmax(data.x).astype(row.dtype))
    return layout._replace(blocks=blocks._replace(seen=seen, row=row)), ~is_late.any()


def _by_traced_times(by: Any, setup: Setup, is_seen: Bool[Array, "G L"]) -> Outcome:
    """`by` a layout with a block for each group.

    If the forces are constant and all gaps are equal, one matrix serves every step.
    """
    data, dynamics = setup.data, dynamics_of(setup)
    members = device_members(data)
    t = data.t[members]
    seen = jnp.where(is_seen, members, -1)
    row = jnp.max(seen, axis=1)
    row = jnp.where(row >= 0, row, jnp.max(row))
    is_first = is_seen & (jnp.cumsum(is_seen, axis=1) == 1)
    is_real = members >= 0
    if data.start is not None and data.noise is not None:
        first = jnp.ones((len(t), 1), bool)
        t = jnp.hstack([jnp.where(first, data.start, 0), t])
        seen = jnp.pad(seen, ((0, 0), (1, 0)), constant_values=-1)
        is_first = jnp.hstack([first, jnp.zeros_like(is_first)])
        is_real = jnp.hstack([first, is_real])
    # A row that is missing, or is padding, takes the time of the one before it.
    began = jnp.min(t, axis=1, where=is_first, initial=jnp.inf)
    began = jnp.where(jnp.isfinite(began), began, jnp.min(began))
    times = lax.cummax(jnp.where(seen >= 0, t, began[:, None]), axis=1)
    is_constant = not schedules_in(dynamics.parts)
    groups = jnp.arange(len(t), dtype=jnp.int32)
    is_alike = not grouped_in(setup[:2])
    has_one_start = is_constant and is_alike and not schedules_in(setup.initial)
    count = 1 if has_one_start else len(t)
    begins = jnp.where(is_first, jnp.minimum(groups, count - 1)[:, None], -1)
    blocks = Blocks(times, row, seen[..., None], begins[..., None], None)
    starts = Sources(began[:count], row[:count])
    span = jnp.stack([times.min(), times.max()])
    breaks = 0 if is_constant else count_breaks(dynamics, 0.0)
    spare = SPARE * may_hide_features(dynamics)
    unshared = Layout(blocks, starts, None, 0, breaks, spare, None, span)
    is_ordered = jnp.all((times == t) | (seen < 0))

    def checked(layout: Layout) -> Outcome:
        found = by(layout)
        ordered = fail_unless(is_ordered, Status.GRID_TOO_COARSE)
        return found._replace(status=first_failure(ordered, found.status))

    if not is_constant:
        return checked(unshared)
    gaps = jnp.where(is_real[:, 1:], jnp.diff(t, axis=1), 0)
    usual, blur = gaps.max(), 4 * epsilon() * jnp.abs(span).max()
    is_even = jnp.all((jnp.abs(gaps) <= blur) | (gaps >= usual - blur))
    is_even &= derivative_order(t) == 0  # Each time has a derivative of its own.
    count = 1 if is_alike else len(t)
    own = jnp.minimum(groups, count - 1)[:, None]
    matrix = jnp.pad(
        jnp.where(gaps > blur, own, -1), ((0, 0), (1, 0)), constant_values=-1
    )
    lengths = Sources(jnp.full(count, usual), row[:count])
    shared = unshared._replace(blocks=blocks._replace(matrix=matrix), lengths=lengths)
    shared = shared._replace(distinct_lengths=1)
    # Inside the branch, so that a derivative that does not take it keeps no room for it.
    otherwise = jax.checkpoint(lambda: checked(unshared), prevent_cse=False)
    return lax.cond(eqxi.unvmap_all(is_even), lambda: checked(shared), otherwise)
