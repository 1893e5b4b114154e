"""The chain of `FokkerPlanck` in two variables, on fixed nodes that a few paths place.

Along each axis a node's rates give it the right drift a and variance g². With gaps Δ₋ and Δ₊,

    up = (g² + a Δ₋) / (Δ₊ (Δ₋ + Δ₊)),   down = (g² − a Δ₊) / (Δ₋ (Δ₋ + Δ₊)).

These are central differences, which add no noise of their own. An end of the domain is a
node, so it absorbs where both vanish. A step moves along one axis and then the other, and
takes the mean of the two orders, which is of second order. A covariance of the two noises
is a step of its own.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision, epsilon
from ..._core.status import Code, Status, fail_unless
from ..._core.trees import replaced
from ..._core.types import Pair, Points, Scalar, States
from ...laws import Law, WeightedStates
from ...processes import Interval, coefficients_of, interval_of, parameter_status
from ...schedules.base import Cursor
from ..filter import FilterState
from ..integrate import Attempt
from ..paths.stepping import Simulation
from ..problem import Problem
from .chain import MOST_AT_AN_EDGE, Chain, GridState, defined_status, nearest_nodes
from .implicit import Masses, Rates, implicit_step, stage_times

Sheet = Float[Array, "rows columns"]  # an entry for each node

# This many paths show where the law goes, at this many times.
_PATHS = 512
_TIMES = 65
# The grid goes past their outer hundredth by this many times its distance from their outer
# tenth. That leaves out 1e-10 of a normal law, and 1e-6 of an exponential one.
_BEYOND = 4.0
# But it goes no further than this many times the range of all the paths.
_MOST_RANGES = 2.0
# An axis is widened by this share, so that it has a length even if nothing moves.
_LEAST_MARGIN = 1e-3
# Paths reach an end if one comes within this share of their mean distance from it.
_NEAR_AN_END = 1e-5
# The points of the table from which nodes are placed.
_TABLE = 4096
# Ripples fade in about the time in which the drift crosses a gap, but never in under a step.
_DAMPING = 1 / 12
_MOST_DAMPING = 1 / 16
# The two orders of splitting differ by more than their mean errs, so that counts little.
_SPLITTING_WEIGHT = 0.02
# On fewer nodes than this, the grid's own error puts some mass at its edges.
_USUAL_NODES = 96


def lattice_axes(
    problem: Problem, domain: Any, count: int, point: Any
) -> tuple[Float[Array, "2 nodes"], Bool[Array, "2 2"]]:
    """The nodes along each axis, and whether each end of an axis is an end of the domain.

    Without a `domain` they cover some simulated paths, and any data. `point` is the start,
    if that is one state.
    """
    model = problem.forcing.model
    paths: Any = None
    if domain is None:
        ts = problem.ts[0] + problem.elapsed[-1] * as_float(np.linspace(0, 1, _TIMES))
        simulation = Simulation(replaced(problem, ts=ts), jax.random.key(0), _PATHS)
        _, paths = simulation.run(lambda _, paths: paths.x)

    def along(k: int) -> Points:
        interval = interval_of(model, k)
        if domain is None:
            cover = None if problem.cover is None else problem.cover[:, k]
            ends, near = _reach(interval, paths[..., k], cover)
        else:
            ends = jnp.clip(domain[k], *interval)
            near = jnp.full(2, ends[1] - ends[0])
        return _nodes(interval, ends, near, count, None if point is None else point[k])

    axes = jnp.stack([along(0), along(1)])
    return axes, axes[:, ::count] == as_float(model.domain)


def _reach(interval: Interval, x: Array, cover: Any) -> tuple[Pair, Pair]:
    """The ends of an axis, and the paths' mean distance from each end of the domain.

    `x` has one variable of the paths, with a row for each time. `cover` is the range of any
    data. Tails are extrapolated in the logarithm or logit that maps `interval` to the line.
    """
    y = jnp.clip(interval.to_line(x), *interval.trusted())
    low, high = _tails(y)
    if cover is not None:
        seen = interval.to_line(cover)
        seen = jnp.where(jnp.isfinite(seen), seen, jnp.nan)
        room = 4 * jnp.median(jnp.std(y, axis=1))
        low = jnp.fmin(low, seen[0] - room)
        high = jnp.fmax(high, seen[1] + room)
    margin = _LEAST_MARGIN * jnp.where(high > low, high - low, 1 + jnp.abs(high))
    ends = interval.from_line(jnp.stack([low - margin, high + margin]))
    if cover is None:
        # Between two modes the quantiles are far apart, and a tail would seem endless.
        beyond = _MOST_RANGES * jnp.ptp(x)
        ends = jnp.clip(ends, x.min() - beyond, x.max() + beyond)
    bounds = as_float(list(interval))
    distances = jnp.abs(x[None] - bounds[:, None, None])
    typical = jnp.mean(distances, axis=(1, 2))
    is_reached = jnp.min(distances, axis=(1, 2)) < _NEAR_AN_END * typical
    # If a law lies against one end, its logarithms say nothing of its other side.
    ends = jnp.where(is_reached[::-1], jnp.clip(_tails(x), *interval), ends)
    return jnp.where(is_reached, bounds, ends), typical


def _tails(x: Float[Array, "T paths"]) -> Pair:
    """The values below and above which the paths' law has next to no mass, at any time."""
    quantiles = jnp.quantile(x, as_float([0.01, 0.99, 0.1, 0.9]), axis=1)
    low, high = quantiles[:2] + _BEYOND * (quantiles[:2] - quantiles[2:])
    return jnp.stack([jnp.append(low, x).min(), jnp.append(high, x).max()])


