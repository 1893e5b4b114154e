"""Starting points estimated from the data, in whatever units those have.

Over a short time Δt a change is nearly normal, Δx ~ N(a(x) Δt, g²(x) Δt). The unknowns in
the drift a come from weighted least squares, by Gauss-Newton steps on their natural
scale. Those in g² come from the scatter that is left.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import cache
from ..._core.arrays import rounded_up
from ..._core.precision import by_precision, float_type
from ..._core.types import Scalar
from ...likelihoods.setup import Setup
from ...methods.forcing import forcing_for_row
from ...processes import coefficients_of, has_one_variable, interval_of
from ...schedules import Function, Sinusoid
from ..parameters.unknowns import Unknown, Unknowns, follow
from .curvature import MOST_FOR_CURVATURE
from .increments import Increments, readings_of

_ROUNDS = 12
# A product such as kappa·theta gets worse before it gets better, so this many full
# steps may fail to improve before the step is shortened.
_PATIENCE = 3
# An estimate past an end of its range is put this many standard errors inside it.
_MARGIN = 0.3
# Changes below this many standard errors, or this share of g², end the iteration.
_SETTLED = 0.05
# A period is sought within this factor of its start, with so many trials on either side.
_PERIOD_FACTOR = 3
_MOST_TRIALS = 200
_TRIALS_PER_PEAK = 4


class Start(NamedTuple):
    raw: np.ndarray
    hessian: np.ndarray | None = None  # a guess at the curvature there


class _Dynamics(NamedTuple):
    """The parts of a setup that the regression depends on."""

    model: Any
    forces: Any


class _Linearised(NamedTuple):
    """Each change's miss in standard deviations, and its dependence on the unknowns."""

    misses: np.ndarray  # (n,)
    sd: np.ndarray  # (n,)
    by_drift: np.ndarray  # (n, p): the slopes of the expected change, over `sd`
    by_noise: np.ndarray  # (n, p): the slopes of log g²


_Lineariser = Callable[[np.ndarray], _Linearised | None]


