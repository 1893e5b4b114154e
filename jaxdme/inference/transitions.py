"""The likelihood of a series that is observed exactly, given its first value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import Flag, Scalar, Vector, as_float, frozen, select
from .._core.status import Code, Status, first_failure, unless
from ..methods import BirthDeath, FokkerPlanck, Method, Point
from ..methods.drive import Drive
from ..methods.solve import pose
from ..models import Diffusion
from ..schedules.base import schedules_in
from .bridge import bridge_log_density
from .data import TimeSeries
from .setup import Outcome, Setup, combined


class Gap(NamedTuple):
    """Two successive observations. Padding copies a real gap, and is not `used`."""

    t0: Scalar
    t1: Scalar
    x0: Scalar
    x1: Scalar
    used: Flag


def gaps_of(data: TimeSeries) -> Gap:
    rows = data._rows()
    if rows.t.shape[1] < 2:
        raise ValueError("An exact series needs at least two observations in a row.")
    parts = rows.t[:, :-1], rows.t[:, 1:], rows.x[:, :-1], rows.x[:, 1:]
    used = rows.seen[:, 1:].ravel()
    source = jnp.where(used, jnp.arange(len(used)), jnp.argmax(used))
    t0, t1, x0, x1 = (part.ravel()[source] for part in parts)
    return Gap(t0, t1, x0, x1, used)


def exact_series(setup: Setup) -> Outcome:
    model, forces, data, _, method = setup
    assert isinstance(model, Diffusion)
    gaps = gaps_of(data)
    inside = model._coordinate.contains(gaps.x0) & model._coordinate.contains(gaps.x1)
    valid = jax.vmap(unless, (0, None))(inside & (gaps.t1 > gaps.t0), Status.BAD_DATA)
    by_grid = isinstance(method, FokkerPlanck | BirthDeath)
    if (
        model._has_closed_transitions
        and not by_grid
        and not schedules_in((model, forces))
    ):
        _, alpha = Drive(model, forces, gaps.t0[0]).at(0.0)
        values = model._log_transition(alpha, gaps.x0, gaps.x1, gaps.t1 - gaps.t0)
        statuses = unless(model._admits(alpha), Status.BAD_PARAMETERS)
    else:
        values, statuses = _general(
            setup, gaps, method if by_grid else FokkerPlanck(256), by_grid
        )
    statuses = first_failure(
        valid, statuses, unless(jnp.isfinite(values), Status.NO_DENSITY)
    )
    return combined(
        Outcome(
            jnp.where(gaps.used, values, 0), jnp.where(gaps.used, statuses, 0), gaps.t0
        )
    )


def _general(setup: Setup, gaps: Gap, grid: Method, strict: bool) -> tuple[Any, Any]:
    """The bridge expansion where it has converged, and a grid of its own for each other gap."""
    drive = Drive(setup.model, setup.forces, as_float(0.0))
    expanded, doubt, statuses = jax.vmap(lambda gap: _expanded(drive, gap))(gaps)
    trusted = (doubt < (1e-3 if strict else 0.02)) & (not isinstance(grid, BirthDeath))

    @jax.checkpoint
    def refine(entry: tuple) -> tuple[Scalar, Code]:
        gap, value, needed = entry
        return lax.cond(
            needed,
            lambda: _on_grid(setup, grid, gap, value),
            lambda: (value, jnp.int32(0)),
        )

    values, refined = lax.map(
        refine, (gaps, expanded, gaps.used & ~trusted & (statuses == 0))
    )
    return values, first_failure(statuses, refined)


def _expanded(drive: Drive, gap: Gap) -> tuple[Scalar, Scalar, Code]:
    h, cursor = gap.t1 - gap.t0, drive.start(gap.t0)
    (first, early), (model, alpha), (last, late) = (
        drive.at(gap.t0 + f * h, cursor) for f in (0.0, 0.5, 1.0)
    )
    assert isinstance(model, Diffusion)
    coordinate = model._coordinate
    interior = [(x > coordinate.low) & (x < coordinate.high) for x in (gap.x0, gap.x1)]
    middle = coordinate.from_line(as_float(0.0))
    x0, x1 = select(interior[0] & interior[1], (gap.x0, gap.x1), (middle, middle))
    rise, bulge = model.scale * (late - early), model.scale * (early - 2 * alpha + late)

    def parabola(s: Scalar) -> Vector:
        return model.scale * alpha + (s - 0.5) * (rise + 2 * (s - 0.5) * bulge)

    value, doubt = bridge_log_density(model, parabola, x0, x1, h)
    doubt += 0.02 * model._drift(bulge, x0) ** 2 * h / model._diffusion(x0)
    doubt += jnp.abs(last._noise_over(first) - 1)
    smooth = (drive.end(cursor) >= gap.t1) & (h < drive.schedule._longest_step(100 * h))
    usable = smooth & interior[0] & interior[1]
    admitted = unless(
        model._admits(alpha) & drive.schedule._ordered(), Status.BAD_PARAMETERS
    )
    return (
        jnp.where(interior[0] & interior[1], value, -jnp.inf),
        frozen(jnp.where(usable, doubt, jnp.inf)),
        admitted,
    )


def _on_grid(
    setup: Setup, grid: Method, gap: Gap, fallback: Scalar
) -> tuple[Scalar, Code]:
    ts, cover = jnp.stack([gap.t0, gap.t1]), jnp.stack([gap.x1, gap.x1])
    tracker, start = grid._tracker(
        pose(setup.model, setup.forces, ts, Point(gap.x0), cover)
    )
    end = tracker.advance(start, gap.t1 - gap.t0)
    law = tracker.law_at(end.t, end.y)
    value, tail = law._log_likelihood(gap.x1), frozen(law._cdf(gap.x1))
    # So far out that the grid has no digits, the expansion is the better guess.
    lost = (
        (jnp.minimum(tail, 1 - tail) < 1e-12)
        & jnp.isfinite(fallback)
        & (not law._atomic)
    )
    return jnp.where(lost, jnp.minimum(fallback, -25), value), end.status