def _nodes(
    interval: Interval, ends: Pair, near: Pair, count: int, point: Any
) -> Points:
    """Nodes from one of `ends` to the other, with `count` gaps, and one node on `point`.

    They are even in the logarithm of the distance from each finite end of the domain. If the
    axis reaches that end, then within the distance `near` they are even in the square root.
    """
    natural = ends == as_float(list(interval))
    scales = jnp.where(natural, near, by_precision(1e-30, 1e-12) * near)

    def coordinate(x: Array) -> Array:
        terms = [
            end.inward * jnp.arcsinh(jnp.sqrt(jnp.abs(x - end.at) / scales[end.side]))
            for end in interval.finite_ends()
        ]
        return sum(terms[1:], terms[0]) if terms else x

    # The coordinate is inverted by interpolation in a table that is dense near the ends.
    mapped = jnp.clip(interval.to_line(ends), *interval.trusted())
    table = interval.from_line(jnp.linspace(mapped[0], mapped[1], _TABLE))
    along = jnp.sin(jnp.linspace(0, np.pi / 2, _TABLE)) ** 2
    table = jnp.where(jnp.any(natural), ends[0] + (ends[1] - ends[0]) * along, table)
    first, last = coordinate(ends)
    places = jnp.arange(1, count, dtype=table.dtype)
    wanted = first + (last - first) * places / count
    if point is not None:
        own = coordinate(jnp.clip(point, *ends))
        # The nearest node moves onto the point, and the others are spread evenly on each side.
        place = jnp.round(count * (own - first) / (last - first))
        place = jnp.clip(place, 1, count - 1)
        corners = jnp.stack([0, place, count]), jnp.stack([first, own, last])
        is_inside = (own > first) & (own < last)
        wanted = jnp.where(is_inside, jnp.interp(places, *corners), wanted)
    return jnp.hstack([ends[0], jnp.interp(wanted, coordinate(table), table), ends[1]])


