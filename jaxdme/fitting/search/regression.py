"""Starting points estimated from the data, in whatever units those have.

Over a short time Δt a change is nearly normal, Δx ~ N(a(x) Δt, g²(x) Δt). The unknowns in
the drift a come from weighted least squares, by Gauss-Newton steps on their natural
scale. Those in g² come from the scatter that is left.

The regression solves for coefficients c, which change the unknowns by `ties` @ c. A
column of `ties` picks out one unknown, or ties all the knots of a schedule together.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import cache
from ..._core.arrays import rounded_up
from ..._core.precision import by_precision, float_type
from ...methods.forcing import forcing_for_row
from ...processes import coefficients_of, has_one_variable, interval_of
from ...processes.packing import is_module
from ...schedules import Function, Sinusoid
from ..parameters.unknowns import Unknown, Unknowns, follow
from .curvature import MOST_FOR_CURVATURE
from .increments import Increments, readings_of
from .objective import Cost

# The most Gauss-Newton steps.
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


class Start(NamedTuple):
    """A point from which to minimise the cost."""

    raw: np.ndarray
    hessian: np.ndarray | None  # a guess at the cost's curvature there


class _Dynamics(NamedTuple):
    """The parts of a setup that the regression depends on."""

    model: Any
    forces: Any


class _Linearised(NamedTuple):
    """The regression of n changes on p unknowns, at one guess at their `values`."""

    values: np.ndarray  # (p,)
    misses: np.ndarray  # (n,): each change less its expected value, over its sd
    by_drift: np.ndarray  # (n, p): the slopes of the expected change, over its sd
    by_noise: np.ndarray  # (n, p): the slopes of log g²
    deviance: float  # −2 log L, up to a constant


# It gives None where the drift or the noise is not finite.
_Lineariser = Callable[[np.ndarray], _Linearised | None]


class Regression:
    """Makes starts for one fit. It gives none for several variables or many unknowns."""

    def __init__(self, cost: Cost) -> None:
        self.cost, self.unknowns, self.setup = cost, cost.unknowns, cost.setup
        # The drift and the noise do not depend on the initial state or on the data's noise.
        items = cost.unknowns.items
        self._dynamic = tuple(a for a in items if a.path[0] in _Dynamics._fields)

    def starts(self, raw: np.ndarray) -> list[Start]:
        """A start for each way to read the data. What they cannot give stays as in `raw`."""
        if not self._readings:
            return []
        for item in self._dynamic:
            if item.path[-1] == "period":
                raw = self._with_best_period(raw, item)
        found = [self._start(raw, reading) for reading in self._readings]
        if any(item.size > 1 for item in self._regressed):
            # Too many knots for the data give a wild estimate, unlike one common level.
            found.append(self._start(raw, self._readings[0], together=True))
        return [start for start in found if start is not None]

    def quick_start(self, raw: np.ndarray) -> Start | None:
        """The start from the first reading alone, with any period as it is in `raw`."""
        return self._start(raw, self._readings[0]) if self._readings else None

    def deviance(self, values: np.ndarray) -> float:
        """How badly the regression fits at its best, with the times and periods in `values`."""
        if not self._readings:
            return np.inf
        line = self._fit(values, self._readings[0], self._ties())
        return line.deviance if line else np.inf

    @functools.cached_property
    def _readings(self) -> list[Increments]:
        """The data as changes of the state, in each of the ways that they can be read."""
        model = self.setup.model
        if not has_one_variable(model) or self.unknowns.size > MOST_FOR_CURVATURE:
            return []
        return readings_of(self.setup.data, model.domain)

    @functools.cached_property
    def _regressed(self) -> list[Unknown]:
        """The unknowns on which the drift and the noise depend simply enough to regress."""

        def is_simple(item: Unknown) -> bool:
            owners = [follow(self.setup, item.path[:k]) for k in range(len(item.path))]
            in_function = any(isinstance(a, Function) for a in owners)
            in_function |= item.path[0] == "forces" and any(map(is_module, owners))
            return not (item.is_time or item.path[-1] == "period" or in_function)

        return [item for item in self._dynamic if is_simple(item)]

    def _ties(self, together: bool = False) -> np.ndarray:
        """A column for each entry that is regressed, or if `together` for each array."""
        identity = np.eye(self.unknowns.size)
        columns = [identity[:, :0]]
        for item in self._regressed:
            own = identity[:, self.unknowns.places_of(item)]
            columns.append(own.sum(axis=1, keepdims=True) if together else own)
        return np.concatenate(columns, axis=1)

    def _with_best_period(self, raw: np.ndarray, item: Unknown) -> np.ndarray:
        """`raw` with the period, `item`, at which the regression fits best.

        The likelihood has a peak for each whole number of cycles in the span of the data.
        So the frequencies are scanned, with four trials for each peak.
        """
        reading = self._readings[0]
        place = self.unknowns.places_of(item)
        values = self.unknowns.to_values(raw)
        given = 1 / values[place][0]
        spacing = 1 / (4 * (reading.t1.max() - reading.t0.min()))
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
        return self.unknowns.with_values(raw, min([values, *trials], key=self.deviance))

    def _start(
        self, raw: np.ndarray, reading: Increments, together: bool = False
    ) -> Start | None:
        """The start from one reading, or None if its regression fails."""
        given = self.unknowns.to_values(raw)
        line = None
        if self._regressed and not (
            line := self._fit(given, reading, self._ties(together))
        ):
            return None
        values = self._with_the_rest(line.values if line else given, given, reading)
        estimated = self.unknowns.with_values(raw, values)
        if line is None:
            return Start(estimated, None)
        # The regression's Fisher information is a guess at the likelihood's Hessian.
        slopes = np.concatenate([line.by_drift, line.by_noise / np.sqrt(2)])
        slopes *= self.unknowns.stretches(estimated)
        information = slopes.T @ slopes
        # An unknown that the regression does not see is taken as known to a third of a unit.
        unseen = (np.diag(information) == 0) * 9 / self.cost.units_at(raw) ** 2
        return Start(estimated, information + np.diag(unseen))

    @np.errstate(all="ignore")  # Trial values may overflow. They are then discarded.
    def _fit(
        self, values: np.ndarray, reading: Increments, ties: np.ndarray
    ) -> _Linearised | None:
        """Regress without regard to ranges, then hold what left its range, and repeat.

        Returns:
            The regression at its best values, all in range, or None if it broke down.
        """
        low, high = np.array([(a.low, a.high) for a in self.unknowns.ranges()]).T
        linearise = self._lineariser(reading)
        # Far from the data, mu and beta have the same effect to rounding. So the unknowns
        # with no bounds, such as mu, are regressed first.
        unbounded = ties[:, ~ties[~self.cost.scales.linear].any(axis=0)]
        if 0 < unbounded.size < ties.size and (line := linearise(values)):
            values = _gauss_newton(linearise, line, unbounded).values
        while line := linearise(values):
            line = _gauss_newton(linearise, line, ties)
            values = line.values
            beyond = np.maximum(low - values, values - high)
            if (beyond < 0).all():
                return line
            errors = ties @ _least_squares(line.by_drift @ ties, line.misses)[1]
            errors *= np.sqrt(np.mean(line.misses**2))
            errors = np.where(errors > 0, errors, np.abs(values - beyond))
            margin = np.minimum(_MARGIN * errors, (high - low) / 10)
            # Only the worst array is held each time, since kappa < 0 makes theta < 0 too.
            worst = int(np.argmax(np.where(beyond >= 0, beyond / errors, -1)))
            own = self.unknowns.places_of(self.unknowns.item_at(worst))
            held = np.isin(np.arange(len(values)), own) & (beyond >= 0)
            if not ties[held].any():
                return None
            values = np.where(held, values.clip(low + margin, high - margin), values)
            ties = ties[:, ~ties[held].any(axis=0)]
        return None

    def _lineariser(self, reading: Increments) -> _Lineariser:
        """The function from the values of all the unknowns to their `_Linearised`."""
        change, gap = reading.x1 - reading.x0, reading.t1 - reading.t0
        low, high = self.setup.model.domain
        # Where g² vanishes, one value next to the end would take all the weight. So g² is
        # taken no nearer to an end than a typical change.
        room = min(np.median(np.abs(change)), (high - low) / 4)
        inner = np.clip(reading.x0, low + room, high - room)
        # Padding lets all the readings, and those of similar data, share one program.
        size = rounded_up(max(len(a.t0) for a in self._readings))
        padded = np.minimum(np.arange(size), len(gap) - 1)
        points = np.array([reading.t0 + gap / 2, reading.x0, inner], float_type())
        points = *points[:, padded], reading.row[padded].astype(np.int32)
        places = self.unknowns.places_of(*self._dynamic)
        dynamics = Unknowns(self._dynamic), _Dynamics(*self.setup[:2])

        def linearise(values: np.ndarray) -> _Linearised | None:
            table = _coefficients(
                values[places].astype(float_type()), *dynamics, points
            )
            table = np.asarray(table, float)[:, : len(gap)]
            drift, log_variance = table[..., 0]
            slopes = np.zeros((2, len(gap), len(values)))
            slopes[..., places] = table[..., 1:]
            sd = np.sqrt(np.exp(log_variance) * gap)
            misses = (change - drift * gap) / sd
            deviance = float(np.sum(misses**2 + 2 * np.log(sd)))
            by_drift = slopes[0] * (gap / sd)[:, None]
            line = _Linearised(values, misses, by_drift, slopes[1], deviance)
            return line if all(np.isfinite(a).all() for a in line) else None

        return linearise

    def _with_the_rest(
        self, values: np.ndarray, given: np.ndarray, reading: Increments
    ) -> np.ndarray:
        """Guess the initial state and the observation noise, which are not regressed.

        A sinusoid also keeps the sign of its `given` amplitude, and a phase near its own.
        """
        values = values.copy()
        places = {a.path: self.unknowns.places_of(a) for a in self.unknowns.items}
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


@cache.jit
def _coefficients(
    values: Any, unknowns: Unknowns, dynamics: _Dynamics, points: tuple
) -> Float[Array, "2 n 1+p"]:
    """The drift and log g² at n points, each followed by its slopes in the p `values`.

    A point has a time, a state for the drift, a state for g², and a row of the data.
    """

    def table(values: Any) -> Float[Array, "2 n"]:
        placed = unknowns.place(dynamics, values)

        def at(t: Any, x: Any, inner: Any, row: Any) -> Float[Array, " 2"]:
            model, alpha = forcing_for_row(placed.model, placed.forces, row).at(t)
            drift, _ = coefficients_of(model, alpha, interval_of(model).inside(x))
            return jnp.stack([drift, jnp.log(coefficients_of(model, alpha, inner)[1])])

        return jax.vmap(at, out_axes=1)(*points)

    return jnp.dstack([table(values), jax.jacfwd(table)(values)])


def _gauss_newton(
    linearise: _Lineariser, line: _Linearised, ties: np.ndarray
) -> _Linearised:
    """Step from `line` for the drift and for the noise together. Returns the best seen.

    An unknown on which g² depends is changed by a factor, and any other by a Gauss-Newton
    step. After `_PATIENCE` failures to improve, it goes back to the best with shorter steps.
    """
    in_noise = (line.by_noise @ ties != 0).any(axis=0)
    of_drift = ties[:, ~in_noise]
    best = line
    failures = 0
    for _ in range(_ROUNDS):
        step = of_drift @ _least_squares(line.by_drift @ of_drift, line.misses)[0]
        gained = line.by_drift @ step
        factors = _noise_factors(line, line.misses - gained, ties[:, in_noise])
        if max(np.linalg.norm(gained), np.max(np.abs(np.log(factors)))) < _SETTLED:
            break
        length = 0.3 ** (failures // _PATIENCE)
        moved = linearise((line.values + length * step) * factors**length)
        if moved and moved.deviance < best.deviance:
            line = best = moved
        else:
            failures += 1 if moved else _PATIENCE
            line = moved if moved and failures % _PATIENCE else best
    return best


def _least_squares(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, ...]:
    """The coefficients, and their standard errors if the target has unit noise."""
    # The triangle of a QR factorisation holds all that matters of the many rows.
    triangle: Any = np.linalg.qr(np.column_stack([columns, target]), mode="r")
    sizes = np.linalg.norm(triangle[:, :-1], axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    inverse = np.linalg.pinv(triangle[:, :-1] / sizes, by_precision(1e-12, 1e-5))
    return inverse @ triangle[:, -1] / sizes, np.linalg.norm(inverse, axis=1) / sizes


def _noise_factors(line: _Linearised, misses: np.ndarray, ties: np.ndarray) -> Any:
    """Factors on the unknowns in g² that bring the `misses` to a variance of one."""
    level = np.mean(misses**2)
    if not ties.size or not 0 < level < np.inf:
        return 1.0
    columns = (line.by_noise * line.values) @ ties
    common = _least_squares(columns, np.full(len(misses), np.log(level)))[0]
    # The common level is corrected in full. What differs between times gets one step of
    # Fisher scoring, which must be short.
    own = _least_squares(columns, misses**2 / level - 1)[0]
    return np.exp(ties @ (common + np.clip(own, -1, 1)))
