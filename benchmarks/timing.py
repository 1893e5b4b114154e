"""Timing, and choosing each contestant's cheapest settings."""

import time

import jax
import numpy as np


def warm_seconds(function, budget=0.5):
    """The median time of a call, over at least five and about `budget` seconds."""
    jax.block_until_ready(function())
    times, deadline = [], time.perf_counter() + budget
    while len(times) < 5 or time.perf_counter() < deadline:
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return float(np.median(times))