@dataclasses.dataclass(frozen=True)
class Regression:
    """Makes starts for one fit. `setup` holds the values of what is not free."""

    unknowns: Unknowns
    setup: Setup

    def starts(self, raw: np.ndarray, units: np.ndarray) -> list[Start]:
        """Times, and whatever else a regression cannot give, stay as in `raw`."""
        found = []
        for item in self._dynamic.items:
            if item.path[-1] == "period" and self._readings:
                raw = self._with_best_period(raw, item)
        for reading in self._readings:
            found.append(self._start(raw, units, reading, self._ties(together=False)))
        if self._readings and any(item.size > 1 for item in self._regressed):
            # Too many knots for the data give a wild estimate, unlike one common level.
            ties = self._ties(together=True)
            found.append(self._start(raw, units, self._readings[0], ties))
        return [start for start in found if start is not None]

    def quick_start(self, raw: np.ndarray, units: np.ndarray) -> Start | None:
        """The first of `starts`."""
        if not self._readings:
            return None
        return self._start(raw, units, self._readings[0], self._ties(together=False))

    def deviance(self, values: np.ndarray) -> float:
        """How badly the regression fits at its best, with the times and periods in `values`."""
        if not self._readings:
            return np.inf
        with np.errstate(all="ignore"):
            estimate = self._estimate(values, self._readings[0], self._ties(False))
        return np.inf if estimate is None else _deviance(estimate[1])

    @functools.cached_property
    def _readings(self) -> list[Increments]:
        model = self.setup.model
        if not has_one_variable(model):
            return []
        if len(self.unknowns.labels()) > MOST_FOR_CURVATURE:
            return []
        return readings_of(self.setup.data, model.domain)

    @functools.cached_property
    def _dynamic(self) -> Unknowns:
        """The unknowns of the model and the forces."""
        items = self.unknowns.items
        return Unknowns(tuple(a for a in items if a.path[0] in _Dynamics._fields))

    @functools.cached_property
    def _regressed(self) -> list[Unknown]:
        """Those of them on which the drift and the noise depend in a simple way."""

        def is_simple(item: Unknown) -> bool:
            owners = [follow(self.setup, item.path[:k]) for k in range(len(item.path))]
            in_function = any(isinstance(owner, Function) for owner in owners)
            return not (item.is_time or item.path[-1] == "period" or in_function)

        return [item for item in self._dynamic.items if is_simple(item)]

    def _ties(self, together: bool) -> np.ndarray:
        """A column for each change that is estimated, over all the unknowns."""
        identity = np.eye(len(self.unknowns.labels()))
        columns = [identity[:, :0]]
        for item in self._regressed:
            own = identity[:, self.unknowns.slice_of(item)]
            columns.append(own.sum(axis=1, keepdims=True) if together else own)
        return np.concatenate(columns, axis=1)

    def _with_best_period(self, raw: np.ndarray, item: Unknown) -> np.ndarray:
        """The likelihood has a peak for each whole number of cycles, so try them all."""
        reading = self._readings[0]
        place = self.unknowns.slice_of(item)
        values = self.unknowns.to_values(raw)
        given = 1 / values[place][0]
        spacing = 1 / (_TRIALS_PER_PEAK * (reading.t1.max() - reading.t0.min()))
        frequencies = given + spacing * np.arange(-_MOST_TRIALS, _MOST_TRIALS + 1)
        # Under two observations a cycle, a frequency looks just like a lower one.
        fastest = max(given, 1 / (2 * np.median(reading.t1 - reading.t0)))
        frequencies = frequencies[
            (frequencies > max(given / _PERIOD_FACTOR, 1 / item.range.high))
            & (frequencies <= min(given * _PERIOD_FACTOR, fastest))
            & (frequencies * item.range.low < 1)
        ]
        trials = np.tile(values, (len(frequencies), 1))
        trials[:, place] = 1 / frequencies[:, None]
        values = min([values, *trials], key=self.deviance)
        moved = raw.copy()
        moved[place] = self.unknowns.to_raw(values)[place]
        return moved

    def _start(
        self, raw: np.ndarray, units: np.ndarray, reading: Increments, ties: np.ndarray
    ) -> Start | None:
        values = self.unknowns.to_values(raw)
        given = values
        line = None
        # Trial values may overflow. They are then discarded.
        with np.errstate(all="ignore"):
            if ties.size:
                estimate = self._estimate(values, reading, ties)
                if estimate is None:
                    return None
                values, line = estimate
            values = self._with_the_rest(values, given, reading)
            estimated = np.where(values == given, raw, self.unknowns.to_raw(values))
        # An estimate that rounds onto an end of its range is of no use.
        estimated = np.where(np.isfinite(estimated), estimated, raw)
        if line is None:
            return Start(estimated)
        return Start(estimated, self._information(estimated, units, line))

    def _estimate(
        self, values: np.ndarray, reading: Increments, ties: np.ndarray
    ) -> tuple[np.ndarray, _Linearised] | None:
        """Regress without regard to ranges, then hold what left its range, and repeat."""
        low, high = np.array([(a.low, a.high) for a in self.unknowns.ranges()]).T
        linearise = self._lineariser(reading)
        # Far from the data, mu and beta have the same effect to rounding. So mu goes first.
        unbounded = ties[:, ~ties[np.isfinite(low) | np.isfinite(high)].any(axis=0)]
        if 0 < unbounded.size < ties.size and (line := linearise(values)) is not None:
            values, _ = _iterate(linearise, values, line, unbounded)
        while (line := linearise(values)) is not None:
            values, line = _iterate(linearise, values, line, ties)
            beyond = np.maximum(low - values, values - high)
            if (beyond < 0).all():
                return values, line
            errors = ties @ _least_squares(line.by_drift @ ties, line.misses)[1]
            errors *= np.sqrt(np.mean(line.misses**2))
            errors = np.where(errors > 0, errors, np.abs(values - beyond))
            margin = np.minimum(_MARGIN * errors, (high - low) / 10)
            # One unknown at a time, since kappa < 0 makes theta < 0 too.
            worst = np.argmax(np.where(beyond >= 0, beyond / errors, -1))
            own = next(a for a in self.unknowns.slices() if a.start <= worst < a.stop)
            held = np.isin(np.arange(len(values)), range(own.start, own.stop))
            held &= beyond >= 0
            if not ties[held].any():
                return None
            inside = np.clip(values, low + margin, high - margin)
            values = np.where(held, inside, values)
            ties = ties[:, ~ties[held].any(axis=0)]
        return None

    def _lineariser(self, reading: Increments) -> _Lineariser:
        """A function from the values of all the unknowns to `_Linearised`, or None."""
        change = reading.x1 - reading.x0
        gap = reading.t1 - reading.t0
        low, high = self.setup.model.domain
        # Where g² vanishes, one value next to the end would take all the weight.
        room = min(np.median(np.abs(change)), (high - low) / 4)
        inner = np.clip(reading.x0, low + room, high - room)
        middle = (reading.t0 + reading.t1) / 2
        # All the readings, and those of similar data, share one compiled program.
        size = rounded_up(max(len(a.t0) for a in self._readings))
        extra = 0, size - len(gap)
        points = np.array([middle, reading.x0, inner], float_type())
        points = np.pad(points, ((0, 0), extra), "edge")
        rows = np.pad(reading.row, extra, "edge").astype(np.int32)
        places = self.unknowns.places_of(self._dynamic.items)
        dynamics = _Dynamics(self.setup.model, self.setup.forces)

        def linearise(values: np.ndarray) -> _Linearised | None:
            own = values[places].astype(float_type())
            table = _coefficients(own, self._dynamic, dynamics, points, rows)
            table = np.asarray(table, float)[..., : len(gap)]
            drift, log_variance = table[0]
            sd = np.sqrt(np.exp(log_variance) * gap)
            slopes = np.zeros((2, len(gap), len(values)))
            slopes[..., places] = table[1:].transpose(1, 2, 0)
            line = _Linearised(
                misses=(change - drift * gap) / sd,
                sd=sd,
                by_drift=slopes[0] * (gap / sd)[:, None],
                by_noise=slopes[1],
            )
            return line if all(np.isfinite(a).all() for a in line) else None

        return linearise

    def _with_the_rest(
        self, values: np.ndarray, given: np.ndarray, reading: Increments
    ) -> np.ndarray:
        """Fill in the start and the observation noise, and undo a needless change of phase."""
        values = values.copy()
        places = {a.path: self.unknowns.slice_of(a) for a in self.unknowns.items}
        for path, place in places.items():
            owner = follow(self.setup, path[:-1])
            if path[:3] == ("data", "noise", "sd") and reading.noise_sd:
                values[place] = reading.noise_sd
            elif path == ("initial", "x"):
                values[place] = np.mean(reading.x0[reading.t0 == reading.t0.min()])
            elif path[0] == "initial" and ("forces", *path[1:]) in places:
                values[place] = np.mean(values[places["forces", *path[1:]]])
            elif isinstance(owner, Sinusoid) and path[-1] == "phase":
                size = places.get((*path[:-1], "amplitude"))
                if size is not None and (values[size] * given[size] < 0).all():
                    values[size] *= -1
                    values[place] += np.pi
                turns = np.round((values[place] - given[place]) / (2 * np.pi))
                values[place] -= 2 * np.pi * turns
        return values

    def _information(
        self, raw: np.ndarray, units: np.ndarray, line: _Linearised
    ) -> np.ndarray:
        """The regression's Fisher information, as a guess at the likelihood's Hessian."""
        stretch = self.unknowns.stretches(raw)
        slopes = np.concatenate([line.by_drift, line.by_noise / np.sqrt(2)]) * stretch
        information = slopes.T @ slopes
        # An unknown that the regression does not see is taken as known to a third of a unit.
        unseen = np.diag(information) == 0
        return information + np.diag(np.where(unseen, 9 / units**2, 0))