class Lattice(Chain):
    """A node for each pair of places on two `axes`. The masses are a flattened `Sheet`.

    Attributes:
        natural: For each axis, whether each of its ends is an end of the domain.
    """

    axes: Float[Array, "2 nodes"]
    natural: Bool[Array, "2 2"]
    interpolates = False

    def grid(self, saved: Any = None) -> tuple[Points, ...]:
        """The edges of the cells along each axis, which lie halfway between the nodes."""
        return tuple(jnp.hstack([x[0], (x[1:] + x[:-1]) / 2, x[-1]]) for x in self.axes)

    def law(self, state: FilterState) -> Law:
        return WeightedStates(self.cell_states(state), state.y.p)

    def cell_states(self, state: Any = None) -> States:
        return pairs(self.axes).reshape(-1, 2)

    def initial(self, problem: Problem) -> tuple[GridState, Code]:
        merged = jnp.diff(self.axes) < epsilon() * jnp.abs(self.axes[:, 1:])
        precise = fail_unless(~jnp.any(merged), Status.PRECISION)
        return GridState(self.initial_masses(problem)), precise

    def initial_masses(self, problem: Problem) -> Masses:
        """Each state of the initial law is shared among the nodes around it."""
        x, weights = problem.initial.nodes()
        (rows, columns), (down, across) = jax.vmap(nearest_nodes)(x.T, self.axes)
        shares = weights[:, None, None] * down[:, :, None] * across[:, None]
        empty = jnp.zeros((self.axes.shape[1],) * 2)
        return empty.at[rows[:, :, None], columns[:, None]].add(shares).ravel()

    def most_at_an_edge(self) -> float:
        """The most mass that may lie on the outer nodes of an artificial edge."""
        return MOST_AT_AN_EDGE * max(_USUAL_NODES / self.axes.shape[1], 1) ** 3

    def edge_status(self, y: GridState) -> Code:
        sheet = self._sheet(y.p)
        margins = jnp.stack([sheet.sum(axis=1), sheet.sum(axis=0)])
        at_edges = margins[:, :: len(sheet) - 1]
        escaping = jnp.any(~self.natural & (at_edges > self.most_at_an_edge()))
        return fail_unless(~escaping, Status.GRID_TOO_SMALL)

    def accuracy_status(self, state: FilterState) -> Code:
        now = self.forcing.at(state.t, state.cursor)
        return defined_status(*now, self.cell_states(), state.y.p)

    def step(
        self, t0: Scalar, t1: Scalar, y: GridState, cursor: Cursor, wanted: Scalar
    ) -> tuple[Attempt, None]:
        """Damp the ripples; then half of the covariance, both axes, and the other half."""
        h = t1 - t0
        times = stage_times(t0, t1)
        tables = jax.vmap(self._rates, (0, None))(times, cursor)
        sheet = self._sheet(y.p)
        lines = jax.vmap(_without_ripples, (1, 1, 1, None, None, None))
        for k, coefficients in enumerate(self._coefficients(t0, cursor)):
            # This transposes the sheet, so the other axis is treated next.
            sheet = lines(sheet, *coefficients, self.axes[k], self.natural[k], h)
        sheet, before = self._covariance_step(sheet, t0 + h / 4, h / 2, cursor)
        sheet, error = split_step(tables, sheet, h)
        sheet, after = self._covariance_step(sheet, t1 - h / 4, h / 2, cursor)
        error = (before + error + after) / self.tolerance()
        y = GridState(sheet.ravel())
        return self.attempt(y, error, tables[0].status, times), None

    def _sheet(self, values: Array) -> Sheet:
        return values.reshape(self.axes.shape[1], -1)

    def _coefficients(self, t: Scalar, cursor: Cursor) -> list[tuple[Sheet, Sheet]]:
        """For each variable, its drift and g² at every node, with its own axis first."""
        model, alpha = self.forcing.at(t, cursor)
        both = jax.vmap(lambda x: coefficients_of(model, alpha, x))(self.cell_states())
        a, g2 = (jax.vmap(self._sheet, 1)(values) for values in both)
        return [(a[0], g2[0]), (a[1].T, g2[1].T)]

    def _rates(self, t: Scalar, cursor: Cursor) -> list[Rates]:
        """For each axis, the rates with a row for each line of nodes along that axis."""
        status = parameter_status(*self.forcing.at(t, cursor))
        lines = jax.vmap(_central_rates, (None, 1, 1))
        each = zip(self.axes, self._coefficients(t, cursor), strict=True)
        return [Rates(*lines(x, a, g2), status=status) for x, (a, g2) in each]

    def _covariance_step(
        self, sheet: Sheet, t: Scalar, h: Scalar, cursor: Cursor
    ) -> tuple[Sheet, Any]:
        """Solve ∂u/∂t = ∂²(c u)/∂x∂y for a time h, with c the noises' covariance at `t`.

        It takes three terms of Taylor's series, and gives the size of the last as its error.
        """
        model, alpha = self.forcing.at(t, cursor)
        if model.has_independent_noise:
            return sheet, 0.0
        c = jax.vmap(lambda x: model.covariance_at(alpha, x)[0, 1])(self.cell_states())
        across = jnp.outer(*(self.axes[:, 2:] - self.axes[:, :-2]))
        weights = h * self._sheet(c)[1:-1, 1:-1] / across

        def change(sheet: Sheet) -> Sheet:
            moved = jnp.pad(weights * sheet[1:-1, 1:-1], 2)
            return moved[:-2, :-2] + moved[2:, 2:] - moved[:-2, 2:] - moved[2:, :-2]

        first = change(sheet)
        second = change(first) / 2
        third = change(second) / 3
        return sheet + (first + second + third), jnp.sum(jnp.abs(third))


