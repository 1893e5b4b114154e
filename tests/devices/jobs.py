import jax
import numpy as np

import jaxdme as dme
from jaxdme._core.devices import standard_devices

MODEL, TS = dme.OrnsteinUhlenbeck(1.0), np.array([0.0, 0.5, 1.0])


def results(devices):
    """Every count is a prime that no number of devices here divides."""

    def mean(mu):
        start = {"mu": 0, "beta": 1}
        return dme.solve(MODEL, {"mu": mu, "beta": 1}, TS, start, throw=False).mean

    def fitted(noise, method=None, fit=dme.fit):
        t, group = np.tile(np.arange(5) / 4, 7), np.repeat(np.arange(7), 5)
        data = dme.TimeSeries(t, np.random.default_rng(0).normal(size=35), group, noise)
        problem = MODEL, {"mu": 1, "beta": 2}, data, ["mu"], None, method
        fit = fit(*problem, devices=devices, progress=False)
        return [fit.estimates["mu"], fit.standard_errors["mu"], fit.log_likelihood]

    def each_with_two_unknowns():
        t, group = np.tile(np.arange(9) / 2, 3), np.repeat(np.arange(3), 9)
        data = dme.TimeSeries(t, np.random.default_rng(0).normal(size=27), group)
        problem = MODEL, {"mu": 1, "beta": 2}, data, ["mu", "beta"]
        scan = dme.fit_each(*problem, devices=devices, progress=False)
        assert scan.converged.all()
        return [*scan.estimates.values(), scan.log_likelihood]

    def on_the_default_device():
        last = jax.local_devices()[-1]
        with jax.default_device(last):
            found = dme.sweep(lambda x: 2 * x, np.arange(5.0), chunk=2)
            assert standard_devices(None) == (last,)
        return found

    def divided():
        """Six scenarios, by the recipe in the manual, on up to three devices of this host."""
        mesh = jax.sharding.Mesh(np.array(jax.local_devices()), "i")
        spec = jax.sharding.PartitionSpec("i")
        batch = jax.vmap(jax.value_and_grad(lambda mu: mean(mu)[-1] ** 2))
        options = {"in_specs": spec, "out_specs": spec, "check_vma": False}
        mus = jax.device_put(np.arange(6.0), jax.sharding.NamedSharding(mesh, spec))
        return jax.jit(jax.shard_map(batch, mesh=mesh, **options))(mus), batch(mus)

    method = dme.Ensemble(jax.random.key(1), 101, keep_paths=True, devices=devices)
    simulated = dme.solve(MODEL, {"mu": 1, "beta": 1}, TS, dme.Point(0), method)
    keys = jax.random.split(jax.random.key(0), 7)
    found = {
        "sweep": dme.sweep(mean, np.linspace(0, 1, 11), chunk=2, devices=devices),
        "large chunks": dme.sweep(
            mean, np.linspace(0, 1, 601), chunk=256, devices=devices
        ),
        "keys": dme.sweep(jax.random.normal, keys, devices=devices),
        "sharded": divided(),
        "paths": simulated.paths,
        "mean": simulated.mean,
        "exact fit": fitted(None),
        "noisy fit": fitted(dme.GaussianNoise(0.5)),
        "fit by matrices": fitted(dme.GaussianNoise(0.5), dme.TransitionMatrices()),
        "fit of each": fitted(dme.GaussianNoise(0.5), fit=dme.fit_each),
        "fit of each, with two unknowns": each_with_two_unknowns(),
        "default device": on_the_default_device(),
    }
    return {name: np.asarray(a).tolist() for name, a in found.items()}
