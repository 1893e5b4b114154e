"""The likelihood of a series that is observed exactly, given its first value.

    log L = Σ log p(x₁ at t₁ | x₀ at t₀)   over the gaps between observations

A gap is scored by a closed form, by the expansion in `bridge`, or by a filter's prediction
from the point x₀. A formula is far cheaper than a solve, and is most accurate for short
gaps, where a solve is hardest. So a method that has an `expansion_tolerance` solves only the
gaps for which the formula's estimated error is over that.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import as_float
from .._core.precision import epsilon, float_type
from .._core.status import Code, Status, fail_unless, first_failure
from .._core.trees import only_if, select
from .._core.types import Flag, Points, Scalar, Vector
from ..data import TimeSeries
from ..data.rows import device_members, rows_of, with_members
from ..laws import Point
from ..methods import Filter, FilterState, Method
from ..methods.forcing import Forcing
from ..methods.matrices import NodeMethod
from ..methods.problem import make_problem
from ..methods.protocols import AcceptsExpansion
from ..processes import Process, coefficients_of, interval_of, parameter_status
from ..processes.protocols import exact_transitions_of
from ..schedules.base import schedules_in
from ..schedules.grouped import grouped_in
from .base import Likelihood
from .bridge import bridge_log_density
from .by_gap import ByGap, method_for_gaps
from .setup import Outcome, Setup, combined, of_group

# In float32, the spacing of the floats may be this share of a gap's standard deviation.
_COARSEST_SPACING = 0.02
# The expansion takes the forces as a parabola in time. The square of its bulge, in standard
# deviations of the gap, counts towards the error with this weight.
_BULGE_WEIGHT = 0.02
# In a tail of less probability than this, a grid's density is only its error. The expansion
# is the better guess there, but its log density may be no higher than the second number.
_LOST_TAIL = 1e-12
_HIGHEST_WHEN_LOST = -25


class Gap(NamedTuple):
    """Two successive observations: `x0` at `t0`, and `x1` at `t1`.

    Groups are padded to one length. Padding copies a real gap, so that its numbers stay
    finite, and is not `used`.
    """

    t0: Scalar
    t1: Scalar
    x0: Scalar
    x1: Scalar
    used: Flag
    row: Any  # of the second


def gaps_of(data: TimeSeries) -> Gap:
    """Every gap of every group, in one flat list with the same number for each group."""
    rows = rows_of(data)
    if rows.t.shape[1] < 2:
        raise ValueError(
            "An exact series needs at least two observations in a row. Check `group`, or "
            "give the data a `noise`."
        )
    parts = rows.t[:, :-1], rows.t[:, 1:], rows.x[:, :-1], rows.x[:, 1:]
    used = rows.seen[:, 1:].ravel()
    source = jnp.where(used, jnp.arange(len(used)), jnp.argmax(used))
    t0, t1, x0, x1 = (part.ravel()[source] for part in parts)
    return Gap(t0, t1, x0, x1, used, rows.place[:, 1:].ravel()[source])


class Quick(NamedTuple):
    """A gap's log density by a formula, with no solve."""

    value: Scalar
    error: Scalar  # an estimate; infinite if the formula does not apply
    status: Code


class ExactSeries(Likelihood):
    """Each gap is scored by itself, since an exact value leaves nothing to carry over."""

    def of_groups(self, setup: Setup) -> Outcome:
        is_grouped = grouped_in((setup.model, setup.forces))
        return _with_own_forces(setup) if is_grouped else _with_shared_forces(setup)


def _with_own_forces(setup: Setup) -> Outcome:
    """Take the groups in turn, each with its own model and forces."""

    def one(members: Any) -> Outcome:
        own = of_group(setup, jnp.maximum(members[0], 0))
        data = with_members(setup.data, members[None])
        return combined(_with_shared_forces(own._replace(data=data)))

    # A group with no gap has no term, and no gap to copy either. It repeats another.
    members = device_members(setup.data)
    has_gap = jnp.sum((members >= 0) & ~jnp.isnan(setup.data.x[members]), axis=1) > 1
    members = jnp.where(has_gap[:, None], members, members[jnp.argmax(has_gap)][None])
    parts = lax.map(one, members)
    return jax.tree.map(lambda a: jnp.where(has_gap, a, 0), parts)