def pairs(axes: Any) -> Float[Array, "rows columns 2"]:
    """Every pair of places on two axes."""
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)


def _central_rates(x: Points, a: Points, g2: Points) -> tuple[Points, Points]:
    """The rates up and down across each face of one line of nodes `x`."""
    gaps = jnp.diff(x)
    across = gaps[:-1] + gaps[1:]
    up = (g2[1:-1] + a[1:-1] * gaps[:-1]) / (gaps[1:] * across)
    down = (g2[1:-1] - a[1:-1] * gaps[1:]) / (gaps[:-1] * across)
    # An outer node can only jump inwards, so that one rate carries all of its drift.
    first = jnp.maximum(g2[0] + a[0] * gaps[0], 0) / gaps[0] ** 2
    last = jnp.maximum(g2[-1] - a[-1] * gaps[-1], 0) / gaps[-1] ** 2
    return jnp.append(first, up), jnp.append(down, last)


def split_step(tables: list[Rates], sheet: Sheet, h: Scalar) -> tuple[Sheet, Scalar]:
    """The mean of the two orders of stepping along the axes, and its error in mass.

    `tables` has the rates along each axis, at each stage of the step.
    """
    lines = jax.vmap(implicit_step, (Rates(1, 1, None), 0, None))  # pyright: ignore[reportArgumentType]

    def along(k: int, sheets: Array) -> tuple[Array, Scalar]:
        each = jax.vmap(lambda sheet: lines(tables[k], jnp.moveaxis(sheet, k, 1), h))
        after, errors, _ = each(sheets)
        error = jnp.max(jnp.abs(errors), axis=2)
        return jnp.moveaxis(after, 2, k + 1), jnp.max(jnp.sum(error, axis=1))

    # Both orders take their step along the second axis in one batch.
    first, _ = along(0, sheet[None])
    both, second_error = along(1, jnp.concatenate([first, sheet[None]]))
    other, first_error = along(0, both[1:])
    splitting_error = _SPLITTING_WEIGHT * jnp.sum(jnp.abs(both[0] - other[0]))
    return (both[0] + other[0]) / 2, first_error + second_error + splitting_error


def _without_ripples(
    p: Points, a: Points, g2: Points, x: Points, natural: Array, h: Scalar
) -> Points:
    """The masses `p` on one line of nodes `x`, smoothed before a step of length `h`.

    A peak as narrow as a gap sheds ripples, which central differences would keep. A fourth
    difference damps them. It keeps the mean, and is of third order in the gap.
    """
    across = x[2:] - x[:-2]
    rate = safe_divide(a[1:-1] ** 2, jnp.abs(a[1:-1]) * across / 2 + g2[1:-1])
    bends = jnp.minimum(_DAMPING * h * rate, _MOST_DAMPING) * jnp.diff(p, 2)
    # The mass on an end of the domain is no ripple.
    is_beside_an_end = jnp.hstack([natural[0], jnp.zeros(len(x) - 4, bool), natural[1]])
    bends = jnp.where(is_beside_an_end, 0, bends)
    share = 2 * jnp.diff(x)[1:] / across
    moves = [share * bends, -2 * bends, (2 - share) * bends]
    return p - sum(jnp.pad(move, (i, 2 - i)) for i, move in enumerate(moves))
