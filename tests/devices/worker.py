"""Run by test_devices.py, since devices are fixed when JAX starts.

Arguments: the task, then this process's number and the coordinator's port if there are two.
"""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[2:] else 3)
if sys.argv[2:]:
    address = f"127.0.0.1:{sys.argv[3]}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[2]),
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=10,
    )

import jaxdme as dme  # noqa: E402

MODEL, TS = dme.OrnsteinUhlenbeck(1.0), np.array([0.0, 0.5, 1.0])


def results(devices):
    """Every count is odd, so that no number of devices here divides it."""

    def mean(mu):
        start = {"mu": 0, "beta": 1}
        return dme.solve(MODEL, {"mu": mu, "beta": 1}, TS, start, throw=False).mean

    swept = dme.sweep(mean, np.linspace(0, 1, 11), chunk=2, devices=devices)
    method = dme.Ensemble(jax.random.key(1), 101, keep_paths=True, devices=devices)
    paths = dme.solve(MODEL, {"mu": 1, "beta": 1}, TS, dme.Point(0), method)
    x = np.random.default_rng(0).normal(size=35)
    data = dme.TimeSeries(np.tile(np.arange(5) / 4, 7), x, np.repeat(np.arange(7), 5))
    fit = dme.fit(MODEL, {"mu": 1, "beta": 2}, data, devices=devices, progress=False)
    found = {
        "sweep": swept,
        "paths": paths.paths,
        "mean": paths.mean,
        "fit": [*fit.estimates.values(), fit.log_likelihood],
    }
    return {name: np.asarray(a).tolist() for name, a in found.items()}


if __name__ == "__main__":
    print(json.dumps(results(jax.devices())), flush=True)
    while sys.argv[1] == "forever":
        dme.sweep(jax.numpy.sin, np.zeros(64), devices=jax.devices())
