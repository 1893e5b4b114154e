"""Seeded problems: a model, a change of its forces, a start and an end time."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import jaxdme as dme


@dataclasses.dataclass
class Case:
    """The forces go from `before` toward `after`, as `share` goes from 0 to 1.

    `drift(**forces)` and `variance` are the coefficients of polynomials, lowest first.
    """

    model: Callable[[], dme.extend.Process]
    domain: tuple[float, float]
    drift: Callable[..., list]
    variance: list
    log_density: (
        Callable  # stationary, of the state, log(x − low), log(high − x), forces
    )
    before: dict[str, float]
    after: dict[str, float]
    point: float | None  # None for a stationary start
    rate: float  # roughly the fastest at which the law changes
    top: float  # a state that is never exceeded
    name: str = ""
    shape: str = ""
    until: float = 0.0
    times: tuple[float, float] = (0, 0)  # of the step, or the ends of the ramp
    period: float = 0.0
    peaks: tuple[float, ...] = ()  # further states, as likely at the start as `point`

    def share(self, t, middle):
        """At `t`, by the formula of the piece that has this `middle`."""
        if self.shape == "cycle":
            return np.sin(2 * np.pi * t / self.period) / 2 + 0.5
        if self.shape == "ramp" and self.times[0] < middle < self.times[1]:
            return (t - self.times[0]) / (self.times[1] - self.times[0])
        return float(middle > self.times[0])

    def forces_at(self, t, middle):
        share = self.share(t, middle)
        return {k: a + (self.after[k] - a) * share for k, a in self.before.items()}

    def pieces(self):
        """The times between which the forces are smooth."""
        inner = {"cycle": (), "ramp": self.times, "step": self.times[:1]}[self.shape]
        return [0.0, *inner, self.until]

    def arguments(self):
        """Those of `solve`."""
        share = dme.Step(self.times[0], 0, 1)
        if self.shape == "ramp":
            share = dme.PiecewiseLinear(self.times, [0, 1])
        elif self.shape != "step":
            share = dme.Sinusoid(0.5, 0.5, self.period)
        forces = {
            k: a + (self.after[k] - a) * share if k in _CHANGING else a
            for k, a in self.before.items()
        }
        start = self.before if self.point is None else dme.Point(self.point)
        if self.peaks:
            start = dme.Samples([self.point, *self.peaks])
        return self.model(), forces, [0, self.until], start


_CHANGING = ("r", "lam", "s", "mu", "theta", "tilt")


class DoubleWell(dme.Diffusion):
    force_names = ("tilt", "a", "b")
    domain = (-jnp.inf, jnp.inf)

    def observables(self, x):
        return jnp.array([x, x**2, -(x**4)])

    def diffusion(self, x):
        return 1.0


@functools.cache
def _noisy_logistic():
    terms = {"m": lambda x: 1.0, "r": lambda x: x, "lam": lambda x: -(x**2)}
    return dme.CustomSDE(terms, lambda x: x + _ENVIRONMENT * x**2, (0, jnp.inf))


_ENVIRONMENT = 0.02


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _inflow(rng, most):
    """2m/γ, or 4Nu: zero, weak or strong."""
    return [0.0, rng.uniform(0.04, 1), between(rng, 1.2, max(10, most))][
        rng.integers(3)
    ]


def _island(rng, size, noisy=False):
    r = between(rng, 0.02, 1)
    before = {"r": r, "lam": r / size, "m": _inflow(rng, r * size / 10) / 2}
    change = (
        {"r": r * rng.uniform(-0.5, 2)},
        {"lam": r / size * between(rng, 1 / 3, 3)},
    )
    after = before | change[rng.integers(2)]
    has_law = before["m"] > 0 and rng.uniform() < 0.5
    point = None if has_law else between(rng, 1, 2 * size)
    e = _ENVIRONMENT

    def log_density(x, log_x, _, r, lam, m):
        if not noisy:
            return 2 * r * x - lam * x**2 + (2 * m - 1) * log_x
        power = 2 * (r + lam / e - m * e) / e - 1
        return (2 * m - 1) * log_x - 2 * lam * x / e + power * np.log1p(e * x)

    crowding = r / size / 3
    top = 12 * size + 8 / np.sqrt(crowding) + 4 * np.sqrt(before["m"] / crowding)
    return Case(
        _noisy_logistic if noisy else dme.Island,
        (0, np.inf),
        lambda r, lam, m: [m, r, -lam],
        [0, 1, e * noisy],
        log_density,
        before,
        after,
        point,
        rate=r + np.sqrt(r / size * (1 + 2 * before["m"])),
        top=top + noisy * 25 * e / crowding,
    )


def _allele(rng, size):
    s = between(rng, min(0.1 / size, 0.01), 0.1) * rng.choice([-1, 1])
    u = _inflow(rng, size / 100) / (4 * size)
    v = u * between(rng, 0.5, 2)
    rare = between(rng, 1 / (2 * size), 0.5)
    has_law = u > 0 and rng.uniform() < 0.5
    point = None if has_law else rng.choice([rare, 1 - rare])

    def log_density(x, log_p, log_q, s, u, v):
        return 4 * size * (s * x + u * log_p + v * log_q) - log_p - log_q

    return Case(
        lambda: dme.WrightFisher(size),
        (0, 1),
        lambda s, u, v: [u, s - u - v, -s],
        [0, 1 / (2 * size), -1 / (2 * size)],
        log_density,
        {"s": s, "u": u, "v": v},
        {"s": s * rng.uniform(-1, 2), "u": u, "v": v},
        point,
        rate=abs(s) + u + v + 1 / (2 * size),
        top=1,
    )


def _linear(rng, size):
    beta = between(rng, 0.01, 10)
    sigma = np.sqrt(size * beta)
    return Case(
        lambda: dme.OrnsteinUhlenbeck(sigma),
        (-np.inf, np.inf),
        lambda mu, beta: [mu * beta, -beta],
        [sigma**2],
        lambda x, _, __, mu, beta: -beta * (x - mu) ** 2 / sigma**2,
        {"mu": size, "beta": beta},
        {"mu": size * rng.uniform(-1, 2), "beta": beta},
        [None, size * rng.uniform(-1, 2)][rng.integers(2)],
        rate=beta,
        top=3 * size + 10,
    )


def _rate(rng, size):
    kappa = between(rng, 0.01, 10)
    shape = [rng.uniform(0.04, 1), size][rng.integers(2)]
    theta = between(rng, 0.01, 100)
    sigma = np.sqrt(2 * kappa * theta / shape)

    def log_density(x, log_x, _, kappa, theta):
        return 2 * kappa * (theta * log_x - x) / sigma**2 - log_x

    return Case(
        lambda: dme.CoxIngersollRoss(sigma),
        (0, np.inf),
        lambda kappa, theta: [kappa * theta, -kappa],
        [0, sigma**2],
        log_density,
        {"kappa": kappa, "theta": theta},
        {"kappa": kappa, "theta": theta * between(rng, 1 / 3, 3)},
        [None, theta * between(rng, 0.01, 3)][rng.integers(2)],
        rate=kappa,
        top=np.inf,
    )


def _wells(rng, _):
    barrier = between(rng, 0.3, 8)
    before = {"tilt": rng.uniform(-2, 2), "a": 2 * barrier, "b": barrier}
    return Case(
        DoubleWell,
        (-np.inf, np.inf),
        lambda tilt, a, b: [tilt / 2, a, 0, -2 * b],
        [1],
        lambda x, _, __, tilt, a, b: tilt * x + a * x**2 - b * x**4,
        before,
        before | {"tilt": rng.uniform(-2, 2)},
        [None, rng.uniform(-1.5, 1.5)][rng.integers(2)],
        rate=1 + barrier,
        top=1.2 + (30 / barrier) ** 0.25,
    )


MODELS = {
    "Island": _island,
    "WrightFisher": _allele,
    "OrnsteinUhlenbeck": _linear,
    "CoxIngersollRoss": _rate,
    "double well": _wells,
    "noisy logistic": functools.partial(_island, noisy=True),
}
# Each ten seeds in a row have these models.
_TURNS = [0, 1, 0, 1, 0, 1, 2, 3, 4, 5]


def model_of(seed):
    return list(MODELS)[_TURNS[seed % 10]]


def draw(seed):
    rng = np.random.default_rng(seed)
    case = MODELS[model_of(seed)](rng, between(rng, 1, 1e8))
    case.name = model_of(seed)
    case.shape = str(rng.choice(["step", "ramp", "cycle"]))
    case.until = between(rng, 0.3, 30) / case.rate
    case.times = tuple(np.sort(rng.uniform(0, 0.9 * case.until, 2)))
    case.period = case.until * (between(rng, 0.2, 2) if case.shape == "cycle" else 1e3)
    if case.point is not None and rng.uniform() < 0.2:
        case.peaks = _peaks(rng, case)
    return case


def _peaks(rng, case):
    """Two more states, up to ten standard deviations of the later law from the first."""
    noise = np.polynomial.polynomial.polyval(case.point, case.variance)
    spread = np.sqrt(noise * min(case.until, 1 / case.rate))
    low, high = np.clip(case.domain, -case.top, case.top)
    ends = np.clip(case.point + spread * np.array([-10, 10]), low, high)
    return tuple(rng.uniform(*(case.point + 0.9 * (ends - case.point)), 2))