def _with_shared_forces(setup: Setup) -> Outcome:
    """Score all the gaps of all the groups together, and then sum them by group."""
    gaps = gaps_of(setup.data)
    interval = interval_of(setup.model)
    is_inside = interval.contains(gaps.x0) & interval.contains(gaps.x1)
    if isinstance(setup.method, AcceptsExpansion):
        values, statuses = _by_cheapest_route(setup, gaps)
    else:
        solved = jax.checkpoint(functools.partial(_solved, setup))
        values, statuses = lax.map(solved, gaps)
    statuses = first_failure(
        fail_unless(is_inside & (gaps.t1 > gaps.t0), Status.BAD_DATA),
        statuses,
        fail_unless(_resolved(setup, gaps), Status.PRECISION),
        fail_unless(jnp.isfinite(values), Status.NO_DENSITY),
    )
    values, statuses = (jnp.where(gaps.used, a, 0) for a in (values, statuses))
    count = len(device_members(setup.data))
    terms = Outcome(values, statuses, gaps.t0)
    return jax.vmap(combined)(jax.tree.map(lambda a: a.reshape(count, -1), terms))


def density_status(setup: Setup, method: Method, x: Scalar, value: Scalar) -> Code:
    """A failure unless `value`, the log density at `x`, is finite.

    Inside the domain, nodes may only have lost a far tail. That is reported as their own
    fault and not the data's, so that another method gets a turn.
    """
    low, high = interval_of(setup.model)
    is_lost = (x > low) & (x < high) & isinstance(method, NodeMethod)
    coarse = fail_unless(jnp.isfinite(value) | ~is_lost, Status.GRID_TOO_COARSE)
    return first_failure(coarse, fail_unless(jnp.isfinite(value), Status.NO_DENSITY))


def state_after(
    setup: Setup, method: Method, t0: Scalar, x0: Scalar, t1: Scalar, cover: Any = None
) -> tuple[Filter, FilterState]:
    """The method's filter, and its state at `t1`, if the process was at `x0` at `t0`.

    `cover` is a range of states that its nodes must include.
    """
    ts = jnp.stack([t0, t1])
    problem = make_problem(setup.model, setup.forces, ts, Point(x0), cover)
    filter, start = method.filter(problem)
    return filter, filter.predict(start, t1 - t0)


def _resolved(setup: Setup, gaps: Gap) -> Flag:
    """Whether the floats are fine enough for the noise of each gap. Float64 always is.

    A change that is mostly the rounding of its two values would get a meaningless density.
    """
    if float_type() == jnp.float64:
        return jnp.array(True)
    model, alpha = Forcing(setup.model, setup.forces, gaps.t0[0]).at(0.0)
    variance = jax.vmap(lambda x: coefficients_of(model, alpha, x)[1])
    noise = jnp.maximum(variance(gaps.x0), variance(gaps.x1))
    sd = jnp.sqrt(noise * (gaps.t1 - gaps.t0))
    # Fast relaxation keeps a change well below that, so the data's own changes count too.
    usual = jnp.sqrt(jnp.mean((gaps.x1 - gaps.x0) ** 2))
    sd = jnp.where(usual > 0, jnp.minimum(sd, usual), sd)
    return ~((sd > 0) & (epsilon() * jnp.abs(gaps.x1) > _COARSEST_SPACING * sd))


def _by_cheapest_route(setup: Setup, gaps: Gap) -> tuple[Points, Code]:
    """Each gap's log density and status: by a formula if that is accurate, or by a solve."""
    forcing = Forcing(setup.model, setup.forces, as_float(0.0))
    forcing = forcing.searched(jnp.min(gaps.t0), jnp.max(gaps.t1))
    model, alpha = forcing.at(gaps.t0[0])
    # Only the default uses a closed form. A method that the user named does its own work.
    closed = isinstance(setup.method, ByGap) and exact_transitions_of(model)
    if closed and not schedules_in(forcing.tree.parts):
        values = closed(alpha, gaps.x0, gaps.x1, gaps.t1 - gaps.t0)
        return values, parameter_status(model, alpha)

    formula = _between_jumps if closed and forcing.tree.is_stepwise else _expanded
    quick = jax.vmap(lambda gap: formula(forcing, gap))(gaps)
    good = quick.error < cast(AcceptsExpansion, setup.method).expansion_tolerance
    # The checkpoint is inside the branch, so a gap that needs no solve keeps no room for one.
    solved = jax.checkpoint(functools.partial(_solved, setup))

    # The gaps take turns, since under `vmap` every one of them would be solved.
    def refine(entry: tuple) -> tuple[Scalar, Code]:
        gap, value, needed = entry
        return only_if(needed, lambda: solved(gap, value), (value, jnp.int32(0)))

    needed = gaps.used & ~good & (quick.status == 0)
    values, statuses = lax.map(refine, (gaps, quick.value, needed))
    return values, first_failure(quick.status, statuses)


