"""Clocks and memory gauges."""

import json
import resource
import subprocess
import sys
import time

import numpy as np


def seconds(function):
    start = time.perf_counter()
    result = function()
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return time.perf_counter() - start


def side_by_side(functions, budget):
    """Median times. Calls take turns, so that a busy spell of the machine slows all."""
    times, deadline = [[] for _ in functions], time.perf_counter() + budget
    while len(times[0]) < 3 or time.perf_counter() < deadline:
        turns = []
        for function in functions:
            # Quick calls repeat, so that each finds the caches as its own loop would.
            turn = [seconds(function)]
            while sum(turn) < 0.02:
                turn.append(seconds(function))
            turns.append(np.median(turn))
        for record, turn in zip(times, turns, strict=True):
            record.append(turn)
    return [float(np.median(record)) for record in times]


def warm_seconds(function, budget=0.5):
    seconds(function)
    return side_by_side([function], budget)[0]


def peak_megabytes():
    """The most that this process has had resident."""
    if sys.platform == "linux":  # There, `getrusage` starts from the parent's peak.
        with open("/proc/self/status") as status:
            return next(int(s.split()[1]) for s in status if "VmHWM" in s) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_fresh_process(module, *arguments):
    """What `python -m benchmarks.MODULE` prints last, as JSON."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])
