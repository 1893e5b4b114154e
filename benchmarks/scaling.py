"""Ten times the usual size along each axis, and a million scenarios."""

import json
import time

import jax
import numpy as np

import jaxdme as dme

from .contests import data
from .contests.island import AFTER, BEFORE, TS
from .timing import in_fresh_process, peak_megabytes, side_by_side

MODEL = dme.Island()


def _mean(forces, ts=TS, method=None):
    return dme.solve(MODEL, forces, ts, BEFORE, method, throw=False).mean


def _knots(count):
    times = np.linspace(0, 100, count)

    def total(rates):
        forces = {"r": dme.PiecewiseLinear(times, rates), "lam": 0.002, "m": 3}
        return _mean(forces).sum()

    return jax.grad(total), 0.1 + 0.02 * np.sin(times / 8)


def _counts(length, groups):
    counts = np.tile(np.resize(data.wolves()[1], length), groups)
    t, group = np.tile(np.arange(length), groups), np.repeat(np.arange(groups), length)
    series = dme.TimeSeries(t, counts, group, dme.PoissonNoise())
    method = dme.DME("moments", rtol=1e-4)
    return jax.grad(
        lambda a: dme.log_likelihood(MODEL, a, series, None, method)
    ), BEFORE


def _with(**options):
    return lambda a: _mean(a, **options), AFTER


AXES = {
    "cells": (512, lambda n: _with(method=dme.FokkerPlanck(n))),
    "paths": (10_000, lambda n: _with(method=dme.Ensemble(jax.random.key(0), n))),
    "save times": (100, lambda n: _with(ts=np.linspace(0, 100, n))),
    "knots, gradient": (100, _knots),
    "observations, gradient": (60, lambda n: _counts(n, 1)),
    "groups, gradient": (10, lambda n: _counts(60, n)),
}


def _compile(function, argument):
    jax.clear_caches()
    argument, start = jax.numpy.array(argument), time.perf_counter()
    compiled = jax.jit(function).lower(argument).compile()
    elapsed, memory = time.perf_counter() - start, compiled.memory_analysis()
    size = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    return lambda: compiled(argument), elapsed, size


def run():
    rows = []
    for axis, (usual, make) in AXES.items():
        pair = [_compile(*make(size)) for size in (usual, 10 * usual)]
        calls, compilation, memory = zip(*pair, strict=True)
        rows.append(
            {"axis": axis, "sizes": [usual, 10 * usual]}
            | {"seconds": side_by_side(calls, 2), "compile_seconds": compilation}
            | {"megabytes": memory}
        )
    return {"axes": rows, "million": in_fresh_process("scaling")}


def _million():
    forces = np.outer(np.linspace(1, 2, 1_000_000), AFTER)
    method, start = dme.DME("moments", rtol=3e-4), time.perf_counter()
    means = dme.sweep(lambda a: _mean(a, method=method), forces)
    result = {
        "seconds": time.perf_counter() - start,
        "peak_megabytes": peak_megabytes(),
    }
    print(json.dumps(result | {"failed": int(np.isnan(means[:, -1]).sum())}))


if __name__ == "__main__":
    _million()
