"""The mean, the variance and the mass on each end at a case's last time, in SciPy.

The equations of the central moments are exact for a linear drift, and nearly so for a
narrow law. Any other case solves Kolmogorov's backward equation, whose solutions are
smooth however narrow the law is. For L = a ∂ + ½ g² ∂², in the time s before the end,

    ∂m/∂s = L m,   ∂V/∂s = L V + g² (∂m/∂x)²,   ∂P/∂s = L P,

by differences of eighth order. Each answer is found twice, at two orders or resolutions.
"""

import itertools
import math

import diffrax
import numpy as np
from numpy.polynomial import polynomial
from scipy import integrate, interpolate, special
from scipy.linalg import lapack

HALF_WIDTH = 4
TABLEAU = diffrax.Kvaerno5.tableau


def reference(case):
    """The better answer and the worse."""
    start = starting_law(case)
    with np.errstate(all="ignore"):
        better = by_moments(case, start, 10)
        worse = None if better is None else by_moments(case, start, 8)
    if worse is not None and np.max(np.abs(relative(worse - better, better))) < 1e-7:
        return better, worse
    better = backward(case, start, 1)
    for fineness in (1.5, 3, 6):
        worse, better = better, backward(case, start, fineness)
        if np.max(np.abs(relative(worse - better, better))) < 1e-4:
            break
    return better, worse


def relative(errors, truth):
    """In the units of the grid's tolerance."""
    # As in `relative_error`, a law that is all but absorbed has no spread to compare with.
    variance = truth[1] * max(1, 1e-9 / max(1 - max(truth[2:]), 1e-300))
    ends = np.where(truth[2:] > 1e-6, truth[2:], np.inf)
    return errors / np.array([np.sqrt(variance), variance, *ends])


def starting_law(case):
    """States and weights, by the trapezoid rule in a logarithm or a logit."""
    if case.point is not None:
        x = np.array([case.point, *case.peaks])
        return x, np.full(len(x), 1 / len(x))

    def at(y):
        if case.domain[0] < 0:
            return y, case.log_density(y, 0, 0, **case.before)
        if case.domain[1] > 1:
            x = np.exp(np.minimum(y, 100))
            return x, case.log_density(x, y, 0, **case.before) + y
        logs = special.log_expit(y), special.log_expit(-y)
        x = special.expit(y)
        return x, case.log_density(x, *logs, **case.before) + sum(logs)

    low, high = (-case.top, case.top) if case.domain[0] < 0 else (-40, 40)
    for _ in range(4):
        y = np.linspace(low, high, 2001)
        logs = at(y)[1]
        near = np.flatnonzero(logs > logs.max() - 1)
        low, high = y[max(near[0] - 1, 0)], y[min(near[-1] + 1, 2000)]
    u = np.linspace(-9, 9, 12001)
    x, logs = at(
        y[np.argmax(logs)]
        + min(high - low, 1 if case.domain[0] == 0 else np.inf) * np.sinh(u)
    )
    weights = special.softmax(logs + np.log(np.cosh(u)))
    return x[weights > 1e-30], weights[weights > 1e-30]


