"""The gradient of a log-likelihood, with the data known and with the data traced.

Run as: python -m benchmarks.traced_data [vmap]

With `vmap` it times only the case that a release with no traced layout can also run.
"""

import functools
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxdme as dme

from .timing import seconds, side_by_side

jax.config.update("jax_enable_x64", True)
ISLAND, START, COUNTS = dme.Island(), dme.Point(20), dme.PoissonNoise()
OTHERS = {"lam": 0.005, "m": 1.0}
KEY = jax.random.key(0)


def known_and_traced(log_likelihood, parameters, data):
    slope = eqx.filter_grad(log_likelihood)
    known = eqx.filter_jit(lambda a: slope(a, data))
    traced = eqx.filter_jit(slope)
    return functools.partial(known, parameters), functools.partial(
        traced, parameters, data
    )


def island():
    data = dme.simulate(ISLAND, {"r": 0.3} | OTHERS, np.arange(40), KEY, START, COUNTS)

    def of(r, data):
        return dme.log_likelihood(ISLAND, {"r": r} | OTHERS, data, START)

    return known_and_traced(of, jnp.array(0.3), data)


def network():
    model = dme.SDE(lambda x, net: net(x) - x, lambda x: 0.7)
    net = eqx.nn.MLP("scalar", "scalar", 16, 2, jnp.tanh, key=KEY)
    start, noise = dme.Point(0), dme.GaussianNoise(0.2)
    data = dme.simulate(
        model, {"net": net}, np.arange(50) / 2, KEY, start, noise, groups=8
    )

    def of(net, data):
        return dme.log_likelihood(model, {"net": net}, data, start)

    return known_and_traced(of, net, data)


def thirty_series():
    ts, rs = np.arange(20.0), jnp.linspace(0.2, 0.4, 30)

    def forces(rs):
        return {"r": dme.ByGroup(dict(enumerate(rs)))} | OTHERS

    data = dme.simulate(ISLAND, forces(rs), ts, KEY, START, COUNTS, groups=30)

    def one(r, x):
        own = dme.TimeSeries(ts, x, noise=COUNTS)
        return dme.log_likelihood(ISLAND, {"r": r} | OTHERS, own, START)

    def by_group(rs):
        return dme.log_likelihood(ISLAND, forces(rs), data, START, per_group=True).sum()

    def by_vmap(rs):
        return jax.vmap(one)(rs, data.x.reshape(30, -1)).sum()

    return [functools.partial(jax.jit(jax.grad(f)), rs) for f in (by_group, by_vmap)]


def main():
    if sys.argv[1:] == ["vmap"]:
        call = thirty_series()[1]
        print(
            f"First {seconds(call):.1f} s, then {1e3 * side_by_side([call], 5)[0]:.1f} ms"
        )
        return
    print("| Gradient | Known, ms | Traced, ms | First calls, s |\n|---|--:|--:|--:|")
    for case in island, network, thirty_series:
        calls = case()
        first = ", ".join(f"{seconds(call):.0f}" for call in calls)
        known, traced = (1e3 * a for a in side_by_side(list(calls), 20))
        print(f"| {case.__name__} | {known:.2f} | {traced:.2f} | {first} |", flush=True)


if __name__ == "__main__":
    main()