@cache.jit
def _coefficients(
    values: Float[np.ndarray, " p"],
    unknowns: Unknowns,
    dynamics: _Dynamics,
    points: Float[np.ndarray, "3 n"],
    rows: Int[np.ndarray, " n"],
) -> Float[Array, "1+p 2 n"]:
    """The drift and log g² at each point, then their slopes in each unknown."""

    def table(values: Any) -> Float[Array, "2 n"]:
        placed = unknowns.place(dynamics, values)

        def at(t: Scalar, x: Scalar, inner: Scalar, row: Any) -> Float[Array, " 2"]:
            model, alpha = forcing_for_row(placed.model, placed.forces, row).at(t)
            drift, _ = coefficients_of(model, alpha, interval_of(model).inside(x))
            return jnp.stack([drift, jnp.log(coefficients_of(model, alpha, inner)[1])])

        return jax.vmap(at, out_axes=1)(points[0], points[1], points[2], rows)

    slopes = jnp.moveaxis(jax.jacfwd(table)(values), -1, 0)
    return jnp.concatenate([table(values)[None], slopes])


def _iterate(
    linearise: _Lineariser, values: np.ndarray, line: _Linearised, ties: np.ndarray
) -> tuple[np.ndarray, _Linearised]:
    """Steps for the drift and for the noise in turn. Returns the best values seen."""
    in_noise = (line.by_noise @ ties != 0).any(axis=0)
    of_drift = ties[:, ~in_noise]
    best = values, line
    failures = 0
    for _ in range(_ROUNDS):
        step = of_drift @ _least_squares(line.by_drift @ of_drift, line.misses)[0]
        gained = line.by_drift @ step
        factors = _noise_factors(line, line.misses - gained, ties[:, in_noise], values)
        if max(np.linalg.norm(gained), np.max(np.abs(np.log(factors)))) < _SETTLED:
            break
        length = 0.3 ** (failures // _PATIENCE)
        values = (values + length * step) * factors**length
        moved = linearise(values)
        if moved is not None and _deviance(moved) < _deviance(best[1]):
            best = values, moved
        else:
            failures += 1 if moved is not None else _PATIENCE
            if moved is None or failures % _PATIENCE == 0:
                values, moved = best
        line = moved
    return best


def _deviance(line: _Linearised) -> float:
    return float(np.sum(line.misses**2 + 2 * np.log(line.sd)))


def _least_squares(
    columns: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and their standard errors if the target has unit noise."""
    # The triangle of a QR factorisation holds all that matters of the many rows.
    count = columns.shape[1]
    triangle: Any = np.linalg.qr(np.column_stack([columns, target]), mode="r")
    sizes = np.sqrt(np.sum(triangle[:, :count] ** 2, axis=0))
    sizes = np.where(sizes > 0, sizes, 1)
    inverse = np.linalg.pinv(triangle[:, :count] / sizes, by_precision(1e-12, 1e-5))
    errors = np.sqrt(np.sum(inverse**2, axis=1))
    return inverse @ triangle[:, count] / sizes, errors / sizes


def _noise_factors(
    line: _Linearised, misses: np.ndarray, ties: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Factors on the unknowns in g² that bring the misses to a variance of one."""
    level = np.mean(misses**2)
    if not ties.size or not 0 < level < np.inf:
        return np.ones(len(values))
    columns = (line.by_noise * values) @ ties
    common = _least_squares(columns, np.full(len(misses), np.log(level)))[0]
    # What differs between times is one step of Fisher scoring, which must be short.
    own = _least_squares(columns, misses**2 / level - 1)[0]
    return np.exp(ties @ (common + np.clip(own, -1, 1)))
