"""jaxdme shares a process: it keeps a bounded amount, and leaves JAX as it found it."""

import gc
import re
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

import jaxdme as dme
from jaxdme._core import cache, devices

from ..helpers import AT_ZERO, OU

KEY = jax.random.key(0)
LINE = (-np.inf, np.inf)
PULL = 1.0


def programs():
    gc.collect()
    return len(get_backend().live_executables())


@pytest.mark.parametrize(
    "method",
    [dme.DME(), dme.FokkerPlanck(), dme.Ensemble(KEY, 100, keep_paths=True)],
    ids=["DME", "grid", "paths"],
)
def test_a_solution_has_only_the_times_that_were_asked_for(method):
    ts = np.linspace(0, 2, 5)
    problem = OU, {"mu": 1.0, "beta": 1.0}, ts, dme.Point(0.0), method
    plain = dme.solve(*problem)
    # A traced call is not padded.
    traced = jax.eval_shape(lambda: dme.solve(*problem))
    assert [*map(np.shape, jax.tree.leaves(plain))] == [
        a.shape for a in jax.tree.leaves(traced)
    ]
    np.testing.assert_array_equal(plain.ts, ts)
    np.testing.assert_allclose(plain.mean, -np.expm1(-ts), atol=0.25)


def test_other_lengths_compile_no_other_solver(caplog):
    def simulate(count):
        ts = np.arange(count) / 10
        data = dme.simulate(OU, AT_ZERO, ts, KEY, dme.Point(0), dme.GaussianNoise(1.0))
        np.testing.assert_array_equal(data.t, ts)

    simulate(20)
    with jax.log_compiles():
        for count in range(21, 30):
            simulate(count)
    assert set(re.findall(r"Compiling jit\((\w+)\)", caplog.text)) <= {
        "_first",
        "_observed",
    }


def test_the_programs_that_are_kept_are_bounded(monkeypatch):
    monkeypatch.setattr(cache, "_entries", {})
    monkeypatch.setattr(cache, "_ROOM", 2.0)
    counts = []
    for pull in (1.0, 2.0, 3.0):
        model = dme.SDE(lambda x, pull=pull: -pull * x, lambda x: 1.0)
        mean = dme.solve(model, {}, [0, 1], dme.Point(1.0), dme.DME()).mean
        assert np.asarray(mean)[-1] == pytest.approx(np.exp(-pull), rel=1e-4)
        counts.append(programs())
    assert counts[2] <= counts[1]


def test_a_changed_global_empties_no_cache_of_the_users(monkeypatch):
    class Well(dme.Diffusion):
        force_names = ("pull",)
        domain = LINE

        def observables(self, x):
            return jnp.array([-PULL * x**2])

        def diffusion(self, x):
            return 1.0

    monkeypatch.setattr(cache, "_entries", {})
    traces = []
    own = jax.jit(lambda x: traces.append(x) or 2 * x)
    for pull in (1.0, 3.0):
        monkeypatch.setitem(globals(), "PULL", pull)
        assert Well().log_partition([1.0]) == pytest.approx(np.log(np.pi / pull) / 2)
        own(1.0)
    assert len(traces) == 1


def test_threads_that_build_models_change_no_setting():
    before = dict(jax.config.values)
    seen = []

    def drift(x):
        seen.append(dict(jax.config.values))
        return [x[1], -x[0]]

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: dme.SDE(drift, lambda x: 1.0, [LINE] * 2), range(8)))
    assert jax.config.values == before
    assert not any(a["jax_check_static_indices"] for a in seen)


@pytest.mark.parametrize("drift", [lambda x: x * x[-3], lambda x: x.at[2].set(1.0)])
def test_an_index_beyond_the_variables_is_still_refused(drift):
    with pytest.raises(IndexError, match="The domain has 2 variables"):
        dme.SDE(drift, lambda x: 1.0, [LINE] * 2)


def test_only_a_local_device_is_asked_about_its_memory(monkeypatch):
    def card(process, stats):
        return types.SimpleNamespace(
            platform="gpu", process_index=process, memory_stats=stats
        )

    local = card(0, lambda: {"bytes_limit": 4000})
    remote = card(1, lambda: pytest.fail("A remote device was asked."))
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [local])
    assert devices.bytes_at_once(remote) == 1000


def test_the_library_uses_no_name_that_jax_is_removing_and_no_global_switch():
    pattern = r"batching\.primitive_batchers|config\.read\(|clear_caches|^ *jax\.config\.update"
    files = [
        a for a in Path(dme.__file__).parent.rglob("*.py") if a.parent.name != "cli"
    ]
    assert not [a for a in files if re.search(pattern, a.read_text("utf-8"), re.M)]