def _between_jumps(forcing: Forcing, gap: Gap) -> Quick:
    """The closed form, for forces that only jump.

    It is exact unless they jump within the gap, and then its error is given as infinite.
    """
    model, alpha = forcing.at((gap.t0 + gap.t1) / 2)
    closed = cast(Callable, exact_transitions_of(model))
    value = closed(alpha, gap.x0, gap.x1, gap.t1 - gap.t0)
    constant = forcing.end(forcing.start(gap.t0)) >= gap.t1
    error = jnp.where(constant, 0.0, jnp.inf)
    return Quick(value, error, _status(forcing, model, alpha))


def _expanded(forcing: Forcing, gap: Gap) -> Quick:
    """The expansion around a Brownian bridge, with the noise of the gap's middle.

    Its error also counts a drift that bends in time, and a noise that changes. It does not
    apply to a value on an end of the domain, or across a break of a schedule.
    """
    h = gap.t1 - gap.t0
    cursor = forcing.start(gap.t0)
    (first, early), (model, alpha), (last, late) = (
        forcing.at(gap.t0 + share * h, cursor) for share in (0.0, 0.5, 1.0)
    )
    interval = interval_of(model)
    interior = jnp.minimum(gap.x0, gap.x1) > interval.low
    interior &= jnp.maximum(gap.x0, gap.x1) < interval.high
    # A gap on an end is expanded at a harmless state, so that its derivative is not NaN.
    middle = interval.from_line(as_float(0.0))
    x0, x1 = select(interior, (gap.x0, gap.x1), (middle, middle))

    def drift(s: Any, x: Scalar) -> Scalar:
        """a(x) at the share `s` of the gap, by a parabola through its ends and middle."""
        if not schedules_in(forcing.tree.parts):
            return coefficients_of(model, alpha, x)[0]
        if not schedules_in(forcing.model):
            return coefficients_of(model, _parabola(s, early, alpha, late), x)[0]
        stages = (first, early), (model, alpha), (last, late)
        return _parabola(s, *(coefficients_of(*now, x)[0] for now in stages))

    def variance(x: Scalar, model: Process = model, alpha: Vector = alpha) -> Scalar:
        return coefficients_of(model, alpha, x)[1]

    value, error = bridge_log_density(drift, variance, interval, x0, x1, h)
    bulge = drift(0.0, x0) - 2 * drift(0.5, x0) + drift(1.0, x0)
    error += _BULGE_WEIGHT * bulge**2 * h / variance(x0)
    error += jnp.abs(variance(x0, last, late) / variance(x0) - 1)
    error += jnp.abs(variance(x0, first, early) / variance(x0) - 1)
    smooth = (forcing.end(cursor) >= gap.t1) & (h < forcing.tree.longest_step(100 * h))
    error = lax.stop_gradient(jnp.where(smooth & interior, error, jnp.inf))
    value = jnp.where(interior, value, -jnp.inf)
    return Quick(value, error, _status(forcing, model, alpha))


def _parabola(s: Any, first: Any, middle: Any, last: Any) -> Any:
    """The value at `s` of the parabola that has these values at s = 0, ½ and 1."""
    slope = last - first + 2 * (s - 0.5) * (first - 2 * middle + last)
    return middle + (s - 0.5) * slope


def _status(forcing: Forcing, model: Process, alpha: Vector) -> Code:
    """A failure if a parameter is out of range, or a schedule's times are out of order."""
    ordered = fail_unless(forcing.is_ordered(), Status.BAD_PARAMETERS)
    return first_failure(parameter_status(model, alpha), ordered)


def _solved(setup: Setup, gap: Gap, quick: Any = None) -> tuple[Scalar, Code]:
    """A gap's log density and status, from the method's filter.

    `quick` is the expansion's value, which replaces one that is lost in a far tail.
    """
    method = method_for_gaps(setup.method)
    cover = jnp.stack([gap.x1, gap.x1])
    filter, end = state_after(setup, method, gap.t0, gap.x0, gap.t1, cover)
    value = filter.log_density(end, gap.x1)
    if isinstance(method, AcceptsExpansion):
        below = lax.stop_gradient(filter.law(end).cdf(gap.x1))
        lost = (jnp.minimum(below, 1 - below) < _LOST_TAIL) & jnp.isfinite(quick)
        value = jnp.where(lost, jnp.minimum(quick, _HIGHEST_WHEN_LOST), value)
    status = density_status(setup, method, gap.x1, value)
    return value, first_failure(end.status, status)