def by_moments(case, start, order):
    """None if the law is not narrow. Higher moments are taken as a normal law's."""
    x, weights = start
    mean = weights @ x
    is_linear = len(case.drift(**case.before)) == 2
    order = 2 if is_linear else order
    k = np.arange(order + 1)
    noise = polynomial.polyval(mean, case.variance)
    unit = np.sqrt(weights @ (x - mean) ** 2 + noise / case.rate)
    normal = [0 if j % 2 else math.prod(range(j - 1, 0, -2)) for j in range(order + 5)]

    def around(coefficients, centre):
        return [
            unit**j
            * sum(
                math.comb(i, j) * c * centre ** (i - j)
                for i, c in enumerate(coefficients)
                if i >= j
            )
            for j in range(len(coefficients))
        ]

    def slope(t, y, middle):
        centre = mean + unit * y[0]
        higher = [normal[j] * abs(y[1]) ** (j / 2) for j in range(order + 1, order + 5)]
        moments = np.concatenate([[1, 0], y[1:], higher])
        drift = around(case.drift(**case.forces_at(t, middle)), centre)
        pull = sum(c * moments[j] for j, c in enumerate(drift) if j)
        change = -pull * k * moments[k - 1] / unit
        change += (
            sum(c * k * moments[k - 1 + j] for j, c in enumerate(drift) if j) / unit
        )
        spread = enumerate(around(case.variance, centre))
        change += (
            k * (k - 1) / 2 * sum(c * moments[k - 2 + j] for j, c in spread) / unit**2
        )
        return np.append((drift[0] + pull) / unit, change[2:])

    def room(_, y, __):
        centre = mean + unit * y[0]
        distance = min(centre - case.domain[0], case.domain[1] - centre)
        return 1 if is_linear else distance - 10 * unit * np.sqrt(abs(y[1]))

    room.terminal = True
    y = np.array([0, *(weights @ ((x - mean) / unit) ** j for j in k[2:])])
    if case.name == "double well" or not room(0, y, 0) > 0:
        return None
    for span in itertools.pairwise(case.pieces()):
        options = {
            "events": room,
            "args": (np.mean(span),),
            "rtol": 1e-12,
            "atol": 1e-12,
        }
        found = integrate.solve_ivp(slope, span, y, "DOP853", **options)
        if found.status:
            return None
        y = found.y[:, -1]
    return np.array([mean + unit * y[0], unit**2 * y[1], 0, 0])


def _stencils(count):
    """Weights for the first, the second and the eighth difference, at each node."""
    weights = np.zeros((3, count, 2 * HALF_WIDTH + 1))
    for half in range(HALF_WIDTH + 1):
        for sign in (1, -1):
            offsets = np.arange(-half, half + 1) if half else sign * np.arange(3)
            inverse = np.linalg.inv(np.vander(offsets, increasing=True).astype(float))
            rows = [half if sign > 0 else count - 1 - half]
            rows = np.arange(half, count - half) if half == HALF_WIDTH else rows
            place = np.ix_(rows, offsets + HALF_WIDTH)
            weights[0][place] = inverse[1]
            weights[1][place] = 2 * inverse[2] * (half > 0)
            if half == HALF_WIDTH:
                weights[2][place] = math.factorial(8) * inverse[8]
    return weights


def _coordinate(case, absorbs):
    """y(x), x(y), and the first two derivatives of y. It is a logarithm near an end."""
    if case.domain[0] < 0:
        k = 2 + case.rate
        return lambda x: k * x, lambda y: y / k, lambda x: (k + 0 * x, 0 * x)
    scale = case.variance[1] * min(1 / case.rate, case.until)
    near = scale * (1e-5 if absorbs else 1e-3)
    if case.domain[1] > 1:
        return (
            lambda x: np.log1p(x / near),
            lambda y: near * np.expm1(y),
            lambda x: (1 / (x + near), -1 / (x + near) ** 2),
        )
    near = max(near, 1e-10)

    def slopes(x):
        p, q = x + near, 1 - x + near
        return 1 / p + 1 / q, 1 / q**2 - 1 / p**2

    return (
        lambda x: np.log((x + near) / (1 - x + near)),
        lambda y: (1 + 2 * near) * special.expit(y) - near,
        slopes,
    )


