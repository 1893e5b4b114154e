"""The jobs of `throughput` that are not the paper's island, each with its reference.

Each function takes a size, and returns a call. That returns its answer, and a function
that finds the right one, which is not timed.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse, special, stats

import jaxdme as dme

from . import many_loci, particles
from .contests import island
from .problems import several

# A job on many series has these many distinct ones, many times over.
_DISTINCT = 20


def error(found):
    """The relative one, of what a call returned."""
    answer, reference = found
    return abs(float(answer) / reference() - 1)


def series(values, noise):
    group, t = np.indices(values.shape).reshape(2, -1)
    return dme.TimeSeries(t, values.ravel(), group, noise)


def chain_likelihoods(p, step, weights):
    """That of each series by a Markov chain. `weights` has axes for times, series and states."""
    total = 0
    for k, weight in enumerate(weights):
        p = (p @ step.T if k else p) * weight
        total += np.log(p.sum(axis=1))
        p /= p.sum(axis=1, keepdims=True)
    return total


def _filter(make):
    def prepare(count):
        data = several.few_predators_counts()
        run = make(data, count, 2)
        return lambda: (run(), _on_fine_nodes)

    return prepare


@functools.cache
def _on_fine_nodes():
    """Nodes share no code with particles, but for the model."""
    with jax.enable_x64(True), jax.default_device("cpu"):
        problem = several.few_predators(), several.FEW, several.few_predators_counts()
        nodes = dme.TransitionMatrices((40, 32), domain=[(0, 140), (0, 90)])
        start = dme.Point(several.FEW_AT_FIRST)
        return float(dme.log_likelihood(*problem, start, nodes))


guided_filter = _filter(particles.our_filter)
bootstrap_filter = _filter(particles.plain_filter)


def on_nodes(variables, count):
    """A sweep of islands that shrink to a level. Their mean obeys a linear equation."""
    model = several.islands(variables)

    def last_mean(m):
        forces, start = {"r": -0.5, "lam": 0.0, "m": m}, dme.Point([10.0] * variables)
        nodes = dme.TransitionMatrices(32, domain=[(0, 70)] * variables)
        return dme.solve(model, forces, [0, 2], start, nodes, throw=False).mean[-1]

    def call():
        means = dme.sweep(last_mean, np.linspace(7, 8, count + 1)[1:], progress=False)
        return means[-1] + 0 * means.sum(), lambda: 16 - 6 * np.exp(-1)

    return call


def _island_chain(cells, r):
    centres, start, *diagonals = island.discretise(cells, (r, 0.004, 3))
    return centres, start, linalg.expm(sparse.diags(diagonals, [-1, 0, 1]).toarray())


def random_effects(count):
    """A whole fit. Its log-likelihood is held against a chain's, at the same estimates."""
    rng, counts = np.random.default_rng(0), []
    for r in rng.normal(0.1, 0.04, _DISTINCT):
        centres, p, step = _island_chain(100, r)
        for _ in range(20):
            state = rng.choice(len(p), p=p / p.sum())
            counts.append(rng.poisson(centres[state]))
            p = np.maximum(step[:, state], 0)
    counts, copies = np.reshape(counts, (_DISTINCT, -1)), count // _DISTINCT
    data = series(np.tile(counts, (copies, 1)), dme.PoissonNoise())

    def on(cells, mean, sd):
        draws = np.linspace(-5, 5, 21)
        logs = []
        for r in mean + sd * draws:
            centres, p, step = _island_chain(cells, r)
            weights = stats.poisson.pmf(counts.T[:, :, None], centres)
            logs.append(chain_likelihoods(p, step, weights))
        shares = special.softmax(-(draws**2) / 2)[:, None]
        return special.logsumexp(logs, 0, shares).sum()

    def call():
        forces = {"r": dme.Random(0.08, 0.05), "lam": 0.004, "m": 3.0}
        fit = dme.fit(dme.Island(), forces, data, ["r"], island.BEFORE, progress=False)
        at = float(fit.estimates["r.mean"]), float(fit.estimates["r.sd"])
        return (
            fit.log_likelihood / copies,
            lambda: (4 * on(200, *at) - on(100, *at)) / 3,
        )

    return call


def network(count):
    """The gradient in every weight. That in the last bias is held against a chain's."""
    values = np.random.default_rng(0).normal(0, 0.5, (_DISTINCT, 25))
    copies = count // _DISTINCT
    data = series(np.tile(values, (copies, 1)), dme.GaussianNoise(0.2))
    model = dme.SDE(lambda x, net: net(x) - x, lambda x: 0.7)
    net = eqx.nn.MLP("scalar", "scalar", 16, 2, jnp.tanh, key=jax.random.key(0))

    @eqx.filter_jit
    @eqx.filter_grad
    def slopes(net):
        start = dme.Normal(0.0, 0.25)
        return dme.log_likelihood(model, {"net": net}, data, start, throw=False)

    x, gap = np.linspace(-4, 4, 801, retstep=True)
    drift = np.asarray(jax.vmap(net)(jnp.asarray(x)), float) - x

    def by_a_chain(bias):
        up, down = (
            0.49 / (2 * gap**2) + a * (drift + bias) / (2 * gap) for a in (1, -1)
        )
        rates = np.diag(up[:-1], -1) + np.diag(down[1:], 1)
        step = linalg.expm(rates - np.diag(rates.sum(axis=0)))
        weights = stats.norm.pdf(values.T[:, :, None], x, 0.2)
        return chain_likelihoods(stats.norm.pdf(x, 0, 0.5), step, weights).sum()

    def slope():
        return (by_a_chain(1e-3) - by_a_chain(-1e-3)) / 2e-3

    return lambda: (slopes(net).layers[-1].bias[0] / copies, slope)


def polygenic(count):
    """With many loci, the trait's mean relaxes as that of an Ornstein-Uhlenbeck process."""
    effects = many_loci.EFFECTS["gamma"](np.random.default_rng(0), count)
    problem = model, forces, ts, _ = many_loci.polygenic(effects)

    def in_the_limit():
        directional, stabilising, _, mutation = forces
        shape = 4 * float(model.size) * mutation  # of each frequency's beta law
        variance = np.mean(effects**2) * shape / (2 * shape + 1)
        rate = 2 * stabilising * variance + 2 * mutation
        return -directional * variance / rate * np.expm1(-rate * ts[-1])

    return lambda: (dme.solve(*problem, dme.DME()).mean[-1], in_the_limit)
