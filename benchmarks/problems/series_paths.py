"""A series' log-likelihood from the paths about the likeliest one, in NumPy alone.

It suits data far in the tails, where a chain would need too many states. With a noise of 1
and a drift b(z), Girsanov's theorem weighs a Brownian path by

    exp(∫ b dz − ∫ V dt),   V = (b² + b′)/2,

in which the first integral depends only on the path's ends. Laplace's method is extrapolated
to steps of no length, and importance sampling corrects it.
"""

import itertools

import numpy as np
from scipy import interpolate, linalg, special

_STEPS = 100, 200, 400
_PAIRS = 2000
_ITERATIONS = 1000


@np.errstate(all="ignore")
def by_paths(series, span):
    """The value and its error, which is infinite if the paths leave `span`, a range of z."""
    z = np.linspace(*span, 2002)[1:-1]
    x = series.from_z(z, **series.forces)
    variance = series.variance(x + 1e-30j, **series.forces)
    pull = series.drift(x, **series.forces) - 1e30 * variance.imag / 4
    drift = interpolate.make_interp_spline(z, pull / np.sqrt(variance.real), k=7)
    if series.noise is not None:
        seen = series.values / float(getattr(series.noise, "trials", 1))
        knots = series.to_z(np.append(series.start, seen[1:]), **series.forces)
        value, error = _integral(series, drift, np.clip(knots, z[20], z[-20]))
        return value + series.log_noise(series.values[0], series.start), error
    knots = series.to_z(series.values, **series.forces)
    gaps = [_integral(series, drift, pair) for pair in itertools.pairwise(knots)]
    values, errors = np.transpose(gaps)
    stretch = np.log(series.variance(series.values[1:], **series.forces)) / 2
    return np.sum(values - stretch), np.linalg.norm(errors)


def _integral(series, drift, knots):
    """Over the paths from the first knot, which end on the last if the data are exact."""
    values, path = [], knots
    for steps in _STEPS:
        shares = np.linspace(0, 1, steps * (len(knots) - 1) + 1)
        path = np.interp(shares, np.linspace(0, 1, len(path)), path)
        paths = _Paths(series, drift, steps)
        path, factor = paths.likeliest(path)
        if factor is None:
            return np.nan, np.inf
        fixed = len(path) - 1 - factor.shape[1]
        constant = (len(path) - 1) * np.log(steps) - fixed * np.log(2 * np.pi)
        values.append(paths.log_weight(path) + constant / 2 - np.log(factor[1]).sum())
        if steps == _STEPS[0]:
            correction, error = paths.correction(path, factor)
    coarse, fine = values[1:] + np.diff(values) / 3
    return fine + (fine - coarse) / 15 + correction, error + abs(fine - coarse) / 15


class _Paths:
    """Each is the states at `steps` times in a unit of time, along the last axis."""

    def __init__(self, series, drift, steps):
        self.series, self.drift, self.steps = series, drift, steps
        self.rise = drift.antiderivative()
        self.free = slice(1, -1 if series.noise is None else None)

    def log_weight(self, z):
        potential = (self.drift(z, extrapolate=False) ** 2 + self.drift(z, 1)) / 2
        total = self.rise(z[..., -1]) - self.rise(z[..., 0])
        total -= np.trapezoid(potential, dx=1 / self.steps)
        total -= self.steps * np.sum(np.diff(z) ** 2, axis=-1) / 2
        return total + np.sum(self._observed(z), axis=-1)

    def _observed(self, z):
        series, z = self.series, z[..., self.steps :: self.steps]
        if series.noise is None:
            return 0 * z
        values = np.broadcast_to(series.values[1:], z.shape)
        return series.log_noise(values, series.from_z(z, **series.forces))

    def _derivatives(self, z):
        """The gradient, and minus the Hessian as an upper band."""
        b, b1, b2, b3 = (self.drift(z, k) for k in range(4))
        widths = np.r_[0.5, np.ones(len(z) - 2), 0.5] / self.steps
        slope = self.steps * np.diff(np.diff(z), prepend=0, append=0)
        slope -= widths * (b * b1 + b2 / 2)
        bend = widths * (2 * self.steps**2 + b1**2 + b * b2 + b3 / 2)
        slope[-1] += b[-1]
        bend[-1] -= b1[-1]
        below, at, above = (self._observed(z + d) for d in (-1e-3, 0, 1e-3))
        slope[self.steps :: self.steps] += (above - below) / 2e-3
        bend[self.steps :: self.steps] -= (above - 2 * at + below) / 1e-6
        band = np.stack([np.full(len(z), -self.steps), bend])
        return slope[self.free], band[:, self.free]

    def likeliest(self, z):
        """By damped Newton steps: the path, and the Cholesky factor there or None."""
        damping = 0
        for _ in range(_ITERATIONS):
            slope, band = self._derivatives(z)
            try:
                factor = linalg.cholesky_banded(band + np.array([[0], [damping]]))
            except (linalg.LinAlgError, ValueError):
                damping = 4 * damping + 1e-3
                continue
            step = linalg.cho_solve_banded((factor, False), slope)
            if step @ slope < 1e-8 and not damping:
                return z, factor
            moved = z.copy()
            moved[self.free] += step
            if self.log_weight(moved) > self.log_weight(z) - 1e-9:
                z, damping = moved, damping / 4 * (damping > 1e-5)
            else:
                damping = 4 * damping + 1e-3
        return z, None

    def correction(self, z, factor):
        """To Laplace's method, with its standard error, from pairs of opposite paths."""
        normals = np.random.default_rng(0).normal(size=(factor.shape[1], _PAIRS))
        offsets = np.zeros((_PAIRS, len(z)))
        offsets[:, self.free] = linalg.solve_banded((0, 1), factor, normals).T
        logs = np.logaddexp(self.log_weight(z + offsets), self.log_weight(z - offsets))
        logs += np.sum(normals**2, axis=0) / 2 - self.log_weight(z) - np.log(2)
        mean = special.logsumexp(logs) - np.log(_PAIRS)
        error = np.std(np.exp(logs - mean)) / np.sqrt(_PAIRS)
        return mean, np.nan_to_num(error, nan=np.inf)