def backward(case, start, fineness):
    absorbs = case.domain[0] == 0 and case.drift(**case.before)[0] == 0
    to_y, to_x, slopes = _coordinate(case, absorbs)
    ends = np.clip(case.domain, -case.top, case.top)
    count = int(np.ptp(to_y(ends)) * fineness * (14 if absorbs else 8)) + 20
    y, dy = np.linspace(*to_y(ends), count, retstep=True)
    x = np.concatenate([ends[:1], to_x(y[1:-1]), ends[1:]])
    first, second, eighth = _stencils(count).transpose(0, 2, 1)
    slope, bend = slopes(x)
    # Weak inflow holds mass at an end for long, so there the weights are exact in x itself.
    for i in [*range(HALF_WIDTH), *range(count - HALF_WIDTH, count)]:
        band = np.flatnonzero(np.abs(first[:, i]) + np.abs(second[:, i]) > 1e-9)
        distances = (x[i + band - HALF_WIDTH] - x[i]) * slope[i] / dy
        inverse = np.linalg.inv(np.vander(distances, increasing=True))
        first[band, i] = inverse[1]
        second[band, i] = 2 * inverse[2] * (0 < i < count - 1)
        second[band, i] -= bend[i] * dy / slope[i] ** 2 * inverse[1]
    # Factored, since 1 − x has few digits near 1.
    on_unit = case.domain[1] == 1
    variance = (
        case.variance[1] * x * (1 - x)
        if on_unit
        else polynomial.polyval(x, case.variance)
    )
    spreading = variance * slope**2 / (2 * dy**2) * second
    columns = np.arange(count) + np.arange(-HALF_WIDTH, HALF_WIDTH + 1)[:, None]
    exists = (columns >= 0) & (columns < count)
    columns = np.clip(columns, 0, count - 1)
    rows = np.broadcast_to(
        3 * HALF_WIDTH - np.arange(2 * HALF_WIDTH + 1)[:, None], columns.shape
    )
    places = np.ravel_multi_index(
        (rows[exists], columns[exists]), (3 * HALF_WIDTH + 1, count)
    )

    def solve(t, middle, weight, right):
        """The u with u − weight · ∂u/∂s = right."""
        forces = case.forces_at(t, middle)
        drift = polynomial.polyval(x, case.drift(**forces))
        if on_unit:
            drift = (forces["s"] * x + forces["u"]) * (1 - x) - forces["v"] * x
        speed = (drift * slope + variance * bend / 2) / dy
        # The eighth difference makes the first an upwind one, of seventh order.
        matrix = -weight * (spreading + speed * first - np.abs(speed) / 280 * eighth)
        matrix[HALF_WIDTH] += 1
        scale = 1 / np.abs(matrix).max(axis=0)
        bands = np.zeros((3 * HALF_WIDTH + 1, count))
        bands.ravel()[places] = (matrix * scale)[exists]
        factors, pivots, _ = lapack.dgbtrf(bands, HALF_WIDTH, HALF_WIDTH)

        def inverse(right):
            return lapack.dgbtrs(
                factors, HALF_WIDTH, HALF_WIDTH, (right * scale).T, pivots
            )[0].T

        u = inverse(right)
        rise = np.sum(first * u[0][columns], axis=0) * slope / dy
        u[1] += inverse(weight * variance * rise**2)
        return u

    # Measured from an end, a mean that is close to it keeps its digits.
    origin = float(on_unit and start[1] @ start[0] > 0.5)
    u = np.array(
        [x - origin, 0 * x, absorbs * (x == 0), absorbs * (x == case.domain[1])]
    )
    u = u[: 2 + absorbs * (1 + on_unit)]
    longest = min(0.2 / case.rate, case.until / 30, case.period / 30) / fineness
    h = longest * (1e-7 if absorbs else 1e-2)
    change = np.zeros_like(u)
    for t, stop in itertools.pairwise(case.pieces()[::-1]):
        middle = (t + stop) / 2
        h = min(h, longest * 1e-2)
        # A tiny implicit step gives the slope that the first stage needs.
        change = (solve(t, middle, h / 1e3, u) - u) / (h / 1e3)
        while t > stop:
            h = min(h * (1 + 0.4 / fineness), longest)
            length = min(h, t - stop)
            changes = [change]
            for row, c, own in zip(
                TABLEAU.a_lower, TABLEAU.c, TABLEAU.a_diagonal[1:], strict=True
            ):
                right = u + length * np.tensordot(row, changes, 1)
                stage = solve(t - c * length, middle, length * own, right)
                changes.append((stage - right) / (length * own))
            u, change, t = stage, changes[-1], t - length if length == h else stop
    states, weights = start
    found = interpolate.make_interp_spline(y, u.T, 7)(to_y(np.clip(states, *ends))).T
    answer = np.pad(found @ weights, (0, 4 - len(u)))
    answer[1] += weights @ (found[0] - answer[0]) ** 2
    answer[0] += origin
    return answer
